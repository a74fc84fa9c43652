"""Turning observations with correlated errors into ones with independent errors (K14 and K15).

    K14  y → R^-½ y,   H → R^-½ H,   R → I
    K15  y_t → (y_t − r y_(t−Δt)) / √(1 − r²),   the rows of H likewise;   the first sample stays

K15 is for errors that are AR(1), with the correlation r = ρ^Δt between a sample and the one before.
"""

from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geoda.errors import InputError
from geoda.kalman.arguments import Arguments, Values, as_array, positive_number
from geoda.kalman.square_roots import cholesky, singular, solve_lower

USE_JOSEPH = "form='joseph' with `covariance` takes a singular one."


def whitened(H: np.ndarray, R: np.ndarray, d: np.ndarray, form: str) -> tuple[np.ndarray, np.ndarray]:
    """K14: R^-½ H and R^-½ d."""
    lower = cholesky(R, exact_observations(form))
    return solve_lower(lower, H), solve_lower(lower, d)


def exact_observations(form: str) -> str:
    """The message for a singular R, which a form that whitens cannot take."""
    return singular("observation_covariance", form, USE_JOSEPH)


@dataclass(frozen=True)
class Whitened:
    """The result of `whiten_ar1`: the series (time) and its operator (time, state)."""

    observations: Values  # NaN where they were
    operator: Values  # None if none was given


def whiten_ar1(
    *,
    observations: Values,
    correlation: float,
    operator: Values = None,
    times: Any = None,
    interval: Any = None,
) -> Whitened:
    """K15: a series and its operator (time, state), changed so that the errors are independent.

    The errors have one variance, which they keep, and the given `correlation` between samples `interval`
    apart. `times` defaults to the series' coordinate, or else to 0, 1, 2, ... `interval` defaults to 1; dates
    need one such as "1h". A NaN is a gap.
    """
    arguments = Arguments()
    time, state = arguments.time, arguments.state
    y = arguments.read("observations", observations, time, missing=True)
    if times is None:
        times = np.arange(time.size) if time.index is None else time.index
    ticks = arguments.read("times", _in_intervals(times, interval), time)
    order = np.argsort(ticks)
    order = order[~np.isnan(y[order])]
    rho = _correlations(correlation, np.diff(ticks[order]))[:, None]

    def whiten(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(time.size, -1).copy()
        rows[order[1:]] = (rows[order[1:]] - rho * rows[order[:-1]]) / np.sqrt(1 - rho**2)
        return rows

    if operator is not None:
        axes = (time,) if as_array("operator", operator).ndim == 1 else (time, state)
        operator = arguments.label(whiten(arguments.read("operator", operator, *axes)), *axes)
    return Whitened(arguments.label(whiten(y), time, like=observations), operator)


def _in_intervals(times: Any, interval: Any) -> Values:
    values = np.asarray(times)
    if values.dtype.kind in "iuf":
        unit = 1.0 if interval is None else positive_number("interval", interval)
        return as_array("times", times).astype(np.float64) / unit
    # pandas would read a bare number as nanoseconds.
    has_unit = isinstance(interval, timedelta | np.timedelta64) or str(interval)[-1:].isalpha()
    duration = pd.to_timedelta(interval if has_unit else "NaT", errors="coerce")
    if pd.isna(duration) or duration <= pd.Timedelta(0):
        raise InputError(
            f"`interval` is {interval!r}, expected the time over which `correlation` holds, such as '1h', "
            "since the times are not numbers."
        )
    try:
        ticks = np.asarray(pd.to_timedelta([each - values[0] for each in values]) / duration)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"`times`: expected a series of numbers or dates, found {values.dtype}.") from error
    return times.copy(data=ticks) if hasattr(times, "dims") else ticks


def _correlations(correlation: float, gaps: np.ndarray) -> np.ndarray:
    """ρ^Δt between each sample and the one before."""
    if not isinstance(correlation, Real) or not -1 < correlation < 1:
        raise InputError(f"`correlation` is {correlation!r}, expected a number above -1 and below 1.")
    if correlation and (gaps == 0).any():
        raise InputError("Expected distinct `times`, found repeats, whose errors would be identical.")
    if correlation >= 0:
        return np.where(gaps > 0, float(correlation) ** gaps, 0.0)
    if not np.allclose(gaps, gaps.round(), rtol=1e-9, atol=0.0):
        raise InputError(
            f"`correlation` is {correlation:g}: a negative one is defined for whole multiples of `interval` "
            "alone, found other gaps in `times`."
        )
    return float(correlation) ** gaps.round()
