"""The footprints of particle models, as sensitivities: NAME and OpenGHG, STILT, and FLEXPART."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError, listing, warn
from geoda.io.paths import Paths, expand_paths
from geoda.io.states.state_files import open_file
from geoda.observations.gases import GASES, gases_named
from geoda.state.conventions import LATITUDE, LONGITUDE
from geoda.state.labels import on_coordinates_of
from geoda.units import conversion, convertible

_UNITS = "(mol/mol)/(mol/m2/s)"
_EDGES = ["north", "east", "south", "west"]
_AIR_KG_PER_MOL = 0.02897  # as in FLEXPART
_BLOCK_VALUES = 2**22
_STILT_NAME = re.compile(r"(\d{10}|\d{12})_(-?[\d.]+)_(-?[\d.]+)_")


class _Receptors(NamedTuple):
    """What one file holds."""

    footprint: xr.DataArray  # (obs, step, lat, lon), lazy, in `_UNITS`
    felt: np.ndarray  # (obs or 1, step): the time of the fluxes that each step feels
    time: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    boundary: Any = None  # (obs, edge)


def open_footprints(paths: Paths, *, flux: xr.DataArray | None = None, units: str = "ppb") -> xr.Dataset:
    """The footprints in NetCDF files of NAME or OpenGHG, STILT or FLEXPART, lazily and along `obs`.

    The Dataset has `footprint` in (mol/mol)/(mol/m2/s), summed over the time before each observation, with
    the coordinates `time`, `receptor_latitude`, `receptor_longitude` and `file`. If the files say where the
    particles left the domain, `boundary` is the share that left by each `edge`, less any chemical loss.

    Args:
        paths: A file, a pattern or a list. The observations keep this order.
        flux: A surface flux with units, whose grid holds the footprints'. The Dataset then has the flux's
            coordinates, and also `enhancement`: footprint times flux, which is the sensitivity to a scale
            factor. Each of several times begins its interval, unless all lie within a day or a month, as
            noon and the 16th do. Those are the middles.
        units: The mole fraction in which `enhancement` is wanted.
    """
    files = expand_paths(paths)
    parts = [_read(path) for path in files]
    grid = parts[0].footprint.isel(obs=0, step=0, drop=True)
    for number, (path, part) in enumerate(zip(files, parts, strict=True)):
        if not all(part.footprint.indexes[dim].equals(grid.indexes[dim]) for dim in grid.dims):
            if part.footprint.shape[2:] != grid.shape:
                raise InputError(f"{path} is on another grid than {files[0]}. Open them one by one.")
            parts[number] = part._replace(footprint=on_coordinates_of(part.footprint, grid, str(path)))

    variables = {}
    if flux is not None:
        flux = _molar_flux(flux, grid, units)
        grid = flux.isel(time=0, drop=True)
        enhancement = [(each.footprint.data * _flux_at(flux, each.felt)).sum(axis=1) for each in parts]
        attrs = {"long_name": "mole fraction that each cell's flux adds", "units": units}
        variables["enhancement"] = (("obs", *grid.dims), da.concatenate(enhancement), attrs)
    summed = da.concatenate([each.footprint.data.sum(axis=1) for each in parts])
    variables["footprint"] = (("obs", *grid.dims), summed, {"units": _UNITS})
    coords: dict[Any, Any] = {
        "time": ("obs", np.concatenate([each.time for each in parts])),
        "receptor_latitude": ("obs", np.concatenate([each.latitude for each in parts])),
        "receptor_longitude": ("obs", np.concatenate([each.longitude for each in parts])),
        "file": ("obs", np.repeat([path.name for path in files], [len(each.time) for each in parts])),
    }
    lacking = [path.name for path, each in zip(files, parts, strict=True) if each.boundary is None]
    if not lacking:
        attrs = {"long_name": "share of the air that came through each edge", "units": "1"}
        variables["boundary"] = (("obs", "edge"), da.concatenate([each.boundary for each in parts]), attrs)
        coords["edge"] = _EDGES
    elif len(lacking) < len(files):
        warn(f"The footprints have no `boundary`, since {listing(lacking, limit=3)} lack particle locations.")
    return xr.Dataset(variables, coords | {dim: grid[dim].variable for dim in grid.dims})


def _read(path: Path) -> _Receptors:
    file = open_file(path)
    names = {"latitude": "lat", "longitude": "lon"}
    file = file.rename({old: new for old, new in names.items() if old in file.dims and new not in file})
    for name, read in {"fp": _name, "srr": _name, "foot": _stilt, "spec001_mr": _flexpart}.items():
        if name in file:
            if not {"lat", "lon"} <= {*file[name].dims} & {*file.coords} or not file[name].size:
                raise InputError(
                    f"{path}: {name!r} is on {dict(file[name].sizes)}, expected values on latitude and "
                    "longitude. Open it with xarray, and pass it to linear_observations yourself."
                )
            if "time" not in file or file["time"].dtype.kind != "M":
                raise InputError(f"{path} has no `time` that can be read as dates; correct its units.")
            try:
                return read(path, file, file[name])
            except KeyError as fault:
                raise InputError(f"{path} has {name!r} but lacks {str(fault).split('. ')[0]}.") from None
    raise InputError(
        f"{path} holds no footprints: expected NAME's 'fp' or 'srr', STILT's 'foot' or FLEXPART's "
        f"'spec001_mr', found {listing(file.data_vars)}."
    )


def _lazy(path: Path, array: xr.DataArray, obs: str | None, step: str | None, scale: float) -> xr.DataArray:
    """The array on (obs, step, lat, lon), in blocks of bounded size."""
    if extra := {*array.dims} - {obs, step, "lat", "lon"}:
        raise InputError(f"{path}: {array.name!r} has the unexpected dimensions {listing(extra)}.")
    maps = max(_BLOCK_VALUES // (array.sizes["lat"] * array.sizes["lon"]), 1)
    chunks = {obs: max(maps // array.sizes.get(step, 1), 1), step: maps}
    stored = dict(zip(array.dims, array.encoding.get("chunksizes") or (), strict=False)).get(obs or step, 0)
    if maps / 2 < stored <= 4 * maps and not (obs and step):  # Else each would be unpacked several times.
        chunks[obs or step] = stored
    variable = array.variable.chunk({dim: chunks.get(str(dim), -1) for dim in array.dims})
    data = variable.set_dims([obs or "obs", step or "step", "lat", "lon"]).data
    coords = {dim: array[dim].variable for dim in ("lat", "lon")}
    return xr.DataArray(data if scale == 1 else data * scale, coords, ("obs", "step", "lat", "lon"))


def _scale(path: Path, array: xr.DataArray) -> float:
    """Both formats fix their units, so a file that states none has those."""
    stated = str(array.attrs.get("units") or _UNITS)
    if not convertible(stated, _UNITS):
        raise InputError(f"{path}: {array.name!r} is in {stated!r}, expected {_UNITS!r} or a multiple of it.")
    return conversion(stated, _UNITS)[0]


def _name(path: Path, file: xr.Dataset, footprint: xr.DataArray) -> _Receptors:
    """A footprint for each time, in the layout of Bristol's ACRG or that of the PARIS project."""
    time, boundary = np.atleast_1d(file["time"].values), None
    if all(f"particle_locations_{edge[0]}" in file for edge in _EDGES):
        shares, lifetime = [], pd.to_numeric(file.attrs.get("species_lifetime_hrs", np.nan), errors="coerce")
        for edge in _EDGES:
            share = file[f"particle_locations_{edge[0]}"].chunk(time=512).astype(float)
            if lifetime > 0:
                share = share * np.exp(-file[f"mean_age_particles_{edge[0]}"].chunk(time=512) / lifetime)
            shares.append(share.sum([dim for dim in share.dims if dim != "time"]).data)
        boundary = da.stack(shares, axis=1)
    north, east = (np.broadcast_to(file.get(f"release_{dim}", np.nan), time.shape) for dim in ("lat", "lon"))
    lazy = _lazy(path, footprint, "time", None, _scale(path, footprint))
    return _Receptors(lazy, time[:, None], time, north, east, boundary)


def _stilt(path: Path, file: xr.Dataset, footprint: xr.DataArray) -> _Receptors:
    """One receptor, which only the file's name describes. Its times begin the hours before it."""
    steps = np.atleast_1d(file["time"].values)
    if named := _STILT_NAME.search(path.name):
        time = pd.to_datetime(named[1].ljust(12, "0"), format="%Y%m%d%H%M", errors="coerce").to_datetime64()
        north, east = pd.to_numeric([named[3], named[2]], errors="coerce")
    elif len(steps) == 1:
        time, north, east = steps[0], np.nan, np.nan
    else:
        raise InputError(
            f"{path}: its {len(steps)} times could be receptors, or the hours before one. For the hours, "
            "name it as STILT does: 201512100000_-111.85_40.77_5_foot.nc. For receptors, rename its "
            "variable 'foot' to 'fp'."
        )
    felt = steps + np.timedelta64(30 * (len(steps) > 1), "m")
    lazy = _lazy(path, footprint, None, "time", _scale(path, footprint))
    return _Receptors(lazy, felt[None], np.array([time], "M8[ns]"), np.array([north]), np.array([east]))


def _flexpart(path: Path, file: xr.Dataset, residence: xr.DataArray) -> _Receptors:
    """A backward run with a field for each release. A surface flux enters its lowest layer."""
    wanted = {"ldirect": -1, "ind_source": 1, "ind_receptor": 2}
    if wrong := [
        f"{key.upper()}={file.attrs.get(key)}" for key in wanted if file.attrs.get(key) != wanted[key]
    ]:
        raise InputError(
            f"{path} was run with {', '.join(wrong)}. Mole fractions follow only from a backward run in "
            "s m3 kg-1: run FLEXPART with LDIRECT=-1, IND_SOURCE=1 and IND_RECEPTOR=2."
        )
    if file["RELSTART"].size != residence.sizes["pointspec"]:
        raise InputError(f"{path} merges its releases. Run FLEXPART with IOUTPUTFOREACHRELEASE=1.")
    if "spec002_mr" in file:
        warn(f"{path} has several species; the footprints are those of the first.")
    lowest = residence.isel(height=0, drop=True)
    scale = _AIR_KG_PER_MOL / float(file["height"][0])  # A height is the top of its layer.
    ages = [_lazy(path, each, "pointspec", "time", scale) for each in lowest.transpose("nageclass", ...)]
    # A backward run starts at its end date, and stamps each mean with the earlier end of its interval.
    start = pd.to_datetime(f"{file.attrs['iedate']}{file.attrs['ietime']}", format="%Y%m%d%H%M%S")
    time = (start + pd.to_timedelta(file["RELSTART"].values, unit="s")).to_numpy()
    felt = file["time"].values + np.timedelta64(abs(int(file.attrs["loutaver"])) // 2, "s")
    north, east = ((file[f"{name}1"].values + file[f"{name}2"].values) / 2 for name in ("RELLAT", "RELLNG"))
    return _Receptors(sum(ages[1:], ages[0]), felt[None], time, north, east)


def _molar_flux(flux: Any, grid: xr.DataArray, units: str) -> xr.DataArray:
    """The flux under the footprints as (time, y, x), scaled so that their product is in these units."""
    if not isinstance(flux, xr.DataArray):
        raise InputError(f"flux= takes one DataArray, such as dataset['flux']; found {type(flux).__name__}.")
    if not convertible(units, "mol/mol"):
        raise InputError(f"units= must be a mole fraction, such as 'ppb' or 'ppm'; found {units!r}.")
    stated, scale = str(flux.attrs.get("units") or "1"), conversion("mol/mol", units)[0]
    words = " ".join(map(str, (flux.name, flux.attrs.get("species"), flux.attrs.get("standard_name"))))
    gases = set() if "expressed_as" in words else gases_named(words)
    grams = flux.attrs.get("molar_mass") or (GASES[gases.pop()].molar_mass if len(gases) == 1 else None)
    if convertible(stated, "mol m-2 s-1"):
        scale *= conversion(stated, "mol m-2 s-1")[0]
    elif not convertible(stated, "g m-2 s-1"):
        raise InputError(
            f"flux= has the units {flux.attrs.get('units')!r}, expected moles or mass by area and time. "
            "State them, as in flux.assign_attrs(units='mol m-2 s-1')."
        )
    elif grams:
        scale *= conversion(stated, "g m-2 s-1")[0] / float(grams)
    else:
        raise InputError(
            f"flux= is in {stated!r}, and names no gas. Give the grams of it that go to a mole, as in "
            "flux.assign_attrs(molar_mass=16.043)."
        )
    flux = flux.squeeze([dim for dim in flux.dims if flux.sizes[dim] == 1], drop=True)
    flux = flux if "time" in flux.dims else flux.drop_vars("time", errors="ignore").expand_dims("time")
    dims = [
        dim for names in (LATITUDE.names, LONGITUDE.names) for dim in flux.dims if str(dim).lower() in names
    ]
    has_dates = flux.sizes["time"] == 1 or flux["time"].dtype.kind == "M"
    if len(dims) != 2 or flux.ndim != 3 or not has_dates or not all(dim in flux.coords for dim in dims):
        raise InputError(
            f"flux= is on {dict(flux.sizes)}, expected coordinates of latitude, longitude and perhaps "
            "`time`, with real dates. Rename them, and select or sum the others."
        )
    # The flux's own labels travel as spare coordinates, and then take the footprints' place.
    flux = flux.reset_coords(drop=True).assign_coords({f"own_{dim}": (dim, flux[dim].values) for dim in dims})
    part = on_coordinates_of(flux, grid.rename(lat=dims[0], lon=dims[1]), "flux=")
    part = part.assign_coords({dim: (dim, part[f"own_{dim}"].values, flux[dim].attrs) for dim in dims})
    for dim, centres in zip(dims, (grid["lat"], grid["lon"]), strict=True):
        if centres.size > 1 and np.diff(np.sort(flux[dim])).min() < 0.75 * np.abs(np.diff(centres)).min():
            raise InputError(f"flux= is finer along {dim!r} than the footprints. Average it to their cells.")
    part = part.reset_coords(drop=True).transpose("time", *dims).sortby("time")
    return (
        part.chunk({"time": max(_BLOCK_VALUES // grid.size, 1)} | dict.fromkeys(dims, -1)).astype(float)
        * scale
    )


def _flux_at(flux: xr.DataArray, times: np.ndarray) -> Any:
    """The flux at each of the times (obs or 1, step), as maps."""
    if flux.sizes["time"] == 1:
        return flux.data
    stamps = flux.indexes["time"]
    step, month = np.diff(stamps.values).min(), np.timedelta64(28, "D")
    if step >= month:
        are_starts = (stamps.day == 1).all() and (step < 12 * month or (stamps.month == 1).all())
    else:
        are_starts = not ((stamps - stamps.normalize()).values % step).all()
    known = stamps.values.astype("M8[s]").astype(float)
    rim = np.pad(known, 1, "reflect", reflect_type="odd")
    edges = rim[1:] if are_starts else (rim[1:] + rim[:-1]) / 2
    if step >= month:  # Months differ in length.
        edges = (edges + 10 * 86400).astype("M8[s]").astype("M8[M]").astype("M8[s]").astype(float)
    index = np.searchsorted(edges, times.astype("M8[s]").astype(float), "right") - 1
    if (outside := (index < 0) | (index >= len(known))).any():
        first, last = edges[[0, -1]].astype("M8[s]")
        raise InputError(
            f"flux= covers {first} to {last}, but a footprint needs {times[outside][0].astype('M8[s]')}. "
            "Extend it, or select one time to serve for all."
        )
    return flux.data[index.ravel()].reshape(*index.shape, *flux.shape[1:])
