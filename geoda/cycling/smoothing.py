"""The fixed-lag smoother: earlier analyses ride along in the state, and later observations update them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda.cycling.schema import Output
from geoda.diagnostics.datasets import mean_and_spread
from geoda.io.writers.output import write_state
from geoda.methods.inflation import Inflation, factor_varies
from geoda.state.layout import describe

LAGGED = "lagged.nc"


def only_since(start: np.datetime64, inflation: Inflation, times: xr.DataArray) -> Inflation:
    """The inflation for the forecast alone. An earlier state has had its own."""
    new = times.drop_attrs() > start

    def masked(amount: Any, neutral: float) -> Any:
        if isinstance(amount, Mapping):
            return {name: masked(each, neutral) for name, each in amount.items()}
        return xr.where(new, amount, neutral).assign_attrs(getattr(amount, "attrs", {}))

    if factor_varies(inflation) or inflation.factor != 1:
        inflation = replace(inflation, factor=masked(inflation.factor, 1.0))
    return (
        inflation
        if inflation.additive is None
        else replace(inflation, additive=masked(inflation.additive, 0.0))
    )


def as_output(smoothed: xr.Dataset, *, members: bool) -> xr.Dataset:
    layout = describe(smoothed)
    return smoothed if members or layout.member_dim is None else mean_and_spread(smoothed, layout, {})


def write_smoothed(path: Path, smoothed: xr.Dataset, output: Output) -> None:
    written = as_output(smoothed, members=output.members)
    spreads = {str(name) for name in written.data_vars if name not in smoothed.variables}
    write_state(
        path,
        written,
        title="geoda smoothed analysis",
        settings={},
        sources=(),
        spreads=spreads,
        stamped=False,
        compress=output.compress,
    )
