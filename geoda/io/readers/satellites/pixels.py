"""A product's variables, at the pixels that have a retrieval."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from geoda.errors import InputError
from geoda.io.readers.base import holds_numbers
from geoda.io.readers.sentinels import BEYOND_ANY_VALUE, FLOAT32_SENTINELS
from geoda.observations.times import EARLIEST, LATEST, parse_iso
from geoda.state.time_units import explicit_origin
from geoda.units import conversion

Variables = Mapping[str, Any]  # netCDF4 variables by their own names, whatever their groups

_GROUPS = re.compile(
    r"^[\W_]*((PRODUCT|SUPPORT_DATA|DETAILED_RESULTS|INPUT_DATA|GEOLOCATIONS|HDFEOS|SWATHS|MOP02"
    r"|(Data|Geolocation).Fields|Retrieval|Sounding|Meteorology|Preprocessors)[\W_]+)+"
)
_SPELLINGS = (("latitude", "Latitude", "lat"), ("longitude", "Longitude", "lon", "long"))


def all_variables(group: Any) -> dict[str, Any]:
    """A file's variables by the names that its product gives them. Of two with one name, the outer counts.

    Copies move variables between groups, put the groups' names before theirs, and respell the position.
    """
    found: dict[str, Any] = {}
    groups = [group]
    for each in groups:
        found = each.variables | found
        groups += each.groups.values()
    for name in sorted(found, key=len):
        found.setdefault(_GROUPS.sub("", name), found[name])
    for spellings in _SPELLINGS:
        if own := next((name for name in spellings if name in found), None):
            found = dict.fromkeys(spellings, found[own]) | found
    if "time" not in found and "delta_time" not in found:  # it may have been renamed with its dimension
        dated = [each for each in found.values() if each.dimensions == (each.name,)]
        if len(dated := [each for each in dated if " since " in units_of(each, "")]) == 1:
            found["time"] = dated[0]
    return found


def require(variables: Variables, *names: str) -> None:
    if missing := [name for name in names if name not in variables]:
        raise InputError(f"it lacks {', '.join(missing)}; subset the product again with these included")


def first_present(variables: Variables, *names: str) -> str:
    """If none is present, the first, for `require` to name."""
    return next((name for name in names if name in variables), names[0])


def units_of(variable: Any, usual: str) -> str:
    return str(getattr(variable, "units", "")).strip() or usual


def whole_array(variable: Any, *, units: str | None = None) -> np.ndarray:
    return _in_units(_filled(_stored(variable)), variable, units)


class Pixels:
    """Arrays come as float64 on (pixel, ...), with NaN for what is missing.

    The variable `name` says which pixels have a retrieval. With `paired`, its last axis holds the value and
    its uncertainty. Without `signed`, only a value above zero is a retrieval.
    """

    def __init__(
        self, variables: Variables, name: str, *, signed: bool = False, paired: bool = False
    ) -> None:
        self.variables = variables
        values, self.dims = whole_array(variables[name]), variables[name].dimensions
        if paired:
            if values.ndim != 2 or values.shape[1] != 2:
                raise InputError(f"{name} should have the shape (sounding, 2), found {values.shape}")
            values, self.dims = values[:, 0], self.dims[:1]
        if not self.dims:
            raise InputError(f"{name} should be on a dimension of soundings, found a single number")
        retrieved = np.isfinite(values) if signed else values > 0
        self.shape, self.index = retrieved.shape, np.nonzero(retrieved)
        self.value = values[retrieved]

    def numbers(self, name: str, *sizes: int | None, units: str | None = None) -> np.ndarray:
        """`sizes` are those of the further axes, None for any. `units` are assumed if it has none."""
        require(self.variables, name)
        variable = self.variables[name]
        stored = _stored(variable)
        values = _filled(self._select(name, stored, variable.dimensions, len(sizes)))
        found = values.shape[1:]
        if 0 in found or any(size not in (None, own) for size, own in zip(sizes, found, strict=True)):
            expected = " x ".join(str(size or "some") for size in sizes)
            raise InputError(f"{name} should have {expected} entries for each sounding, found {found}")
        return _in_units(values, variable, units)

    def has_one_each(self, name: str) -> bool:
        variable = self.variables.get(name)
        return variable is not None and variable.shape == self.shape and holds_numbers(variable)

    def times(self, name: str, usual_units: str) -> np.ndarray:
        """From a count of units since a date."""
        import cftime

        units = units_of(self.variables[name], usual_units)
        explicit = explicit_origin(units) if "since" in units else usual_units
        try:
            origin, later = cftime.num2pydate([0, 1], explicit or "")
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"{name} should have units like {usual_units!r}, found {units!r}") from None
        return times_after(np.datetime64(origin), self.numbers(name) * (later - origin).total_seconds())

    def text_times(self, name: str) -> np.ndarray:
        stored, dims = np.asarray(self.variables[name][...]), self.variables[name].dimensions
        if stored.dtype == "S1" and dims and dims[-1] not in self.dims:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        if stored.dtype.kind == "S":
            stored = np.char.decode(stored, "latin-1")
        distinct, index = np.unique(stored.astype(str), return_inverse=True)
        times = parse_iso(distinct.tolist())[index].reshape(stored.shape)
        return self._select(name, times, dims[: stored.ndim], 0)

    def _select(self, name: str, stored: np.ndarray, dims: tuple[str, ...], further: int) -> np.ndarray:
        """What is stored once for a scanline or for the whole file is repeated."""
        own = len(dims) - further
        if any(dim.startswith("phony_dim") for dim in (*dims, *self.dims)):
            # Plain HDF5 has no names for its dimensions, so they go by position.
            axes = dict(enumerate(range(len(self.dims)))) if own == len(self.dims) else {}
        else:
            axes = {i: dims.index(dim) for i, dim in enumerate(self.dims) if dim in dims}
        if len(axes) != own or any(stored.shape[axis] != self.shape[i] for i, axis in axes.items()):
            raise InputError(
                f"{name} should be on {dict(zip(self.dims, self.shape, strict=True))}"
                f"{f' and {further} more' * bool(further)}, found {dims} of shape {stored.shape}"
            )
        if not axes:
            return stored.reshape(1, *stored.shape).repeat(self.value.size, axis=0)
        ordered = np.moveaxis(stored, list(axes.values()), range(own))
        return ordered[tuple(self.index[i] for i in axes)]


def times_after(origin: np.datetime64, seconds: np.ndarray) -> np.ndarray:
    """To the microsecond; NaT for what is missing or out of reach."""
    start = origin.astype("datetime64[us]")
    low, high = ((limit - start) / np.timedelta64(1, "s") for limit in (EARLIEST, LATEST))
    known = (seconds >= low) & (seconds < high)
    times = start + np.rint(np.where(known, seconds, 0) * 1e6).astype("timedelta64[us]")
    return np.where(known, times, np.datetime64("NaT", "s")).astype("datetime64[ns]")


def _stored(variable: Any) -> np.ndarray:
    if not holds_numbers(variable):
        raise InputError(f"{variable.name} should hold numbers, found {variable.dtype}")
    return np.ma.asarray(variable[...])


def _filled(stored: np.ndarray) -> np.ndarray:
    """Some products declare no fill value, and copies can lose the attribute."""
    data = np.ma.getdata(stored)
    with np.errstate(invalid="ignore"):  # damage can leave signalling NaNs
        numbers = data.astype(np.float64)
        missing = np.ma.getmaskarray(stored) | (data >= BEYOND_ANY_VALUE)
        if (low := data <= -999).any():
            negative = np.maximum(numbers[low], -BEYOND_ANY_VALUE)
            missing[low] |= (negative == -BEYOND_ANY_VALUE) | np.isin(
                negative.astype(np.float32), FLOAT32_SENTINELS
            )
    numbers[missing] = np.nan
    return numbers


def _in_units(values: np.ndarray, variable: Any, units: str | None) -> np.ndarray:
    if units is not None:
        try:
            values *= conversion(units_of(variable, units), units)[0]
        except InputError:
            raise InputError(
                f"{variable.name} should be in {units!r} or the like, found {variable.units!r}"
            ) from None
    return values
