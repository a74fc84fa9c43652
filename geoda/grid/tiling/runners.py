"""Two ways to run the same steps over tiles: at once on threads, or later as a dask graph.

A step's results are values from the first and references from the second. Either can be an argument
of a later step, alone or in a list, so the code that chains the steps need not know which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef

from geoda.errors import GeodaError
from geoda.grid.tiling.sweeps import SWEEP
from geoda.grid.tiling.tile_reads import tile_reads
from geoda.grid.tiling.tiles import Tiling, fits_one_tile


class Output(NamedTuple):
    """An array on a grid, which tasks fill tile by tile."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


class Runner(ABC):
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
        return self.map(name, function, [arguments])[0]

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
    return GraphRunner() if any(variable.chunks is not None for variable in variables) else ThreadRunner()


class ThreadRunner(Runner):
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
    def __init__(self) -> None:
        if dask.config.get("array.query-planning", None):
            raise GeodaError(
                "geoda builds task graphs, which dask's arrays do not take with its setting "
                "array.query-planning. Set that to False before importing dask.array, or load the prior."
            )
        self._layers: dict[str, Any] = {}
        self._dependencies: dict[str, set[str]] = {}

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
            Task((step, number), function, *map(_as_argument, arguments), _data_producer=_loads(arguments))
            for number, arguments in enumerate(calls)
        ]
        return self._add_step(step, tasks)

    def share(self, name: str, values: Sequence[Any]) -> list[Any]:
        # A task takes the place that its last input frees on a worker, so its inputs must be in order too.
        step = _unique(name, SWEEP)
        return self._add_step(step, [DataNode((step, number), value) for number, value in enumerate(values)])

    def scalar(self, lazy: da.Array) -> Any:
        self._add_layer(_unique("source"), dict(lazy.dask.cull({(lazy.name,)})), set())
        return TaskRef((lazy.name,))

    def read(self, variable: xr.Variable, tiling: Tiling, *, small: bool = False) -> list[Any]:
        if variable.chunks is None:
            return super().read(variable, tiling)
        tiles = tiling.indexers(variable.dims)
        reads, shared = tile_reads(variable.data, tiles, finished=set(self._layers), small=small)
        if shared:
            self._add_layer(_unique("source"), shared, self._layers.keys() & variable.data.dask.layers.keys())
        return reads

    def read_all(self, variables: Sequence[xr.Variable], tiling: Tiling) -> list[list[Any]]:
        small = fits_one_tile(variables)
        reads = (self.read(each, tiling, small=small) for each in variables)
        return [list(parts) for parts in zip(*reads, strict=True)]

    def fill(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[Sequence[Any]],
        outputs: Sequence[Output],
        tiling: Tiling,
    ) -> tuple[list[Any], list[Any]]:
        parts = [
            [(_part_shape(output.shape, index), output.dtype) for index in tiling.indexers(output.dims)]
            for output in outputs
        ]
        by_tile = zip(zip(*parts, strict=True), calls, strict=True)
        tiles = self.map(name, _fill, [(function, targets, *arguments) for targets, arguments in by_tile])
        *picked, returned = (
            self.map(f"{name}_part", itemgetter(number), [(tile,) for tile in tiles])
            for number in range(len(outputs) + 1)
        )
        arrays = [
            self._tiled_array(name, results, output, tiling)
            for results, output in zip(picked, outputs, strict=True)
        ]
        return arrays, returned

    def _tiled_array(self, name: str, tiles: Sequence[TaskRef], output: Output, tiling: Tiling) -> da.Array:
        chunks = tiling.chunks()
        sizes = [chunks.get(str(dim), (size,)) for dim, size in zip(output.dims, output.shape, strict=True)]
        return self.array(
            name, [tiles[tile] for tile in tiling.chunk_order(output.dims)], sizes, output.dtype
        )

    def array(
        self, name: str, chunk_results: Sequence[TaskRef], chunks: Sequence[Sequence[int]], dtype: np.dtype
    ) -> da.Array:
        """The dask array whose chunks, in C order, are these results."""
        name = _unique(name)
        indices = np.ndindex(*(len(sizes) for sizes in chunks))
        keys = [(name, *index) for index in indices]
        layer = {key: Alias(key, result.key) for key, result in zip(keys, chunk_results, strict=True)}
        self._add_layer(name, layer, {str(chunk_results[0].key[0])})  # type: ignore[index]
        graph = HighLevelGraph(dict(self._layers), dict(self._dependencies))
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(graph, name, tuple(tuple(sizes) for sizes in chunks), meta=meta)

    def _add_step(self, step: str, nodes: Sequence[GraphNode]) -> list[TaskRef]:
        self._add_layer(step, {node.key: node for node in nodes}, set(self._layers))
        return [TaskRef(node.key) for node in nodes]

    def _add_layer(self, name: str, layer: dict[Any, Any], dependencies: set[str]) -> None:
        self._layers[name] = HighLevelGraph.from_collections(name, layer).layers[name]
        self._dependencies[name] = dependencies


def _part(array: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
    return array[index] if index else array  # an empty index would give a scalar, which cannot be filled


def _part_shape(shape: tuple[int, ...], index: tuple[slice, ...]) -> tuple[int, ...]:
    return tuple(len(range(size)[part]) for size, part in zip(shape, index, strict=True))


def _fill(
    function: Callable[..., Any], parts: Sequence[tuple[tuple[int, ...], np.dtype]], *arguments: Any
) -> tuple[Any, ...]:
    targets = [np.empty(shape, dtype) for shape, dtype in parts]
    return *targets, function(targets, *arguments)


def _unique(name: str, prefix: str = "geoda_") -> str:
    # A random token: hashing a million observations would cost more than reusing their tasks could save.
    return f"{prefix}{name}-{uuid4().hex}"


def _loads(argument: Any) -> bool:
    """Does it read a tile? A cluster queues such tasks, and starts one only when earlier work is done."""
    if isinstance(argument, list | tuple):
        return any(map(_loads, argument))
    return isinstance(argument, Task) and argument.data_producer


def _as_argument(value: Any) -> Any:
    if isinstance(value, list):
        return List([_as_argument(item) for item in value])
    return value
