"""How far an observation reaches.

The taper is equation 4.10 of Gaspari and Cohn (1999), Quarterly Journal of the Royal Meteorological Society
125, 723-757: a bell that is a valid correlation, and exactly zero beyond a cutoff.
"""

from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from geoda.errors import InputError
from geoda.kernels.sphere import EARTH_RADIUS_KM
from geoda.kernels.table import EVERYWHERE, Cutoffs
from geoda.state.distances import VerticalUnit, kilometres_per, number_and_unit, seconds_per, vertical_size


@dataclass(frozen=True, kw_only=True)
class GaspariCohn:
    """Gaspari-Cohn tapers, given by the distances at which they reach zero. Tapers multiply.

    Parameters
    ----------
    cutoff
        Along a great circle, such as ``"1000 km"``. This is twice the half-width of Gaspari and Cohn.
    vertical
        Such as ``"1.5 lnp"``, ``"300 hPa"``, ``"200 m"`` or ``"6 levels"``. None: whole columns.
    time
        Such as ``"6 h"``. None: all times alike.
    """

    cutoff: str
    vertical: str | None = None
    time: str | timedelta | np.timedelta64 | None = None
    _cutoffs: Cutoffs = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        km = kilometres(self.cutoff)
        unit, vertical = (None, np.inf) if self.vertical is None else _vertical(self.vertical)
        time = np.inf if self.time is None else seconds(self.time)
        object.__setattr__(self, "_cutoffs", Cutoffs(km, vertical, time, unit))


def cutoffs_of(given: object, keyword: str) -> Cutoffs:
    """The numbers of a `GaspariCohn`. None, which only a localization may be, reaches everywhere."""
    if isinstance(given, GaspariCohn):
        return given._cutoffs
    if keyword == "localization" and given is None:
        return EVERYWHERE
    otherwise = ", or None for a global analysis" if keyword == "localization" else ""
    raise InputError(f"{keyword}= takes geoda.GaspariCohn(cutoff='1000 km'){otherwise}; found {given!r}.")


def require_definite(what: str, km: float) -> None:
    """Refuse a taper that is too wide to serve as a correlation."""
    if np.pi * EARTH_RADIUS_KM < km < np.inf:
        raise InputError(
            f"{what} can be at most half the circumference, {np.pi * EARTH_RADIUS_KM:.0f} km, since a wider "
            f"taper is no valid correlation on a sphere; found {km:g} km."
        )


def normalised_weights(weights: np.ndarray) -> np.ndarray:
    """Each observation's weights over its layers, summing to one, as a Schur product needs them."""
    weights = np.nan_to_num(weights)
    total = weights.sum(axis=1, keepdims=True)
    return np.divide(weights, total, out=np.zeros_like(weights), where=total > 0)


def _split(keyword: str, given: object, example: str) -> tuple[float, str]:
    number, unit = number_and_unit(given) or (np.nan, "")
    if not unit:
        raise InputError(
            f"{keyword}= needs a number and a unit, such as {example}; found {given!r}. "
            "It is the distance at which the taper reaches zero."
        )
    if not 0 < number < np.inf:
        raise InputError(f"{keyword}= must be above zero, such as {example}; found {given!r}.")
    return number, unit


def kilometres(given: object) -> float:
    number, unit = _split("cutoff", given, "'1000 km'")
    if (size := kilometres_per(unit)) is None:
        raise InputError(f"cutoff= needs a length, such as '1000 km'; found {given!r}.")
    return number * size


def _vertical(given: object) -> tuple[VerticalUnit, float]:
    examples = "'1.5 lnp', '300 hPa', '200 m' or '6 levels'"
    number, unit = _split("vertical", given, examples)
    if (size := vertical_size(unit)) is None:
        raise InputError(f"vertical= needs a distance such as {examples}; found {given!r}.")
    return size[0], number * size[1]


def seconds(given: object) -> float:
    number, unit = _split("time", given, "'6 h'")
    if (size := seconds_per(unit)) is None:
        raise InputError(f"time= needs a duration, such as '6 h' or '30 min'; found {given!r}.")
    return number * size
