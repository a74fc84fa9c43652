"""What a dialect may do, and the steps that several have in common."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.state.model import Coordinate, HorizontalGrid, Term
from geoda.state.vertical.formulas import profile

if TYPE_CHECKING:
    from geoda.state.catalogue import Catalogue

Variables = dict[str, xr.Variable]
# WRF's and MPAS's theta (1 + Rv / Rd r), with the mixing ratio r, for which CF has no name.
MOIST_THETA = "moist_air_potential_temperature"
_RADIUS = 6_370_000  # m, of the earth in WRF and CMAQ


class Dialect:
    """One model's way of writing files. It changes how a state is understood, never the state."""

    name: str
    grid_files = ""  # those that hold the positions, where the model writes them apart from its fields

    def recognises(self, state: xr.Dataset) -> bool:
        """A quick look at names and attributes; every state is shown to every dialect."""
        raise NotImplementedError

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        """Replace or add entries, to say in CF's terms what the file leaves out. Reads no field."""

    def levels(self, catalogue: "Catalogue", dim: str, column: Collection[str]) -> list[Coordinate]:
        """Where the levels along `dim` are, for variables whose other dimensions are `column`."""
        return []

    def is_fixed(self, name: str) -> bool:
        """Whether the variable belongs to the grid or the base state, and so is not updated by default."""
        return False

    def wet_mask(self, catalogue: "Catalogue", name: str, level_dim: str | None) -> Term | None:
        """What is one where the variable is in water and zero on land."""
        return None

    def nominal_north_of(self, grid: HorizontalGrid) -> float:
        """The latitude beyond which the grid's positions may be mere labels."""
        return 90.0

    def remark(self, name: str) -> str:
        """What anyone who observes the variable should know."""
        return ""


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


@dataclass(frozen=True)
class Hybrid:
    """The pressures a + b ps, from a block of surface pressures."""

    a: tuple[float, ...]
    b: tuple[float, ...]

    def __call__(self, surface: np.ndarray) -> np.ndarray:
        return profile(self.a) + profile(self.b) * surface


def pressure_at_edges(pressure: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A block of pressures between the layers, from those within them and the heights of their `edges`.

    ln p is linear in height through the two nearest levels, also at the ground and the lid.
    """
    log_p, levels = np.log(pressure), 0.5 * (edges[:, :, :-1] + edges[:, :, 1:])
    lower = np.clip(np.arange(edges.shape[2]) - 1, 0, levels.shape[2] - 2)
    share = (edges - levels[:, :, lower]) / (levels[:, :, lower + 1] - levels[:, :, lower])
    return np.exp(log_p[:, :, lower] * (1 - share) + log_p[:, :, lower + 1] * share)


def term_for(catalogue: "Catalogue", name: str, level_dim: str | None, column: Collection[str]) -> Term:
    """A state variable as a term, once it is known to lie in the same columns."""
    allowed = (*column, *([level_dim] if level_dim else []))
    dims = catalogue.dims[name]
    if not catalogue.spans(name, allowed) or (level_dim and level_dim not in dims):
        raise InputError(f"{name!r} has the dimensions {dims}, expected those of {allowed}")
    return Term(name, level_dim)
