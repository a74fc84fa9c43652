"""One variable from many files, seen as a single array that dask can slice."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoda._compat.xarray import lazy_values, reader_of

_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True, eq=False)
class Stack:
    """Lazily indexed variables laid end to end along `member_dim`.

    Indexing reads the wanted part of each file straight into the result, so a chunk is one task however
    many files there are. A piece without `member_dim` serves for all the members of its file.
    """

    pieces: Sequence[xr.Variable]
    counts: Sequence[int]  # members in each piece
    dims: tuple[Hashable, ...]
    member_dim: Hashable

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = {**self.pieces[0].sizes, self.member_dim: sum(self.counts)}
        return tuple(sizes[dim] for dim in self.dims)

    @property
    def ndim(self) -> int:
        return len(self.dims)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{piece.dtype for piece in self.pieces})

    def as_variable(self) -> xr.Variable:
        """The stack as a lazily indexed variable, so that it can be a piece of another stack."""
        values = lazy_values(self.__getitem__, self.shape, self.dtype, takes_arrays=True)
        return xr.Variable(self.dims, values, self.pieces[0].attrs, common_encoding(self.pieces))

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - sum(part is not None for part in key))
        parts = [part for part in key if part is not None]
        wanted = {
            dim: np.atleast_1d(np.arange(size)[part])
            for dim, size, part in zip(self.dims, self.shape, parts, strict=True)
        }
        block = np.empty([len(indices) for indices in wanted.values()], self.dtype)
        if block.size:
            self._fill(block, wanted)
        # Integers drop their axis and None adds one, as in NumPy.
        return block[tuple(part if part is None else 0 if _is_integer(part) else slice(None) for part in key)]

    def _fill(self, block: np.ndarray, wanted: dict[Hashable, np.ndarray]) -> None:
        members = wanted[self.member_dim]
        others = {dim: _compact(indices) for dim, indices in wanted.items() if dim != self.member_dim}
        by_member = np.moveaxis(block, self.dims.index(self.member_dim), 0)
        starts = np.cumsum([0, *self.counts])
        owners = np.searchsorted(starts, members, side="right") - 1
        order = np.argsort(owners, kind="stable")
        reads = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        if "filter_by_keys" in self.pieces[0].encoding and self.ndim > 2:
            # cfgrib holds every wanted message whole before it cuts out the part asked for.
            reads = list(np.arange(len(members))[:, None])
        for places in reads:
            owner = owners[places[0]]
            piece = self.pieces[owner]
            selection = dict(others)
            if self.member_dim in piece.dims:
                selection = {self.member_dim: _compact(members[places] - starts[owner]), **others}
            # Loaded before it is transposed: a lazy transpose would index point by point.
            values = _read_part(piece, tuple(selection[dim] for dim in piece.dims))
            by_member[_compact(places)] = values.transpose([piece.dims.index(dim) for dim in selection])


def common_encoding(pieces: Sequence[xr.Variable]) -> dict:
    """The first file's encoding, without its packing if that would not suit the other files' values."""
    encoding = dict(pieces[0].encoding)
    if any(str(piece.encoding.get(key)) != str(encoding.get(key)) for piece in pieces for key in _PACKING):
        return {key: value for key, value in encoding.items() if key not in _PACKING}
    return encoding


def _read_part(variable: xr.Variable, key: tuple[slice | np.ndarray, ...]) -> np.ndarray:
    """`variable[key].values`. Most fields bypass xarray's indexing, which is slower than the read."""
    read = reader_of(variable) if all(isinstance(part, slice) for part in key) else None
    return read(key) if read else variable[key].values


def _is_integer(part: Any) -> bool:
    return not isinstance(part, slice) and np.ndim(part) == 0


def _compact(indices: np.ndarray) -> slice | np.ndarray:
    """The indices as a slice, if they are a run."""
    is_run = len(indices) == 1 or np.all(np.diff(indices) == 1)
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_run else indices
