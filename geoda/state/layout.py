"""How a Dataset is understood: its members, and the place in space and time of each variable."""

from collections.abc import Mapping
from dataclasses import dataclass

import xarray as xr

from geoda.errors import InputError, listing, suggestion
from geoda.state.annotations import as_dataset
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import FACE_DIMS, names_members
from geoda.state.dialects import DIALECTS
from geoda.state.horizontal.finding import GridFinder
from geoda.state.model import Field, HorizontalGrid
from geoda.state.times import TimeFinder
from geoda.state.vertical.finding import LevelFinder
from geoda.units import is_categorical, turn

A_COORDINATE = "it is a coordinate or the bounds of one"

_MEMBER_MARKS = {
    "standard_name": "realization",
    "axis": "E",
    "_CoordinateAxisType": "Ensemble",
    "grads_dim": "e",
}


@dataclass(frozen=True)
class Layout:
    """Every data variable of a state is either among `fields` or in `unplaced`, with the reason."""

    member_dim: str | None
    fields: Mapping[str, Field]
    unplaced: Mapping[str, str]
    catalogue: Catalogue

    @property
    def origin(self) -> str:
        """What messages call the state."""
        return self.catalogue.origin

    def field(self, name: str) -> Field:
        """The field of that name. Raises InputError with the reason if there is none."""
        if name in self.fields:
            return self.fields[name]
        if name in self.unplaced:
            raise InputError(f"{name!r} in {self.origin} is not on a grid: {self.unplaced[name]}.")
        known = self.fields or self.unplaced
        hint = suggestion(name, [*self.fields, *self.unplaced])
        raise InputError(
            f"There is no variable {name!r} in {self.origin}.{hint} "
            f"Its variables are {listing(known)}; choose with variable=."
        )


def describe(state: xr.Dataset | xr.DataArray) -> Layout:
    """Work out the layout from attributes, names and annotations. Reads coordinates, never a field."""
    state = as_dataset(state)
    catalogue = Catalogue(state, [dialect for dialect in DIALECTS if dialect.recognises(state)])
    member_dim = _find_member_dim(catalogue)
    times = TimeFinder(catalogue, member_dim)
    positions = GridFinder(catalogue, outer_dims={member_dim, *times.dims})

    grids: dict[str, HorizontalGrid] = {}
    unplaced: dict[str, str] = {}
    for name in catalogue.variables:
        if name in catalogue.coordinates:
            continue
        if not catalogue.is_numeric(name):
            unplaced[name] = f"it holds {catalogue.variables[name].dtype} values, expected numbers"
        elif name in catalogue.bounds or positions.is_position(name):
            unplaced[name] = A_COORDINATE
        else:
            try:
                grids[name] = positions.grid_of(name)
            except InputError as fault:
                unplaced[name] = str(fault)

    time_axes = {name: times.axis_of(name, grid.dims) for name, grid in grids.items()}
    surface_dims = {member_dim, *(axis.dim for axis in time_axes.values() if axis)}
    surface_dims.update(dim for grid in grids.values() for dim in grid.dims)
    levels = LevelFinder(catalogue, surface_dims, grids)

    fields = {}
    for name, grid in grids.items():
        dims, time, vertical = catalogue.dims[name], time_axes[name], levels.axis_of(name)
        placed = {member_dim, *grid.dims, *(axis.dim for axis in (time, vertical) if axis)}
        is_fixed = any(dialect.is_fixed(str(name)) for dialect in catalogue.dialects)
        masks = (
            each.wet_mask(catalogue, name, vertical.dim if vertical else None) for each in catalogue.dialects
        )
        fields[name] = Field(
            name=name,
            units=catalogue.text(name, "units") or None,
            member_dim=member_dim if member_dim in dims else None,
            horizontal=grid,
            vertical=vertical,
            time=time,
            other_dims=tuple(dim for dim in dims if dim not in placed),
            defines_coordinate=is_fixed or levels.defines_coordinate(name),
            wet=None if is_fixed else next(filter(None, masks), None),
            nominal_north_of=min((each.nominal_north_of(grid) for each in catalogue.dialects), default=90.0),
            turn=turn(
                catalogue.text(name, "units") or None,
                catalogue.text(name, "standard_name"),
                f"{name} {catalogue.text(name, 'long_name')}",
            ),
            holds_classes=is_categorical(
                catalogue.variables[name].encoding | catalogue.variables[name].attrs
            ),
        )
    return Layout(member_dim, fields, unplaced, catalogue)


def _find_member_dim(catalogue: Catalogue) -> str | None:
    """The member dimension, or None for a single state. A scalar `number` is no ensemble."""
    sizes = catalogue.sizes
    candidates = [dim for dim in catalogue.annotations("member_dim") if dim in sizes]
    if not candidates:
        marked = {
            dims[0]
            for name, dims in catalogue.dims.items()
            if len(dims) == 1
            and any(catalogue.text(name, key) == mark for key, mark in _MEMBER_MARKS.items())
        }
        marked = {dim for dim in marked if not _counts_faces(catalogue, dim)}
        candidates = [dim for dim in sizes if dim in marked or names_members(dim)]
        candidates = [dim for dim in candidates if sizes[dim] > 1] or candidates[:1]
    if len(candidates) > 1:
        raise InputError(
            f"In {catalogue.origin}, the members could lie along any of {listing(candidates)}, expected one "
            "such dimension. Choose with member_dim=."
        )
    return candidates[0] if candidates else None


def _counts_faces(catalogue: Catalogue, dim: str) -> bool:
    """GEOS marks the faces of its cubed sphere as an ensemble, so that GrADS can show them."""
    return str(dim).lower() in FACE_DIMS or "cubed" in catalogue.text(dim, "long_name").lower()
