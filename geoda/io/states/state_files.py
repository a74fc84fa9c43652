"""Open one file of model output as a Dataset whose values stay on disk and that holds no file open."""

import mmap
import os
import warnings
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from geoda._compat.xarray import is_in_memory, lazy_values, reader_of
from geoda.errors import InputError, listing, note
from geoda.io.cf.stored_form import with_original_dimensions, with_original_labels
from geoda.io.netcdf_files import locked_netcdf, require_known_version
from geoda.io.paths import file_kind, reading, require_whole
from geoda.io.states.grib import open_grib
from geoda.io.states.hdf5_offsets import contiguous_extents, read_slab
from geoda.state.default_fill import FLOAT_FILL, mask_default_fill, without_fill
from geoda.state.time_units import date_coder, explicit_origin

# A read passes each stored chunk once, so a larger cache would only cost memory.
_CHUNK_CACHE_BYTES = 2**16
_KEPT_VALUES = 1024
# Mapped pages count against a worker's memory limit while the read lasts.
_MAPPED_FILE_BYTES = 2**27


def open_file(path: Path) -> xr.Dataset:
    """The decoded contents of a NetCDF file, GRIB file or Zarr store, lazily indexed but not chunked."""
    kind = file_kind(path)
    if kind not in ("netcdf", "grib", "zarr"):
        found = "a text file" if kind == "text" else "not in a format that geoda knows"
        raise InputError(f"{path} is {found}; model states must be NetCDF, GRIB or Zarr.")
    require_whole(path)
    if kind == "grib":
        return open_grib(path)
    raw = _raw_netcdf(path) if kind == "netcdf" else _raw_zarr(path)
    require_known_version(raw.attrs, path)
    raw = with_original_dimensions(raw)
    return with_original_labels(_with_direct_reads(mask_default_fill(_decoded(raw, path)), raw))


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class _StoredVariable:
    """Reads the raw values of a NetCDF variable.

    The file is open only during a read, so neither a lock nor a chunk cache outlives a task.
    """

    def __init__(
        self,
        path: Path,
        stamp: tuple[int, int],
        name: str,
        like: xr.Variable,
        extent: tuple[int, int] | None,
        *,
        names_dim: bool,
    ) -> None:
        self.path, self.stamp, self.name = path, stamp, name
        self.names_dim = names_dim  # HDF5 may then know it by another name
        self.shape, self.dtype = like.shape, like.dtype
        # Models write dozens of coefficients; each would cost another opening of every member's file.
        self.kept = like.values if like.size == max(like.shape) <= _KEPT_VALUES else None
        self.offset = extent[0] if extent and extent[1] == like.nbytes else None
        self.stored_dtype = np.dtype(like.encoding.get("dtype", like.dtype))  # with the file's byte order

    def __call__(self, key: tuple[Any, ...]) -> np.ndarray:
        if self.kept is not None:
            return np.array(self.kept[key])
        with reading(self.path, self.name):
            if _stamp(self.path) != self.stamp:
                raise InputError(f"{self.path} has changed since it was opened; open it again.")
            if self.offset is not None:
                with suppress(OSError):  # not every file system can map
                    return self._copy(key, self.offset)
            values = None if self.names_dim else read_slab(self.path, self.name, self.shape, self.dtype, key)
            if values is not None:
                return values
            if self.stamp[0] <= _MAPPED_FILE_BYTES:
                # Opening by name reads the first 4 MB, which takes ten times as long as most slabs do.
                with suppress(OSError, RuntimeError), self.path.open("rb") as file:
                    return self._slab(key, memory=mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            return self._slab(key)

    def _copy(self, key: tuple[Any, ...], offset: int) -> np.ndarray:
        with self.path.open("rb", buffering=0) as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        stored = np.ndarray(self.shape, self.stored_dtype, mapped, offset)
        wanted = stored[key]
        if stored.nbytes <= _MAPPED_FILE_BYTES or wanted.ndim < 3:
            return np.array(wanted, self.dtype)
        values = np.empty(wanted.shape, self.dtype)
        for index, part in enumerate(wanted):
            values[index] = part
            mapped.madvise(mmap.MADV_DONTNEED)
        return values

    def _slab(self, key: tuple[Any, ...], **source: Any) -> np.ndarray:
        with locked_netcdf(self.path, **source) as file:
            variable = file.variables[self.name]
            variable.set_auto_maskandscale(False)
            variable.set_auto_chartostring(False)
            # netCDF loses a variable that is named like a dimension when its cache is resized.
            if isinstance(variable.chunking(), list) and not self.names_dim:
                variable.set_var_chunk_cache(size=_CHUNK_CACHE_BYTES)
            return np.asarray(variable[key], dtype=self.dtype)


def _with_direct_reads(state: xr.Dataset, raw: xr.Dataset) -> xr.Dataset:
    """The state, in which floats whose only decoding is to mask fill values are read without xarray."""
    for name, variable in state.variables.items():
        stored, encoding = reader_of(raw.variables[name]), variable.encoding
        if not isinstance(stored, _StoredVariable) or stored.kept is not None:
            continue
        is_plain = stored.dtype == variable.dtype and variable.dtype.kind == "f"
        if is_plain and not {"scale_factor", "add_offset"} & set(encoding):
            declared = (np.ravel(encoding[key]) for key in ("_FillValue", "missing_value") if key in encoding)
            fill_values = [value for values in declared for value in values if value == value]
            if all(isinstance(value, np.number) for value in fill_values):
                read = partial(_read_masked, stored, fill_values)
                variable.data = lazy_values(read, stored.shape, stored.dtype)
    return state


def _read_masked(stored: _StoredVariable, fill_values: list[Any], key: tuple[Any, ...]) -> np.ndarray:
    values = stored(key)
    for fill_value in fill_values:
        values = np.where(values == fill_value, stored.dtype.type(np.nan), values)
    return without_fill(values, FLOAT_FILL)


def _raw_netcdf(path: Path) -> xr.Dataset:
    absolute, stamp = path.absolute(), _stamp(path)
    try:
        # xarray locks only the reading of values, but the library is no safer while it lists variables.
        with locked_netcdf(absolute) as file:
            store = NetCDF4DataStore(file, lock=False)
            # xarray cannot hold a variable that has a dimension twice, as GEOS's anchor does.
            square = [n for n, each in file.variables.items() if len(set(each.dimensions)) < each.ndim]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Duplicate dimension names")
                opened = xr.open_dataset(
                    store, engine="store", decode_cf=False, cache=False, drop_variables=square
                )
            if square:
                note(f"Variables that have a dimension twice are left out: {listing(square)}.")
            extents = contiguous_extents(absolute, _plain_fields(opened))
            contents: dict[Any, Any] = {}
            for name, variable in opened.variables.items():
                if variable.dims == (name,) or variable.size <= 1 or variable.dtype.kind in "OU":
                    contents[name] = variable.values
                else:
                    extent, names_dim = extents.get(str(name)), name in opened.dims
                    contents[name] = _StoredVariable(
                        absolute, stamp, str(name), variable, extent, names_dim=names_dim
                    )
        variables = {}
        for name, variable in opened.variables.items():  # Outside the lock, since `lazy_values` may read.
            if isinstance(values := contents[name], _StoredVariable):
                # netCDF reads arrays of indices one by one, far slower than the slab around them.
                values = lazy_values(values, values.shape, values.dtype)
            variables[name] = xr.Variable(variable.dims, values, variable.attrs, variable.encoding)
        raw = xr.Dataset(variables, attrs=opened.attrs)
        raw.encoding = opened.encoding | {"source": os.path.abspath(path)}
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Cannot open {path} as NetCDF ({error}). It may be truncated, damaged or still being written."
        ) from error
    if not raw.variables:
        raise InputError(f"{path} has no variables in its root group, where a model state is expected.")
    return raw


def _plain_fields(opened: xr.Dataset) -> list[str]:
    # A variable named like a dimension is stored under another name.
    return [
        str(name)
        for name, variable in opened.variables.items()
        if variable.encoding.get("contiguous")
        and variable.dtype.kind in "iuf"
        and variable.size > _KEPT_VALUES
        and name not in opened.dims
    ]


def _raw_zarr(path: Path) -> xr.Dataset:
    try:
        import zarr  # noqa: F401
    except ImportError:
        raise InputError(f"{path} is a Zarr store; reading it needs `pip install zarr`.") from None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*consolidated metadata")
            raw = xr.open_dataset(path.absolute(), engine="zarr", decode_cf=False, cache=False)
            return _with_checked_reads(raw, path.absolute())
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot open {path} as a Zarr dataset ({error}).") from error


def _with_checked_reads(raw: xr.Dataset, path: Path) -> xr.Dataset:
    """The undecoded contents of the store at `path`, with every later read checked against its state now."""
    for name, variable in raw.variables.items():
        if variable.size and not is_in_memory(variable):
            read = _ZarrVariable(path, str(name), variable)
            variable.data = lazy_values(read, variable.shape, variable.dtype, takes_arrays=True)
    return raw


def _stamp_if_present(path: str) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return -1, -1  # a chunk of nothing but fill values is rightly absent
    return status.st_size, status.st_mtime_ns


class _ZarrVariable:
    """Reads a Zarr array, and fails if it has changed or gone: zarr takes an absent chunk for fill values."""

    def __init__(self, path: Path, name: str, variable: xr.Variable) -> None:
        import zarr

        self.path, self.name, self.source = path, name, variable.to_base_variable()
        self.shape = variable.shape
        stored = zarr.open_array(path / name, mode="r")
        self.metadata, self.file_shape = stored.metadata, stored.shards or stored.chunks
        self.header = f"{path}/{name}/{'.zarray' if self.metadata.zarr_format == 2 else 'zarr.json'}"
        self.header_stamp = _stamp_if_present(self.header)
        counts = [-(-size // step) for size, step in zip(self.shape, self.file_shape, strict=True)]
        self.stamps = np.empty((*counts, 2), np.int64)
        for place in np.ndindex(*counts):
            self.stamps[place] = self._chunk_stamp(place)

    def _chunk_stamp(self, place: tuple[int, ...]) -> tuple[int, int]:
        return _stamp_if_present(f"{self.path}/{self.name}/{self.metadata.encode_chunk_key(place)}")

    def __call__(self, key: tuple[Any, ...]) -> np.ndarray:
        with reading(self.path, self.name):
            try:
                return self.source[key].values
            finally:  # afterwards, so that a change during the read is seen too
                self._require_unchanged(key)

    def _require_unchanged(self, key: tuple[Any, ...]) -> None:
        touched = (
            np.unique(np.arange(size)[part] // step).tolist()
            for size, part, step in zip(self.shape, key, self.file_shape, strict=True)
        )
        if _stamp_if_present(self.header) == self.header_stamp and all(
            self._chunk_stamp(place) == tuple(self.stamps[place]) for place in product(*touched)
        ):
            return
        if not self.path.exists():
            raise FileNotFoundError(self.path)
        raise InputError(f"{self.path} has changed since it was opened; open it again.")


def _decoded(raw: xr.Dataset, path: Path) -> xr.Dataset:
    """Apply CF decoding, leaving as numbers those times whose units or values cannot be read."""
    _require_numeric_packing(raw, path)
    for variable in raw.variables.values():
        if isinstance(units := variable.attrs.get("units"), str):
            variable.attrs["units"] = explicit_origin(units) or units
    with warnings.catch_warnings():
        # These say that dates became cftime objects, or that two fill values are both taken as missing.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        unreadable = {name for name, variable in raw.variables.items() if not _has_readable_times(variable)}
        unreadable |= {str(raw.variables[name].attrs.get("bounds")) for name in unreadable} & set(
            raw.variables
        )
        hidden = {name: raw.variables[name].attrs.pop("units", None) for name in unreadable}
        try:
            # A variable in "days" stays a number unless xarray marked it as a duration.
            state = xr.decode_cf(
                raw,
                decode_times=date_coder(raw),
                decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
            )
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"Cannot decode {path}: {error}") from error
    for name, units in hidden.items():
        if units is not None:
            state.variables[name].attrs["units"] = units
    return state


def _require_numeric_packing(raw: xr.Dataset, path: Path) -> None:
    """A scale or offset that was written as text becomes the number that it spells."""
    for name, variable in raw.variables.items():
        for key in ("scale_factor", "add_offset"):
            if key not in variable.attrs:
                continue
            given = np.asarray(variable.attrs[key])
            try:
                number = float(given.item())
            except (TypeError, ValueError):
                raise InputError(
                    f"The {key} of {name!r} in {path} is {given.tolist()!r}, expected one number; correct it."
                ) from None
            if given.dtype.kind not in "fiu":
                variable.attrs[key] = np.float64(number)


def _has_readable_times(variable: xr.Variable) -> bool:
    if "since" not in str(variable.attrs.get("units", "")):
        return True
    if explicit_origin(str(variable.attrs["units"])) is None:
        return False
    try:
        decoded = xr.decode_cf(xr.Dataset({"probe": variable.to_base_variable()}), decode_timedelta=False)
        if variable.ndim <= 2:
            decoded.load()
    except (ValueError, TypeError, OverflowError):
        return False
    return True
