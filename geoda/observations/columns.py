"""The variables of an observation set as checked arrays."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError
from geoda.observations.times import as_times
from geoda.state.time_units import require_decoded_rightly
from geoda.units import conversion, error_scale

REQUIRED = ("variable", "value", "error", "latitude", "longitude")
_NETCDF_FILL = 9.969209968386869e36  # the default, which xarray leaves in


class Columns:
    """A set's variables by name. It avoids DataArrays, which cost more than all the checks together."""

    def __init__(self, dataset: xr.Dataset) -> None:
        if not isinstance(dataset, xr.Dataset):
            raise InputError(
                f"expected an observation set (an xarray Dataset), found {type(dataset).__name__}; "
                "make one with geoda.open_observations or geoda.point_observations"
            )
        self.dataset = dataset = _in_native_byte_order(dataset)
        self.columns = dataset.variables
        self.name = str(dataset.attrs.get("name") or "")
        if missing := [name for name in REQUIRED if name not in self.columns]:
            hint = "; `variable` must be a coordinate, not an attribute" * ("variable" in dataset.attrs)
            self.fail(f"{', '.join(missing)} missing; a set needs {', '.join(REQUIRED)}{hint}")
        sizes = dataset.sizes
        if "obs" not in sizes and self.columns["value"].ndim:
            self.fail(f"value is on {self.columns['value'].dims}; rename or stack to one dimension, 'obs'")
        self.size = sizes.get("obs", 1)
        self.variable = self._observed_variable()
        self.name = self.name or self.variable or "empty"

    def _observed_variable(self) -> str:
        names = self.labels("variable")
        if not names and not np.isfinite(self.numbers("value")).any():
            return ""
        if len(names) > 1:
            self.fail(
                f"one set observes one variable, found {sorted(map(str, names))}; "
                "pass unlike sets as a list instead of concatenating them"
            )
        name = names.pop() if names else None
        if not isinstance(name, str) or not name:
            self.fail(f"variable must be the name of a state variable, found {name!r}")
        return name

    def labels(self, name: str) -> set[Any]:
        """The distinct values. Filtering with `where` blanks those of the records that it removes."""
        labels = set(self.columns[name].values.ravel().tolist())
        return {each.decode() if isinstance(each, bytes) else each for each in labels if not pd.isna(each)}

    def fail(self, problem: str) -> NoReturn:
        label = f"observation set {self.name!r}" if self.name else "observation set"
        raise InputError(f"{label}: {problem}") from None

    def refuse(self, bad: np.ndarray, name: str, values: np.ndarray, expected: str) -> None:
        if bad.any():
            first = int(bad.argmax())
            self.fail(
                f"{name} must be {expected}, found {np.round(values[first], 6)} at obs {first} "
                f"({bad.sum()} of {self.size} records); correct these or mark them good=False"
            )

    def units(self, name: str) -> str | None:
        return str(self.columns[name].attrs.get("units", "")).strip() or None

    def values(self, name: str) -> np.ndarray:
        column = self.columns[name]
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = xr.Variable(column.dims, column.to_index().tz_convert(None))
        if column.dims == ("obs",):
            return column.values
        if column.dims:
            self.fail(f"{name} must be a scalar or on ('obs',), found {column.dims}")
        return np.repeat(column.values, self.size)

    def numbers(self, name: str) -> np.ndarray:
        return self._floats(name, self.values(name))

    def profiles(self, name: str) -> np.ndarray:
        column = self.columns[name]
        if column.ndim - ("obs" in column.dims) != 1:
            self.fail(f"{name} must be on 'obs' and one vertical dimension, found {column.dims}")
        values = column.values.T if column.dims[-1] == "obs" else column.values
        if values.ndim == 1:
            values = np.tile(values, (self.size, 1))
        return self._floats(name, values)

    def _floats(self, name: str, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind not in "fiuO":
            self.fail(f"{name} must hold real numbers, found dtype {values.dtype}")
        try:
            values = np.ascontiguousarray(values, dtype=np.float64)
        except (TypeError, ValueError) as error:
            self.fail(f"{name} must hold real numbers: {error}")
        missing, attrs = np.isinf(values) | (values == _NETCDF_FILL), self.columns[name].attrs
        for fill in (np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs):
            if fill.dtype.kind in "fiu":
                missing |= np.isin(values, fill) | np.isin(values, fill.astype(np.float32))
        return np.where(missing, np.nan, values) if missing.any() else values

    def flag(self, name: str) -> np.ndarray:
        if name not in self.columns:
            return np.ones(self.size, dtype=bool)
        values = self.values(name)
        if values.dtype.kind == "b":
            return values
        # NaN stands where a set without the flag was concatenated to one with it.
        values = self._floats(name, values)
        if not (np.isin(values, (0, 1)) | np.isnan(values)).all():
            self.fail(f"{name} must be True or False, found {np.unique(values)[:5].tolist()}")
        return values != 0

    def degrees(self, name: str) -> np.ndarray:
        values = self.numbers(name)
        return np.degrees(values) if in_radians(self.units(name)) else values

    def times(self) -> np.ndarray | None:
        if "time" not in self.columns:
            return None
        values = self.values("time")
        try:
            require_decoded_rightly("time", self.columns["time"])
            return as_times(values)
        except InputError as error:
            self.fail(str(error))

    def conversion(self, name: str, target: str) -> tuple[float, float]:
        units = self.units(name)
        if units is None:
            self.fail(f"{name} has no units; set its `units` attribute, for example to {target!r}")
        try:
            return conversion(units, target)
        except InputError as error:
            self.fail(f"{name}: {error}")

    def errors(self) -> np.ndarray:
        """In the units of `value`."""
        try:
            scale = error_scale("error", self.units("error"), self.units("value"))
        except InputError as error:
            self.fail(str(error))
        return self.numbers("error") * scale

    def to_value_units(self, name: str) -> tuple[float, float]:
        """Without units of its own, a column shares those of `value`."""
        target = self.units("value")
        return self.conversion(name, target) if target and self.units(name) else (1.0, 0.0)


def _in_native_byte_order(dataset: xr.Dataset) -> xr.Dataset:
    """Binary files give big-endian arrays, which neither pandas nor numba takes."""
    swapped = {
        name: column.copy(data=column.values.astype(column.dtype.newbyteorder("=")))
        for name, column in dataset.variables.items()
        if isinstance(column.dtype, np.dtype) and not column.dtype.isnative
    }
    return dataset.assign(swapped) if swapped else dataset


def in_radians(units: str | None) -> bool:
    return str(units).lower().startswith("rad")


def converted(values: np.ndarray, by: tuple[float, float]) -> np.ndarray:
    return values if by == (1.0, 0.0) else values * by[0] + by[1]


_HIGHEST_GROUND = 8900.0  # m


def is_placed(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """False for NaN. Radians in single precision can put a longitude just beyond 360."""
    return np.asarray((np.abs(latitude) <= 90) & (np.abs(longitude) <= 360.001))


def ground_metres(values: np.ndarray, units: str) -> np.ndarray:
    """Elevations in metres; NaN for codes such as 9999."""
    metres = values * conversion(units, "m")[0]
    return np.where((metres > _HIGHEST_GROUND) | (np.abs(values) == 9999), np.nan, metres)
