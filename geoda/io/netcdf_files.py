"""Opening NetCDF files so that no other thread, damage or later format can end or mislead the process."""

import mmap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from geoda._compat.xarray import NETCDF_LOCK, may_be_open_in_xarray, never_close
from geoda._version import FORMAT_VERSION
from geoda.errors import InputError
from geoda.state.time_units import date_coder


@contextmanager
def locked_netcdf(path: Path, mode: str = "r", **options: Any) -> Iterator[netCDF4.Dataset]:
    """The open file, with the library to this thread alone: it is not thread-safe, even between files.

    The lock is xarray's and is not reentrant, so the block must open no other file and compute nothing lazy.
    """
    with NETCDF_LOCK, _opened(path, mode, **options) as file:
        yield file


def load_netcdf(path: Path, **decoding: Any) -> xr.Dataset:
    """The whole file. `xarray.load_dataset` holds the lock for the values, but not for the attributes."""
    with locked_netcdf(path) as file:
        store, dropped = NetCDF4DataStore(file, lock=False), decoding.get("drop_variables")
        coder = date_coder(xr.open_dataset(store, engine="store", decode_cf=False, drop_variables=dropped))
        dataset = xr.open_dataset(store, engine="store", decode_times=coder, **decoding).load()
    dataset.set_close(None)
    dataset.encoding["source"] = str(path.absolute())
    return dataset


def _opened(path: Path, mode: str, **options: Any) -> netCDF4.Dataset:
    if mode == "r" and not options and may_be_open_in_xarray(path):
        # HDF5 shares a file among its handles, and crashes on text once a second one has been closed.
        with open(path, "rb") as stored:
            options = {"memory": mmap.mmap(stored.fileno(), 0, access=mmap.ACCESS_READ)}
    kind: Any = netCDF4.Dataset
    file: netCDF4.Dataset = kind.__new__(kind)
    try:
        kind.__init__(file, path, mode, **options)
    except Exception:
        # netCDF-C crashes on closing a file whose attributes it failed to read, and the garbage collector
        # would close it.
        never_close(file)
        raise
    return file


def require_known_version(attrs: Mapping[Any, Any], path: object) -> None:
    """Refuse a file or store, by its global attributes, that a later geoda wrote. Others' have no version."""
    found = attrs.get("geoda_format_version", FORMAT_VERSION)
    if not any(np.array_equal(found, known) for known in range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"{path} has format version {found}, and this geoda reads up to {FORMAT_VERSION}. Upgrade geoda."
        )
