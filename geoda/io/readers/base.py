"""What a reader is given, and what it must provide."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.netcdf_files import locked_netcdf
from geoda.io.paths import FileKind
from geoda.observations.periods import assign_periods
from geoda.observations.table import VERTICAL_UNITS


@dataclass(frozen=True)
class Options:
    """The keywords of `open_observations` that concern one file.

    A position or a vertical coordinate is either a name in the file or a float that holds for all records.
    The caller assigns the floats, so a reader need only refrain from seeking what they replace.
    """

    variable: str = ""
    value: str | None = None
    units: str | None = None
    error: float | str | None = None
    latitude: str | float | None = None
    longitude: str | float | None = None
    time: str | Sequence[str] | bool | None = None
    pressure: str | float | None = None
    altitude: str | float | None = None
    height: str | float | None = None
    depth: str | float | None = None
    level_index: str | float | None = None
    vertical_units: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: float | str | Sequence[float | str] | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None

    def named_vertical(self) -> tuple[str, str] | None:
        """The kind of vertical coordinate that the caller chose, and its name in the file."""
        given = [(kind, name) for kind in VERTICAL_UNITS if (name := getattr(self, kind)) is not None]
        if len(given) > 1:
            raise InputError(f"give one vertical coordinate, not {' and '.join(f'{k}=' for k, _ in given)}")
        return given[0] if given and isinstance(given[0][1], str) else None

    def fixed(self) -> dict[str, float]:
        """The parts of the position that the caller gave as numbers, by keyword."""
        return {key: number for key in PLACE_OPTIONS if isinstance(number := getattr(self, key), float)}


Arrays = dict[str, np.ndarray]  # the columns of a set in the making, by name
PLACE_OPTIONS = ("latitude", "longitude", *VERTICAL_UNITS)
COMMON_OPTIONS = frozenset({"variable", "value", "units", "error"})


PERIOD_DOUBT = "period_doubt"  # in the encoding of a reader's set


class FilePeriods(NamedTuple):
    """The periods that a file's records stand for. One that does not end after it starts is an instant."""

    start: np.ndarray
    end: np.ndarray
    statistic: str
    doubt: str = ""
    """What was assumed, to follow "the values" in a warning, unless the caller's keywords settle it."""

    def given_to(self, dataset: xr.Dataset) -> xr.Dataset:
        """The set with these periods."""
        if (lasts := self.end > self.start).any():
            start, end = (np.where(lasts, each, np.datetime64("NaT")) for each in (self.start, self.end))
            dataset = assign_periods(dataset, start, end, self.statistic)
        elif self.doubt:  # for `period=` to complete
            dataset.variables["value"].attrs["cell_methods"] = f"time: {self.statistic}"
        if self.doubt:
            dataset.encoding[PERIOD_DOUBT] = self.doubt
        return dataset


@dataclass(frozen=True)
class Source:
    """A whole file, with what several readers need to recognise it."""

    path: Path
    kind: FileKind

    @contextmanager
    def netcdf(self) -> Iterator[Any]:
        """Open the file as a netCDF4.Dataset. The block must open no other file: see `locked_netcdf`."""
        try:
            with locked_netcdf(self.path) as file:
                yield file
        except (OSError, RuntimeError, UnicodeError) as error:
            raise InputError(f"the NetCDF library cannot read it ({error}); copy it again") from None

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables in the root group; none unless the file is NetCDF."""
        if self.kind != "netcdf":
            return frozenset()
        with self.netcdf() as file:
            return frozenset(file.variables)


@dataclass(frozen=True)
class Reader:
    """A file format.

    `read` returns a set with the file's own units and errors, leaving out those it lacks; the caller
    applies `units=` and a numeric `error=`, and puts the file's name before the text of an InputError.
    """

    name: str
    recognises: Callable[[Source, Options], bool]
    read: Callable[[Source, Options], xr.Dataset]
    describe: Callable[[Source], list[str]]  # lines for `geoda inspect`; empty if it holds no observations
    options: frozenset[str] = COMMON_OPTIONS  # any other is refused, not ignored
    # The file's columns or variables, which tell height="10" the name from height="10" the number.
    names: Callable[[Source, Options], Collection[str]] = lambda source, options: source.names


def plain(name: str) -> str:
    """What `station_elevation`, `stationElevation` and `STATION_ELEVATION` have in common."""
    return name.strip().replace("_", "").lower()


def choose(wanted: str | None, variable: str, names: Collection[str], listing: Iterable[str]) -> str:
    """The name that `value=` means; without it, the only one or the state variable's namesake."""
    if wanted is None and len(names) == 1:
        return next(iter(names))
    typed = variable if wanted is None else str(wanted)
    matches = [typed] if typed in names else [name for name in names if plain(name) == plain(typed)]
    if len(matches) == 1:
        return matches[0]
    problem = "it observes several things" if wanted is None else f"value={wanted!r} names nothing in it"
    raise InputError(f"{problem}; choose with value=, from {', '.join(listing)}")


def choose_vertical(name: str, wanted: str, counts: Mapping[str, int]) -> str:
    """The vertical coordinate that `value="name:wanted"` means; without `wanted`, the only one.

    `counts` has the number of records that each kind of coordinate places.
    """
    if wanted in counts or (not wanted and len(counts) == 1):
        return wanted or next(iter(counts))
    problem = f"is not placed by {wanted!r}" if wanted else "mixes vertical coordinates, and a set has one"
    choices = ", ".join(f"{name}:{key} ({count:,})" for key, count in counts.items())
    raise InputError(f"{name} {problem}; choose with value=, from {choices}")
