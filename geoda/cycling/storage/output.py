"""What a cycle writes: its analysis, its record of statistics, and any smoothed state that has become final.

Cycles are always committed as NetCDF. For output as Zarr they are then moved into stores, in the order of
time.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray as xr

from geoda._compat.xarray import NETCDF_LOCK
from geoda.cycling import totals
from geoda.cycling.schema import OutputTable
from geoda.cycling.states import TIME
from geoda.cycling.storage.folder import RECORD, RunFolder, read_json, write_json, writing
from geoda.cycling.windows import Window, iso
from geoda.diagnostics.datasets import mean_and_spread
from geoda.errors import InputError
from geoda.io.cf.stored_form import RECORD_DIM
from geoda.io.writers import zarr_series
from geoda.io.writers.output import write_state
from geoda.observations.status import Status
from geoda.observations.table import read_set
from geoda.result import Result, computation_of
from geoda.result.computation import write_analysis
from geoda.state.layout import describe
from geoda.state.time_units import UNIX_SECONDS

ANALYSIS, DIAGNOSTICS, SMOOTHED = "analysis.nc", "analysis.diagnostics.nc", "smoothed.nc"
_READ_AT_ONCE = 2**20  # values
CycleRecord = dict[str, Any]  # the contents of cycle.json, whose keys are part of the folder's format
LAGGED = "lagged.nc"  # in a checkpoint: the analyses that later windows will still update
_GRIDDED = (SMOOTHED, DIAGNOSTICS, ANALYSIS)  # The last one's store tells which cycles are whole.


def write_cycle(
    draft: Path,
    window: Window,
    result: Result,
    view: Callable[[xr.Dataset], xr.Dataset],
    output: OutputTable,
    **further: Any,
) -> CycleRecord:
    """Write a window's analysis, diagnostics, feedback and record into `draft`, and return the record.

    `view` picks the times to write, and `further` holds more entries for the record.
    """
    restarts = draft / "restarts" if output.restarts else None
    write_analysis(
        computation_of(result),
        draft / ANALYSIS,
        view=lambda written: _joinable(view(written)),
        zarr=False,
        members=output.members,
        compress=output.compress,
        restarts=restarts,
        stamped=False,
    )
    summary = result.summary()
    numbers = [
        str(name) for name, each in summary.data_vars.items() if each.dims == ("set",) and name != "units"
    ]
    record = {
        "number": window.number,
        **{name: iso(date) for name, date in window.dates.items()},
        "sets": {
            name: {key: _finite(summary.variables[key].values[row].item()) for key in numbers}
            | _innovations(table)
            | {"units": str(summary.variables["units"].values[row])}
            for row, (name, table) in enumerate(result.feedback.items())
        },
        **({"totals": totals.recorded(result.totals)} if result.totals.sizes["total"] else {}),
        **_contents(draft),
        **further,
    }
    write_json(draft / RECORD, record)
    return record


def _joinable(written: xr.Dataset) -> xr.Dataset:
    """With time as the record dimension, and in the same units in every cycle, as ncrcat wants it."""
    written = written.copy()
    written.encoding[RECORD_DIM] = TIME
    if "units" not in (time := written.variables[TIME]).encoding:
        time.encoding["units"] = UNIX_SECONDS
    return written


def _contents(draft: Path) -> CycleRecord:
    """What spares `open_run` from opening every file, and the size of the increments and spreads.

    Each variable is listed with a digest of its values, or with None if it has times.
    """
    with (
        NETCDF_LOCK,
        netCDF4.Dataset(draft / ANALYSIS) as analysis,
        netCDF4.Dataset(draft / DIAGNOSTICS) as diagnostics,
    ):
        files = {ANALYSIS: analysis, DIAGNOSTICS: diagnostics}
        for file in files.values():
            file.set_auto_maskandscale(False)
        time = analysis[TIME]
        seconds = time[:]
        if time.units != UNIX_SECONDS:
            seconds = cftime.date2num(
                cftime.num2date(seconds, time.units, time.calendar), UNIX_SECONDS, time.calendar
            )
        return {
            "times": np.asarray(seconds, float).tolist(),
            "variables": {
                label: {name: _digest(each) for name, each in file.variables.items()}
                for label, file in files.items()
            },
            "fields": {
                name: _root_mean_square(_slabs(each))
                for name, each in diagnostics.variables.items()
                if name.endswith(("_increment", "_spread"))
            },
        }


def _slabs(variable: Any) -> Iterator[np.ndarray]:
    """The values, a plane at a time unless they are few."""
    leading = variable.shape[:-2] if variable.size > _READ_AT_ONCE else ()
    return (np.asarray(variable[index or ...]) for index in np.ndindex(leading))


def _digest(variable: Any) -> str | None:
    if TIME in variable.dimensions:
        return None
    digest = hashlib.blake2b(digest_size=6)
    for slab in _slabs(variable):
        digest.update((slab.astype(str) if slab.dtype == object else slab).tobytes())
    return digest.hexdigest()


def _innovations(feedback: xr.Dataset) -> dict[str, Any]:
    """With the outliers, since a filter that has diverged rejects what would show it."""
    own, status, spread = read_set(feedback), feedback["status"].values, feedback["prior_spread"].values
    judged = np.isin(status, [Status.ASSIMILATED, Status.OUTLIER, Status.NO_SPREAD])
    misfit = ((own.value - feedback["prior_mean"].values) / np.hypot(spread, own.error))[judged] ** 2
    return {
        "n_judged": len(misfit),
        "n_outliers": int(np.count_nonzero(status == Status.OUTLIER)),
        "judged_chi2": math.fsum(np.minimum(misfit, 25.0)),
        "prior_spread": _root_mean_square([spread[judged]]),
        "error": _root_mean_square([own.error[judged]]),
    }


def _root_mean_square(parts: Iterable[np.ndarray]) -> float | None:
    total, count = 0.0, 0
    for part in parts:
        squares = np.square(part[np.isfinite(part)], dtype=np.float64)
        total, count = total + squares.sum(), count + squares.size
    return _finite(math.sqrt(total / count)) if count else None


def _finite(number: float) -> float | None:
    """JSON has no NaN."""
    return number if math.isfinite(number) else None


def as_output(smoothed: xr.Dataset, *, members: bool) -> xr.Dataset:
    """A smoothed state in the form of the run's analyses: its members, or their mean and spread."""
    layout = describe(smoothed)
    return smoothed if members or layout.member_dim is None else mean_and_spread(smoothed, layout, {})


def write_smoothed(path: Path, smoothed: xr.Dataset, output: OutputTable) -> None:
    """Write a smoothed state that no later window will change, as CF NetCDF."""
    written = as_output(smoothed, members=output.members)
    spreads = {str(name) for name in written.data_vars if name not in smoothed.variables}
    write_state(
        path,
        written,
        title="geoda smoothed analysis",
        settings={},
        sources=(),
        spreads=spreads,
        stamped=False,
        compress=output.compress,
    )


def store_of(folder: RunFolder, file: str) -> Path:
    """The Zarr store that gathers the cycles' files of this name."""
    return folder.path / Path(file).with_suffix(".zarr")


def cycles_stored(folder: RunFolder) -> int:
    """The number of cycles that are whole in the Zarr stores; 0 for a run without them."""
    return zarr_series.last_appended(store_of(folder, ANALYSIS))


class ZarrStores:
    """Moves committed cycles into the run's Zarr stores.

    Only the process that holds the folder makes one. It first finishes what an earlier run left.
    """

    def __init__(self, folder: RunFolder, windows: Sequence[Window], output: OutputTable) -> None:
        self._folder, self._windows, self._compress = folder, windows, output.compress
        if not folder.committed() and (taken := [each for each in self._paths() if each.exists()]):
            raise InputError(
                f"{taken[0]} is not from this run's cycles. Move it, or choose another output folder."
            )
        with writing(folder.path):
            for store in self._paths():
                zarr_series.tidy(store)
        self._next = max(cycles_stored(folder), 1)  # The last one may still have its files.
        self.catch_up()

    def catch_up(self) -> list[str]:
        """Move the cycles up to the first that is not committed. Returns warnings."""
        messages = []
        while self._next <= len(self._windows):
            window = self._windows[self._next - 1]
            if not (self._folder.cycle(window.name) / RECORD).exists():
                break
            messages += self._move(window)
            self._next += 1
        return messages

    def _paths(self) -> list[Path]:
        return [store_of(self._folder, file) for file in _GRIDDED]

    def _move(self, window: Window) -> list[str]:
        cycle = self._folder.cycle(window.name)
        for file in _GRIDDED:
            store = store_of(self._folder, file)
            if (cycle / file).exists():
                zarr_series.append(store, cycle / file, window.number, compress=self._compress)
            elif file != SMOOTHED and zarr_series.last_appended(store) < window.number:
                raise InputError(
                    f"{store} lacks {window}, and {cycle / file} is gone. Restore either, or choose another "
                    "output folder."
                )
        first, own = (
            _digests(read_json(self._folder.cycle(each.name) / RECORD)) for each in (self._windows[0], window)
        )
        fixed = zarr_series.fixed_variables(store_of(self._folder, ANALYSIS))
        if changed := sorted(name for name in fixed & first.keys() & own.keys() if first[name] != own[name]):
            return [
                f"The Zarr store has the first cycle's values of {', '.join(changed)}, which differ here. "
                "Such cycles keep their NetCDF files as well."
            ]
        with writing(cycle):
            for file in _GRIDDED:
                (cycle / file).unlink(missing_ok=True)
        return []


def _digests(record: CycleRecord) -> dict[str, str | None]:
    return dict(record["variables"][ANALYSIS])
