"""What every kind of grid does on the way from a place to its stencil.

Places are arrays of shape (place,), in degrees unless they are on a map.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoda.state.model import HorizontalGrid, Stencil

# A gap at the seam or across a pole is a cell if it is under this many ordinary cells wide:
# above the 1.53 of Gaussian latitudes, below the 2 of a missing row or column.
WIDEST_CELL = 1.75
FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
_ROUND_OFF = 1e-12  # degrees lost in reducing a longitude


def on_globe(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return float64 copies with zero for the places that do not exist, and a mask of those that do."""
    latitude, longitude = np.asarray(latitude, np.float64), np.asarray(longitude, np.float64)
    known = (np.abs(latitude) <= 90) & np.isfinite(longitude)
    return np.where(known, latitude, 0.0), np.where(known, longitude, 0.0), known


class Bracket(NamedTuple):
    """The two positions of an axis around each place. Every array has the shape (place,)."""

    lower: np.ndarray  # stored indices
    upper: np.ndarray
    fraction: np.ndarray  # of the way from lower to upper
    inside: np.ndarray


@dataclass(frozen=True)
class SortedAxis:
    """The positions along one dimension of a grid in ascending order, and the stored index of each."""

    positions: np.ndarray
    stored: np.ndarray
    tolerance: float  # how far float32 storage may have moved the ends

    @classmethod
    def of(cls, positions: np.ndarray, stored: np.ndarray, magnitude: float) -> "SortedAxis":
        """The axis whose ends allow for the float32 rounding of numbers as large as `magnitude`."""
        finest = np.diff(positions).min(initial=np.inf)
        return cls(positions, stored, min(FLOAT32_EPSILON * max(magnitude, 1.0), finest / 4))

    def bracket(self, places: np.ndarray) -> Bracket:
        """Find the two positions around each place; beyond an end, they are the last two."""
        positions = self.positions
        inside = (places >= positions[0] - self.tolerance) & (places <= positions[-1] + self.tolerance)
        last = positions.size - 1
        lower = np.clip(np.searchsorted(positions, places, side="right") - 1, 0, max(last - 1, 0))
        upper = np.minimum(lower + 1, last)
        behind, ahead = places - positions[lower], positions[upper] - places
        fraction = behind / (positions[upper] - positions[lower]) if last else np.zeros(places.shape)
        fraction[ahead < _ROUND_OFF] = 1.0
        fraction[behind < _ROUND_OFF] = 0.0
        return Bracket(self.stored[lower], self.stored[upper], fraction, inside)


def bilinear(across: np.ndarray, along_first: np.ndarray, along_second: np.ndarray) -> np.ndarray:
    """The weights, as (place, 4), of two points on a first row and two on a second.

    The arguments are fractions of the way from the first row to the second, and along each of them.
    """
    first = [(1 - across) * (1 - along_first), (1 - across) * along_first]
    return np.stack([*first, across * (1 - along_second), across * along_second], axis=1)


def is_same_place(
    latitude: np.ndarray, longitude: np.ndarray, point_latitude: np.ndarray, point_longitude: np.ndarray
) -> np.ndarray:
    """Whether each place is its point, or that point as float32 holds it, in any longitude convention."""
    with np.errstate(invalid="ignore"):
        turned = point_longitude + 360 * np.rint((longitude - point_longitude) / 360)
        same_longitude = (longitude == turned.astype(np.float32)) | (np.abs(longitude - turned) < 1e-12)
    return same_longitude & ((latitude == point_latitude) | (latitude == point_latitude.astype(np.float32)))


def snap(grid: HorizontalGrid, stencil: Stencil, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
    """Give a grid point all the weight of a place that is the same but for rounding, in place.

    A masked neighbour then cannot matter.
    """
    places, corners = np.nonzero((stencil.weights > 0.75) & (stencil.weights < 1))
    y, x = np.divmod(stencil.columns[places, corners], grid.shape[1])
    point_latitude, point_longitude = grid.centres()
    same = is_same_place(latitude[places], longitude[places], point_latitude[y, x], point_longitude[y, x])
    stencil.weights[places[same]] = 0.0
    stencil.weights[places[same], corners[same]] = 1.0
    return stencil


def extent(latitude: np.ndarray, longitude: np.ndarray) -> str:
    """Describe the range of some latitudes and longitudes in words, for the summary of a grid."""
    longitudes = np.unique(longitude[np.isfinite(longitude)])
    if not longitudes.size:
        return "none of them on the globe"
    longitudes = longitudes[np.argsort(longitudes % 360)]
    gaps = np.diff(longitudes % 360, append=longitudes[0] % 360 + 360)
    east = int(gaps.argmax())
    west = (east + 1) % longitudes.size
    return f"latitudes from {np.nanmin(latitude):.4g} to {np.nanmax(latitude):.4g}, longitudes " + (
        "around the globe" if gaps[east] < 20 else f"from {longitudes[west]:.4g} to {longitudes[east]:.4g}"
    )
