"""What there is to show of a result, a written analysis or a run, in one form."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from geoda.cycling.storage.folder import RECORD, RunFolder, read_json
from geoda.cycling.storage.opening import open_run
from geoda.diagnostics.review import recorded_settings
from geoda.errors import InputError, listing, suggestion
from geoda.io.paths import file_kind
from geoda.io.states.state_files import open_file
from geoda.io.writers.output import output_paths, totals_path
from geoda.observations.table import ObservationSet, read_set
from geoda.result import Result, computation_of
from geoda.state.layout import Layout, describe
from geoda.state.model import Field
from geoda.state.parameters import with_parameters

Source: TypeAlias = "Result | str | os.PathLike[str] | Subject"
FeedbackBySet = dict[str, xr.Dataset]


@dataclass(frozen=True)
class Subject:
    """What plots and reports show: an analysis with its diagnostics, settings and feedback."""

    label: str
    analysis: xr.Dataset  # members, or their mean
    diagnostics: xr.Dataset
    settings: Mapping[str, Any]
    read_feedback: Callable[[], FeedbackBySet]
    files: Sequence[str | Path] = ()  # that it is read from
    configuration: Mapping[str, str] | None = None  # these three are a run's
    cycles: xr.Dataset | None = None
    records: Sequence[Mapping[str, Any]] | None = None
    read_totals: Callable[[], xr.Dataset] = xr.Dataset

    @cached_property
    def feedback(self) -> FeedbackBySet:
        return self.read_feedback()

    @cached_property
    def totals(self) -> xr.Dataset:
        """As a result has them, and for a run on `cycle` too."""
        return self.read_totals()

    @property
    def total_names(self) -> list[str]:
        return [str(name) for name in self.totals["total"].values] if "total" in self.totals.dims else []

    @cached_property
    def layout(self) -> Layout:
        updated = (name for name in self.analysis if f"{name}_increment" in self.diagnostics.variables)
        return with_parameters(describe(self.analysis), updated)

    @cached_property
    def variables(self) -> list[str]:
        """Those that were updated."""
        return [name for name in self.layout.fields if f"{name}_increment" in self.diagnostics.variables]

    def field(self, variable: str | None) -> Field:
        return self.layout.field(self.chosen("variable", variable, self.variables))

    def observed(self, name: str | None) -> tuple[str, ObservationSet]:
        """A set's name and its feedback."""
        name = self.chosen("set", name, list(self.feedback))
        return name, read_set(self.feedback[name])

    def chosen(self, keyword: str, name: str | None, names: list[str]) -> str:
        if not names:
            raise InputError(f"{self.label} has no {keyword} to show.")
        if name is not None and (not isinstance(name, str) or name not in names):
            found = repr(name) if isinstance(name, str) else f"a {type(name).__name__}"
            raise InputError(
                f"{keyword}= must be one of {listing(names)} for {self.label}; found {found}."
                f"{suggestion(name, names) if isinstance(name, str) else ''}"
            )
        return names[0] if name is None else name


def open_subject(source: Source) -> Subject:
    """The subject for a result, the path of a written analysis, or the folder of a run."""
    if isinstance(source, Subject):
        return source
    if isinstance(source, Result):
        given = computation_of(source).provenance
        parts = source.analysis, source.diagnostics, given.settings
        return Subject(
            "the result", *parts, lambda: source.feedback, given.sources, read_totals=lambda: source.totals
        )
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "Expected a geoda.Result, the path of a written analysis or the folder of a run; found a "
            f"{type(source).__name__}."
        )
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"There is no file or folder {str(path)!r}; check the path.")
    if path.is_dir() and file_kind(path) != "zarr":
        return _run(path)
    return _written(path)


def _written(path: Path, configuration: Mapping[str, str] | None = None) -> Subject:
    zarr = path.is_dir()
    analysis = open_file(path) if zarr or file_kind(path) == "netcdf" else xr.Dataset()
    settings = recorded_settings(analysis.attrs)
    if "observation_sets" not in settings:
        raise InputError(
            f"{path} is not an analysis that geoda wrote. Give the output of `geoda assimilate` or "
            "`to_netcdf`, or the folder of a run."
        )
    names = _set_names(path, str(settings["observation_sets"]), zarr)
    has_totals = "totals" in settings
    files = output_paths(path, names, zarr=zarr) + [totals_path(path, zarr=zarr)] * has_totals

    def beside(file: Path) -> xr.Dataset:
        if not file.exists():
            raise InputError(
                f"{file} is missing. Give the analysis itself, and keep its diagnostics, feedback and "
                "totals beside it, named as they were written."
            )
        return open_file(file)

    def feedback() -> FeedbackBySet:
        return {name: beside(file).load() for name, file in zip(names, files[2:], strict=False)}

    def totals() -> xr.Dataset:
        return beside(files[-1]).load() if has_totals else xr.Dataset()

    return Subject(
        str(path), analysis, beside(files[1]), settings, feedback, files, configuration, read_totals=totals
    )


def _set_names(path: Path, joined: str, zarr: bool) -> list[str]:
    """A name may itself hold the separator; the files tell."""
    names: list[str] = []
    pieces = joined.split("; ") if joined else []
    while pieces:
        candidates = ["; ".join(pieces[:count]) for count in range(1, len(pieces) + 1)]
        exists = [output_paths(path, [*names, each], zarr=zarr)[-1].exists() for each in candidates]
        best = int(np.argmax(exists))
        names.append(candidates[best])
        del pieces[: best + 1]
    return names


def _run(path: Path) -> Subject:
    folder = RunFolder(path)
    if (manifest := folder.manifest()) is None:
        raise InputError(
            f"{path} is a folder, but not that of a run: it has no run.json. For one analysis give its "
            f"file, such as {path / 'analysis.nc'}."
        )
    configuration = manifest["settings"]
    if "period.start" not in configuration:
        for file in (path / "analysis.nc", path / "analysis.zarr"):
            if file.exists():
                return _written(file, configuration)
    run = open_run(path, smoothed=False)  # the increments are the filter's
    cycles = run[[name for name, each in run.data_vars.items() if "cycle" in each.dims]]
    fields = run.drop_dims(["cycle", "set", "total"], errors="ignore")
    names = [str(name) for name in run["set"].values] if "set" in run.dims else []

    def feedback() -> FeedbackBySet:
        return {name: open_run(path, feedback=name) for name in names}

    def totals() -> xr.Dataset:
        latest = open_run(path) if "total" in run.dims and "analysis.lag" in configuration else run
        own = {
            str(name).removeprefix("total_"): each
            for name, each in latest.variables.items()
            if "total" in each.dims
        }
        labels = {"units": xr.Variable("total", [""] * run.sizes.get("total", 0))}
        labels |= {name: own.pop(name) for name in ("total", "units") if name in own}
        return xr.Dataset(own, labels).load()

    records = [read_json(folder.cycle(name) / RECORD) for name in folder.committed()]
    files = [path / "run.json", path / "run.log", path / "cycles", *path.glob("*.zarr")]
    settings = recorded_settings(run.attrs)
    return Subject(
        str(path), fields, fields, settings, feedback, files, configuration, cycles, records, totals
    )
