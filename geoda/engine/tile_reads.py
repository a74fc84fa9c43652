"""Reading one tile of a dask array inside the task that needs it.

An analysis reads its prior twice. If both passes depended on the prior's own keys, every chunk would
stay in memory between them. So the tasks that serve a single tile are folded into the task that uses
the tile, and only data, futures and work that tiles have in common remain dependencies.
Chunks that span several tiles are read in parts where they can be, and otherwise afresh in each pass.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import accumulate, product
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.array.core import slices_from_chunks
from dask.core import flatten
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef
from dask.typing import Key
from dask.utils import format_bytes

from geoda.engine.chunk_views import View, view_of
from geoda.engine.tiles import chunk_budget
from geoda.errors import warn

_SHARED = -1
# Holding less than this at once is not worth a warning.
_HARMLESS_BYTES = 2**29


class _Piece(NamedTuple):
    key: Key
    source: tuple[slice, ...]  # within the chunk
    target: tuple[slice, ...]  # within the tile


def tile_reads(
    array: da.Array, tiles: Sequence[tuple[slice, ...]], *, finished: Container[str], small: bool = False
) -> tuple[list[GraphNode], dict[Key, Any]]:
    """A task argument that gives each tile, and the part of the array's graph that those depend on.

    Keys whose name is in `finished` belong to the graph being built, and are only referred to. The chunks
    of a `small` array are computed once, whatever the tiles.
    """
    keys = list(flatten(array.__dask_keys__()))
    graph = {key: value for key, value in array.dask.cull(set(keys)).items() if _name(key) not in finished}
    nodes = convert_legacy_graph(graph, all_keys=array.dask)
    offsets = [(0, *accumulate(sizes)) for sizes in array.chunks]
    name, fresh = array.name, {}
    if not small and _cuts_chunks(offsets, tiles):
        if views := _views(keys, nodes):
            key = f"geoda_chunks-{uuid4().hex}"
            reads: list[GraphNode] = [
                Task(None, _read_views, TaskRef(key), tile, _data_producer=True) for tile in tiles
            ]
            return reads, {key: DataNode(key, _ViewedArray(name, offsets, array.dtype, views))}
        if not all(_is_held(key, nodes) for key in keys):
            _warn_if_held_at_once(array, tiles)
            name = f"geoda_chunk-{uuid4().hex}"
            whole = _folded_reads(array, array.name, offsets, slices_from_chunks(array.chunks), nodes)
            for chunk, read in zip(keys, whole, strict=True):
                own = (name, *chunk[1:])
                fresh[own] = Task(own, np.asarray, read, _data_producer=read.data_producer)
    reads = _folded_reads(array, name, offsets, tiles, {} if fresh else nodes)
    needed = _with_ancestors(nodes | fresh, (key for read in reads for key in read.dependencies))
    return reads, {key: graph[key] for key in needed if key in graph} | fresh


def _folded_reads(
    array: da.Array,
    name: str,
    offsets: Sequence[Sequence[int]],
    tiles: Sequence[tuple[slice, ...]],
    nodes: Mapping[Key, GraphNode],
) -> list[GraphNode]:
    pieces = [_pieces(name, offsets, tile) for tile in tiles]
    # A single tile is in memory whole either way, so it is read once.
    private = _private_keys(nodes, pieces) if len(tiles) > 1 else [[]]
    reads = []
    for number, (tile, own_pieces, own_keys) in enumerate(zip(tiles, pieces, private, strict=True)):
        shape = tuple(len(range(size)[part]) for size, part in zip(array.shape, tile, strict=True))
        places = [(piece.source, piece.target) for piece in own_pieces]
        chunks = (TaskRef(piece.key) for piece in own_pieces)
        loads = any(not isinstance(nodes[key], Alias) for key in own_keys)
        key = (f"tile-{name}", number)
        read = Task(key, _assemble, shape, array.dtype, places, *chunks, _data_producer=loads)
        reads.append(Task.fuse(read, *(nodes[key] for key in own_keys)) if own_keys else read)
    return reads


def _cuts_chunks(offsets: Sequence[Sequence[int]], tiles: Sequence[tuple[slice, ...]]) -> bool:
    starts = [set(edges) for edges in offsets]
    return any((part.start or 0) not in own for tile in tiles for part, own in zip(tile, starts, strict=True))


def _is_held(key: Key, nodes: Mapping[Key, GraphNode]) -> bool:
    """Is the chunk in memory already, here or on a cluster?"""
    return not isinstance(nodes.get(key), Task | Alias) or nodes[key].dependencies == {key}


def _warn_if_held_at_once(array: da.Array, tiles: Sequence[tuple[slice, ...]]) -> None:
    cut = [axis for axis, part in enumerate(tiles[0]) if part != slice(None)]
    held = int(array.nbytes)
    for axis in cut:
        held = held * max(array.chunks[axis]) // array.shape[axis]
    if held > max(_HARMLESS_BYTES, 4 * chunk_budget()):
        warn(
            f"A variable of shape {array.shape} is computed in chunks of {array.chunksize}, so "
            f"{format_bytes(held)} of it must be in memory at once. Make it in chunks of a few rows from "
            "the start: use geoda.open_ensemble, or give xarray chunks= for the horizontal dimensions."
        )


class _ViewedArray(NamedTuple):
    name: str
    offsets: Sequence[Sequence[int]]
    dtype: np.dtype
    views: Mapping[Key, View]


def _views(keys: Sequence[Key], nodes: Mapping[Key, GraphNode]) -> dict[Key, View] | None:
    # Values in the graph or on the cluster are better left as they are, a chunk to a key.
    if any(isinstance(node, DataNode) and isinstance(node.value, np.ndarray) for node in nodes.values()):
        return None
    views = {}
    for key in keys:
        if (found := view_of(TaskRef(key), nodes)) is None:
            return None
        views[key] = found[0]
    return views


def _read_views(array: _ViewedArray, tile: tuple[slice, ...]) -> np.ndarray:
    shape = [len(range(edges[-1])[part]) for edges, part in zip(array.offsets, tile, strict=True)]
    values = np.empty(shape, array.dtype)
    for piece in _pieces(array.name, array.offsets, tile):
        if values[piece.target].size:
            values[piece.target] = array.views[piece.key](piece.source)
    return values


def _name(key: Key) -> Any:
    return key[0] if isinstance(key, tuple) else key


def _pieces(name: str, offsets: Sequence[Sequence[int]], tile: tuple[slice, ...]) -> list[_Piece]:
    per_axis = []
    for edges, part in zip(offsets, tile, strict=True):
        start, stop, _ = part.indices(edges[-1])
        overlaps = []
        for chunk in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
            low, high = max(start, edges[chunk]), min(stop, edges[chunk + 1])
            source = slice(low - edges[chunk], high - edges[chunk])
            overlaps.append((chunk, source, slice(low - start, high - start)))
        per_axis.append(overlaps)
    return [
        _Piece((name, *(o[0] for o in overlap)), tuple(o[1] for o in overlap), tuple(o[2] for o in overlap))
        for overlap in product(*per_axis)
    ]


def _private_keys(nodes: Mapping[Key, GraphNode], pieces: Sequence[Sequence[_Piece]]) -> list[list[Key]]:
    """For each tile, the tasks that no other tile needs."""
    owners: dict[Key, int] = {}
    for tile, own_pieces in enumerate(pieces):
        pending = [piece.key for piece in own_pieces]
        while pending:
            key = pending.pop()
            if key in nodes and owners.get(key) not in (tile, _SHARED):
                owners[key] = _SHARED if key in owners else tile
                pending.extend(nodes[key].dependencies)
    private: list[list[Key]] = [[] for _ in pieces]
    for key, owner in owners.items():
        if owner != _SHARED and not isinstance(nodes[key], DataNode):
            private[owner].append(key)
    return private


def _with_ancestors(nodes: Mapping[Key, GraphNode], keys: Iterable[Key]) -> set[Key]:
    found: set[Key] = set()
    pending = list(keys)
    while pending:
        key = pending.pop()
        if key not in found:
            found.add(key)
            pending.extend(nodes[key].dependencies if key in nodes else ())
    return found


def _assemble(
    shape: tuple[int, ...],
    dtype: np.dtype,
    places: Sequence[tuple[tuple[slice, ...], tuple[slice, ...]]],
    *chunks: np.ndarray,
) -> np.ndarray:
    if len(chunks) == 1:
        return np.asarray(chunks[0], dtype)[places[0][0]]
    tile = np.empty(shape, dtype)
    for (source, target), chunk in zip(places, chunks, strict=True):
        tile[target] = np.asarray(chunk)[source]
    return tile
