"""The prior of a window."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda.cycling import archives, calendars, states, values
from geoda.cycling.config import under
from geoda.cycling.schema import Prior
from geoda.cycling.windows import Window, has_dates, has_year, instants, iso, located
from geoda.errors import InputError, MissingFileError, warn
from geoda.io.paths import expand_paths
from geoda.io.states.ensembles import open_state
from geoda.state.annotations import annotate, as_dataset
from geoda.state.layout import describe
from geoda.state.model import TimeAxis


@dataclass
class PriorSource:
    table: Prior
    base: Path
    seed: int
    key: str = "prior"
    first: Window | None = None  # of the period
    _latest: tuple[Any, xr.Dataset] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if (self.table.files is None) == (self.table.state is None):
            raise InputError(f"[{self.key}] needs files, or from Python a state, and not both.")

    def missing(self, dates: dict[str, np.datetime64]) -> Iterator[str]:
        if self.table.files is not None:
            yield from absent(self._paths(dates))

    def opened(self, dates: dict[str, np.datetime64]) -> xr.Dataset:
        return self._opened(None if self.table.files is None else self._paths(dates))

    def _paths(self, dates: dict[str, np.datetime64]) -> Any:
        """On a day that the files' calendar lacks, those of the last day of its month."""
        own = located(self.base, self.table.files, dates)
        for calendar in ("noleap", "360_day") if any(absent(own)) else ():
            moved = {name: calendars.existing(date, calendar) for name, date in dates.items()}
            paths = located(self.base, self.table.files, moved)
            if not any(absent(paths)) and calendars.of(states.time_axis(self._opened(paths))) == calendar:
                return paths
        return own

    def _opened(self, paths: Any) -> xr.Dataset:
        keywords = self.table.for_opening()
        if self._latest is None or self._latest[0] != paths:
            with under(self.key):
                if paths is None:
                    chunks = keywords.pop("chunks", None)
                    state = annotate(as_dataset(self.table.state), **keywords)
                    self._latest = paths, state.chunk(chunks) if chunks else state
                else:
                    self._latest = paths, open_state(paths, **keywords)
        return self._latest[1]

    def perturbed(self, state: xr.Dataset, number: int) -> xr.Dataset:
        with under(f"{self.key}.perturb"):
            for place, table in enumerate(self.table.perturb):
                state = values.perturbed(state, table, self.base, self.seed, self.key, place, number)
        return state

    def template(self, dates: dict[str, np.datetime64]) -> str | None:
        """The one file of which each member's restart is a copy, where `perturb` makes the members."""
        state = self.opened(dates)
        sources = set(state.encoding.get("sources", ()))
        made = self.table.perturb and describe(state).member_dim is None
        return str(*sources) if made and len(sources) == 1 else None

    def at_start(self, window: Window) -> tuple[xr.Dataset, int]:
        """What a model starts from, and which of its times."""
        state = self.opened(window.dates | {"time": window.start})
        if (axis := self._axis(state)) and axis.size > 1:
            found = np.flatnonzero(axis.seconds() == axis.place(np.array([window.start]))[0])
            if not len(found):
                raise InputError(f"[prior] has {axis.summary()}, but not period.start, {iso(window.start)}.")
            return state, int(found[0])
        if axis and (other := states.other_date(state, window.start, window.end - window.start)):
            raise InputError(
                f"[prior] has {other}, but a model starts at period.start, {iso(window.start)}. Correct "
                "either, or set prior.ignore_time = true to start from it all the same."
            )
        return state, 0

    def _axis(self, state: xr.Dataset) -> TimeAxis | None:
        axis = states.time_axis(state)
        if axis and axis.size > 1 and self.table.ignore_time:
            raise InputError(
                f"{self.key}.ignore_time is for a state of one time, but this has {axis.summary()}. Leave "
                "it out, or make the times an ensemble with member_dim."
            )
        return None if self.table.ignore_time else axis

    def of_window(self, window: Window) -> xr.Dataset:
        """Of an archive, the times that span the window. Any other state stands for all of the window."""
        usual = self._first_members
        state = self.opened(window.dates)
        if usual not in (None, members := _members(state)):
            warn(
                f"[{self.key}] has {members} member{'s' * (members != 1)}, but {usual} in {self.first}, so "
                "open_run cannot join the members. If files are missing, restore them, delete the "
                "folders of their cycles under cycles/, and run again."
            )
        axis = self._axis(state)
        if axis is None or axis.size == 1:
            state = states.dated(states.timeless(state), self._valid_time(axis, window))
        else:
            if not archives.spans(state, window):
                state = self._with_neighbours(state, window)
            with under(self.key):
                state = archives.around(state, window)
            if not archives.spans(state, window):
                warn(
                    f"The times of [{self.key}] do not reach both ends of the window, so observations "
                    "before the first or after the last are not used. If other files have them, name "
                    "the files with {time}."
                )
        return self.perturbed(state, window.number)

    @cached_property
    def _first_members(self) -> int | None:
        """A pattern matches whatever is there, so only other dates show that a member's file is missing."""
        if self.first is not None and self.table.files is not None and has_dates(self.table.files):
            with suppress(InputError):  # A rolling archive no longer has it.
                return _members(self.opened(self.first.dates))
        return None

    def _valid_time(self, axis: TimeAxis | None, window: Window) -> np.datetime64:
        """Its own, if it is a state of this window, such as a monthly mean. Otherwise the window's."""
        try:
            if axis is None:
                return window.time
            own = calendars.real_times(axis)[1]
        except InputError:  # Times that cannot be read contradict nothing.
            return window.time
        if self.table.files is None or not has_year(self.table.files):
            if window.time not in own:
                warn(
                    f"[{self.key}] has {axis.summary()}, and stands for every window that uses it, as a "
                    "climatology would. If there are files for other times, name them with a pattern "
                    f"such as {{time:%Y%m%d%H}}. If this is meant, set {self.key}.ignore_time = true."
                )
            return window.time
        fitting = [*own[(window.start < own) & (own <= window.end)], *own[own == window.start]]
        if not fitting:
            raise InputError(
                f"[{self.key}] {self._paths(window.dates)} has {axis.summary()}, "
                f"outside its window from {iso(window.start)} to {iso(window.end)}. Correct the pattern "
                "({start}, {end} or {time}) or the period, or name the variable of valid times with time."
            )
        return fitting[0].astype(window.time.dtype)

    def _with_neighbours(self, state: xr.Dataset, window: Window) -> xr.Dataset:
        """A record that is split into files by date, where the window reaches into several."""
        files = self.table.files
        if files is None or not has_dates(files, "time"):
            return state
        # In a model's calendar, the window's last hours may lead up to the day after one that it lacks.
        end = window.end + np.timedelta64(1 if calendars.of(states.time_axis(state)) else 0, "D")
        dates = (window.dates | {"time": time} for time in instants(str(files), window.start, end))
        named = {str(located(self.base, files, each)): each for each in dates}
        parts = [self.opened(each) for each in named.values() if not any(self.missing(each))]
        with under(self.key):
            return archives.joined(parts) if len(parts) > 1 else state


def _members(state: xr.Dataset) -> int:
    dim = describe(state).member_dim
    return 1 if dim is None else state.sizes[dim]


def absent(paths: Any) -> Iterator[str]:
    if isinstance(paths, list):
        for each in paths:
            yield from absent(each)
        return
    try:
        expand_paths(paths)
    except MissingFileError:
        yield str(paths)
