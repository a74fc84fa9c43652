"""Between the values of a NetCDF variable and the numbers that its file stores for them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.state.default_fill import mask_default_fill, stored_fill

_DECODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True)
class Packing:
    """A variable's stored type and attributes. *Codes* are stored numbers, signed as they are read."""

    dtype: np.dtype
    attrs: Mapping[str, Any]

    @property
    def is_integer(self) -> bool:
        """Whether the file stores integers."""
        return self.dtype.kind in "iu"

    @property
    def is_packed(self) -> bool:
        """Whether those integers stand for values through a scale or an offset."""
        return self.is_integer and ("scale_factor" in self.attrs or "add_offset" in self.attrs)

    @property
    def scale(self) -> float:
        """The `scale_factor`, or one."""
        return float(np.ravel(self.attrs.get("scale_factor", 1))[0])

    @property
    def offset(self) -> float:
        """The `add_offset`, or zero."""
        return float(np.ravel(self.attrs.get("add_offset", 0))[0])

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """The values that stored numbers stand for, to the bit as a prior is read."""
        attrs = {key: self.attrs[key] for key in _DECODING if key in self.attrs}
        if not attrs and self.is_integer:
            return stored
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            decoded = xr.decode_cf(xr.Dataset({"values": ("point", stored.ravel(), attrs)}))
            return mask_default_fill(decoded)["values"].values.reshape(stored.shape)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """What to store for values that fit. NaN becomes the fill value."""
        missing, fills = np.isnan(values), self._numbers("_FillValue", "missing_value")
        if self.is_packed and not fills and stored_fill(self.dtype) is not None:
            fills = [stored_fill(self.dtype)]
        if self.is_integer and not fills and missing.any():
            raise InputError("it holds integers and has no _FillValue, so it cannot take missing values")
        stored = np.where(missing, 0, self._codes(values)).astype(self._code_type).view(self.dtype)
        if missing.any():
            stored[missing] = np.array(fills[0] if fills else np.nan).astype(self.dtype)
        return stored

    def misfits(self, values: np.ndarray) -> np.ndarray:
        """Which values would overflow, or be read back as missing."""
        return self._unusable(self._codes(values)) & ~np.isnan(values)

    def invalid(self, values: np.ndarray) -> np.ndarray:
        """Which values lie outside a valid range that is given unpacked, which no repacking mends."""
        low, high = self._valid_range(packed=False)
        return (values < low) | (values > high)

    def reads_as_missing(self, stored: np.ndarray) -> np.ndarray:
        """Which stored numbers are fill values or lie outside the valid range."""
        return self._unusable(stored.view(self._code_type))

    def widened(self, low: float, high: float) -> "Packing":
        """A packing in which everything from `low` to `high` fits."""
        if not (np.isfinite(low) and np.isfinite(high)):
            raise InputError("the analysis is infinite in places, which cannot be packed")
        least, most = self._limits()
        walls = sorted({least - 1, most + 1, *(code for code in self._reserved() if least <= code <= most)})
        below, above = max(pairwise(walls), key=lambda pair: pair[1] - pair[0])
        old = np.asarray(self.attrs.get("scale_factor", self.attrs.get("add_offset"))).dtype
        kind = old.type if old.kind == "f" else np.float64
        # Rounding the two attributes to their type moves the ends, so the margin grows until they fit.
        for margin in 2.0 ** np.arange(-20, 8):
            scale = max(abs(self.scale), (high - low) * (1 + margin) / max(above - below - 2, 1))
            offset = (low + high) / 2 - scale * (below + above) / 2
            wider = replace(
                self, attrs={**self.attrs, "scale_factor": kind(scale), "add_offset": kind(offset)}
            )
            first, last = wider._codes(np.array([low, high]))
            if below < first and last < above:
                return wider
        raise InputError(f"no scale_factor and add_offset fit {low:g} to {high:g} into its {self.dtype}")

    @property
    def _code_type(self) -> np.dtype:
        kind = {"true": "u", "false": "i"}.get(str(self.attrs.get("_Unsigned")))
        return np.dtype(f"{kind}{self.dtype.itemsize}") if kind and self.is_integer else self.dtype

    def _codes(self, values: np.ndarray) -> np.ndarray:
        if (self.scale, self.offset) != (1, 0):
            values = (values.astype(np.float64) - self.offset) / self.scale
        return np.rint(values, dtype=np.float64) if self.is_integer else values.astype(self.dtype)

    def _unusable(self, codes: np.ndarray) -> np.ndarray:
        least, most = self._limits()
        return (codes < least) | (codes > most) | np.isin(codes, self._reserved())

    def _numbers(self, *keys: str) -> list[Any]:
        given = (np.ravel(self.attrs[key]) for key in keys if key in self.attrs)
        return [number for numbers in given if numbers.dtype.kind in "iuf" for number in numbers]

    def _as_code(self, number: Any) -> float:
        return float(number.view(self._code_type) if number.dtype == self.dtype else number)

    def _reserved(self) -> list[float]:
        fills = self._numbers("_FillValue", "missing_value")
        if "_FillValue" not in self.attrs and stored_fill(self.dtype) is not None:
            fills.append(stored_fill(self.dtype))
        return [self._as_code(fill) for fill in fills]

    def _limits(self) -> tuple[float, float]:
        span: Any = np.iinfo(self._code_type) if self.is_integer else np.finfo(self.dtype)
        low, high = self._valid_range(packed=True)
        return max(low, float(span.min)), min(high, float(span.max))

    def _valid_range(self, *, packed: bool) -> tuple[float, float]:
        # CF gives the range in codes, but some files of integers give it in floats, as unpacked values.
        both = self._numbers("valid_range")
        low, high = (
            [self._as_code(end) for end in ends if (self.is_packed and end.dtype.kind == "f") != packed]
            for ends in (both[:1] + self._numbers("valid_min"), both[1:] + self._numbers("valid_max"))
        )
        return max(low, default=-np.inf), min(high, default=np.inf)
