"""The NetCDF files of many cycles as one lazy Dataset, of which only the first file is opened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from xarray.conventions import decode_cf_variable

from geoda.cycling.states import TIME
from geoda.errors import InputError
from geoda.io.netcdf_files import locked_netcdf
from geoda.io.states.ensembles import open_state
from geoda.state.layout import describe


class Part(NamedTuple):
    path: Path
    times: Sequence[float]  # seconds since 1970
    digests: Mapping[str, str | None]  # by variable; None for one that has times


def open_series(parts: Sequence[Part]) -> xr.Dataset:
    """A variable without times gets them if it differs between the files. Where it is absent it is NaN."""
    first = open_state(parts[0].path)
    variables, coords, opened = {}, set(first.coords), {parts[0].path: first}
    for name in dict.fromkeys(name for part in parts for name in part.digests):
        holders = [part for part in parts if name in part.digests]
        if holders[0].path not in opened:
            opened[holders[0].path] = open_state(holders[0].path)
        like, digests = opened[holders[0].path].variables.get(name), {part.digests[name] for part in holders}
        if like is None or name == TIME:
            continue
        if TIME not in like.dims and len(digests) == 1:
            variables[name] = like
        elif name not in like.dims:
            variables[name] = _along_time(name, like, parts, complete=len(holders) == len(parts))
        elif name != describe(first).member_dim:  # Members with changing labels go by their places.
            other = next(part for part in holders if part.digests[name] != holders[0].digests[name])
            raise InputError(
                f"{holders[0].path} and {other.path} differ in {name!r}, so they cannot be joined. Open "
                "them one by one."
            )
    time = first.variables[TIME]
    seconds = np.concatenate([part.times for part in parts])
    dates = np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]").astype(time.dtype)
    variables[TIME] = xr.Variable(TIME, dates, time.attrs)
    return xr.Dataset(variables, attrs=first.attrs).set_coords(coords & variables.keys())


def _along_time(name: str, like: xr.Variable, parts: Sequence[Part], *, complete: bool) -> xr.Variable:
    chunks: dict[Any, Any] = dict(
        zip(like.dims, like.chunks or [(size,) for size in like.shape], strict=True)
    )
    counts = [len(part.times) for part in parts]
    # One chunk for each time, so that reading one reads no other.
    chunks = (chunks if TIME in chunks else {TIME: ()} | chunks) | {TIME: (1,) * sum(counts)}
    places = [
        (part.path if name in part.digests else None, index)
        for part, count in zip(parts, counts, strict=True)
        for index in range(count)
    ]
    dtype = like.dtype if complete or like.dtype.kind not in "iub" else np.dtype(float)
    source = _OverFiles(name, places, tuple(chunks), tuple(map(sum, chunks.values())), dtype)
    meta = np.empty((0,) * len(chunks), dtype)
    array = da.from_array(
        source, tuple(chunks.values()), f"read-{name}-{uuid4().hex}", fancy=False, meta=meta
    )
    encoding = {key: like.encoding[key] for key in ("coordinates", "grid_mapping") if key in like.encoding}
    return xr.Variable(source.dims, array, like.attrs, encoding)


@dataclass(frozen=True, eq=False)
class _OverFiles:
    """A variable that is spread over files, for dask to read."""

    name: str
    places: Sequence[tuple[Path | None, int]]  # of each time
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.dims)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        axis = self.dims.index(TIME)
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        wanted = np.arange(self.shape[axis])[key[axis]]
        shape = np.broadcast_to(0, self.shape)[key].shape
        region = key[:axis] + key[axis + 1 :]
        values = np.empty(shape, self.dtype)
        place = sum(isinstance(part, slice) for part in key[:axis])
        for position, index in enumerate(np.atleast_1d(wanted)):
            slot: Any = (*[slice(None)] * place, position) if wanted.ndim else ...
            values[slot] = self._at(index, region)
        return values

    def _at(self, time: int, region: Sequence[Any]) -> Any:
        path, index = self.places[time]
        if path is None:
            return np.array(None).astype(self.dtype)
        sizes = [size for dim, size in zip(self.dims, self.shape, strict=True) if dim != TIME]
        try:
            with locked_netcdf(path) as file:
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
                stored, clock = file.variables[self.name], file.variables[TIME].__dict__
                own = dict(zip(stored.dimensions, stored.shape, strict=True))
                dims = [dim for dim in own if dim != TIME]
                if [own[dim] for dim in dims[: len(sizes)]] != sizes:
                    raise InputError(
                        f"{self.name!r} in {path} has the dimensions {own}, but the first cycle's are "
                        f"{dict(zip(dims, sizes, strict=False))}. Open the cycles one by one."
                    )
                key = dict(zip(dims, region, strict=False)) | {TIME: index}
                values = np.asarray(stored[tuple(key.get(dim, slice(None)) for dim in own) or ...])
                attrs = dict(stored.__dict__)
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"Cannot read {path} ({error}), though its cycle is recorded. Restore it."
            ) from None
        if clock.get("bounds") == self.name:
            attrs |= {key: clock[key] for key in ("units", "calendar")}
        raw = xr.Variable([f"axis_{n}" for n in range(values.ndim)], values, attrs)
        kind = self.dtype.kind
        return decode_cf_variable(
            self.name,
            raw,
            decode_times=kind in "MmO",
            decode_timedelta=kind == "m",
            stack_char_dim=kind == "S",
        ).values
