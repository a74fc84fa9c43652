"""Places to locate: which are on the globe, and which are grid points but for rounding."""

import numpy as np

from geoda.state.model import HorizontalGrid, Stencil


def on_globe(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Float64 copies with zero for the places that do not exist, and which places do."""
    latitude, longitude = np.asarray(latitude, np.float64), np.asarray(longitude, np.float64)
    known = (np.abs(latitude) <= 90) & np.isfinite(longitude)
    return np.where(known, latitude, 0.0), np.where(known, longitude, 0.0), known


def is_same_place(
    latitude: np.ndarray, longitude: np.ndarray, point_latitude: np.ndarray, point_longitude: np.ndarray
) -> np.ndarray:
    """Whether each place is its point, or that point as float32 holds it, in any longitude convention."""
    with np.errstate(invalid="ignore"):
        turned = point_longitude + 360 * np.rint((longitude - point_longitude) / 360)
        same_longitude = (longitude == turned.astype(np.float32)) | (np.abs(longitude - turned) < 1e-12)
    return same_longitude & ((latitude == point_latitude) | (latitude == point_latitude.astype(np.float32)))


def snap(grid: HorizontalGrid, stencil: Stencil, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
    """Give such places all the weight of their point, in place, so that a masked neighbour cannot matter."""
    places, corners = np.nonzero((stencil.weights > 0.75) & (stencil.weights < 1))
    y, x = np.divmod(stencil.columns[places, corners], grid.shape[1])
    point_latitude, point_longitude = grid.centres()
    same = is_same_place(latitude[places], longitude[places], point_latitude[y, x], point_longitude[y, x])
    stencil.weights[places[same]] = 0.0
    stencil.weights[places[same], corners[same]] = 1.0
    return stencil
