"""Choosing a level and a time of a field, and reading its statistics there."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError, listing, suggestion
from geoda.plots.sources import Subject
from geoda.state.layout import describe
from geoda.state.model import Field, Formula
from geoda.state.moments import across_members, mean_and_deviation
from geoda.units import conversion

# How each kind of vertical coordinate is shown: its units, their size in SI, and whether it grows downwards.
SHOWN = {
    "pressure": ("hPa", 100.0, True),
    "depth": ("m", 1.0, True),
    "altitude": ("m", 1.0, False),
    "height": ("m", 1.0, False),
    "sea_pressure": ("dbar", 1e4, True),
}
_SAMPLE = 40_000  # columns that stand for a grid


class Levels(NamedTuple):
    """The levels of a field as they are shown: the coordinate's name, and a value for each level."""

    name: str
    values: np.ndarray
    units: str | None = None
    downward: bool = False
    typical: bool = False  # they differ from column to column, and these are medians

    def text(self, index: int) -> str:
        value = f"{'about ' * self.typical}{float(f'{self.values[index]:.4g}'):g} {self.units}"
        if self.units is None:
            return f"level {index}"
        return value if len(self.values) == 1 else f"level {index} ({value})"


@dataclass(frozen=True)
class Selection:
    """A field at one time, and at one place along any further dimensions."""

    subject: Subject
    field: Field
    where: Mapping[str, int]
    words: tuple[str, ...]

    @classmethod
    def of(
        cls, subject: Subject, variable: str | None, time: Any, select: Mapping[str, int] | None
    ) -> "Selection":
        field, words = subject.field(variable), []
        where: dict[str, int] = {}
        if field.time:
            index = _time_index(field, time)
            where |= {field.time.dim: index} if field.time.dim else {}
            words += _time_words(subject.analysis, field, index)
        elif time is not None:
            raise InputError(f"{field.name!r} has no time, so leave out time=.")
        if unknown := set(select or {}) - set(field.other_dims):
            raise InputError(
                f"select= takes the dimensions of {field.name!r} other than members, time, level and "
                f"position, which are {listing(field.other_dims)}; found {listing(unknown)}."
            )
        for dim in field.other_dims:
            size = subject.analysis.sizes[dim]
            where[dim] = _index(f"select= for {dim!r}", (select or {}).get(dim, 0), size)
            words += [f"{dim} {where[dim]}"] * (size > 1)
        return cls(subject, field, where, tuple(words))

    @property
    def level_dim(self) -> str | None:
        return self.field.vertical.dim if self.field.vertical else None

    def title(self, *more: str) -> str:
        return ", ".join([self.field.name, *more, *self.words])

    def quantities(self) -> dict[str, str]:
        """The names of the field's diagnostics in the file, by the names that choose them."""
        name, found = self.field.name, {}
        longer = tuple(f"{each}_" for each in self.subject.variables if each.startswith(f"{name}_"))
        dims = set(self.subject.analysis.variables[name].dims)
        for key, each in self.subject.diagnostics.data_vars.variables.items():
            fits = set(self.field.horizontal.dims) <= set(each.dims) <= dims - {self.field.member_dim}
            own = str(key).startswith(f"{name}_") and not str(key).startswith(longer)
            if fits and (own or key == "observation_count"):
                found[str(key).removeprefix(f"{name}_") if own else str(key)] = str(key)
        found.pop("spread", None)
        return found | ({"spread": found["analysis_spread"]} if "analysis_spread" in found else {})

    def read(self, names: list[str], where: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Quantities as (level, column) float64 arrays, from one computation. `where` keeps dimensions."""
        known = self.quantities()
        for name in names:
            if name not in (choices := ["prior", "analysis", *known]):
                raise InputError(
                    f"There is no {name!r} of {self.field.name!r} in {self.subject.label}."
                    f"{suggestion(name, choices)} Choose from {listing(choices)}; the analysis makes further "
                    "maps with maps=True."
                )
        stored = {name: self.subject.diagnostics.variables[known[name]] for name in names if name in known}
        if {"prior", "analysis"} & set(names):
            stored["increment"] = self.subject.diagnostics.variables[known["increment"]]
            stored["analysis"] = self.subject.analysis.variables[self.field.name]
        if self.field.wet and self.field.wet.level_dim in (None, self.level_dim):
            stored[" wet"] = self.field.wet.read(self.subject.analysis)
        picked = xr.Dataset({name: self._picked(each, where) for name, each in stored.items()}).compute()
        arrays = {
            str(name): self._block(each, self.level_dim).reshape(each.sizes.get(self.level_dim, 1), -1)
            for name, each in picked.variables.items()
        }
        if "prior" in names:
            arrays["prior"] = arrays["analysis"] - np.nan_to_num(arrays["increment"])
        return {name: np.where(arrays.get(" wet", 1) > 0, arrays[name], np.nan) for name in names}

    def _picked(self, variable: xr.Variable, where: Mapping[str, Any]) -> xr.Variable:
        picked = variable.to_base_variable().isel({**self.where, **where}, missing_dims="ignore")
        if (members := self.subject.layout.member_dim) in picked.dims:
            return across_members(
                lambda each: mean_and_deviation(each)[0], picked, str(members), reduces=True
            )
        return picked

    def _block(self, variable: xr.Variable, level_dim: str | None) -> np.ndarray:
        dims = [level_dim or " level", *self.field.horizontal.dims]
        variable = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
        values = variable.set_dims(dims).transpose(*dims).values.astype(np.float64)
        return values.reshape(len(values), -1, values.shape[-1] if values.ndim > 2 else 1)

    def sample(self) -> dict[str, slice]:
        """Evenly spaced columns, few enough to read at every level."""
        grid = self.field.horizontal
        step = int(np.ceil((np.prod(grid.shape) / _SAMPLE) ** (1 / max(len(grid.dims[-2:]), 1))))
        return dict.fromkeys(grid.dims[-2:], slice(None, None, step))

    def levels(self, where: Mapping[str, Any]) -> Levels:
        axis = self.field.vertical
        assert axis is not None
        for kind, (units, size, downward) in SHOWN.items():
            with suppress(KeyError, InputError):  # then another kind, or the index, will do
                columns = self._evaluated(axis.levels[kind], where) / size  # type: ignore[index]
                columns = columns[:, np.isfinite(columns).all(axis=0)]
                if columns.size:
                    varies = bool(np.ptp(columns, axis=1).any())
                    return Levels(kind.replace("_", " "), np.median(columns, axis=1), units, downward, varies)
        return Levels("level", np.arange(axis.size), downward=axis.surface_first is False)

    def _evaluated(self, formula: Formula, where: Mapping[str, Any]) -> np.ndarray:
        blocks = [
            self._block(self._picked(term.read(self.subject.analysis), where), term.level_dim)[None, None]
            for term in formula.terms
        ]
        values = formula.evaluate(*blocks)
        return values.reshape(values.shape[2], -1)

    def level(self, level: int | str | None) -> tuple[dict[str, slice], list[str]]:
        """The indexer of a level, and its words. None: where the increment is largest."""
        axis, dim = self.field.vertical, self.level_dim
        if axis is None:
            if level is not None:
                raise InputError(f"{self.field.name!r} has no levels, so leave out level=.")
            return {}, []
        levels = self.levels(self.sample())
        if level is None:
            squares = self.read(["increment"], self.sample())["increment"] ** 2 if axis.size > 1 else [[0]]
            index = int(np.nansum(squares, axis=1).argmax())
        elif isinstance(level, str):
            index = _nearest_level(levels, level)
        else:
            index = _index("level=, unless it has a unit like '500 hPa',", level, axis.size)
        words = [levels.text(index)] if levels.units or axis.size > 1 else []
        return {dim: slice(index, index + 1)} if dim else {}, words


def _index(what: str, index: Any, size: int) -> int:
    if not isinstance(index, Integral) or not -size <= int(index) < size:
        raise InputError(f"{what} must be an index from 0 to {size - 1}; found {index!r}.")
    return int(index) % size


def _nearest_level(levels: Levels, text: str) -> int:
    match = re.fullmatch(r"\s*(-?\d*\.?\d+)\s*([A-Za-z].*)", text)
    if match and levels.units:
        with suppress(InputError):
            wanted = float(match[1]) * conversion(match[2].strip(), levels.units)[0]
            return int(np.abs(levels.values - wanted).argmin())
    example = f", or a {levels.name} such as '{levels.values[0]:.0f} {levels.units}'" if levels.units else ""
    raise InputError(f"level= must be an index from 0 to {len(levels.values) - 1}{example}; found {text!r}.")


def _time_index(field: Field, time: Any) -> int:
    axis = field.time
    assert axis is not None
    if time is None or isinstance(time, int | float | np.number):
        return _index("time=, unless it is a date,", -1 if time is None else time, axis.size)
    try:
        date = pd.Timestamp(time).to_datetime64()
    except (ValueError, TypeError):
        date = np.datetime64("NaT", "s")
    seconds = axis.seconds()
    distance = np.abs(seconds - axis.place(np.array([date], "datetime64[us]"))[0])
    if not distance.min() <= np.diff(np.sort(seconds)).max(initial=86400):
        raise InputError(
            f"time= must be an index, or a date near those of {field.name!r} ({axis.summary()}); found "
            f"{time!r}."
        )
    return int(distance.argmin())


def _time_words(state: xr.Dataset, field: Field, index: int) -> list[str]:
    assert field.time is not None
    dim = field.time.dim
    one = describe(state.isel({dim: [index]})).field(field.name).time if field.time.size > 1 else field.time
    if date := re.match(r"1 time, (\S+ \d\d:\d\d)", one.summary() if one else ""):
        return [date[1]]
    return [f"time {index}"] * (field.time.size > 1)
