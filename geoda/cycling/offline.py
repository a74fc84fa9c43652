"""Windows whose priors come from files, and which therefore run side by side."""

import shutil
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask

from geoda.cluster import task_key
from geoda.cycling import archives
from geoda.cycling.folder import RunFolder
from geoda.cycling.journal import Done, Stopwatch, within
from geoda.cycling.plan import Plan
from geoda.cycling.records import write_cycle
from geoda.cycling.windows import Window
from geoda.engine.tiles import budget_within, fits_one_tile
from geoda.errors import GeodaError

_QUEUED_PER_WORKER = 3
# NetCDF, dask's settings and Python's warning filters each belong to the whole process.
_ONE_WINDOW_AT_A_TIME = threading.Lock()


def run_offline(plan: Plan, folder: RunFolder, windows: Sequence[Window], client: Any) -> Iterator[Done]:
    """In order. With fewer windows than workers, each analysis is spread over the cluster instead."""
    if client is None or len(windows) < max(len(client.nthreads()), 2):
        yield from (_analyse(plan, folder, window) for window in windows)
        return
    # A task, unlike scattered data, survives its worker. Each worker's copy keeps its own open files.
    shared, queue = client.submit(_same, [plan], pure=False), deque[Any]()
    budget = dask.config.get("geoda.chunk-size", None)
    permit = folder.workspace()  # A window begins only while this exists.
    try:
        for window in windows:
            arguments = shared, folder, window, permit, budget
            key = task_key(str(window))
            queue.append(client.submit(_on_worker, *arguments, key=key, priority=-window.number))
            if len(queue) >= _QUEUED_PER_WORKER * max(len(client.nthreads()), 1):
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
    except (Exception, GeneratorExit):
        # Cancelling does not stop a task that has begun, and it must not write once the folder is unlocked.
        shutil.rmtree(permit, ignore_errors=True)
        for future in queue:
            with suppress(Exception):
                future.exception()
        raise
    finally:
        for future in (*queue, shared):
            future.cancel()


def _same(plans: list[Plan]) -> Plan:
    return plans[0]


def _on_worker(plan: Plan, folder: RunFolder, window: Window, permit: Path, budget: Any) -> Done:
    from distributed import get_worker

    worker = get_worker()
    threads = worker.state.nthreads
    settings = {
        "scheduler": "threads" if threads > 1 else "synchronous",
        "num_workers": threads,
        "geoda.chunk-size": budget or budget_within((worker.memory_manager.memory_limit or 0) // threads),
    }
    # In a thread of its own, the analysis takes itself for a program and not for a task of the cluster.
    with _ONE_WINDOW_AT_A_TIME, dask.config.set(settings), ThreadPoolExecutor(1) as thread:
        if not permit.exists():
            raise GeodaError(
                f"The run has stopped, or the worker at {worker.address} does not see {folder.path}. Every "
                "worker must see the output folder under this path."
            )
        return thread.submit(_analyse, plan, folder, window).result()


def _analyse(plan: Plan, folder: RunFolder, window: Window) -> Done:
    watch = Stopwatch()
    with within(window) as messages, folder.committing(window.name) as draft:
        prior = plan.prior.of_window(window)
        if fits_one_tile(prior.variables.values()):  # A graph would cost more than the work.
            prior = prior.compute()
        watch.lap("opening")
        result = plan.analyse(window, prior)
        output = plan.config.output
        if output.restarts and (template := plan.prior.template(window.dates)):
            result.to_restarts(draft / "restarts", templates=template)
            output = output.model_copy(update={"restarts": False})
        record = write_cycle(draft, window, result, archives.view_of(prior, window), output)
    watch.lap("analysis and writing")
    return window, record, messages, dict(watch)
