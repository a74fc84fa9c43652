"""Observed components of a vector, against a state whose components lie along its grid."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from geoda.errors import InputError, warn
from geoda.observations.table import ObservationSet
from geoda.operators.base import Combination, Records
from geoda.state.horizontal.rectilinear import RectilinearGrid
from geoda.state.horizontal.vectors import (
    Component,
    axis_directions,
    component_of,
    partner_of,
    resembles_component,
)
from geoda.state.layout import Layout
from geoda.state.model import Field, Stencil
from geoda.units import convertible


class Rotation(NamedTuple):
    partner: Field
    combination: Combination


def rotation_for(
    observations: ObservationSet, field: Field, layout: Layout, stencil: Stencil
) -> Rotation | None:
    """How to get the observed component from the state's two; None if the variable is that component."""
    attrs = observations.dataset.variables["value"].attrs
    stored, observed = component_of(layout, field.name), Component.named(str(attrs.get("standard_name", "")))
    axes = _axes_of(observations)
    aligned = isinstance(field.horizontal, RectilinearGrid)
    if stored is None:
        if axes == "earth" and not aligned:
            warn(
                f"The observations {observations.name!r} are in earth axes, and {field.name!r} is taken "
                "to be too. Its standard_name attribute settles that, such as 'eastward_wind' or 'x_wind'."
            )
        elif axes is None and not aligned and len(field.horizontal.dims) == 2 and resembles_component(field):
            warn(
                f"{field.name!r} looks like one component of a vector, and is compared with the observations "
                f"{observations.name!r} as it is. If it lies along the grid's own axes, give it a "
                "standard_name such as 'x_wind' and them axes='earth'; 'eastward_wind' says that it does not."
            )
        return None
    number = observed.number if observed else stored.number
    if not aligned and stored.axes == "grid" and axes == "earth":
        shares = _shares(observations, field, stored, number, layout, stencil)
        return Rotation(partner_of(layout, field, stored), Combination(_weighted, {"shares": shares}))
    if number != stored.number or (not aligned and (stored.axes, axes) == ("earth", "grid")):
        raise InputError(
            f"The observations {observations.name!r} are of "
            f"{attrs.get('standard_name', 'a component in grid axes')}, but {field.name!r} is "
            f"{layout.catalogue.text(field.name, 'standard_name')}. Check variable= and axes=."
        )
    if not aligned and stored.axes == "grid" and axes is None:
        warn(
            f"{field.name!r} lies along the grid's own axes, and the observations {observations.name!r} are "
            "taken to do so too. If they are eastward or northward, as those of stations are, open them with "
            "axes='earth' and the state is rotated; axes='grid' confirms that they are not."
        )
    return None


def _weighted(components: list[np.ndarray], records: Records) -> np.ndarray:
    return records["shares"][:, :1] * components[0] + records["shares"][:, 1:] * components[1]


def _axes_of(observations: ObservationSet) -> str | None:
    attrs = observations.dataset.variables["value"].attrs
    name = str(attrs.get("standard_name", ""))
    observed = Component.named(name)
    # CF's directions are bearings from true north.
    by_name = "earth" if name.endswith(("_from_direction", "_to_direction")) else observed and observed.axes
    axes = attrs.get("axes", by_name)
    if axes not in (None, "earth", "grid"):
        raise InputError(
            f"axes= must be 'earth' or 'grid'; the observations {observations.name!r} have {axes!r}."
        )
    return axes


def _shares(
    observations: ObservationSet,
    field: Field,
    stored: Component,
    number: int,
    layout: Layout,
    stencil: Stencil,
) -> np.ndarray:
    """(observation, 2): how much of the field and of its partner goes east (`number` 0) or north (1)."""
    directions = axis_directions(layout, field, stencil, observations.latitude, observations.longitude)
    return directions[:, [stored.number, 1 - stored.number], number]


def with_rotated_arguments(
    observations: ObservationSet, fields: Sequence[Field], combination: Combination, layout: Layout
) -> tuple[list[Field], Combination]:
    """A user's function, given its vectors in the observations' axes; and the variables that this reads."""
    axes, read, records, partners = _axes_of(observations), list(fields), dict(combination.records), {}
    for number, field in enumerate(fields):
        stored = component_of(layout, field.name)
        if isinstance(field.horizontal, RectilinearGrid) or axes == (stored.axes if stored else "grid"):
            continue
        given = f"The function for {observations.name!r} gets {field.name!r} as it is stored"
        if stored is None:
            if axes == "earth" and resembles_component(field):
                warn(f"{given}. If it lies along the grid's axes, give it a standard_name such as 'x_wind'.")
        elif axes is None:
            if stored.axes == "grid" and convertible(observations.units or "", "degree"):
                warn(
                    f"{given}, along the grid's own axes. If the observations are bearings from true north, "
                    "open them with axes='earth' and it is rotated; axes='grid' confirms that they are not."
                )
        elif axes == "grid":
            warn(f"{given}, in earth axes, though the observations have axes='grid'.")
        else:
            partner = partner_of(layout, field, stored)
            if not any(each is partner for each in read):
                read.append(partner)
            partners[number] = next(at for at, each in enumerate(read) if each is partner)
            stencil = field.horizontal.locate(_on_earth(observations.latitude), observations.longitude)
            records[f"shares {number}"] = _shares(observations, field, stored, stored.number, layout, stencil)
    if not partners:
        return read, combination
    return read, Combination(partial(_rotated, combination.function, len(fields), partners), records)


def _on_earth(latitude: np.ndarray) -> np.ndarray:
    return np.where(np.abs(latitude) <= 90, latitude, np.nan)


def _rotated(
    function: Callable[[list[np.ndarray], Records], np.ndarray],
    count: int,
    partners: dict[int, int],
    values: list[np.ndarray],
    records: Records,
) -> np.ndarray:
    arguments, own = values[:count], dict(records)
    for number, partner in partners.items():
        arguments[number] = _weighted(
            [values[number], values[partner]], {"shares": own.pop(f"shares {number}")}
        )
    return function(arguments, own)
