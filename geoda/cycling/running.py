"""`geoda.run`: from a configuration to a folder of analyses."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from geoda.cluster import Resources
from geoda.cycling.config import Source, read_config, under
from geoda.cycling.cycle import Cycler
from geoda.cycling.fingerprint import fingerprint
from geoda.cycling.folder import CHECKPOINT, RECORD, RunFolder, read_json
from geoda.cycling.journal import Journal, Listener, ending_logged
from geoda.cycling.offline import run_offline
from geoda.cycling.plan import Plan
from geoda.cycling.stores import Stores
from geoda.cycling.windows import Window, advice_on_unfilled, has_dates
from geoda.engine.streaming import Progress
from geoda.errors import InputError, MissingFileError
from geoda.io.writers.zarr_writer import require_zarr

_LISTED = 5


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
    elif windows:
        plan.analyse(windows[0], plan.prior.of_window(windows[0]).chunk())
    else:
        plan.analyse(None, plan.prior.perturbed(plan.prior.opened({}), 0).chunk())


def _run_single(plan: Plan, folder: RunFolder) -> None:
    output = plan.config.output
    result = plan.analyse(None, plan.prior.perturbed(plan.prior.opened({}), 0))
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
    stores = Stores(folder, windows, plan.config.output) if plan.config.output.format == "zarr" else None
    if cycler is None:
        finished = run_offline(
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
