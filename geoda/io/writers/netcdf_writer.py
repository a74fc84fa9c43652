"""Write Datasets that are already in CF's stored form (see `io/cf`), piece by piece."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from geoda._compat.xarray import NETCDF_LOCK
from geoda.engine.streaming import Region, Stream
from geoda.errors import GeodaError
from geoda.io.cf.stored_form import StoredDataset
from geoda.io.staging import writing

_STORED_CHUNK_BYTES = 2**22
# Tiles written into a contiguous variable are scattered in short runs, which is several times slower.
_CONTIGUOUS_BYTES = 2**25
_PLAIN_CHUNK_BYTES = 2**18


@contextmanager
def netcdf_file(path: Path, stored: StoredDataset, *, compress: bool, label: Path) -> Iterator[list[Stream]]:
    """Create the file with all values that are in memory, and yield the streams that fill in the rest.

    `label` is the name that errors give the file.
    """
    with _writing(label):
        file = netCDF4.Dataset(path, "w", format="NETCDF4")
    try:
        streams = []
        with _writing(label):
            file.set_fill_off()  # every value gets written; filling first would write the file twice
            file.setncatts(stored.attrs)
            sizes = {dim: size for each in stored.variables.values() for dim, size in each.sizes.items()}
            for dim, size in sizes.items():
                file.createDimension(str(dim), None if dim in stored.unlimited_dims else size)
            targets = {
                name: _define(file, str(name), variable, compress)
                for name, variable in stored.variables.items()
            }
        for name, variable in stored.variables.items():
            store = partial(_store, targets[name], label)
            if variable.chunks is not None:
                streams.append(Stream(variable.data, store))
            elif variable.size:
                store(tuple(slice(0, size) for size in variable.shape), variable.values)
        yield streams
    except BaseException:
        with suppress(GeodaError), _writing(label):
            file.close()
        raise
    with _writing(label):
        file.close()


@contextmanager
def _writing(label: Path) -> Iterator[None]:
    # The library is not thread-safe, and other threads may be reading.
    with writing(label), NETCDF_LOCK:
        yield


def _define(file: netCDF4.Dataset, name: str, variable: xr.Variable, compress: bool) -> netCDF4.Variable:
    attrs = dict(variable.attrs)
    is_text = variable.dtype.kind in "OU"
    options: dict[str, Any] = {"fill_value": attrs.pop("_FillValue", None)}
    grows = any(file.dimensions[str(dim)].isunlimited() for dim in variable.dims)
    tiled = (
        variable.chunks is not None and variable.data.npartitions > 1 and variable.nbytes > _CONTIGUOUS_BYTES
    )
    if (compress or grows or tiled) and not is_text and variable.ndim and variable.size:
        options["chunksizes"] = _stored_chunk(
            variable, _STORED_CHUNK_BYTES if compress else _PLAIN_CHUNK_BYTES
        )
        if compress:
            options |= {"compression": "zlib", "complevel": 1, "shuffle": True}
    datatype: Any = str if is_text else variable.dtype.newbyteorder("=")
    target = file.createVariable(name, datatype, tuple(map(str, variable.dims)), **options)
    target.set_auto_maskandscale(False)
    target.set_auto_chartostring(False)
    if "chunksizes" in options:
        target.set_var_chunk_cache(size=1)  # whole chunks are written, so caching them gains nothing
    target.setncatts(attrs)
    return target


def _stored_chunk(variable: xr.Variable, most_bytes: int) -> list[int]:
    """A divisor of the dask chunks so that nothing is compressed twice."""
    shape = [max(sizes) for sizes in variable.chunks] if variable.chunks else list(variable.shape)
    for axis, size in enumerate(shape):
        most = max(1, most_bytes // (int(np.prod(shape[axis + 1 :])) * variable.dtype.itemsize))
        if size <= most:
            break
        whole = size == variable.shape[axis]
        shape[axis] = most if whole else next(part for part in range(most, 0, -1) if size % part == 0)
    return shape


def _store(target: netCDF4.Variable, label: Path, region: Region, values: np.ndarray) -> None:
    values = np.asarray(values)
    with _writing(label):
        if values.dtype.kind in "OU":
            target[region or ...] = values.astype(object) if region else str(values)
        else:
            target[region or ...] = values
