"""Depth and sea pressure in a standard ocean (0 °C, salinity 35).

Fofonoff and Millard (1983), UNESCO Technical Papers in Marine Science 44.
Sea pressure is zero at the surface.
"""

import numpy as np

from geoda.state.conventions import SEA_PRESSURE_UNITS

_DECIBAR = 1e4  # Pa


def is_sea_pressure(units: str, standard_name: str) -> bool:
    """Whether a pressure with these attributes is that of the sea rather than the air."""
    if standard_name == "air_pressure":
        return False
    return units.strip().lower() in SEA_PRESSURE_UNITS or standard_name.startswith("sea_water_pressure")


def depth_at(pressure: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Metres below the surface, from Pa and degrees."""
    p, x = pressure / _DECIBAR, np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * p
    return (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.72659) * p / gravity


def pressure_at(depth: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The inverse of `depth_at`. A metre is a decibar within 6%, so each step gains over a digit."""
    pressure = depth * _DECIBAR
    for _ in range(12):
        pressure = pressure + (depth - depth_at(pressure, latitude)) * _DECIBAR
    return pressure
