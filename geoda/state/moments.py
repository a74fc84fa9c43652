"""Statistics over the members, summed one by one: little memory, and the same bits in any chunks."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda import directions


class Members(NamedTuple):
    """The numbers of the members that form the ensemble, and of those left out for having no values."""

    in_use: np.ndarray
    missing: np.ndarray

    def split(self, values: np.ndarray, turn: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the anomalies of those in use, from (value, member). Directions have a `turn`."""
        if len(self.missing) and values.shape[1] > 1:
            values = np.ascontiguousarray(values[:, self.in_use])
        if turn:
            values = np.ascontiguousarray(directions.unwrapped(values.T, turn).T)
        # Measured from the first member, equal members have a spread of exactly zero.
        anomalies = values - values[:, :1]
        shift = anomalies.mean(axis=1)
        anomalies -= shift[:, None]
        return values[:, 0] + shift, anomalies


def spread_of(anomalies: np.ndarray) -> np.ndarray:
    """The standard deviation of each row of (value, member), with N - 1."""
    return np.sqrt(np.square(anomalies).sum(axis=1) / (anomalies.shape[1] - 1))


def mean_and_deviation(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, in float64. Equal members have no spread, and a single one NaN."""
    first = members[0].astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = first + sum(member - first for member in members) / len(members)
        return mean, np.sqrt(sum((member - mean) ** 2 for member in members) / (len(members) - 1))


def across_members(
    function: Callable[..., np.ndarray],
    ensemble: xr.Variable,
    dim: str,
    *others: xr.Variable,
    reduces: bool = False,
) -> xr.Variable:
    """`function(members first, *others)` as float64, lazily if the variables are."""

    def on_blocks(block: np.ndarray, *rest: np.ndarray) -> np.ndarray:
        result = function(np.moveaxis(block, -1, 0), *rest)
        return result if reduces else np.moveaxis(result, 0, -1)

    whole: Any = ensemble if ensemble.chunks is None else ensemble.chunk({dim: -1})
    result = xr.apply_ufunc(
        on_blocks,
        whole,
        *others,
        input_core_dims=[[dim], *[[]] * len(others)],
        output_core_dims=[[] if reduces else [dim]],
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=True,
    )
    return result.transpose(*(each for each in ensemble.dims if each in result.dims))


def member_mean(members: Iterable[np.ndarray]) -> np.ndarray:
    """The mean of what is not missing, summed in one order whatever the layout."""
    members = iter(members)
    first = next(members)
    total, count = np.zeros(first.shape), np.zeros(first.shape)
    for member in chain([first], members):
        present = ~np.isnan(member)
        np.add(total, member, out=total, where=present)
        count += present
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
