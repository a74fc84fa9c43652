"""Where the values of a NetCDF-4 variable lie in its file, and reading them without the rest of its header.

Opening a file through the library takes far longer than copying a tile out of it, the more so the more
variables it has, and only one thread may do so at a time. So the HDF5 library behind it is asked.
"""

import ctypes
import inspect
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np

from geoda._compat.xarray import NETCDF_LOCK

_ID = ctypes.c_int64
_NO_ADDRESS = 2**64 - 1
_READ_ONLY = _DEFAULTS = _SET = 0
_SIZES = ctypes.POINTER(ctypes.c_uint64)
_SIGNATURES = {
    "H5Fopen": (_ID, ctypes.c_char_p, ctypes.c_uint, _ID),
    "H5Dopen2": (_ID, _ID, ctypes.c_char_p, _ID),
    "H5Dget_offset": (ctypes.c_uint64, _ID),
    "H5Dget_storage_size": (ctypes.c_uint64, _ID),
    "H5Dget_space": (_ID, _ID),
    "H5Dget_type": (_ID, _ID),
    "H5Dread": (ctypes.c_int, _ID, _ID, _ID, _ID, _ID, ctypes.c_void_p),
    "H5Screate_simple": (_ID, ctypes.c_int, _SIZES, _SIZES),
    "H5Sget_simple_extent_ndims": (ctypes.c_int, _ID),
    "H5Sget_simple_extent_dims": (ctypes.c_int, _ID, _SIZES, _SIZES),
    "H5Sselect_hyperslab": (ctypes.c_int, _ID, ctypes.c_int, _SIZES, _SIZES, _SIZES, _SIZES),
    "H5Tget_native_type": (_ID, _ID, ctypes.c_int),
    "H5Tget_size": (ctypes.c_size_t, _ID),
    "H5Sclose": (ctypes.c_int, _ID),
    "H5Tclose": (ctypes.c_int, _ID),
    "H5Dclose": (ctypes.c_int, _ID),
    "H5Fclose": (ctypes.c_int, _ID),
}


@cache
def _library() -> ctypes.CDLL | None:
    """The HDF5 that netCDF4 is linked to, on systems that find symbols through a module's dependencies."""
    try:
        if tuple(map(int, netCDF4.__hdf5libversion__.split(".")[:2])) < (1, 10):  # identifiers had 32 bits
            return None
        library = ctypes.CDLL(inspect.getfile(netCDF4.Dataset))
        for name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError, TypeError, ValueError):
        return None
    return library


def contiguous_extents(path: Path, names: Iterable[str]) -> dict[str, tuple[int, int]]:
    """The offset and length in bytes of those variables that are stored in one plain piece.

    The caller holds the NetCDF lock.
    """
    library, extents = _library(), dict[str, tuple[int, int]]()
    if library is None or not (names := list(names)) or not _is_hdf5(path):
        return extents
    if (file := library.H5Fopen(os.fsencode(path), _READ_ONLY, _DEFAULTS)) < 0:
        return extents
    try:
        for name in names:
            if (dataset := library.H5Dopen2(file, name.encode(), _DEFAULTS)) >= 0:
                if (offset := library.H5Dget_offset(dataset)) != _NO_ADDRESS:
                    extents[name] = offset, library.H5Dget_storage_size(dataset)
                library.H5Dclose(dataset)
    finally:
        library.H5Fclose(file)
    return extents


def read_slab(
    path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, key: tuple[slice | int, ...]
) -> np.ndarray | None:
    """The stored numbers at `key`; None wherever it takes the netCDF library to read them."""
    picked = [range(size)[part] for size, part in zip(shape, key, strict=True)]
    spans = [each if isinstance(each, range) else range(each, each + 1) for each in picked]
    library = _library()
    is_plain = dtype.kind in "iuf" and all(each and each.step > 0 for each in spans)
    if library is None or not is_plain or not _is_hdf5(path):
        return None
    values = np.empty([len(each) for each in picked if isinstance(each, range)], dtype.newbyteorder("="))
    sizes = ctypes.c_uint64 * len(shape)
    start, step, count = (
        sizes(*row) for row in zip(*((s.start, s.step, len(s)) for s in spans), strict=True)
    )
    with NETCDF_LOCK, ExitStack() as stack:

        def held(handle: int, close: Callable[[int], int]) -> int:
            if handle < 0:
                raise LookupError
            stack.callback(close, handle)
            return handle

        try:
            file = held(library.H5Fopen(os.fsencode(path), _READ_ONLY, _DEFAULTS), library.H5Fclose)
            dataset = held(library.H5Dopen2(file, name.encode(), _DEFAULTS), library.H5Dclose)
            stored = held(library.H5Dget_space(dataset), library.H5Sclose)
            kind = held(library.H5Dget_type(dataset), library.H5Tclose)
            native = held(library.H5Tget_native_type(kind, _DEFAULTS), library.H5Tclose)
            wanted = held(library.H5Screate_simple(len(shape), count, None), library.H5Sclose)
        except LookupError:
            return None
        extent = sizes()
        succeeded = (
            library.H5Tget_size(native) == dtype.itemsize
            and library.H5Sget_simple_extent_ndims(stored) == len(shape)
            and library.H5Sget_simple_extent_dims(stored, extent, None) >= 0
            and tuple(extent) == shape  # a variable may have fewer records than its file
            and library.H5Sselect_hyperslab(stored, _SET, start, step, count, None) >= 0
            and library.H5Dread(dataset, native, wanted, stored, _DEFAULTS, values.ctypes.data) >= 0
        )
    return values.astype(dtype, copy=False) if succeeded else None


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as start:
        return start.read(4) == b"\x89HDF"
