"""Forecast, analyse, repeat. Each cycle starts from the last one's files, so resuming changes nothing.

Two things may ride along in the state. Parameters, such as scale factors of emissions, are variables that the
model or H reads and the analysis updates. With a lag, so do earlier analyses, which later observations then
update: that is the fixed-lag smoother.
"""

import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks
from geoda.cycling import states, totals, values
from geoda.cycling.config import under
from geoda.cycling.inputs.reach import reaches_back
from geoda.cycling.loop.journal import Done, Stopwatch, within
from geoda.cycling.models.base import Forecaster, Leg, step_times
from geoda.cycling.models.external import ExternalModel
from geoda.cycling.models.function import PythonModel
from geoda.cycling.models.program import Program
from geoda.cycling.plan import Plan
from geoda.cycling.schema import Model, NoiseTable, Parameter
from geoda.cycling.states import TIME, Snapshot
from geoda.cycling.storage.folder import (
    CHECKPOINT,
    INITIAL,
    RECORD,
    RunFolder,
    read_json,
    write_json,
    writing,
)
from geoda.cycling.storage.output import LAGGED, SMOOTHED, write_cycle, write_smoothed
from geoda.cycling.windows import Window
from geoda.engine.tiles import fits_one_tile
from geoda.errors import InputError
from geoda.methods.inflation import Inflation, factor_varies
from geoda.methods.variables import updated_fields
from geoda.result import Result, computation_of
from geoda.state.layout import describe
from geoda.state.parameters import with_parameters

_FACTORS, _PARAMETERS = "inflation.nc", "parameters.nc"
_BETWEEN = "between.nc"  # the states within the lag that are no cycle's analysis
_ESTIMATED = "estimated.json"  # the names of the parameters without a position that have been updated


@dataclass(frozen=True)
class Cycler:
    """The loop of a run with a model. `table` is its [model], and `model` what that describes."""

    plan: Plan
    table: Model
    model: Forecaster

    @classmethod
    def of(cls, plan: Plan) -> "Cycler":
        """The loop for a plan, with a command or a function as its model."""
        table = plan.config.model or Model()
        with under("model"):
            if table.command is not None:
                program, variables = Program.of(table, plan.base), plan.keywords.get("variables")
                return cls(plan, table, ExternalModel(program, plan.base, plan.prior.table, variables))
            if table.function is None and plan.twin is None:
                raise InputError("needs a function, or a command.")
            return cls(plan, table, PythonModel.of(table, plan.base, plan.twin))

    @property
    def _relaxing(self) -> list[str]:
        return [name for name, each in self.plan.config.parameters.items() if each.relax]

    def first_state(self, window: Window) -> tuple[xr.Dataset, xr.Dataset]:
        """The prior as it was opened, and the state at the start."""
        opened, index = self.plan.prior.at_start(window)
        state = self.plan.prior.perturbed(states.timeless(opened, index), 0)
        _require_usable(self.plan.config.parameters, state, self.table.noise)
        self.model.check(opened, state)
        return opened, state

    def check(self, window: Window) -> None:
        """Pose the first analysis, with the first state standing in for its forecast."""
        step_times(window, self.table.steps)
        state = self.first_state(window)[1].chunk()
        trajectory = self._trajectory([(window.start, state), (window.end, self._with_noise(state, window))])
        self._analyse(window, trajectory, self.plan.observations(window, trajectory), self.plan.inflation)

    def run(self, folder: RunFolder, windows: Sequence[Window], done: int, client: Any) -> Iterator[Done]:
        """Run the windows after the first `done`, and yield each once it is committed."""
        if not done:
            self._begin(folder, windows[0])
        names = [INITIAL, *(window.name for window in windows)]
        for name in names[max(done - 1, 0) : done]:  # A run may have ended between committing and tidying.
            folder.drop_checkpoint(name)
        for window, before in zip(windows[done:], names[done:], strict=False):
            times, workspace = step_times(window, self.table.steps), folder.workspace()
            checkpoint = folder.cycle(before) / CHECKPOINT
            leg = Leg(window, times, self.plan.prior.seed, checkpoint, workspace, folder, client)
            lag = self.plan.config.analysis.lag
            finished = self._cycle(leg, windows[max(window.number - 1 - lag, 0) : window.number - 1])
            shutil.rmtree(workspace, ignore_errors=True)
            folder.drop_checkpoint(before)
            yield finished

    def _begin(self, folder: RunFolder, window: Window) -> None:
        opened, state = self.first_state(window)
        with folder.committing(INITIAL) as draft:
            checkpoint = _new_checkpoint(draft)
            self.model.begin(opened, state, _perturbed_by(self.plan.prior.table.perturb, state), checkpoint)
            if self._relaxing:
                states.store(state[self._relaxing], checkpoint / _PARAMETERS)
            write_json(draft / RECORD, {"number": 0})

    def _cycle(self, leg: Leg, lagged: Sequence[Window]) -> Done:
        """One cycle: forecast from the last checkpoint, analyse, and commit with the next checkpoint.

        The analyses of the `lagged` windows are updated again.
        """
        window, before, watch, config = leg.window, leg.checkpoint, Stopwatch(), self.plan.config
        with within(window) as messages, leg.folder.committing(window.name) as draft:
            state = self.model.load(before)
            *during, (_, last) = self.model.forecast(state, leg)
            earlier = _earlier(before) if lagged else [(window.start, state)]
            snapshots = [*earlier, *during, (window.end, self._with_noise(last, window))]
            watch.lap("forecast")

            inflation = self.plan.inflation
            if inflation.adaptive and window.number > 1:
                inflation = replace(inflation, factor=states.restore(before / _FACTORS))
            trajectory = self._trajectory(snapshots)
            if fits_one_tile(trajectory.variables.values()):
                trajectory = trajectory.compute()
            sets = self.plan.observations(window, trajectory)
            estimated = read_json(before / _ESTIMATED)["names"] if (before / _ESTIMATED).exists() else []
            result = self._analyse(window, trajectory, sets, inflation, estimated).persist()
            watch.lap("analysis")

            further: dict[str, Any] = {}
            if self.plan.twin:
                further["truth"] = _errors(self.plan.twin, window, result)
            if lagged and (weights := self.plan.totals(trajectory)):
                further["smoothed_totals"] = totals.smoothed(weights, result.analysis, lagged)
            record = write_cycle(draft, window, result, _last_time, config.output, **further)
            self._write_checkpoint(result, before, _new_checkpoint(draft))
            if config.analysis.lag:
                # A set that is absent here may yet reach back from a later window.
                whole = len(sets) < len(self.plan.sets) or any(map(reaches_back, sets))
                self._write_lagged(result.analysis, [*lagged, window], draft, with_steps=whole)
            self.plan.warn_of_uncovered(window, sets, result)
        watch.lap("writing")
        return window, record, messages, dict(watch)

    def _write_checkpoint(self, result: Result, before: Path, checkpoint: Path) -> None:
        state, parameters = states.snapshot(result.analysis, -1)[1], self.plan.config.parameters
        if self.plan.inflation.adaptive:
            factors = {
                name: _last_time(result.diagnostics)[f"{name}_inflation"]
                for name in computation_of(result).updated
            }
            states.store(xr.Dataset(factors).squeeze(TIME, drop=True), checkpoint / _FACTORS)
        if self._relaxing:
            first = states.restore(before / _PARAMETERS)
            states.store(first, checkpoint / _PARAMETERS)
            state = _relaxed(state, first, parameters)
        if placeless := sorted(computation_of(result).updated - describe(state).fields.keys()):
            write_json(checkpoint / _ESTIMATED, {"names": placeless})
        changed = dict.fromkeys(
            [*computation_of(result).updated, *_perturbed_by(self.table.noise, state), *parameters]
        )
        self.model.save(state, changed, checkpoint)

    def _write_lagged(
        self, trajectory: xr.Dataset, windows: Sequence[Window], draft: Path, *, with_steps: bool
    ) -> None:
        """The oldest analysis is final once `lag` later windows have updated it. The others ride on.

        So do the states between them, `with_steps`, for periods and sensitivities that span windows.
        """
        lag, times = self.plan.config.analysis.lag, trajectory[TIME].values
        is_analysis = np.isin(times, [each.end for each in windows])
        analyses = trajectory.isel({TIME: is_analysis})
        between = ~is_analysis & (times > windows[-lag].end if len(windows) >= lag else True)
        if with_steps and between.any():
            states.store(trajectory.isel({TIME: between}), draft / CHECKPOINT / _BETWEEN)
        if analyses.sizes[TIME] > lag:
            write_smoothed(draft / SMOOTHED, analyses.isel({TIME: [0]}), self.plan.config.output)
        states.store(analyses.isel({TIME: slice(-lag, None)}), draft / CHECKPOINT / LAGGED)

    def _with_noise(self, state: xr.Dataset, window: Window) -> xr.Dataset:
        with under("model.noise"):
            for place, table in enumerate(self.table.noise):
                state = values.perturbed(
                    state, table, self.plan.base, self.plan.prior.seed, "noise", place, window.number
                )
        return state

    def _trajectory(self, snapshots: Sequence[Snapshot]) -> xr.Dataset:
        """Of a single state, all that the analysis may update gets the dimension of time."""
        layout, errors = states.layout_of(snapshots[-1][1]), self.plan.keywords.get("background_error")
        updated = [*layout.fields, *(errors if isinstance(errors, Mapping) else ())]
        return states.along_time(snapshots, varying=() if layout.member_dim else updated)

    def _analyse(
        self,
        window: Window,
        trajectory: xr.Dataset,
        sets: Sequence[xr.Dataset],
        inflation: Inflation,
        estimated: Collection[str] = (),
    ) -> Result:
        """A parameter that was `estimated` before stays so, since its errors are now tied to the rest."""
        config = self.plan.config
        if config.analysis.lag and describe(trajectory).member_dim is not None:
            inflation = _only_since(window.start, inflation, trajectory[TIME])
        noise = [*self.plan.prior.table.perturb, *self.table.noise]
        parameters = {*config.parameters, *estimated, *_perturbed_by(noise, trajectory)}
        return self.plan.analyse(window, trajectory, sets, inflation, parameters)


def _new_checkpoint(draft: Path) -> Path:
    with writing(draft):
        (draft / CHECKPOINT).mkdir()
    return draft / CHECKPOINT


def _earlier(checkpoint: Path) -> list[Snapshot]:
    files = [checkpoint / LAGGED, *checkpoint.glob(_BETWEEN)]
    kept = [states.snapshot(each, n) for each in map(states.restore, files) for n in range(each.sizes[TIME])]
    return sorted(kept, key=lambda each: each[0])


def _last_time(written: xr.Dataset) -> xr.Dataset:
    last = written.isel({TIME: [-1]})
    counts = [name for name in last.data_vars if str(name).endswith("observation_count")]
    return last.assign(
        {name: last.variables[name].set_dims({TIME: 1, **last[name].sizes}) for name in counts}
    )


def _errors(twin: Any, window: Window, result: Result) -> dict[str, float]:
    """The root mean square error of the analysis mean, over the grid's points."""
    truth, state = twin.truth(window.end), states.snapshot(result.analysis, -1)[1]
    return {
        name: float(np.sqrt(((state[name].astype(np.float64).mean("member") - truth[name]) ** 2).mean()))
        for name in computation_of(result).updated
        if name in truth
    }


def _only_since(start: np.datetime64, inflation: Inflation, times: xr.DataArray) -> Inflation:
    """The inflation for the forecast alone. An earlier state has had its own."""
    new = times.drop_attrs() > start

    def masked(amount: Any, neutral: float) -> Any:
        if isinstance(amount, Mapping):
            return {name: masked(each, neutral) for name, each in amount.items()}
        return xr.where(new, amount, neutral).assign_attrs(getattr(amount, "attrs", {}))

    if factor_varies(inflation) or inflation.factor != 1:
        inflation = replace(inflation, factor=masked(inflation.factor, 1.0))
    return (
        inflation
        if inflation.additive is None
        else replace(inflation, additive=masked(inflation.additive, 0.0))
    )


def _require_usable(
    parameters: Mapping[str, Parameter], state: xr.Dataset, noise: Sequence[NoiseTable]
) -> None:
    """Refuse parameters that the state lacks, and noise that does not suit its variables."""
    fields = with_parameters(describe(state), state.data_vars).fields
    with_members = [name for name, field in fields.items() if field.member_dim]
    checks.require_known("parameters", parameters, with_members, "the prior's variables with members")
    if describe(state).fields.keys() & _perturbed_by([each for each in noise if not each.correlation], state):
        raise InputError('model.noise.correlation is missing, which fields need. Add it, such as "500 km".')
    positive = {name for name, each in parameters.items() if each.positive}
    if positive and (
        added := positive & {*_perturbed_by([each for each in noise if not each.lognormal], state)}
    ):
        raise InputError(
            f"model.noise is added to the parameter {min(added)!r}, which must stay positive. Give it a "
            "table of noise with lognormal = true, and name the variables in the other's spread."
        )


def _perturbed_by(tables: Sequence[NoiseTable], state: xr.Dataset) -> list[str]:
    """The variables that the tables name, or all that take noise if one gives a single spread."""
    names: list[str] = []
    for table in tables:
        if isinstance(table.spread, Mapping) and set(table.spread) != {"file", "variable"}:
            names += table.spread
        else:
            names += (each.name for each in updated_fields(state, describe(state), None))
    return names


def _relaxed(state: xr.Dataset, first: xr.Dataset, parameters: Mapping[str, Parameter]) -> xr.Dataset:
    """Each member's parameters move toward its `first` ones, which restores mean and spread alike.

    p becomes p + relax (p₀ - p); a positive one does that in its logarithm.
    """
    moved = {}
    for name, prior in first.data_vars.variables.items():
        table, variable = parameters[str(name)], state.variables[name].compute()
        now, goal = (
            np.ascontiguousarray(each.transpose(*variable.dims).values, np.float64)
            for each in (variable, prior)
        )
        share = table.relax
        between = now ** (1 - share) * goal**share if table.positive else now + share * (goal - now)
        moved[name] = variable.copy(data=np.where(now == goal, now, between).astype(variable.dtype))
    return state.assign(moved)
