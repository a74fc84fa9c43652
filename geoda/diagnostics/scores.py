"""Statistics of the feedback, for each set and group of observations."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from geoda import checks
from geoda.diagnostics import grouping
from geoda.diagnostics.feedback import Feedback, read_feedback
from geoda.errors import InputError
from geoda.observations.status import STATUS_NAMES, Status
from geoda.state.distances import Duration
from geoda.units import turn

_USES = STATUS_NAMES[:2]  # their numbers are those of the statuses
_MOST_GROUPS = 2_000_000
_LONG_NAMES = {
    "n_scored": "observations scored",
    "omb_mean": "mean of observation minus prior",
    "omb_rms": "root mean square of observation minus prior",
    "oma_mean": "mean of observation minus analysis",
    "oma_rms": "root mean square of observation minus analysis",
    "prior_correlation": "correlation of the prior with the observations",
    "analysis_correlation": "correlation of the analysis with the observations",
    "prior_efficiency": "coefficient of efficiency of the prior",
    "analysis_efficiency": "coefficient of efficiency of the analysis",
    "chi2": "mean of squared innovation over its predicted variance",
    "error": "root mean square of the stated observation error",
    "error_estimate": "standard deviation of the observation error, by the method of Desroziers",
    "prior_error_estimate": "standard deviation of the prior's error, by the method of Desroziers",
    "prior_spread": "root mean square of the prior's spread",
    "analysis_spread": "root mean square of the analysis's spread",
    "spread_ratio": "prior spread over the error of the prior that the stated errors leave",
    "prior_crps": "mean continuous ranked probability score of the prior",
    "analysis_crps": "mean continuous ranked probability score of the analysis",
    "prior_rank_histogram": "observations by rank among the prior's members with observation noise",
    "analysis_rank_histogram": "observations by rank among the analysis's members with observation noise",
    "count": "observations with each status",
    "units": "units of the set's values, and of the statistics that have any",
}


def statistics(
    feedback: Mapping[str, xr.Dataset],
    *,
    by: str | Sequence[str] | None = None,
    regions: Mapping[str, grouping.Box] | None = None,
    time: Duration | None = None,
    vertical: str | None = None,
    bins: int = 10,
) -> xr.Dataset:
    """How prior and analysis fit the observations, on the dimensions `set` and `use`, and those of `by`.

    Parameters
    ----------
    feedback
        By set name: that of a result, from files, or joined along `obs` over the cycles of a run.
    by
        ``"level"``, ``"region"``, ``"time"``, any other column, or a list of these.
    regions
        By name, ``(south, north, west, east)``, which runs eastward from west. None: five latitude bands.
    time
        Such as ``"6 h"``; an interval is labelled by its start. None: each distinct time.
    vertical
        Such as ``"100 hPa"``. None: each distinct level if they are few, else about ten layers.
    bins
        Of the rank histograms.
    """
    sets, bins = read_feedback(feedback), checks.whole("bins", bins, least=1)
    axes = _axes(sets, by, regions, time, vertical)
    groups = {axis.dim: axis.size for axis in axes}
    if (total := math.prod(groups.values())) > _MOST_GROUPS:
        raise InputError(f"by={by!r} makes {total} groups, too many to hold. Group more coarsely.")
    scored = [
        _score(each, *_grouped(len(each.status), [(axis.members[n], axis.size) for axis in axes]), bins)
        for n, each in enumerate(sets)
    ]
    sizes = {"set": len(sets), "use": len(_USES), "status": len(Status), "rank": bins} | groups
    variables = {}
    for name, text in _LONG_NAMES.items():
        dims = ["set", "status" if name == "count" else "use", *groups] + ["rank"] * name.endswith(
            "histogram"
        )
        if name == "units":
            values, dims = np.array([each.observations.units or "" for each in sets], str), ["set"]
        else:
            values = np.reshape([each[name] for each in scored], [sizes[dim] for dim in dims])
        variables[name] = dims, values, {"long_name": text}
    coords = {
        "set": list(feedback),
        "use": list(_USES),
        "status": list(STATUS_NAMES),
        "rank": ("rank", (np.arange(bins) + 0.5) / bins, {"long_name": "middle of the bin"}),
    }
    return xr.Dataset(variables, coords | {key: each for axis in axes for key, each in axis.coords.items()})


def _axes(
    sets: Sequence[Feedback],
    by: str | Sequence[str] | None,
    regions: Mapping[str, grouping.Box] | None,
    time: Duration | None,
    vertical: str | None,
) -> list[grouping.Grouping]:
    names = [] if by is None else list(dict.fromkeys(checks.names("by", by)))
    special = {
        "region": ("regions", regions, lambda: grouping.by_region(sets, regions)),
        "time": ("time", time, lambda: grouping.by_time(sets, time)),
        "level": ("vertical", vertical, lambda: grouping.by_level(sets, vertical)),
    }
    for name, (keyword, given, _) in special.items():
        if given is not None and name not in names:
            raise InputError(f"{keyword}= needs by={name!r}; found by={by!r}.")
    if taken := [name for name in names if name in (*_LONG_NAMES, "set", "use", "status", "rank")]:
        raise InputError(
            f"The statistics already have {taken[0]!r}. To group by a column of that name, rename a copy."
        )
    return [special[name][2]() if name in special else grouping.by_column(sets, name) for name in names]


def _grouped(size: int, axes: Sequence[tuple[np.ndarray, int]]) -> tuple[np.ndarray, np.ndarray, int]:
    """Rows, each once for every group that it is in; those groups' numbers; and how many there are."""
    rows, numbers, groups = np.arange(size), np.zeros(size, np.intp), 1
    for members, count in axes:
        if members.ndim == 1:
            numbers = numbers * count + members[rows]
        else:
            kept, own = np.nonzero(members[rows])
            rows, numbers = rows[kept], numbers[kept] * count + own
        groups *= count
    return rows, numbers, groups


def _score(
    own: Feedback, rows: np.ndarray, numbers: np.ndarray, groups: int, bins: int
) -> dict[str, np.ndarray]:
    """Flat arrays, in the order of their dimensions."""
    cells, size = own.status[rows] * groups + numbers, len(_USES) * groups
    count = np.bincount(cells, minlength=len(Status) * groups)
    rows, cells = rows[cells < size], cells[cells < size]

    def column(name: str) -> np.ndarray:
        values = own.optional(name)
        return np.full(len(rows), np.nan) if values is None else values[rows]

    def mean(values: np.ndarray) -> np.ndarray:
        # An update of the pressures can leave an observation beyond the levels of the analysis.
        known = np.isfinite(values)
        if known.all():
            return np.bincount(cells, values, size) / count[:size]
        return np.bincount(cells[known], values[known], size) / np.bincount(cells[known], minlength=size)

    def histogram(ranks: np.ndarray) -> np.ndarray:
        known = np.isfinite(ranks)
        places = np.clip(ranks[known] * bins, 0, bins - 1).astype(np.intp)
        return np.bincount(cells[known] * bins + places, minlength=size * bins)

    def centred(values: np.ndarray) -> np.ndarray:
        # Measured from one of their own, equal values have anomalies of exactly zero.
        origin, known = np.zeros(size), np.isfinite(values)
        origin[cells[known]] = values[known]
        values = values - origin[cells]
        return np.asarray(values - mean(values)[cells])

    def skill(state: str, misfit: np.ndarray) -> dict[str, np.ndarray]:
        """Pearson's correlation, and the efficiency of Nash and Sutcliffe. NaN where nothing varies."""
        is_angle = turn(own.observations.units, "", own.observations.variable) is not None
        unknown = np.where(np.isfinite(misfit) & (not is_angle), 0.0, np.nan)
        y, x = centred(own.observations.value[rows] + unknown), centred(column(f"{state}_mean") + unknown)
        variance = np.where(mean(y**2) > 0, mean(y**2), np.nan)
        return {
            f"{state}_correlation": mean(x * y) / np.sqrt(mean(x**2) * variance),
            f"{state}_efficiency": 1 - mean(misfit**2) / variance,
        }

    omb, oma = own.omb[rows], own.oma[rows]
    prior_variance, error_variance = own.spread[rows] ** 2, own.observations.error[rows] ** 2
    assimilated = np.where(np.arange(size) < groups, 1.0, np.nan)  # Desroziers holds for these alone
    with np.errstate(invalid="ignore", divide="ignore"):
        squares = {
            "omb_rms": mean(omb**2),
            "oma_rms": mean(oma**2),
            "error": mean(error_variance),
            "error_estimate": mean(omb * oma) * assimilated,
            "prior_error_estimate": mean(omb * (omb - oma)) * assimilated,
            "prior_spread": mean(prior_variance),
            "analysis_spread": mean(column("analysis_spread") ** 2),
        }
        squares["spread_ratio"] = squares["prior_spread"] / (squares["omb_rms"] - squares["error"])
        return {
            "n_scored": count[:size],
            "count": count,
            "omb_mean": mean(omb),
            "oma_mean": mean(oma),
            **skill("prior", omb),
            **skill("analysis", oma),
            "chi2": mean(omb**2 / (prior_variance + error_variance)),
            **{name: np.sqrt(square) for name, square in squares.items()},
            **{name: mean(column(name)) for name in ("prior_crps", "analysis_crps")},
            **{f"{name}_histogram": histogram(column(name)) for name in ("prior_rank", "analysis_rank")},
        }
