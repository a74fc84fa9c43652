"""Forecast, analyse, repeat. Each cycle starts from the last one's files, so resuming changes nothing."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda.cycling import states, values
from geoda.cycling.config import under
from geoda.cycling.external import ExternalModel
from geoda.cycling.folder import CHECKPOINT, INITIAL, RECORD, RunFolder, write_json, writing
from geoda.cycling.forecast import Forecaster, Leg, step_times
from geoda.cycling.journal import Done, Stopwatch, within
from geoda.cycling.parameters import perturbed_by, relaxed, require_usable
from geoda.cycling.plan import Plan
from geoda.cycling.program import Program
from geoda.cycling.python_model import PythonModel
from geoda.cycling.records import SMOOTHED, write_cycle
from geoda.cycling.schema import Model
from geoda.cycling.smoothing import LAGGED, only_since, write_smoothed
from geoda.cycling.states import TIME, Snapshot
from geoda.cycling.windows import Window
from geoda.engine.tiles import fits_one_tile
from geoda.errors import InputError
from geoda.methods.inflation import Inflation
from geoda.result import Result, computation_of
from geoda.state.layout import describe

_FACTORS, _PARAMETERS = "inflation.nc", "parameters.nc"


@dataclass(frozen=True)
class Cycler:
    plan: Plan
    table: Model
    model: Forecaster

    @classmethod
    def of(cls, plan: Plan) -> "Cycler":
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
        require_usable(self.plan.config.parameters, state, self.table.noise)
        self.model.check(opened, state)
        return opened, state

    def check(self, window: Window) -> None:
        """Pose the first analysis, with the first state standing in for its forecast."""
        step_times(window, self.table.steps)
        state = self.first_state(window)[1].chunk()
        self._analyse(
            window,
            [(window.start, state), (window.end, self._with_noise(state, window))],
            self.plan.inflation,
        )

    def run(self, folder: RunFolder, windows: Sequence[Window], done: int, client: Any) -> Iterator[Done]:
        if not done:
            self._begin(folder, windows[0])
        names = [INITIAL, *(window.name for window in windows)]
        for name in names[max(done - 1, 0) : done]:  # A run may have ended between committing and tidying.
            folder.drop_checkpoint(name)
        for window, before in zip(windows[done:], names[done:], strict=False):
            times, workspace = step_times(window, self.table.steps), folder.workspace()
            checkpoint = folder.cycle(before) / CHECKPOINT
            finished = self._cycle(
                Leg(window, times, self.plan.prior.seed, checkpoint, workspace, folder, client)
            )
            shutil.rmtree(workspace, ignore_errors=True)
            folder.drop_checkpoint(before)
            yield finished

    def _begin(self, folder: RunFolder, window: Window) -> None:
        opened, state = self.first_state(window)
        with folder.committing(INITIAL) as draft:
            checkpoint = _new_checkpoint(draft)
            self.model.begin(opened, state, perturbed_by(self.plan.prior.table.perturb, state), checkpoint)
            if self._relaxing:
                states.store(state[self._relaxing], checkpoint / _PARAMETERS)
            write_json(draft / RECORD, {"number": 0})

    def _cycle(self, leg: Leg) -> Done:
        window, before, watch, config = leg.window, leg.checkpoint, Stopwatch(), self.plan.config
        with within(window) as messages, leg.folder.committing(window.name) as draft:
            state = self.model.load(before)
            *during, (_, last) = self.model.forecast(state, leg)
            lagged = config.analysis.lag and window.number > 1
            earlier = _earlier(before) if lagged else [(window.start, state)]
            snapshots = [*earlier, *during, (window.end, self._with_noise(last, window))]
            watch.lap("forecast")

            inflation = self.plan.inflation
            if inflation.adaptive and window.number > 1:
                inflation = replace(inflation, factor=states.restore(before / _FACTORS))
            result = self._analyse(window, snapshots, inflation, small_in_memory=True).persist()
            watch.lap("analysis")

            further = {"truth": _errors(self.plan.twin, window, result)} if self.plan.twin else {}
            record = write_cycle(draft, window, result, _last_time, config.output, **further)
            self._write_checkpoint(result, before, _new_checkpoint(draft))
            if config.analysis.lag:
                # The first state is no cycle's analysis, so it is not kept.
                analyses = [*range(len(earlier) if lagged else 0), -1]
                self._write_lagged(result.analysis.isel({TIME: analyses}), draft)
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
            state = relaxed(state, first, parameters)
        changed = dict.fromkeys(
            [*computation_of(result).updated, *perturbed_by(self.table.noise, state), *parameters]
        )
        self.model.save(state, changed, checkpoint)

    def _write_lagged(self, analyses: xr.Dataset, draft: Path) -> None:
        """The oldest is final once `lag` later windows have updated it. The others ride on."""
        lag = self.plan.config.analysis.lag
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

    def _analyse(
        self,
        window: Window,
        snapshots: Sequence[Snapshot],
        inflation: Inflation,
        *,
        small_in_memory: bool = False,
    ) -> Result:
        single = describe(snapshots[-1][1]).member_dim is None
        trajectory = states.along_time(snapshots, varying=snapshots[-1][1].data_vars if single else ())
        if small_in_memory and fits_one_tile(trajectory.variables.values()):
            trajectory = trajectory.compute()
        if self.plan.config.analysis.lag and not single:
            inflation = only_since(window.start, inflation, trajectory[TIME])
        return self.plan.analyse(window, trajectory, inflation)


def _new_checkpoint(draft: Path) -> Path:
    with writing(draft):
        (draft / CHECKPOINT).mkdir()
    return draft / CHECKPOINT


def _earlier(checkpoint: Path) -> list[Snapshot]:
    lagged = states.restore(checkpoint / LAGGED)
    return [states.snapshot(lagged, index) for index in range(lagged.sizes[TIME])]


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
