"""The numbers that files use for 'missing', often without saying so."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

BEYOND_ANY_VALUE = 1e30
_SENTINELS = [-888888.0, 1e20, -1e20] + [
    -float("9" * whole + "." + "9" * decimals) for whole in range(3, 9) for decimals in range(5)
]
# Those that single precision does not round to a plain power of ten.
FLOAT32_SENTINELS = np.array([code for code in _SENTINELS if float(str(np.float32(code))) == code], "f4")
# Also real values: 999.9 hPa, 9999 m.
_DOUBTFUL_SENTINELS = [-99.0, -99.9, -99.99, -9900.0, -32767.0, -32768.0, 32767.0] + [
    float("9" * whole + "." + "9" * decimals) for whole in range(3, 7) for decimals in range(3)
]


def blank_sentinels(values: np.ndarray, declared: Sequence[float] | None, *, doubtful: bool = False) -> None:
    """Turn codes for 'missing' into NaN in place: the `declared` ones, or else the customary ones.

    A `doubtful` code such as 999.9 counts only if it is far beyond all the other values.
    """
    size = np.abs(values)
    values[size >= BEYOND_ANY_VALUE] = np.nan
    if declared is not None:
        values[np.isin(values, declared)] = np.nan
        return
    large = np.flatnonzero(size >= 99)
    values[large[pd.Index(values[large]).isin(_SENTINELS)]] = np.nan
    if not doubtful:
        return
    suspects = large[pd.Index(values[large]).isin(_DOUBTFUL_SENTINELS)]
    others = np.delete(values, suspects)
    if suspects.size and np.isfinite(others).any():
        far = size[suspects] > 2 * np.nanmax(np.abs(others))
        wrong_sign = (values[suspects] < 0) & (np.nanmin(others) >= 0)
        values[suspects[far | wrong_sign]] = np.nan


def blank_nines(values: np.ndarray) -> None:
    """Turn the largest of 99, 999 and 9999 into NaN in place, unless other values reach it.

    This is for tables that are known to fill each column with nines, as NDBC's archives do.
    """
    highest = np.max(values, initial=-np.inf, where=np.isfinite(values))
    if highest in (99, 999, 9999) and not (values[values < highest] > 0.9 * highest).any():
        values[values == highest] = np.nan
