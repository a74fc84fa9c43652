"""Finding the valid times of a variable, and placing real dates among them."""

from collections.abc import Callable, Collection
from functools import cached_property, partial

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError, listing
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import LEAD_TIME_NAMES, TIME_NAMES, VALID_TIME_NAMES
from geoda.state.model import TimeAxis
from geoda.state.time_units import as_meant, explicit_origin, require_decoded_rightly
from geoda.units import conversion

_EPOCH = "seconds since 1970-01-01"
_ANNOTATED, _VALID, _BY_ATTRIBUTE, _BY_NAME, _DATES, _REFERENCE, _UNREADABLE = range(7)


class DateAxis(TimeAxis):
    """Times that are read when first asked for, as datetime64 or in a model calendar.

    A real date meets a model calendar at the same year, month, day and time of day. A day that the
    calendar lacks (29 February in noleap, a 31st in 360_day) counts as the last day of its month.
    """

    def __init__(self, dim: str | None, size: int, read: Callable[[], np.ndarray], origin: str) -> None:
        self.dim, self.size, self._read, self._origin = dim, size, read, origin
        self.name: str | None = None  # of the variable that holds the dates
        self.read_bounds: Callable[[], np.ndarray] | None = None

    @cached_property
    def dates(self) -> np.ndarray:
        try:
            dates = self._read().reshape(self.size)
            if not self.size or (dates.dtype.kind == "M" and np.isnat(dates).any()):
                raise InputError("some are missing, expected a date at every step; select the others")
            distinct, counts = np.unique(dates, return_counts=True)
            if distinct.size < self.size:
                raise InputError(
                    f"{_label(distinct[counts.argmax()])} occurs more than once, expected distinct times; "
                    f"drop the repeats, or use member_dim={self.dim!r} if they are members"
                )
        except InputError as fault:
            raise InputError(f"The times of {self._origin} cannot be used: {fault}.") from None
        return dates

    def seconds(self) -> np.ndarray:
        return _as_seconds(self.dates)

    def bounds(self) -> np.ndarray | None:
        """The CF bounds of the times as (time, 2) seconds, if they have any."""
        return (
            None
            if self.read_bounds is None
            else _as_seconds(self.read_bounds().ravel()).reshape(self.size, 2)
        )

    def place(self, times: np.ndarray) -> np.ndarray:
        times = np.asarray(times)
        if self.dates.dtype.kind == "M":
            return _since_epoch(times)
        known = ~np.isnat(times)
        days = times[known].astype("datetime64[D]")
        distinct, which = np.unique(days, return_inverse=True)
        midnights = np.array([_midnight(day, self.dates[0]) for day in distinct], dtype=np.float64)
        seconds = np.full(times.shape, np.nan)
        seconds[known] = midnights[which] + (times[known] - days) / np.timedelta64(1, "s")
        return seconds

    def summary(self) -> str:
        count = "1 time" if self.size == 1 else f"{self.size} times"
        try:
            dates = self.dates
        except InputError as fault:
            return f"{count}. {fault}"
        calendar = "" if dates.dtype.kind == "M" else f" ({dates[0].calendar} calendar)"
        if self.size == 1:
            return f"{count}, {_label(dates[0])}{calendar}"
        return f"{count} from {_label(dates.min())} to {_label(dates.max())}{calendar}"


def _as_seconds(dates: np.ndarray) -> np.ndarray:
    if dates.dtype.kind == "M":
        return _since_epoch(dates)
    return np.asarray(cftime.date2num(dates, _EPOCH, dates[0].calendar), dtype=np.float64)


def _since_epoch(dates: np.ndarray) -> np.ndarray:
    # One resolution for all, so that equal instants give equal floats.
    return (dates.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _midnight(day: np.datetime64, like: cftime.datetime) -> float:
    month = day.astype("datetime64[M]")
    years, month_index = divmod(int(month.astype(np.int64)), 12)
    for day_of_month in range(int((day - month).astype(np.int64)) + 1, 0, -1):
        try:
            date = cftime.datetime(
                1970 + years,
                month_index + 1,
                day_of_month,
                calendar=like.calendar,
                has_year_zero=like.has_year_zero,
            )
        except ValueError:
            continue
        return float(cftime.date2num(date, _EPOCH, like.calendar))
    return np.nan


def _label(date: np.datetime64 | cftime.datetime) -> str:
    if isinstance(date, np.datetime64):
        return str(date.astype("datetime64[s]")).replace("T", " ")
    return date.strftime("%Y-%m-%d %H:%M:%S")


def _refuse(reason: str) -> np.ndarray:
    raise InputError(reason)


class TimeFinder:
    """The time axes of one state."""

    def __init__(self, catalogue: Catalogue, member_dim: str | None) -> None:
        self._catalogue, self._member_dim = catalogue, member_dim
        ranks = {name: self._rank(name) for name in catalogue.variables}
        self._ranks = {name: rank for name, rank in ranks.items() if rank is not None}
        self._ranks |= {name: _ANNOTATED for name in catalogue.annotations("time") if name in ranks}
        self._axes: dict[tuple[str, ...], DateAxis] = {}
        self._named_dims = [
            dim
            for dim in catalogue.sizes
            if dim not in ranks and str(dim).lower() in TIME_NAMES | VALID_TIME_NAMES
        ]
        # Dimensions along which a grid's coordinates may merely be repeated.
        self.dims = {name for name in self._ranks if name in catalogue.sizes} | set(self._named_dims)

    def _holds_dates(self, name: str) -> bool:
        variable = self._catalogue.variables[name]
        if variable.dtype == object and isinstance(variable, xr.IndexVariable):
            return isinstance(variable.to_index(), xr.CFTimeIndex)
        if variable.dtype == object and name in self._catalogue.coordinates and variable.size == 1:
            return isinstance(variable.values.item(), cftime.datetime)
        return variable.dtype.kind == "M" or " since " in self._catalogue.text(name, "units")

    def _rank(self, name: str) -> int | None:
        catalogue, lower = self._catalogue, str(name).lower()
        is_coordinate = name in catalogue.coordinates
        if name in catalogue.bounds or len(catalogue.dims[name]) > (2 if is_coordinate else 1):
            return None
        standard_name = catalogue.text(name, "standard_name")
        marked = standard_name == "time" or catalogue.text(name, "axis") == "T"
        if not self._holds_dates(name):
            named = is_coordinate and lower in TIME_NAMES | VALID_TIME_NAMES
            if named and catalogue.variables[name].dtype == object:
                return _BY_NAME  # perhaps cftime dates; reading them will tell
            return _UNREADABLE if marked or named else None
        if standard_name == "forecast_reference_time":
            return _REFERENCE
        if lower in VALID_TIME_NAMES:
            return _VALID
        if marked:
            return _BY_ATTRIBUTE
        if lower in TIME_NAMES:
            return _BY_NAME
        return _DATES if is_coordinate else None

    def axis_of(self, name: str, horizontal_dims: Collection[str]) -> TimeAxis | None:
        """The variable's time axis; None if it has no time, or if its times are the members."""
        catalogue = self._catalogue
        dims = [dim for dim in catalogue.dims[name] if dim not in horizontal_dims]
        ranks = {c: rank for c, rank in self._ranks.items() if catalogue.spans(c, dims)}
        annotated = catalogue.annotation(name, "time")
        if annotated and annotated not in catalogue.variables:
            dim = next((d for d in dims if d in self.dims and d != self._member_dim), None)
            return self._faulty(dim, f"time={annotated!r} is no longer in the state; keep it when selecting")
        if annotated in ranks:
            ranks = {annotated: _ANNOTATED}
        named = [dim for dim in dims if dim != self._member_dim and (dim in self._named_dims or dim in ranks)]
        named = [dim for dim in named if catalogue.sizes[dim] > 1 or not ranks]
        if named and annotated not in ranks:
            # One date cannot stand for a dimension of many.
            ranks = {c: rank for c, rank in ranks.items() if set(named) & set(catalogue.dims[c])}
        if not ranks:
            reason = "has no coordinate, expected dates; name a variable that holds them with time="
            return self._faulty(named[0], f"the dimension {named[0]!r} {reason}") if named else None

        rank = min(ranks.values())
        best = [c for c in ranks if ranks[c] == rank]
        best = [c for c in best if c in dims] or best
        sources = best[:1]
        if rank in (_BY_NAME, _DATES, _REFERENCE):
            sources += self._lead_times(dims, any_named=rank == _REFERENCE)[:1]
        spanned = [dim for dim in dims if any(self._varies(source, dim) for source in sources)]
        own = sorted((d for d in spanned if d != self._member_dim), key=lambda d: catalogue.sizes[d] == 1)
        dim = own[0] if own else None
        if self._member_dim in spanned and (dim is None or catalogue.sizes[dim] == 1):
            return None
        if len(best) > 1:
            return self._faulty(dim, f"they could be any of {listing(best)}; choose with time=")
        if sum(catalogue.sizes[d] > 1 for d in spanned) > 1:
            reason = (
                f"they vary along {listing(spanned)}, expected one dimension; select along the others, "
                f"or join them with .stack(record={tuple(spanned)}).reset_index('record')"
            )
            return self._faulty(dim, reason)
        axis = self._axis(tuple(sources), dim, partial(self._read, *sources))
        axis.name, bounds = sources[0], catalogue.text(sources[0], "bounds")
        if len(sources) == 1 and bounds in catalogue.variables:
            axis.read_bounds = partial(self._read_bounds, sources[0], bounds, axis.size)
        return axis

    def _varies(self, name: str, dim: str) -> bool:
        """Whether the variable has this dimension, other than by a copy for each member."""
        variable = self._catalogue.variables[name]
        if dim != self._member_dim or dim not in variable.dims or dim == name or variable.sizes[dim] < 2:
            return dim in variable.dims
        values = np.moveaxis(variable.values, variable.get_axis_num(dim), 0)
        return not (values == values[0]).all()

    def _values(self, name: str) -> np.ndarray:
        variable = self._catalogue.variables[name]
        if self._member_dim in variable.dims:
            variable = variable.isel({self._member_dim: 0})
        if isinstance(variable.dtype, pd.DatetimeTZDtype):
            return variable.to_index().tz_convert(None).to_numpy()
        return variable.values

    def _lead_times(self, dims: Collection[str], *, any_named: bool) -> list[str]:
        """Lead times to add: to a reference time always, to another date only a dimension or `step`."""
        catalogue = self._catalogue
        return [
            name
            for name in catalogue.variables
            if (
                str(name).lower() in LEAD_TIME_NAMES
                or catalogue.text(name, "standard_name") == "forecast_period"
            )
            and name not in catalogue.bounds
            and catalogue.spans(name, dims)
            and (
                any_named
                or ((name in dims or name == "step") and catalogue.variables[name].dtype.kind == "m")
            )
        ]

    def _axis(self, key: tuple[str, ...], dim: str | None, read: Callable[[], np.ndarray]) -> DateAxis:
        if key not in self._axes:
            size = 1 if dim is None else self._catalogue.sizes[dim]
            self._axes[key] = DateAxis(dim, size, read, self._catalogue.origin)
        return self._axes[key]

    def _faulty(self, dim: str | None, reason: str) -> TimeAxis:
        return self._axis((str(dim), reason), dim, partial(_refuse, reason))

    def _read(self, name: str, lead_time: str | None = None) -> np.ndarray:
        dates = self._decode(name).ravel()
        if lead_time is None:
            return dates
        leads = self._values(lead_time).ravel()
        stored = self._catalogue.variables[lead_time].encoding
        if leads.dtype.kind != "m":
            stored = {"dtype": leads.dtype, "units": self._catalogue.text(lead_time, "units")}
            try:
                scale, _ = conversion(self._catalogue.text(lead_time, "units") or "1", "microsecond")
            except InputError:
                raise InputError(
                    f"the lead time {lead_time!r} has no unit of time; give it with units="
                ) from None
            leads = np.round(leads * np.float64(scale))
        leads = as_meant(leads.astype("timedelta64[us]"), stored)
        return dates + (leads if dates.dtype.kind == "M" else leads.astype(object))

    def _read_bounds(self, name: str, bounds: str, size: int) -> np.ndarray:
        dims, ends = (
            [dim for dim in self._catalogue.dims[bounds] if dim != self._member_dim],
            self._decode(bounds, name),
        )
        if ends.size != 2 * size or pd.isna(ends).any():
            raise InputError(f"its bounds {bounds!r} must hold a start and an end for each time.")
        return ends.T if dims[-1] in self._catalogue.dims[name] else ends

    def _decode(self, name: str, like: str | None = None) -> np.ndarray:
        """Bounds need no units or calendar of their own: they are `like` their coordinate."""
        catalogue = self._catalogue
        values = self._values(name)
        if values.dtype.kind == "M" or all(isinstance(value, cftime.datetime) for value in values.flat):
            require_decoded_rightly(name, catalogue.variables[name])
            return as_meant(values, catalogue.variables[name].encoding)
        units, calendar = (
            catalogue.text(name, "units") or catalogue.text(like or name, "units"),
            catalogue.text(like or name, "calendar").lower() or "standard",
        )
        if (explicit := explicit_origin(units)) is None:
            raise InputError(
                f"{name!r} has the units {units!r}, expected the time zone as an offset such as '+01:00'; "
                "correct that with units="
            )
        if catalogue.is_numeric(name) and np.isfinite(values).all():
            try:
                dates = np.asarray(cftime.num2date(values.astype(np.float64), explicit, calendar))
                return as_meant(dates, {"dtype": values.dtype, "units": explicit, "calendar": calendar})
            except (ValueError, OverflowError):
                pass
        found = (
            f"the units {units!r} in the {calendar} calendar" if units else f"{values.dtype} without units"
        )
        raise InputError(
            f"{name!r} has {found}, expected dates or units such as 'days since 2000-01-01'; correct that "
            "with units=, name another variable with time=, or use member_dim= if the records are members"
        )
