"""What the cycle asks of a model, and the checks that hold for any model's forecast."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr

from geoda.cluster import task_key
from geoda.cycling.states import Snapshot
from geoda.cycling.storage.folder import RunFolder
from geoda.cycling.windows import Window
from geoda.errors import InputError
from geoda.units import conversion, convertible


@dataclass(frozen=True)
class Leg:
    """The forecast that is asked for over one window, and the places that it may use.

    It starts from the folder `checkpoint`, may fill the folder `workspace`, and runs its members on the dask
    `client`, or in this process if that is None.
    """

    window: Window
    times: list[np.datetime64]  # from the window's start to its end
    seed: int
    checkpoint: Path
    workspace: Path
    folder: RunFolder
    client: Any

    def log(self, member: int | None) -> Path:
        """The log file of a member, counted from 0, or for None that of the whole ensemble."""
        name = "model" if member is None else f"mem{member + 1:03}"
        return self.folder.logs / self.window.name / f"{name}.log"

    def task(self, member: int | None) -> str:
        """A key for the dask task of a member, or for None of the whole ensemble."""
        return task_key(f"{self.window}{'' if member is None else f', member {member + 1}'}")


class Forecaster(Protocol):
    """A model as the cycle sees it. States pass in and out as Datasets without their time.

    The model keeps its state between cycles in a `checkpoint` folder, in whatever form suits it.
    """

    def check(self, opened: xr.Dataset, state: xr.Dataset) -> None:
        """Refuse a prior from which this model cannot start."""

    def begin(
        self, opened: xr.Dataset, state: xr.Dataset, changed: Collection[str], checkpoint: Path
    ) -> None:
        """Save the first state, which is the prior as `opened` apart from the variables `changed`."""

    def load(self, checkpoint: Path) -> xr.Dataset:
        """The state that `begin` or `save` left in this folder."""

    def forecast(self, state: xr.Dataset, leg: Leg) -> list[Snapshot]:
        """The states after the window's start, the last of them at its end."""

    def save(self, state: xr.Dataset, changed: Collection[str], checkpoint: Path) -> None:
        """Save the end of the latest forecast, with the variables `changed` since."""


def step_times(window: Window, steps: int) -> list[np.datetime64]:
    """The `steps` + 1 times that divide a window evenly, both ends included.

    They are whole seconds apart, which a program can be told, and in which long windows do not overflow.
    """
    seconds = int((window.end - window.start) // np.timedelta64(1, "s"))
    if steps > seconds:
        raise InputError(
            f"model.steps = {steps} is more than one for each of the window's {seconds} seconds."
        )
    return [window.start + np.timedelta64(seconds * step // steps, "s") for step in range(steps + 1)]


def changed_units(before: xr.Variable, after: xr.Variable) -> tuple[str, str] | None:
    """The old and the new, if they measure one quantity differently. Others are left over from arithmetic."""
    old, new = (str(each.attrs.get("units", "")) for each in (before, after))
    return (
        (old, new)
        if old and new and old != new and convertible(old, new) and conversion(old, new) != (1, 0)
        else None
    )


def broke_down(before: xr.Variable, after: xr.Variable) -> bool:
    """Whether there are NaN or infinite values where there were none."""
    if after.dtype.kind != "f" or before.dtype.kind not in "fiub":
        return False
    lost = ~np.isfinite(after)
    return bool(lost.any() and (lost & np.isfinite(before)).any())
