"""The last few large grids, kept so that a cycle does not rebuild their search structures."""

import hashlib
from collections.abc import Callable, Hashable
from threading import Lock

import numpy as np

from geoda.state.model import HorizontalGrid

_MOST_GRIDS = 8
_MOST_POINTS = 4_000_000  # over all grids; a point takes up to about 150 bytes
_grids: dict[Hashable, HorizontalGrid] = {}
_lock = Lock()


def recent(build: Callable[..., HorizontalGrid], kind: Hashable, *arrays: np.ndarray) -> HorizontalGrid:
    """`build(*arrays)`, or the grid already built for this kind and these very values.

    A grid is built from copies, so later changes to a state cannot reach it.
    """
    digests = [(a.shape, a.dtype.str, hashlib.sha256(np.ascontiguousarray(a).data).digest()) for a in arrays]
    key = (kind, *digests)
    with _lock:
        grid = _grids.pop(key, None) or build(*(array.copy() for array in arrays))
        _grids[key] = grid
        while (
            len(_grids) > _MOST_GRIDS or sum(g.shape[0] * g.shape[1] for g in _grids.values()) > _MOST_POINTS
        ):
            del _grids[next(iter(_grids))]
    return grid
