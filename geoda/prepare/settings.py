"""The steps' arguments as checked numbers. `keyword` is what the caller named each."""

import math
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np

from geoda.errors import InputError
from geoda.state.distances import kilometres_per, number_and_unit, seconds_per, vertical_size

_Size = TypeVar("_Size")
Duration = str | timedelta | np.timedelta64


def quantity(keyword: str, given: object, expected: str) -> tuple[float, str]:
    """A finite number and its unit, which may be empty."""
    number, unit = number_and_unit(given) or (math.nan, "")
    if not math.isfinite(number):
        raise InputError(f"{keyword}= must be {expected}, found {given!r}")
    return number, unit


def share(keyword: str, given: Any) -> float:
    number, unit = quantity(keyword, given, "a number from 0 to 1")
    if unit or not 0 <= number <= 1:
        raise InputError(f"{keyword}= must be a number from 0 to 1, found {given!r}")
    return number


def whole_number(keyword: str, given: Any, least: int) -> int:
    if not str(given).strip().isdecimal() or int(given) < least:
        raise InputError(f"{keyword}= must be a whole number, {least} or more, found {given!r}")
    return int(given)


def kilometres(keyword: str, given: object) -> float:
    return math.prod(_step(keyword, given, "a distance with a unit, such as '50 km'", kilometres_per))


def nanoseconds(keyword: str, given: Duration) -> int:
    seconds = math.prod(_step(keyword, given, "a duration with a unit, such as '1 h'", seconds_per))
    return min(max(round(seconds * 1e9), 1), np.iinfo(np.int64).max)


def vertical_step(keyword: str, given: object) -> tuple[str, float]:
    """The unit, which is "Pa", "lnp", "m" or "levels", and the size in it."""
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
