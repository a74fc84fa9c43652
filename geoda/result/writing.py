"""Writing every part of an analysis from one computation of it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import xarray as xr

from geoda.diagnostics.datasets import gridded_diagnostics, mean_and_spread
from geoda.engine.streaming import Progress, Stream, run_streams
from geoda.io.paths import PathLike
from geoda.io.restarts.copies import Restarts, restart_files
from geoda.io.restarts.templates import Templates
from geoda.io.writers.output import writable_paths, write_result
from geoda.result.computation import Computation
from geoda.stages.feedback import with_members


def write_analysis(
    computation: Computation, path: PathLike, *, restarts: PathLike | None, zarr: bool, **options: Any
) -> list[Path]:
    if restarts is None:
        return _write(computation, path, [], zarr=zarr, **options)
    given = computation.provenance
    others = writable_paths(path, given.observations, given.sources, zarr=zarr)
    with _restart_files(computation, restarts, others=others) as copies:
        written = _write(computation, path, copies.streams, zarr=zarr, **options)
    return written + copies.paths


def write_restarts(
    computation: Computation, folder: PathLike, *, templates: Templates | None, progress: Progress | None
) -> list[Path]:
    with (
        _restart_files(computation, folder, templates=templates) as copies,
        computation.feedback_streams() as (_, also),
    ):
        run_streams([*copies.streams, *also], progress=progress)
    return copies.paths


def _restart_files(
    computation: Computation, folder: PathLike, **options: Any
) -> AbstractContextManager[Restarts]:
    given = computation.provenance
    return restart_files(
        folder,
        prior=given.prior,
        analysis={name: computation.analysed.parts[name, "members"] for name in computation.updated},
        member_dim=given.layout.member_dim,
        sources=given.sources,
        **options,
    )


def _write(
    computation: Computation,
    path: PathLike,
    streams: list[Stream],
    *,
    members: bool,
    view: Callable[[xr.Dataset], xr.Dataset] = xr.Dataset.copy,
    **options: Any,
) -> list[Path]:
    """`view` picks what to write of the analysis and of the diagnostics."""
    prior, given, parts = computation.prior, computation.provenance, computation.analysed.parts
    if members or given.layout.member_dim is None:
        analysis = with_members(prior, parts)
    else:
        analysis = mean_and_spread(prior, given.layout, parts)
    with computation.feedback_streams() as (feedback, also):
        return write_result(
            path,
            analysis=view(analysis),
            spreads={f"{name}_spread" for name in prior} - set(prior.variables),
            diagnostics=view(gridded_diagnostics(prior, given.layout, parts)),
            feedback=feedback,
            also=[*streams, *also],
            settings=given.settings,
            sources=given.sources,
            **options,
        ).paths
