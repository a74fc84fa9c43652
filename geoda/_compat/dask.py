"""What geoda needs of dask and distributed that their documentation does not offer."""

import inspect
import os
import sys
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any

import dask
from dask.task_spec import Task

from geoda._compat import find

CPU_COUNT: int = find("dask.system", "CPU_COUNT") or os.cpu_count() or 1
"""The cores that this process may use, which is how many threads dask starts."""


def _functions(module: str, *names: str) -> tuple[Any, ...]:
    return tuple(filter(None, (find(module, name) for name in names)))


# What dask's tasks call. A chunk that is made by a function not listed here is computed whole.
READERS = _functions("dask.array.core", "getter", "getter_inline", "getter_nofancy")
INDEXERS = _functions("dask.array.chunk", "getitem")
CASTS = _functions("dask.array.chunk", "astype")

_MARKS_LOADING = "_data_producer" in inspect.signature(Task.__init__).parameters


def task(key: Any, function: Callable[..., Any], *arguments: Any, loads: bool) -> Task:
    """A task that says whether it loads data. A cluster queues those, so as not to load all at once."""
    return Task(key, function, *arguments, **({"_data_producer": loads} if _MARKS_LOADING else {}))


def loads_data(node: Any) -> bool:
    """Whether this is a task that is known to load data."""
    return isinstance(node, Task) and getattr(node, "data_producer", False)


def graph_nodes(graph: Mapping[Any, Any], all_keys: Container[Any]) -> dict[Any, Any] | None:
    """The graph with every entry as a node of `dask.task_spec`, or None if dask no longer offers that."""
    convert = find("dask._task_spec", "convert_legacy_graph")
    return convert(graph, all_keys) if convert else None


def active_scheduler() -> Any:
    """The function that dask is set to compute with, or None for a collection's own default."""
    if get_scheduler := find("dask.base", "get_scheduler"):
        return get_scheduler()
    chosen = dask.config.get("scheduler", None)
    if chosen in ("dask.distributed", "distributed") and "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_client().get
    if chosen in ("processes", "multiprocessing"):
        return find("dask.multiprocessing", "get")
    return getattr(chosen, "get", chosen)


def machine_memory() -> int:
    """The bytes of this machine's memory, within any limit set on this process or its container."""
    import psutil

    return find("distributed.system", "MEMORY_LIMIT") or psutil.virtual_memory().total


def worker_size(worker: Any) -> tuple[int, int]:
    """A worker's threads and its limit of memory in bytes. If unknown, they are one and zero."""
    threads = getattr(getattr(worker, "state", None), "nthreads", 1)
    return threads, getattr(getattr(worker, "memory_manager", None), "memory_limit", 0) or 0


def is_still_wanted(worker: Any) -> bool:
    """Whether the task that calls this on a worker is known not to have been cancelled."""
    try:
        return worker.state.tasks[worker.get_current_task()].state == "executing"
    except (AttributeError, KeyError):
        return False
