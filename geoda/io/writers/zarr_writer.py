"""Write Datasets that are already in CF's stored form (see `io/cf`) as Zarr stores, piece by piece."""

import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import gcd, isfinite, prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda.engine.streaming import Region, Stream
from geoda.errors import GeodaError
from geoda.io.cf.stored_form import StoredDataset
from geoda.io.staging import writing

# Format 3 has no agreed form yet for characters or consolidated metadata, and fewer readers.
ZARR_FORMAT: Any = 2
_SMALLEST_CHUNK_BYTES = 2**18
_LARGEST_CHUNK_BYTES = 2**24
_COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}


def require_zarr(label: Path) -> None:
    """Raise GeodaError, naming the store `label`, unless zarr 3 or later is installed."""
    try:
        import zarr
    except ImportError:
        found = "it is not installed"
    else:
        if int(zarr.__version__.partition(".")[0]) >= 3:
            return
        found = f"found {zarr.__version__}"
    raise GeodaError(
        f"Writing {label} needs zarr 3 or later; {found}. Run `pip install 'geoda[zarr]'`, or write NetCDF."
    )


@contextmanager
def zarr_store(path: Path, stored: StoredDataset, *, compress: bool, label: Path) -> Iterator[list[Stream]]:
    """Create the store with all values that are in memory, and yield the streams that fill in the rest.

    `label` is the name that errors give the store.
    """
    import zarr

    streams = []
    with writing(label):
        folder = zarr.storage.LocalStore(path.absolute())
        group = zarr.create_group(folder, zarr_format=ZARR_FORMAT, attributes=as_json(stored.attrs))
        for name, variable in stored.variables.items():
            store = partial(_store, define_array(group, name, variable, compress), threading.Lock(), label)
            if variable.chunks is not None:
                streams.append(Stream(variable.data, store))
            elif variable.size:
                store(tuple(slice(0, size) for size in variable.shape), variable.values)
    yield streams
    with writing(label):
        zarr.consolidate_metadata(folder, zarr_format=ZARR_FORMAT)


def define_array(
    group: Any, name: str, variable: xr.Variable, compress: bool, chunks: Mapping[Any, int] | None = None
) -> Any:
    """`chunks` replaces the usual chunk size of the dimensions that it names."""
    attrs = dict(variable.attrs)
    fill_value = attrs.pop("_FillValue", None)
    return group.create_array(
        name,
        shape=variable.shape,
        dtype=str if variable.dtype.kind in "OU" else variable.dtype.newbyteorder("="),
        chunks=tuple(map((chunks or {}).get, variable.dims, _stored_chunk(variable))),
        fill_value=fill_value,
        compressors=_COMPRESSOR if compress else None,
        attributes=as_json(attrs) | {"_ARRAY_DIMENSIONS": list(map(str, variable.dims))},
        config={"write_empty_chunks": True},  # without a fill value, an absent chunk is undefined
    )


def as_json(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes with every value in a form that JSON can hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not isfinite(value):
            return json.dumps(value)  # JSON has no such numbers; this is how Zarr spells them in fill values
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return {key: plain(value) for key, value in attrs.items()}


def _stored_chunk(variable: xr.Variable) -> tuple[int, ...]:
    """Zarr's chunks are all alike. Unless they divide dask's, those on a border are written twice."""
    chunks = variable.chunks or [(size,) for size in variable.shape]
    itemsize = max(variable.dtype.itemsize, 1)
    shape = [max(gcd(*(sizes[:-1] or sizes)), 1) for sizes in chunks]
    for axis in reversed(range(len(shape))):
        if prod(shape) * itemsize < _SMALLEST_CHUNK_BYTES:
            shape[axis] = max(*chunks[axis], 1)
    for axis, size in enumerate(shape):
        most = max(1, _LARGEST_CHUNK_BYTES // (prod(shape[axis + 1 :]) * itemsize))
        if size <= most:
            break
        shape[axis] = next(part for part in range(most, 0, -1) if size % part == 0)
        if len(chunks[axis]) == 1:
            shape[axis] = most
    return tuple(shape)


def _store(target: Any, lock: Any, label: Path, region: Region, values: np.ndarray) -> None:
    values = np.asarray(values)
    with lock, writing(label):  # two regions may share a stored chunk
        if values.dtype.kind in "OU":
            target[region] = values.astype(object) if region else str(values)
        else:
            target[region] = values
