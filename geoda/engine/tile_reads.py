"""Reading one tile of a dask array inside the task that needs it.

An analysis reads its prior twice. If both passes depended on the prior's own keys, every chunk would
stay in memory between them. So the tasks that serve a single tile are folded into the task that uses
the tile, and only data, futures and work that tiles have in common remain dependencies.
Chunks that span several tiles are read in parts where they can be, and otherwise afresh in each pass.
"""

import operator
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise, product
from numbers import Integral
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef
from dask.utils import format_bytes

from geoda._compat.dask import CASTS, INDEXERS, READERS, graph_nodes, loads_data, task
from geoda.engine.tiles import tile_budget
from geoda.errors import GeodaError, warn
from geoda.state.default_fill import without_fill

Key = Any  # of a dask graph
# Gives a part of a chunk. The slices have a start and a stop, neither negative, and no step.
View = Callable[[tuple[slice, ...]], np.ndarray]
Shaped = tuple[View, tuple[int, ...]]

_POINTWISE = (
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    operator.neg,
    *CASTS,
    without_fill,
)
_LONGEST_CHAIN = 50
_SHARED = -1
# Holding less than this at once is not worth a warning.
_HARMLESS_BYTES = 2**29


class _Overlap(NamedTuple):
    """What a chunk and a tile have in common."""

    key: Key
    source: tuple[slice, ...]  # within the chunk
    target: tuple[slice, ...]  # within the tile


def chunk_keys(array: da.Array) -> list[Key]:
    """The key of each of a dask array's chunks, in C order."""
    return [(array.name, *index) for index in np.ndindex(*array.numblocks)]


def chunk_slices(chunks: Sequence[Sequence[int]]) -> list[tuple[slice, ...]]:
    """Where each chunk lies in an array, in C order. `chunks` has their lengths along each axis."""
    return list(product(*([slice(*ends) for ends in pairwise((0, *accumulate(sizes)))] for sizes in chunks)))


def tile_reads(
    array: da.Array, tiles: Sequence[tuple[slice, ...]], *, finished: Container[str], small: bool = False
) -> tuple[list[GraphNode], dict[Key, Any]]:
    """A task argument that gives each tile, and the part of the array's graph that those depend on.

    Keys whose name is in `finished` belong to the graph being built, and are only referred to. The chunks
    of a `small` array are computed once, whatever the tiles.
    """
    keys = chunk_keys(array)
    graph = {key: value for key, value in array.dask.cull(set(keys)).items() if _name(key) not in finished}
    if (nodes := graph_nodes(graph, array.dask)) is None:
        raise GeodaError(
            f"geoda cannot read the task graphs of dask {dask.__version__}, so it cannot work on a lazy "
            "state. Load the state first with .load(), upgrade geoda, or install an earlier dask."
        )
    offsets = [(0, *accumulate(sizes)) for sizes in array.chunks]
    name, fresh = array.name, {}
    if not small and _cuts_chunks(offsets, tiles):
        if views := _views(keys, nodes):
            key = f"geoda_chunks-{uuid4().hex}"
            reads: list[GraphNode] = [
                task(None, _read_views, TaskRef(key), tile, loads=True) for tile in tiles
            ]
            return reads, {key: DataNode(key, _ViewedArray(name, offsets, array.dtype, views))}
        if not all(_is_held(key, nodes) for key in keys):
            _warn_if_held_at_once(array, tiles)
            name = f"geoda_chunk-{uuid4().hex}"
            whole = _folded_reads(array, array.name, offsets, chunk_slices(array.chunks), nodes)
            for chunk, read in zip(keys, whole, strict=True):
                own = (name, *chunk[1:])
                fresh[own] = task(own, np.asarray, read, loads=loads_data(read))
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
    overlaps = [_overlaps(name, offsets, tile) for tile in tiles]
    # A single tile is in memory whole either way, so it is read once.
    private = _private_keys(nodes, overlaps) if len(tiles) > 1 else [[]]
    reads = []
    for number, (tile, own_overlaps, own_keys) in enumerate(zip(tiles, overlaps, private, strict=True)):
        shape = tuple(len(range(size)[part]) for size, part in zip(array.shape, tile, strict=True))
        places = [(overlap.source, overlap.target) for overlap in own_overlaps]
        chunks = (TaskRef(overlap.key) for overlap in own_overlaps)
        loads = any(not isinstance(nodes[key], Alias) for key in own_keys)
        key = (f"tile-{name}", number)
        read = task(key, _assemble, shape, array.dtype, places, *chunks, loads=loads)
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
    if held > max(_HARMLESS_BYTES, 4 * tile_budget()):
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
        if (found := _view_of(TaskRef(key), nodes)) is None:
            return None
        views[key] = found[0]
    return views


def _read_views(array: _ViewedArray, tile: tuple[slice, ...]) -> np.ndarray:
    shape = [len(range(edges[-1])[part]) for edges, part in zip(array.offsets, tile, strict=True)]
    values = np.empty(shape, array.dtype)
    for overlap in _overlaps(array.name, array.offsets, tile):
        if values[overlap.target].size:
            values[overlap.target] = array.views[overlap.key](overlap.source)
    return values


def _name(key: Key) -> Any:
    return key[0] if isinstance(key, tuple) else key


def _overlaps(name: str, offsets: Sequence[Sequence[int]], tile: tuple[slice, ...]) -> list[_Overlap]:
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
        _Overlap((name, *(o[0] for o in overlap)), tuple(o[1] for o in overlap), tuple(o[2] for o in overlap))
        for overlap in product(*per_axis)
    ]


def _private_keys(nodes: Mapping[Key, GraphNode], overlaps: Sequence[Sequence[_Overlap]]) -> list[list[Key]]:
    """For each tile, the tasks that no other tile needs."""
    owners: dict[Key, int] = {}
    for tile, own_overlaps in enumerate(overlaps):
        pending = [overlap.key for overlap in own_overlaps]
        while pending:
            key = pending.pop()
            if key in nodes and owners.get(key) not in (tile, _SHARED):
                owners[key] = _SHARED if key in owners else tile
                pending.extend(nodes[key].dependencies)
    private: list[list[Key]] = [[] for _ in overlaps]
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


def _view_of(node: Any, nodes: Mapping[Key, GraphNode], depth: int = 0) -> Shaped | None:
    """A view of the node's result and its shape, or None if it can only be computed whole.

    xarray opens a file as one large chunk, and joins files by steps that only relabel axes. Where a chunk is
    such a chain of steps on an array that can be sliced, a slice of the chunk is traced back to a slice of
    that array.
    """
    node = _resolved(node, nodes)
    if type(node) is not Task or not node.args or depth > _LONGEST_CHAIN:
        return None
    first, *others = (_resolved(argument, nodes) for argument in node.args)
    if any(_is_computed(each) for each in (*others, *node.kwargs.values())):
        return None
    constants = [_constant(each) for each in others]
    options = {name: _constant(each) for name, each in node.kwargs.items()}
    if node.func in READERS and not _is_computed(first):
        source = _constant(first)
        read = partial(_read, node.func, source, constants[1:], options)
        return _indexed(read, tuple(source.shape), constants[0]) if hasattr(source, "shape") else None
    inner = _view_of(first, nodes, depth + 1)
    return inner and _step(node.func, *inner, constants, options)


def _step(
    function: Any, view: View, shape: tuple[int, ...], constants: list[Any], options: dict[str, Any]
) -> Shaped | None:
    given = [*constants, *options.values()]
    if function in (operator.getitem, *INDEXERS):
        return _indexed(view, shape, constants[0])
    if function is np.transpose and len(given) == 1 and given[0] is not None:
        return partial(_transposed, view, tuple(given[0])), tuple(shape[axis] for axis in given[0])
    if function is np.broadcast_to and len(given) == 1:
        return partial(_broadcast, view, shape), tuple(given[0])
    if function in _POINTWISE and all(np.isscalar(each) or isinstance(each, np.dtype) for each in given):
        return partial(_pointwise, view, function, constants, options), shape
    return None


def _resolved(node: Any, nodes: Mapping[Key, GraphNode]) -> Any:
    while isinstance(node, TaskRef | Alias):
        key = node.target if isinstance(node, Alias) else node.key
        if key not in nodes or nodes[key] is node:
            break
        node = nodes[key]
    return node


def _is_computed(node: Any) -> bool:
    if isinstance(node, Task) and hasattr(node, "constructor"):  # a tuple or list
        return any(map(_is_computed, node.args))
    return isinstance(node, TaskRef | GraphNode) and not isinstance(node, DataNode)


def _constant(node: Any) -> Any:
    return node({}) if isinstance(node, GraphNode) else node


def _indexed(view: View, shape: tuple[int, ...], index: Any) -> Shaped | None:
    """The view after an index, if that is one of NumPy's basic indexing."""
    index = index if isinstance(index, tuple) else (index,)
    index += (slice(None),) * (len(shape) - sum(part is not None for part in index))
    if not all(part is None or isinstance(part, slice | Integral) for part in index):
        return None
    sizes = iter(shape)
    picks = [None if part is None else range(next(sizes))[part] for part in index]
    lengths = tuple(1 if pick is None else len(pick) for pick in picks if not isinstance(pick, int))
    return partial(_picked, view, picks), lengths


def _picked(view: View, picks: Sequence[range | int | None], wanted: tuple[slice, ...]) -> np.ndarray:
    parts, spans = iter(wanted), []
    within: list[Any] = []
    for pick in picks:
        if pick is None:
            next(parts)
            within.append(None)
        elif isinstance(pick, int):
            spans.append(slice(pick, pick + 1))
            within.append(0)
        else:
            run = pick[next(parts)]
            spans.append(slice(min(run[0], run[-1]), max(run[0], run[-1]) + 1))
            within.append(slice(None, None, run.step))
    return view(tuple(spans))[(*within, ...)]


def _read(
    get: Callable[..., Any],
    source: Any,
    arguments: list[Any],
    options: dict[str, Any],
    wanted: tuple[slice, ...],
) -> np.ndarray:
    return np.asanyarray(get(source, wanted, *arguments, **options))


def _transposed(view: View, axes: tuple[int, ...], wanted: tuple[slice, ...]) -> np.ndarray:
    return view(tuple(wanted[axis] for axis in np.argsort(np.mod(axes, len(axes))))).transpose(axes)


def _broadcast(view: View, shape: tuple[int, ...], wanted: tuple[slice, ...]) -> np.ndarray:
    own = zip(shape, wanted[len(wanted) - len(shape) :], strict=True)
    values = view(tuple(slice(0, 1) if size == 1 else part for size, part in own))
    return np.broadcast_to(values, [part.stop - part.start for part in wanted])


def _pointwise(
    view: View,
    function: Callable[..., Any],
    constants: list[Any],
    options: dict[str, Any],
    wanted: tuple[slice, ...],
) -> np.ndarray:
    return function(view(wanted), *constants, **options)
