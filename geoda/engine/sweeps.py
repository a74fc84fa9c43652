"""Make dask take the tiles of a pass in their order.

A tile's border profiles stay in memory until all its neighbours are done. In a sweep that is one row of
tiles; in the order that dask would choose, it is most of them.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from dask.task_spec import Task, TaskRef

# Begins the name of a step whose tasks, keyed (name, number), each load a tile or its observations.
SWEEP = "geoda_sweep_"


def _in_sweep(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and str(key[0]).startswith(SWEEP)


def sweep_priority(key: Any) -> int:
    """For a cluster: finish what has been loaded, then load the earliest tile."""
    return -1 - key[1] if _in_sweep(key) else 0


def in_sweep_order(graph: Mapping[Any, Any], window: int) -> dict[Any, Any]:
    """For schedulers without priorities: a tile waits for all those `window` or more places before it."""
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
