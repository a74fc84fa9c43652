"""Finding the latitudes and longitudes of a variable, and the kind of grid they form."""

import hashlib
import re
from collections.abc import Callable, Collection, Hashable
from functools import partial
from threading import Lock

import numpy as np

from geoda.errors import InputError, listing, note
from geoda.kernels.sphere import unit_vectors
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import FACE_DIMS, LATITUDE, LONGITUDE, MAP_DIMS, RADIANS, Bearing
from geoda.state.horizontal.curvilinear import CurvilinearGrid
from geoda.state.horizontal.mappings import (
    Projection,
    find_mapping,
    listed_positions,
    map_scale,
    prime_meridian,
    projection_of,
)
from geoda.state.horizontal.mesh import Mesh
from geoda.state.horizontal.projected import ProjectedGrid
from geoda.state.horizontal.rectilinear import RectilinearGrid
from geoda.state.model import HorizontalGrid

_ANNOTATED, _BY_ATTRIBUTE, _BY_NAME = range(3)
_ROLES = ("latitude", "longitude")
_SENTINEL = 999  # an undeclared fill value among positions is at least this large
_REMEDY = "name the coordinates with latitude= and longitude="

# The last few large grids are kept, so that a cycle does not rebuild their search structures.
_MOST_GRIDS = 8
_MOST_POINTS = 4_000_000  # over all grids; a point takes up to about 150 bytes
_recent_grids: dict[Hashable, HorizontalGrid] = {}
_lock = Lock()


class GridFinder:
    """The horizontal grids of one state. Variables with the same coordinates share a grid."""

    def __init__(self, catalogue: Catalogue, *, outer_dims: Collection[str | None]) -> None:
        self._catalogue = catalogue
        self._outer_dims = outer_dims  # members and times, along which positions may be repeated
        self._candidates = {bearing.role: self._rank(bearing) for bearing in (LATITUDE, LONGITUDE)}
        self._grids: dict[tuple[object, ...], HorizontalGrid] = {}

    def is_position(self, name: str) -> bool:
        """Whether the variable is itself a latitude or a longitude."""
        return any(name in candidates for candidates in self._candidates.values())

    def grid_of(self, name: str) -> HorizontalGrid:
        """The variable's grid. Raises InputError with the reason if it has none."""
        grid = self._grid_between_nodes(name) or self._mapped_grid(name) or self._stated_grid(name)
        if len(grid.dims) < 2:
            # A scalar position, such as the centre of a projection, does not place a map.
            for dim in self._catalogue.dims[name]:
                is_map_axis = str(dim).lower() in MAP_DIMS or self._catalogue.text(dim, "axis") in ("X", "Y")
                if is_map_axis and dim not in grid.dims and self._catalogue.sizes[dim] > 1:
                    raise InputError(f"no position was found along its dimension {dim!r}; {_REMEDY}")
        return grid

    def _stated_grid(self, name: str) -> HorizontalGrid:
        pair = self._choose(name, "latitude"), self._choose(name, "longitude")
        meridian = prime_meridian(self._catalogue, name, pair[1])
        if (key := (*pair, meridian)) not in self._grids:
            try:
                latitude, longitude, *dims = self._positions(*pair, self._catalogue.dims[name])
                folded = bool(self._catalogue.text(pair[0], "faces_along"))
                self._grids[key] = _grid(latitude, longitude + meridian, *dims, folded=folded)
            except InputError as fault:
                raise InputError(
                    f"with {pair[0]!r} and {pair[1]!r} as its position, {fault}; correct them, or {_REMEDY}"
                ) from None
        return self._grids[key]

    def _grid_between_nodes(self, name: str) -> HorizontalGrid | None:
        """The centres of UGRID faces or edges, where the file gives only their nodes."""
        catalogue = self._catalogue
        found = _connectivity_of(catalogue, name)
        if found is None or self._has_positions(name):
            return None
        if found not in self._grids:
            nodes = catalogue.text(catalogue.text(name, "mesh"), "node_coordinates").split()
            pair = [c for role in _ROLES for c in nodes if c in self._candidates[role]]
            if len(pair) != 2:
                return None
            latitude, longitude, *_ = self._positions(pair[0], pair[1], catalogue.dims[pair[0]])
            dims = found[1:]
            self._grids[found] = _grid(
                *_mean_positions(catalogue, *found, latitude, longitude), dims, dims, dims
            )
        return self._grids[found]

    def _has_positions(self, name: str) -> bool:
        """Whether some latitude varies over the variable, and is more than a dimension's name."""
        dims = self._catalogue.dims[name]
        return any(
            (own := self._own_dims(c)) and set(own) <= set(dims) and (c not in dims or rank != _BY_NAME)
            for c, rank in self._candidates["latitude"].items()
            if c in self._catalogue.dims
        )

    def _mapped_grid(self, name: str) -> HorizontalGrid | None:
        """The grid that a projection or a rotated pole gives, unless stated positions must serve instead."""
        catalogue, dims = self._catalogue, self._catalogue.dims[name]
        annotated = any(catalogue.annotation(name, role) for role in _ROLES)
        stated = annotated or self._has_positions(name)
        pair = tuple(self._choose(name, role) for role in _ROLES) if stated else ()
        try:
            found = find_mapping(catalogue, name, {*dims, *filter(None, self._outer_dims)})
            if found is None or (projection := projection_of(catalogue, found[0], found[2])) is None:
                return None
            if self.is_position(found[1]) and pair in ((), found[1:]):
                # The axes look like true ones; only a rotated pole that the variable names says otherwise.
                if annotated or not (projection.rotated and catalogue.text(name, "grid_mapping")):
                    return None
                stated, pair = False, ()
                if catalogue.text(found[1], "units").lower() in LATITUDE.units and found[1] in LATITUDE.names:
                    raise InputError(
                        f"{found[1]!r} is marked as a true latitude, but {found[0]!r} rotates the pole; "
                        "give rotated axes the units 'degrees'"
                    )
            if (key := (*found, *pair)) not in self._grids:
                if (grid := self._on_map(projection, found[1:], pair, dims)) is None:
                    return None
                self._grids[key] = grid
            return self._grids[key]
        except InputError as fault:
            if stated:  # With positions of its own, a variable does not depend on a sound mapping.
                return None
            raise InputError(f"{fault}; correct that, or {_REMEDY}") from None

    def _on_map(
        self, projection: Projection, axes: tuple[str, ...], pair: tuple[str, ...], stored: tuple[str, ...]
    ) -> HorizontalGrid | None:
        """From the map's y and x, and the stated latitude and longitude if there are any."""
        catalogue = self._catalogue
        y_dims, x_dims = (tuple(dim for dim in stored if dim in self._own_dims(axis)) for axis in axes)
        dims = tuple(dim for dim in stored if dim in y_dims or dim in x_dims)
        straight = max(len(y_dims), len(x_dims)) < 2 and y_dims != x_dims
        if pair and not (straight and all(len(self._own_dims(c)) == 2 for c in pair)):
            return None
        y = catalogue.values(axes[0], y_dims) * map_scale(catalogue, axes[0], projection)
        x = catalogue.values(axes[1], x_dims) * map_scale(catalogue, axes[1], projection)
        if not straight:
            if y_dims != x_dims or len(dims) > 2:
                raise InputError(f"its y and x have the dimensions {y_dims} and {x_dims}, expected a grid")
            return _grid(*projection.to_globe(y, x), dims, dims, dims)
        positions = self._positions(pair[0], pair[1], stored) if pair else ()
        if positions and positions[2] != dims:
            return None
        y_first = dims[:1] == y_dims

        def build(y: np.ndarray, x: np.ndarray, *given: np.ndarray) -> HorizontalGrid:
            stated = _without_placeholders(*given) if given else None
            return ProjectedGrid(projection, y, x, dims, y_first=y_first, stated=stated)

        return _recent(
            build, (repr(projection.parameters), dims, y_first), y.ravel(), x.ravel(), *positions[:2]
        )

    def _rank(self, bearing: Bearing) -> dict[str, int]:
        catalogue = self._catalogue
        ranks = {}
        for name in catalogue.variables:
            standard_name = catalogue.text(name, "standard_name")
            units = catalogue.text(name, "units").lower()
            if name in catalogue.bounds or standard_name.startswith(("grid_", "projection_")):
                continue
            lower, is_angle = str(name).lower(), "deg" in units or units in RADIANS
            is_named = lower in bearing.names or (is_angle and re.fullmatch(bearing.variants, lower))
            if standard_name == bearing.role or units in bearing.units:
                ranks[name] = _BY_ATTRIBUTE
            elif is_named and (is_angle or not units):
                ranks[name] = _BY_NAME
        return ranks | dict.fromkeys(catalogue.annotations(bearing.role), _ANNOTATED)

    def _own_dims(self, coordinate: str) -> tuple[str, ...]:
        dims = tuple(dim for dim in self._catalogue.dims[coordinate] if dim not in self._outer_dims)
        while len(dims) > 2 and self._catalogue.sizes[dims[0]] == 1:  # a record or a layer that is not marked
            dims = dims[1:]
        return dims

    def _choose(self, name: str, role: str) -> str:
        catalogue, ranks = self._catalogue, self._candidates[role]
        dims = catalogue.dims[name]
        if annotated := catalogue.annotation(name, role):
            if annotated not in catalogue.variables:
                raise InputError(f"{role}={annotated!r} is no longer in the state; keep it when selecting")
            ranks = {annotated: _ANNOTATED}
        fitting = [c for c in ranks if c in catalogue.dims and all(dim in dims for dim in self._own_dims(c))]
        if not fitting:
            wanted = [*catalogue.text(name, "grid_mapping").split()[:1], *catalogue.listed_coordinates(name)]
            lost = [each.rstrip(":") for each in wanted if each.rstrip(":") not in catalogue.variables]
            cause = f"it refers to {listing(lost)}, which the state lacks; keep or merge that, or "
            files = "".join(
                f"open {each.name}'s {each.grid_files} beside it, or "
                for each in catalogue.dialects
                if each.grid_files and not ranks
            )
            raise InputError(
                f"no {role} was found on its dimensions {dims}; {cause if lost else files}{_REMEDY}"
            )
        if len(fitting) > 1:
            listed = listed_positions(catalogue, name)
            order = {
                c: (
                    ranks[c] != _ANNOTATED,
                    not self._own_dims(c),
                    c not in listed,
                    ranks[c],
                    c not in dims,
                )
                for c in fitting
            }
            fitting = [c for c in fitting if order[c] == min(order.values())]
        if len(fitting) > 1:
            raise InputError(f"its {role} could be any of {listing(fitting)}; choose with {role}=")
        chosen = fitting[0]
        mapping = catalogue.text(catalogue.text(name, "grid_mapping"), "grid_mapping_name")
        if ranks[chosen] == _BY_NAME and chosen in dims and mapping == "rotated_latitude_longitude":
            raise InputError(f"{chosen!r} is measured from a rotated pole, expected true {role}s; {_REMEDY}")
        return chosen

    def _degrees(self, name: str, dims: tuple[str, ...], role: str, limit: float) -> np.ndarray:
        values = self._catalogue.values(name, dims)
        if values.ndim == 2:
            values = (
                np.where(np.abs(values) < _SENTINEL, values, np.nan)
                if (np.abs(values) <= limit).any()
                else values
            )
        if self._catalogue.text(name, "units").lower() in RADIANS:
            values = np.degrees(values)
        beyond = np.abs(values) > limit
        if beyond.any():
            worst = values[beyond][np.abs(values[beyond]).argmax()]
            if abs(worst) > limit + 1e-4:  # more than the rounding of a pole in float32
                raise InputError(f"a {role} is {worst:g}, expected degrees from {-limit:g} to {limit:g}")
            values = np.clip(values, -limit, limit)
        return values

    def _positions(self, latitude_name: str, longitude_name: str, stored: tuple[str, ...]) -> tuple:
        """The arguments of `_grid`."""
        latitude_dims, longitude_dims = self._own_dims(latitude_name), self._own_dims(longitude_name)
        dims = tuple(dim for dim in stored if dim in latitude_dims or dim in longitude_dims)
        if len(dims) > 2:
            dims = self._faces_first(dims)
        latitude_dims = tuple(dim for dim in dims if dim in latitude_dims)
        longitude_dims = tuple(dim for dim in dims if dim in longitude_dims)
        latitude = self._degrees(latitude_name, latitude_dims, "latitude", 90)
        longitude = self._degrees(longitude_name, longitude_dims, "longitude", 1080)
        return latitude, longitude, dims, latitude_dims, longitude_dims

    def _faces_first(self, dims: tuple[str, ...]) -> tuple[str, ...]:
        """The dimensions of a cubed sphere as (face, y, x). No other grid has more than two."""
        sizes = self._catalogue.sizes
        faces = [dim for dim in dims if str(dim).lower() in FACE_DIMS]
        faces = faces or [d for d in dims if sizes[d] == 6 and len({sizes[e] for e in dims if e != d}) == 1]
        if len(dims) > 3 or not faces:
            raise InputError(
                f"the grid has the dimensions {dims}, expected at most two besides a cube's six faces"
            )
        note(f"The dimension {faces[0]!r} is taken for the faces of a cubed sphere.")
        return (faces[0], *(dim for dim in dims if dim != faces[0]))


def _grid(
    latitude: np.ndarray,
    longitude: np.ndarray,
    dims: tuple[str, ...],
    latitude_dims: tuple[str, ...],
    longitude_dims: tuple[str, ...],
    *,
    folded: bool = False,
) -> HorizontalGrid:
    """The kind of grid that the positions form. If `folded`, one dimension runs through several faces."""
    if max(latitude.ndim, longitude.ndim) < 2 and (latitude_dims != longitude_dims or latitude.size == 1):
        latitude_first = dims[:1] == latitude_dims
        return RectilinearGrid(latitude.ravel(), longitude.ravel(), dims, latitude_first=latitude_first)
    if len(dims) == 1:
        return _recent(partial(Mesh, dims=dims), dims, latitude, longitude)

    latitude, longitude = np.broadcast_arrays(
        np.expand_dims(latitude, [axis for axis, dim in enumerate(dims) if dim not in latitude_dims]),
        np.expand_dims(longitude, [axis for axis, dim in enumerate(dims) if dim not in longitude_dims]),
    )
    if len(dims) == 3 or folded:
        return _recent(partial(Mesh, dims=dims), ("faces", dims), latitude, longitude)
    if (latitude == latitude[:, :1]).all() and (longitude == longitude[:1]).all():
        return RectilinearGrid(latitude[:, 0], longitude[0], dims)
    if (latitude == latitude[:1]).all() and (longitude == longitude[:, :1]).all():
        return RectilinearGrid(latitude[0], longitude[:, 0], dims, latitude_first=False)
    return _recent(partial(CurvilinearGrid, dims=dims), dims, *_without_placeholders(latitude, longitude))


def _without_placeholders(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ocean models fill blocks of land that they skip with one number, such as 0 or -1, in both arrays."""
    value = np.where(latitude == longitude, latitude, np.nan)
    down, across = value[1:] == value[:-1], value[:, 1:] == value[:, :-1]
    filled = np.isnan(latitude + longitude)
    filled[1:] |= down
    filled[:-1] |= down
    filled[:, 1:] |= across
    filled[:, :-1] |= across
    return np.where(filled, np.nan, latitude), np.where(filled, np.nan, longitude)


def _connectivity_of(catalogue: Catalogue, name: str) -> tuple[str, str] | None:
    """For a variable on UGRID faces or edges without coordinates: its table of nodes, and its dimension."""
    mesh, location = catalogue.text(name, "mesh"), catalogue.text(name, "location")
    if any(c in catalogue.variables for c in catalogue.text(mesh, f"{location}_coordinates").split()):
        return None
    table = catalogue.text(mesh, f"{location}_node_connectivity")
    shared = [dim for dim in catalogue.dims.get(table, ()) if dim in catalogue.dims[name]]
    return (table, shared[0]) if len(shared) == 1 else None


def _mean_positions(
    catalogue: Catalogue, table: str, dim: str, latitude: np.ndarray, longitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre of the nodes of each face or edge."""
    corner_dim = [other for other in catalogue.dims[table] if other != dim][-1]
    stored = catalogue.values(table, (dim, corner_dim))
    nodes = stored - float(catalogue.text(table, "start_index") or 0)
    used = (nodes >= 0) & (stored != float(catalogue.text(table, "_FillValue") or "nan"))
    if (nodes[used] >= latitude.size).any():
        raise InputError(
            f"{table!r} names node {stored[used].max():g}, expected one of {latitude.size}; "
            "check its start_index"
        )
    corners = unit_vectors(latitude, longitude)[np.where(used, nodes, 0).astype(np.int64)]
    x, y, z = np.where(used[..., None], corners, 0).sum(axis=1).T
    x[~used.any(axis=1)] = np.nan
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def _recent(build: Callable[..., HorizontalGrid], kind: Hashable, *arrays: np.ndarray) -> HorizontalGrid:
    """`build(*arrays)`, or the grid already built for this kind and these very values.

    A grid is built from copies, so later changes to a state cannot reach it.
    """
    digests = [(a.shape, a.dtype.str, hashlib.sha256(np.ascontiguousarray(a).data).digest()) for a in arrays]
    key = (kind, *digests)
    with _lock:
        grid = _recent_grids.pop(key, None) or build(*(array.copy() for array in arrays))
        _recent_grids[key] = grid
        while (
            len(_recent_grids) > _MOST_GRIDS
            or sum(g.shape[0] * g.shape[1] for g in _recent_grids.values()) > _MOST_POINTS
        ):
            del _recent_grids[next(iter(_recent_grids))]
    return grid
