"""The NetCDF files of two observing networks, which have conventions of their own: Argo and ObsPack."""

from dataclasses import replace

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.readers.base import COMMON_OPTIONS, Options, Reader, Source
from geoda.io.readers.in_situ.builder import (
    PLACING_OPTIONS,
    SetBuilder,
    choose_value,
    find_error,
    value_lines,
)
from geoda.io.readers.in_situ.rows import AlignedVariables
from geoda.io.readers.in_situ.vertical import Vertical, find_vertical
from geoda.io.readers.netcdf import Contents, FileVariable, constant, open_contents
from geoda.observations.gases import molar_mass_attribute, warn_of_other_gas
from geoda.units import as_fraction

# Argo profile files: core, biogeochemical and synthetic, of one cycle or many.

_DIMS = ("N_PROF", "N_LEVELS")
_ADJUSTED = "_ADJUSTED"
# Reference table 2: good, probably good, changed, estimated.
_PASSES = ("1", "2", "5", "8")


def _is_argo(source: Source, options: Options) -> bool:
    if not {"JULD", "PRES", "PLATFORM_NUMBER"} <= source.names:
        return False
    with source.netcdf() as file:
        return bool(file.variables["PRES"].dimensions == _DIMS)


def _parameters(contents: Contents) -> list[FileVariable]:
    return [
        each
        for name, each in contents.variables.items()
        if each.dims == _DIMS and each.is_numeric and name != "PRES" and _ADJUSTED not in name
        and f"{name}_QC" in contents.variables
    ]  # fmt: skip


def _on(contents: Contents, name: str, dims: tuple[str, ...]) -> FileVariable:
    variable = contents.required(name)
    if variable.dims[: len(dims)] != dims or (len(variable.dims) > len(dims) and "PARAMETER" not in name):
        raise InputError(f"{name!r} has the dimensions {variable.dims}, expected {dims}")
    return variable


def _is_adjusted(contents: Contents, parameter: str) -> np.ndarray:
    """For each profile, whether the data mode says to use the adjusted values."""
    profiles = contents.sizes["N_PROF"]
    if parameter + _ADJUSTED not in contents.variables:
        return np.zeros(profiles, bool)
    if "PARAMETER_DATA_MODE" not in contents.variables:
        return np.isin(_on(contents, "DATA_MODE", _DIMS[:1]).labels(), ("A", "D"))
    names = _on(contents, "STATION_PARAMETERS", _DIMS[:1]).labels().reshape(profiles, -1)
    stored = _on(contents, "PARAMETER_DATA_MODE", _DIMS[:1]).load()
    modes = np.frombuffer(stored.tobytes(), "S1")  # one letter each, which may have been read as a word
    if modes.size != names.size:
        raise InputError("PARAMETER_DATA_MODE does not have one letter for each of STATION_PARAMETERS")
    return ((names == parameter) & np.isin(modes.reshape(names.shape), (b"A", b"D"))).any(axis=1)


def _by_mode(contents: Contents, parameter: str, adjusted: np.ndarray) -> tuple[FileVariable, np.ndarray]:
    """The values that each profile's mode selects, and where their flags pass."""
    raw = _on(contents, parameter, _DIMS)
    values, passes = np.full(raw.shape, np.nan), np.zeros(raw.shape, bool)
    for name, profiles in ((parameter, ~adjusted), (parameter + _ADJUSTED, adjusted)):
        if profiles.any():
            values[profiles] = _on(contents, name, _DIMS).numbers()[profiles]
            # The pressure of a biogeochemical file has its flags in the core file.
            unflagged = name == "PRES" and "PRES_QC" not in contents.variables
            flags = np.full(raw.shape, "1") if unflagged else _on(contents, f"{name}_QC", _DIMS).labels()
            passes[profiles] = np.isin(flags, _PASSES)[profiles]
    attrs = {key: raw.attrs[key] for key in ("units", "standard_name") if key in raw.attrs}
    return replace(raw, attrs=attrs, load=values.copy), passes


def _gather_argo(contents: Contents, options: Options) -> SetBuilder:
    chosen = choose_value(contents, _parameters(contents), options).name
    parameter = chosen.removesuffix(_ADJUSTED)
    for name in ("JULD", "LATITUDE", "LONGITUDE", "PLATFORM_NUMBER"):
        _on(contents, name, _DIMS[:1])
    _on(contents, parameter, _DIMS).load()  # refuses an impossible shape before arrays of it are made
    adjusted = _is_adjusted(contents, parameter) | (chosen != parameter)
    value, passes = _by_mode(contents, parameter, adjusted)
    pressure, pressure_passes = _by_mode(contents, "PRES", _is_adjusted(contents, "PRES"))

    placing = replace(options, latitude="LATITUDE", longitude="LONGITUDE", time="JULD")
    builder = SetBuilder(AlignedVariables(contents, value), placing, keep_empty=False)
    rows = builder.rows
    builder.good &= rows.spread(passes & pressure_passes, _DIMS)
    for name in ("POSITION_QC", "JULD_QC"):
        builder.good &= np.isin(rows.labels(_on(contents, name, _DIMS[:1])), _PASSES)
    builder.locate()
    builder.add_vertical(Vertical("pressure", pressure, "dbar"))
    builder.keep(contents.required("PLATFORM_NUMBER"), "station")
    if "CYCLE_NUMBER" in contents.variables:
        builder.keep(_on(contents, "CYCLE_NUMBER", _DIMS[:1]), "cycle")
    builder.columns["adjusted"] = rows.spread(adjusted, _DIMS[:1])
    own_error = f"{parameter}{_ADJUSTED}_ERROR"
    if isinstance(options.error, str) or (options.error is None and own_error in contents.variables):
        builder.add_error(builder.aligned.named("error", options.error or own_error))
    return builder


def _read_argo(source: Source, options: Options) -> xr.Dataset:
    with open_contents(source) as contents:
        return _gather_argo(contents, options).finish(source.path)


def _describe_argo(source: Source) -> list[str]:
    with open_contents(source) as contents:
        parameters = _parameters(contents)
        builder = _gather_argo(contents, Options(value=parameters[0].name if parameters else "PRES"))
        profiles, adjusted = (
            contents.sizes["N_PROF"],
            _is_adjusted(contents, builder.aligned.value.name).sum(),
        )
    return [
        f"{profiles:,} profiles, {adjusted:,} of them adjusted",
        *builder.summary(),
        *value_lines(parameters, has_error="error" in builder.columns),
    ]


ARGO = Reader("Argo profiles", _is_argo, _read_argo, _describe_argo, COMMON_OPTIONS | {"missing"})


# NOAA ObsPack data sets: flasks, towers, ships and aircraft.

_KEPT = ("qcflag", "obs_flag", "intake_height", "altitude", "pressure", "nvalue", "CT_assim")


def _is_obspack(source: Source, options: Options) -> bool:
    marks = ("obspack_id", "obspack_num", "time_components")
    return {"value", "latitude", "longitude"} <= source.names and not source.names.isdisjoint(marks)


def _gather_obspack(contents: Contents, options: Options) -> SetBuilder:
    aligned = AlignedVariables(contents, contents.named("value", options.value or "value"))
    others = {each.name: each for each in aligned.others()}
    if "altitude" in others and not options.named_vertical():
        options = replace(options, altitude="altitude")
    builder = SetBuilder(aligned, options)
    if "qcflag" in others:
        described = "REJECTION" in others["qcflag"].text("provider_comment")
        builder.good &= ~_rejected(builder.rows.labels(others["qcflag"]), described=described)
    if "obs_flag" in others:
        builder.good &= builder.rows.numbers(others["obs_flag"]) != 0
    builder.locate()
    if vertical := find_vertical(aligned, options):
        builder.add_vertical(vertical)
    for name in _KEPT:
        if name in others and not (vertical and vertical.variable.name == name):
            builder.keep(others[name])
    if "elevation" in others:
        builder.add_elevation(others["elevation"])
    if site := contents.text("site_code"):
        builder.keep(constant("station", site), "station")
    elif "obspack_id" in others:  # daily files mix sites: package~gas_site_project_lab_selection~number
        names = builder.rows.labels(others["obspack_id"])
        sites = [(name.partition("~")[2] + "_").split("_")[1].upper() for name in names]
        builder.columns["station"] = np.array(sites, dtype=str)
    builder.add_error(find_error(aligned, options))
    if as_fraction(options.units or builder.units["value"] or ""):
        builder.attrs["value"].update(molar_mass_attribute(contents.text("dataset_parameter")), air="dry")
    return builder


def _rejected(flags: np.ndarray, *, described: bool) -> np.ndarray:
    """NOAA's three characters start with a full stop unless rejected. Other laboratories have other codes."""
    distinct = {flag for flag in set(flags) if len(flag) == 3}
    if not described and not any("." in flag for flag in distinct):
        return np.zeros(len(flags), bool)
    return np.isin(flags, [flag for flag in distinct if flag[0] != "."])


def _read_obspack(source: Source, options: Options) -> xr.Dataset:
    with open_contents(source) as contents:
        if options.value is None:
            warn_of_other_gas(source.path, contents.text("dataset_parameter"), options.variable)
        return _gather_obspack(contents, options).finish(source.path)


def _describe_obspack(source: Source) -> list[str]:
    with open_contents(source) as contents:
        builder = _gather_obspack(contents, Options())
    about = [
        text for key in ("dataset_parameter", "site_name", "dataset_project") if (text := contents.text(key))
    ]
    lines = [*builder.summary(), *value_lines([builder.aligned.value], has_error="error" in builder.columns)]
    return ["; ".join(about), *lines] if about else lines


OBSPACK = Reader("NOAA ObsPack in NetCDF", _is_obspack, _read_obspack, _describe_obspack, PLACING_OPTIONS)
