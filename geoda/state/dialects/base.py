"""What a dialect may do, and the steps that several have in common."""

import re
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, cast

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.state.catalogue import Catalogue, scale_to
from geoda.state.model import Coordinate, Formula, HorizontalGrid, Term
from geoda.state.vertical.formulas import scaled

Variables = dict[str, xr.Variable]
# WRF's and MPAS's theta (1 + Rv / Rd r), with the mixing ratio r, for which CF has no name.
MOIST_THETA = "moist_air_potential_temperature"
_RADIUS = 6_370_000  # m, of the earth in WRF and CMAQ


class Dialect:
    """One model's way of writing files. It changes how a state is understood, never the state.

    A subclass states what it can in the attributes, and overrides a method only for what needs logic.
    """

    name: str
    telltale_dims: tuple[str, ...] = ()
    """Any of these dimensions shows that the model wrote the state."""
    telltale_variables: tuple[str, ...] = ()
    """Any of these variables does too."""
    fixed_names = ""
    """A pattern for the variables of the grid or the base state, which are not updated by default."""
    remarks: ClassVar[Mapping[str, str]] = {}
    """What anyone who observes a variable should know, by a pattern for its name."""
    grid_files = ""
    """The files that hold the positions, where the model writes them apart from its fields."""

    def recognises(self, state: xr.Dataset) -> bool:
        """A quick look at names and attributes; every state is shown to every dialect."""
        return any(dim in state.sizes for dim in self.telltale_dims) or any(
            name in state.variables for name in self.telltale_variables
        )

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        """Replace or add entries, to say in CF's terms what the file leaves out. Reads no field."""

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        """Where the levels along `dim` are, for variables whose other dimensions are `column`."""
        return []

    def is_fixed(self, name: str) -> bool:
        """Whether the variable belongs to the grid or the base state, and so is not updated by default."""
        return bool(self.fixed_names and re.fullmatch(self.fixed_names, name))

    def wet_mask(self, catalogue: Catalogue, name: str, level_dim: str | None) -> Term | None:
        """What is one where the variable is in water and zero on land."""
        return None

    def nominal_north_of(self, grid: HorizontalGrid) -> float:
        """The latitude beyond which the grid's positions may be mere labels."""
        return 90.0

    def remark(self, name: str) -> str:
        """What anyone who observes the variable should know."""
        return next((text for names, text in self.remarks.items() if re.fullmatch(names, name)), "")


def restate(variables: Variables, name: str, **attrs: Any) -> None:
    """Overrule attributes, on a copy. An absent variable is passed over."""
    if name in variables:
        variables[name] = variables[name].copy(deep=False)
        variables[name].attrs = variables[name].attrs | attrs


def supply(variables: Variables, name: str, **attrs: Any) -> None:
    """Add those attributes that the variable lacks or leaves empty."""
    if name in variables:
        own = variables[name].encoding | variables[name].attrs
        if lacking := {key: value for key, value in attrs.items() if not str(own.get(key, "")).strip()}:
            restate(variables, name, **lacking)


def name_quantities(variables: Variables, quantities: Mapping[str, str]) -> None:
    """Supply standard names, each of which is given with its variables, separated by spaces."""
    for standard_name, names in quantities.items():
        for name in names.split():
            supply(variables, name, standard_name=standard_name)


def number_levels(variables: Variables, state: xr.Dataset, *dims: str) -> None:
    """Mark as vertical those of these dimensions that have no coordinate, by one that counts from zero."""
    for dim in dims:
        if dim in state.sizes and dim not in variables:
            variables[dim] = xr.Variable(dim, np.arange(state.sizes[dim]), {"axis": "Z"})


def text_dates(variable: xr.Variable) -> xr.Variable | None:
    """The dates in text such as 2022-12-07_04:00:00; None if the variable holds anything else."""
    if variable.dtype.kind not in "SUO":
        return None
    dims, text = variable.dims, variable.values
    if text.dtype == "S1" and dims:
        dims, text = dims[:-1], np.ascontiguousarray(text).view(f"S{text.shape[-1]}")[..., 0]
    try:
        dates = [each.strip().replace("_", "T") for each in text.astype(str).flat]
        return xr.Variable(dims, np.array(dates, dtype="datetime64[s]").reshape(text.shape))
    except ValueError:  # the time axis then tells what it lacks
        return None


def add_map_positions(
    variables: Variables,
    names: tuple[str, str],
    dims: tuple[str, str],
    projection: Mapping[str, object],
    origin: tuple[float, float],
    y: np.ndarray,
    x: np.ndarray,
) -> None:
    """Add the latitudes and longitudes, called `names`, of rows and columns on a map of a sphere.

    `projection` has PROJ's parameters. `y` and `x` are in metres from `origin`, a latitude and a longitude.
    """
    import pyproj  # Slow to import, and most grids do without it.

    project = pyproj.Proj({**projection, "R": _RADIUS})
    east, north = project(origin[1], origin[0])
    eastings, northings = np.meshgrid(east + x, north + y)
    longitudes, latitudes = project(eastings, northings, inverse=True)
    variables[names[0]] = xr.Variable(dims, latitudes, {"units": "degrees_north"})
    variables[names[1]] = xr.Variable(dims, longitudes, {"units": "degrees_east"})


def add_staggered_positions(
    variables: Variables,
    centres: tuple[str, str],
    names: tuple[str, str],
    moves: dict[str, tuple[str, np.ndarray]],
) -> None:
    """Add a latitude and a longitude, called `names`, for the velocity points of a C grid.

    `moves` gives, for a dimension of the `centres`, the new dimension and its points as fractional indices.
    """
    latitude, longitude = (np.radians(variables[name].compute().astype(np.float64)) for name in centres)
    ring = np.cos(latitude)
    parts = ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)
    x, y, z = (cast(xr.Variable, part) for part in parts)
    for dim, (new_dim, indices) in moves.items():
        if z.sizes[dim] < 2:
            return
        # Beyond the first and last centre, the nearest step is continued.
        before = xr.Variable(new_dim, np.clip(np.floor(indices), 0, z.sizes[dim] - 2).astype(int))
        share = xr.Variable(new_dim, indices) - before
        x, y, z = (
            part.isel({dim: before}) * (1 - share) + part.isel({dim: before + 1}) * share
            for part in (x, y, z)
        )
    x, y = x.transpose(*z.dims), y.transpose(*z.dims)
    moved = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
    for name, angle, units in zip(names, moved, ("degrees_north", "degrees_east"), strict=True):
        variables[name] = xr.Variable(z.dims, np.degrees(np.asarray(angle)), {"units": units})


def term_for(catalogue: Catalogue, name: str, level_dim: str | None, column: Collection[str]) -> Term:
    """A state variable as a term, once it is known to lie in the same columns."""
    allowed = (*column, *([level_dim] if level_dim else []))
    dims = catalogue.dims[name]
    if not catalogue.spans(name, allowed) or (level_dim and level_dim not in dims):
        raise InputError(f"{name!r} has the dimensions {dims}, expected those of {allowed}")
    return Term(name, level_dim)


def field_in(units: str, catalogue: Catalogue, name: str, dim: str, column: Collection[str]) -> Formula:
    """The formula that reads a variable with levels along `dim`, converted to `units`."""
    return scaled(term_for(catalogue, name, dim, column), scale_to(catalogue, name, units))
