"""ICON's atmosphere and ocean."""

from collections.abc import Collection
from itertools import pairwise

import xarray as xr

from geoda.state.catalogue import Catalogue, scale_to
from geoda.state.dialects.base import Dialect, Variables, restate, supply, term_for
from geoda.state.dialects.masks import fitting_mask
from geoda.state.model import Coordinate, Formula, Term
from geoda.state.vertical.formulas import Scaled, layers_between

_MASKS = ("wet_c", "wet_e")
_FIXED = (*_MASKS, "z_mc", "z_ifc", "HHL", "topography_c", "cell_area", "lsm_c", "lsm_e", "fr_land")


def _numbers_levels(variable: xr.Variable) -> bool:
    return variable.attrs.get("long_name") == "generalized_height"


class Icon(Dialect):
    name = "ICON"

    def recognises(self, state: xr.Dataset) -> bool:
        return "clon" in state.variables or any(map(_numbers_levels, state.variables.values()))

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for point in "cev":  # cells, edges and vertices
            supply(variables, f"{point}lat", standard_name="latitude", units="radian")
            supply(variables, f"{point}lon", standard_name="longitude", units="radian")
        for name in [name for name, variable in variables.items() if _numbers_levels(variable)]:
            # Their standard_name is height, but they hold 1, 2, 3 from the top.
            restate(variables, name, standard_name="model_level_number", units="1")
        restate(variables, "z_mc", standard_name="altitude")
        restate(variables, "topography_c", standard_name="surface_altitude")
        restate(variables, "soiltyp", standard_name="soil_type")

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        name = next((name for name in ("z_ifc", "HHL") if name in catalogue.variables), "")
        along = [each for each in catalogue.dims.get(name, ()) if each not in column]
        if len(along) != 1 or catalogue.text(dim, "standard_name") != "model_level_number":
            return []
        edges = Formula(
            (term_for(catalogue, name, along[0], column),), Scaled(scale_to(catalogue, name, "m"))
        )
        summary = f"altitude from {name!r}"
        if along[0] == dim:
            return [Coordinate("altitude", edges, None, None, summary)]
        # Layer k lies between the half levels k and k + 1.
        layers, half = (
            catalogue.values(dim, (dim,)).tolist(),
            catalogue.values(along[0], (along[0],)).tolist(),
        )
        if layers != [min(pair) for pair in pairwise(half)]:
            return []
        return [layers_between("altitude", edges, None, summary)]

    def is_fixed(self, name: str) -> bool:
        return name in _FIXED

    def wet_mask(self, catalogue: Catalogue, name: str, level_dim: str | None) -> Term | None:
        return fitting_mask(catalogue, _MASKS, name, level_dim)
