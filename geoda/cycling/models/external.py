"""A model that is a program of its own, run for each member from restart file to restart file.

This module handles the ensemble and its checkpoints. `program.py` runs one member.
"""

import shutil
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda._compat.dask import CPU_COUNT
from geoda.cycling import states, values
from geoda.cycling.models.base import Leg
from geoda.cycling.models.program import WANTED, Placeholders, Program
from geoda.cycling.schema import Prior
from geoda.cycling.states import Snapshot
from geoda.cycling.storage.folder import read_json, write_json, writing
from geoda.cycling.windows import iso
from geoda.engine.streaming import run_streams
from geoda.errors import GeodaError, InputError
from geoda.io.restarts.copies import restart_files
from geoda.io.states.ensembles import open_ensemble, open_state
from geoda.methods.variables import updated_fields
from geoda.state.layout import describe
from geoda.state.parameters import is_parameter, with_parameters

_INDEX = "restarts.json"
_STOPPING_SECONDS = 15
_MemberFiles = Sequence[Sequence[Path]]  # the files of each, in the order of `model.input`


@dataclass
class ExternalModel:
    """The `Forecaster` for model.command. Its checkpoint is the members' restart files, with an index."""

    program: Program
    base: Path
    prior: Prior
    variables: Sequence[str] | None  # that the analysis updates
    _forecast: xr.Dataset | None = field(default=None, repr=False)
    _shared: list[Path] = field(default_factory=list)  # files of the prior that belong to no member: its grid

    def check(self, opened: xr.Dataset, state: xr.Dataset) -> None:
        if (dim := describe(state).member_dim) is None:
            raise InputError(
                "A command needs an ensemble. Give a file for each member, or add [prior.perturb]."
            )
        if not opened.encoding.get("sources"):
            raise InputError("A command needs restart files. Give prior.files, and not a state.")
        if (axis := states.time_axis(opened)) and axis.size > 1:
            raise InputError(
                f"A command needs restart files of one time, period.start; [prior] has {axis.summary()}."
            )
        single = describe(opened).member_dim is None
        members = [opened.encoding["sources"]] if single else opened.encoding.get("member_files")
        if not members:
            raise InputError(
                f"A command needs a restart file for each member, but those of [prior] hold several along "
                f"{dim!r}. Split them."
            )
        if wrong := [files for files in members if len(files) != len(self.program.inputs)]:
            raise InputError(
                f"model.input names {len(self.program.inputs)} file(s), but a member of [prior] has "
                f"{len(wrong[0])}: {', '.join(wrong[0])}. Name each in model.input and model.output."
            )

    def begin(
        self, opened: xr.Dataset, state: xr.Dataset, changed: Collection[str], checkpoint: Path
    ) -> None:
        sources = opened.encoding["sources"]
        if describe(opened).member_dim is None:
            paths = _write_restarts(state, state, changed, checkpoint, [sources])
            count = len(paths) // len(sources)  # Copies of templates come file by file.
            members: _MemberFiles = [paths[member::count] for member in range(count)]
        else:
            own = {path for files in opened.encoding["member_files"] for path in files}
            self._shared = [Path(path) for path in sources if path not in own]
            members = self._by_member(_write_restarts(opened, state, changed, checkpoint))
        self._write_index([self._as_inputs(files) for files in members], checkpoint)

    def save(self, state: xr.Dataset, changed: Collection[str], checkpoint: Path) -> None:
        assert self._forecast is not None
        paths = _write_restarts(self._forecast, state, changed, checkpoint)
        self._write_index(self._by_member(paths), checkpoint)

    def load(self, checkpoint: Path) -> xr.Dataset:
        self._shared = [checkpoint / name for name in read_json(checkpoint / _INDEX)["shared"]]
        return states.timeless(self._opened(_restarts(checkpoint)))

    def forecast(self, state: xr.Dataset, leg: Leg) -> list[Snapshot]:
        layout = with_parameters(describe(state), state.data_vars)
        guarded = [
            each.name for each in updated_fields(state, layout, self.variables) if not is_parameter(each)
        ]
        parameters = [name for name, each in layout.fields.items() if is_parameter(each) and each.member_dim]
        calls = [
            (restarts, self._steps(leg, member), guarded, parameters, leg.workspace, leg.log(member))
            for member, restarts in enumerate(_restarts(leg.checkpoint))
        ]
        with writing(leg.workspace):
            (wanted := leg.workspace / WANTED).touch()
        written = self._here(calls, wanted) if leg.client is None else self._on(leg, calls, wanted)
        if not self.prior.ignore_time:
            self._require_dates(written, leg)
        forecasts = [self._opened(members) for members in zip(*written, strict=True)]
        self._forecast = forecasts[-1]
        return list(zip(leg.times[1:], map(states.timeless, forecasts), strict=True))

    def _require_dates(self, written: Sequence[_MemberFiles], leg: Leg) -> None:
        """Member by member, since members of different dates would pass as a time-lagged ensemble."""
        for member, steps in enumerate(written):
            for files, (start, end) in zip(steps, pairwise(leg.times), strict=True):
                state = open_state([list(files), *self._shared], **self.prior.for_opening())
                if other := states.other_date(state, end, end - start):
                    raise GeodaError(
                        f"Member {member + 1} failed: what the model wrote has {other}, but its step ended "
                        f"at {iso(end)}. Tell it the step with {{end}} or {{seconds}}, or set "
                        f"prior.ignore_time = true if it keeps no clock.\nIts log is {leg.log(member)}"
                    )

    def _steps(self, leg: Leg, member: int) -> list[Placeholders]:
        return [
            {
                "config": self.base,
                "cycle": leg.window.number,
                "member": member + 1,
                "start": start,
                "end": end,
                "seconds": int((end - start) // np.timedelta64(1, "s")),
                "seed": values.seed_for(leg.seed, "model", leg.window.number, member, iso(start)) % 2**31,
            }
            for start, end in pairwise(leg.times)
        ]

    def _here(self, calls: Sequence[tuple[Any, ...]], wanted: Path) -> list[Any]:
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            try:
                futures = [pool.submit(self.program.run, *call) for call in calls]
                for future in as_completed(futures):
                    future.result()  # The first failure ends the wait, whichever member it is.
            finally:
                wanted.unlink(missing_ok=True)
        return [future.result() for future in futures]

    def _on(self, leg: Leg, calls: Sequence[tuple[Any, ...]], wanted: Path) -> list[Any]:
        from distributed import wait

        futures = [
            leg.client.submit(self.program.run, *call, key=leg.task(n)) for n, call in enumerate(calls)
        ]
        try:
            return list(leg.client.gather(futures))
        finally:
            wanted.unlink(missing_ok=True)
            with suppress(Exception):  # Whatever the cluster's state, the first error is the one to tell.
                wait(futures, _STOPPING_SECONDS)

    def _opened(self, members: _MemberFiles) -> xr.Dataset:
        return open_ensemble([*map(list, members), *self._shared], **self.prior.for_opening())

    def _by_member(self, paths: Sequence[Path]) -> _MemberFiles:
        count = len(self.program.inputs)
        return [paths[first : first + count] for first in range(0, len(paths), count)]

    def _as_inputs(self, files: Sequence[Path]) -> Sequence[Path]:
        """A member's first files meet `model.input` by name if they can, and otherwise in their order."""
        by_name, inputs = (
            {path.name: path for path in files},
            [Path(each).name for each in self.program.inputs],
        )
        return [by_name[name] for name in inputs] if sorted(by_name) == sorted(inputs) else files

    def _write_index(self, members: _MemberFiles, checkpoint: Path) -> None:
        """With the shared files too, so that a checkpoint needs nothing outside itself."""
        shared = [Path("shared", str(number), path.name) for number, path in enumerate(self._shared, 1)]
        with writing(checkpoint):
            for source, name in zip(self._shared, shared, strict=True):
                (checkpoint / name).parent.mkdir(parents=True)
                (shutil.copytree if source.is_dir() else shutil.copyfile)(source, checkpoint / name)
        listed = [[str(path.relative_to(checkpoint)) for path in files] for files in members]
        write_json(checkpoint / _INDEX, {"members": listed, "shared": list(map(str, shared))})


def _restarts(checkpoint: Path) -> _MemberFiles:
    return [[checkpoint / name for name in own] for own in read_json(checkpoint / _INDEX)["members"]]


def _write_restarts(
    stored: xr.Dataset, state: xr.Dataset, changed: Collection[str], checkpoint: Path, templates: Any = None
) -> list[Path]:
    """Copies of the files of `stored`, with the values that `state` has for the variables `changed`."""
    analysis = {name: state.variables[name].set_dims(stored.variables[name].sizes) for name in changed}
    dim = describe(state).member_dim
    with restart_files(
        checkpoint / "restarts", prior=stored, analysis=analysis, member_dim=dim, templates=templates
    ) as copies:
        run_streams(copies.streams)
    return copies.paths
