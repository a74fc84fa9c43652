"""Grids whose rows and columns are straight on a map, or about a rotated pole."""

from functools import cached_property

import numpy as np

from geoda.errors import InputError
from geoda.kernels.sphere import unit_vectors
from geoda.state.horizontal.cell_search import TOLERANCE
from geoda.state.horizontal.curvilinear import CurvilinearGrid, closes
from geoda.state.horizontal.mappings import Projection
from geoda.state.horizontal.rectilinear import RectilinearGrid
from geoda.state.horizontal.stencils import SortedAxis, bilinear, extent, is_same_place, on_globe, snap
from geoda.state.model import HorizontalGrid, Stencil

_AGREEMENT = 0.01  # of a cell, between a file's latitudes and longitudes and its mapping
_METRES_PER_RADIAN = 6.371e6
Positions = tuple[np.ndarray, np.ndarray]


class ProjectedGrid(HorizontalGrid):
    """Bilinear in the map's y and x. `stated` are the file's own latitudes and longitudes, if it has any."""

    def __init__(
        self,
        projection: Projection,
        y: np.ndarray,
        x: np.ndarray,
        dims: tuple[str, ...],
        *,
        y_first: bool,
        stated: Positions | None,
    ) -> None:
        for role, values in (("y", y), ("x", x)):
            if not np.isfinite(values).all() or np.unique(values).size < values.size:
                raise InputError(f"the map's {role} has missing or repeated values, expected distinct ones")
        self._projection, self._y, self._x, self._y_first, self._stated = projection, y, x, y_first, stated
        self.dims, self.shape = dims, (y.size, x.size) if y_first else (x.size, y.size)

    @cached_property
    def _mapped(self) -> Positions:
        y, x = self._y[:, None], self._x[None, :]
        return self._projection.to_globe(*((y, x) if self._y_first else (y.T, x.T)))

    @cached_property
    def _instead(self) -> CurvilinearGrid | None:
        """The grid to use where the map will not do: the file contradicts it, or it cuts the grid apart."""
        if self._stated is not None:
            points = unit_vectors(*self._mapped)
            miss = np.linalg.norm(points - unit_vectors(*self._stated), axis=2)
            cell = np.full(self.shape, np.inf)
            for axis in (0, 1):
                if self.shape[axis] > 1:
                    cell = np.fmin(cell, np.linalg.norm(np.gradient(points, axis=axis), axis=2))
            allowed = np.maximum(_AGREEMENT * np.where(np.isfinite(cell), cell, 0), TOLERANCE)
            unmapped = np.isnan(self._mapped[0]) & np.isfinite(self._stated[0])
            if (miss > allowed).any() or unmapped.any():
                return CurvilinearGrid(*self._stated, self.dims)
        if self._projection.rotated or self._x.size < 4:
            return None
        y, x = self._y[:, None], np.sort(self._x)[None, [0, 1, -2, -1]]
        rim = self._projection.to_globe(y, x)
        cut = (np.abs(self._projection.to_map(*rim)[1] - x) > np.ptp(x) / 2).any()
        if cut or closes(unit_vectors(*rim).swapaxes(0, 1)):
            return CurvilinearGrid(*self.centres(), self.dims)
        return None

    @cached_property
    def _axes(self) -> tuple[SortedAxis, SortedAxis]:
        projection = self._projection
        radian = 180 / np.pi if projection.rotated else _METRES_PER_RADIAN / projection.metres
        y, x = (
            SortedAxis(np.sort(values), np.argsort(values), TOLERANCE * radian)
            for values in (self._y, self._x)
        )
        return y, x

    @cached_property
    def _rotated(self) -> RectilinearGrid:
        # The allowance at the rim is that of true longitudes, whatever the size of the rotated ones.
        return RectilinearGrid(self._y, self._x, self.dims, magnitude=360.0)

    def centres(self) -> Positions:
        latitude, longitude = self._stated or self._mapped
        return np.broadcast_to(latitude, self.shape), np.broadcast_to(longitude, self.shape)

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        if self._instead is not None:
            return self._instead.locate(latitude, longitude)
        latitude, longitude, known = on_globe(latitude, longitude)
        latitude, longitude = np.where(known, latitude, np.nan), np.where(known, longitude, np.nan)
        y, x = self._projection.to_map(latitude, longitude)
        if self._projection.rotated:
            columns, weights, inside = self._rotated.locate(y, x)
            rows, columns = np.divmod(columns, self._x.size)
        else:
            across, along = self._axes[0].bracket(y), self._axes[1].bracket(x)
            rows = np.stack([across.lower, across.lower, across.upper, across.upper], axis=1)
            columns = np.stack([along.lower, along.upper, along.lower, along.upper], axis=1)
            weights = bilinear(across.fraction, along.fraction, along.fraction)
            inside = across.inside & along.inside
            weights[~inside] = 0.0
        first, second = (rows, columns) if self._y_first else (columns, rows)
        stencil = Stencil((first * self.shape[1] + second).astype(np.int64, copy=False), weights, inside)
        if self._stated is not None:
            self._admit_rim(stencil, latitude, longitude)
        return snap(self, stencil, latitude, longitude)

    def _admit_rim(self, stencil: Stencil, latitude: np.ndarray, longitude: np.ndarray) -> None:
        """A rim point as the file states it may lie a little beyond the rim on the map."""
        places = np.flatnonzero(~stencil.inside)
        for corner in range(4):
            at = np.divmod(stencil.columns[places, corner], self.shape[1])
            same = is_same_place(latitude[places], longitude[places], *(c[at] for c in self.centres()))
            stencil.weights[places[same], corner], stencil.inside[places[same]] = 1.0, True
            places = places[~same]

    def summary(self) -> str:
        name = self._projection.name
        if self._instead is not None:
            return f"{self._instead.summary()} (these do not follow its {name} mapping)"
        return f"{name}, {self.shape[0]} x {self.shape[1]} points, {extent(*self.centres())}"
