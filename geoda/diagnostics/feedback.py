"""What every check starts from and ends with: an analysis's feedback as checked arrays, and a finding."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.observations.columns import Columns
from geoda.observations.status import Status
from geoda.observations.table import ObservationSet, read_set
from geoda.spelling import settings_in

_REQUIRED = ("prior_mean", "prior_spread", "analysis_mean", "status")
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


@dataclass(frozen=True, eq=False)
class Feedback:
    """The feedback of one set, as arrays (observation,) in its units.

    `omb` and `oma` are the observations minus the prior's and the analysis's mean, and `spread` the prior's.
    """

    name: str
    observations: ObservationSet
    columns: Columns
    status: np.ndarray
    omb: np.ndarray
    oma: np.ndarray
    spread: np.ndarray

    def optional(self, name: str) -> np.ndarray | None:
        return self.columns.numbers(name) if name in self.columns.columns else None

    def amount(self, number: float) -> str:
        """A number with the set's units."""
        figure = f"{number:.0f}" if 999 < abs(number) < 1e6 else f"{number:.3g}"
        return figure + after_a_number(self.observations.units)


def after_a_number(units: str | None) -> str:
    """Units as they follow a number in a sentence, with their space. CF's "1e-9" would read as a number."""
    spoken = {"1": "", "1e-6": "ppm", "1e-9": "ppb"}.get(units or "1", units or "")
    return f" (in {spoken})" if spoken[:1].isdigit() else f" {spoken}".rstrip()


def read_feedback(feedback: Mapping[str, xr.Dataset]) -> list[Feedback]:
    """Check the feedback of each set, and read it as arrays."""
    if isinstance(feedback, xr.Dataset) or not isinstance(feedback, Mapping):
        raise InputError(
            "Expected feedback by set name, such as result.feedback or {'stations': xarray.load_dataset("
            f"'analysis.feedback.stations.nc')}}; found a {type(feedback).__name__}."
        )
    return [_read(name, table) for name, table in feedback.items()]


def _read(name: str, table: xr.Dataset) -> Feedback:
    columns = Columns(table)
    if missing := [column for column in _REQUIRED if column not in table.variables]:
        raise InputError(
            f"The feedback {name!r} lacks {', '.join(missing)}. Expected a set of result.feedback or a "
            "feedback file, rather than the observations that went in."
        )
    own, status = read_set(table), columns.numbers("status")
    if (unknown := ~np.isin(status, list(Status))).any():
        raise InputError(
            f"The feedback {name!r} has the status {status[unknown][0]:g}; expected 0 to {max(Status):d}. "
            "After filtering with where, pass drop=True."
        )
    omb, oma = (own.value - columns.numbers(mean) for mean in ("prior_mean", "analysis_mean"))
    return Feedback(name, own, columns, status.astype(np.intp), omb, oma, columns.numbers("prior_spread"))


def rms(values: np.ndarray) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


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

    @property
    def settings(self) -> tuple[str, ...]:
        """The settings that the advice names, such as `("inflation",)`."""
        return settings_in(self.advice)

    def __str__(self) -> str:
        return f"{self.severity.capitalize()}: {self.headline} {self.evidence} {self.advice}"
