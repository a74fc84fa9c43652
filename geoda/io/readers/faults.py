"""What makes a record unusable in any format: a code for 'missing', or a part that it lacks.

Files often use such codes without declaring them, so the customary ones are known here.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from geoda.errors import InputError, warn
from geoda.io.readers.base import Options
from geoda.observations.columns import is_placed

BEYOND_ANY_VALUE = 1e30
_SENTINELS = [-888888.0, 1e20, -1e20] + [
    -float("9" * whole + "." + "9" * decimals) for whole in range(3, 9) for decimals in range(5)
]
# Those that single precision does not round to a plain power of ten.
_FLOAT32_SENTINELS = np.array([code for code in _SENTINELS if float(str(np.float32(code))) == code], "f4")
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


def missing_codes(options: Options) -> list[float] | None:
    """The numbers that `missing=` lists, or None if it is not given."""
    if options.missing is None:
        return None
    try:
        return [float(code) for code in np.ravel(np.array(options.missing, dtype=object))]
    except (TypeError, ValueError):
        raise InputError(f"missing= must be numbers for this format, found {options.missing!r}") from None


def seven_digits(values: np.ndarray) -> np.ndarray:
    """Large float32 values rounded to seven digits, so that -999.99 is that number again."""
    typed = values.copy()
    large = (np.abs(values) >= 99) & (np.abs(values) < 1e7)
    scale = 10.0 ** (6 - np.floor(np.log10(np.abs(values[large]))))
    typed[large] = np.round(values[large] * scale) / scale
    typed[np.abs(values) == float(np.float32(1e20))] = 1e20
    return typed


def without_fills(stored: np.ndarray) -> np.ndarray:
    """A masked array as float64, with NaN where it is masked or holds a customary fill value.

    Some products declare no fill value, and copies can lose the attribute.
    """
    data = np.ma.getdata(stored)
    with np.errstate(invalid="ignore"):  # damage can leave signalling NaNs
        numbers = data.astype(np.float64)
        missing = np.ma.getmaskarray(stored) | (data >= BEYOND_ANY_VALUE)
        if (low := data <= -999).any():
            negative = np.maximum(numbers[low], -BEYOND_ANY_VALUE)
            missing[low] |= (negative == -BEYOND_ANY_VALUE) | np.isin(
                negative.astype(np.float32), _FLOAT32_SENTINELS
            )
    numbers[missing] = np.nan
    return numbers


def usual_faults(columns: Mapping[str, np.ndarray], options: Options) -> dict[str, np.ndarray]:
    """By cause, the records that lack something which every observation needs."""
    faults = {"a missing or impossible position": ~is_placed(columns["latitude"], columns["longitude"])}
    if "time" in columns:
        faults["a missing or impossible time"] = np.isnat(columns["time"])
    if "error" in columns and options.error is None:
        faults["no error above zero"] = ~(columns["error"] > 0)
    if "pressure" in columns:
        faults["no pressure above zero"] = ~(columns["pressure"] > 0)
    for name in ("altitude", "height", "depth", "level_index"):
        if name in columns:
            faults[f"no {name}"] = np.isnan(columns[name])
    return faults


def without_faults(
    good: np.ndarray, faults: Mapping[str, np.ndarray], labels: np.ndarray, noun: str, path: Path
) -> np.ndarray:
    """`good` less the faulty records. One warning counts those that the provider's screen had passed."""
    causes = []
    for cause, rows in faults.items():
        if (lost := good & rows).any():
            causes.append(f"{lost.sum():,} with {cause} (first at {noun} {labels[lost][0]})")
            good = good & ~rows
    if causes:
        warn(f"{path}: records have good=False: {'; '.join(causes)}")
    return good


def unexplained(name: str) -> str:
    """The warning about flags whose meaning the file does not give."""
    return f"the file does not say what the flags in {name!r} mean, so they are not applied, only kept"
