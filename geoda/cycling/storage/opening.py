"""`geoda.open_run`: a run's folder as one Dataset along time."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr

from geoda.cycling import states, totals
from geoda.cycling.states import TIME
from geoda.cycling.storage.folder import CHECKPOINT, RECORD, RunFolder, read_json
from geoda.cycling.storage.output import (
    ANALYSIS,
    DIAGNOSTICS,
    LAGGED,
    SMOOTHED,
    CycleRecord,
    as_output,
    cycles_stored,
    store_of,
)
from geoda.diagnostics.summary import summarise
from geoda.errors import GeodaError, InputError, warn
from geoda.io.netcdf_files import locked_netcdf
from geoda.io.states.ensembles import open_state
from geoda.io.states.state_files import open_file
from geoda.io.writers.output import output_paths
from geoda.io.writers.zarr_series import last_appended
from geoda.observations.combine import concatenate
from geoda.observations.times import as_times, as_xarray_would
from geoda.state.layout import describe

_Cycles = Mapping[Path, CycleRecord]
_LONG_NAMES = {
    "n_judged": "observations assimilated, or rejected as outliers or for lack of spread",
    "n_outliers": "observations rejected as outliers",
    "judged_chi2": "sum of squared innovation over its predicted variance, each at most 25, with outliers",
    "prior_spread": "root mean square of the prior's spread at the observations",
    "error": "root mean square of the observations' errors",
    "cost_background": "background term of the cost",
    "cost_observations": "observation term of the cost",
}
_DATES = {"time": "time of the analysis", "start": "start of the window", "end": "end of the window"}


def open_run(
    folder: str | os.PathLike[str], *, smoothed: bool = True, feedback: str | None = None
) -> xr.Dataset:
    """The cycles that a run has finished so far, lazily: analyses, diagnostics and statistics.

    Fields lie on the dimension `time`. Statistics lie on `cycle`, and those of observations on `set` too.
    Totals lie on `cycle` and `total`.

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


def _feedback(cycles: _Cycles, name: str) -> xr.Dataset:
    _require_set(name, list(dict.fromkeys(each for record in cycles.values() for each in record["sets"])))
    tables = {}
    for cycle, record in cycles.items():
        if name in (names := list(record["sets"])):
            table = open_file(path := output_paths(cycle / ANALYSIS, names)[2 + names.index(name)]).load()
            numbers = "obs", np.full(table.sizes["obs"], record["number"]), {"long_name": "cycle number"}
            own = {"cycle": "input_cycle"} if "cycle" in table.variables else {}
            tables[str(path)] = table.rename_vars(own).assign_coords(cycle=numbers)
    return concatenate(list(tables.values()), list(tables))


def _fields(run: RunFolder, committed: _Cycles, smoothed: bool) -> xr.Dataset:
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
        else _open_series(
            [_CycleFile(path / file, each["times"], each["variables"][file]) for path, each in cycles.items()]
        )
        for file in (ANALYSIS, DIAGNOSTICS)
    )
    if smoothed and float((run.manifest() or {})["settings"].get("analysis.lag", 0)):
        analysis = _smoothed(run, committed, analysis).isel({TIME: times})
    fields = analysis.merge(diagnostics, compat="override", join="override")
    return fields.merge(_statistics(records, fields, smoothed))


def _smoothed(run: RunFolder, cycles: _Cycles, filtered: xr.Dataset) -> xr.Dataset:
    """The states that are final, then those that later observations would still change."""
    paths, records, member_dim = list(cycles), list(cycles.values()), describe(filtered).member_dim
    latest = as_output(states.restore(paths[-1] / CHECKPOINT / LAGGED), members=member_dim is not None)
    store, lag = store_of(run, SMOOTHED), latest.sizes[TIME]
    stored = last_appended(store)
    parts = [open_state(store).isel({TIME: slice(min(stored, len(paths)) - lag)})] if stored else []
    final = [
        _CycleFile(path / SMOOTHED, earlier["times"], record["variables"][ANALYSIS])
        for path, record, earlier in zip(paths[lag:], records[lag:], records, strict=False)
        if record["number"] > stored
    ]
    if final:  # In a run with stores, these files are about to go.
        parts.append(_open_series(final).load() if cycles_stored(run) else _open_series(final))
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


# The NetCDF files of many cycles as one lazy Dataset, of which only the first file is opened.


class _CycleFile(NamedTuple):
    """One NetCDF file, and what its cycle's record says of it."""

    path: Path
    times: Sequence[float]  # seconds since 1970
    digests: Mapping[str, str | None]  # by variable; None for one that has times


def _open_series(parts: Sequence[_CycleFile]) -> xr.Dataset:
    """A variable without times gets them if it differs between the files. Where it is absent it is NaN."""
    first = open_state(parts[0].path)
    variables, coords, opened = {}, set(first.coords), {parts[0].path: first}
    for name in dict.fromkeys(name for part in parts for name in part.digests):
        holders = [part for part in parts if name in part.digests]
        if holders[0].path not in opened:
            opened[holders[0].path] = open_state(holders[0].path)
        like, digests = opened[holders[0].path].variables.get(name), {part.digests[name] for part in holders}
        if like is None or name == TIME:
            continue
        if TIME not in like.dims and len(digests) == 1:
            variables[name] = like
        elif name not in like.dims:
            variables[name] = _along_time(name, like, parts, complete=len(holders) == len(parts))
        elif name != describe(first).member_dim:  # Members with changing labels go by their places.
            other = next(part for part in holders if part.digests[name] != holders[0].digests[name])
            raise InputError(
                f"{holders[0].path} and {other.path} differ in {name!r}, so they cannot be joined. Open "
                "them one by one."
            )
    time = first.variables[TIME]
    seconds = np.concatenate([part.times for part in parts])
    dates = np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")
    variables[TIME] = xr.Variable(TIME, as_xarray_would(dates), time.attrs)
    return xr.Dataset(variables, attrs=first.attrs).set_coords(coords & variables.keys())


def _along_time(name: str, like: xr.Variable, parts: Sequence[_CycleFile], *, complete: bool) -> xr.Variable:
    chunks: dict[Any, Any] = dict(
        zip(like.dims, like.chunks or [(size,) for size in like.shape], strict=True)
    )
    counts = [len(part.times) for part in parts]
    # One chunk for each time, so that reading one reads no other.
    chunks = (chunks if TIME in chunks else {TIME: ()} | chunks) | {TIME: (1,) * sum(counts)}
    places = [
        (part.path if name in part.digests else None, index)
        for part, count in zip(parts, counts, strict=True)
        for index in range(count)
    ]
    dtype = like.dtype if complete or like.dtype.kind not in "iub" else np.dtype(float)
    dtype = np.dtype("datetime64[us]") if dtype.kind == "M" else dtype  # Later cycles may lie beyond 2261.
    source = _OverFiles(name, places, tuple(chunks), tuple(map(sum, chunks.values())), dtype)
    meta = np.empty((0,) * len(chunks), dtype)
    array = da.from_array(
        source, tuple(chunks.values()), f"read-{name}-{uuid4().hex}", fancy=False, meta=meta
    )
    encoding = {key: like.encoding[key] for key in ("coordinates", "grid_mapping") if key in like.encoding}
    return xr.Variable(source.dims, array, like.attrs, encoding)


@dataclass(frozen=True, eq=False)
class _OverFiles:
    """A variable that is spread over files, for dask to read."""

    name: str
    places: Sequence[tuple[Path | None, int]]  # of each time
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.dims)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        axis = self.dims.index(TIME)
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        wanted = np.arange(self.shape[axis])[key[axis]]
        shape = np.broadcast_to(0, self.shape)[key].shape
        region = key[:axis] + key[axis + 1 :]
        values = np.empty(shape, self.dtype)
        place = sum(isinstance(part, slice) for part in key[:axis])
        for position, index in enumerate(np.atleast_1d(wanted)):
            slot: Any = (*[slice(None)] * place, position) if wanted.ndim else ...
            values[slot] = self._at(index, region)
        return values

    def _at(self, time: int, region: Sequence[Any]) -> Any:
        path, index = self.places[time]
        if path is None:
            return np.array(None).astype(self.dtype)
        sizes = [size for dim, size in zip(self.dims, self.shape, strict=True) if dim != TIME]
        try:
            with locked_netcdf(path) as file:
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
                stored, clock = file.variables[self.name], file.variables[TIME].__dict__
                own = dict(zip(stored.dimensions, stored.shape, strict=True))
                dims = [dim for dim in own if dim != TIME]
                if [own[dim] for dim in dims[: len(sizes)]] != sizes:
                    raise InputError(
                        f"{self.name!r} in {path} has the dimensions {own}, but the first cycle's are "
                        f"{dict(zip(dims, sizes, strict=False))}. Open the cycles one by one."
                    )
                key = dict(zip(dims, region, strict=False)) | {TIME: index}
                values = np.asarray(stored[tuple(key.get(dim, slice(None)) for dim in own) or ...])
                attrs = dict(stored.__dict__)
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"Cannot read {path} ({error}), though its cycle is recorded. Restore it."
            ) from None
        if clock.get("bounds") == self.name:
            attrs |= {key: clock[key] for key in ("units", "calendar")}
        raw = xr.Variable([f"axis_{n}" for n in range(values.ndim)], values, attrs)
        kind = self.dtype.kind
        return xr.decode_cf(
            xr.Dataset({self.name: raw}),
            decode_coords=False,
            decode_times=kind in "MmO" and xr.coders.CFDatetimeCoder(time_unit="us"),
            decode_timedelta=kind == "m",
            concat_characters=kind == "S" or values.dtype != "S1",
        )[self.name].values


# The records of the cycles as a table.


def _statistics(records: Sequence[CycleRecord], fields: xr.Dataset, smoothed: bool) -> xr.Dataset:
    """On `cycle`, and those of observations on `set` too. `fields` gives the units of the others."""
    coords: dict[str, Any] = {
        "cycle": ("cycle", [each["number"] for each in records], {"long_name": "cycle number"})
    }
    for key, text in _DATES.items():
        dates = as_xarray_would(as_times([record[key] for record in records]))
        coords[f"cycle_{key}"] = "cycle", dates, {"long_name": text}
    table = xr.Dataset(coords=coords).merge(_by_set(records))
    table = table.merge(totals.series(list(records), smoothed=smoothed))
    for part, label, text in (
        ("fields", "{}_rms", "{}"),
        ("truth", "{}_error_rms", "the mean of {} minus the truth"),
    ):
        for key in dict.fromkeys(key for record in records for key in record.get(part, ())):
            attrs = {"long_name": f"root mean square over the grid of {text.format(key)}"}
            if key in fields.variables and "units" in fields.variables[key].attrs:
                attrs["units"] = fields.variables[key].attrs["units"]
            table[label.format(key)] = (
                "cycle",
                np.array([each.get(part, {}).get(key) for each in records], float),
                attrs,
            )
    # The state's own names come first.
    taken = {*fields.variables, *fields.dims} & table.variables.keys()
    return table.rename({name: f"run_{name}" for name in taken})


def _by_set(records: Sequence[CycleRecord]) -> xr.Dataset:
    units = {name: own["units"] for record in records for name, own in record["sets"].items()}
    if not units:
        return xr.Dataset()
    texts = {name: each.attrs["long_name"] for name, each in summarise({}).data_vars.items()} | _LONG_NAMES
    table = xr.Dataset(
        coords={
            "set": ("set", list(units), {"long_name": "observation set"}),
            "set_units": ("set", list(units.values()), {"long_name": texts["units"]}),
        }
    )
    first, *others = set(units.values())
    in_units = {"units": first} if first and not others else {"comment": "in the units that set_units gives"}
    keys = dict.fromkeys(key for record in records for own in record["sets"].values() for key in own)
    for key in (key for key in keys if key != "units"):
        counts = key.startswith("n_")
        values = [
            [each["sets"].get(name, {}).get(key, 0 if counts else None) for name in units] for each in records
        ]
        pure = counts or key.endswith(("chi2", "correlation", "efficiency")) or key.startswith("cost_")
        attrs = {"long_name": texts.get(key, key)} | ({"units": "1"} if pure else in_units)
        table[key] = ("cycle", "set"), np.array(values, np.int64 if counts else float), attrs
    return table
