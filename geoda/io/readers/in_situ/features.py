"""Stations, profiles and tracks: CF's discrete sampling geometries, and files that only resemble them."""

import re

import xarray as xr

from geoda.errors import InputError, listing, note
from geoda.io.readers.base import Options, Reader, Source
from geoda.io.readers.in_situ.builder import (
    PLACING_OPTIONS,
    SetBuilder,
    choose_value,
    find_error,
    is_error,
    value_lines,
)
from geoda.io.readers.in_situ.coordinates import (
    find_labels,
    is_bearing,
    is_elevation,
    is_time,
    with_fixed_position,
)
from geoda.io.readers.in_situ.quality import is_flag
from geoda.io.readers.in_situ.rows import AlignedVariables, is_link
from geoda.io.readers.in_situ.vertical import Vertical, find_vertical, kind_of
from geoda.io.readers.netcdf import Contents, FileVariable, open_contents
from geoda.state.conventions import LATITUDE, LONGITUDE, names_members

_FEATURE_TYPES = ("point", "station", "timeseries", "profile", "trajectory")  # and those that start so
_RECORD_DIM = re.compile(
    r"(n|num)?_?(station|stn|site|report|obs|observation|recnum|prof|profile|row)s?(_id)?"
)


def has_kernels(contents: Contents) -> bool:
    """Whether a file holds retrievals, which as points would be compared with the wrong quantity."""
    names = (each.short_name for each in contents.variables.values())
    return any(re.search(r"averaging_?kernel|scattering_?weight|^ak_|_avk$", name) for name in names)


def _recognises(source: Source, options: Options) -> bool:
    if source.kind != "netcdf":
        return False
    with open_contents(source) as stored:
        contents = with_fixed_position(stored, options)
    if has_kernels(contents) or any(names_members(dim) and n > 1 for dim, n in contents.sizes.items()):
        return False
    variables = contents.variables.values()
    declared = (contents.text("featureType") or contents.text("cdm_data_type")).lower()
    if declared.startswith(_FEATURE_TYPES) or any(map(is_link, variables)):
        return True
    latitudes, longitudes = (
        [contents.named(bearing.role, name)]
        if isinstance(name := getattr(options, bearing.role), str)
        else [each for each in variables if is_bearing(each, bearing)]
        for bearing in (LATITUDE, LONGITUDE)
    )
    if not latitudes or not longitudes:
        return False
    latitude, longitude = (max(found, key=lambda each: each.size) for found in (latitudes, longitudes))
    if latitude.size == longitude.size == 1:
        return not any("grid_mapping" in each.attrs and len(each.dims) > 1 for each in variables)
    if latitude.dims != longitude.dims:
        return "oceansites" in (contents.text("data_type") + contents.text("Conventions")).lower()
    # A model's grid or mesh also has positions, but no time or name for each.
    dims = [dim for dim, size in zip(latitude.dims, latitude.shape, strict=True) if size != 1]
    if len(dims) > 1:
        return _is_swath(contents, dims)
    return bool(dims) and (
        bool(_RECORD_DIM.fullmatch(dims[0].lower()))
        or (bool(options.variable) and all(each.dims in ((), latitude.dims) for each in variables))
        or any(dims[0] in each.dims and (is_time(each) or each.kind == "U") for each in variables)
    )


def _is_swath(contents: Contents, dims: list[str]) -> bool:
    """Whether positions on `dims` were seen one after another, unlike those of a curvilinear grid."""
    declared = " ".join(map(contents.text, ("featureType", "cdm_data_type", "processing_level"))).lower()
    if re.search(r"swath|\b(l|level[ -]?)2", declared):
        return True
    for time in filter(is_time, contents.variables.values()):
        own = [dim for dim, size in zip(time.dims, time.shape, strict=True) if size != 1]
        # WRF repeats its grid at each time, so a time for each scan line counts only in two dimensions.
        if own == dims or (len(dims) == 2 and own == dims[:1]):
            return True
    return False


def _places(variable: FileVariable) -> bool:
    is_position = is_bearing(variable, LATITUDE) or is_bearing(variable, LONGITUDE)
    return is_position or is_time(variable) or "axis" in variable.attrs


def _candidates(contents: Contents) -> list[FileVariable]:
    variables = contents.variables.values()
    serving = {name for each in variables for key in ("coordinates", "bounds") for name in each.listed(key)}

    def is_measured(each: FileVariable) -> bool:
        places = _places(each) or is_elevation(each) or each.dims == (each.name,)
        describes = is_flag(each) or is_error(each) or is_link(each) or "cf_role" in each.attrs
        if not each.is_numeric or not each.dims or places or describes or each.name in serving:
            return False
        return kind_of(each) in (None, "pressure")

    found = list(filter(is_measured, variables))
    reached = {each: set(AlignedVariables(contents, each).dims) for each in found}
    # A number that belongs to a whole station or profile describes it, unless it has a standard name.
    return [
        each
        for each in found
        if "standard_name" in each.attrs or "units" in each.attrs
        or not any(reached[each] < dims for dims in reached.values())
    ]  # fmt: skip


def _gather(contents: Contents, value: FileVariable, options: Options) -> SetBuilder:
    aligned = AlignedVariables(with_fixed_position(contents, options, value), value)
    builder = SetBuilder(aligned, options)
    builder.screen(value)
    builder.add_own_flags()
    placing = builder.locate()
    vertical = find_vertical(aligned, options)
    if vertical:
        builder.add_vertical(vertical)
        placing.append(vertical.variable)
    _require_placed(aligned, placing, options)
    for variable in placing:
        builder.screen(variable)
    if named := [repr(each.name) for each in placing if each.path]:
        note(f"{value.name!r} is placed by {', '.join(named)}.")
    for name, label in find_labels(aligned).items():
        builder.columns[name] = builder.rows.labels(label)
    if elevation := _elevation(aligned, vertical, placing):
        builder.add_elevation(elevation)
    for other in aligned.others():
        if other in placing or other is elevation:
            continue
        if kind_of(other):
            builder.keep(other)
        elif other.text("axis") == "Z" and not vertical:
            builder.keep(other)
            builder.notes.append(
                f"{other.name!r} is not used as the vertical, since the file does not say what it measures; "
                "if the variable has levels, name it with pressure=, altitude=, height= or depth="
            )
    builder.add_error(find_error(aligned, options))
    return builder


def _require_placed(aligned: AlignedVariables, placing: list[FileVariable], options: Options) -> None:
    """Elements that differ in neither place nor time, such as a spectrum's, are not observations."""
    times = filter(is_time, aligned.others()) if options.time is False else ()
    placed = {aligned.origin(dim) for each in (*placing, *times) for dim in each.dims}
    value = aligned.value
    loose = [dim for dim, size in zip(value.dims, value.shape, strict=True) if size > 1 and dim not in placed]
    if loose:
        raise InputError(
            f"{value.name!r} varies along {listing(loose)}, but no position or time does; name the "
            "coordinate with time=, pressure=, altitude=, height= or depth=, or choose another value="
        )


def _elevation(
    aligned: AlignedVariables, vertical: Vertical | None, placing: list[FileVariable]
) -> FileVariable | None:
    """The ground's altitude if the file has it; else the one altitude of a station that stays put."""
    others = aligned.others()
    moving = vertical.variable if vertical and vertical.variable.dims != placing[0].dims else None
    if found := [each for each in others if is_elevation(each) and each is not moving]:
        return found[0]
    feature_type = aligned.contents.text("featureType").lower()
    if feature_type.startswith("trajectory") or "sea_water" in aligned.value.text("standard_name"):
        return None
    times = [each for each in placing if is_time(each)]
    if feature_type != "timeseries" and placing[0].size > 1 and any(t.dims == placing[0].dims for t in times):
        return None  # a position per record: it may be flying
    fixed = (each for each in others if each.dims == placing[0].dims and kind_of(each) == "altitude")
    return next(fixed, None)


def _read(source: Source, options: Options) -> xr.Dataset:
    with open_contents(source) as contents:
        value = choose_value(contents, _candidates(contents), options)
        return _gather(contents, value, options).finish(source.path)


def _describe(source: Source) -> list[str]:
    with open_contents(source) as contents:
        placing = [each for each in contents.variables.values() if _places(each) or kind_of(each)]
        placed = {dim for each in placing for dim in each.dims}
        placed |= {dim for dim, size in contents.sizes.items() if size == 1}
        placed |= {each.text("sample_dimension") for each in contents.variables.values()}
        candidates = [each for each in _candidates(contents) if placed.issuperset(each.dims)]
        lines: list[str] = []
        has_error = False
        # The counts are those of one variable, preferably one that is likely to be wanted.
        for value in sorted(candidates, key=_likelihood, reverse=True)[:5]:
            try:
                builder = _gather(contents, value, Options(variable=value.name))
            except InputError as error:
                lines = lines or [f"unclear: {error}"]
            else:
                lines, has_error = builder.summary(), "error" in builder.columns
                break
    kind = [f"feature type: {text}"] if (text := contents.text("featureType")) else []
    return [*kind, *lines, *value_lines(candidates, has_error=has_error)]


def _likelihood(variable: FileVariable) -> tuple[int, ...]:
    """How likely a variable is to be the one that is wanted."""
    is_temperature = variable.short_name in ("t", "temp", "temperature", "tdry", "air_temperature")
    is_of_a_model = re.match(r"sea_|air_|wind_|mole_|mass_", variable.text("standard_name"))
    return is_temperature, bool(is_of_a_model), variable.size


READER = Reader(
    "stations, profiles, tracks or swaths in NetCDF",
    _recognises,
    _read,
    _describe,
    PLACING_OPTIONS | {"date_format", "dayfirst", "timezone"},
)
