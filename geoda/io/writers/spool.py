"""Park lazy arrays on disk, so that what arrives tile by tile can be read back member by member."""

import mmap
import os
from dataclasses import dataclass
from math import prod
from typing import IO, Any

import numpy as np
import xarray as xr

from geoda.engine.streaming import Region, Stream

_MAPPED_BYTES = 2**25


@dataclass(frozen=True)
class Spooled:
    """An array in a scratch file. It is mapped only during an access, so its pages do not pile up."""

    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._mapped()[key])

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        # A tile's rows lie all over the array, and the system may map megabytes around each of them.
        step = prod(self.shape[1:]) * self.dtype.itemsize
        if len(region) < 2 or len(values) * step <= _MAPPED_BYTES:
            self._mapped()[region] = values
            return
        for index, part in enumerate(values, region[0].start):
            Spooled(self.file, self.offset + index * step, self.shape[1:], self.dtype)[region[1:]] = part

    def _mapped(self) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, mmap.mmap(self.file.fileno(), 0), self.offset)


Values = np.ndarray | Spooled


def spool(file: IO[bytes], variable: xr.Variable) -> tuple[Values, list[Stream]]:
    """The variable's values, and the streams that must run before they are read."""
    if variable.chunks is None or not variable.size:
        return variable.values, []
    start = os.fstat(file.fileno()).st_size
    size = -(-prod(variable.shape) * variable.dtype.itemsize // mmap.PAGESIZE) * mmap.PAGESIZE
    # With the space reserved, a full disk is an error here rather than a signal during a mapped write.
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), start, size)
    else:
        file.truncate(start + size)
    parked = Spooled(file, start, variable.shape, variable.dtype)
    return parked, [Stream(variable.data, parked.__setitem__)]
