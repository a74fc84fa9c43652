"""An analysis that may be yet to run: how it is computed, once for all its parts, and how it is written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from geoda.diagnostics.datasets import (
    feedback_table,
    gridded_diagnostics,
    mean_and_spread,
    totals_table,
    units_of_terms,
)
from geoda.engine.streaming import Progress, Stream, run_streams
from geoda.errors import listing
from geoda.io.paths import PathLike
from geoda.io.restarts.copies import Restarts, restart_files
from geoda.io.restarts.templates import Templates
from geoda.io.staging import source_files
from geoda.io.writers.output import writable_paths, write_result
from geoda.stages.feedback import TOTAL_COLUMNS, Analysed, FeedbackColumns, with_members
from geoda.stages.notices import warn_of
from geoda.stages.problem import Problem
from geoda.stages.settings import Settings
from geoda.state.annotations import as_dataset
from geoda.state.layout import Layout, describe
from geoda.units import conversion, convertible


@dataclass(frozen=True)
class Provenance:
    """What went into an analysis."""

    layout: Layout
    observations: Mapping[str, xr.Dataset]
    settings: Mapping[str, str | float | None]
    sources: tuple[str, ...]
    prior: xr.Dataset  # as it was given; a computed result holds the analysis in place of its own
    request: Settings

    @classmethod
    def of(cls, problem: Problem) -> "Provenance":
        sets = {each.name: each.dataset for each in problem.observations}
        recorded: dict[str, str | float | None] = {
            **problem.settings.recorded(),
            "variables": " ".join(field.name for field in problem.updated),
            "members": problem.members,
            "observation_sets": "; ".join(sets),
        }
        totals = problem.settings.totals
        recorded |= {"totals": "; ".join(totals)} if totals else {}
        inputs = [problem.prior, *sets.values()]
        if problem.settings.ensemble is not None:
            inputs.append(as_dataset(problem.settings.ensemble))
        weights = [each for own in totals.values() for each in own.values()]
        inputs += [each.to_dataset(name=" weights") for each in weights if isinstance(each, xr.DataArray)]
        sources = tuple(dict.fromkeys(source for dataset in inputs for source in source_files(dataset)))
        layout = problem.layout if problem.given is problem.prior else describe(problem.given)
        return cls(layout, sets, recorded, sources, problem.given, problem.settings)


@dataclass
class Computation:
    """What a `Result` shows. The feedback is known once any computation of the analysis has delivered it."""

    prior: xr.Dataset
    analysed: Analysed
    provenance: Provenance
    known_feedback: dict[str, FeedbackColumns] | None = None
    known_totals: np.ndarray | None = None  # (total, column), once the feedback is known

    @classmethod
    def of(cls, problem: Problem, analysed: Analysed) -> "Computation":
        computation = cls(problem.given, analysed, Provenance.of(problem))
        if isinstance(analysed.reports, list):
            computation._receive(analysed.reports)
            computation.analysed = replace(analysed, reports=[])
        return computation

    @property
    def updated(self) -> list[str]:
        return [name for name, kind in self.analysed.parts if kind == "members"]

    def feedback(self) -> dict[str, xr.Dataset]:
        """The feedback by set. This runs the analysis, unless it is known."""
        with self.feedback_streams() as (tables, streams):
            run_streams(streams)
        return tables

    def totals(self) -> xr.Dataset:
        """The totals on the dimension `total`. This runs the analysis, unless they are known."""
        totals = self.provenance.request.totals
        if totals and self.known_totals is None:
            self.feedback()
        values = np.empty((0, len(TOTAL_COLUMNS))) if self.known_totals is None else self.known_totals
        return totals_table(totals, self.provenance.prior, dict(zip(TOTAL_COLUMNS, values.T, strict=True)))

    @contextmanager
    def feedback_streams(self) -> Iterator[tuple[dict[str, xr.Dataset], list[Stream]]]:
        """The feedback by set, and the streams that must run within the block to fill it.

        Run beside those that write the fields, they cost no second analysis.
        """
        if self.known_feedback is not None:
            yield self._tables(self.known_feedback), []
            return
        feedback, warnings, lazy = self.analysed.order.blank(), list[str](), self.analysed.reports
        assert not isinstance(lazy, list)
        yield (
            self._tables(feedback),
            [Stream(lazy, lambda at, box: self._enter(feedback, warnings, at[0].start, box[0]))],
        )
        self.known_feedback = feedback
        warn_of(warnings)

    def computed(self, options: Mapping[str, Any]) -> "Computation":
        prior, parts, reports = self._evaluate(dask.compute, options)
        if reports is not None:
            self._receive(reports)
        return Computation(
            prior,
            Analysed(parts, [], self.analysed.order),
            self.provenance,
            self.known_feedback,
            self.known_totals,
        )

    def persisted(self, options: Mapping[str, Any]) -> "Computation":
        prior, parts, reports = self._evaluate(dask.persist, options)
        analysed = Analysed(parts, [] if reports is None else reports, self.analysed.order)
        return Computation(prior, analysed, self.provenance, self.known_feedback, self.known_totals)

    def _evaluate(
        self, run: Callable[..., Any], options: Mapping[str, Any]
    ) -> tuple[xr.Dataset, dict[Any, Any], Any]:
        """The prior's other variables, the parts and any reports still awaited, after one call of `run`."""
        parts, awaited = self.analysed.parts, self.analysed.reports if self.known_feedback is None else None
        twin = with_members(self.prior, parts)
        lazy = {name: each.data for name, each in twin.variables.items() if each.chunks is not None}
        # Bare arrays are optimised together; Datasets would each get a graph, and repeat what they share.
        lazy, values, reports = run(
            lazy, {part: each.data for part, each in parts.items()}, awaited, **options
        )
        prior = twin.copy()
        for name, data in lazy.items():
            prior.variables[name].data = data
        return prior, {part: each.copy(data=values[part]) for part, each in parts.items()}, reports

    def _receive(self, reports: Sequence[Any]) -> None:
        feedback, warnings = self.analysed.order.blank(), list[str]()
        for number, report in enumerate(reports):
            self._enter(feedback, warnings, number, report)
        self.known_feedback = feedback
        warn_of(warnings)

    def _enter(
        self, feedback: dict[str, FeedbackColumns], warnings: list[str], number: int, report: Any
    ) -> None:
        if number < len(self.analysed.order.positions):
            self.analysed.order.enter(feedback, number, report)
        else:
            warnings += report[0]
            self.known_totals = totals = report[1]
            names = np.array(list(self.provenance.request.totals))
            if totals is not None and np.isnan(totals[:, 0]).any():
                warnings.append(
                    f"The totals {listing(names[np.isnan(totals[:, 0])].tolist())} are NaN: they have "
                    "weight where or when the state has no value. Make those weights zero."
                )
            for name, weights in self.provenance.request.totals.items():
                units = sorted(filter(None, units_of_terms(weights, self.provenance.prior)))
                if not all(
                    convertible(each, units[0]) and conversion(each, units[0]) == (1, 0) for each in units[1:]
                ):
                    warnings.append(
                        f"The total {name!r} adds terms in {listing(units)}, and converts none. Put the "
                        "conversion in its weights, or mend their units."
                    )

    def _tables(self, feedback: Mapping[str, FeedbackColumns]) -> dict[str, xr.Dataset]:
        return {
            name: feedback_table(each, feedback[name]) for name, each in self.provenance.observations.items()
        }


def write_analysis(
    computation: Computation, path: PathLike, *, restarts: PathLike | None, zarr: bool, **options: Any
) -> list[Path]:
    if restarts is None:
        return _write(computation, path, [], zarr=zarr, **options)
    given = computation.provenance
    others = writable_paths(
        path, given.observations, given.sources, zarr=zarr, totals=bool(given.request.totals)
    )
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
            totals=computation.totals if given.request.totals else None,
            **options,
        ).paths
