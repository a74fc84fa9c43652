"""Components of winds and currents, and the directions in which a grid's own axes point."""

import re
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Literal

import numpy as np

from geoda.errors import InputError, listing
from geoda.kernels.sphere import unit_vectors
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import MAP_X, MAP_Y
from geoda.state.horizontal.curvilinear import CurvilinearGrid
from geoda.state.horizontal.mesh import Mesh
from geoda.state.layout import Layout
from geoda.state.model import Field, Stencil
from geoda.units import convertible

Axes = Literal["earth", "grid"]
_DIRECTIONS: dict[str, tuple[Axes, int]] = {
    "grid_eastward": ("grid", 0),
    "grid_northward": ("grid", 1),
    "eastward": ("earth", 0),
    "northward": ("earth", 1),
    "x": ("grid", 0),
    "y": ("grid", 1),
}
_DIRECTION = re.compile(rf"(?:^|_)({'|'.join(_DIRECTIONS)})(?=_|$)")
_MAP_AXES = (MAP_X, MAP_Y)
_AXIS_NAMES = (
    re.compile(r"(x[chqtu]?\d?|i|xi|s?rlon|nlon|n[ix]|west_east)(_.*)?"),
    re.compile(r"(y[chqtu]?\d?|j|eta|s?rlat|nlat|n[jy]|south_north)(_.*)?"),
)
_COMPONENT_NAME = re.compile(r"[uv](\d+m?|a|as|o|n|_?(wnd|wind|vel|grd|comp)\w*|_\w+)?")


@dataclass(frozen=True)
class Component:
    """One of the two horizontal components of a vector, such as the eastward wind."""

    quantity: str  # the standard name without its direction, such as "wind"
    axes: Axes
    number: int  # 0: eastward, or along x; 1: northward, or along y

    @classmethod
    def named(cls, standard_name: str) -> "Component | None":
        """Read from a CF standard name such as eastward_wind or sea_water_x_velocity."""
        match = _DIRECTION.search(standard_name)
        if match is None or "coordinate" in standard_name:
            return None
        return cls(_DIRECTION.sub("", standard_name, count=1).strip("_"), *_DIRECTIONS[match[1]])


def component_of(layout: Layout, name: str) -> Component | None:
    """The component that a variable holds by its standard name; None if it is no part of a vector."""
    return Component.named(layout.catalogue.text(name, "standard_name"))


def resembles_component(field: Field) -> bool:
    """Whether the name and the unit are those of a wind or a current along one axis."""
    return bool(_COMPONENT_NAME.fullmatch(field.name.lower())) and convertible(field.units or "1", "m s-1")


def partner_of(layout: Layout, field: Field, own: Component) -> Field:
    """The other component of the same vector, on the same levels."""
    wanted = Component(own.quantity, own.axes, 1 - own.number)
    likeness = {
        name: (_levels(other) == _levels(field), SequenceMatcher(None, name, field.name).ratio())
        for name, other in layout.fields.items()
        if component_of(layout, name) == wanted and _same_levels(layout.catalogue, other, field)
    }
    best = [name for name, ratio in likeness.items() if ratio == max(likeness.values())]
    if len(best) != 1:
        found = f"could be any of {listing(best)}; drop the others" if best else "is not in the state; add it"
        raise InputError(
            f"{field.name!r} lies along the grid's own axes, so comparing it with an observation in earth "
            f"axes needs the other component too, which {found}."
        )
    return layout.fields[best[0]]


def _levels(field: Field) -> str | None:
    return field.vertical.dim if field.vertical else None


def _same_levels(catalogue: Catalogue, first: Field, second: Field) -> bool:
    """One dimension, or two with the same labels, as NEMO's depthu and depthv are."""
    dims = _levels(first), _levels(second)
    labels = [catalogue.variables[dim].values for dim in dims if dim in catalogue.variables]
    return dims[0] == dims[1] or (len(labels) == 2 and np.array_equal(labels[0], labels[1]))


def across_a_fold(layout: Layout, field: Field, stencil: Stencil) -> np.ndarray:
    """Where a component along the grid would be mixed with its opposite, as at a tripolar fold."""
    component = component_of(layout, field.name)
    if component is None or component.axes == "earth" or not isinstance(field.horizontal, CurvilinearGrid):
        return np.zeros(len(stencil.inside), bool)
    a, b, c, d = stencil.columns.T
    return (b - a != d - c) & stencil.inside & (stencil.weights.max(axis=1) < 1)


def axis_directions(
    layout: Layout, field: Field, stencil: Stencil, latitude: np.ndarray, longitude: np.ndarray
) -> np.ndarray:
    """(place, the grid's x and y, east and north): unit vectors along the grid's axes. NaN outside it."""
    grid = field.horizontal
    if isinstance(grid, Mesh) or len(grid.dims) < 2 or min(grid.shape) < 2:
        raise InputError(
            f"{field.name!r} lies along the grid's own axes, but its grid has no unbroken rows and columns "
            "to show where those point. Rotate the state's vectors to earth axes first."
        )
    points = unit_vectors(*grid.centres())
    sine, angle = np.sin(np.radians(latitude)), np.radians(longitude)
    east = np.column_stack([-np.sin(angle), np.cos(angle), np.zeros_like(angle)])
    north = np.column_stack([-sine * np.cos(angle), -sine * np.sin(angle), np.cos(np.radians(latitude))])
    directions = np.empty((len(latitude), 2, 2))
    for number, (axis, sign) in enumerate(_stored_axes(layout.catalogue, field)):
        order: Literal[1, 2] = 2 if grid.shape[axis] > 2 else 1
        steps = np.gradient(points, axis=axis, edge_order=order).reshape(-1, 3)
        along = sign * (stencil.weights[:, :, None] * steps[stencil.columns]).sum(axis=1)
        directions[:, number] = np.column_stack([(along * east).sum(axis=1), (along * north).sum(axis=1)])
    length = np.hypot(directions[..., :1], directions[..., 1:])
    directions = np.divide(directions, length, out=np.full_like(directions, np.nan), where=length > 0)
    handedness = directions[:, 0, 0] * directions[:, 1, 1] - directions[:, 0, 1] * directions[:, 1, 0]
    if (handedness < 0).sum() > (handedness > 0).sum():
        raise InputError(
            f"The grid of {field.name!r} is stored mirrored, and no coordinate on {grid.dims} tells which "
            "way its vectors point. Give those dimensions their x and y coordinates."
        )
    return directions


def _stored_axes(catalogue: Catalogue, field: Field) -> list[tuple[int, float]]:
    """For x and then y: the axis of the grid that it runs along, and whether with (1) or against (-1) it."""
    dims = field.horizontal.dims
    labels = [_axis_label(catalogue, dim) for dim in dims]
    first, second = (_which_axis(catalogue, label) for label in labels)
    stored = []
    for axis in (0, 1) if first == 0 or second == 1 else (1, 0):
        label = labels[axis]
        has_values = label in catalogue.variables and catalogue.is_numeric(label)
        values = catalogue.values(label, (dims[axis],)) if has_values else [0, 1]
        # Most steps decide, since rotated longitudes may wrap.
        stored.append((axis, 1.0 if np.median(np.diff(values)) > 0 else -1.0))
    return stored


def _axis_label(catalogue: Catalogue, dim: str) -> str:
    """The variable that gives x or y along a dimension; else the dimension's own name."""
    along = sorted((name for name, dims in catalogue.dims.items() if dims == (dim,)), key=lambda n: n != dim)
    return next((name for name in along if _which_axis(catalogue, name) is not None), dim)


def _which_axis(catalogue: Catalogue, name: str) -> int | None:
    lower = str(name).lower()
    for signs in (
        [catalogue.text(name, "standard_name") in axis.standard_names for axis in _MAP_AXES],
        [catalogue.text(name, "axis").upper() == axis.letter for axis in _MAP_AXES],
        [bool(names.fullmatch(lower)) for names in _AXIS_NAMES],
        [lower in axis.names for axis in _MAP_AXES],
    ):
        if any(signs):
            return signs.index(True)
    return None
