"""The state's value at a point."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from geoda.errors import InputError, warn
from geoda.kernels.interpolate import LEVEL_TOLERANCE, fractional_levels, sum_at_levels
from geoda.observations.table import VERTICAL_UNITS, ObservationSet
from geoda.operators.base import (
    Operator,
    Quantity,
    Records,
    Setup,
    Step,
    Support,
    followed_by,
    log_pressure,
)
from geoda.operators.profiles import Profiles
from geoda.state.conventions import is_sea_pressure
from geoda.state.model import Field, Formula, VerticalAxis
from geoda.state.vertical.formulas import depth_at, pressure_at

# How near an observation must be to a variable's only level: in ln p, in Pa, or else in metres.
_SAME_LEVEL = {"pressure": 0.01, "sea_pressure": 1e5}
_SAME_LEVEL_METRES = 10.0


@dataclass(frozen=True)
class PointOperator(Operator):
    kind: str | None
    levels: int
    scale: float
    offset: float
    step: Step | None = None
    out_of_reach: Step | None = None
    holds_classes: bool = False
    needs_few_levels = True

    def apply(self, profiles: Profiles, records: Records) -> tuple[np.ndarray, np.ndarray]:
        if self.levels == 1:
            index, beyond = None, self._off_the_only_level(profiles, records)
        else:
            index, beyond = self._level_index(profiles, records)
            index = np.round(index) if self.holds_classes else index

        @cache
        def read(name: str) -> np.ndarray:
            if name not in profiles:
                return records[name][:, None]
            return profiles[name][:, 0] if index is None else _at_levels(profiles, name, index, self.levels)

        values = self.step.evaluate(read) if self.step else read("values")
        if self.out_of_reach:
            beyond = beyond | self.out_of_reach.evaluate(read).any(axis=1)
        values[beyond] = np.nan
        return values * self.scale + self.offset, beyond

    def support(self, records: Records) -> Support:
        position = records["vertical"][:, None]
        return Support(position, np.ones_like(position))

    def _target(self, records: Records) -> np.ndarray:
        target = records["vertical"][:, None]
        return log_pressure(target) if self.kind == "pressure" else target

    def _off_the_only_level(self, profiles: Profiles, records: Records) -> np.ndarray:
        if self.kind == "level_index":
            return np.abs(records["vertical"]) > LEVEL_TOLERANCE
        if "coordinate" not in profiles:
            return np.zeros(len(records["vertical"]), bool)
        distance = np.abs(profiles["coordinate"][:, 0] - self._target(records))
        return (distance > _SAME_LEVEL.get(str(self.kind), _SAME_LEVEL_METRES)).any(axis=1)

    def _level_index(self, profiles: Profiles, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """The fractional level (observation, member or 1) within range, and who lies beyond it."""
        target = self._target(records)
        first, last = np.array(0), np.array(self.levels - 1)
        if self.kind == "level_index":
            index = target
        else:
            coordinate = profiles["coordinate"]
            index = fractional_levels(coordinate, target)[:, 0]
            if np.isnan(coordinate[:, [0, -1]]).any():  # levels without a position are not in the column
                placed = ~np.isnan(coordinate)
                first, last = placed.argmax(axis=1), last - placed[:, ::-1].argmax(axis=1)
        beyond = (index < first - LEVEL_TOLERANCE) | (index > last + LEVEL_TOLERANCE)
        if beyond.any() and "edges" in profiles:
            edges = profiles["edges"]  # missing below the sea floor
            ends = np.stack([end.reduce(edges, axis=1) for end in (np.fmin, np.fmax)], axis=1)
            slack = 1e-6 * np.abs(ends).max(axis=1)
            position = records["vertical"][:, None]
            beyond = beyond & ~(
                (position >= ends.min(axis=1) - slack) & (position <= ends.max(axis=1) + slack)
            )
        elif beyond.any() and self.kind in ("depth", "height", "sea_pressure"):
            # Without edges, the level nearest the surface still stands for the thin layer up to it.
            nearest = np.fmin.reduce(coordinate, axis=1)
            beyond &= ~((target >= 0) & (target < nearest) & (index >= first - 1) & (index <= last + 1))
        return np.clip(index, first, last), np.asarray(beyond.any(axis=1))


def _at_levels(profiles: Profiles, role: str, index: np.ndarray, levels: int) -> np.ndarray:
    """Interpolates only the levels that some member needs."""
    lowest, highest = (np.fmax(end.reduce(index, axis=1), 0).astype(np.int64) for end in (np.fmin, np.fmax))
    count = min(int((highest - lowest).max()) + 2, levels)
    first = np.minimum(lowest, levels - count)
    values = profiles.some_levels(role, first, count)
    return sum_at_levels(values, (index - first[:, None])[:, None], np.ones((len(index), 1)))


def point_setup(observations: ObservationSet, field: Field, quantity: Quantity) -> Setup:
    if field.nominal_north_of < 90 and (count := int((observations.latitude > field.nominal_north_of).sum())):
        warn(
            f"{count} of the observations {observations.name!r} lie north of {field.nominal_north_of:g} "
            f"degrees, where the axes of {field.name!r} are not its true positions if its grid is tripolar. "
            "Open the static file, which holds geolat and geolon, with the members."
        )
    levels = field.vertical.size if field.vertical else 1
    kind: str | None = observations.vertical_kind
    vertical = observations.vertical
    formulas = {"values": quantity.values, **quantity.ancillaries}
    if field.vertical is not None:
        kind, vertical = _in_terms_of(field.vertical, observations)
        formulas |= _vertical_formulas(observations, kind, field.name, field.vertical)
    elif kind == "level_index":
        kind = None
    if vertical is None:
        vertical = np.full(observations.size, np.nan)
    complete = np.isfinite(vertical) | (levels == 1)
    operator = PointOperator(
        kind,
        levels,
        quantity.scale,
        quantity.offset,
        quantity.step,
        quantity.out_of_reach,
        field.holds_classes,
    )
    return Setup(operator, formulas, {"vertical": vertical, **quantity.records}, complete)


def _in_terms_of(axis: VerticalAxis, observations: ObservationSet) -> tuple[str | None, np.ndarray | None]:
    """The observations' vertical positions, converted if the axis knows only a related kind."""
    kind: str | None = observations.vertical_kind
    position, latitude = observations.vertical, observations.latitude
    if kind == "pressure":
        attrs = observations.dataset.variables["pressure"].attrs
        units, standard_name = (str(attrs.get(key, "")) for key in ("units", "standard_name"))
        if is_sea_pressure(units, standard_name) or (
            "sea_pressure" in axis.levels and standard_name != "air_pressure"
        ):
            kind = "sea_pressure"
    if position is None or kind in axis.levels or kind not in ("sea_pressure", "depth", "altitude"):
        return kind, position
    if kind == "altitude" and axis.size == 1:
        return kind, position  # it may be the elevation of a station that measures in the soil
    depth = (
        depth_at(position, latitude) if kind == "sea_pressure" else position if kind == "depth" else -position
    )
    if "depth" in axis.levels:
        return "depth", depth
    if "sea_pressure" in axis.levels:
        return "sea_pressure", pressure_at(depth, latitude)
    if "altitude" in axis.levels and "height" not in axis.levels:
        return "altitude", -depth
    return kind, position


def _vertical_formulas(
    observations: ObservationSet, kind: str | None, variable: str, axis: VerticalAxis
) -> dict[str, Formula]:
    given = [name for name in VERTICAL_UNITS if name in observations.dataset.variables]
    if len(given) > 1 and (axis.size > 1 or "pressure" in axis.levels):
        raise InputError(
            f"Expected one vertical coordinate in the observations {observations.name!r}, found "
            f"{' and '.join(given)}. Keep one with drop_vars, or pass unlike sets as a list."
        )
    if known := next((each for each in axis.levels if each == kind), None):
        coordinate = axis.levels[known]
        formulas = {"coordinate": followed_by(coordinate, log_pressure) if kind == "pressure" else coordinate}
        return formulas | ({"edges": axis.edges[known]} if known in axis.edges else {})
    if kind == "level_index":
        return {}
    # A height such as 2 m marks a surface field, for which a station's own elevation does not matter.
    if axis.size == 1 and (
        kind is None or (kind not in ("depth", "sea_pressure") and "height" in axis.levels)
    ):
        return {}
    if axis.size == 1 and "pressure" not in axis.levels:
        warn(
            f"The {kind} of the observations {observations.name!r} is ignored: {variable!r} has a single "
            f"level, whose {kind} is unknown. Keep only those on that level, and drop their {kind}."
        )
        return {}
    usable = " or ".join([*axis.levels, "level_index"]).replace("sea_pressure", "pressure in dbar")
    if kind is None:
        raise InputError(
            f"{variable!r} has {axis.size} levels, but the observations {observations.name!r} have no "
            f"vertical position. Give them {usable}, or select one level of the state."
        )
    label, advice = kind.replace("_", " "), axis.advice
    if kind == "pressure" and "depth" in axis.levels:
        advice = "If theirs is sea pressure, give it in dbar or with the standard_name 'sea_water_pressure'."
    if kind in ("altitude", "height"):
        advice = f"{_for_stations(observations, axis)} {advice}".strip()
    sources = observations.dataset.encoding.get("sources")
    origin = f" ({sources[0]})" if sources else ""
    raise InputError(
        f"The observations {observations.name!r}{origin} are placed by {label}, but the {label} of the "
        f"levels of {variable!r} is unknown. Place them by {usable}. {advice}".strip()
    )


def _for_stations(observations: ObservationSet, axis: VerticalAxis) -> str:
    """The networks' files give an altitude, which chemistry models seldom write."""
    if "intake_height" not in observations.dataset.variables:
        return ""
    if "height" in axis.levels:
        return "Their column 'intake_height' is a height: name it as that when opening them."
    return "Opened with level_index=0, they lie on the level that is stored first: in GEOS-Chem, the lowest."
