"""The observations of a window: each of a set's files is read once, and each observation used once."""

import warnings
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geoda.cycling.config import under
from geoda.cycling.inputs.footprints import FootprintSource
from geoda.cycling.inputs.priors import absent
from geoda.cycling.inputs.reach import counted_at
from geoda.cycling.schema import BY_SET, Observations
from geoda.cycling.windows import Window, duration, has_dates, instants, iso, located
from geoda.errors import EmptyTableError, InputError, MissingFileError, warn
from geoda.io.observations import open_observations, require_apart, require_same_units
from geoda.io.paths import expand_paths
from geoda.observations.combine import concatenate
from geoda.observations.metadata import labelled
from geoda.observations.periods import longest_reach
from geoda.observations.table import VERTICAL_UNITS, read_set

_NOT_FOR_OPENING = ("files", "withheld", "margin", "data", "twin", "footprints", "prepare", *BY_SET)
_IDENTITY = ("time", "latitude", "longitude", "value", *VERTICAL_UNITS)


class _Timeline(NamedTuple):
    """An observation set with its rows' order in time, so that a window's are found by bisection."""

    table: xr.Dataset
    times: np.ndarray | None  # sorted
    order: np.ndarray

    def within(self, window: Window) -> xr.Dataset:
        if self.times is None:
            return self.table.assign(time=labelled("time", np.full(len(self.order), window.time), None))
        return self.table.isel(obs=self._rows(window))

    def _rows(self, window: Window) -> np.ndarray:
        assert self.times is not None
        first, last = np.searchsorted(self.times, [window.start, window.end], side="right")
        return np.sort(self.order[first:last])

    def network(self, window: Window) -> bytes:
        """Equal for windows with the same places, errors and flags, in any order."""
        rows = self._rows(window)
        columns = [
            self.table.variables.get(name) for name in ("latitude", "longitude", "error", "good", "use")
        ]
        return b"".join(
            np.sort(each.values[rows]).tobytes() for each in columns if each is not None and each.ndim
        )


class _File(NamedTuple):
    path: Path
    withheld: bool


@dataclass
class SetSource:
    """One table [[observations]], which gives its set for any window from files, data or the twin.

    `number` is its place among those tables, from 1, and paths start from `base`. A window of None stands for
    a single analysis, which takes all the observations.
    """

    table: Observations
    base: Path
    number: int
    twin: Any = None
    windows: Sequence[Window] = ()  # with one before the period and one after it
    cycled: bool = False
    _read: dict[Any, _Timeline] = field(default_factory=dict, repr=False)
    _at_one_instant: dict[str, bool] = field(default_factory=dict, repr=False)  # by pattern

    def __post_init__(self) -> None:
        table, sources = self.table, [self.table.files, self.table.data, self.table.twin]
        if sum(each is not None for each in sources) != 1:
            raise InputError(f"[{self.key}] needs one of files, twin and (from Python) data.")
        if table.files is not None and table.variable is None:
            raise InputError(f"{self.key}.variable is missing. Name the state's variable that is observed.")
        if table.files is None and (unused := table.given(without=(*_NOT_FOR_OPENING[2:], "name")).keys()):
            raise InputError(f"{self.key}.{min(unused)} applies only to files. Leave it out.")
        if table.twin is not None and table.twin not in getattr(self.twin, "sets", ()):
            sets = ", ".join(self.twin.sets) if self.twin else "none without a table [twin]"
            raise InputError(
                f"{self.key}.twin must name one of the twin's sets ({sets}); found {table.twin!r}."
            )
        duration(f"{self.key}.margin", table.margin)
        with under(self.key):
            longest_reach(table.period)

    @property
    def key(self) -> str:
        """The table's name in errors."""
        return f"observations[{self.number}]"

    @property
    def name(self) -> str:
        """The set's name, before any suffix that tells it from another of that name."""
        table = self.table
        if table.name is None and isinstance(table.data, xr.Dataset):
            return read_set(table.data).name
        return str(table.name or table.twin or table.variable or f"set_{self.number}")

    @property
    def is_dated(self) -> bool:
        """Whether its files are named by date."""
        return self.table.files is not None and has_dates(self.table.files)

    @cached_property
    def footprints(self) -> FootprintSource | None:
        """What gives the set its sensitivities, if files of footprints do."""
        return FootprintSource(self.table.footprints, self.base) if self.table.footprints else None

    def missing(self, window: Window | None) -> Iterator[str]:
        """The files that this window should have, and that do not exist."""
        for pattern, _ in self._patterns():
            own = self._own(pattern, window)
            if window is not None and has_dates(pattern, "time"):
                own = self._expected(pattern, window, own)
            yield from filter(_is_absent, own)

    def has_files(self, window: Window | None) -> bool:
        """Whether any file to be assimilated is named after this window."""
        return any(wanted and not file.withheld for file, wanted in self._files(window).items())

    def is_steady(self, window: Window) -> bool:
        """Whether this window, which has been read, is known to have the network of the two before it."""
        if self.is_dated or not self._read or any(each.times is None for each in self._read.values()):
            return False
        three = self.windows[window.number - 2 : window.number + 1]
        return all(len({each.network(one) for one in three}) == 1 for each in self._read.values())

    def of_window(self, window: Window | None) -> xr.Dataset | None:
        """Its observations in the window, in the order of the files. None if it has no file there."""
        table = self.table
        with under(self.key):
            if table.files is not None:
                return self._from_files(window)
            if isinstance(table.data, xr.Dataset):
                if window is not None and None not in self._read:
                    self._read[None] = self._timeline(table.data, untimed=False)
                return table.data if window is None else self._read[None].within(window)
            if window is None:
                raise InputError("needs a [period], since it makes the observations of each window.")
            limits = window.start, window.end
            made = table.data(*limits) if table.twin is None else self.twin.observations(table.twin, *limits)
            if made is None:
                return None
            own = self._timeline(made, untimed=True).within(window)
            if own.sizes.get("obs", 1) < made.sizes.get("obs", 1):
                self._warn_of_lost_periods(made, window)
            return own

    def _warn_of_lost_periods(self, made: xr.Dataset, window: Window) -> None:
        """A function that selects periods by their stamps gives some to a window that does not take them."""
        checked = read_set(made)
        time = checked.time
        if checked.periods and time is not None and ((window.start <= time) & (time <= window.end)).all():
            warn(
                f"The function for {self.name!r} gave periods that belong to another window, and are not "
                f"used in this one. Let it select them by their {'end' if self.cycled else 'middle'}."
            )

    def _from_files(self, window: Window | None) -> xr.Dataset | None:
        files = self._files(window)
        require_apart(*([file.path for file in files if file.withheld == held] for held in (False, True)))
        self._read = {file: self._read.get(file) or self._opened(file, window) for file in files}
        parts = {}
        for file, timeline in self._read.items():
            if window is None:
                parts[file] = timeline.table
            # A file without times belongs to the window that it is named after.
            elif timeline.times is not None or files[file]:
                parts[file] = timeline.within(window)
        parts = {file: part for file, part in parts.items() if part.sizes.get("obs", 1)}
        if not parts:
            return None
        tables, paths = list(parts.values()), [str(file.path) for file in parts]
        if isinstance(self.table.error, int | float):
            require_same_units(tables, paths)
        joined = concatenate(tables, paths)
        joined.encoding["sources"] = paths
        return self._without_repeats(joined, parts) if len(parts) > 1 and self.is_dated else joined

    def _without_repeats(self, joined: xr.Dataset, parts: dict[_File, xr.Dataset]) -> xr.Dataset:
        """Dated files often overlap, as when each has both its midnights."""
        sizes = [part.sizes.get("obs", 1) for part in parts.values()]
        keys = [name for name in _IDENTITY if name in joined.variables and joined[name].dims == ("obs",)]
        rows = pd.DataFrame({name: joined.variables[name].values for name in keys})
        rows["withheld"] = np.repeat([file.withheld for file in parts], sizes)
        rows["file"] = np.repeat(np.arange(len(parts)), sizes)
        first = rows.groupby([*keys, "withheld"], dropna=False)["file"].transform("min")
        repeated = (rows["file"] != first).to_numpy()
        if not repeated.any():
            return joined
        warn(
            f"Some observations {self.name!r} are in two files, with the same time, place and value. "
            "Each is used once."
        )
        return joined.isel(obs=np.flatnonzero(~repeated))

    def _opened(self, file: _File, window: Window | None) -> _Timeline:
        try:
            table = open_observations(file.path, **self.table.given(without=_NOT_FOR_OPENING))
        except EmptyTableError:
            if not self.is_dated:
                raise
            warn(f"{file.path} has a header but no observations.")
            return _Timeline(xr.Dataset(coords={"obs": []}), np.array([], "datetime64[us]"), np.arange(0))
        if file.withheld:
            table["use"] = labelled("use", np.zeros(table.sizes["obs"], bool), None)
        if window is None:
            return _Timeline(table, None, np.arange(0))
        timeline = self._timeline(table, untimed=has_dates(self.table.files, "start", "end"))
        if self.is_dated and timeline.times is not None:
            self._warn_of_strays(file, timeline.times, window)
        return timeline

    def _warn_of_strays(self, file: _File, times: np.ndarray, window: Window) -> None:
        """Of observations in a window that will not look in their file."""
        period = self.windows[1:-1]
        inside = times[(period[0].start < times) & (times <= period[-1].end)]
        for time in (*inside[:1], *inside[-1:]):
            home = period[bisect_left(period, time, key=lambda each: each.end)]
            if home != window and file not in self._files(home):
                warn(
                    f"{file.path} has observations at {iso(time)}, too far from the date in its name "
                    f"for {home} to find them. Name the files with {{time}}, and raise "
                    f"{self.key}.margin from {self.table.margin!r}."
                )
                return

    def _timeline(self, table: xr.Dataset, *, untimed: bool) -> _Timeline:
        checked = read_set(table)
        times = counted_at(checked, cycled=self.cycled)
        if times is None and not untimed and checked.size:
            raise InputError(
                "has no times, so its windows are unknown. Name the column with time, or give a file for "
                "each window, as in 'obs_{end:%Y%m%d%H}.csv'."
            )
        if times is None:
            return _Timeline(table, None, np.arange(checked.size))
        if lacking := np.count_nonzero(np.isnat(times)):
            warn(f"{lacking} of the observations {self.name!r} have no time, so no window takes them.")
        order = np.argsort(times, kind="stable")
        return _Timeline(table, times[order], order)

    def _patterns(self) -> Iterator[tuple[Any, bool]]:
        for files, withheld in ((self.table.files, False), (self.table.withheld, True)):
            for pattern in files if isinstance(files, list | tuple) else [files] * (files is not None):
                yield pattern, withheld

    def _files(self, window: Window | None) -> dict[_File, bool]:
        """Those to look in, and whether each is named after the window itself."""
        found: dict[_File, bool] = {}
        for pattern, withheld in self._patterns():
            for name, wanted in self._names(pattern, window).items():
                with suppress(MissingFileError):
                    for file in (_File(path, withheld) for path in expand_paths(name)):
                        found[file] = wanted or found.get(file, False)
        return found

    def _names(self, pattern: Any, window: Window | None) -> dict[str, bool]:
        """In the order of time. Those that are not the window's own may hold some of its observations."""
        if window is None or not has_dates(pattern):
            return {located(self.base, pattern, {}): True}
        if has_dates(pattern, "time"):
            margin, tick = duration("margin", self.table.margin), np.timedelta64(1, "us")
            # A period's file is named after its stamp, which may lie in another window.
            margin += longest_reach(self.table.period)
            spans = (window.start - margin, window.end + margin), (window.start, window.end - tick)
            near, own = (
                [window.dates | {"time": time} for time in instants(str(pattern), *span)] for span in spans
            )
        else:
            near, own = (
                [each.dates for each in self.windows[window.number - 1 : window.number + 2]],
                [window.dates],
            )
        return {
            located(self.base, pattern, dates): wanted
            for some, wanted in ((near, False), (own, True))
            for dates in some
        }

    def _own(self, pattern: Any, window: Window | None) -> list[str]:
        return [name for name, wanted in self._names(pattern, window).items() if wanted]

    def _expected(self, pattern: Any, window: Window, own: list[str]) -> list[str]:
        """Of the names that {time} gives, those that the archive should have for this window."""
        stamped, last = (self._named(pattern, window, time) for time in (window.time, window.end))
        hourly = len(instants(str(pattern), window.end, window.end + np.timedelta64(1, "D"))) > 2
        if hourly and (between := self._between(pattern, window, own)):
            return [stamped] if all(map(_is_absent, between)) and self._is_stamped(pattern, window) else own
        # A window takes the instant of its end, and not that of its start.
        shifted = last not in own and (_is_absent(own[0]) or _is_absent(last))
        return [*own[1:], last] if shifted and self._holds_one_instant(pattern, window) else own

    def _named(self, pattern: Any, window: Window, time: np.datetime64) -> str:
        return str(located(self.base, pattern, window.dates | {"time": time}))

    def _between(self, pattern: Any, window: Window, own: list[str]) -> list[str]:
        stamps = [self._named(pattern, window, time) for time in (window.start, window.time)]
        return [name for name in own if name not in stamps]

    def _is_stamped(self, pattern: Any, window: Window) -> bool:
        """Whether there is one file a window, named by the hour of its analysis, and not one every hour."""
        if not _is_absent(self._named(pattern, window, window.time)):
            return True
        around = self.windows[window.number - 1 : window.number + 2 : 2]
        return any(not _is_absent(self._named(pattern, each, each.time)) for each in around) and all(
            _is_absent(name)
            for each in around
            for name in self._between(pattern, each, self._own(pattern, each))
        )

    def _holds_one_instant(self, pattern: Any, window: Window) -> bool:
        """Whether a file has only the first instant that its name stands for, as daily means often do."""
        if str(pattern) not in self._at_one_instant:
            # Whatever is wrong with the file is told by the window that reads it.
            with suppress(InputError, StopIteration), warnings.catch_warnings(action="ignore"):
                name = next(name for name in self._names(pattern, window) if not _is_absent(name))
                times = read_set(open_observations(name, **self.table.given(without=_NOT_FOR_OPENING))).time
                if times is not None and len(times) and not np.isnat(times[0]):
                    begins = instants(str(pattern), times[0], times[0])[0]
                    self._at_one_instant[str(pattern)] = bool((times == begins).all())
        return self._at_one_instant.get(str(pattern), False)


def _is_absent(name: str) -> bool:
    return any(absent(name))
