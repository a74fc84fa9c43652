"""Sorts the observations of all sets into common groups: by level, region, time or any column."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geoda.diagnostics.feedback import Feedback
from geoda.errors import InputError
from geoda.observations.table import VERTICAL_UNITS
from geoda.state.distances import Duration, microseconds, vertical_step

Box = tuple[float, float, float, float]  # south, north, west, east

_BANDS = ("90S to 60S", "60S to 20S", "20S to 20N", "20N to 60N", "60N to 90N")
_BAND_EDGES = (-60, -20, 20, 60)
_MOST_LEVELS, _MOST_TIMES = 50, 10_000  # distinct values that are kept as they are
_LAYERS = 10
_NONE = "none"


class Grouping(NamedTuple):
    """One dimension of the statistics: its labels, and the group that each observation falls in."""

    coords: dict[str, Any]  # the first is the dimension
    members: list[np.ndarray]  # of each set: group numbers on (obs,), or flags on (obs, group)

    @property
    def dim(self) -> str:
        return next(iter(self.coords))

    @property
    def size(self) -> int:
        return len(self.coords[self.dim])


def by_region(sets: Sequence[Feedback], regions: Mapping[str, Box] | None) -> Grouping:
    """Boxes may overlap. What lies in none, or has no position, is in a last group."""
    if regions is not None and not (isinstance(regions, Mapping) and regions):
        raise InputError(
            f"regions= takes boxes by name, such as {{'Fiji': (-21, -15, 176, -178)}}; found {regions!r}."
        )
    names, members = list(regions or _BANDS), []
    for own in (each.observations for each in sets):
        if regions is None:
            band = np.where(np.isnan(own.latitude), -1, np.digitize(own.latitude, _BAND_EDGES))
            inside = [band == number for number in range(len(names))]
        else:
            inside = [_inside(name, box, own.latitude, own.longitude) for name, box in regions.items()]
        members.append(np.stack([*inside, ~np.any(inside, axis=0)], axis=1))
    if any(flags[:, -1].any() for flags in members):
        return Grouping({"region": [*names, _unused(_NONE, names)]}, members)
    return Grouping({"region": names}, [flags[:, :-1] for flags in members])


def _inside(name: str, box: Box, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    try:
        south, north, west, east = map(float, box)
    except (TypeError, ValueError):
        south = north = west = east = np.nan
    if not (-90 <= south < north <= 90 and 0 < abs(east - west) <= 360):
        raise InputError(
            f"The region {name!r} must be (south, north, west, east) in degrees, with south below north; "
            f"found {box!r}."
        )
    width = (east - west) % 360 or 360
    return (south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= width)


def by_time(sets: Sequence[Feedback], step: Duration | None) -> Grouping:
    """Group by time, rounded down to `step` if there is one."""
    if sets and all(each.observations.time is None for each in sets):
        raise InputError("by='time' needs observations with a time, and no set has any.")
    columns = [each.observations.time for each in sets]
    if step is not None:
        length, epoch = np.timedelta64(microseconds("time", step), "us"), np.datetime64(0, "us")
        with np.errstate(invalid="ignore"):
            columns = [each if each is None else each - (each - epoch) % length for each in columns]
    axis = _by_value("time", sets, columns)
    if step is None and axis.size > _MOST_TIMES:
        raise InputError(f"The observations have {axis.size} times. Group them, as with time='6 h'.")
    return axis


def by_column(sets: Sequence[Feedback], name: str) -> Grouping:
    """Group by the values of the column `name`."""
    columns = [each.columns.values(name) if name in each.columns.columns else None for each in sets]
    if sets and all(column is None for column in columns):
        known = {str(key) for each in sets for key, column in each.columns.columns.items() if column.ndim < 2}
        raise InputError(
            f"by= takes 'level', 'region', 'time' or a column ({', '.join(sorted(known))}); found {name!r}."
        )
    return _by_value(name, sets, columns)


def _by_value(dim: str, sets: Sequence[Feedback], columns: Sequence[np.ndarray | None]) -> Grouping:
    """Observations without a value are in a last group."""
    found = [
        (np.full(len(each.status), -1), np.empty(0)) if column is None else pd.factorize(column)
        for each, column in zip(sets, columns, strict=True)
    ]
    distinct = [np.asarray(values) for _, values in found]
    kinds = {values.dtype.kind for values in distinct if len(values)}
    text = not (kinds <= set("fiu") or kinds in ({"M"}, {"m"}))
    if text:
        distinct = [
            np.array([each.decode() if isinstance(each, bytes) else str(each) for each in values], str)
            for values in distinct
        ]
    labels = np.unique(np.concatenate([values for values in distinct if len(values)] or [np.empty(0)]))
    members = [
        np.append(np.searchsorted(labels, values) if len(values) else [], len(labels)).astype(np.intp)[codes]
        for (codes, _), values in zip(found, distinct, strict=True)
    ]
    if any((codes < 0).any() for codes, _ in found):
        blank: Any = np.array("NaT", labels.dtype) if labels.dtype.kind in "Mm" else np.nan
        labels = np.append(labels, _unused(_NONE, labels.tolist()) if text else blank)
    return Grouping({dim: labels}, members)


def _unused(label: str, taken: Sequence[str]) -> str:
    return _unused(f"({label})", taken) if label in taken else label


def by_level(sets: Sequence[Feedback], step: str | None) -> Grouping:
    """Each kind of vertical coordinate has its own levels, one kind after the other."""
    levels: list[tuple[str, str, float]] = []
    members = [np.full(len(each.status), -1) for each in sets]
    unit, size = (None, None) if step is None else vertical_step("vertical", step)
    units = {kind: own or "levels" for kind, own in VERTICAL_UNITS.items()}
    present = [kind for kind in units if any(each.observations.vertical_kind == kind for each in sets)]
    if step is not None and unit not in {units[kind] for kind in present}:
        raise InputError(
            f"vertical={step!r} fits no set; their vertical coordinates: {', '.join(present) or _NONE}. "
            "Give one such as '100 hPa', '500 m' or '2 levels'."
        )
    for kind in present:
        scale, shown = (100, " hPa") if kind == "pressure" else (1, " m" * (kind != "level_index"))
        columns = [
            own.vertical / scale if own.vertical is not None and own.vertical_kind == kind else None
            for own in (each.observations for each in sets)
        ]
        axis = _by_value("level", sets, [each if each is None else each.astype("f4") for each in columns])
        values = axis.coords["level"]
        count = sum(int(np.isfinite(each).sum()) for each in columns if each is not None)
        given = size / scale if size and unit == units[kind] else None
        thickness = given or _thickness(values[~np.isnan(values)], count)
        if thickness:
            layers = [each if each is None else np.floor(each / thickness + 1e-6) for each in columns]
            axis = _by_value("level", sets, layers)
            values = axis.coords["level"] * thickness
        values = values[~np.isnan(values)]
        for own, numbers in zip(members, axis.members, strict=True):
            own[numbers < len(values)] = numbers[numbers < len(values)] + len(levels)
        for low in values.tolist():
            extent = f"{low:.7g} to {low + thickness:.7g}" if thickness else f"{low:.7g}"
            levels.append((f"{kind} {extent}{shown}", kind, low + thickness / 2))
    if any((own < 0).any() for own in members):
        members = [np.where(own < 0, len(levels), own) for own in members]
        levels.append((_NONE, _NONE, np.nan))
    labels, kinds, middles = ([level[part] for level in levels] for part in range(3))
    middle = ("level", middles, {"long_name": "middle of the layer, in hPa, m or levels"})
    return Grouping({"level": labels, "level_kind": ("level", kinds), "level_middle": middle}, members)


def _thickness(distinct: np.ndarray, observations: int) -> float:
    """A round one, or zero if the levels are few enough, and shared enough, to be kept."""
    if len(distinct) <= np.clip(observations // 2, 2 * _LAYERS, _MOST_LEVELS):
        return 0.0
    rough = float(np.ptp(distinct)) / _LAYERS
    power = 10.0 ** np.floor(np.log10(rough))
    return float(next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= rough))
