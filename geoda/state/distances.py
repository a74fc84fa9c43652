"""Distances as people type them: "50 km", "300 hPa", "6 h".

A function that takes a keyword refuses what it does not understand; the others return None.
"""

import math
import re
from collections.abc import Callable
from datetime import timedelta
from typing import Literal, TypeVar

import numpy as np

from geoda.errors import InputError
from geoda.kernels.sphere import EARTH_RADIUS_KM
from geoda.units import conversion, convertible

_Size = TypeVar("_Size")
Duration = str | timedelta | np.timedelta64
VerticalUnit = Literal["lnp", "Pa", "m", "levels"]

# A unit may be a power of ten, as in "5 1e-9", but no other number: to UDUNITS "2 500 km" is 1000 km.
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:[^\d\s.,]|(?<=\s)(?:0\.0*)?1(?![\d.])).*?)?\s*"
)
# Spellings that UDUNITS lacks or reads otherwise. Anything else is left to it.
_KILOMETRES = dict.fromkeys(["deg", "degree", "degrees", "°"], EARTH_RADIUS_KM * math.pi / 180) | {"km": 1.0}
_SECONDS = {"h": 3600.0, "hr": 3600.0, "hrs": 3600.0, "d": 86400.0}
_VERTICAL: dict[str, VerticalUnit] = {"lnp": "lnp", "ln(p)": "lnp", "level": "levels", "levels": "levels"}


def number_and_unit(given: object) -> tuple[float, str] | None:
    """Split text such as "50 km", or a duration, into a number and its unit, which may be empty."""
    if isinstance(given, timedelta):
        return given.total_seconds(), "s"
    if isinstance(given, np.timedelta64):
        return float(given / np.timedelta64(1, "s")), "s"
    match = _QUANTITY.fullmatch(str(given))
    return (float(match[1]), match[2] or "") if match else None


def kilometres_per(unit: str) -> float | None:
    """The kilometres in one unit of length, or in one degree of a great circle."""
    return _KILOMETRES.get(unit.lower()) or _size(unit, "km")


def seconds_per(unit: str) -> float | None:
    """The seconds in one unit of time."""
    return _SECONDS.get(unit.lower()) or _size(unit, "s")


def vertical_size(unit: str) -> tuple[VerticalUnit, float] | None:
    """The measure that a unit of vertical distance belongs to, and the unit's size in that measure."""
    if spelt := _VERTICAL.get(unit.lower().replace(" ", "")):
        return spelt, 1.0
    targets: tuple[VerticalUnit, ...] = ("Pa", "m")
    return next(((target, size) for target in targets if (size := _size(unit, target))), None)


def _size(unit: str, target: str) -> float | None:
    # To a navigator nm is a nautical mile, and to UDUNITS a nanometre.
    return conversion(unit, target)[0] if unit.lower() != "nm" and convertible(unit, target) else None


def quantity(keyword: str, given: object, expected: str) -> tuple[float, str]:
    """The finite number that was given for a keyword, and its unit, which may be empty."""
    number, unit = number_and_unit(given) or (math.nan, "")
    if not math.isfinite(number):
        raise InputError(f"{keyword}= must be {expected}, found {given!r}")
    return number, unit


def kilometres(keyword: str, given: object) -> float:
    """The distance that was given for a keyword, above zero, in km."""
    return math.prod(_step(keyword, given, "a distance with a unit, such as '50 km'", kilometres_per))


def microseconds(keyword: str, given: Duration) -> int:
    """The duration that was given for a keyword, above zero, in µs."""
    seconds = math.prod(_step(keyword, given, "a duration with a unit, such as '1 h'", seconds_per))
    return min(max(round(seconds * 1e6), 1), np.iinfo(np.int64).max)


def vertical_step(keyword: str, given: object) -> tuple[str, float]:
    """The vertical distance that was given for a keyword: "Pa", "lnp", "m" or "levels", and its size."""
    expected = "a distance such as '50 hPa', '0.1 lnp', '200 m' or '2 levels'"
    number, (unit, size) = _step(keyword, given, expected, vertical_size)
    return unit, number * size


def _step(
    keyword: str, given: object, expected: str, size_of: Callable[[str], _Size | None]
) -> tuple[float, _Size]:
    number, unit = quantity(keyword, given, expected)
    size = size_of(unit)
    if size is None or number <= 0:
        raise InputError(f"{keyword}= must be {expected}, above zero; found {given!r}")
    return number, size
