"""One thing that a user should know about an analysis."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal[
    "wrong_units",
    "wrong_quantity",
    "shifted_clock",
    "bias",
    "chi_squared",
    "error_too_small",
    "error_too_large",
    "spread_too_small",
    "spread_too_large",
    "spread_collapsed",
    "spread_runaway",
    "divergence",
    "worse_at_withheld",
    "outliers",
    "unused",
]
Severity = Literal["problem", "note"]


@dataclass(frozen=True, kw_only=True)
class Finding:
    """Something that looks wrong in an analysis. `set` is the name of the observations, if it concerns any.

    The texts are plain, and may hold names from users' files: escape them in a page. Their wording may
    change, so a program should go by `kind` and `severity`.
    """

    kind: Kind
    set: str | None
    severity: Severity
    headline: str
    evidence: str
    advice: str

    def __str__(self) -> str:
        return f"{self.severity.capitalize()}: {self.headline} {self.evidence} {self.advice}"
