"""A product's variables, at the pixels that have a retrieval."""

import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np

from geoda.errors import InputError
from geoda.io.readers.dates import times_after
from geoda.io.readers.faults import without_fills
from geoda.io.readers.netcdf import FileVariable, joined_characters
from geoda.observations.times import parse_iso
from geoda.state.time_units import explicit_origin
from geoda.units import conversion

Variables = Mapping[str, FileVariable]  # by their own names, whatever their groups

_GROUPS = re.compile(
    r"^[\W_]*((PRODUCT|SUPPORT_DATA|DETAILED_RESULTS|INPUT_DATA|GEOLOCATIONS|HDFEOS|SWATHS|MOP02"
    r"|(Data|Geolocation).Fields|Retrieval|Sounding|Meteorology|Preprocessors)[\W_]+)+"
)
_SPELLINGS = (("latitude", "Latitude", "lat"), ("longitude", "Longitude", "lon", "long"))


def all_variables(group: Any) -> dict[str, FileVariable]:
    """A file's variables by the names that its product gives them. Of two with one name, the outer counts.

    Copies move variables between groups, put the groups' names before theirs, and respell the position.
    """
    found: dict[str, FileVariable] = {}
    groups = [group]
    for each in groups:
        found = {name: FileVariable.as_declared(own) for name, own in each.variables.items()} | found
        groups += each.groups.values()
    for name in sorted(found, key=len):
        found.setdefault(_GROUPS.sub("", name), found[name])
    for spellings in _SPELLINGS:
        if own := next((name for name in spellings if name in found), None):
            found = dict.fromkeys(spellings, found[own]) | found
    if "time" not in found and "delta_time" not in found:  # it may have been renamed with its dimension
        dated = [each for each in found.values() if each.dims == (each.name,)]
        if len(dated := [each for each in dated if " since " in each.stated_units]) == 1:
            found["time"] = dated[0]
    return found


def require(variables: Variables, *names: str) -> None:
    """Refuse a file that lacks any of the named variables."""
    if missing := [name for name in names if name not in variables]:
        raise InputError(f"it lacks {', '.join(missing)}; subset the product again with these included")


def first_present(variables: Variables, *names: str) -> str:
    """The first of the names that the file has; failing that the very first, for `require` to name."""
    return next((name for name in names if name in variables), names[0])


def whole_array(variable: FileVariable, *, units: str | None = None) -> np.ndarray:
    """All of a variable as float64, in `units` if those are given, with NaN for what is missing."""
    return _in_units(without_fills(_stored(variable)), variable, units)


class Pixels:
    """The pixels that have a retrieval. It reads variables there as float64 on (pixel, ...), NaN if missing.

    The variable `name` says which pixels have a retrieval. With `paired`, its last axis holds the value and
    its uncertainty. Without `signed`, only a value above zero is a retrieval.
    """

    def __init__(
        self, variables: Variables, name: str, *, signed: bool = False, paired: bool = False
    ) -> None:
        self.variables = variables
        values, self.dims = whole_array(variables[name]), variables[name].dims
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
        """A variable at each pixel, converted to `units`, which are assumed if it has none.

        `sizes` are those that its further axes must have, with None for any.
        """
        require(self.variables, name)
        variable = self.variables[name]
        stored = _stored(variable)
        values = without_fills(self._select(name, stored, variable.dims, len(sizes)))
        found = values.shape[1:]
        if 0 in found or any(size not in (None, own) for size, own in zip(sizes, found, strict=True)):
            expected = " x ".join(str(size or "some") for size in sizes)
            raise InputError(f"{name} should have {expected} entries for each sounding, found {found}")
        return _in_units(values, variable, units)

    def has_one_each(self, name: str) -> bool:
        """Whether the file has this variable, with one number for each pixel."""
        variable = self.variables.get(name)
        return variable is not None and variable.shape == self.shape and variable.is_numeric

    def times(self, name: str, usual_units: str) -> np.ndarray:
        """Each pixel's time in UTC, to the microsecond, from a count of units since a date."""
        units = self.variables[name].stated_units or usual_units
        explicit = explicit_origin(units) if "since" in units else usual_units
        try:
            origin, later = cftime.num2pydate([0, 1], explicit or "")
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"{name} should have units like {usual_units!r}, found {units!r}") from None
        return times_after(
            np.datetime64(origin), self.numbers(name) * (later - origin).total_seconds() * 1e6, "us"
        )

    def text_times(self, name: str) -> np.ndarray:
        """Each pixel's time in UTC, from ISO 8601 text."""
        stored, dims = self.variables[name].load(), self.variables[name].dims
        if stored.dtype == "S1" and dims and dims[-1] not in self.dims:
            stored = joined_characters(stored)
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


def _stored(variable: FileVariable) -> np.ndarray:
    if not variable.is_numeric:
        raise InputError(f"{variable.name} should hold numbers, found {variable.handle.dtype}")
    return variable.decoded()


def _in_units(values: np.ndarray, variable: FileVariable, units: str | None) -> np.ndarray:
    if units is not None:
        try:
            values *= conversion(variable.stated_units or units, units)[0]
        except InputError:
            raise InputError(
                f"{variable.name} should be in {units!r} or the like, found {variable.attrs['units']!r}"
            ) from None
    return values
