"""H that users bring: a function of interpolated variables, or H(x) itself as the column `simulated`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing
from geoda.observations.columns import Columns, converted
from geoda.observations.table import ObservationSet
from geoda.operators.base import Combination, Operator, Records, Setup, Support
from geoda.operators.profiles import Profiles
from geoda.state.layout import Layout
from geoda.state.model import Field
from geoda.state.parameters import is_parameter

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


def parameters_read(functions: Functions, sets: Sequence[ObservationSet]) -> list[str]:
    """The names that the functions take, except for columns of their sets and arguments with a default."""
    names = []
    for each in (each for each in sets if each.variable in functions):
        with suppress(ValueError):
            arguments = inspect.signature(functions[each.variable]).parameters.values()
            names += [
                one.name
                for one in arguments
                if one.default is one.empty and one.name not in each.dataset.variables
            ]
    return names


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
    for field in fields:
        if is_parameter(field) and any(layout.catalogue.sizes[dim] > 1 for dim in field.other_dims):
            raise InputError(
                f"{label} reads {field.name!r}, a parameter of several elements, but gets one number for "
                "each member. Make a variable of each element, or state how H depends on them with "
                "geoda.linear_observations."
            )
    fields.sort(key=is_parameter)  # The first decides which tile an observation belongs to.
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


@dataclass(frozen=True)
class SuppliedOperator(Operator):
    """It lends the place in the vertical from the operator that the set would otherwise have."""

    placing: Operator
    kind: str | None
    known: bool = True
    needs_few_levels = True

    def apply(self, profiles: Profiles, records: Records) -> tuple[np.ndarray, np.ndarray]:
        values = records["simulated"]
        return values if self.known else np.full_like(values, np.nan), np.zeros(len(values), bool)

    def support(self, records: Records) -> Support:
        return self.placing.support(records)

    def for_analysis(self) -> Operator:
        return replace(self, known=False)


def stand_in(observations: ObservationSet, layout: Layout) -> tuple[Field, ObservationSet]:
    """The field on whose grid the observations are placed, and the set as points on it."""
    fields = [field for field in layout.fields.values() if field.member_dim and not field.other_dims]
    if not fields:
        raise InputError(
            f"The observations {observations.name!r} come with H(x) for an ensemble, but the state has none."
        )
    kind = observations.vertical_kind

    def suitability(field: Field) -> tuple[bool, ...]:
        axis = field.vertical
        return (
            field.name == observations.variable,
            bool(axis and kind in axis.levels),
            bool(axis and axis.size > 1),
        )

    field = max(fields, key=suitability)
    points = replace(observations, retrieval=None)
    if kind is None:  # no place in the vertical, so no vertical taper
        points = replace(points, vertical_kind="level_index", vertical=np.full(observations.size, np.nan))
    return field, points


def supplied_setup(placing: Setup, observations: ObservationSet, state: xr.Dataset, member_dim: str) -> Setup:
    table = Columns(observations.dataset)
    values = converted(table.profiles("simulated"), table.to_value_units("simulated"))
    if values.shape[1] != state.sizes[member_dim]:
        table.fail(f"simulated has {values.shape[1]} members, and the state {state.sizes[member_dim]}")
    (dim,) = set(table.columns["simulated"].dims) - {"obs"}
    if dim in observations.dataset.indexes and member_dim in state.indexes:
        own, wanted = observations.dataset.indexes[dim], state.indexes[member_dim]
        if not own.equals(wanted):
            if not (own.is_unique and wanted.is_unique and own.isin(wanted).all()):
                table.fail(
                    f"simulated is labelled {own[:4].tolist()}..., and the state's members "
                    f"{wanted[:4].tolist()}...; label them alike, or drop_vars({dim!r}) to go by order"
                )
            values = values.take(own.get_indexer(wanted), axis=1)
    operator = SuppliedOperator(placing.operator, placing.operator.kind)
    return Setup(
        operator, placing.formulas, placing.records | {"simulated": values}, np.isfinite(values).any(axis=1)
    )
