"""The labelled diagnostics and feedback of an analysis."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.methods.transforms import Direction
from geoda.observations.linear import without_sensitivities
from geoda.observations.status import flag_attributes, is_feedback
from geoda.stages.tile_update import Part
from geoda.state.layout import Layout
from geoda.state.model import Field
from geoda.state.moments import mean_and_deviation
from geoda.units import product_of_units

_LONG_NAMES = {
    "increment": "analysis mean minus prior mean",
    "prior_mean": "ensemble mean of the prior",
    "prior_spread": "standard deviation of the prior, with inflation",
    "analysis_mean": "ensemble mean of the analysis",
    "analysis_spread": "standard deviation of the analysis",
    "prior_crps": "continuous ranked probability score of the prior",
    "analysis_crps": "continuous ranked probability score of the analysis",
    "clipped": "change of the analysis mean by clipping to the bounds",
}
_PURE_NUMBERS = {
    "degrees_of_freedom": "degrees of freedom for signal of the local solve",
    "information_gain": "information gain of the local solve, in nats",
    "spread_reduction": "share of the prior's standard deviation that the analysis removed",
    "prior_rank": "rank among the prior's members with observation noise, from 0 to 1",
    "analysis_rank": "rank among the analysis's members with observation noise, from 0 to 1",
    "inflation": "covariance factor for the next cycle",
    "huber_weight": "factor on the inverse of the error variance",
    "cost_background": "share of the background term of the cost",
    "cost_observations": "share of the observation term of the cost",
}
_OF_SOME_ANALYSES = (
    *("prior_crps", "analysis_crps", "prior_rank", "analysis_rank"),
    *("huber_weight", "cost_background", "cost_observations"),
)
# Attributes that say where a variable's values lie, and so hold for its statistics too.
_PLACING = ("grid_mapping", "coordinates")


def gridded_diagnostics(prior: xr.Dataset, layout: Layout, parts: Mapping[Part, xr.Variable]) -> xr.Dataset:
    variables = {}
    for (name, kind), variable in parts.items():
        source = prior.variables[name]
        placing = {
            key: value for key, value in source.attrs.items() if key in _PLACING or key.startswith("geoda_")
        }
        encoding = {key: source.encoding[key] for key in _PLACING if key in source.encoding}
        if kind == "count":
            label = (
                "observation_count" if "observation_count" not in variables else f"{name}_observation_count"
            )
            attrs = {"long_name": "assimilated observations within the horizontal cutoff", "units": "1"}
            placing, encoding = (_horizontal_only(each, prior, variable.dims) for each in (placing, encoding))
            variables[label] = xr.Variable(variable.dims, variable.data, attrs | placing, encoding)
        elif kind not in ("members", "analysis_mean"):
            units = {"units": "1"} if kind in _PURE_NUMBERS else _units(source.attrs)
            attrs = {"long_name": f"{name}: {(_LONG_NAMES | _PURE_NUMBERS)[kind]}"} | units
            variables[f"{name}_{kind}"] = xr.Variable(variable.dims, variable.data, attrs | placing, encoding)
    frame = prior.drop_dims(layout.member_dim or []).drop_vars(layout.fields, errors="ignore")
    return frame.assign(variables)


def _horizontal_only(
    placing: Mapping[str, Any], prior: xr.Dataset, dims: tuple[Hashable, ...]
) -> dict[str, Any]:
    """The grid mapping, and those of the listed coordinates that lie on these dimensions."""
    kept = {key: value for key, value in placing.items() if key == "grid_mapping"}
    listed = (name for name in str(placing.get("coordinates") or "").split() if name in prior.variables)
    if names := [name for name in listed if set() < set(prior.variables[name].dims) <= set(dims)]:
        kept["coordinates"] = " ".join(names)
    return kept


def next_factors(diagnostics: xr.Dataset, fields: Mapping[str, Field]) -> dict[str, xr.DataArray]:
    """The revised inflation factor of each field, averaged over its times to suit those of another cycle."""
    factors = {}
    for name, field in fields.items():
        factor, time = diagnostics[f"{name}_inflation"], field.time
        if time and time.dim:
            factor = sum(factor.isel({time.dim: n}, drop=True) for n in range(time.size)) / time.size  # type: ignore[assignment]
        factors[name] = factor
    return factors


def mean_and_spread(prior: xr.Dataset, layout: Layout, parts: Mapping[Part, xr.Variable]) -> xr.Dataset:
    """The analysis with each numeric variable's mean and `<name>_spread` in place of its members.

    Classes have neither, and are given by the one that most members hold.
    """
    member_dim = str(layout.member_dim)
    frame = prior.drop_dims(member_dim)
    axis = "realization"  # CF's cell methods must name a coordinate
    while axis in frame.variables or axis in frame.dims:
        axis += "_"
    variables, coords = {}, {}
    for name, source in prior.variables.items():
        is_label = source.ndim == 1 and name in prior.coords
        if member_dim not in source.dims or source.dtype.kind not in "fiub" or is_label:
            continue
        field = layout.fields.get(str(name))
        if field and field.holds_classes and name not in prior.coords:
            variables[name] = _commonest(source.to_base_variable(), member_dim, axis)
            continue
        if (name, "members") in parts:
            mean, spread = (parts[str(name), kind] for kind in ("analysis_mean", "analysis_spread"))
        else:
            mean, spread = _moments(source.to_base_variable(), member_dim, field.turn if field else None)
        attrs = {key: value for key, value in source.attrs.items() if not key.startswith("flag_")}
        attrs.pop("geoda_member_dim", None)
        if name in prior.coords:
            coords[name] = xr.Variable(mean.dims, mean.data, attrs)
            continue
        if f"{name}_spread" in prior.variables:
            raise InputError(
                f"With members=False the spread of {name!r} is written as '{name}_spread', but the prior has "
                "a variable of that name. Rename or drop it, or write the members."
            )
        encoding = {key: source.encoding[key] for key in _PLACING if key in source.encoding}
        methods = f"{attrs.get('cell_methods', '')} {axis}:".lstrip()
        variables[name] = xr.Variable(
            mean.dims, mean.data, attrs | {"cell_methods": f"{methods} mean"}, encoding
        )
        attrs = {key: value for key, value in attrs.items() if key in _PLACING or key.startswith("geoda_")}
        attrs |= _units(source.attrs) | {
            "long_name": f"{name}: {_LONG_NAMES['analysis_spread']}",
            "cell_methods": f"{methods} standard_deviation",
        }
        variables[f"{name}_spread"] = xr.Variable(spread.dims, spread.data, attrs, encoding)
    count = prior.sizes[member_dim]
    label = {"standard_name": "realization", "long_name": f"middle of members 0 to {count - 1}", "units": "1"}
    reduced = frame.assign_coords({**coords, axis: xr.Variable((), (count - 1) / 2, label)}).assign(variables)
    reduced.attrs = {key: value for key, value in prior.attrs.items() if key != "geoda_member_dim"}
    return reduced


def _commonest(variable: xr.Variable, member_dim: str, axis: str) -> xr.Variable:
    mode = xr.apply_ufunc(
        _block_mode,
        variable,
        input_core_dims=[[member_dim]],
        dask="parallelized",
        output_dtypes=[variable.dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    attrs = {key: value for key, value in variable.attrs.items() if key != "geoda_member_dim"}
    attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} {axis}: mode".lstrip()
    encoding = {
        key: variable.encoding[key] for key in (*_PLACING, "dtype", "_FillValue") if key in variable.encoding
    }
    return xr.Variable(mode.dims, mode.data, attrs, encoding)


def _block_mode(block: np.ndarray) -> np.ndarray:
    """The commonest value along the last axis; among equally common ones, the first member's."""
    votes = np.stack([(block == block[..., [n]]).sum(axis=-1) for n in range(block.shape[-1])], axis=-1)
    return np.take_along_axis(block, votes.argmax(axis=-1)[..., None], axis=-1)[..., 0]


def _moments(variable: xr.Variable, member_dim: str, turn: float | None) -> tuple[xr.Variable, xr.Variable]:
    dtype = np.dtype("f4" if variable.dtype.kind == "f" and variable.dtype.itemsize <= 4 else "f8")
    return xr.apply_ufunc(
        _block_moments,
        variable,
        kwargs={"dtype": dtype, "turn": turn},
        input_core_dims=[[member_dim]],
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=[dtype, dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=False,
    )


def _block_moments(block: np.ndarray, dtype: np.dtype, turn: float | None) -> tuple[np.ndarray, np.ndarray]:
    mean, spread = (Direction(turn).moments if turn else mean_and_deviation)(np.moveaxis(block, -1, 0))
    return np.asarray(mean, dtype), np.asarray(spread, dtype)


def units_of_terms(weights: Mapping[str, Any], prior: xr.Dataset) -> set[str | None]:
    """The units of each of a total's variables times its weights; None where they are unknown."""

    def own(each: Any) -> str | None:
        # Any other bare number may convert units.
        is_mask = getattr(each, "dtype", None) == np.dtype(bool) or (np.ndim(each) == 0 and abs(each) == 1)
        return getattr(each, "attrs", {}).get("units") or ("1" if is_mask else None)

    return {
        product_of_units([prior.variables[name].attrs.get("units"), own(each)])
        for name, each in weights.items()
    }


def totals_table(
    totals: Mapping[str, Mapping[str, Any]], prior: xr.Dataset, columns: Mapping[str, np.ndarray]
) -> xr.Dataset:
    """The totals, whose units are those of their weights times those of their variables."""
    terms = [units_of_terms(weights, prior) for weights in totals.values()]
    units = [(own.pop() or "") if len(own) == 1 else "" for own in terms]
    shared = {"units": units[0]} if len(set(units)) == 1 and units[0] else {}
    attrs = {
        kind: {"long_name": text.removeprefix("ensemble ")} | shared for kind, text in _LONG_NAMES.items()
    }
    attrs["degrees_of_freedom"] = {
        "long_name": "degrees of freedom for signal: the share of the variance removed",
        "units": "1",
    }
    labels = {
        "total": ("total", np.array(list(totals), str), {"long_name": "name of the total"}),
        "units": ("total", np.array(units, str), {"long_name": "units of the total, if they are known"}),
    }
    return xr.Dataset({kind: ("total", values, attrs[kind]) for kind, values in columns.items()}, labels)


def feedback_table(observations: xr.Dataset, columns: Mapping[str, Any]) -> xr.Dataset:
    """A set with these columns added. Any sensitivities stay behind, for their size."""
    observations = without_sensitivities(observations)
    units = _units(observations.variables["value"].attrs)
    added = {
        name: ("obs", columns[name], {"long_name": f"{_LONG_NAMES[name]}, at the observation"} | units)
        for name in _LONG_NAMES
        if name in columns
    }
    for name in (name for name in _PURE_NUMBERS if name in columns):
        added[name] = ("obs", columns[name], {"long_name": _PURE_NUMBERS[name], "units": "1"})
    added["status"] = ("obs", columns["status"], flag_attributes())
    if is_feedback(observations):
        return _without_earlier_analysis(observations).assign(added)
    own = {name: f"input_{name}" for name in added if name in observations.variables}
    return observations.rename_vars(own).assign(added)


def _without_earlier_analysis(feedback: xr.Dataset) -> xr.Dataset:
    """Its scores and settings would pass for those of this one."""
    bare = feedback.drop_vars(_OF_SOME_ANALYSES, errors="ignore")
    settings = {"geoda_settings", *str(feedback.attrs.get("geoda_settings", "")).split()}
    bare.attrs = {key: value for key, value in feedback.attrs.items() if key not in settings}
    return bare


def _units(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {"units": attrs["units"]} if "units" in attrs else {}
