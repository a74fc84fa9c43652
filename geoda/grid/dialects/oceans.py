"""Ocean models that follow CF but for a few names: NEMO, MOM and POP."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoda.grid.catalogue import Catalogue
from geoda.grid.dialects.base import Dialect, Variables, restate, supply
from geoda.grid.dialects.masks import fitting_mask
from geoda.grid.dialects.roms import Roms
from geoda.grid.horizontal.rectilinear import RectilinearGrid
from geoda.grid.model import HorizontalGrid, Term

# A global MOM grid that reaches the first latitude is nearly always tripolar beyond about the second.
_ARCTIC, _REGULAR = 80.0, 64.0


def _is_bent(latitude: xr.Variable) -> bool:
    """Whether the latitude changes along both rows and columns."""
    values = latitude.values
    return sum(bool((abs(np.diff(values, axis=axis)) > 1e-4).any()) for axis in range(values.ndim)) > 1


@dataclass(frozen=True)
class Ocean(Dialect):
    name: str
    signs: tuple[str, ...]  # any of these variables shows the model
    currents: tuple[tuple[str, str], ...]  # along the grid's x and y
    masks: tuple[str, ...] = ()  # the first that fits serves
    current_masks: tuple[str, ...] = ()  # for x and y
    fixed: tuple[str, ...] = ()
    depths: tuple[str, ...] = ()  # in metres, though unlabelled
    points: tuple[str, ...] = ()  # suffixes of geolat and geolon, which overrule the nominal axes

    def recognises(self, state: xr.Dataset) -> bool:
        return any(name in state.variables for name in self.signs)

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for pair in self.currents:
            for name, axis in zip(pair, "xy", strict=True):
                supply(variables, name, standard_name=f"sea_water_{axis}_velocity")
        for name in self.depths:
            supply(variables, name, standard_name="depth", units="m")
        for point in self.points:
            latitude, longitude = f"geolat{point}", f"geolon{point}"
            if latitude in variables and longitude in variables and _is_bent(variables[latitude]):
                supply(variables, latitude, units="degrees_north")
                supply(variables, longitude, units="degrees_east")
                # The axes are marked as latitude and longitude, but only label the rows and columns.
                for dim in map(str, variables[latitude].dims):
                    if "degree" in str(state[dim].attrs.get("units")):
                        restate(variables, dim, standard_name="grid_axis")

    def nominal_north_of(self, grid: HorizontalGrid) -> float:
        is_global = isinstance(grid, RectilinearGrid) and grid.periodic and grid.latitude.max() > _ARCTIC
        return _REGULAR if self.points and is_global else 90.0

    def is_fixed(self, name: str) -> bool:
        return name in (*self.masks, *self.current_masks, *self.fixed)

    def wet_mask(self, catalogue: Catalogue, name: str, level_dim: str | None) -> Term | None:
        axis = next((pair.index(name) for pair in self.currents if name in pair), None)
        masks = self.masks if axis is None else self.current_masks[axis : axis + 1]
        return fitting_mask(catalogue, masks, name, level_dim)


NEMO = Ocean(
    "NEMO",
    signs=("nav_lev", "deptht", "depthu", "depthv"),
    currents=(("un", "vn"), ("ub", "vb"), ("uo", "vo"), ("vozocrtx", "vomecrty")),
    masks=("tmask",),
    current_masks=("umask", "vmask"),
    fixed=("fmask", "e1t", "e2t", "e3t", "e3u", "e3v", "e3w"),
    depths=("nav_lev",),
)
MOM6 = Ocean(
    "MOM6",
    signs=("xh", "xq", "lonh", "lonq"),
    currents=(("u", "v"), ("uo", "vo")),
    masks=("wet", "wet_u", "wet_v", "wet_c"),
    current_masks=("wet_u", "wet_v"),
    fixed=("deptho", "areacello", "Coriolis"),
    points=("", "_u", "_v", "_c"),
)
MOM5 = Ocean(
    "MOM5",
    signs=("xt_ocean", "xu_ocean"),
    currents=(("u", "v"),),
    fixed=("ht", "hu", "kmt", "kmu", "area_t", "area_u"),
    points=("_t", "_c"),
)
POP = Ocean(
    "POP",
    signs=("TLONG", "ULONG"),
    currents=(("UVEL", "VVEL"),),
    fixed=("KMT", "KMU", "HT", "HU", "TAREA", "UAREA", "ANGLE", "ANGLET", "DXT", "DYT", "DXU", "DYU"),
)
OCEAN_DIALECTS: tuple[Dialect, ...] = (Roms(), NEMO, MOM5, MOM6, POP)
