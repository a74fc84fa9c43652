"""Positions and distances on the sphere, and which observations lie within a distance of a point.

For the search, observations are sorted into latitude bands, and by longitude within each. A search reads
one or two stretches of a few bands, and so meets any two observations in the same order.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geoda.kernels.compiled import inner_kernel, kernel

EARTH_RADIUS_KM = 6371.0
_BAND_KEYS = 512.0  # A key is band * 512 + degrees east of the date line.
_MARGIN = 1e-5  # Degrees added to the window searched, to outweigh any rounding.
_SHORT_CHORD2 = 0.1  # About 2,000 km. Up to here, the series is exact to rounding.
_ARC_SERIES = np.array([math.comb(2 * k, k) / (16**k * (2 * k + 1)) for k in range(9, -1, -1)])


def wrap_longitude(longitude: ArrayLike) -> np.ndarray:
    """Degrees in [-180, 180), without rounding, so that 0 and 360 are the same number."""
    with np.errstate(invalid="ignore"):
        turn = np.fmod(np.asarray(longitude, dtype=np.float64), 360.0)
    return turn + 360.0 * (turn < -180.0) - 360.0 * (turn >= 180.0)


def unit_vectors(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Cartesian positions (..., 3) of points given in degrees. A pole is one point at every longitude."""
    latitude, longitude = np.broadcast_arrays(np.asarray(latitude, np.float64), wrap_longitude(longitude))
    vectors = np.empty((latitude.size, 3))
    _fill_unit_vectors(latitude.flatten(), longitude.flatten(), vectors)
    return vectors.reshape(*latitude.shape, 3)


def great_circle_km(lat1: ArrayLike, lon1: ArrayLike, lat2: ArrayLike, lon2: ArrayLike) -> np.ndarray:
    """Distances between points given in degrees, accurate from neighbours to antipodes."""
    first, second = unit_vectors(lat1, lon1), unit_vectors(lat2, lon2)
    chord, chord_to_antipode = (np.linalg.norm(first + sign * second, axis=-1) for sign in (-1, 1))
    return 2 * EARTH_RADIUS_KM * np.arctan2(chord, chord_to_antipode)


@kernel(allocates=False)
def _fill_unit_vectors(latitude: np.ndarray, longitude: np.ndarray, vectors: np.ndarray) -> None:
    # NumPy's sine may round differently with the layout of its argument, and so with the chunking.
    for i in range(latitude.size):
        north, east = math.radians(latitude[i]), math.radians(longitude[i])
        radius = 0.0 if abs(latitude[i]) == 90.0 else math.cos(north)
        vectors[i, 0] = radius * math.cos(east)
        vectors[i, 1] = radius * math.sin(east)
        vectors[i, 2] = math.sin(north)


def band_keys(latitude: np.ndarray, longitude: np.ndarray, radius_km: float) -> np.ndarray:
    """The numbers by which to sort points before indexing them."""
    band = np.floor((latitude + 90.0) / band_height(radius_km))
    return band * _BAND_KEYS + (wrap_longitude(longitude) + 180.0)


def band_height(radius_km: float) -> float:
    """The height of the latitude bands, in degrees, for searches of this radius."""
    return min(max(math.degrees(radius_km / EARTH_RADIUS_KM) / 2, 0.01), 180.0)


def search_points(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Rows of (latitude, longitude, x, y, z), to search around."""
    latitude, longitude = np.ravel(latitude), wrap_longitude(longitude).ravel()
    return np.column_stack([latitude, longitude, unit_vectors(latitude, longitude)])


class BandIndex(NamedTuple):
    """Points sorted by `band_keys`, with their unit vectors (point, 3), for searches of one radius."""

    keys: np.ndarray
    vectors: np.ndarray
    radius_km: float
    band_height: float

    @staticmethod
    def of_sorted(latitude: np.ndarray, longitude: np.ndarray, radius_km: float) -> "BandIndex":
        keys = band_keys(latitude, longitude, radius_km)
        return BandIndex(keys, unit_vectors(latitude, longitude), float(radius_km), band_height(radius_km))


@inner_kernel
def find_neighbours(index: BandIndex, point: np.ndarray, found: np.ndarray, distances: np.ndarray) -> int:
    """List the observations nearer than the radius, in ascending order, with their distances in km.

    Returns their number. The two lists need room for every observation.
    """
    latitude, east, x, y, z = point[0], point[1] + 180.0, point[2], point[3], point[4]
    if not math.isfinite(x + y + z):
        return 0
    keys, vectors = index.keys, index.vectors
    angle = min(index.radius_km / EARTH_RADIUS_KM, math.pi)
    longest_chord2 = (2 * math.sin(angle / 2) + 1e-12) ** 2
    reach = math.degrees(angle) + _MARGIN
    half_width = 180.0 + _MARGIN
    if abs(latitude) + reach < 90.0:  # Otherwise the circle holds a pole, and so every longitude.
        half_width = math.degrees(math.asin(math.sin(angle) / math.cos(math.radians(latitude)))) + _MARGIN

    count = i = np.intp(0)
    south, north = max(latitude - reach + 90.0, 0.0), min(latitude + reach + 90.0, 180.0)
    for band in range(int(south / index.band_height), int(north / index.band_height) + 1):
        for turn in range(-1, 2):
            start = max(east + 360.0 * turn - half_width, 0.0)
            stop = min(east + 360.0 * turn + half_width, 360.0)
            if start > stop:
                continue
            i, last_key = _first_from(keys, i, band * _BAND_KEYS + start), band * _BAND_KEYS + stop
            while i < len(keys) and keys[np.uintp(i)] <= last_key:  # Unsigned indices skip a test.
                other = vectors[np.uintp(i)]
                chord2 = (other[0] - x) ** 2 + (other[1] - y) ** 2 + (other[2] - z) ** 2
                found[np.uintp(count)], distances[np.uintp(count)] = i, chord2
                count += chord2 <= longest_chord2
                i += 1

    if longest_chord2 <= _SHORT_CHORD2:
        for k in range(count):
            distances[k] = _short_arc(distances[k])
    else:
        for k in range(count):
            if distances[k] < 2.0:
                distances[k] = 2 * math.asin(math.sqrt(distances[k]) / 2)
            else:  # On the far side the chord hardly changes with distance: measure from the antipode.
                i = found[k]
                chord2 = (vectors[i, 0] + x) ** 2 + (vectors[i, 1] + y) ** 2 + (vectors[i, 2] + z) ** 2
                distances[k] = math.pi - 2 * math.asin(math.sqrt(chord2) / 2)
    kept = 0
    for k in range(count):
        km = EARTH_RADIUS_KM * distances[k]
        found[np.uintp(kept)], distances[np.uintp(kept)] = found[k], km
        kept += km < index.radius_km
    return kept


@inner_kernel
def _short_arc(chord2: float) -> float:
    """2 asin(chord / 2) by its Taylor series, which unlike a call to asin runs on vectors."""
    total = 0.0
    for k in range(len(_ARC_SERIES)):
        total = total * chord2 + _ARC_SERIES[k]
    return total * math.sqrt(chord2)


@inner_kernel
def _first_from(keys: np.ndarray, low: int, key: float) -> int:
    """The first place from `low` on whose key is not below `key`."""
    high = len(keys)
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low
