"""How close records must be to be thinned or averaged together, and the cells that this gives."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoda.errors import InputError, warn
from geoda.kernels.sphere import EARTH_RADIUS_KM, wrap_longitude
from geoda.observations.table import VERTICAL_UNITS
from geoda.prepare.working_set import Names, WorkingSet, as_names, place_keys
from geoda.state.distances import Duration, kilometres, microseconds, vertical_step
from geoda.state.layout import describe

_DAY = 86_400 * 10**6
_EXAMPLES = {"Pa": "'50 hPa' or '0.1 lnp'", "m": "'200 m'", "levels": "'2 levels'"}


@dataclass(frozen=True)
class Spacing:
    """The distances in space, time and height within which records count as close, and what they share."""

    km: float | None  # None: the cells of a grid
    microseconds: int | None
    vertical: tuple[str, float] | None
    by: list[str]
    wording: str
    prefix: str  # of the caller's keywords

    @classmethod
    def checked(
        cls, spacing: str | None, time: Duration | None, vertical: str | None, by: Names, step: str = ""
    ) -> "Spacing":
        """`step` is the pipeline's keyword for the spacing, with which its other keywords start."""
        prefix, names = f"{step}_" if step else "", as_names(by)
        sizes = [spacing or "the model's cells", *(each for each in (time, vertical) if each is not None)]
        checked = cls(
            None if spacing is None else kilometres(step or "spacing", spacing),
            None if time is None else microseconds(f"{prefix}time", time),
            None if vertical is None else vertical_step(f"{prefix}vertical", vertical),
            names,
            " x ".join(map(str, sizes)) + (f" by {', '.join(map(str, names))}" if names else ""),
            prefix,
        )
        if checked.km is not None and checked.km < 1e-3:
            raise InputError(f"{step or 'spacing'}= must be at least 1 m, found {spacing!r}")
        return checked

    def placed(self, records: WorkingSet) -> np.ndarray:
        """The active records that have every coordinate in which there is a spacing."""
        placed = records.active
        if self.microseconds is not None:
            if records.set.time is None:
                records.columns.fail(f"it has no times, so leave out {self.prefix}time=")
            placed &= ~np.isnat(records.set.time)
        return placed if self.vertical is None else placed & np.isfinite(self.heights(records))

    def heights(self, records: WorkingSet) -> np.ndarray:
        """The vertical positions, in steps."""
        assert self.vertical is not None
        (unit, step), kind, position = self.vertical, records.set.vertical_kind, records.set.vertical
        if kind is None or position is None:
            records.columns.fail(f"it has no single vertical coordinate, so leave out {self.prefix}vertical=")
        own = VERTICAL_UNITS[kind] or "levels"
        if own != ("Pa" if unit == "lnp" else unit):
            records.columns.fail(
                f"it is placed by {kind}, so give {self.prefix}vertical= like {_EXAMPLES[own]}"
            )
        return (np.log(np.where(position > 0, position, np.nan)) if unit == "lnp" else position) / step

    def kinds(self, records: WorkingSet) -> list[np.ndarray]:
        """Keys that must be equal: the `by` columns, and the level unless there is a vertical spacing."""
        return records.labels(self.by + self._levels(records), f"{self.prefix}by")

    def described(self, records: WorkingSet) -> str:
        return self.wording + "".join(f", each {name} apart" for name in self._levels(records))

    def _levels(self, records: WorkingSet) -> list[str]:
        if self.vertical is not None or records.set.retrieval is not None:
            return []
        return [name for name in VERTICAL_UNITS if name in records.dataset.variables]

    def warn_of_long_spans(self, records: WorkingSet, rows: np.ndarray) -> None:
        if self.microseconds is not None or records.set.time is None:
            return
        instants = records.instants[rows][~np.isnat(records.set.time[rows])]
        if instants.size and (span := int(instants.max()) - int(instants.min())) > _DAY:
            warn(
                f"The observations {records.set.name!r} span {span / _DAY:.1f} days, and all their times are "
                f"treated alike. To keep times apart, give a spacing such as {self.prefix}time='6 h'."
            )


def cell_keys(
    records: WorkingSet, spacing: Spacing, grid: xr.Dataset | xr.DataArray | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Keys that the records of a cell share, and which records lie in a cell at all."""
    placed = spacing.placed(records)
    latitude, longitude = (
        np.where(placed, each, 0.0) for each in (records.set.latitude, records.set.longitude)
    )
    keys, timed = [], False
    if spacing.microseconds is not None:
        keys.append(records.instants // spacing.microseconds)
    if grid is None:
        assert spacing.km is not None
        keys.append(equal_cells(latitude, longitude, spacing.km))
    else:
        layout = describe(grid)
        # What a function or `simulated` observes need not be in the state.
        stand_in = len({field.horizontal for field in layout.fields.values()}) == 1
        if stand_in and records.set.variable not in layout.fields.keys() | layout.unplaced.keys():
            field = max(layout.fields.values(), key=lambda field: field.time.size if field.time else 0)
        else:
            field = layout.field(records.set.variable)
        columns, weights, inside = field.horizontal.locate(latitude, longitude)
        nearest = np.take_along_axis(columns, weights.argmax(axis=1)[:, None], axis=1)[:, 0]
        # By place, so that a pole's row and a repeated meridian are not split.
        centre = np.unravel_index(nearest, field.horizontal.shape)
        keys.append(place_keys(*(each[centre] for each in field.horizontal.centres())))
        placed &= inside
        if field.time is not None and field.time.size > 1 and records.set.time is not None:
            seconds, when = np.sort(field.time.seconds()), field.time.place(records.set.time)
            placed &= (when >= seconds[0]) & (when <= seconds[-1])
            timed = True
            if spacing.microseconds is None:
                keys.insert(0, np.searchsorted((seconds[1:] + seconds[:-1]) / 2, when))
    if not timed:
        periods = records.set.periods  # which are kept apart
        spacing.warn_of_long_spans(
            records, np.flatnonzero(placed & np.isnat(periods.start) if periods else placed)
        )
        if records.set.time is not None:
            keys.append(np.isnat(records.set.time))
    if spacing.vertical is not None:
        keys.append(np.floor(spacing.heights(records) + 1e-9))  # an edge stays one after a change of units
    return keys + spacing.kinds(records), placed


def equal_cells(latitude: np.ndarray, longitude: np.ndarray, km: float) -> np.ndarray:
    """Bands of latitude cut into nearly square cells, with a round one on each pole."""
    bands = max(round(np.pi * EARTH_RADIUS_KM / km), 1)
    band = np.floor((latitude + 90) / 180 * bands + 0.5)
    cells = np.maximum(np.round(2 * bands * np.sin(np.pi * band / bands)), 1)
    cell = np.floor((wrap_longitude(longitude) + 180) / 360 * cells + 1e-9) % cells
    return np.asarray(band * 2 * bands + cell, np.int64)
