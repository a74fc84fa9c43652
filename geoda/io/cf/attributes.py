"""Repair what each variable says about itself. An attribute that CF forbids is kept as `original_<name>`."""

import re
from collections.abc import Mapping
from typing import Any

import cf_units
import numpy as np
import xarray as xr

from geoda.io.cf.values import REAL_CALENDARS
from geoda.state.conventions import cf_standard_names
from geoda.units import cf_spelling, is_temperature

Attrs = dict[Any, Any]

# These describe values that the analysis changes, or a storage that the new file does not have.
_STALE = re.compile(
    r"valid_(range|min|max)|(actual|unpacked_valid)_range|.*checksum.*|least_significant_digit|tracking_id"
    r"|_ChunkSizes|_NCProperties|_Netcdf4\w+|_Quantize\w+|_Encoding|coordinates",
    re.IGNORECASE,
)
_TEXTS = ("title", "institution", "source", "references", "comment", "long_name", "standard_name", "units")
_MODIFIERS = ("detection_minimum", "number_of_observations", "standard_error", "status_flag")
_COMMON_NAMES = {
    "latitude": ("latitude", "lat", "xlat", "nav_lat"),
    "longitude": ("longitude", "lon", "long", "xlong", "nav_lon"),
}
_DIRECTIONS = {"height": "up", "altitude": "up", "depth": "down"}
# CF forbids these beside a standard name. "ppt" could be read as parts per thousand.
_VOLUME_FRACTIONS = {"ppmv": "ppm", "ppbv": "ppb", "pptv": "1e-12", "ppqv": "ppq"}
# In a standard name, or as a cell method.
_DIFFERENCE = re.compile(r"anomaly|difference|change|tendency|error|: (range|standard_deviation|variance)\b")


def set_aside(attrs: Attrs, *keys: str) -> None:
    """Rename these attributes to `original_<name>` in place, where they are present."""
    for key in keys:
        if key in attrs:
            attrs.setdefault(f"original_{key}", attrs.pop(key))


def cf_name(name: object) -> str:
    """The nearest name that begins with a letter and has only letters, digits and underscores."""
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", str(name)):
        return str(name)
    safe = re.sub(r"[^A-Za-z0-9]+", "_", str(name)).strip("_")
    return safe if safe[:1].isalpha() else f"x_{safe}".rstrip("_")


def storable_attributes(attrs: Mapping[Any, Any]) -> Attrs:
    """A copy with names and values that NetCDF and CF accept, and without stale entries."""
    storable: Attrs = {}
    for key, value in attrs.items():
        if value is None or _STALE.fullmatch(str(key)):
            continue
        name = (
            key if key in ("_FillValue", "_Unsigned") or str(key).startswith("_Coordinate") else cf_name(key)
        )
        while name != key and (name in attrs or name in storable):
            name += "_"
        value = _storable(value)
        if name in _TEXTS:
            value = value if isinstance(value, str) else " ".join(map(str, np.ravel(value)))
            if not value.strip():
                continue
        storable[name] = value
    return storable


def _storable(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, list | tuple | np.ndarray | np.number | int | float):
        try:
            array = np.asarray(value)
        except ValueError:  # ragged
            return str(value)
        if array.dtype.kind in "iuf":
            return array.ravel() if array.ndim else array[()]
        if array.dtype.kind == "U" and array.size:
            return array.ravel().tolist()
    # File names that are not valid UTF-8 reach Python as lone surrogates.
    return str(value).encode(errors="backslashreplace").decode()


def repair_variable(name: str, variable: xr.Variable, *, is_coordinate: bool, is_difference: bool) -> None:
    """Make the units, names, axis and flags of a stored variable valid, in place."""
    attrs = variable.attrs
    if variable.dtype.kind in "iuf":
        _repair_units(attrs)
        _identify(name, attrs, is_coordinate, is_dimension=variable.dims == (name,))
        _repair_flags(variable)
    if is_difference or not _standard_name_fits(attrs):
        set_aside(attrs, "standard_name")
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", name)
    elif (
        "units" not in attrs and variable.dtype.kind in "iuf" and "status_flag" not in attrs["standard_name"]
    ):
        attrs["units"] = "1"
    elif (units := attrs.get("units")) in _VOLUME_FRACTIONS:
        set_aside(attrs, "units")
        attrs["units"] = _VOLUME_FRACTIONS[units]
    _repair_axis(name, attrs)
    _repair_units_metadata(attrs, is_difference)


def _repair_units_metadata(attrs: Attrs, is_difference: bool) -> None:
    if _involves_temperature(attrs):
        said = f"{attrs.get('standard_name', '')} {attrs.get('cell_methods', '')}"
        if is_difference or _DIFFERENCE.search(re.sub(r"\(.*?\)", "", said)):
            attrs["units_metadata"] = "temperature: difference"
        elif not re.fullmatch("temperature: (on_scale|difference|unknown)", str(attrs.get("units_metadata"))):
            # Only a plain temperature can be taken to be on a scale.
            meaning = "on_scale" if is_temperature(attrs.get("units")) else "unknown"
            attrs["units_metadata"] = f"temperature: {meaning}"
    elif " since " not in attrs.get("units", "") or attrs.get("calendar", "standard") not in REAL_CALENDARS:
        set_aside(attrs, "units_metadata")
    elif attrs.get("standard_name") == "time" and "calendar" in attrs:
        # This came with CF-1.12, but compliance-checker demands it of 1.11.
        attrs.setdefault("units_metadata", "leap_seconds: unknown")


def name_positions(variables: Mapping[str, xr.Variable], dataset_attrs: Attrs) -> None:
    """Give latitudes and longitudes CF's names and units, in place."""
    every_attrs = [dataset_attrs, *(variable.attrs for variable in variables.values())]
    for role, direction in (("latitude", "north"), ("longitude", "east")):
        directed = re.compile(rf"degrees?[ _]?({direction}|{direction[0]})", re.IGNORECASE)
        annotated = {str(attrs.get(f"geoda_{role}")) for attrs in every_attrs}
        numeric = {
            name: variable.attrs for name, variable in variables.items() if variable.dtype.kind in "iuf"
        }
        found = []
        for name, attrs in numeric.items():
            is_directed = directed.fullmatch(attrs.get("units", ""))
            if attrs.get("standard_name") == f"grid_{role}":
                attrs.update({"units": "degrees"} if is_directed else {})
            elif is_directed or name in annotated or attrs.get("standard_name") == role:
                found.append(name)
        common = _COMMON_NAMES[role]
        for name in found or [
            n for n in numeric if n.lower() in common and "standard_name" not in numeric[n]
        ]:
            attrs = numeric[name]
            units = attrs.get("units", "degree")
            if directed.fullmatch(units) or re.fullmatch(r"deg(ree)?s?", units, re.IGNORECASE):
                attrs |= {"standard_name": role, "units": f"degrees_{direction}"}
            elif attrs.get("standard_name") == role:
                # CF keeps the name for degrees. An annotation says the same of radians.
                set_aside(attrs, "standard_name")
                dataset_attrs.setdefault(f"geoda_{role}", name)


def _unit(text: object) -> cf_units.Unit | None:
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def _repair_units(attrs: Attrs) -> None:
    typed = attrs.get("units")
    if typed is None or (" since " in typed and _unit(typed) is not None):
        return
    spelling = (
        "1"
        if typed.lower() in ("level", "layer", "sigma_level", "hybrid_sigma_pressure")
        else cf_spelling(typed)
    )
    if spelling != typed:
        set_aside(attrs, "units")
        if spelling is not None:
            attrs["units"] = spelling


def _identify(name: str, attrs: Attrs, is_coordinate: bool, *, is_dimension: bool) -> None:
    """Name the times and levels that a reader would otherwise have to guess."""
    units, given = attrs.get("units"), attrs.get("standard_name")
    if given in cf_standard_names() or not is_coordinate:
        return
    if " since " in (units or "") and (name.lower() in ("time", "valid_time") or attrs.get("axis") == "T"):
        attrs["standard_name"] = "time"
    elif (
        name in _DIRECTIONS
        and _converts(units, "m")
        and attrs.get("positive", _DIRECTIONS[name]) == _DIRECTIONS[name]
    ):
        attrs["standard_name"] = name
    elif name == "pressure" and is_dimension and _converts(units, "Pa"):
        attrs["standard_name"] = "air_pressure"


def _converts(units: str | None, target: str) -> bool:
    ours, theirs = _unit(units), _unit(target)
    return ours is not None and theirs is not None and ours.is_convertible(theirs)


def _standard_name_fits(attrs: Attrs) -> bool:
    name, *modifiers = attrs.get("standard_name", "unknown").split()
    if name not in cf_standard_names() or modifiers not in ([], *([modifier] for modifier in _MODIFIERS)):
        return False
    units, canonical = attrs.get("units"), cf_standard_names()[name]
    if modifiers == ["status_flag"]:
        return units is None
    if modifiers == ["number_of_observations"]:
        return units == "1"
    if name in ("time", "forecast_reference_time"):
        return " since " in (units or "")
    if units is None:
        return canonical == "" or _converts(canonical, "1")
    return _converts(units, canonical or "1")


def _involves_temperature(attrs: Attrs) -> bool:
    canonical = cf_standard_names().get(attrs.get("standard_name", "").partition(" ")[0], "")
    unit = _unit(attrs.get("units"))
    return bool(re.search(r"K|degree_C", f"{canonical} {'' if unit is None else unit.definition}"))


def _repair_axis(name: str, attrs: Attrs) -> None:
    for key, tidy, allowed in (
        ("axis", str.upper, ("T", "Z", "Y", "X")),
        ("positive", str.lower, ("up", "down")),
    ):
        if key in attrs:
            if tidy(str(attrs[key]).strip()) in allowed:
                attrs[key] = tidy(str(attrs[key]).strip())
            else:
                set_aside(attrs, key)
    standard_name, units = attrs.get("standard_name"), attrs.get("units")
    if (direction := _DIRECTIONS.get(standard_name or name)) and _converts(units, "m"):
        attrs.setdefault("positive", direction)
    if "positive" in attrs and units is None and "original_units" not in attrs:
        attrs["units"] = "1"
    is_horizontal = re.search(r"(lat|long)itude|projection_[xy]_", standard_name or "")
    unsupported = {
        "T": " since " not in (units or ""),
        "Z": "positive" not in attrs and not _converts(units, "Pa"),
        "Y": not is_horizontal,
        "X": not is_horizontal,
    }
    if unsupported.get(attrs.get("axis", "")):
        set_aside(attrs, "axis")


def _numbers(listed: Any) -> np.ndarray:
    return np.array(listed.replace(",", " ").split() if isinstance(listed, str) else listed, ndmin=1)


def _repair_flags(variable: xr.Variable) -> None:
    attrs = variable.attrs
    keys = [key for key in ("flag_values", "flag_masks") if key in attrs]
    if not keys and "flag_meanings" not in attrs:
        return
    meanings = attrs.get("flag_meanings", "")
    words = meanings.split() if isinstance(meanings, str) else [str(word) for word in np.ravel(meanings)]
    try:
        flags = {key: _numbers(attrs[key]).astype(variable.dtype) for key in keys}
    except ValueError:
        flags = {}
    masks, values = flags.get("flag_masks"), flags.get("flag_values")
    if (
        flags
        and all(len(flag) == len(words) for flag in flags.values())
        and (masks is None or (variable.dtype.kind in "iu" and masks.all()))
        and (values is None or len(set(values)) == len(values))
    ):
        attrs |= {
            **flags,
            "flag_meanings": " ".join(re.sub(r"[^0-9A-Za-z_.+@-]", "_", word) for word in words),
        }
    else:
        set_aside(attrs, "flag_values", "flag_masks", "flag_meanings")
