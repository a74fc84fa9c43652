"""A Zarr store that grows along time by CF NetCDF files, and that a kill at any moment leaves whole.

Its consolidated metadata are replaced last. Until then readers see the store as it was, and a second
attempt writes the same chunks again.
"""

import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import cftime
import dask.array as da
import netCDF4
import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.cf.references import REFERENCES
from geoda.io.netcdf_files import locked_netcdf, require_known_version
from geoda.io.staging import flush, writing
from geoda.io.writers.zarr_writer import ZARR_FORMAT, as_json, define_array

_TIME = "time"
_LAST = "geoda_last_cycle"
_CONSOLIDATED = ".zmetadata"
_TIMES_PER_CHUNK = 256  # of a coordinate or a single number, which are read for all times at once


def last_appended(store: Path) -> int:
    """The number of the last part that the store holds whole; 0 if there is none."""
    return int(_metadata(store).get(".zattrs", {}).get(_LAST, 0))


def append(store: Path, source: Path, number: int, *, compress: bool) -> None:
    """Add the times of a file, unless the store already has the part of this number."""
    import zarr

    before = _metadata(store)
    if number <= before.get(".zattrs", {}).get(_LAST, 0):
        return
    with writing(store), _stored(source) as file:
        if not before:
            shutil.rmtree(store, ignore_errors=True)
            zarr.create_group(store.absolute(), zarr_format=ZARR_FORMAT, attributes=as_json(file.__dict__))
        group = zarr.open_group(store.absolute(), zarr_format=ZARR_FORMAT, use_consolidated=False)
        start = before[f"{_TIME}/.zarray"]["shape"][0] if before else 0
        times = slice(start, start + len(file.dimensions[_TIME]))
        known = [key.removesuffix("/.zarray") for key in before if key.endswith("/.zarray")]
        names, growing = list(dict.fromkeys([_TIME, *known, *file.variables])), _growing(file)
        for name in names:
            variable = file.variables.get(name)
            if name not in known:
                shutil.rmtree(store / name, ignore_errors=True)
                _create(group, variable, start if name in growing else None, compress)
            elif _TIME not in before[f"{name}/.zattrs"]["_ARRAY_DIMENSIONS"]:
                continue
            _fill(group[name], variable, times, source)
        group.attrs[_LAST] = number
        _commit(store, names)


def fixed_variables(store: Path) -> set[str]:
    """Those without time, which have the values of the first part."""
    return {
        key.removesuffix("/.zattrs")
        for key, attrs in _metadata(store).items()
        if key.endswith("/.zattrs") and _TIME not in attrs["_ARRAY_DIMENSIONS"]
    }


def tidy(store: Path) -> None:
    """Remove what a killed process had begun to write."""
    for path in list(store.rglob("*.partial")):
        if path.is_file():
            path.unlink()


def _metadata(store: Path) -> dict[str, Any]:
    try:
        metadata = dict(json.loads((store / _CONSOLIDATED).read_bytes())["metadata"])
    except FileNotFoundError:
        return {}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{store / _CONSOLIDATED} is damaged ({error!r}). Restore it from a copy.") from None
    require_known_version(metadata.get(".zattrs", {}), store)
    return metadata


@contextmanager
def _stored(source: Path) -> Iterator[netCDF4.Dataset]:
    with locked_netcdf(source) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def _growing(file: netCDF4.Dataset) -> set[str]:
    """What has times, and the fields and counters that a later file could change."""
    texts = (
        str(each.__dict__.get(key, ""))
        for each in file.variables.values()
        for key in (*REFERENCES, "coordinates")
    )
    placing = set(re.findall(r"[^\s:]+", " ".join(texts)))
    return {
        name
        for name, each in file.variables.items()
        if _TIME in each.dimensions
        or (each.ndim != 1 and name not in placing and np.dtype(each.dtype).kind in "fiu")
    }


def _create(group: Any, variable: Any, earlier: int | None, compress: bool) -> None:
    """With so many `earlier` times, all missing; None for a variable without time."""
    sizes, attrs = dict(zip(variable.dimensions, variable.shape, strict=True)), dict(variable.__dict__)
    if earlier is not None:
        sizes = (sizes if _TIME in sizes else {_TIME: 1} | sizes) | {_TIME: 1}
        if " since " in str(attrs.get("units")):  # Each file has units of its own.
            attrs["units"] = f"seconds since {attrs['units'].partition(' since ')[2]}"
    dtype = np.dtype(object if variable.dtype is str else variable.dtype)
    like = xr.Variable(tuple(sizes), da.empty(tuple(sizes.values()), dtype=dtype, chunks=-1), attrs)
    chunks = {_TIME: _TIMES_PER_CHUNK} if earlier is not None and like.size <= 2 else {}
    array = define_array(group, variable.name, like, compress, chunks)
    if earlier is not None:
        _fill(array, None, slice(0, earlier), Path())


def _fill(array: Any, variable: Any, times: slice, source: Path) -> None:
    """Chunk by chunk. Without a variable, the times are marked as missing."""
    array = array.with_config({"write_empty_chunks": True})
    dims, folder = array.attrs["_ARRAY_DIMENSIONS"], Path(array.store.root) / array.path
    sizes = {dim: size for dim, size in zip(dims, array.shape, strict=True) if dim != _TIME}
    if variable is not None:
        own = dict(zip(variable.dimensions, variable.shape, strict=True))
        if [each for each in own.items() if each[0] != _TIME] != list(sizes.items()):
            raise InputError(
                f"{variable.name!r} in {source} has the dimensions {own}, but earlier cycles had {sizes}. "
                "One store needs one grid and ensemble size; write NetCDF instead."
            )
    if _TIME in dims:
        array.resize(tuple(sizes.get(dim, times.stop) for dim in dims))
    spans = [
        [slice(n, n + 1) for n in range(times.start, times.stop)]
        if dim == _TIME
        else [slice(first, min(first + step, size)) for first in range(0, size, step)]
        for dim, size, step in zip(dims, array.shape, array.chunks, strict=True)
    ]
    for region in product(*spans):
        array[region] = (
            array.fill_value or 0
            if variable is None
            else _values(variable, dict(zip(dims, region, strict=True)), times.start, array)
        )
        # The source is removed next, so a power cut must not lose the chunk.
        place = tuple(span.start // step for span, step in zip(region, array.chunks, strict=True))
        flush(folder / array.metadata.encode_chunk_key(place))
    flush(folder)


def _values(variable: Any, region: Mapping[str, slice], start: int, array: Any) -> Any:
    within = dict(region)
    if _TIME in region:
        within[_TIME] = slice(region[_TIME].start - start, region[_TIME].stop - start)
    values = np.asarray(variable[tuple(within[dim] for dim in variable.dimensions) or ...])
    clock = variable.group().variables[_TIME]
    # Bounds are in the units of their coordinate.
    own = clock if variable.name == clock.__dict__.get("bounds") else variable
    if _TIME in region and " since " in (units := str(own.__dict__.get("units"))):
        attrs = json.loads((Path(array.store.root) / own.name / ".zattrs").read_bytes())
        calendar, known = own.__dict__.get("calendar", "standard"), np.isfinite(values)
        values = values.copy()
        if known.any():
            dates = cftime.num2date(values[known], units, calendar)
            values[known] = cftime.date2num(dates, attrs["units"], calendar)
    shape = [each.stop - each.start for each in region.values()]
    return values.reshape(shape) if shape else values[()]


def _commit(store: Path, names: list[str]) -> None:
    keys = [".zgroup", ".zattrs", *(f"{name}/{part}" for name in names for part in (".zarray", ".zattrs"))]
    metadata = {key: json.loads((store / key).read_bytes()) for key in keys}
    draft = store / f"{_CONSOLIDATED}.partial"
    draft.write_text(json.dumps({"metadata": metadata, "zarr_consolidated_format": 1}), "utf-8")
    flush(draft)
    os.replace(draft, store / _CONSOLIDATED)
    flush(store)
