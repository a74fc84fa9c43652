"""CAM and GEOS-Chem, which both give hybrid levels by `hyam`, `hybm`, `P0` and a surface pressure."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.state.catalogue import Catalogue, scale_to
from geoda.state.dialects.base import Dialect, Variables, field_in, name_quantities, restate, supply, term_for
from geoda.state.model import Coordinate, Formula, VerticalKind
from geoda.state.vertical.formulas import Stacked, encloses, flipped, layers_between
from geoda.state.vertical.parametric import HYBRID

_COEFFICIENTS = {"lev": ("hyam", "hybm"), "ilev": ("hyai", "hybi")}
_REFERENCE = 1e5  # Pa, in every version of these models
_CAM_QUANTITIES = {
    "eastward_wind": "U",
    "northward_wind": "V",
    "air_temperature": "T TREFHT",
    "specific_humidity": "Q QREFHT",
    "relative_humidity": "RELHUM",
    "surface_air_pressure": "PS",
    "air_pressure_at_mean_sea_level": "PSL",
    "surface_geopotential": "PHIS",
}

_PREFIXES = ("SpeciesConc", "SpeciesRst_", "Met_")
# Moist before dry; then the pressure of the moment before those at the ends of the meteorology's interval.
_SURFACE = ("PS", *(f"Met_{time}{air}" for air in ("WET", "DRY") for time in ("PSC2", "PS1", "PS2")))
_GEOS_CHEM_QUANTITIES = {
    "air_temperature": "Met_T Met_TS",
    "specific_humidity": "Met_SPHU",
    "relative_humidity": "Met_RH",
    "air_density": "Met_AIRDEN",
    "surface_air_pressure": "Met_PSC2WET",
    "eastward_wind": "Met_U Met_U10M",
    "northward_wind": "Met_V Met_V10M",
    "area_type": "Met_LWI",
}
_WHOLE_COLUMNS = (47, 72)  # levels of the GEOS grids,
_LID = 1.0  # which end at this many Pa


class Cam(Dialect):
    """CAM, E3SM and their ancestor CCM, whose pressure is A P0 + B PS."""

    name = "CAM"
    fixed_names = "PHIS|area|LANDFRAC|ORO"

    def recognises(self, state: xr.Dataset) -> bool:
        if "ncol" in state.sizes or any("A_var" in state.variables[name].attrs for name in state.coords):
            return True
        # Other models use these names for pressures.
        a = state.variables.get("hyam")
        return a is not None and "lev" in state.variables and a.attrs.get("units", "1") in ("", "1")

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for name, variable in list(variables.items()):
            own = variable.encoding | variable.attrs
            if "A_var" in own and "B_var" in own:
                a, b = own["A_var"], own["B_var"]
            elif name in _COEFFICIENTS and _COEFFICIENTS[name][0] in variables:
                a, b = _COEFFICIENTS[name]
            else:
                continue
            if "hybrid" not in str(own).lower() and own.get("units") in ("Pa", "hPa", "mb", "mbar"):
                continue  # interpolated to pressure, with the coefficients left behind
            reference, surface = own.get("P0_var", "P0"), own.get("PS_var", "PS")
            if reference not in variables:
                variables[reference] = xr.Variable((), _REFERENCE, {"units": "Pa"})
            elif (variables[reference].values == _REFERENCE).all():
                supply(variables, reference, units="Pa")
            if not own.get("formula_terms"):
                terms = f"a: {a} b: {b} p0: {reference} ps: {surface}"
                restate(variables, name, standard_name=HYBRID, formula_terms=terms)
        name_quantities(variables, _CAM_QUANTITIES)


class GeosChem(Dialect):
    """GEOS-Chem Classic, whose formula_terms name a surface pressure that its files do not hold."""

    name = "GEOS-Chem"
    fixed_names = "AREA|Met_(PEDGE|PEDGEDRY|PMID|PMIDDRY|DELP|DELPDRY|BXHEIGHT)"

    def recognises(self, state: xr.Dataset) -> bool:
        titled = str(state.attrs.get("title", "")).startswith(("GEOS-Chem", "GEOSCHEM"))
        return titled or any(str(name).startswith(_PREFIXES) for name in state.data_vars)

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        name_quantities(variables, _GEOS_CHEM_QUANTITIES)
        surface = next((name for name in _SURFACE if name in variables), None)
        for name, suffix in (("lev", "m"), ("ilev", "i")):
            if surface and f"hya{suffix}" in variables:
                terms = f"a: hya{suffix} b: hyb{suffix} p0: P0 ps: {surface}"
                restate(variables, name, standard_name=HYBRID, formula_terms=terms)

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        if dim not in ("lev", "ilev"):
            return []
        known = catalogue.variables
        pressure = _from_fields(catalogue, dim, column)
        if pressure is None and "hyam" in known and any(name in known for name in _SURFACE):
            return []  # the CF formula serves
        if pressure is None and "Met_DELPDRY" in known:
            pressure = _from_thickness(catalogue, "Met_DELPDRY", "pressure", dim, column)
        height = _from_thickness(catalogue, "Met_BXHEIGHT", "height", dim, column)
        if pressure is None and "hybrid" in catalogue.text(dim, "standard_name"):
            raise InputError(
                "GEOS-Chem writes no surface pressure 'PS' beside its species. Merge in Met_PEDGE from the "
                "LevelEdgeDiags (StateMetLevEdge) collection, Met_PMID or Met_PSC2WET from StateMet, or "
                "Met_DELPDRY on all levels from a restart"
            )
        return [each for each in (pressure, height) if each]


def _labels(catalogue: Catalogue, dim: str) -> np.ndarray | None:
    return catalogue.values(dim, (dim,)) if catalogue.dims.get(dim) == (dim,) else None


def _from_fields(catalogue: Catalogue, dim: str, column: Collection[str]) -> Coordinate | None:
    known, edges = catalogue.variables, None
    if dim == "ilev":
        if "Met_PEDGE" not in known:
            return None
        return Coordinate(
            "pressure",
            field_in("Pa", catalogue, "Met_PEDGE", dim, column),
            None,
            None,
            "pressure from 'Met_PEDGE'",
        )
    if "Met_PEDGE" in known and catalogue.sizes.get("ilev") == catalogue.sizes[dim] + 1:
        outer, inner = _labels(catalogue, "ilev"), _labels(catalogue, dim)
        if outer is None or inner is None or encloses(outer, inner):
            edges = field_in("Pa", catalogue, "Met_PEDGE", "ilev", column)
        elif encloses(outer[::-1], inner):
            edges = flipped(field_in("Pa", catalogue, "Met_PEDGE", "ilev", column))
    if "Met_PMID" in known:
        return Coordinate(
            "pressure",
            field_in("Pa", catalogue, "Met_PMID", dim, column),
            edges,
            None,
            "pressure from 'Met_PMID'",
        )
    if edges is None:
        return None
    return layers_between("pressure", edges, None, "pressure from 'Met_PEDGE'")


def _from_thickness(
    catalogue: Catalogue, name: str, kind: VerticalKind, dim: str, column: Collection[str]
) -> Coordinate | None:
    """A sum needs every layer, so a selection of levels gives nothing."""
    labels = _labels(catalogue, "lev")
    if dim != "lev" or name not in catalogue.variables or labels is None:
        return None
    numbered = labels.max() > 1  # from the surface; otherwise the labels are fractions of its pressure
    surface_first = bool((labels[0] < labels[-1]) == numbered)
    if labels.size in _WHOLE_COLUMNS and (numbered or (labels.min() < 1e-4 and labels.max() > 0.99)):
        lid = _LID
    elif "hybi" in catalogue.variables and catalogue.sizes.get("ilev") == labels.size + 1:
        a, b = (catalogue.values(each, ("ilev",)) for each in ("hyai", "hybi"))
        if b.min() != 0 or b.max() != 1:
            return None
        lid = float(a[b == 0].min()) * scale_to(catalogue, "hyai", "Pa")
    else:
        return None
    if kind == "pressure":
        stacked, summary = (
            Stacked(scale_to(catalogue, name, "Pa"), not surface_first, lid),
            "dry-air pressure",
        )
    else:
        stacked, summary = Stacked(scale_to(catalogue, name, "m"), surface_first), kind
    edges = Formula((term_for(catalogue, name, "lev", column),), stacked)
    return layers_between(kind, edges, surface_first, f"{summary} summed from {name!r}")
