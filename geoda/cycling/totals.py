"""The totals of a run: at which of a window's times they are taken, and how its record keeps them."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from geoda.analysis import Totals
from geoda.cycling.states import TIME
from geoda.cycling.windows import Window
from geoda.errors import InputError
from geoda.operators.linear import totals_operator
from geoda.state.blocks import value_dims
from geoda.state.layout import describe
from geoda.state.parameters import with_parameters


def of_window(totals: Totals, prior: xr.Dataset, window: Window, *, at_end: bool) -> Totals:
    """Weights for the value at the window's end, or else for the mean of the prior's times within it.

    Left as they are, they would add up every time of the prior, those of other windows too.
    """
    fields = with_parameters(describe(prior), _variables(totals)).fields

    def timed(name: str, weights: Any) -> Any:
        if not isinstance(weights, Real | xr.DataArray):
            return weights  # The analysis says what it expects.
        if name not in fields or (axis := fields[name].time) is None or axis.dim is None:
            return weights
        seconds, (start, end) = axis.seconds(), axis.place(np.array([window.start, window.end]))
        own = seconds == seconds.max() if at_end else (start < seconds) & (seconds <= end)
        attrs = weights.attrs if isinstance(weights, xr.DataArray) else {"units": "1"} if weights == 1 else {}
        if not isinstance(weights, xr.DataArray) or axis.dim not in weights.dims:
            shares = xr.DataArray(own / own.sum(), dims=axis.dim)
            return (shares * xr.DataArray(weights)).assign_attrs(attrs)
        times = prior[axis.dim].values[own]
        try:
            return (weights.sel({axis.dim: times}) / len(times)).assign_attrs(attrs)
        except KeyError:
            raise InputError(
                f"The weights of {name!r} in totals have times, but lack {times[-1]}. Give them at every "
                "time of the analyses, or without time."
            ) from None

    return {total: {name: timed(name, each) for name, each in own.items()} for total, own in totals.items()}


def smoothed(totals: Totals, trajectory: xr.Dataset, windows: Sequence[Window]) -> dict[str, Any]:
    """By the number of an earlier window, the mean and spread of each total in its analysis as it is now.

    A single state gives no spread.
    """
    found: dict[str, Any] = {}
    for window in windows:
        state = trajectory.isel({TIME: trajectory[TIME].values == window.end})
        layout = with_parameters(describe(state), _variables(totals))
        dim = layout.member_dim
        sums = np.zeros((len(totals), state.sizes[dim] if dim else 1))
        operator = totals_operator(of_window(totals, state, window, at_end=True), state, layout)
        for each in operator.sensitivities:
            matrix, _ = each.indexer.sparse(np.asarray(each.array), None)
            values = state.variables[each.field.name].transpose(*value_dims(each.field, state), ...).values
            sums[each.first_row] += (matrix @ values.reshape(matrix.shape[1], -1).astype(np.float64))[0]
        found[str(window.number)] = {
            name: {"analysis_mean": _finite(own.mean())}
            | ({"analysis_spread": _finite(own.std(ddof=1))} if dim else {})
            for name, own in zip(totals, sums, strict=True)
        }
    return found


def recorded(totals: xr.Dataset) -> dict[str, Any]:
    """`Result.totals` as an entry of a cycle's record."""
    return {
        str(name): {str(key): _finite(each.values[row]) for key, each in totals.data_vars.items()}
        | {"units": str(totals["units"].values[row]) if "units" in totals.coords else ""}
        for row, name in enumerate(totals["total"].values)
    }


def series(records: list[dict[str, Any]], *, smoothed: bool) -> xr.Dataset:
    """The totals of the cycles' records on (cycle, total). If `smoothed`, each has its latest estimate."""
    if not records[0].get("totals"):
        return xr.Dataset()
    rows = {each["number"]: {name: dict(own) for name, own in each["totals"].items()} for each in records}
    for record in records if smoothed else ():
        for number, later in record.get("smoothed_totals", {}).items():
            for name, own in rows[int(number)].items():
                own |= later[name]
                if own["prior_spread"] and own["analysis_spread"] is not None:
                    own["degrees_of_freedom"] = 1 - (own["analysis_spread"] / own["prior_spread"]) ** 2
    names = list(records[0]["totals"])
    units = [records[0]["totals"][name]["units"] for name in names]
    table = xr.Dataset(
        coords={
            "total": ("total", names, {"long_name": "name of the total"}),
            "total_units": ("total", units, {"long_name": "units of the total"}),
        }
    )
    for key, text in _LONG_NAMES.items():
        values = np.array([[row[name][key] for name in names] for row in rows.values()], float)
        kinds = {"1"} if key == "degrees_of_freedom" else set(units)
        shared = {"units": min(kinds)} if len(kinds) == 1 and min(kinds) else {}
        table[f"total_{key}"] = ("cycle", "total"), values, {"long_name": text} | shared
    return table


_LONG_NAMES = {
    "prior_mean": "total of the prior",
    "prior_spread": "standard deviation of the prior's total",
    "analysis_mean": "total of the analysis",
    "analysis_spread": "standard deviation of the analysis's total",
    "degrees_of_freedom": "degrees of freedom for signal of the total",
}


def _variables(totals: Mapping[str, Mapping[str, Any]]) -> list[str]:
    return [name for own in totals.values() for name in own]


def _finite(number: float) -> float | None:
    """JSON has no NaN."""
    return float(number) if math.isfinite(number) else None
