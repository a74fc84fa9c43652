"""From a flag's text to the value that the library takes.

Each parser takes the flag, for its messages, and what was typed: a text, or a list if the flag repeats.
"""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from geoda.io.paths import expand_paths

if TYPE_CHECKING:
    import xarray as xr

_WITH_UNIT = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)? *(?P<unit>[^\W\d_].*|[%°].*)", re.IGNORECASE)


class CommandError(Exception):
    """A failure already in the command line's words."""


def as_typed(flag: str, typed: Any) -> Any:
    """The text itself, for a setting that the library reads."""
    return typed


def number(flag: str, text: str, form: str = "") -> float:
    """A number. `form` ends the words "takes a number" in the message."""
    try:
        return float(text)
    except ValueError:
        raise CommandError(f"{flag} takes a number{form}; found {text!r}") from None


def limit_or_none(flag: str, text: str) -> float | None:
    """A limit of screening, or None for the word "none"."""
    return None if text.lower() == "none" else number(flag, text, ", or none to keep all")


def true_or_false(flag: str, text: str) -> bool:
    """The word "true" or "false", in any case."""
    if text.lower() not in ("true", "false"):
        raise CommandError(f"{flag} takes true or false, found {text!r}")
    return text.lower() == "true"


def names(flag: str, typed: str | Sequence[str]) -> list[str]:
    """The entries between commas, of one text or several."""
    return [
        name.strip() for text in ([typed] if isinstance(typed, str) else typed) for name in text.split(",")
    ]


def columns(flag: str, text: str) -> str | list[str]:
    """A column's name as typed, or a list of those between commas."""
    return names(flag, text) if "," in text else text


def time_columns(flag: str, text: str) -> str | list[str] | bool:
    """The columns that give the time, or False for the word "none"."""
    return False if text.lower() == "none" else columns(flag, text)


def files(flag: str, patterns: Sequence[str]) -> list[Path]:
    """The files that the names and patterns match."""
    return expand_paths(patterns)


def pairs(flag: str, entries: Sequence[str], form: str) -> dict[str, str]:
    """The values by name, from entries of a `form` such as NAME=UNITS."""
    settings: dict[str, str] = {}
    for entry in entries:
        name, _, setting = (part.strip() for part in entry.partition("="))
        if not (name and setting):
            raise CommandError(f"{flag} takes {form}, found {entry!r}")
        if settings.setdefault(name, setting) != setting:
            raise CommandError(f"{flag} is given twice for {name!r}. Drop one.")
    return settings


def chunk_sizes(flag: str, entries: Sequence[str]) -> dict[str, int]:
    """The sizes by dimension, from entries such as lat=45."""
    try:
        return {dim: int(size) for dim, size in pairs(flag, entries, "DIM=SIZE").items()}
    except ValueError:
        found = " ".join(entries)
        raise CommandError(f"{flag} takes a whole number, as in lat=45; found {found!r}") from None


def bounds(flag: str, entries: Sequence[str]) -> dict[str, tuple[float | None, float | None]]:
    """The lowest and highest values by variable, from entries such as q=0,none."""

    def limits(name: str, text: str) -> tuple[float | None, float | None]:
        with suppress(ValueError):
            low, high = (None if end.lower() in ("", "none") else float(end) for end in names(flag, text))
            if low is None or high is None or low < high:
                return low, high
        raise CommandError(
            f"{flag} takes the lowest and then the highest value, as in {name}=0,100 or {name}=0,none; "
            f"found {text!r}"
        )

    return {name: limits(name, text) for name, text in pairs(flag, entries, "NAME=LOW,HIGH").items()}


def totals(flag: str, entries: Sequence[str]) -> dict[str, dict[str, str]]:
    """The text of the weights by total and variable, from entries such as UK:flux=area."""
    form, found = "NAME:VARIABLE=WEIGHTS, such as 'all:flux=area'", dict[str, dict[str, str]]()
    for key, weights in pairs(flag, entries, form).items():
        name, _, variable = (part.strip() for part in key.rpartition(":"))
        if not (name and variable):
            raise CommandError(f"{flag} takes {form}, found {f'{key}={weights}'!r}")
        found.setdefault(name, {})[variable] = weights
    return found


def method(flag: str, text: str) -> Any:
    """A method's name as typed, or the user's filter that "file.py:name" or "package.module:name" names."""
    if ":" not in text:
        return text
    from geoda.cycling.values import function_named
    from geoda.methods.choice import checked_method

    return checked_method(function_named(os.path.expanduser(text), Path(), "the current folder"))


class _FileField(NamedTuple):
    """A file, and the name of its field if one was typed."""

    path: Path
    field: str | None


@dataclass(frozen=True)
class TypedAmounts:
    """Standard deviations or factors: a number or a file's field, for all variables or by name."""

    flag: str
    entries: dict[str | None, float | str | _FileField]  # by variable; None stands for all

    @classmethod
    def parse(cls, flag: str, typed: Sequence[str]) -> "TypedAmounts":
        """The amounts in the texts of one flag. No file is opened yet."""
        entries: dict[str | None, float | str | _FileField] = {}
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
        """The files that `read` opens."""
        return [each.path for each in self.entries.values() if isinstance(each, _FileField)]

    def read(self) -> Any:
        """The amounts as the library takes them, with each file's field opened."""
        amounts = {
            name: self._field(each, name) if isinstance(each, _FileField) else each
            for name, each in self.entries.items()
        }
        return amounts.get(None, amounts)

    def _field(self, stored: _FileField, variable: str | None) -> Any:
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
    from geoda.state.parameters import with_parameters

    fields = with_parameters(describe(diagnostics), diagnostics.data_vars).fields
    names = [name.removesuffix("_inflation") for name in fields if name.endswith("_inflation")]
    return next_factors(diagnostics, {name: fields[f"{name}_inflation"] for name in names})


def _amount(text: str) -> float | str | _FileField | None:
    try:
        return float(text)
    except ValueError:
        path, _, field = text.rpartition(":")
    for name, chosen in ((text, None), (path, field)):
        if os.path.exists(whole := os.path.expanduser(name)):
            return _FileField(Path(whole), chosen)
    from geoda.units import cf_spelling

    return text if (match := _WITH_UNIT.fullmatch(text)) and cf_spelling(match["unit"]) else None
