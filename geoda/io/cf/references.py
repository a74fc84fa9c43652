"""Repair the attributes by which variables name one another."""

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import xarray as xr

from geoda.io.cf.attributes import Attrs, set_aside
from geoda.state.conventions import LATITUDE, LONGITUDE, RADIANS

Variables = dict[str, xr.Variable]

# xarray moves these to the encoding when a file is opened with decode_coords="all".
REFERENCES = ("bounds", "climatology", "grid_mapping", "formula_terms", "cell_measures")

# The parametric coordinates of CF appendix D, and what each computes unless the file says otherwise.
_FORMULAS = {
    "atmosphere_ln_pressure_coordinate": "air_pressure",
    "atmosphere_sigma_coordinate": "air_pressure",
    "atmosphere_hybrid_sigma_pressure_coordinate": "air_pressure",
    "atmosphere_hybrid_height_coordinate": "altitude",
    "atmosphere_sleve_coordinate": "altitude",
    "ocean_sigma_coordinate": "altitude",
    "ocean_s_coordinate": "altitude",
    "ocean_s_coordinate_g1": "altitude",
    "ocean_s_coordinate_g2": "altitude",
    "ocean_sigma_z_coordinate": "altitude",
    "ocean_double_sigma_coordinate": "altitude",
}
_INHERITED = (
    "units", "standard_name", "long_name", "axis", "positive", "calendar", "leap_month", "leap_year",
    "month_lengths", "units_metadata", "computed_standard_name", "cf_role", "_FillValue", "missing_value",
)  # fmt: skip
_METHODS = (
    "point|sum|maximum|maximum_absolute_value|median|mid_range|minimum|minimum_absolute_value|mean|"
    "mean_absolute_value|mean_of_upper_decile|mode|range|root_mean_square|standard_deviation|sum_of_squares|variance"
)
_NOTE = r"\((?:[^:()]*|interval: [\d.]+ \w+(?: comment: [^:()]*)?)\)"
_CELL_METHOD = rf"(?:\w+: )+(?:{_METHODS})(?: (?:where|over|within) \w+)*(?: {_NOTE})?"


def bearing_of(name: Hashable, variable: xr.Variable) -> str | None:
    """Whether the variable is a "latitude" or a "longitude", by its attributes or else by its name."""
    units, lower = str(variable.attrs.get("units", "")).strip().lower(), str(name).lower()
    for bearing in (LATITUDE, LONGITUDE):
        is_named = lower in bearing.names or re.fullmatch(bearing.variants, lower)
        if variable.attrs.get("standard_name") == bearing.role or units in bearing.units:
            return bearing.role
        if is_named and (not units or "deg" in units or units in RADIANS):
            return bearing.role
    return None


def bounds_parents(variables: Mapping[str, xr.Variable]) -> dict[str, str]:
    """For each variable that holds well-formed cell bounds, the coordinate it belongs to."""
    parents = {}
    for name, variable in variables.items():
        for key in ("bounds", "climatology"):
            target = str(variable.attrs.get(key, variable.encoding.get(key)))
            bounds = variables.get(target)
            if (
                bounds is not None
                and bounds.ndim
                and bounds.dims[:-1] == variable.dims
                and bounds.shape[-1] > variable.ndim
            ):
                parents[target] = name
    return parents


def repair_references(variables: Variables, coordinates: Collection[str], attrs: Attrs) -> None:
    """Write `coordinates` attributes and set aside references that lead nowhere, in place."""
    parents = bounds_parents(variables)
    external: set[str] = set()
    for name, variable in variables.items():
        if name not in parents:
            _repair_formula(variable.attrs, variables)
        _repair_grid_mapping(variable.attrs, variables)
        external |= _repair_cell_measures(variable, variables)
        if "ancillary_variables" in variable.attrs:
            present = [
                word for word in str(variable.attrs["ancillary_variables"]).split() if word in variables
            ]
            if " ".join(present) != variable.attrs["ancillary_variables"]:
                set_aside(variable.attrs, "ancillary_variables")
                variable.attrs.update({"ancillary_variables": " ".join(present)} if present else {})
    for bounds, parent in parents.items():
        if "formula_terms" in variables[parent].attrs:
            _move_bounds_to_terms(parent, bounds, variables)
    parents = bounds_parents(variables)
    for name in variables:
        _repair_bounds(name, variables, parents)
    _list_coordinates(variables, coordinates, bounds_parents(variables), attrs)
    for variable in variables.values():
        _repair_cell_methods(variable)
    attrs.pop("external_variables", None)
    if external:
        attrs["external_variables"] = " ".join(sorted(external))


def _pairs(text: object) -> dict[str, str]:
    return dict(re.findall(r"(\w+)\s*:\s*([^\s,]+)", str(text)))


def _joined(pairs: Mapping[str, str]) -> str:
    return " ".join(f"{key}: {value}" for key, value in pairs.items())


def _repair_formula(attrs: Attrs, variables: Variables) -> None:
    formula = attrs.get("standard_name")
    terms = _pairs(attrs.get("formula_terms", ""))
    if formula in _FORMULAS and terms and all(name in variables for name in terms.values()):
        attrs["formula_terms"] = _joined(terms)
        attrs.setdefault("computed_standard_name", _FORMULAS[formula])
        return
    set_aside(attrs, "formula_terms", "computed_standard_name")
    if formula in _FORMULAS:
        set_aside(attrs, "standard_name")
        attrs.setdefault("long_name", formula.replace("_", " "))


def _repair_grid_mapping(attrs: Attrs, variables: Variables) -> None:
    words = str(attrs.get("grid_mapping", "")).replace(":", " ").split()
    if not words or any(word not in variables for word in words):
        set_aside(attrs, "grid_mapping")


def _repair_cell_measures(variable: xr.Variable, variables: Variables) -> set[str]:
    """Returns the measures that another file holds."""
    measures = _pairs(variable.attrs.get("cell_measures", ""))
    units = {"area": ("m2", "m^2", "m**2"), "volume": ("m3", "m^3", "m**3")}
    if measures and all(
        kind in units
        and (
            name not in variables
            or (
                variables[name].attrs.get("units") in units[kind]
                and set(variables[name].dims) <= set(variable.dims)
            )
        )
        for kind, name in measures.items()
    ):
        variable.attrs["cell_measures"] = _joined(measures)
        return set(measures.values()) - set(variables)
    set_aside(variable.attrs, "cell_measures")
    return set()


def _repair_bounds(name: str, variables: Variables, parents: Mapping[str, str]) -> None:
    parent = variables[name]
    for key in ("bounds", "climatology"):
        target = str(parent.attrs.get(key))
        if parents.get(target) != name:
            set_aside(parent.attrs, key)
            continue
        bounds = variables[target]
        own_units = bounds.attrs.get("units", parent.attrs.get("units"))
        if own_units != parent.attrs.get("units", own_units) or not _encloses(bounds, parent):
            set_aside(parent.attrs, key)
            set_aside(bounds.attrs, "standard_name", "formula_terms")
            bounds.attrs.setdefault("long_name", target)
            continue
        set_aside(bounds.attrs, "formula_terms")
        for attribute in list(bounds.attrs):
            if attribute in _INHERITED or attribute in parent.attrs:
                del bounds.attrs[attribute]


def _encloses(bounds: xr.Variable, centres: xr.Variable) -> bool:
    """Whether each centre lies within the range of its corners, as far as is known without computing."""
    if bounds.chunks is not None or centres.chunks is not None or centres.dtype.kind not in "iuf":
        return True
    if bounds.shape[-1] == 2:
        return True  # the edges of layers are needed to reopen the file, wherever the levels lie
    corners, points = bounds.values.astype(float), centres.values[..., None]
    if centres.attrs.get("standard_name") == "longitude":
        corners = points + (corners - points + 180) % 360 - 180
    slack = 1e-6 * np.abs(points)
    return not ((corners > points + slack).all(axis=-1) | (corners < points - slack).all(axis=-1)).any()


def _move_bounds_to_terms(name: str, bounds: str, variables: Variables) -> None:
    """Let each term of a parametric coordinate name its own bounds, as CF also allows.

    compliance-checker refuses bounds both with formula_terms of their own and without.
    """
    coordinate = variables[name]
    terms = _pairs(coordinate.attrs["formula_terms"])
    for term, edges in _pairs(variables[bounds].attrs.get("formula_terms", "")).items():
        if term in terms and terms[term] not in (name, edges) and edges in variables:
            variables[terms[term]].attrs["bounds"] = edges
    twin = f"{name}_midpoint"
    while twin in variables:
        twin += "_"
    attrs = {"long_name": f"{name} at the middle of each layer", "bounds": bounds}
    attrs |= {"units": coordinate.attrs["units"]} if "units" in coordinate.attrs else {}
    variables[twin] = xr.Variable(coordinate.dims, coordinate.data, attrs)
    coordinate.attrs["formula_terms"] = _joined(
        {key: twin if old == name else old for key, old in terms.items()}
    )
    set_aside(coordinate.attrs, "bounds", "climatology")


def _list_coordinates(
    variables: Variables, coordinates: Collection[str], parents: Mapping[str, str], attrs: Attrs
) -> None:
    mappings = {name for name, variable in variables.items() if "grid_mapping_name" in variable.attrs}
    auxiliary = [
        name
        for name in coordinates
        if variables[name].dims != (name,) and name not in parents and name not in mappings
    ]
    bearings = {name: bearing_of(name, variables[name]) for name in auxiliary}
    listed = set()
    for name, variable in variables.items():
        if name in coordinates or name in parents or name in mappings:
            continue
        own = str(variable.encoding.get("coordinates", "")).split()
        fitting = [
            other
            for other in auxiliary
            if _spanned(variables[other]) <= set(variable.dims)
            # A scalar coordinate that another variable brought, such as a height of 2 m, is not this one's.
            and (variables[other].ndim or other in own or not own or not _claimed(other, variables))
        ]  # fmt: skip
        # Staggered variables on the same dimensions each keep their own latitude and longitude.
        settled = {bearings[other] for other in fitting if other in own} - {None}
        fitting = [other for other in fitting if other in own or bearings[other] not in settled]
        _keep_one_per_axis(
            [variables[other] for other in (*map(str, variable.dims), *fitting) if other in variables]
        )
        if fitting:
            variable.attrs["coordinates"] = " ".join(fitting)
        listed.update(fitting)
    if unlisted := [name for name in auxiliary if name not in listed]:
        attrs["coordinates"] = " ".join(unlisted)  # where xarray looks for coordinates of no variable


def _spanned(variable: xr.Variable) -> set:
    return set(variable.dims[:-1] if variable.dtype == np.dtype("S1") else variable.dims)


def _claimed(coordinate: str, variables: Variables) -> bool:
    return any(
        coordinate in str(other.encoding.get("coordinates", "")).split() for other in variables.values()
    )


def _keep_one_per_axis(coordinates: list[xr.Variable]) -> None:
    seen = set()
    for coordinate in coordinates:
        if (axis := coordinate.attrs.get("axis")) in seen:
            set_aside(coordinate.attrs, "axis")
        elif axis:
            seen.add(axis)


def _repair_cell_methods(variable: xr.Variable) -> None:
    if "cell_methods" not in variable.attrs:
        return
    text = " ".join(str(variable.attrs["cell_methods"]).split())
    known = {"area", *variable.dims, *variable.attrs.get("coordinates", "").split()}
    named = re.findall(r"(\w+):", re.sub(r"\(.*?\)", "", text))
    if re.fullmatch(rf"{_CELL_METHOD}(?: {_CELL_METHOD})*", text) and known.issuperset(named):
        variable.attrs["cell_methods"] = text
    else:
        set_aside(variable.attrs, "cell_methods")
        # A statistic over the members is still one, whatever was wrong with the methods before it.
        if (last := re.search(rf"(realization_*): (?:{_METHODS})$", text)) and last[1] in known:
            variable.attrs["cell_methods"] = last[0]
