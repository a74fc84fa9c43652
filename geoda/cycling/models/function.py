"""A model that is a Python function on a Dataset."""

import inspect
import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks
from geoda.cycling import states, values
from geoda.cycling.models.base import Leg, broke_down, changed_units
from geoda.cycling.schema import Model
from geoda.cycling.states import TIME, Snapshot
from geoda.errors import GeodaError, InputError, listing
from geoda.observations.times import as_xarray_would
from geoda.state.layout import describe

_STATE = "state.nc"


@dataclass(frozen=True)
class PythonModel:
    """`function(state, start, end)` or `function(state)` gives the state at the end of a step.

    It may instead give several times along `time`, the last of them the end. It may leave out what it does
    not change. Whatever it must remember belongs in the state, since nothing else survives a resumption.
    """

    function: Callable[..., Any]
    takes_times: bool
    batch: bool
    retries: int

    @classmethod
    def of(cls, table: Model, base: Path, twin: Any) -> "PythonModel":
        """The function that [model] names, or else the twin's model, with its options bound."""
        if unused := table.model_fields_set & {"input", "output", "text_files", "time_limit"}:
            raise InputError(f"{min(unused)} applies to a command, and not to a function. Leave it out.")
        function: Any = twin.model if table.function is None else values.function_named(table.function, base)
        _require_options(function, table.options)
        try:
            function = (
                function(**table.options) if inspect.isclass(function) else partial(function, **table.options)
            )
            takes_times = _takes_times(inspect.signature(function))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                "Expected function(state, start, end) or function(state), with the options as keywords: "
                f"{error}"
            ) from None
        return cls(function, takes_times, table.batch or table.function is None, table.retries)

    def check(self, opened: xr.Dataset, state: xr.Dataset) -> None:
        """Any state will do."""

    def begin(
        self, opened: xr.Dataset, state: xr.Dataset, changed: Collection[str], checkpoint: Path
    ) -> None:
        self.save(state, changed, checkpoint)

    def load(self, checkpoint: Path) -> xr.Dataset:
        return states.restore(checkpoint / _STATE)

    def save(self, state: xr.Dataset, changed: Collection[str], checkpoint: Path) -> None:
        states.store(state, checkpoint / _STATE)

    def forecast(self, state: xr.Dataset, leg: Leg) -> list[Snapshot]:
        dim = describe(state).member_dim
        if self.batch or dim is None:
            return self._run_all({None: state}, leg)[0]
        runs = self._run_all({member: state.isel({dim: member}) for member in range(state.sizes[dim])}, leg)
        outlines = [[(time, set(each.variables)) for time, each in run] for run in runs]
        if odd := [member for member, outline in enumerate(outlines, 1) if outline != outlines[0]]:
            raise InputError(
                f"The model gave other times or variables for member {odd[0]} than for member 1. Return the "
                "same for all."
            )
        return [
            (members[0][0], _joined([each for _, each in members], state, dim))
            for members in zip(*runs, strict=True)
        ]

    def _run_all(self, members: Mapping[Any, xr.Dataset], leg: Leg) -> list[list[Snapshot]]:
        """By number, or under None the whole state."""
        calls = {
            n: (state, leg.times, "The model" if n is None else f"Member {n + 1}", leg.log(n))
            for n, state in members.items()
        }
        if (client := leg.client) is None:
            return [self._run(*call) for call in calls.values()]
        try:
            futures = [client.submit(self._run, *call, key=leg.task(n)) for n, call in calls.items()]
        except TypeError as error:
            raise InputError(
                f"The model cannot be sent to the cluster's workers ({error.__cause__ or error.args[0]}). "
                "Make files, locks and connections inside the function, or run without [cluster]."
            ) from None
        try:
            return list(client.gather(futures))
        finally:
            client.cancel(futures)

    def _run(self, state: xr.Dataset, times: Sequence[np.datetime64], who: str, log: Path) -> list[Snapshot]:
        attempts = count()
        while True:
            try:
                return self._steps(state, times)
            except (Exception, SystemExit) as error:
                with suppress(OSError):  # A full disk must not hide the cause.
                    log.parent.mkdir(parents=True, exist_ok=True)
                    with log.open("a", encoding="utf-8", errors="replace") as file:
                        traceback.print_exc(file=file)
                if next(attempts) == self.retries:
                    raise GeodaError(
                        f"{who} failed with {type(error).__name__}: {error}\nIts log is {log}"
                    ) from error

    def _steps(self, state: xr.Dataset, times: Sequence[np.datetime64]) -> list[Snapshot]:
        snapshots = []
        for start, end in pairwise(times):
            limits = as_xarray_would(np.array([start, end]))
            given = states.dated(state.copy(deep=True), limits[0])
            result = self.function(given, *limits) if self.takes_times else self.function(given)
            for time, returned in _by_time(result, start, end):
                state = _like(state, returned)
                snapshots.append((time, state))
        return snapshots


def _require_options(function: Any, options: Mapping[str, Any]) -> None:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return
    if all(each.kind != each.VAR_KEYWORD for each in parameters.values()):
        checks.require_known("options", options, list(parameters), "the model's arguments")


def _takes_times(signature: inspect.Signature) -> bool:
    """In function(state, dt=0.1, steps=5) the other two are options, and must not be given dates."""
    try:
        signature.bind(None)
    except TypeError:
        signature.bind(None, None, None)
        return True
    further = list(signature.parameters.values())[1:3]
    return [each.name for each in further if each.kind != each.KEYWORD_ONLY] == ["start", "end"]


def _by_time(result: Any, start: np.datetime64, end: np.datetime64) -> list[Snapshot]:
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"expected the model to return a Dataset, found {type(result).__name__}")
    result = result.compute()
    if TIME not in result.dims:
        return [(end, result.drop_vars(TIME, errors="ignore"))]
    times = result[TIME].values
    if times.dtype.kind != "M" or not times.size or times[-1] != end or not (times[1:] > times[:-1]).all():
        raise ValueError(f"expected the times returned to be dates that rise to {end}, found {times}")
    return [states.snapshot(result, int(index)) for index in np.flatnonzero(times > start)]


def _like(state: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """The state with the model's values. Arithmetic loses attributes, and a model may omit what it keeps."""
    for dim in result.indexes.keys() & state.indexes.keys():
        if not result.indexes[dim].equals(state.indexes[dim]):
            raise ValueError(f"expected the coordinate {dim!r} to come back as it was given")
    if result.data_vars and result.data_vars.keys().isdisjoint(state.data_vars):
        raise ValueError(
            f"expected some of the state's variables ({listing(state.data_vars)}), "
            f"found {listing(result.data_vars)}"
        )
    updated = {}
    for name, variable in result.data_vars.variables.items():
        if (before := state.data_vars.variables.get(name)) is None:
            updated[name] = variable.copy()
            continue
        # What the members shared, a batch may give to each of them.
        gained = {dim: state.sizes.get(dim) for dim in variable.dims if dim not in before.dims}
        if dict(variable.sizes) != (sizes := gained | dict(before.sizes)):
            raise ValueError(f"expected {name!r} on {dict(before.sizes)}, found {dict(variable.sizes)}")
        moved = variable.transpose(*sizes)
        if broke_down(before, moved):
            raise ValueError(f"{name!r} came back with NaN or infinite values where it had none")
        if units := changed_units(before, moved):
            raise ValueError(
                f"{name!r} came back in {units[1]!r}, but was given in {units[0]!r}. Convert it back."
            )
        dtype = before.dtype if before.dtype.kind == "f" else np.result_type(before.dtype, moved.dtype)
        updated[name] = xr.Variable(moved.dims, moved.values.astype(dtype), variable.attrs | before.attrs)
    return state.assign(updated)


def _joined(members: Sequence[xr.Dataset], state: xr.Dataset, dim: str) -> xr.Dataset:
    """What the members shared at the start stays shared as long as they agree."""
    joined = {}
    for name, first in members[0].data_vars.variables.items():
        own, before = [member.variables[name] for member in members], state.variables.get(name)
        if before is not None and dim in before.dims:
            joined[name] = xr.Variable.concat(own, dim).transpose(*before.dims, ...)
        else:
            joined[name] = first if all(map(first.equals, own)) else xr.Variable.concat(own, dim)
    return state.assign(joined)
