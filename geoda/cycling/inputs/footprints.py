"""Measurements joined with the footprints that files of a particle model have for their times and places."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from geoda.cycling.schema import Footprints
from geoda.cycling.windows import has_dates, instants, located
from geoda.errors import InputError, MissingFileError, listing, warn
from geoda.io.footprints import open_footprints
from geoda.io.paths import expand_paths
from geoda.io.totals import read_field
from geoda.observations.linear import with_sensitivities
from geoda.observations.table import VERTICAL_UNITS, ObservationSet, read_set
from geoda.units import conversion, convertible

_SAME_PLACE_DEGREES = 0.1
_SLACK = np.timedelta64(1, "s")


@dataclass
class FootprintSource:
    """A set's table `footprints`, whose paths start from `base`."""

    table: Footprints
    base: Path
    _latest: tuple[list[Path], xr.Dataset] | None = field(default=None, repr=False)

    def joined(self, observations: xr.Dataset, state: xr.Dataset) -> xr.Dataset:
        """The set as a linear one, lazily. A period gets the mean of the footprints that begin within it."""
        table, checked = self.table, read_set(observations)
        if checked.time is None or not (checked.units and convertible(checked.units, "mol/mol")):
            raise InputError(
                "needs observations with times, in a mole fraction such as 'ppb'. Name their time and units."
            )
        start, end = _spans(checked)
        found = self._opened(start, end, checked.units)
        index, weight = _matched(checked, start, end, found)
        if not (matched := weight.any(axis=1)).all():
            warn(
                f"Some observations {checked.name!r} have no footprint at their time and place, and have the "
                "status incomplete. Average them to the footprints' times, or add the files."
            )

        def chosen(array: xr.DataArray) -> xr.DataArray:
            rows = array.data[index.ravel()].reshape(*index.shape, *array.shape[1:])
            mean = (rows * weight.reshape(*index.shape, *[1] * (array.ndim - 1))).sum(axis=1)
            return xr.DataArray(mean, {dim: array[dim] for dim in array.dims[1:]}, array.dims)

        if table.flux is None:
            surface = chosen(found["footprint"]) * _per_unit_flux(state, table.variable, checked.units)
        else:
            surface = chosen(found["enhancement"])
        sensitivity = {table.variable: surface}
        if table.boundary is not None:
            if "boundary" not in found:
                raise InputError("has boundary, but its files do not say where the particles left. Drop it.")
            sensitivity[table.boundary] = chosen(found["boundary"]).assign_attrs(units="1")
        offset = np.where(matched, _offset(table.offset, observations), np.nan)
        # The footprint accounts for the inlet's height.
        plain = observations.drop_vars(list(VERTICAL_UNITS), errors="ignore")
        return with_sensitivities(plain.assign(offset=("obs", offset, {"units": checked.units})), sensitivity)

    def _opened(self, start: np.ndarray, end: np.ndarray, units: str) -> xr.Dataset:
        files, paths = self.table.files, list[Path]()
        for pattern in files:
            times = [start[0]]
            if has_dates(pattern, "time"):
                times = list(instants(pattern, start.min(), end.max()) if (end > start).any() else set(start))
            for name in sorted({located(self.base, pattern, {"time": time}) for time in times}):
                with suppress(MissingFileError):
                    paths += expand_paths(name)
        if not (paths := list(dict.fromkeys(paths))):
            raise MissingFileError(f"No file is named {listing(files)} for the time {start[0]}. Add it.")
        if self._latest is None or self._latest[0] != paths:
            flux = self.table.flux
            flux = read_field(flux, self.base) if isinstance(flux, str) else flux
            self._latest = paths, open_footprints(paths, flux=flux, units=units)
        return self._latest[1]


def _spans(observations: ObservationSet) -> tuple[np.ndarray, np.ndarray]:
    time, periods = observations.time, observations.periods
    assert time is not None
    if periods is None:
        return time, time
    start, end = (np.where(np.isnat(each), time, each) for each in (periods.start, periods.end))
    return start, end


def _matched(
    observations: ObservationSet, start: np.ndarray, end: np.ndarray, found: xr.Dataset
) -> tuple[np.ndarray, np.ndarray]:
    """(observation, k): the footprints of each, and their weights, which are zero where there are fewer."""
    time, north, east = (found[name].values for name in ("time", "receptor_latitude", "receptor_longitude"))
    order = np.argsort(time, kind="stable")
    limits = start - _SLACK, np.where(end > start, end - _SLACK, end + _SLACK)
    matches = []
    for row, (first, last) in enumerate(
        zip(*(np.searchsorted(time[order], each) for each in limits), strict=True)
    ):
        near = order[first:last]
        across = (east[near] - observations.longitude[row] + 180) % 360 - 180
        near = near[~(np.hypot(north[near] - observations.latitude[row], across) > _SAME_PLACE_DEGREES)]
        if len(np.unique(time[near])) < len(near):
            raise InputError(
                f"{listing(dict.fromkeys(found['file'].values[near].tolist()))} have several footprints for "
                f"the observation at {start[row]}. Give each inlet a table [[observations]] of its own."
            )
        matches.append(near)
    index = np.zeros((len(matches), max(1, *map(len, matches))), int)
    weight = np.zeros(index.shape)
    for row, near in enumerate(matches):
        index[row, : len(near)], weight[row, : len(near)] = near, 1 / max(len(near), 1)
    return index, weight


def _per_unit_flux(state: xr.Dataset, variable: str, units: str) -> float:
    """The factor that makes a footprint the sensitivity to a variable which is the flux itself."""
    own = str(state[variable].attrs.get("units", "")) if variable in state else ""
    if not (own and convertible(own, "mol/m2/s")):
        raise InputError(
            f"needs the state's {variable!r} to be a flux in 'mol/m2/s' or a multiple; found "
            f"{own or 'no such units'!r}. If it is a scale factor, name what it scales with flux."
        )
    return conversion(own, "mol/m2/s")[0] * conversion("mol/mol", units)[0]


def _offset(given: float | str, observations: xr.Dataset) -> float | np.ndarray:
    if not isinstance(given, str):
        return given
    if given not in observations.variables:
        raise InputError(
            f"offset must be a number or a column: {listing(observations.data_vars)}; found {given!r}."
        )
    return observations[given].values.astype(float)
