"""`geoda.open_run`: a run's folder as one Dataset along time."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from geoda.cycling import states
from geoda.cycling.folder import CHECKPOINT, RECORD, RunFolder, read_json
from geoda.cycling.records import ANALYSIS, DIAGNOSTICS, SMOOTHED, Record
from geoda.cycling.series import Part, open_series
from geoda.cycling.smoothing import LAGGED, as_output
from geoda.cycling.states import TIME
from geoda.cycling.statistics import statistics
from geoda.cycling.stores import cycles_stored, store_of
from geoda.errors import GeodaError, InputError, warn
from geoda.io.states.ensembles import open_state
from geoda.io.states.state_files import open_file
from geoda.io.writers.output import output_paths
from geoda.io.writers.zarr_series import last_appended
from geoda.observations.combine import concatenate
from geoda.state.layout import describe

Cycles = Mapping[Path, Record]


def open_run(
    folder: str | os.PathLike[str], *, smoothed: bool = True, feedback: str | None = None
) -> xr.Dataset:
    """The cycles that a run has finished so far, lazily: analyses, diagnostics and statistics.

    Fields lie on the dimension `time`. Statistics lie on `cycle`, and those of observations on `set` too.

    Parameters
    ----------
    folder
        The run's output folder, or what `run` returned.
    smoothed
        With a lag, each time has the latest estimate of it. False gives the filter's. The diagnostics are
        always the filter's.
    feedback
        The name of an observation set. Gives its feedback from all cycles instead, in memory, with the
        number of each observation's `cycle`.
    """
    run = RunFolder(Path(folder).expanduser().absolute())
    if (manifest := run.manifest()) is None:
        raise InputError(f"{run.path} is not the output folder of a run: it has no run.json.")
    if "period.start" not in manifest["settings"]:
        return _single(run, feedback)
    while True:
        names = run.committed()
        cycles = {run.cycle(name): read_json(run.cycle(name) / RECORD) for name in names}
        if not cycles:
            raise InputError(f"The run in {run.path} has not finished a cycle yet.")
        try:
            return _fields(run, cycles, smoothed) if feedback is None else _feedback(cycles, feedback)
        except GeodaError:
            # A run that goes on removes files that it has replaced.
            if run.committed() == names:
                raise


def _single(run: RunFolder, feedback: str | None) -> xr.Dataset:
    suffix = ".zarr" if store_of(run, ANALYSIS).exists() else ".nc"
    analysis, diagnostics = ((run.path / file).with_suffix(suffix) for file in (ANALYSIS, DIAGNOSTICS))
    if not analysis.exists():
        raise InputError(f"The run in {run.path} has not finished its analysis yet.")
    state = open_state(analysis)
    if feedback is None:
        return state.merge(open_state(diagnostics), compat="override")
    names = str(state.attrs["geoda_observation_sets"]).split("; ")
    _require_set(feedback, names)
    return open_file(output_paths(analysis, names, zarr=suffix == ".zarr")[2 + names.index(feedback)]).load()


def _require_set(name: str, names: list[str]) -> None:
    if name not in names:
        raise InputError(
            f"feedback= must name a set that had observations ({', '.join(map(repr, names)) or 'none'}); "
            f"found {name!r}."
        )


def _feedback(cycles: Cycles, name: str) -> xr.Dataset:
    _require_set(name, list(dict.fromkeys(each for record in cycles.values() for each in record["sets"])))
    tables = {}
    for cycle, record in cycles.items():
        if name in (names := list(record["sets"])):
            table = open_file(path := output_paths(cycle / ANALYSIS, names)[2 + names.index(name)]).load()
            numbers = "obs", np.full(table.sizes["obs"], record["number"]), {"long_name": "cycle number"}
            own = {"cycle": "input_cycle"} if "cycle" in table.variables else {}
            tables[str(path)] = table.rename_vars(own).assign_coords(cycle=numbers)
    return concatenate(list(tables.values()), list(tables))


def _fields(run: RunFolder, committed: Cycles, smoothed: bool) -> xr.Dataset:
    stored = cycles_stored(run)
    cycles = {path: record for path, record in committed.items() if record["number"] <= (stored or np.inf)}
    records = list(cycles.values())
    if lacking := sorted(set(range(1, records[-1]["number"])) - {each["number"] for each in records}):
        warn(
            f"{run.path} lacks {len(lacking)} of its cycles, the first being number {lacking[0]}. "
            "Running it again fills them in."
        )
    times = slice(sum(len(record["times"]) for record in records))
    analysis, diagnostics = (
        open_state(store_of(run, file)).isel({TIME: times})
        if stored
        else open_series(
            [Part(path / file, each["times"], each["variables"][file]) for path, each in cycles.items()]
        )
        for file in (ANALYSIS, DIAGNOSTICS)
    )
    if smoothed and float((run.manifest() or {})["settings"].get("analysis.lag", 0)):
        analysis = _smoothed(run, committed, analysis).isel({TIME: times})
    fields = analysis.merge(diagnostics, compat="override", join="override")
    return fields.merge(statistics(records, fields))


def _smoothed(run: RunFolder, cycles: Cycles, filtered: xr.Dataset) -> xr.Dataset:
    """The states that are final, then those that later observations would still change."""
    paths, records, member_dim = list(cycles), list(cycles.values()), describe(filtered).member_dim
    latest = as_output(states.restore(paths[-1] / CHECKPOINT / LAGGED), members=member_dim is not None)
    store, lag = store_of(run, SMOOTHED), latest.sizes[TIME]
    stored = last_appended(store)
    parts = [open_state(store).isel({TIME: slice(min(stored, len(paths)) - lag)})] if stored else []
    final = [
        Part(path / SMOOTHED, earlier["times"], record["variables"][ANALYSIS])
        for path, record, earlier in zip(paths[lag:], records[lag:], records, strict=False)
        if record["number"] > stored
    ]
    if final:  # In a run with stores, these files are about to go.
        parts.append(open_series(final).load() if cycles_stored(run) else open_series(final))
    # The filter's Dataset gives the labels and attributes, which the CF output has repaired.
    parts.append(latest)
    joined = {}
    for name, like in filtered.data_vars.variables.items():
        if TIME in like.dims and all(name in part.variables for part in parts):
            pieces = [
                part.variables[name]
                .to_base_variable()
                .set_dims({**like.sizes, TIME: part.sizes[TIME]})
                .chunk()
                for part in parts
            ]
            whole = xr.Variable.concat(pieces, TIME).isel({TIME: slice(like.sizes[TIME])})
            joined[name] = like.copy(data=whole.data)
    return filtered.assign(joined)
