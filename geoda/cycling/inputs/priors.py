"""The prior of a window, from the files or the Dataset that [prior] names.

A prior has one time, which stands for its whole window, or it is an archive of several, from which a window
takes those that it needs. Windows have real dates, while a prior may have a model's calendar. As in any
analysis, a day that the calendar lacks counts as the last day of its month.
"""

from calendar import monthrange
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from geoda.cycling import states, values
from geoda.cycling.config import under
from geoda.cycling.schema import Prior
from geoda.cycling.states import TIME
from geoda.cycling.windows import Window, has_dates, has_year, instants, iso, located
from geoda.engine.tiles import fits_one_tile
from geoda.errors import InputError, MissingFileError, warn
from geoda.io.paths import expand_paths
from geoda.io.staging import source_files
from geoda.io.states.ensembles import open_state
from geoda.observations.times import as_times, shifted
from geoda.state.annotations import annotate, as_dataset
from geoda.state.layout import describe
from geoda.state.model import TimeAxis
from geoda.state.parameters import with_parameters
from geoda.state.times import DateAxis

_DAY_SECONDS = 86400


@dataclass
class PriorSource:
    """A table such as [prior], which opens its state for any window and keeps the latest one open.

    Paths start from `base`, `seed` is that of its perturbations, and `key` names the table in errors. The
    `dates` that its methods take are the values of {time}, {start} and {end} in the files' names.
    """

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
        """The names or patterns that match no file at these dates."""
        if self.table.files is not None:
            yield from absent(self._paths(dates))

    def opened(self, dates: dict[str, np.datetime64]) -> xr.Dataset:
        """The state at these dates as it is stored, with all its times and without perturbations."""
        return self._opened(None if self.table.files is None else self._paths(dates))

    def _paths(self, dates: dict[str, np.datetime64]) -> Any:
        """On a day that the files' calendar lacks, those of the last day of its month."""
        own = located(self.base, self.table.files, dates)
        for calendar in ("noleap", "360_day") if any(absent(own)) else ():
            moved = {name: _existing_day(date, calendar) for name, date in dates.items()}
            paths = located(self.base, self.table.files, moved)
            if not any(absent(paths)) and _calendar_of(states.time_axis(self._opened(paths))) == calendar:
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
        """The state with the noise of the tables `perturb`, drawn afresh for each cycle `number`."""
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
        """The state that a model starts from, and the index of period.start among its times."""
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

    def of_window(self, window: Window | None) -> xr.Dataset:
        """The perturbed prior of an offline window or, for None, of a single analysis.

        Of an archive, it has the times that span the window. Any other state stands for all of the window.
        """
        if window is None:
            return self.perturbed(self.opened({}), 0)
        if (fixed := self.fixed) is not None:
            dated = _in_months_of(fixed, window) if TIME in fixed.dims else states.dated(fixed, window.stamp)
            return self.perturbed(dated, window.number)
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
            if not _spans(state, window):
                state = self._with_neighbours(state, window)
            with under(self.key):
                state = _times_around(state, window)
            if not _spans(state, window):
                warn(
                    f"The times of [{self.key}] do not reach both ends of the window, so observations "
                    "before the first or after the last are not used. If other files have them, name "
                    "the files with {time}."
                )
        return self.perturbed(state, window.number)

    @cached_property
    def fixed(self) -> xr.Dataset | None:
        """The state that serves every window, if it has no date of its own. A small one is read only once.

        It has no time, or else the twelve months of a year that `ignore_time` makes any year.
        """
        if self.table.files is not None and has_dates(self.table.files):
            return None
        state = self.opened({})
        axis = states.time_axis(state)
        if axis and axis.size == 12 and self.table.ignore_time:
            state = _on_time(state, axis)
        elif self._axis(state) is None:
            state = states.timeless(state)
        else:
            return None
        return state.compute() if fits_one_tile(state.variables.values()) else state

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
                return window.stamp
            own = _real_times(axis)[1]
        except InputError:  # Times that cannot be read contradict nothing.
            return window.stamp
        if self.table.files is None or not has_year(self.table.files):
            if window.time not in own:
                warn(
                    f"[{self.key}] has {axis.summary()}, and stands for every window that uses it, as a "
                    "climatology would. If there are files for other times, name them with a pattern "
                    f"such as {{time:%Y%m%d%H}}. If this is meant, set {self.key}.ignore_time = true."
                )
            return window.time if window.time in own else window.stamp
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
        end = window.end + np.timedelta64(1 if _calendar_of(states.time_axis(state)) else 0, "D")
        dates = (window.dates | {"time": time} for time in instants(str(files), window.start, end))
        named = {str(located(self.base, files, each)): each for each in dates}
        parts = [self.opened(each) for each in named.values() if not any(self.missing(each))]
        with under(self.key):
            return _joined_in_time(parts) if len(parts) > 1 else state


def _in_months_of(climatology: xr.Dataset, window: Window) -> xr.Dataset:
    """Twelve monthly means, dated in the window's year."""
    edges = shifted(window.start, np.arange(13).astype("timedelta64[M]"))
    months = edges.astype("datetime64[M]")
    own = climatology[TIME].dt.month.values
    if edges[-1] != window.end or edges[0] != months[0] or (own != months[:-1].astype(int) % 12 + 1).any():
        raise InputError(
            "prior.ignore_time takes twelve times for the months of any year, so each window must be those "
            f"months in that order. The prior has the months {own.tolist()}, and the window runs from "
            f"{iso(window.start)} to {iso(window.end)}. Change the period, or leave ignore_time out."
        )
    state = _with_dates(climatology, TIME, edges[:-1] + np.diff(edges) // 2)
    state.variables[TIME].attrs["bounds"] = "time_bounds"
    for variable in state.data_vars.variables.values():
        if TIME in variable.dims:
            variable.attrs.setdefault("cell_methods", "time: mean")
    return state.assign_coords(time_bounds=((TIME, "time_ends"), np.column_stack([edges[:-1], edges[1:]])))


def _members(state: xr.Dataset) -> int:
    dim = describe(state).member_dim
    return 1 if dim is None else state.sizes[dim]


def absent(paths: Any) -> Iterator[str]:
    """Those of the names or patterns, in lists of any depth, that match no file."""
    if isinstance(paths, list):
        for each in paths:
            yield from absent(each)
        return
    try:
        expand_paths(paths)
    except MissingFileError:
        yield str(paths)


# Archives: the times that a window needs, and those that it writes.


def _spans(archive: xr.Dataset, window: Window) -> bool:
    """Whether the archive's times reach both ends of the window."""
    axis = _axis(archive)
    own, (start, end) = axis.seconds(), _reach(axis, window)
    return bool(own.min() <= start and end <= own.max())


def _times_around(archive: xr.Dataset, window: Window) -> xr.Dataset:
    """The times in the window, and the nearest on either side, between which observations may lie."""
    axis = _axis(archive)
    own, (start, end) = axis.seconds(), _reach(axis, window)
    if not len(inside := _within(axis, window)[0]):
        raise InputError(
            f"has no time after {iso(window.start)} and up to {iso(window.end)}: it has {axis.summary()}. "
            "Change the period, lengthen the window, or make its times an ensemble with member_dim."
        )
    first, last = own[own <= start].max(initial=-np.inf), own[own >= end].min(initial=np.inf)
    needed = (first <= own) & (own <= last)
    needed[inside] = True
    return archive if needed.all() else archive.isel({str(axis.dim): np.flatnonzero(needed)})


def _joined_in_time(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Several archives as one. A time that two of them have is taken from the earlier."""
    plain = [_on_time(part, _axis(part)) for part in parts]
    sources = [source for part in parts for source in source_files(part)]
    try:
        whole = xr.concat(plain, TIME, data_vars="minimal", coords="minimal", compat="override", join="exact")
    except ValueError as error:
        raise InputError(f"{', '.join(sources)} cannot be joined along time: {error}") from None
    whole = whole.drop_duplicates(TIME)
    whole.encoding = {"sources": sources}
    return whole


def view_of(prior: xr.Dataset, window: Window) -> Callable[[xr.Dataset], xr.Dataset]:
    """What a window writes of its results: its own times in order, as real dates on the dimension `time`."""
    axis, fields = _axis(prior), with_parameters(describe(prior), prior.data_vars).fields
    inside, dates = _within(axis, window)
    # An archive's other fields without time, such as its orography, stay without.
    own = states.layout_of(prior).fields
    varying = {name for name, each in fields.items() if each.member_dim or (axis.dim is None and name in own)}

    def view(written: xr.Dataset) -> xr.Dataset:
        if axis.dim is None:
            chosen = written.assign_coords({TIME: prior.variables[TIME].set_dims(TIME)})
        else:
            chosen = _on_time(written, axis).isel({TIME: inside})
            if not _are_dates(chosen[TIME].values, dates):
                chosen = _with_dates(chosen, TIME, dates)
        return chosen.assign(
            {
                name: _with_time(each, chosen.sizes[TIME])
                for name, each in chosen.data_vars.variables.items()
                if TIME not in each.dims and (name in varying or name not in prior.variables)
            }
        )

    return view


def _within(axis: TimeAxis, window: Window) -> tuple[np.ndarray, np.ndarray]:
    indices, dates = _real_times(axis)
    start, end = np.array([window.start, window.end], dates.dtype)
    inside = (start < dates) & (dates <= end)
    return indices[inside], dates[inside]


def _are_dates(values: np.ndarray, dates: np.ndarray) -> bool:
    return values.dtype.kind == "M" and np.array_equal(as_times(values), dates)


def _with_time(variable: xr.Variable, count: int) -> xr.Variable:
    expanded = variable.to_base_variable().set_dims({TIME: count, **variable.sizes})
    expanded.encoding = {key: variable.encoding[key] for key in ("grid_mapping",) if key in variable.encoding}
    return expanded


def _axis(state: xr.Dataset) -> TimeAxis:
    axis = states.time_axis(state)
    assert axis is not None
    return axis


def _on_time(state: xr.Dataset, axis: TimeAxis) -> xr.Dataset:
    """With the valid times as the dimension `time`, in place of lead times or a dimension of any name."""
    assert isinstance(axis, DateAxis)
    if axis.dim == TIME and TIME in state.coords and np.array_equal(state[TIME].values, axis.dates):
        return state
    return _with_dates(state, axis.dim, axis.dates)


def _with_dates(state: xr.Dataset, dim: str | None, dates: np.ndarray) -> xr.Dataset:
    state = state.drop_vars([*states.telling_time(state), dim], errors="ignore").copy()
    states.drop_time_annotations(state)
    if dim in state.dims and dim != TIME:
        state = state.rename_dims({dim: TIME})
    return state.assign_coords({TIME: (TIME, dates, states.TIME_ATTRIBUTES)})


# A model's calendar in a run of real dates.


def _calendar_of(axis: TimeAxis | None) -> str | None:
    """The name of the axis's calendar. None for real dates, and for times that cannot be read."""
    try:
        return getattr(axis.dates[0], "calendar", None) if isinstance(axis, DateAxis) else None
    except InputError:
        return None


def _existing_day(date: np.datetime64, calendar: str) -> np.datetime64:
    """The date, or the last day of its month if the calendar lacks it."""
    stamp = pd.Timestamp(date)
    last = cftime.datetime(stamp.year, stamp.month, 1, calendar=calendar).daysinmonth
    return date - np.timedelta64(max(stamp.day - last, 0), "D")


def _reach(axis: TimeAxis, window: Window) -> tuple[float, float]:
    """The least and the greatest of `axis.seconds` at which an instant of the window is placed."""
    start, end = np.array([window.start, window.end], "datetime64[us]")
    midnights = np.arange(start.astype("datetime64[D]"), end.astype("datetime64[D]")) + np.timedelta64(1, "D")
    placed = axis.place(np.concatenate([[start, end], midnights, midnights - np.timedelta64(1, "ms")]))
    return placed.min(), placed.max()


def _real_times(axis: TimeAxis) -> tuple[np.ndarray, np.ndarray]:
    """The real dates that the times stand for, in order, after the index of the time that each takes.

    In a record of every day, a month's last day also fills those that the calendar lacks, and 30 February
    stands for none. In a sparser one it is the last real day.
    """
    assert isinstance(axis, DateAxis)
    if axis.dates.dtype.kind == "M":
        return (order := np.argsort(axis.dates)), as_times(axis.dates[order])
    daily = axis.size > 1 and np.diff(np.sort(axis.seconds())).min() <= _DAY_SECONDS
    indices, dates = [], []
    for index, date in enumerate(axis.dates):
        length = monthrange(date.year, date.month)[1]
        first = date.day if daily else min(date.day, length)
        fills = date.day == date.daysinmonth and (daily or axis.size == 1)
        for day in range(first, 1 + (length if fills else min(first, length))):
            clock = f"{date.hour:02}:{date.minute:02}:{date.second:02}.{date.microsecond:06}"
            indices.append(index)
            dates.append(f"{date.year:04}-{date.month:02}-{day:02}T{clock}")
    distinct, places = np.unique(np.array(dates, "datetime64[us]"), return_index=True)
    return np.array(indices, int)[places], distinct
