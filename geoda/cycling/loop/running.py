"""`geoda.run`: from a configuration to a folder of analyses.

A run without a period is a single analysis. With one, its windows are offline, and so independent, if their
priors come from files; with a model they are cycled, as in `cycle.py`.
"""

import shutil
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np

from geoda._compat.dask import worker_size
from geoda.cluster import Resources, task_key
from geoda.cycling.config import Source, read_config, under
from geoda.cycling.inputs.priors import view_of
from geoda.cycling.loop.cycle import Cycler
from geoda.cycling.loop.journal import Done, Journal, Listener, Stopwatch, ending_logged, within
from geoda.cycling.loop.repeating import repeats
from geoda.cycling.plan import Plan
from geoda.cycling.states import TIME
from geoda.cycling.storage.fingerprint import fingerprint
from geoda.cycling.storage.folder import CHECKPOINT, RECORD, RunFolder, read_json
from geoda.cycling.storage.output import ZarrStores, write_cycle
from geoda.cycling.windows import Window, advice_on_unfilled, has_dates
from geoda.engine.streaming import Progress
from geoda.engine.tiles import budget_within, fits_one_tile
from geoda.errors import GeodaError, InputError, MissingFileError
from geoda.io.writers.zarr_writer import require_zarr
from geoda.observations.table import read_set
from geoda.observations.times import as_times

_LISTED = 5
_QUEUED_PER_WORKER = 3
# NetCDF, dask's settings and Python's warning filters each belong to the whole process.
_ONE_WINDOW_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Run:
    """What a run did or, after a dry run, would do."""

    folder: Path
    mode: str
    """``"single"``, ``"offline"`` or ``"cycling"``."""
    cycles: int
    done_before: int
    missing: tuple[str, ...]
    """Inputs without which it cannot go on."""
    missing_observations: tuple[str, ...]
    """Dated files of observations, whose windows pass with a warning."""

    def __fspath__(self) -> str:
        return str(self.folder)


def run(
    config: Source = None, /, *, dry_run: bool = False, progress: Progress | None = None, **tables: Any
) -> Run:
    """Run a reanalysis, or resume it. `open_run` opens what it wrote.

    Parameters
    ----------
    config
        A TOML file, or a mapping of the same tables.
    dry_run
        Check the settings, look for every input and pose the first analysis, but write nothing.
    progress
        Called with the number of cycles done and their total.
    **tables
        Tables such as ``period={...}``, whose keys replace those of `config`. A Dataset can stand for the
        table ``prior`` or for one of ``observations``, a function for ``model``, and a path for ``output``.
    """
    listener = None if progress is None else lambda done, total, line: progress(done, total)
    return run_for(listener, config, tables, dry_run=dry_run)


def run_for(
    listener: Listener | None, config: Source, tables: dict[str, Any], *, dry_run: bool = False
) -> Run:
    """`run`, with a `listener` that also gets a line of text on each cycle, as the command line shows it."""
    settings, base = read_config(config, tables)
    plan, windows = Plan.of(settings, base)
    cycler = Cycler.of(plan) if plan.cycles else None
    with under("cluster"):
        resources = Resources.checked(**settings.cluster.given())
    if settings.output.folder is None:
        raise InputError("output.folder is missing. Name the folder to write to.")
    folder, fixed = (
        RunFolder(base / Path(settings.output.folder).expanduser()),
        fingerprint(settings, windows),
    )
    folder.require_settings(fixed)
    if settings.output.format == "zarr":
        require_zarr(folder.path / "analysis.zarr")

    outline = _outline(plan, folder, windows)
    if dry_run:
        if not outline.missing and outline.done_before < outline.cycles:
            _pose_first(plan, cycler, windows)
        return outline
    if outline.missing:
        more = f" and {len(outline.missing) - _LISTED} more" if len(outline.missing) > _LISTED else ""
        listed, advice = ", ".join(outline.missing[:_LISTED]), advice_on_unfilled(outline.missing[0])
        raise MissingFileError(f"These inputs are missing: {listed}{more}.{advice}")
    with folder.claimed(fixed), ending_logged(folder), resources.active() as client:
        if windows:
            _run_windows(plan, cycler, folder, windows, client, listener)
        else:
            _run_single(plan, folder)
    return outline


def _outline(plan: Plan, folder: RunFolder, windows: list[Window]) -> Run:
    """What there is to do, and which inputs are missing for it."""
    committed = set(folder.committed())
    left = [window for window in windows if window.name not in committed]
    if not windows:
        sources: list[Any] = [plan.prior, *plan.sets.values()]
        for each in sources:
            if each.table.files is not None and has_dates(each.table.files):
                raise InputError(f"{each.key}.files has a date pattern, which needs a [period].")
    dates = [window.dates for window in left] if windows else [{}]
    first = [] if committed else [windows[0].dates | {"time": windows[0].start}] if plan.cycles else []
    missing = [name for each in (first if plan.cycles else dates) for name in plan.prior.missing(each)]
    if plan.ensemble is not None:
        missing += (name for each in dates for name in plan.ensemble.missing(each))
    gaps = []
    for source in plan.sets.values():
        asked: list[Any] = left if source.is_dated else left[:1] if windows else [None]
        absent = [name for window in asked for name in source.missing(window)]
        # If no window at all has a file, the pattern is more likely wrong than the archive empty.
        if source.is_dated and (committed or any(map(source.has_files, asked))):
            gaps += absent
        else:
            missing += absent
    mode = "cycling" if plan.cycles else "offline" if windows else "single"
    unique = (tuple(dict.fromkeys(names)) for names in (missing, gaps))
    return Run(folder.path, mode, len(windows) or 1, len(windows) - len(left), *unique)


def _pose_first(plan: Plan, cycler: Cycler | None, windows: list[Window]) -> None:
    if cycler is not None:
        cycler.check(windows[0])
    else:
        window = windows[0] if windows else None
        prior = plan.prior.of_window(window).chunk()
        plan.analyse(window, prior, plan.observations(window, prior))


def _run_single(plan: Plan, folder: RunFolder) -> None:
    output = plan.config.output
    prior = plan.prior.of_window(None)
    result = plan.analyse(None, prior, plan.observations(None, prior))
    write, name = (
        (result.to_zarr, "analysis.zarr") if output.format == "zarr" else (result.to_netcdf, "analysis.nc")
    )
    restarts = folder.path / "restarts" if output.restarts else None
    if restarts and (template := plan.prior.template({})):
        result.to_restarts(restarts, templates=template)
        restarts = None
    write(folder.path / name, members=output.members, compress=output.compress, restarts=restarts)


def _run_windows(
    plan: Plan,
    cycler: Cycler | None,
    folder: RunFolder,
    windows: list[Window],
    client: Any,
    listener: Listener | None,
) -> None:
    committed, journal = set(folder.committed()), Journal(folder, len(windows), listener)
    done = [window for window in windows if window.name in committed]
    journal.resumed(read_json(folder.cycle(window.name) / RECORD) for window in done)
    if done and done[0].calendar and _is_dated_at_end(read_json(folder.cycle(done[0].name) / RECORD)):
        windows = [replace(window, calendar=False) for window in windows]
    stores = ZarrStores(folder, windows, plan.config.output) if plan.config.output.format == "zarr" else None
    if cycler is None:
        finished = _run_offline(
            plan, folder, [window for window in windows if window.name not in committed], client
        )
    elif done != windows[: len(done)]:
        gap = next(window for window in windows if window.name not in committed)
        raise InputError(
            f"{folder.path} lacks {gap} but has later ones. Restore it, or choose another output folder."
        )
    elif 0 < len(done) < len(windows) and not (folder.cycle(done[-1].name) / CHECKPOINT).exists():
        raise InputError(
            f"{folder.path} cannot go on from {done[-1]}. Only a run's last cycle keeps the checkpoint that "
            "the next starts from. Restore what was deleted, or choose another output folder."
        )
    else:
        finished = cycler.run(folder, windows, len(done), client)
    with closing(finished):  # type: ignore[type-var]
        for window, record, messages, timings in finished:
            journal.committed(window, record, [*messages, *(stores.catch_up() if stores else ())], timings)


def _is_dated_at_end(record: dict[str, Any]) -> bool:
    """As earlier versions dated the analysis of a month or a year. Their runs go on in the same way."""
    return bool(
        record["times"] == [(as_times(record["end"]) - np.datetime64(0, "s")) / np.timedelta64(1, "s")]
    )


# Offline windows, whose priors come from files, and which therefore run side by side.


def _run_offline(plan: Plan, folder: RunFolder, windows: Sequence[Window], client: Any) -> Iterator[Done]:
    """Analyse and commit the windows, each on one worker, and yield them in order.

    With fewer windows than workers, each analysis is spread over the cluster instead.
    """
    if client is None or len(windows) < max(len(client.nthreads()), 2):
        yield from (_analyse_offline(plan, folder, window) for window in windows)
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
    threads, memory = worker_size(worker)
    settings = {
        "scheduler": "threads" if threads > 1 else "synchronous",
        "num_workers": threads,
        "geoda.chunk-size": budget or budget_within(memory // threads),
    }
    # In a thread of its own, the analysis takes itself for a program and not for a task of the cluster.
    with _ONE_WINDOW_AT_A_TIME, dask.config.set(settings), ThreadPoolExecutor(1) as thread:
        if not permit.exists():
            raise GeodaError(
                f"The run has stopped, or the worker at {worker.address} does not see {folder.path}. Every "
                "worker must see the output folder under this path."
            )
        return thread.submit(_analyse_offline, plan, folder, window).result()


def _analyse_offline(plan: Plan, folder: RunFolder, window: Window) -> Done:
    watch = Stopwatch()
    with within(window) as messages, folder.committing(window.name) as draft:
        prior = plan.prior.of_window(window)
        if fits_one_tile(prior.variables.values()):  # A graph would cost more than the work.
            prior = prior.compute()
        watch.lap("opening")
        sets = plan.observations(window, prior)
        # A prior without a date of its own stands for any period, which the window's date would deny.
        fixed = plan.prior.fixed
        undated = fixed is not None and TIME not in fixed.dims and any(read_set(s).periods for s in sets)
        with plan.gains.used() if repeats(plan, window, sets) else nullcontext():
            result = plan.analyse(window, prior.drop_vars(TIME) if undated else prior, sets)
        output = plan.config.output
        if output.restarts and (template := plan.prior.template(window.dates)):
            result.to_restarts(draft / "restarts", templates=template)
            output = output.model_copy(update={"restarts": False})
        record = write_cycle(draft, window, result, view_of(prior, window), output)
        plan.warn_of_uncovered(window, sets, result)
    watch.lap("analysis and writing")
    return window, record, messages, dict(watch)
