"""Quality control: from H(x) to a status for every observation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geoda import directions
from geoda.errors import InputError
from geoda.filters.background import static_response
from geoda.filters.recipe import Recipe
from geoda.filters.settings import Settings
from geoda.filters.tables import normalised_weights, solver_table
from geoda.kernels.scores import ensemble_scores
from geoda.kernels.survey import Survey
from geoda.kernels.table import ObservationTable
from geoda.kernels.taper import gaspari_cohn
from geoda.observations.status import Status, flag
from geoda.operators.base import Records
from geoda.operators.placement import PlacedSet

_LEAST_ERROR = 1e-50  # In spreads: as good as perfect, yet what is divided by it can still be squared.


class Members(NamedTuple):
    in_use: np.ndarray
    missing: np.ndarray


def status_before_sampling(placed: PlacedSet, settings: Settings, recipe: Recipe) -> np.ndarray:
    """The reasons that follow from the observations and the coordinates alone."""
    observations = placed.observations
    status = np.zeros(observations.size, np.int8)
    flag(status, ~observations.good, Status.FAILED_SCREEN)
    whole = np.isfinite(observations.value) & np.isfinite(observations.error)
    flag(status, ~whole | (placed.status == Status.INCOMPLETE), Status.INCOMPLETE)
    if observations.time is not None and recipe.models[recipe.sets.index(observations.name)].seconds < np.inf:
        flag(status, np.isnat(observations.time), Status.INCOMPLETE)
    if settings.window is not None:
        if observations.time is None:
            raise InputError(
                f"window= selects by time, but the observations {observations.name!r} have none. "
                "Give them a time, or leave the window out."
            )
        start, end = settings.window
        flag(status, np.isnat(observations.time), Status.INCOMPLETE)
        flag(status, ~((start < observations.time) & (observations.time <= end)), Status.OUTSIDE_WINDOW)
    return np.where(status == Status.ASSIMILATED, placed.status, status)


def find_members(count: int, present_by_grid: Sequence[Sequence[np.ndarray]]) -> Members:
    """A member is left out if it has no value at all of an observed variable that other members have."""
    in_use = np.ones(count, bool)
    for tiles in present_by_grid:
        for present in np.logical_or.reduce(tiles):
            in_use &= present | ~present.any()
    if in_use.sum() < min(count, 2):
        raise InputError(
            f"Only {in_use.sum()} of the {count} members have values of the observed variables; "
            "an ensemble needs two or more. Check that the members were written and read whole."
        )
    return Members(np.flatnonzero(in_use), np.flatnonzero(~in_use))


def mean_and_anomalies(
    values: np.ndarray, members: Members, turn: float | None
) -> tuple[np.ndarray, np.ndarray]:
    if len(members.missing) and values.shape[1] > 1:
        values = np.ascontiguousarray(values[:, members.in_use])
    if turn:
        values = np.ascontiguousarray(directions.unwrapped(values.T, turn).T)
    # Measured from the first member, equal members have a spread of exactly zero.
    anomalies = values - values[:, :1]
    shift = anomalies.mean(axis=1)
    anomalies -= shift[:, None]
    return values[:, 0] + shift, anomalies


def spread_of(anomalies: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(anomalies).sum(axis=1) / (anomalies.shape[1] - 1))


Samples = Sequence[Records | None]


def screen_region(
    own: Samples,
    fixed: Samples | None,
    static: Samples | None,
    measured: Sequence[tuple[str, Records]],
    members: Members,
    recipe: Recipe,
) -> tuple[ObservationTable, list[Records | None]]:
    """The table of a region's assimilated observations, and each set's feedback on the prior.

    The samples are those of the prior, of the fixed ensemble and of the static covariance's probe.
    """
    tables, feedback = [], list[Records | None]()
    for number, (sample, (name, records)) in enumerate(zip(own, measured, strict=True)):
        if sample is None:
            feedback.append(None)
            continue
        ensemble, probed = (others and others[number] for others in (fixed, static))
        turn = recipe.turns[recipe.sets.index(name)]
        mean, anomalies = mean_and_anomalies((ensemble or sample)["values"], members, turn)
        if recipe.single_state:
            mean = sample["values"][:, 0]
        if turn:  # so that the plain difference from the observed value is the innovation, here and later
            mean = directions.nearest(mean, records["value"], turn)
        if recipe.inflation != 1:
            anomalies *= np.sqrt(recipe.inflation)
        responses = {"anomalies": anomalies}
        spread = spread_of(anomalies) if len(members.in_use) > 1 else np.zeros(len(mean))
        if probed:
            responses["static"] = static_response(probed["values"], turn)
            variance = np.square(responses["static"]).sum(axis=1) * _self_correlation(sample, recipe)
            spread = np.sqrt((1 - recipe.static_weight) * spread**2 + recipe.static_weight * variance)
        innovation = records["value"] - mean
        status = _status(records, sample["beyond"], spread + 0 * mean, innovation, recipe.outlier)
        feedback.append(columns := {"prior_mean": mean, "prior_spread": spread + 0 * mean, "status": status})
        if name in recipe.surveyed:
            columns["survey"] = Survey.of(mean, anomalies).rows
        if turn:
            columns["direction"] = records["value"]
        if not recipe.single_state:
            columns["prior_crps"], columns["prior_rank"] = ensemble_scores(
                anomalies, innovation, records["error"]
            )
            columns |= {name: records[name] for name in ("value", "error")}  # for scoring the analysis

        used, error = status == Status.ASSIMILATED, records["error"]
        if recipe.huber is not None:
            allowed = np.where(used, recipe.huber * np.hypot(spread, error), np.nan)
            columns["huber_weight"] = allowed / np.maximum(np.abs(innovation), allowed)
            error = error / np.sqrt(columns["huber_weight"])
        error = np.maximum(error, _LEAST_ERROR * spread)
        rows = records | responses | {"innovation": innovation, "error": error}
        rows |= {key: sample[key] for key in ("heights", "height_weights") if key in sample}
        rows = rows if used.all() else {key: column[used] for key, column in rows.items()}
        tables.append(solver_table(rows, name, recipe))
    return tables[0] if len(tables) == 1 else ObservationTable.concatenate(tables), feedback


def _status(
    records: Records, beyond: np.ndarray, spread: np.ndarray, innovation: np.ndarray, outlier: float | None
) -> np.ndarray:
    status = records["status"].copy()
    flag(status, beyond, Status.OUTSIDE_LEVELS)
    flag(status, ~np.isfinite(spread), Status.MASKED)
    flag(status, ~records["use"], Status.WITHHELD)
    flag(status, spread == 0, Status.NO_SPREAD)
    if outlier is not None:
        flag(status, np.abs(innovation) > outlier * np.hypot(spread, records["error"]), Status.OUTLIER)
    return status


def _self_correlation(sample: Records, recipe: Recipe) -> np.ndarray | float:
    """wᵀ C w: a retrieval averages levels whose static errors partly cancel."""
    cutoff = recipe.static_cutoffs.vertical
    if cutoff == np.inf or sample["heights"].shape[1] < 2:
        return 1.0
    heights, weights = np.nan_to_num(sample["heights"]), normalised_weights(sample["height_weights"])
    by_layer = zip(heights.T, weights.T, strict=True)
    return sum(w * (gaspari_cohn(heights - z[:, None], cutoff) * weights).sum(axis=1) for z, w in by_layer)


def score_region(
    samples: Samples, screened: Samples, members: Members, turns: Sequence[float | None]
) -> list[Records | None]:
    """Each set's feedback on the analysis."""
    feedback = list[Records | None]()
    for sample, before, turn in zip(samples, screened, turns, strict=True):
        if sample is None or before is None:
            feedback.append(None)
        else:
            mean, anomalies = mean_and_anomalies(sample["values"], members, turn)
            if turn:
                mean = directions.nearest(mean, before["direction"], turn)
            spread = spread_of(anomalies) if anomalies.shape[1] > 1 else np.full_like(mean, np.nan)
            feedback.append(columns := {"analysis_mean": mean, "analysis_spread": spread})
            if "value" in before:
                scores = ensemble_scores(anomalies, before["value"] - mean, before["error"])
                columns["analysis_crps"], columns["analysis_rank"] = scores
    return feedback
