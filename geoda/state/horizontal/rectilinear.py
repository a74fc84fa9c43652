"""Grids whose rows follow parallels and whose columns follow meridians."""

from functools import cached_property

import numpy as np

from geoda.errors import InputError
from geoda.state.horizontal.stencils import (
    FLOAT32_EPSILON,
    WIDEST_CELL,
    Bracket,
    SortedAxis,
    bilinear,
    on_globe,
    snap,
)
from geoda.state.model import HorizontalGrid, Stencil


class RectilinearGrid(HorizontalGrid):
    """One latitude per row and one longitude per column, in any order and spacing.

    Corners come south-west, south-east, north-west, north-east, however the grid is stored.
    """

    def __init__(
        self,
        latitude: np.ndarray,
        longitude: np.ndarray,
        dims: tuple[str, ...],
        *,
        latitude_first: bool = True,
        magnitude: float = 0.0,  # of the coordinates whose rounding the rim allows for, if not these
    ) -> None:
        for role, values in (("latitude", latitude), ("longitude", longitude)):
            ordered = np.sort(values)
            if not np.isfinite(ordered).all():
                raise InputError(f"the {role}s have missing values, expected a position for every point")
            if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
                raise InputError(
                    f"the {role} {repeated[0]:g} occurs more than once, expected distinct values"
                )
        self.latitude, self.longitude, self.dims = latitude, longitude, dims
        self._latitude_first, self._magnitude = latitude_first, magnitude
        self.shape = (latitude.size, longitude.size) if latitude_first else (longitude.size, latitude.size)

    @cached_property
    def _rows(self) -> SortedAxis:
        order = np.argsort(self.latitude)
        return SortedAxis.of(self.latitude[order], order, max(np.abs(self.latitude).max(), self._magnitude))

    @cached_property
    def _columns(self) -> SortedAxis:
        """Eastward from the western edge; a grid that circles the globe ends on its first column again."""
        order = np.argsort(self.longitude)
        raw = self.longitude[order]
        magnitude = float(np.abs(raw).max())
        # Columns that repeat others a turn later, such as 360 beside 0, are not used.
        turns = np.floor((raw - raw[0] + 2 * FLOAT32_EPSILON * magnitude) / 360)
        positions = raw - 360 * turns
        if turns.any():
            by_position = np.argsort(positions, kind="stable")
            apart = np.diff(positions[by_position], prepend=-np.inf) > 2 * FLOAT32_EPSILON * magnitude
            kept = np.minimum.reduceat(by_position, np.flatnonzero(apart))
            positions, order = positions[kept], order[kept]
        gaps = np.diff(positions, append=positions[0] + 360)
        widest = int(gaps.argmax())
        if gaps.size > 1 and gaps[widest] <= 180 and gaps[widest] < WIDEST_CELL * np.sort(gaps)[-2]:
            return SortedAxis.of(
                np.append(positions, positions[0] + 360), np.append(order, order[0]), magnitude
            )
        west = (widest + 1) % gaps.size
        positions = np.concatenate([positions[west:], positions[:west] + 360])
        return SortedAxis.of(positions, np.roll(order, -west), max(magnitude, self._magnitude))

    @property
    def periodic(self) -> bool:
        """Whether the rows circle the globe."""
        stored = self._columns.stored
        return bool(stored.size > 1 and stored[0] == stored[-1])

    def _reaches(self, pole: float) -> bool:
        rows = self._rows.positions
        if not self.periodic or rows.size < 2:
            return False
        last, previous = rows[[-1, -2]] if pole > 0 else rows[[0, 1]]
        return bool(2 * abs(pole - last) < WIDEST_CELL * abs(last - previous))

    def _bracket_longitude(self, longitude: np.ndarray) -> Bracket:
        columns = self._columns
        west = columns.positions[0] - (0.0 if self.periodic else columns.tolerance)
        return columns.bracket(longitude - 360 * np.floor((longitude - west) / 360))

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        latitude, longitude = self.latitude[:, None], self.longitude[None, :]
        if not self._latitude_first:
            latitude, longitude = latitude.T, longitude.T
        return np.broadcast_to(latitude, self.shape), np.broadcast_to(longitude, self.shape)

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        latitude, longitude, known = on_globe(latitude, longitude)
        # A pole is one place, whatever longitude comes with it.
        longitude[np.abs(latitude) == 90] = 0.0 if self.periodic else self._columns.positions[0]

        along, across = self._bracket_longitude(longitude), self._rows.bracket(latitude)
        rows = np.stack([across.lower, across.lower, across.upper, across.upper], axis=1)
        columns = np.stack([along.lower, along.upper, along.lower, along.upper], axis=1)
        weights = bilinear(across.fraction, along.fraction, along.fraction)
        inside = along.inside & across.inside

        for pole, end in ((-90.0, 0), (90.0, -1)):
            last = self._rows.positions[end]
            cap = np.flatnonzero((latitude - last) * pole > 0)
            if cap.size and self._reaches(pole):
                # The meridian runs on over the pole and meets the last row again on the far side.
                far = self._bracket_longitude(longitude[cap] + 180)
                rows[cap] = self._rows.stored[end]
                columns[cap, 2], columns[cap, 3] = far.lower, far.upper
                over = (latitude[cap] - last) / (2 * (pole - last))
                weights[cap] = bilinear(over, along.fraction[cap], far.fraction)
                inside[cap] = True

        inside &= known
        weights[~inside] = 0.0
        y, x = (rows, columns) if self._latitude_first else (columns, rows)
        stencil = Stencil((y * self.shape[1] + x).astype(np.int64, copy=False), weights, inside)
        return snap(self, stencil, latitude, longitude)

    def summary(self) -> str:
        rows, columns = self._rows, self._columns
        extent = "global" if self._reaches(90) and self._reaches(-90) else "regional"
        west, east = self.longitude[columns.stored[[0, -1]]]
        return (
            f"rectilinear, {extent}, {self.latitude.size} latitudes from {rows.positions[0]:g} to "
            f"{rows.positions[-1]:g}, {self.longitude.size} longitudes "
            + ("around the globe" if self.periodic else f"from {west:g} to {east:g}")
        )
