"""Background covariances beside the prior's own: a static one, and that of a fixed ensemble.

H meets each as a small ensemble around the state. For the static one that has two members per variable,
a little above and below, whose difference is H's response to one standard deviation.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from geoda import directions
from geoda.engine.runners import one_blas_thread
from geoda.errors import InputError, listing
from geoda.methods.amounts import Deviations, deviations, on_grid_of
from geoda.methods.footprints import Parameters
from geoda.state.annotations import as_dataset
from geoda.state.blocks import OWN_MEMBERS, value_dims
from geoda.state.default_fill import mask_default_fill
from geoda.state.layout import describe
from geoda.state.model import Field
from geoda.state.moments import across_members, member_mean
from geoda.state.parameters import is_parameter

_STEP = 2.0**-5  # In standard deviations: short for a nonlinear H, yet far above the rounding.


@dataclass(frozen=True)
class Background:
    """The two covariances on the grid, and the small ensembles through which H meets them."""

    errors: dict[str, xr.Variable]  # standard deviations, by variable in sorted order
    anomalies: dict[str, xr.Variable]
    parameters: Parameters  # those among `errors`
    static_probe: xr.Dataset | None
    ensemble_probe: xr.Dataset | None

    @classmethod
    def of(
        cls,
        prior: xr.Dataset,
        member_dim: str | None,
        read: Sequence[Field],
        updated: Sequence[Field],
        *,
        background_error: Deviations | None,
        covariance: Mapping[str, Any],
        ensemble: xr.Dataset | xr.DataArray | None,
        static_weight: float,
        log_space: Collection[str],
    ) -> "Background":
        """`read` are the fields that H reads. The keywords are those of `optimal_interpolation`."""
        observed = {field.name: field for field in read}
        errors, anomalies, roots, turns = {}, {}, {}, {name: field.turn for name, field in observed.items()}
        if static_weight > 0:
            given = background_error
            candidates = {name: field for name, field in observed.items() if name not in covariance}
            if isinstance(given, Mapping) and not given:
                raise InputError("background_error= is empty. Give a standard deviation for each variable.")
            if isinstance(given, Mapping):  # It may name more than these observations happen to need.
                candidates |= {field.name: field for field in updated}
            if given is not None:
                role = "observed or updated"
                errors = deviations(
                    "background_error", given, list(candidates.values()), prior, role=role, relative=log_space
                )
            known = observed | {field.name: field for field in updated}
            for name, matrix in covariance.items():
                if name in errors:
                    raise InputError(f"{name!r} has both a background_error= and a covariance=. Keep one.")
                errors[name], roots[name] = _deviations_and_root(name, matrix, known.get(name), prior)
            errors = {name: errors[name] for name in sorted(errors)}
        if ensemble is not None and static_weight < 1:
            if log_space:
                raise InputError(
                    "log_space= does not go with ensemble=. Use bounds=, or assimilate the ensemble."
                )
            anomalies = _fixed_anomalies(ensemble, [*observed.values(), *updated], prior)
            if lacking := [name for name in observed if name not in anomalies and name not in errors]:
                raise InputError(f"ensemble= has no members of {lacking[0]!r}, which is observed. Add them.")
            if not anomalies:
                raise InputError(
                    f"ensemble= has members of none of {listing(each.name for each in updated)}. "
                    "Give its variables the background's names."
                )
        unplaced = {field.name for field in (*read, *updated) if is_parameter(field)}
        return cls(
            errors,
            anomalies,
            Parameters({name: n for n, name in enumerate(errors) if name in unplaced}, roots),
            _static_probe(prior, member_dim, errors, log_space, turns) if errors else None,
            _ensemble_probe(prior, anomalies) if anomalies else None,
        )

    @property
    def members(self) -> int:
        return max((each.sizes[OWN_MEMBERS] for each in self.anomalies.values()), default=1)

    def among(self, fields: Sequence[Field], *, named: bool) -> list[Field]:
        """Those of a single state's fields that have a covariance."""
        uncertain = [field for field in fields if field.name in self.errors or field.name in self.anomalies]
        if named and (certain := [field.name for field in fields if field not in uncertain]):
            raise InputError(
                f"variables= names {certain[0]!r}, which nothing can change: it is neither observed with a "
                "background_error= nor in an ensemble=. Leave it out."
            )
        return uncertain


def _deviations_and_root(
    name: str, given: Any, field: Field | None, state: xr.Dataset
) -> tuple[xr.Variable, np.ndarray]:
    """A parameter's standard deviations, and a root of its correlations, from its covariance matrix."""
    if field is None or not is_parameter(field):
        raise InputError(
            f"covariance= names {name!r}, which is no parameter of the state. A field takes "
            "background_error= and correlation=."
        )
    own = [dim for dim in state.variables[name].dims if dim != field.member_dim]
    sizes, dims = state.variables[name].sizes, value_dims(field, state)
    count, matrix = prod(sizes[dim] for dim in own), np.asarray(given)
    if matrix.shape != (count, count) or matrix.dtype.kind not in "fiu" or not np.isfinite(matrix).all():
        raise InputError(
            f"covariance= of {name!r} must be a finite matrix of shape {(count, count)}, a row for each of "
            f"its elements in their stored order; found {matrix.dtype} of shape {matrix.shape}."
        )
    if isinstance(given, xr.DataArray) and len(own) == 1 and own[0] in state.indexes:
        for dim in given.indexes:
            if not given.indexes[dim].equals(state.indexes[own[0]]):
                raise InputError(
                    f"covariance= of {name!r} has other labels along {dim!r} than the state. Select them in "
                    "its order."
                )
    deviations = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    order = (
        xr.Variable(own, np.arange(count).reshape([sizes[dim] for dim in own]))
        .transpose(*dims)
        .values.ravel()
    )
    scale = np.where(deviations > 0, deviations, 1.0)
    correlation = (matrix / scale / scale[:, None])[np.ix_(order, order)]
    with one_blas_thread():
        eigenvalues, vectors = np.linalg.eigh(correlation)
    if not np.allclose(correlation, correlation.T, atol=1e-6) or eigenvalues[0] < -1e-6 * count:
        raise InputError(
            f"covariance= of {name!r} must be symmetric, with no negative eigenvalue. Check how it was built."
        )
    return xr.Variable(own, deviations.reshape([sizes[dim] for dim in own])), vectors * np.sqrt(
        np.maximum(eigenvalues, 0.0)
    )


def _static_probe(
    state: xr.Dataset,
    member_dim: str | None,
    errors: Mapping[str, xr.Variable],
    logarithmic: Collection[str],
    turns: Mapping[str, float | None],
) -> xr.Dataset:
    if member_dim is not None:
        means = {
            name: across_members(
                partial(_mean, turn=turns.get(str(name))), variable, member_dim, reduces=True
            )
            for name, variable in state.variables.items()
            if member_dim in variable.dims
            and (variable.ndim > 1 or name in turns or name in errors)
            and variable.dtype.kind in "fiu"
        }
        state = state.drop_dims(member_dim).assign(means)
    steps = np.kron(np.eye(len(errors)), [_STEP, -_STEP])
    displaced = {}
    for (name, error), step in zip(errors.items(), steps, strict=True):
        values, change = state.variables[name], error * xr.Variable(OWN_MEMBERS, step)
        displaced[name] = _like(values, values * (1 + change) if name in logarithmic else values + change)
    return state.assign(displaced)


def static_response(probed: np.ndarray, turn: float | None) -> np.ndarray:
    """(observation, variable), from H of the probe."""
    change = probed[:, 0::2] - probed[:, 1::2]
    return (directions.nearest(change, 0.0, turn) if turn else change) / (2 * _STEP)


def _fixed_anomalies(
    ensemble: xr.Dataset | xr.DataArray, fields: Sequence[Field], background: xr.Dataset
) -> dict[str, xr.Variable]:
    """The ensemble's anomalies for those of the fields that it has, on their dimensions and OWN_MEMBERS."""
    ensemble = mask_default_fill(as_dataset(ensemble))
    layout = describe(ensemble)
    if (dim := layout.member_dim) is None or ensemble.sizes[dim] < 2:
        raise InputError(
            f"ensemble= needs two members or more, but {layout.origin} has the dimensions "
            f"{dict(ensemble.sizes)}. Name the members with geoda.annotate(ensemble, member_dim=...)."
        )
    anomalies = {}
    for field in fields:
        if field.name in ensemble.data_vars and dim in ensemble[field.name].dims:
            array = ensemble[field.name].reset_coords(drop=True).drop_vars(str(dim), errors="ignore")
            array = array.rename({dim: OWN_MEMBERS})
            values = on_grid_of("ensemble", array, field, background, convert=True, members=OWN_MEMBERS)
            sizes = {OWN_MEMBERS: ensemble.sizes[dim], **background.variables[field.name].sizes}
            anomalies[field.name] = across_members(
                partial(_centred, turn=field.turn), values, OWN_MEMBERS
            ).set_dims(sizes)
    return anomalies


def _ensemble_probe(background: xr.Dataset, anomalies: Mapping[str, xr.Variable]) -> xr.Dataset:
    own = background.variables
    return background.assign({name: _like(own[name], own[name] + each) for name, each in anomalies.items()})


def _mean(members: np.ndarray, turn: float | None) -> np.ndarray:
    return member_mean(directions.unwrapped(members, turn) if turn else members)


def _centred(members: np.ndarray, turn: float | None) -> np.ndarray:
    members = directions.unwrapped(members, turn) if turn else members
    return members - member_mean(members)


def _like(variable: xr.Variable, values: xr.Variable) -> xr.Variable:
    values.attrs = dict(variable.attrs)
    return values
