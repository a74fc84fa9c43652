"""Settings that are a number or a field, for one variable or by name: standard deviations and factors."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from geoda.checks import require_known
from geoda.errors import InputError
from geoda.state.distances import number_and_unit
from geoda.state.model import Field
from geoda.units import as_fraction, conversion, is_percent

Amount = float | xr.DataArray
Amounts = Amount | Mapping[str, Amount] | xr.Dataset
Deviations = Amount | str | Mapping[str, Amount | str] | xr.Dataset

# A logarithm's spread outside this range was meant in the variable's own units.
_RELATIVE_RANGE = (1e-6, 5.0)


def deviations(
    keyword: str,
    given: Any,
    fields: Sequence[Field],
    state: xr.Dataset,
    *,
    role: str,
    relative: bool | Collection[str] = False,
) -> dict[str, xr.Variable]:
    """`by_variable` for standard deviations, which may also be text with a unit, such as "20 ppb"."""
    known = {field.name: field for field in fields}

    def number(name: str, amount: Any) -> Any:
        if name not in known or not isinstance(amount, str | Real) or isinstance(amount, bool):
            return amount
        parsed = number_and_unit(amount) if isinstance(amount, str) else (float(amount), "")
        if parsed is None or (isinstance(amount, str) and not parsed[1]):
            return amount
        if relative is True or name in (relative or ()):
            return _of_logarithm(keyword, amount, *parsed, name)
        return _in_own_units(keyword, amount, *parsed, known[name])

    if isinstance(given, Mapping):
        given = {name: number(name, amount) for name, amount in given.items()}
    elif isinstance(given, str):
        given = {name: number(name, given) for name in known}
    else:
        for name in known:
            number(name, given)
    return by_variable(keyword, given, fields, state, role=role, relative=relative)


def _of_logarithm(keyword: str, typed: Any, size: float, unit: str, name: str) -> float:
    if is_percent(unit):
        size, unit = size / 100, ""
    if unit or 0 < size < _RELATIVE_RANGE[0] or _RELATIVE_RANGE[1] < size < np.inf:
        raise InputError(
            f"{keyword}= is here that of the logarithm of {name!r}, so a share of its value, such as 0.01 "
            f"or '1%'; found {typed!r}."
        )
    return size


def _in_own_units(keyword: str, typed: Any, size: float, unit: str, field: Field) -> float:
    if unit:
        # UDUNITS would take 1% of a gas for 0.01 mol/mol.
        if is_percent(unit) and not is_percent(field.units or ""):
            switch = "lognormal=" if keyword == "spread" else "log_space="
            raise InputError(
                f"{keyword}={typed!r} is a share of the value of {field.name!r}, which needs {switch}."
            )
        if not field.units:
            raise InputError(f"{keyword}={typed!r} has a unit, but {field.name!r} has none. Give a number.")
        try:
            size *= conversion(unit, field.units)[0]
        except InputError as error:
            reason = str(error).partition(";")[0]
            raise InputError(f"{keyword}={typed!r} does not fit {field.name!r}: {reason}.") from None
    elif (fraction := as_fraction(field.units or "")) and 1 < size * fraction.size < np.inf:
        example = "ppb" if fraction.of == "moles" else "g/kg"
        raise InputError(
            f"{keyword}= is in the units of {field.name!r}, and {size:g} {field.units} is more than all of "
            f"the air. Give it with its own unit, such as '{size:g} {example}'."
        )
    return size


def by_variable(
    keyword: str,
    given: Any,
    fields: Sequence[Field],
    state: xr.Dataset,
    *,
    role: str,
    relative: bool | Collection[str] = False,
) -> dict[str, xr.Variable]:
    """Each as float64 on its variable's dimensions, less the members.

    They are in the variable's units, except for those (or all) that are `relative`. `role` says which
    variables `fields` are.
    """
    known = {field.name: field for field in fields}
    unitless = set(known if relative is True else relative or ())
    if isinstance(given, Mapping):
        require_known(keyword, given, known, f"the {role} variables")
    elif not unitless.issuperset(known) and len({field.units for field in fields}) > 1:
        first, other = fields[0], next(field for field in fields if field.units != fields[0].units)
        raise InputError(
            f"One {keyword}= cannot serve variables whose units differ, such as {first.name!r} "
            f"({first.units or 'none'}) and {other.name!r} ({other.units or 'none'}). "
            f"Give it by variable, such as {{{first.name!r}: 1.0}}."
        )
    amounts = {}
    for name, amount in (given if isinstance(given, Mapping) else dict.fromkeys(known, given)).items():
        field, variable = known[name], state.variables[name]
        if isinstance(amount, xr.DataArray):
            values = on_grid_of(keyword, amount, field, state, convert=name not in unitless)
        elif isinstance(amount, Real) and not isinstance(amount, bool) and np.isfinite(float(amount)):
            values = xr.Variable((), float(amount))
        else:
            found = repr(amount) if np.ndim(amount) == 0 else type(amount).__name__
            raise InputError(f"{keyword}= takes a number, a DataArray, or those by variable; found {found}.")
        values = xr.apply_ufunc(
            partial(_usable, keyword), values, dask="parallelized", output_dtypes=[np.float64]
        )
        sizes = {dim: size for dim, size in variable.sizes.items() if dim != field.member_dim}
        amounts[name] = values.set_dims(sizes)
    return amounts


def _usable(keyword: str, block: np.ndarray) -> np.ndarray:
    values = np.asarray(block, np.float64)
    if (faulty := (values < 0) | np.isinf(values)).any():
        raise InputError(f"{keyword}= must be finite and not negative; found {values[faulty].min():g}.")
    return values


def on_grid_of(
    keyword: str, array: xr.DataArray, field: Field, state: xr.Dataset, *, convert: bool, members: str = ""
) -> xr.Variable:
    """An array of differences, checked against a variable's coordinates and brought to its units."""
    sizes = {dim: size for dim, size in state.variables[field.name].sizes.items() if dim != field.member_dim}
    array = array.squeeze(
        [dim for dim, size in array.sizes.items() if size == 1 and dim != members], drop=True
    )
    for dim in (dim for dim in array.dims if dim != members):
        if array.sizes[dim] != sizes.get(dim):
            raise InputError(
                f"{keyword}= has {array.sizes[dim]} values along {dim!r}, but the grid of {field.name!r} is "
                f"{sizes}. Bring it to that grid."
            )
        if dim in array.indexes and dim in state.indexes:
            own, wanted = array[dim].values, state[dim].values
            if own.dtype.kind in "OU" and array.indexes[dim].is_unique and set(own) == set(wanted):
                array = array.sel({dim: wanted})  # names have no order
            elif not _alike(own, wanted) and _alike(own[::-1], wanted):
                array = array.isel({dim: slice(None, None, -1)})
            elif not _alike(own, wanted):
                raise InputError(
                    f"{keyword}= has {dim} from {own[0]} to {own[-1]}, with other values than {field.name!r} "
                    f"({wanted[0]} to {wanted[-1]}). Bring it to that grid, with interp_like for example."
                )
    values = xr.Variable(array.dims, array.variable.data if array.chunks else array.values)
    units = array.attrs.get("units")
    if convert and units and field.units and units != field.units:
        try:
            return values.astype(np.float64) * conversion(units, field.units)[0]
        except InputError as error:
            raise InputError(f"{keyword}= does not fit {field.name!r}: {error}") from None
    return values


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    if a.dtype.kind in "fiu" and b.dtype.kind in "fiu":
        return np.allclose(a, b, rtol=1e-6, atol=0)  # one may have been stored as float32
    return np.array_equal(a, b)
