"""Standard deviations and factors as typed: a number or a file's field, for all variables or by name."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from geoda.cli.wording import CommandError

if TYPE_CHECKING:
    import xarray as xr

_WITH_UNIT = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)? *(?P<unit>[^\W\d_].*|[%°].*)", re.IGNORECASE)


class _Stored(NamedTuple):
    path: Path
    field: str | None


@dataclass(frozen=True)
class TypedAmounts:
    flag: str
    entries: dict[str | None, float | str | _Stored]  # by variable; None stands for all

    @classmethod
    def parse(cls, flag: str, typed: Sequence[str]) -> "TypedAmounts":
        entries: dict[str | None, float | str | _Stored] = {}
        for text in typed:
            name, amount = None, _amount(text)
            if amount is None and "=" in text:
                name, _, rest = (part.strip() for part in text.partition("="))
                amount = _amount(rest)
            if amount is None or (isinstance(amount, str) and flag == "--inflation"):
                raise CommandError(
                    f"{flag} takes a number, FILE or FILE:FIELD, or NAME= before any of them; found "
                    f"{text!r}, which is neither a number nor a file."
                )
            if name in entries or (entries and None in (name, *entries)):
                raise CommandError(f"give {flag} once for all variables, or once for each as NAME=AMOUNT.")
            entries[name] = amount
        return cls(flag, entries)

    @property
    def files(self) -> list[Path]:
        return [each.path for each in self.entries.values() if isinstance(each, _Stored)]

    def read(self) -> Any:
        """As the library takes them."""
        amounts = {
            name: self._field(each, name) if isinstance(each, _Stored) else each
            for name, each in self.entries.items()
        }
        return amounts.get(None, amounts)

    def _field(self, stored: _Stored, variable: str | None) -> Any:
        from geoda.io.states.ensembles import open_state
        from geoda.state.layout import describe

        held = open_state(stored.path)
        fields = list(describe(held).fields or held.data_vars)
        if stored.field in held.data_vars:
            return held[stored.field]
        if stored.field is None and self.flag == "--inflation" and (factors := _adapted(held)):
            if variable is None or variable in factors:
                return factors if variable is None else factors[variable]
        elif stored.field is None and len(fields) == 1:
            return held[fields[0]]
        raise CommandError(
            f"{stored.path} holds {', '.join(map(str, fields)) or 'no field'}. "
            f"Name the one for {self.flag}, as in {stored.path}:FIELD."
        )


def _adapted(diagnostics: "xr.Dataset") -> dict[str, "xr.DataArray"]:
    """The factors that an analysis with adaptive inflation left for the next."""
    from geoda.diagnostics.datasets import next_factors
    from geoda.state.layout import describe

    fields = describe(diagnostics).fields
    names = [name.removesuffix("_inflation") for name in fields if name.endswith("_inflation")]
    return next_factors(diagnostics, {name: fields[f"{name}_inflation"] for name in names})


def _amount(text: str) -> float | str | _Stored | None:
    try:
        return float(text)
    except ValueError:
        path, _, field = text.rpartition(":")
    for name, chosen in ((text, None), (path, field)):
        if os.path.exists(whole := os.path.expanduser(name)):
            return _Stored(Path(whole), chosen)
    from geoda.units import cf_spelling

    return text if (match := _WITH_UNIT.fullmatch(text)) and cf_spelling(match["unit"]) else None
