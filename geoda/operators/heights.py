"""One vertical coordinate for state and observations alike, in which a vertical taper measures distance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from geoda.errors import InputError
from geoda.kernels.interpolate import fractional_levels, sum_at_levels
from geoda.kernels.taper import gaspari_cohn
from geoda.operators.base import Operator, Records, followed_by, log_pressure
from geoda.operators.ground import ground_of
from geoda.operators.profiles import Profiles
from geoda.state.distances import VerticalUnit
from geoda.state.layout import Layout
from geoda.state.model import Field, Formula, Term, VerticalAxis, VerticalKind
from geoda.state.moments import member_mean
from geoda.state.vertical.formulas import fixed

_KINDS: dict[VerticalUnit, tuple[VerticalKind, ...]] = {
    "lnp": ("pressure",),
    "Pa": ("pressure", "sea_pressure"),
    "m": ("depth", "altitude", "height"),
}


@dataclass(frozen=True)
class HeightScale:
    """The coordinate, and the distance in it at which the taper reaches zero."""

    kind: VerticalKind | Literal["level_index"]
    logarithmic: bool
    cutoff: float
    terrain: Mapping[str, Formula] | None = None
    """If all the fields lie on the ground or at one height above it, the altitude of each by name."""

    @classmethod
    def shared_by(
        cls, fields: Sequence[Field], unit: VerticalUnit, cutoff: float, layout: Layout
    ) -> "HeightScale":
        if unit == "m" and (terrain := _on_terrain(fields, layout)):
            return cls("altitude", False, cutoff, terrain)
        layered = {
            field.name: field.vertical for field in fields if field.vertical and field.vertical.size > 1
        }
        axes = layered or {field.name: field.vertical for field in fields if field.vertical}
        if not axes:
            names = ", ".join(dict.fromkeys(repr(field.name) for field in fields))
            raise InputError(
                f"A vertical taper needs levels, but {names} has none. Leave vertical= out; or, to follow "
                "the terrain, give it in m and add the ground to the state with the standard name "
                "surface_altitude."
            )
        if unit == "levels":
            sizes = {name: axis.size for name, axis in axes.items()}
            if max(sizes.values()) > min(sizes.values()) + 1:
                raise InputError(
                    f"A taper in levels needs the same levels in every variable, found {sizes}. "
                    "Give vertical= in lnp, hPa or m, or choose variables=."
                )
            return cls("level_index", False, cutoff)
        for kind in _KINDS[unit]:
            if all(kind in axis.levels for axis in axes.values()):
                return cls(kind, unit == "lnp", cutoff)
        if unit == "m" and all(_levels_in(axis, "altitude") for axis in axes.values()):
            return cls("altitude", False, cutoff)
        name, axis = min(axes.items(), key=lambda item: len(set(item[1].levels) & set(_KINDS[unit])))
        raise InputError(
            f"A vertical taper in {unit} needs the {' or '.join(_KINDS[unit])} of every variable's levels, "
            f"and those of {name!r} are known by {' and '.join([*axis.levels, 'index'])} only. "
            f"Give vertical= in another unit, such as '6 levels'. {axis.advice}".strip()
        )

    def is_flat(self, fields: Sequence[Field]) -> bool:
        """Whether all the fields lie at one height everywhere, so that the taper is one throughout."""
        formulas = [self.formula(field, fields) for field in fields]
        if any(formula.terms for formula in formulas):
            return False
        heights = np.concatenate([formula.evaluate().ravel() for formula in formulas])
        return len(np.unique(heights[np.isfinite(heights)])) < 2

    def formula(self, field: Field, fields: Sequence[Field]) -> Formula:
        """The height of each of the field's levels. A field without levels lies at the surface."""
        if self.terrain is not None:
            return self.terrain[field.name]
        layered = [other for other in fields if other.vertical and other.vertical.size > 1]
        axis = field.vertical
        if axis is not None and self.kind == "level_index" and (axis.size > 1 or not layered):
            # Layer edges lie half a level from the centres.
            fewest = min((other.vertical.size for other in layered if other.vertical), default=1)
            return fixed(np.arange(axis.size) - (axis.size - fewest) / 2)
        if axis is not None and self.kind != "level_index" and (formula := _levels_in(axis, self.kind)):
            return followed_by(formula, log_pressure) if self.logarithmic else formula
        if not layered:
            return fixed(np.array([np.nan]))
        for other in sorted(layered, key=lambda other: other.horizontal is not field.horizontal):
            assert other.vertical is not None
            surface = self._at_surface(self.formula(other, fields), other.vertical)
            if not surface.terms or _serves(other, field):
                return surface
        raise InputError(
            f"{field.name!r} has no levels, and no variable with levels shares its grid and times, so a "
            "vertical taper cannot place it. Leave it out with variables=."
        )

    def _at_surface(self, heights: Formula, axis: VerticalAxis) -> Formula:
        if axis.surface_first is not None:
            return followed_by(heights, partial(_one_level, 0 if axis.surface_first else axis.size - 1))
        if not axis.levels:
            return fixed(np.array([np.nan]))
        kind = next((known for known in axis.levels if known == self.kind), next(iter(axis.levels)))
        guide = axis.levels[kind]
        count = len(heights.terms)
        return Formula(heights.terms + guide.terms, partial(_surface_level, heights, count, guide, kind))

    def of_observations(
        self, operator: Operator, profiles: Profiles, records: Records
    ) -> tuple[np.ndarray, np.ndarray]:
        """Heights and their weights (observation, layer), scaled so that each taper peaks at one."""
        position, weights = operator.support(records)
        levels = member_mean(profiles["height"].transpose(2, 0, 1))[:, :, None]
        own = log_pressure(position) if self.logarithmic else position
        if levels.shape[1] == 1:
            heights = np.broadcast_to(levels[:, 0], position.shape).copy()
            if "station_altitude" in records:
                known = records["station_altitude"][:, None]
                heights = np.where(np.isnan(known), heights, known)
        elif operator.kind == self.kind and self.kind != "level_index":
            heights = own
        else:
            index = position
            if operator.kind != "level_index":
                coordinate = member_mean(profiles["coordinate"].transpose(2, 0, 1))[:, :, None]
                target = log_pressure(position) if operator.kind == "pressure" else position
                index = fractional_levels(np.ascontiguousarray(coordinate), target)[:, :, 0]
            heights = _at_index(levels, np.clip(index, 0, levels.shape[1] - 1))
        if heights.shape[1] > 1:
            tapers = gaspari_cohn(np.abs(heights[:, :, None] - heights[:, None, :]), self.cutoff)
            peak = (tapers * weights[:, None, :]).sum(axis=2).max(axis=1, keepdims=True)
            weights = np.divide(weights, peak, out=np.zeros_like(weights), where=peak > 0)
        return heights, weights


def above_ground(field: Field) -> float | None:
    """The one height in metres at which a field lies above the ground; None if it has other levels."""
    if field.vertical is None:
        return 0.0
    height = field.vertical.levels.get("height")
    return (
        None if field.vertical.size > 1 or height is None or height.terms else float(height.evaluate().item())
    )


def _on_terrain(fields: Sequence[Field], layout: Layout) -> dict[str, Formula] | None:
    heights = [above_ground(field) for field in fields]
    if None in heights or (ground := ground_of(layout)) is None:
        return None
    name, scale = ground
    own = layout.catalogue.dims[name]
    on_grid = [field for field in fields if set(field.horizontal.dims) <= set(own)]
    if not on_grid:
        return None
    # Fields on another grid, such as winds between the columns, have no ground to stand on: no taper.
    return {
        field.name: Formula((Term(name),), partial(_raised, scale, height or 0.0))
        if field in on_grid
        else fixed(np.array([np.nan]))
        for field, height in zip(fields, heights, strict=True)
    }


def _raised(scale: float, height: float, ground: np.ndarray) -> np.ndarray:
    return scale * ground + height


def _levels_in(axis: VerticalAxis, kind: VerticalKind) -> Formula | None:
    """Depths also serve as altitudes, so that one taper can span the sea and the air."""
    if kind == "altitude" and kind not in axis.levels and "depth" in axis.levels:
        return followed_by(axis.levels["depth"], np.negative)
    return axis.levels.get(kind)


def _at_index(levels: np.ndarray, index: np.ndarray) -> np.ndarray:
    levels = np.ascontiguousarray(np.broadcast_to(levels, (len(index), *levels.shape[1:])))
    ones = np.ones((len(index), 1))
    layers = [sum_at_levels(levels, layer.reshape(-1, 1, 1).copy(), ones) for layer in index.T]
    return np.concatenate(layers, axis=1)


def _serves(layered: Field, flat: Field) -> bool:
    time_dims = [field.time.dim if field.time and field.time.size > 1 else None for field in (layered, flat)]
    return layered.horizontal is flat.horizontal and time_dims[0] in (None, time_dims[1])


def _one_level(level: int, block: np.ndarray) -> np.ndarray:
    return block[:, :, level : level + 1]


def _surface_level(
    heights: Formula, count: int, guide: Formula, kind: VerticalKind, *blocks: np.ndarray
) -> np.ndarray:
    """The end level with the higher pressure, or the one nearer to zero height or depth."""
    values, position = heights.evaluate(*blocks[:count]), guide.evaluate(*blocks[count:])
    first, last = position[:, :, :1], position[:, :, -1:]
    surface_first = first > last if kind == "pressure" else np.abs(first) < np.abs(last)
    return np.where(surface_first, values[:, :, :1], values[:, :, -1:])
