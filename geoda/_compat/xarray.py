"""xarray's lazy indexing, and what it takes to share the NetCDF library with xarray.

Without lazy indexing, values are read when their file is opened.
"""

import inspect
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray, NetCDF4DataStore

from geoda._compat import find

Read = Callable[[tuple[Any, ...]], np.ndarray]
"""Gives the values at an index, which has an integer or a slice for each axis."""

_LazyArray, _adapter, _Support = (
    find("xarray.core.indexing", name)
    for name in ("LazilyIndexedArray", "explicit_indexing_adapter", "IndexingSupport")
)
_NEVER_CLOSED: list[netCDF4.Dataset] = []


def lazy_values(read: Read, shape: tuple[int, ...], dtype: np.dtype, *, takes_arrays: bool = False) -> Any:
    """Data for a Variable, of which only the parts that are asked for are read.

    With `takes_arrays`, `read` also accepts arrays of indices, each of which selects along its own axis.
    """
    support = getattr(_Support, "OUTER" if takes_arrays else "BASIC", None)
    if None in (_LazyArray, _adapter, support):
        _announce_loading()
        return read((slice(None),) * len(shape))
    return _LazyArray(_ReadOnDemand(read, shape, dtype, support))


class _ReadOnDemand(BackendArray):
    def __init__(self, read: Read, shape: tuple[int, ...], dtype: np.dtype, support: Any) -> None:
        self.read, self.shape, self.dtype, self.support = read, shape, dtype, support

    def __getitem__(self, key: Any) -> np.ndarray:
        return _adapter(key, self.shape, self.support, self.read)


def reader_of(variable: xr.Variable) -> Read | None:
    """The `read` behind a variable, if that is known to hold `lazy_values` unindexed and undecoded."""
    try:
        data: Any = variable._data
        if type(data) is _LazyArray and isinstance(data.array, _ReadOnDemand):
            is_whole = all(isinstance(part, slice) and part == slice(None) for part in data.key.tuple)
            return data.array.read if is_whole else None
    except AttributeError:
        pass
    return None


def is_in_memory(variable: xr.Variable) -> bool:
    """Whether a variable's values are loaded. If xarray does not say, all but a dask array's are."""
    if (known := getattr(variable, "_in_memory", None)) is None:
        _announce_loading()
        return variable.chunks is None
    return known


@cache
def _announce_loading() -> None:
    logging.getLogger("geoda").warning(
        "geoda cannot read lazily with xarray %s, so it loads whole files. Upgrade geoda.", xr.__version__
    )


def _netcdf_lock() -> Any:
    if lock := find("xarray.backends.netCDF4_", "NETCDF4_PYTHON_LOCK"):
        return lock
    default = getattr(inspect.signature(NetCDF4DataStore).parameters.get("lock"), "default", None)
    return default if hasattr(default, "acquire") else threading.Lock()


NETCDF_LOCK = _netcdf_lock()
"""Held for every call of the NetCDF and HDF5 libraries, by xarray too. It is not reentrant."""


def may_be_open_in_xarray(path: Path) -> bool:
    """Whether xarray holds this file open through HDF5. If it does not say, any HDF5 file may be."""
    files = find("xarray.backends.file_manager", "FILE_CACHE")
    if files is None:
        with suppress(OSError), open(path, "rb") as start:
            return start.read(4) == b"\x89HDF"
        return False
    for file in map(files.get, files):
        if isinstance(file, netCDF4.Dataset) and file.isopen() and file.disk_format == "HDF5":
            with suppress(OSError):
                if Path(file.filepath()).samefile(path):
                    return True
    return False


def never_close(file: netCDF4.Dataset) -> None:
    """Keep the garbage collector from closing a file, at the cost of its descriptor."""
    if flag := getattr(netCDF4.Dataset, "_isopen", None):
        flag.__set__(file, 0)
    else:
        _NEVER_CLOSED.append(file)
