"""Open a GRIB file through cfgrib as one Dataset."""

import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from geoda._compat.xarray import lazy_values
from geoda.errors import InputError, note
from geoda.io.paths import unused_name
from geoda.state.intervals import GRIB_STATISTICS, STEP_RANGE

_SCAN_KEYS = ("scanningMode", "Ni", "Nj", "projString")
# The bits of the scanning mode (GRIB2 flag table 3.4).
_WESTWARD, _NORTHWARD, _BY_COLUMNS, _ALTERNATING = 128, 64, 32, 16
# ecCodes lays out these grids' positions row by row towards the north-east, whatever the mode.
_ALWAYS_NORTH_EAST = ("lambert", "mercator", "polar_stereographic")
_OPTIONS: dict[str, Any] = {
    "errors": "raise",  # the default skips damaged messages and clashing variables
    "ignore_keys": ["dataType"],  # a control forecast is one more member
    "read_keys": ["pv", *_SCAN_KEYS],  # pv holds the hybrid coefficients
}
# ECMWF files its surface pressure and orography under model level 1.
_SURFACE_FIELDS = ("lnsp", "z")


def open_grib(path: Path) -> xr.Dataset:
    """Every variable of the file, lazily indexed. Coordinates that differ between variables get a suffix."""
    try:
        import cfgrib
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{path} is GRIB, which needs geoda's grib extra: pip install cfgrib eccodes ({error})."
        ) from error
    options: dict[str, Any] = {"cache": False, "decode_timedelta": True}
    location = str(path.absolute())
    try:
        # Without an index, cfgrib scans the file again for each variable. None is left beside the input.
        with TemporaryDirectory() as folder:
            keywords = _OPTIONS | {"indexpath": str(Path(folder, "{short_hash}.idx"))}
            try:
                parts = [xr.open_dataset(location, engine="cfgrib", backend_kwargs=dict(keywords), **options)]
            except cfgrib.DatasetBuildError:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", FutureWarning)
                    parts = cfgrib.open_datasets(location, backend_kwargs=keywords, **options)
        kinds = {each.attrs.get("GRIB_stepType") for part in parts for each in part.data_vars.values()}
        ranges = {} if kinds.isdisjoint(GRIB_STATISTICS) else _step_ranges(path)
    except (EOFError, KeyError, ValueError, eccodes.CodesInternalError) as error:
        raise InputError(f"Cannot open {path} as GRIB ({error}). It may be truncated or damaged.") from error
    state = _united([_without_nominal_level(_in_rows(part)) for part in parts])
    state = _with_step_ranges(state, ranges)
    state.encoding = {"source": location}
    return state


def _step_ranges(path: Path) -> dict[tuple[int, str, int], float]:
    """The hours that each sum, mean or extreme covers, by parameter, kind and last second of the forecast.

    cfgrib keeps only the end of a range. Of two messages with the same end, it reads the first.
    """
    import eccodes

    ranges: dict[tuple[int, str, int], float] = {}
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file, headers_only=True)) is not None:
            try:
                if (kind := eccodes.codes_get(message, "stepType")) in GRIB_STATISTICS:
                    eccodes.codes_set(message, "stepUnits", "s")
                    parameter, start, end = (
                        eccodes.codes_get(message, key, int) for key in ("paramId", "startStep", "endStep")
                    )
                    ranges.setdefault((parameter, kind, end), (end - start) / 3600)
            except eccodes.CodesInternalError:
                continue  # a step in months, say, whose values stay instants
            finally:
                eccodes.codes_release(message)
    return ranges


def _with_step_ranges(state: xr.Dataset, ranges: dict[tuple[int, str, int], float]) -> xr.Dataset:
    """CF's bounds would not do: the variables of one file share their times, but not their ranges."""
    for name in map(str, list(state.data_vars)):
        variable = state.variables[name]
        own = variable.encoding["coordinates"].split()
        steps = [state.variables[key] for key in own if state.variables[key].dtype.kind == "m"]
        if steps and variable.attrs.get("GRIB_stepType") in GRIB_STATISTICS:
            kind = variable.attrs.get("GRIB_paramId", 0), variable.attrs["GRIB_stepType"]
            ends = np.round(steps[0].values / np.timedelta64(1, "s"))
            hours = np.reshape([ranges.get((*kind, end), np.nan) for end in ends.flat], ends.shape)
            attrs = {"long_name": f"time that each value of {name} covers", "units": "h"}
            variable.encoding["coordinates"] += f" {STEP_RANGE.format(name)}"
            state = state.assign_coords({STEP_RANGE.format(name): (steps[0].dims, hours, attrs)})
    return state


def _in_rows(part: xr.Dataset) -> xr.Dataset:
    """The fields in plain rows, each value at its own position, in whatever order they were scanned.

    cfgrib takes every field for rows, and turns alternate ones only on the grids that it makes 2-D.
    """
    scans = {
        name: {key: variable.attrs.pop(f"GRIB_{key}", None) for key in _SCAN_KEYS}
        for name, variable in part.data_vars.items()
    }
    first = next(iter(part.data_vars), None)
    if first is None or "longitude" not in part.variables:
        return part
    mode, columns, rows, projection = scans[first].values()
    dims = tuple(dict.fromkeys(part.latitude.dims + part.longitude.dims))
    if None in (mode, columns, rows) or columns * rows != np.prod([part.sizes[dim] for dim in dims]):
        return part  # a reduced or unstructured grid

    for name, scan in scans.items():
        own = scan["scanningMode"]
        if own & _BY_COLUMNS or (own & _ALTERNATING and len(dims) == 1):
            note(f"The values of {name!r} are stored in scanning mode {own}, and were put into plain rows.")
            variable = part.variables[name]
            read = partial(_read_in_rows, variable.copy(deep=False), own, (rows, columns), len(dims))
            variable.data = lazy_values(read, variable.shape, variable.dtype)

    latitude, longitude = part.latitude.values, part.longitude.values
    if "longitude" in dims:
        if mode & _WESTWARD and longitude[0] < longitude[-1]:
            longitude = longitude[::-1]
    elif part[first].attrs.get("GRIB_gridType") not in _ALWAYS_NORTH_EAST:
        if mode & _BY_COLUMNS:
            latitude, longitude = (a.reshape(columns, rows).T.reshape(a.shape) for a in (latitude, longitude))
    elif mode & (_WESTWARD | _NORTHWARD) != _NORTHWARD:
        latitude, longitude = _mirrored(latitude, longitude, mode, projection)
    return part.assign_coords(
        latitude=part.variables["latitude"].copy(data=latitude),
        longitude=part.variables["longitude"].copy(data=longitude),
    )


def _mirrored(
    latitude: np.ndarray, longitude: np.ndarray, mode: int, projection: str
) -> tuple[np.ndarray, np.ndarray]:
    """Positions that lead away from the first point in the directions of the scanning mode."""
    from pyproj import Proj

    to_map = Proj(projection, force_over=True)
    x, y = to_map(np.unwrap(longitude, period=360) if "merc" in projection else longitude, latitude)
    x = x.flat[0] + np.abs(x - x.flat[0]) * (-1 if mode & _WESTWARD else 1)
    y = y.flat[0] + np.abs(y - y.flat[0]) * (1 if mode & _NORTHWARD else -1)
    longitude, latitude = to_map(x, y, inverse=True)
    return latitude, longitude % 360


def _read_in_rows(
    source: xr.Variable, mode: int, grid: tuple[int, int], rank: int, key: tuple[Any, ...]
) -> np.ndarray:
    """Part of a variable of cfgrib's, with its last `rank` axes put into the plain rows of `grid`."""
    values = np.array(source[key[:-rank]].values)
    lines = values.reshape(-1, *grid)
    if mode & _ALTERNATING and rank == 2:  # cfgrib has turned what it took for rows
        lines[:, 1::2] = lines[:, 1::2, ::-1]
    if mode & _BY_COLUMNS:
        lines = lines.reshape(-1, *grid[::-1])
    if mode & _ALTERNATING:
        lines[:, 1::2] = lines[:, 1::2, ::-1]
    if mode & _BY_COLUMNS:
        lines = lines.swapaxes(1, 2)
    return lines.reshape(values.shape)[(..., *key[-rank:])]


def _without_nominal_level(part: xr.Dataset) -> xr.Dataset:
    level = part.variables.get("hybrid")
    if level is not None and level.size == 1 and level == 1 and set(part.data_vars) <= set(_SURFACE_FIELDS):
        part = part.drop_vars("hybrid")
        for variable in part.data_vars.values():
            variable.attrs["GRIB_typeOfLevel"] = "surface"
    for variable in part.data_vars.values():
        coefficients = variable.attrs.pop("GRIB_pv", None)
        if coefficients is not None and str(variable.attrs.get("GRIB_typeOfLevel")).startswith("hybrid"):
            variable.attrs["GRIB_pv"] = np.asarray(coefficients, np.float64)
    return part


def _united(parts: list[xr.Dataset]) -> xr.Dataset:
    """One Dataset from cfgrib's hypercubes; the largest keeps its names."""
    variables: dict[Any, xr.Variable] = {}
    coordinates: dict[Any, xr.Variable] = {}
    parts = sorted(parts, key=lambda part: -part.nbytes)
    for part in parts:
        taken = {*variables, *coordinates, *part.variables}
        renamed = {
            name: unused_name(name, taken)
            for name, variable in part.variables.items()
            if name in variables or (name in coordinates and not variable.equals(coordinates[name]))
        }
        listed = {name: part[name].encoding.get("coordinates", "").split() for name in part.data_vars}
        own = {
            renamed.get(name, name): [
                str(renamed.get(other, other))
                for other in part[name].coords
                if other in words or not words or part[other].ndim
            ]
            for name, words in listed.items()
        }
        part = part.rename(renamed)
        for name in part.data_vars:
            variables[name] = part.variables[name]
            # Scalar coordinates belong to a whole Dataset; this records which ones are the variable's own.
            variables[name].encoding["coordinates"] = " ".join(own[name])
        coordinates |= {name: part.variables[name] for name in part.coords}
    return xr.Dataset(variables, coordinates, parts[0].attrs)
