"""The cells within which records are averaged."""

import numpy as np
import xarray as xr

from geoda.kernels.sphere import EARTH_RADIUS_KM, wrap_longitude
from geoda.prepare.keys import place_keys
from geoda.prepare.records import Records
from geoda.prepare.spacing import Spacing
from geoda.state.layout import describe


def cell_keys(
    records: Records, spacing: Spacing, grid: xr.Dataset | xr.DataArray | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Keys that the records of a cell share, and which records lie in a cell at all."""
    placed = spacing.placed(records)
    latitude, longitude = (
        np.where(placed, each, 0.0) for each in (records.set.latitude, records.set.longitude)
    )
    keys, timed = [], False
    if spacing.nanoseconds is not None:
        keys.append(records.instants // spacing.nanoseconds)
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
            if spacing.nanoseconds is None:
                keys.insert(0, np.searchsorted((seconds[1:] + seconds[:-1]) / 2, when))
    if not timed:
        spacing.warn_of_long_spans(records, np.flatnonzero(placed))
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
