"""Two ways to run the same steps over tiles: at once on threads, or later as a dask graph.

A step's results are values from the first and references from the second. Either can be an argument
of a later step, alone or in a list, so the code that chains the steps need not know which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import accumulate, product
from math import prod
from operator import getitem
from threading import Lock
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from geoda._compat.dask import CPU_COUNT, loads_data, task
from geoda.engine.streaming import SWEEP
from geoda.engine.tile_reads import chunk_keys, tile_reads
from geoda.engine.tiles import Tiling, fits_one_tile
from geoda.errors import GeodaError

_FAN_IN = 16  # the most results that one task of a reduction takes
_ROW_BLOCK_VALUES = 2**23
_BLAS_TURN = Lock()


class Output(NamedTuple):
    """An array on a grid, which tasks fill tile by tile."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


class Runner(ABC):
    """Runs the steps of a computation. The names are only for people who watch it."""

    threads: int = CPU_COUNT

    @abstractmethod
    def map(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Iterable[Sequence[Any]],
        *,
        trivial: bool = False,
    ) -> list[Any]:
        """`function(*arguments)` for each call. Trivial calls are not worth a thread."""

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The result of a step that is a single call."""
        return self.map(name, function, [arguments])[0]

    def map_rows(self, name: str, function: Callable[[int, Any], Any], array: Any) -> list[Any]:
        """`function(first row, rows)` for blocks of an array's rows.

        A lazy array is never in memory whole.
        """
        if isinstance(array, da.Array):
            starts, blocks = _in_row_blocks(array)
            return list(dask.compute(*map(dask.delayed(function), starts, blocks.to_delayed().ravel())))
        step = len(array) if hasattr(array, "todense") else _ROW_BLOCK_VALUES // max(prod(array.shape[1:]), 1)
        starts = list(range(0, len(array), max(step, 1)))
        return self.share(name, [function(start, array[start : start + max(step, 1)]) for start in starts])

    def pick(self, name: str, results: Sequence[Any], index: int) -> list[Any]:
        """One item of each result, so that a later step need not hold the others."""
        return self.map(name, getitem, [(each, index) for each in results], trivial=True)

    def total(self, name: str, results: Sequence[Any], zero: Any) -> Any:
        """The sum of the results, by a tree of tasks that each take a few."""
        parts = list(results)
        while len(parts) > _FAN_IN:
            calls = [(parts[start : start + _FAN_IN], zero) for start in range(0, len(parts), _FAN_IN)]
            parts = self.map(name, sum, calls, trivial=True)
        return self.call(name, sum, parts, zero)

    def collected(self, name: str, results: Sequence[Any]) -> Any:
        """The results as a list; or, if they are lazy, as a dask array with one object to a chunk."""
        return list(results)

    def values(self, results: Sequence[Any]) -> list[Any]:
        """The results themselves, computed now."""
        return list(results)

    @abstractmethod
    def fill(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[Sequence[Any]],
        outputs: Sequence[Output],
        tiling: Tiling,
    ) -> tuple[list[Any], list[Any]]:
        """`function(a tile's part of each output, *arguments)`: the outputs, and what each call returned."""

    def share(self, name: str, values: Sequence[Any]) -> list[Any]:
        """Large values that several steps take, stored once."""
        return list(values)

    def scalar(self, lazy: da.Array) -> Any:
        """The value of a dask array without dimensions."""
        return lazy.compute()

    def read(self, variable: xr.Variable, tiling: Tiling) -> list[Any]:
        """The variable's part in each tile."""
        values = variable.values
        return [values[index] for index in tiling.indexers(variable.dims)]

    def read_all(self, variables: Sequence[xr.Variable], tiling: Tiling) -> list[list[Any]]:
        """For each tile, its part of each variable."""
        return [list(parts) for parts in zip(*(self.read(each, tiling) for each in variables), strict=True)]


def runner_for(variables: Iterable[xr.Variable]) -> Runner:
    """A runner that builds a graph if any of the variables is lazy, and otherwise one that runs at once."""
    return GraphRunner() if any(variable.chunks is not None for variable in variables) else ThreadRunner()


class ThreadRunner(Runner):
    """Runs each step at once, on as many threads as dask would use."""

    def __init__(self) -> None:
        serial = dask.config.get("scheduler", None) in ("synchronous", "sync", "single-threaded")
        self.threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT

    def map(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Iterable[Sequence[Any]],
        *,
        trivial: bool = False,
    ) -> list[Any]:
        calls = list(calls)
        if trivial or len(calls) < 2 or self.threads == 1:
            return [function(*arguments) for arguments in calls]
        with ThreadPoolExecutor(self.threads, thread_name_prefix=f"geoda-{name}") as pool:
            return list(pool.map(lambda arguments: function(*arguments), calls))

    def fill(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[Sequence[Any]],
        outputs: Sequence[Output],
        tiling: Tiling,
    ) -> tuple[list[Any], list[Any]]:
        arrays = [np.empty(output.shape, output.dtype) for output in outputs]
        parts = [
            [_part(array, index) for index in tiling.indexers(output.dims)]
            for array, output in zip(arrays, outputs, strict=True)
        ]
        by_tile = zip(zip(*parts, strict=True), calls, strict=True)
        return arrays, self.map(name, function, [(targets, *arguments) for targets, arguments in by_tile])


class GraphRunner(Runner):
    """Adds each step to a dask graph as a layer, which depends only on those whose results it takes."""

    def __init__(self) -> None:
        if dask.config.get("array.query-planning", None):
            raise GeodaError(
                "geoda builds task graphs, which dask's arrays do not take with its setting "
                "array.query-planning. Set that to False before importing dask.array, or load the prior."
            )
        self._layers: dict[str, Any] = {}
        self._dependencies: dict[str, set[str]] = {}
        self._source_of: dict[Any, str] = {}  # the layer of each key that was taken from an input's graph

    def map(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Iterable[Sequence[Any]],
        *,
        trivial: bool = False,
    ) -> list[Any]:
        calls = list(calls)
        step = _unique(name, SWEEP) if _loads(calls) else _unique(name)
        tasks = [
            task((step, number), function, *map(_as_argument, arguments), loads=_loads(arguments))
            for number, arguments in enumerate(calls)
        ]
        return self._add_step(step, tasks)

    def share(self, name: str, values: Sequence[Any]) -> list[Any]:
        # A task takes the place that its last input frees on a worker, so its inputs must be in order too.
        step = _unique(name, SWEEP)
        return self._add_step(step, [DataNode((step, number), value) for number, value in enumerate(values)])

    def scalar(self, lazy: da.Array) -> Any:
        self._add_source(dict(lazy.dask.cull({(lazy.name,)})), set())
        return TaskRef((lazy.name,))

    def map_rows(self, name: str, function: Callable[[int, Any], Any], array: Any) -> list[Any]:
        if not isinstance(array, da.Array):
            return super().map_rows(name, function, array)
        starts, blocks = _in_row_blocks(array)
        keys = [(blocks.name, *index) for index in np.ndindex(blocks.numblocks)]
        self._add_source(dict(blocks.dask.cull(set(keys))), set())
        return self.map(name, function, list(zip(starts, map(TaskRef, keys), strict=True)))

    def collected(self, name: str, results: Sequence[Any]) -> da.Array:
        calls = [(each,) for each in results]
        return self.array(name, _boxed, calls, [(1,) * len(calls)], np.dtype(object))

    def values(self, results: Sequence[Any]) -> list[Any]:
        return list(self.collected("values", results).compute()) if results else []

    def read_all(self, variables: Sequence[xr.Variable], tiling: Tiling) -> list[list[Any]]:
        small, reads, source, earlier = fits_one_tile(variables), [], dict[Any, Any](), set[str]()
        for variable in variables:
            if variable.chunks is None:
                reads.append(self.read(variable, tiling))
                continue
            own, shared = tile_reads(
                variable.data, tiling.indexers(variable.dims), finished=self._layers, small=small
            )
            reads.append(own)
            source |= shared
            earlier |= {name for name in variable.data.dask.layers if name in self._layers}
        if source:
            self._add_source(source, earlier)
        return [list(parts) for parts in zip(*reads, strict=True)]

    def fill(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[Sequence[Any]],
        outputs: Sequence[Output],
        tiling: Tiling,
    ) -> tuple[list[Any], list[Any]]:
        chunks, wanted = tiling.chunks(), tuple(outputs)
        by_tile = zip(product(*chunks.values()), calls, strict=True)
        tiles = self.map(
            name,
            _fill,
            [
                (function, wanted, tuple(zip(chunks, sizes, strict=True)), *arguments)
                for sizes, arguments in by_tile
            ],
        )
        arrays = []
        for number, (dims, shape, dtype) in enumerate(outputs):
            picks = [(tiles[tile], number) for tile in tiling.chunk_order(dims)]
            sizes = [chunks.get(str(dim), (size,)) for dim, size in zip(dims, shape, strict=True)]
            arrays.append(self.array(name, getitem, picks, sizes, dtype))
        return arrays, self.pick(f"{name}_returned", tiles, len(outputs))

    def chunks_of(self, array: da.Array) -> list[Any]:
        """The chunks, in C order, of an array that this runner made, as arguments for a later step."""
        return [TaskRef(key) for key in chunk_keys(array)]

    def array(
        self,
        name: str,
        function: Callable[..., np.ndarray],
        calls: Sequence[Sequence[Any]],
        chunks: Sequence[Sequence[int]],
        dtype: np.dtype,
    ) -> da.Array:
        """The dask array whose chunks, in C order, are `function(*arguments)` for each call."""
        name, indices = _unique(name), np.ndindex(*map(len, chunks))
        by_chunk = zip(indices, calls, strict=True)
        self._add_step(
            name,
            [Task((name, *index), function, *map(_as_argument, arguments)) for index, arguments in by_chunk],
        )
        needed, pending = {}, [name]
        while pending:
            if (layer := pending.pop()) not in needed:
                needed[layer] = self._dependencies[layer]
                pending += needed[layer]
        graph = HighLevelGraph({layer: self._layers[layer] for layer in reversed(needed)}, needed)
        return da.Array(graph, name, tuple(map(tuple, chunks)), meta=np.empty((0,) * len(chunks), dtype))

    def _add_step(self, step: str, nodes: Sequence[GraphNode]) -> list[TaskRef]:
        taken = (key for node in nodes for key in node.dependencies)
        layers = {self._source_of.get(key) or (key[0] if isinstance(key, tuple) else key) for key in taken}
        self._add_layer(
            step, {node.key: node for node in nodes}, {each for each in layers if each in self._layers}
        )
        return [TaskRef(node.key) for node in nodes]

    def _add_source(self, layer: dict[Any, Any], dependencies: set[str]) -> None:
        name = _unique("source")
        self._source_of |= dict.fromkeys(layer, name)
        self._add_layer(name, layer, dependencies)

    def _add_layer(self, name: str, layer: dict[Any, Any], dependencies: set[str]) -> None:
        self._layers[name] = HighLevelGraph.from_collections(name, layer).layers[name]
        self._dependencies[name] = dependencies


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit LAPACK to one thread, since dask owns the cores and the bits depend on the number of threads.

    Tasks take turns: OpenBLAS has one limit for the process, and the first to finish would lift it.
    """
    from threadpoolctl import threadpool_limits

    with _BLAS_TURN, threadpool_limits(1, "blas"):
        yield


def _part(array: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
    return array[index] if index else array  # an empty index would give a scalar, which cannot be filled


def _fill(
    function: Callable[..., Any], outputs: Sequence[Output], tile: Sequence[tuple[str, int]], *arguments: Any
) -> tuple[Any, ...]:
    sizes: dict[Hashable, int] = dict(tile)
    targets = [np.empty(list(map(sizes.get, dims, shape)), dtype) for dims, shape, dtype in outputs]
    return *targets, function(targets, *arguments)


def _in_row_blocks(array: da.Array) -> tuple[list[int], da.Array]:
    """The array in chunks of whole rows, and the first row of each."""
    if any(len(sizes) > 1 for sizes in array.chunks[1:]):
        rows = max(_ROW_BLOCK_VALUES // max(prod(array.shape[1:]), 1), 1)
        array = array.rechunk((min(rows, max(array.chunks[0])), *array.shape[1:]))
    return list(accumulate(array.chunks[0][:-1], initial=0)), array


def _boxed(value: Any) -> np.ndarray:
    box = np.empty(1, object)
    box[0] = value
    return box


def _unique(name: str, prefix: str = "geoda_") -> str:
    # A random token: hashing a million observations would cost more than reusing their tasks could save.
    return f"{prefix}{name}-{uuid4().hex}"


def _loads(argument: Any) -> bool:
    """Does it read a tile? A cluster queues such tasks, and starts one only when earlier work is done."""
    if isinstance(argument, list | tuple):
        return any(map(_loads, argument))
    return loads_data(argument)


def _as_argument(value: Any) -> Any:
    if isinstance(value, list):
        return List([_as_argument(item) for item in value])
    return value
