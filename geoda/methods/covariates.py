"""The fields that a correlation depends on, such as the elevation: on the grid, and at the observations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.kernels.sphere import unit_vectors
from geoda.methods.correlations import Correlation, GridCorrelation
from geoda.observations.columns import Columns
from geoda.operators.ground import ELEVATION_OFFSET, ground_of, station_elevation
from geoda.operators.placement import PlacedSet
from geoda.state.layout import Layout
from geoda.state.model import Field, HorizontalGrid
from geoda.units import conversion

BACKGROUND, ELEVATION = "background", "elevation"


def centre_of(grid: HorizontalGrid) -> tuple[float, float] | None:
    """The latitude and longitude of a regional grid's centre. None if it reaches 60° from there."""
    vectors = unit_vectors(*(np.ravel(each) for each in grid.centres()))
    x, y, z = mean = np.nanmean(vectors, axis=0)
    if np.nanmin((vectors * mean).sum(axis=1)) <= 0.5 * np.linalg.norm(mean):
        return None
    return float(np.degrees(np.arctan2(z, np.hypot(x, y)))), float(np.degrees(np.arctan2(y, x)))


def placed_on(correlation: Correlation, grid: HorizontalGrid) -> GridCorrelation:
    """The correlation with the centre of this grid, if it needs one."""
    placed = GridCorrelation(correlation, (0.0, 0.0))
    if not any(each.across for each in placed.materns):
        return placed
    if (centre := centre_of(grid)) is None:
        raise InputError(
            "A bearing has no one meaning on a grid so large. Leave `across` out of correlation=."
        )
    return GridCorrelation(correlation, centre)


def has_elevation(state: xr.Dataset, layout: Layout, field: Field) -> bool:
    """Whether the state gives the altitude of the ground under this field."""
    name, _ = ground_of(layout) or (ELEVATION, 1.0)
    return name in state.variables and set(field.horizontal.dims) <= set(state.variables[name].dims)


def on_grid(names: Sequence[str], state: xr.Dataset, layout: Layout, field: Field) -> np.ndarray:
    """(y, x, name). These describe the grid, as its coordinates do, and are loaded.

    The background is zero.
    """
    grid = field.horizontal
    found = np.zeros((*grid.shape, len(names)))
    for number, name in enumerate(names):
        stored, factor = (ground_of(layout) if name == ELEVATION else None) or (name, 1.0)
        if name in ("latitude", "longitude"):
            found[..., number] = grid.centres()[name == "longitude"]
        elif name != BACKGROUND:
            if stored not in state.variables or not set(grid.dims) <= set(state.variables[stored].dims):
                remedy = "with the standard name surface_altitude" if name == ELEVATION else "under that name"
                raise InputError(
                    f"correlation= depends on {name!r}, which {layout.origin} does not have on the grid of "
                    f"{field.name!r}. Add it as a variable {remedy}."
                )
            variable = state.variables[stored]
            others = [dim for dim in variable.dims if dim not in grid.dims]
            if name != ELEVATION and (varies := [dim for dim in others if variable.sizes[dim] > 1]):
                raise InputError(
                    f"correlation= depends on {name!r}, which must be one map, but it also runs along "
                    f"{varies[0]!r}. Select from that dimension, or average over it."
                )
            values = variable.isel(dict.fromkeys(others, 0)).transpose(*grid.dims).values
            found[..., number] = factor * values.reshape(grid.shape)
    return found


class AtObservations(NamedTuple):
    """The fields (observation, name) of a set are `known` + `of_mean` × the mean of H(x)."""

    known: np.ndarray
    of_mean: np.ndarray


def at_observations(names: Sequence[str], gridded: np.ndarray, placed: PlacedSet) -> AtObservations:
    """A set's own columns where it has them, and elsewhere the grid's values, interpolated."""
    own, field = placed.observations, placed.field
    columns, weights, _ = field.horizontal.locate(np.clip(own.latitude, -90, 90), own.longitude)
    corners = gridded.reshape(-1, len(names))[columns]
    shares = np.where(np.isnan(corners), 0.0, weights[:, :, None])
    with np.errstate(invalid="ignore", divide="ignore"):
        known = (shares * np.nan_to_num(corners)).sum(axis=1) / shares.sum(axis=1)
    of_mean = np.zeros_like(known)
    for number, name in enumerate(names):
        stated = None
        if name in ("latitude", "longitude"):
            stated = getattr(own, name)
        elif name == BACKGROUND:
            if not is_direct(placed):
                raise InputError(
                    f"correlation= depends on the background, which the observations {own.name!r} do not "
                    "measure as it is. Leave that field out."
                )
            is_same = not (own.units and field.units) or own.units == field.units
            of_mean[:, number], known[:, number] = (
                (1, 0) if is_same else conversion(str(own.units), str(field.units))
            )
        elif name == ELEVATION:  # A value that was brought to the model's ground is at its elevation.
            stated = None if ELEVATION_OFFSET in own.dataset.variables else station_elevation(own)
        elif name in own.dataset.variables:
            stated = Columns(own.dataset).numbers(name)
        if stated is not None:
            known[:, number] = np.where(np.isnan(stated), known[:, number], stated)
    return AtObservations(known, of_mean)


def is_direct(placed: PlacedSet) -> bool:
    """Whether H(x) is the variable's own value, but for its units."""
    operator = placed.setup.operator
    return not (
        placed.further
        or placed.turn
        or placed.observations.retrieval
        or placed.observations.periods
        or getattr(operator, "step", None)
        or getattr(operator, "function", None)
    )
