"""Quick access to the metadata of a Dataset, shared by the code that finds each axis."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing
from geoda.state.conventions import UNITS_IN_NAME
from geoda.units import conversion

if TYPE_CHECKING:
    from geoda.state.dialects.base import Dialect

PREFIX = "geoda_"  # of the attributes that `annotate` writes


def origin(state: xr.Dataset) -> str:
    """What a message calls the state: its file, where that is known."""
    source = state.encoding.get("source")
    return f"the state ({source})" if source else "the state"


class Catalogue:
    """The variables of a state, without the cost of building DataArrays."""

    def __init__(self, state: xr.Dataset, dialects: Sequence["Dialect"] = ()) -> None:
        self.variables = cast(dict[str, xr.Variable], dict(state.variables))
        self.dialects = dialects
        for dialect in dialects:
            dialect.translate(self.variables, state)
        self.sizes = cast(dict[str, int], dict(state.sizes))
        self.coordinates = frozenset(state.coords) | (self.variables.keys() - state.variables.keys())
        self.origin = origin(state)
        self.dims = {name: cast(tuple[str, ...], v.dims) for name, v in self.variables.items()}
        # xarray moves some attributes to the encoding as it decodes them.
        self._attributes = {name: v.encoding | v.attrs for name, v in self.variables.items()}
        self.bounds = {self.text(name, key) for name in self.variables for key in ("bounds", "climatology")}
        self._having: dict[tuple[str, ...], list[str]] = {}
        self._annotations: dict[str, dict[str, None]] = {}
        for attributes in (state.attrs, *self._attributes.values()):
            for key, value in attributes.items():
                if isinstance(key, str) and key.startswith(PREFIX) and isinstance(value, str):
                    self._annotations.setdefault(key.removeprefix(PREFIX), {})[value] = None

    def text(self, name: str, key: str) -> str:
        """An attribute of a variable as text; empty if either is absent."""
        value = self._attributes.get(name, {}).get(key)
        if value is None:
            return ""
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    def having(self, *keys: str) -> list[str]:
        """The variables with any of these attributes. Remembered, since each variable may ask."""
        if keys not in self._having:
            self._having[keys] = [n for n, own in self._attributes.items() if not own.keys().isdisjoint(keys)]
        return self._having[keys]

    def annotation(self, name: str, role: str) -> str:
        """What `annotate` named in this role for this very variable."""
        return self.text(name, PREFIX + role)

    def annotations(self, role: str) -> list[str]:
        """All that `annotate` named in this role. They also serve variables that were added later."""
        return list(self._annotations.get(role, ()))

    def listed_coordinates(self, name: str) -> list[str]:
        """The variable's CF `coordinates` attribute."""
        return self.text(name, "coordinates").split()

    def is_numeric(self, name: str) -> bool:
        dtype = self.variables[name].dtype
        return isinstance(dtype, np.dtype) and dtype.kind in "fiu"

    def has_labels(self, *dims: str) -> bool:
        """Whether each of these dimensions has a coordinate of numbers under its own name."""
        return all(self.dims.get(dim) == (dim,) and self.is_numeric(dim) for dim in dims)

    def spans(self, name: str, dims: Collection[str]) -> bool:
        """Whether the variable exists and has no dimension beyond `dims`."""
        return name in self.dims and all(dim in dims for dim in self.dims[name])

    def values(self, name: str, dims: tuple[str, ...]) -> np.ndarray:
        """A coordinate or coefficient as float64 on `dims`.

        Concatenating files repeats such variables along members or times; the copies must agree.
        """
        if not self.is_numeric(name):
            raise InputError(f"{name!r} holds {self.variables[name].dtype} values, expected numbers")
        own = self.dims[name]
        if missing := [dim for dim in dims if dim not in own]:
            raise InputError(f"{name!r} has the dimensions {own}, expected {listing(missing)} among them")
        values = np.asarray(self.variables[name].values, dtype=np.float64)
        if values.size == 0:
            raise InputError(f"{name!r} is empty; check the selection that made it")
        if own == dims:
            return values
        extra = [dim for dim in own if dim not in dims]
        values = values.transpose([own.index(dim) for dim in (*extra, *dims)])
        first = values[(0,) * len(extra)]
        if extra and not np.array_equal(values, np.broadcast_to(first, values.shape), equal_nan=True):
            raise InputError(f"{name!r} varies along {listing(extra)}, expected the same values throughout")
        return np.array(first)


def units_of(catalogue: Catalogue, name: str) -> str:
    """A variable's own units; else, for bounds, those of what they bound, as in CF."""
    bounded = (other for other in catalogue.variables if catalogue.text(other, "bounds") == name)
    own = catalogue.text(name, "units") or catalogue.text(next(bounded, ""), "units")
    return own or UNITS_IN_NAME.get(str(name).lower(), "")


def scale_to(catalogue: Catalogue, name: str, target: str) -> float:
    """The factor from a variable's units to `target`, such as Pa or m. Raises InputError if there is none."""
    units = units_of(catalogue, name)
    try:
        if units:
            return float(conversion(units, target)[0])
    except InputError:
        pass
    found = f"the units {units!r}" if units else "no units"
    raise InputError(f"{name!r} has {found}, expected units that convert to {target}; give them with units=")
