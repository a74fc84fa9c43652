"""The result of an analysis, as users see it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from geoda.diagnostics import Finding, findings, statistics
from geoda.diagnostics.datasets import gridded_diagnostics, next_factors
from geoda.diagnostics.grouping import Box
from geoda.diagnostics.summary import TOTALS_HEADINGS, result_html, summarise, totals_rows
from geoda.engine.streaming import Progress
from geoda.io.restarts.templates import Templates
from geoda.methods.inflation import Inflation
from geoda.result.computation import Computation, write_analysis, write_restarts
from geoda.stages.feedback import with_members
from geoda.state.distances import Duration


class Result:
    """An analysis, with its diagnostics and its feedback on every observation.

    If the prior is lazy, so are `analysis` and `diagnostics`, and each computation of them runs the
    analysis again. `compute`, `persist`, and the `to_` methods each run it once.
    """

    def __init__(self, computation: Computation) -> None:
        self._computation = computation

    @cached_property
    def analysis(self) -> xr.Dataset:
        """The prior's twin: the same variables, dimension order, coordinates, dtypes and attributes."""
        prior, analysed = self._computation.prior, self._computation.analysed
        parts = analysed.warning_parts or analysed.parts
        # Copies, so that editing the analysis in place cannot reach the prior.
        kept = {name: prior.variables[name].copy() for name in prior if (name, "members") not in parts}
        return with_members(prior.assign(kept) if kept else prior, parts)

    @cached_property
    def diagnostics(self) -> xr.Dataset:
        """For each updated variable its increment and spreads; and the local observation count."""
        own = self._computation
        parts = own.analysed.warning_parts or own.analysed.parts
        return gridded_diagnostics(own.prior, own.provenance.layout, parts)

    @cached_property
    def feedback(self) -> dict[str, xr.Dataset]:
        """By set name: every observation, with the prior and analysis at it, and its status.

        It is held in memory, so asking for it runs a lazy analysis, unless writing it already has.
        """
        return self._computation.feedback()

    @cached_property
    def totals(self) -> xr.Dataset:
        """On the dimension `total`: the mean and spread of each of `totals=`, before and after.

        `degrees_of_freedom` is the share of the variance removed, and `units` is empty where unknown.
        Asking for them runs a lazy analysis, as `feedback` does.
        """
        return self._computation.totals()

    @cached_property
    def inflation(self) -> Inflation:
        """For the next cycle: the inflation that was given, with the revised factors if it is adaptive."""
        own = self._computation
        given, fields = own.provenance.request.inflation, own.provenance.layout.fields
        adapted = {name: fields[name] for name, kind in own.analysed.parts if kind == "inflation"}
        factors = next_factors(self.diagnostics, adapted)
        return replace(given, factor=xr.Dataset(factors)) if factors else given

    def summary(self) -> xr.Dataset:
        """Counts and innovation statistics on the dimension `set`."""
        return summarise(self.feedback)

    def statistics(
        self,
        *,
        by: str | Sequence[str] | None = None,
        regions: Mapping[str, Box] | None = None,
        time: Duration | None = None,
        vertical: str | None = None,
        bins: int = 10,
    ) -> xr.Dataset:
        """The long form of the summary. The keywords are those of `geoda.diagnostics.statistics`."""
        return statistics(self.feedback, by=by, regions=regions, time=time, vertical=vertical, bins=bins)

    def findings(self) -> list[Finding]:
        """What looks wrong, in plain words, with the evidence and what to try."""
        return findings(self.feedback, settings=self._computation.provenance.settings)

    def compute(self, **scheduler_options: Any) -> "Result":
        """This result in memory. Keywords go to `dask.compute`."""
        return Result(self._computation.computed(scheduler_options))

    def persist(self, **scheduler_options: Any) -> "Result":
        """This result with its chunks kept in memory, on the cluster if there is one."""
        return Result(self._computation.persisted(scheduler_options))

    def to_netcdf(
        self,
        path: str | os.PathLike[str],
        *,
        members: bool = True,
        compress: bool = False,
        restarts: str | os.PathLike[str] | None = None,
        progress: Progress | None = None,
    ) -> list[Path]:
        """Write the analysis as CF-1.11 NetCDF, with the diagnostics and feedback in files beside it.

        Parameters
        ----------
        path
            For ``OUT.nc`` the other files are ``OUT.diagnostics.nc``, ``OUT.feedback.<set>.nc`` and,
            with `totals=`, ``OUT.totals.nc``.
        members
            False writes each variable's ensemble mean, and ``<variable>_spread``, instead of its members.
        compress
            Deflate the fields, without loss.
        restarts
            A folder to fill as `to_restarts` does, from the same computation, after the other files.
        progress
            Called with the number of chunks written and their total.

        Returns
        -------
        list of pathlib.Path
            The files written. If anything fails, none is.
        """
        form: dict[str, Any] = {"zarr": False, "members": members, "compress": compress}
        return write_analysis(self._computation, path, restarts=restarts, progress=progress, **form)

    def to_zarr(
        self,
        path: str | os.PathLike[str],
        *,
        members: bool = True,
        compress: bool = False,
        restarts: str | os.PathLike[str] | None = None,
        progress: Progress | None = None,
    ) -> list[Path]:
        """Like `to_netcdf`, as the stores ``OUT.zarr``, ``OUT.diagnostics.zarr`` and so on.

        It needs the extra ``geoda[zarr]``. An earlier store is replaced, but no other folder or file.
        """
        form: dict[str, Any] = {"zarr": True, "members": members, "compress": compress}
        return write_analysis(self._computation, path, restarts=restarts, progress=progress, **form)

    def to_restarts(
        self,
        folder: str | os.PathLike[str],
        *,
        templates: Templates | None = None,
        progress: Progress | None = None,
    ) -> list[Path]:
        """Write each member, or a single state, into a copy of its NetCDF files, with the updated values.

        Parameters
        ----------
        folder
            Created if need be. The copies keep their names, and as many folders as tell them apart.
        templates
            The files to copy: for each member its own file, or a list of them; or a single file for all,
            whose copies go in ``mem001``, ``mem002`` and so on. None: those that `open_ensemble` read.
        progress
            Called with the number of chunks analysed and their total.

        Returns
        -------
        list of pathlib.Path
            The files written, in the order of the members. If anything fails, none is.
        """
        return write_restarts(self._computation, folder, templates=templates, progress=progress)

    @property
    def _heading(self) -> str:
        own = self._computation
        return f"{own.provenance.settings['method']} analysis of {', '.join(own.updated)}"

    def _repr_html_(self) -> str:
        settings = self._computation.provenance.settings
        if self._computation.known_feedback is None:
            return result_html(self._heading, settings, None, [])
        return result_html(self._heading, settings, self.summary(), self.findings(), self.totals)

    def __repr__(self) -> str:
        heading = f"<geoda.Result: {self._heading}"
        if self._computation.known_feedback is None:
            return f"{heading}, not yet computed>"
        columns = ["n_total", "n_used", "omb_rms", "oma_rms", "chi2", "error_estimate", "units"]
        tables = [self.summary()[columns].to_pandas().to_string(float_format="{:.4g}".format)]
        if self.totals.sizes["total"]:
            tables.append(
                pd.DataFrame(totals_rows(self.totals), columns=TOTALS_HEADINGS).to_string(index=False)
            )
        return f"{heading}>\n" + "\n\n".join(tables)


def computation_of(result: Result) -> Computation:
    """For the rest of geoda, which may see more of a result than is promised to users."""
    return result._computation
