"""A user's own function of interpolated variables as the operator of a set."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from geoda.errors import InputError, listing
from geoda.observations.table import ObservationSet
from geoda.operators.base import Combination, Records
from geoda.state.layout import Layout
from geoda.state.model import Field

Functions = Mapping[str, Callable[..., Any]]


def checked_functions(operators: Any, observed: set[str]) -> Functions:
    if operators is None:
        return {}
    if not isinstance(operators, Mapping) or not all(map(callable, operators.values())):
        raise InputError(
            "operators= maps a set's variable to a function of state variables, such as "
            f"{{'speed': lambda u, v: np.hypot(u, v)}}; found {operators!r}."
        )
    if unused := [name for name in operators if name not in observed]:
        raise InputError(
            f"operators= names {listing(unused)}, but the sets observe {listing(sorted(observed))}."
        )
    return operators


def bind_function(
    function: Callable[..., Any], observations: ObservationSet, layout: Layout
) -> tuple[list[Field], Combination]:
    """The state variables that the function's parameters name. The others name columns of the set."""
    label = f"The function for {observations.variable!r} in operators="
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        raise InputError(f"{label} shows no parameter names. Wrap it: lambda u, v: function(u, v).") from None
    fields, records, columns = [], {}, observations.dataset.variables
    for each in parameters:
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        by_name = each.kind != each.POSITIONAL_ONLY
        if by_name and each.name in layout.fields:
            fields.append(layout.fields[each.name])
        elif by_name and each.name in columns and columns[each.name].dims == ("obs",):
            records[each.name] = columns[each.name].values[:, None]
        elif each.default is each.empty:
            raise InputError(
                f"{label} has the parameter {each.name!r}, expected the name of a state variable "
                f"({listing(layout.fields)}) or of a column of the set."
            )
    if not fields:
        raise InputError(f"{label} must take a state variable, one of {listing(layout.fields)}.")
    return fields, Combination(partial(_call, function, [field.name for field in fields], label), records)


def _call(
    function: Callable[..., Any], names: list[str], label: str, values: list[np.ndarray], records: Records
) -> np.ndarray:
    # Copies, since the function may work in place on what other tasks still need.
    arguments = {name: each.copy() for name, each in (*zip(names, values, strict=True), *records.items())}
    result = np.array(function(**arguments), np.float64, order="C")
    if result.shape != values[0].shape:
        raise InputError(
            f"{label} must work element by element: it was given arrays of shape {values[0].shape} "
            f"(observation, member) and returned {result.shape}."
        )
    result[np.isinf(result)] = np.nan
    return result
