"""Evaluate dask arrays together, handing each chunk to this process as it completes.

Only the calling process ever writes. Workers hold no output file, so one that dies costs a rerun of
its tasks and nothing else, and they need not see the output folder.

The tiles of a pass are taken in their order, as a *sweep*. A tile's border profiles stay in memory until all
its neighbours are done. In a sweep that is one row of tiles; in dask's own order, it is most of them.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import dask.array as da
import dask.multiprocessing
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from geoda._compat.dask import CPU_COUNT, active_scheduler, is_still_wanted
from geoda.engine.tile_reads import chunk_keys, chunk_slices
from geoda.engine.tiles import active_client

# Begins the name of a step whose tasks, keyed (name, number), each load a tile or its observations.
SWEEP = "geoda_sweep_"
# What one round trip fetches, and so about what this process holds.
_BATCH_BYTES = 2**27
# Smaller chunks may wait on a worker without holding it up.
_HELD_BYTES = 2**20
_LONGEST_HOLD_SECONDS = 10

Region = tuple[slice, ...]
"""Where a chunk lies in its array."""
Progress = Callable[[int, int], None]
"""Is told how many chunks have been stored, and of how many."""


class Stream(NamedTuple):
    """A lazy array, and the function that stores each of its chunks in its place."""

    array: da.Array
    store: Callable[[Region, np.ndarray], None]


def run_streams(streams: Sequence[Stream], *, progress: Progress | None = None) -> None:
    """Store every chunk of every stream, in one computation on the active scheduler.

    Chunks are stored one at a time, and none is stored after this returns or raises.
    """
    streams = [stream for stream in streams if stream.array.size]
    if not streams:
        return
    gate = _Gate(sum(stream.array.npartitions for stream in streams), progress)
    try:
        if (client := active_client()) is not None:
            _run_on_cluster(client, streams, gate)
        else:
            # A pool of processes could not reach this process's files.
            _run_here("threads" if active_scheduler() is dask.multiprocessing.get else None, streams, gate)
    finally:
        gate.close()


class _Gate:
    """Lets chunks through one by one until it closes: dask's threads run on after a failure or interrupt."""

    def __init__(self, total: int, progress: Progress | None) -> None:
        self._lock, self._open = threading.Lock(), True
        self._stored, self._total, self._progress = 0, total, progress

    def store(self, store: Callable[[Region, np.ndarray], None], region: Region, chunk: np.ndarray) -> None:
        with self._lock:
            if self._open:
                store(region, chunk)
                self._stored += 1
                if self._progress:
                    self._progress(self._stored, self._total)

    def close(self) -> None:
        self._open = False
        with self._lock:  # wait for a chunk on its way through
            pass


def _chunks(array: da.Array) -> Iterator[tuple[Any, Region]]:
    return zip(chunk_keys(array), chunk_slices(array.chunks), strict=True)


def _store_chunk(gate: _Gate, stream: Stream, region: Region, chunk: np.ndarray) -> np.ndarray:
    gate.store(stream.store, region, chunk)
    return np.zeros(1, bool)


def _run_here(scheduler: str | None, streams: Sequence[Stream], gate: _Gate) -> None:
    # One collection, so that dask optimises one graph and shared tasks run once.
    name = f"write-{uuid4().hex}"
    tasks = [
        (partial(_store_chunk, gate, stream, region), key)
        for stream in streams
        for key, region in _chunks(stream.array)
    ]
    layer: dict[Any, Any] = {(name, index): task for index, task in enumerate(tasks)}
    arrays: list[Any] = [stream.array for stream in streams]
    threads = dask.config.get("num_workers", None) or CPU_COUNT
    graph = _in_sweep_order(
        HighLevelGraph.from_collections(name, layer, arrays).cull(set(layer)), 2 * threads
    )
    da.Array(graph, name, ((1,) * len(tasks),), meta=np.empty(0, bool)).compute(scheduler=scheduler)


def _run_on_cluster(client: Any, streams: Sequence[Stream], gate: _Gate) -> None:
    from distributed import as_completed, futures_of

    # The observations travel in the graph, once each: scattered, they would be lost with a worker.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        # Optimising would rename the tasks that have a priority.
        arrays = [stream.array for stream in streams]
        persisted = client.persist(arrays, optimize_graph=False, priority=_sweep_priority)
    places, sizes = defaultdict(list), {}
    for stream, array in zip(streams, persisted, strict=True):
        for key, region in _chunks(array):
            places[key].append((stream.store, region))
            sizes[key] = array.dtype.itemsize * prod(part.stop - part.start for part in region)
    futures = {future.key: future for future in futures_of(persisted) if future.key in places}
    # From here `futures` alone keeps chunks alive on the workers, each until it is stored.
    del persisted, array
    if len(futures) != len(places):
        raise RuntimeError("dask renamed the chunks of an array while persisting it")
    large = [key for key in futures if sizes[key] >= _HELD_BYTES]
    holds = client.map(_hold, [futures[key] for key in large], pure=False, priority=1)
    holds = dict(zip(large, holds, strict=True))
    try:
        for finished in as_completed(list(futures.values())).batches():
            for batch in _batches([future.key for future in finished], sizes):
                for key in holds.keys() & batch:
                    holds.pop(key).release()
                with _unheld_if_lost(batch, futures, holds):
                    chunks = client.gather([futures[key] for key in batch], direct=_is_near(client))
                for key in batch:
                    futures.pop(key).release()
                for key in reversed(batch):
                    chunk = chunks.pop()
                    for store, region in places[key]:
                        gate.store(store, region, chunk)
    finally:
        for future in (*holds.values(), *futures.values()):
            future.release()


@contextmanager
def _unheld_if_lost(batch: Sequence[Any], futures: dict[Any, Any], holds: dict[Any, Any]) -> Iterator[None]:
    """While a chunk of the batch is lost with its worker, free the threads that could make it again."""
    fetched = threading.Event()

    def watch() -> None:
        while not fetched.wait(0.05):
            if not all(futures[key].done() for key in batch):
                for key in [key for key in holds if futures[key].done()]:
                    holds.pop(key).release()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        fetched.set()
        watcher.join()


def _is_near(client: Any) -> bool | None:
    """True if the workers can surely be reached without going through the scheduler; None lets dask judge."""
    return True if type(client.cluster).__name__ == "LocalCluster" else None


def _batches(keys: Sequence[Any], sizes: dict[Any, int]) -> Iterator[list[Any]]:
    batch, total = list[Any](), 0
    for key in keys:
        if batch and total + sizes[key] > _BATCH_BYTES:
            yield batch
            batch, total = [], 0
        batch.append(key)
        total += sizes[key]
    yield batch


def _hold(_: np.ndarray) -> None:
    """Keep a worker's thread from making more chunks until the client comes for this one.

    The client says so by cancelling the task, which also happens if it fails or disappears. The time limit
    keeps a client that has stalled from blocking a shared cluster.
    """
    from distributed import Status, get_worker

    worker, deadline = get_worker(), time.monotonic() + _LONGEST_HOLD_SECONDS
    while is_still_wanted(worker) and time.monotonic() < deadline:
        if worker.status in (Status.closing, Status.closed):  # It hears of no more cancellations.
            return
        time.sleep(0.005)


def _in_sweep(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and str(key[0]).startswith(SWEEP)


def _sweep_priority(key: Any) -> int:
    """A task's priority on a cluster: finish what has been loaded, then load the earliest tile."""
    return -1 - key[1] if _in_sweep(key) else 0


def _in_sweep_order(graph: Mapping[Any, Any], window: int) -> dict[Any, Any]:
    """The graph for schedulers without priorities: a tile waits for all `window` or more places before."""
    ordered, steps = dict(graph), defaultdict(list)
    for key, node in ordered.items():
        if _in_sweep(key) and isinstance(node, Task):
            steps[key[0]].append(key)
    for name, keys in steps.items():
        done: list[TaskRef] = []
        for place, key in enumerate(sorted(keys)):
            if place >= window:
                ordered[key] = Task(key, _first, ordered[key], done[place - window])
            marker = f"done_{name}", place
            ordered[marker] = Task(marker, _first, None, TaskRef(key), *done[-1:])
            done.append(TaskRef(marker))
    return ordered


def _first(value: Any, *_: Any) -> Any:
    return value
