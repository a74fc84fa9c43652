"""Learning a covariance: forms grow as the likelihood asks, and validation in gaps picks among them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.methods.correlations import SMOOTHNESS, Trend
from geoda.methods.covariates import (
    BACKGROUND,
    ELEVATION,
    at_observations,
    centre_of,
    has_elevation,
    is_direct,
    on_grid,
)
from geoda.methods.kriging import USUAL_NEIGHBOURS, Estimator, contradicted, shuffled
from geoda.tuning.likelihood import Innovations, Likelihood, Model
from geoda.tuning.sample import Sample
from geoda.tuning.validation import Folds

BUDDY = 5.0
MOST_EXACT_TUNED = 1000
"""Above this, the analysis error of an exact solve takes longer than the tuning."""
_PER_NUMBER, _PER_CHOICE = (
    2.0,
    1.0,
)  # The gain in log likelihood that a further number, or a choice, must bring.
_OBSERVATIONS_PER_NUMBER, _FEWEST_FOR_SHAPE, _MOST_VALIDATED, _PROBES = 6, 200, 4, 2000


def is_learnable(sample: Sample) -> bool:
    """Whether the observations are all of one variable on one level, at points."""
    sets, response = sample.problem.sets, sample.table.static
    return (
        len(sample.variables) == 1
        and bool((response != 0).all())
        and not any(each.observations.retrieval or each.turn for each in sets)
        and all(each.field.vertical is None or each.field.vertical.size == 1 for each in sets)
    )


def innovations_of(sample: Sample) -> tuple[Innovations, np.ndarray]:
    """With the times and fields that a covariance could depend on; and each one's row in the sample."""
    problem, table = sample.problem, sample.table
    field = problem.layout.field(sample.variables[0])
    centre = centre_of(field.horizontal)
    names = ["latitude", "longitude"] if centre else []
    names += [ELEVATION] * has_elevation(problem.prior, problem.layout, field)
    names += [BACKGROUND] * all(map(is_direct, problem.sets))
    gridded = on_grid(names, problem.prior, problem.layout, field)
    values, seconds = np.empty((len(table), len(names))), np.full(len(table), np.nan)
    for number, placed in enumerate(problem.sets):
        rows = np.flatnonzero(sample.set_of == number)
        records = sample.record[rows]
        if names:
            known, of_mean = at_observations(names, gridded, placed)
            values[rows] = known[records] + of_mean[records] * table.mean[rows, None]
        if field.time and field.time.size > 1 and placed.observations.time is not None:
            seconds[rows] = field.time.place(placed.observations.time)[records]
    fields = dict(zip(names, values.T, strict=True))
    if centre:
        fields["longitude"] = centre[1] + (fields["longitude"] - centre[1] + 180) % 360 - 180
    varying = {
        name: each
        for name, each in fields.items()
        if np.isfinite(each).any() and np.nanstd(each) > 1e-6 * np.nanmax(np.abs(each))
    }
    order = shuffled(table)
    # A repeated record would pass for two that agree perfectly, and so for an error of zero.
    records = np.column_stack([table.latitude, table.longitude, np.nan_to_num(seconds), table.innovation])
    order = order[np.sort(np.unique(records[order], axis=0, return_index=True)[1])]
    return Innovations(replace(table, time=seconds), sample.set_of, varying, centre).take(order), order


class Spacing(NamedTuple):
    """How the observations lie, in km."""

    apart: float
    """The usual distance from one place to the next."""
    extent: float
    gap: float
    """The mean distance from an unobserved point of the grid to the nearest observation."""

    @classmethod
    def of(cls, sample: Sample) -> "Spacing":
        from scipy.spatial import KDTree

        places = EARTH_RADIUS_KM * np.unique(
            unit_vectors(sample.table.latitude, sample.table.longitude), axis=0
        )
        grid = sample.problem.layout.field(sample.variables[0]).horizontal
        points, tree = np.column_stack([np.ravel(each) for each in grid.centres()]), KDTree(places)
        points = np.random.default_rng(0).permutation(points[np.isfinite(points).all(axis=1)])[:_PROBES]
        apart = float(np.median(tree.query(places[:: len(places) // _PROBES + 1], [2])[0]))
        gaps = tree.query(EARTH_RADIUS_KM * unit_vectors(*points.T))[0]
        gaps = gaps[gaps > apart / 4]
        return cls(
            apart, 4 * float(np.sqrt(places.var(axis=0).sum())), float(gaps.mean()) if len(gaps) else 0.0
        )

    @property
    def block_km(self) -> float | None:
        """The width of blocks whose points lie as far from their edges as the grid's do from observations."""
        width = min(6 * self.gap, self.extent / 8)
        return float(f"{width:.2g}") if self.gap > 2 * self.apart and width > 6 * self.apart else None


@dataclass(frozen=True, eq=False)
class Learned:
    """The forms that the likelihood accepted, each richer than the one before."""

    innovations: Innovations
    """Without repeats, and without the `rejected`, which the others contradict."""
    rows: np.ndarray
    """Each one's row in the sample."""
    models: list[Model]
    rejected: int
    is_plain: bool
    """Whether there is an ensemble, and a hybrid with one Gaspari-Cohn function does as well."""


def learn(sample: Sample, spacing: Spacing, *, check: bool) -> Learned:
    """With `check`, gross errors are taken out once a first covariance shows them."""
    innovations, rows = innovations_of(sample)
    model, distinct = _first_guess(innovations, spacing), len(rows)
    model, _ = Likelihood.of(innovations, model).maximised(model)
    if check:
        kept = np.flatnonzero(~contradicted(*innovations.under(model)[:2], BUDDY))
        innovations, rows = innovations.take(kept), rows[kept]
    likelihood = Likelihood.of(innovations, model)
    model, loss = likelihood.maximised(model)
    models, spent = [model], 0.0
    for change in _changes(innovations, spacing):
        trial = change(model)
        if trial is None or (len(trial.logs) - 1) * _OBSERVATIONS_PER_NUMBER > max(len(rows), 18):
            continue
        price = (len(trial.logs) - len(model.logs)) * _PER_NUMBER or _PER_CHOICE
        trial, own = likelihood.maximised(trial, to_beat=loss - price)
        if own < loss - price:
            if trial.logs.keys() != model.logs.keys() and likelihood.picks is not None:
                likelihood = Likelihood.of(innovations, trial)  # Other observations are now the nearest.
                trial, own = likelihood.maximised(trial)
            model, loss, spent = trial, own, spent + price
            models.append(model)
    if (rejected := distinct - len(rows)) or sample.single_state:
        return Learned(innovations, rows, models, rejected, is_plain=False)
    plain = replace(models[0], smoothness=(), trend=None).including(length=4 * models[0].number("length"))
    if has_ensemble := bool(model.number("ensemble")):
        plain = plain.including(ensemble=model.number("ensemble"), cutoff=model.number("cutoff"))
    to_beat = loss + spent - 2 * _PER_NUMBER * has_ensemble
    is_plain = ("time", 0) not in model.logs and likelihood.maximised(plain, to_beat)[1] < to_beat
    return Learned(innovations, rows, models, rejected, is_plain)


def _first_guess(innovations: Innovations, spacing: Spacing) -> Model:
    values, seconds = innovations.values, innovations.table.time
    variance = max(float(values.var()), 1e-6 * float(np.square(innovations.table.static).mean()) ** -1)
    model = Model((0.5,), {}, {}, Trend(share=float(values.mean()) ** 2 + variance))
    model = model.including(variance=0.7 * variance, length=max(spacing.extent / 8, 2 * spacing.apart))
    for number in np.unique(innovations.set_of):
        stated = float(np.mean(innovations.table.static[innovations.set_of == number] ** -2.0))
        model = model.including(
            int(number), error=np.clip(stated, variance / 100, variance / 2) ** 0.5 / stated**0.5
        )
    if len(times := np.unique(seconds[np.isfinite(seconds)])) > 1:
        step = max(np.median(np.diff(times)), np.ptp(times) / 100)
        model = model.including(time=step / 3600)
    return model


def _changes(innovations: Innovations, spacing: Spacing) -> Iterator[Callable[[Model], Model | None]]:
    """What is tried, in this order. Each keeps what was accepted before it."""
    table, fields, size = innovations.table, innovations.fields, float(innovations.values.std())

    def with_trend(*names: str) -> Callable[[Model], Model | None]:
        def change(model: Model) -> Model | None:
            if not (model.trend and size and fields.keys() >= set(names)):
                return None
            own = {n: (float(f"{np.nanmean(fields[n]):.4g}"), 2 * np.nanstd(fields[n]) / size) for n in names}
            return replace(model, trend=replace(model.trend, fields={**model.trend.fields, **own}))

        return change

    def with_scale(factor: float, *, lasting: bool = False) -> Callable[[Model], Model | None]:
        def change(model: Model) -> Model | None:
            n, shortest = (
                len(model.smoothness),
                min(model.number("length", n) for n in range(len(model.smoothness))),
            )
            if (lasting and not model.number("time")) or n == 3 or shortest * factor < spacing.apart / 4:
                return None
            model = replace(model, smoothness=(*model.smoothness, 0.5 if lasting else 1.5))
            model = model.including(n, variance=model.number("variance") / 4, length=shortest * factor)
            for name, longer in (ELEVATION, 1), ("time", 100 if lasting else 1):
                model = model.including(n, **{name: longer * own}) if (own := model.number(name)) else model
            return model

        return change

    def with_smoothness(n: int, smoothness: float) -> Callable[[Model], Model | None]:
        def change(model: Model) -> Model | None:
            if n >= len(model.smoothness) or abs(smoothness - model.smoothness[n]) != 1:
                return None
            # So that the correlation reaches about as far.
            shift = np.log(model.smoothness[n] / smoothness)
            scales = {(name, n) for name in ("length", "time", ELEVATION)}
            logs, guesses = (
                {key: each + shift * (key in scales) for key, each in own.items()}
                for own in (model.logs, model.guesses)
            )
            return Model(
                (*model.smoothness[:n], smoothness, *model.smoothness[n + 1 :]), logs, guesses, model.trend
            )

        return change

    def with_ensemble(model: Model) -> Model | None:
        spread = float(np.square(table.anomalies / table.static).mean())
        if not spread:
            return None
        timed = {"duration": 2 * model.number("time")} if model.number("time") else {}
        cutoff = min(6 * model.number("length"), 2 * spacing.extent)
        return model.including(0, ensemble=model.variance / spread / 3, cutoff=cutoff, **timed)

    yield with_ensemble
    yield with_trend(BACKGROUND)
    if ELEVATION in fields:
        yield with_trend(ELEVATION)
        yield lambda model: model.including(elevation=3 * float(np.nanstd(fields[ELEVATION])))
    yield with_trend("latitude", "longitude")
    yield with_scale(0.3, lasting=True)
    yield from (with_smoothness(0, each) for each in SMOOTHNESS[1:])
    yield with_scale(0.15)
    if innovations.centre and len(table) >= _FEWEST_FOR_SHAPE:
        yield lambda model: model.including(0, stretch=1.01).including(1, stretch=1.01)
        yield with_scale(6.0)
    yield from (with_smoothness(n, each) for n in (1, 0) for each in (0.5, 2.5))


def neighbours_for(count: int) -> int | None:
    """What the analysis of so many observations should take."""
    return USUAL_NEIGHBOURS if count > MOST_EXACT_TUNED else None


class Validated(NamedTuple):
    """How one model predicts the scored observations, each without its fold."""

    model: Model
    misfit: np.ndarray
    """In the variable's units."""
    in_deviations: np.ndarray


def validate(learned: Learned, folds: Folds) -> tuple[list[Validated], np.ndarray]:
    """The simplest model and the richest few; and which of the innovations were scored."""
    fold, scored = folds.fold[learned.rows], np.flatnonzero(np.isin(learned.rows, folds.scored))
    found, innovations = [], learned.innovations
    for model in learned.models[:1] + learned.models[1:][1 - _MOST_VALIDATED :]:
        sites, d, factors = innovations.under(model)
        misfit, deviation = np.zeros((2, len(d)))
        for number in np.unique(fold[scored]):
            others, own = np.flatnonzero(fold != number), scored[fold[scored] == number]
            solved = Estimator.of(sites.take(others), d[others, None], neighbours_for(len(d)))
            estimates, left = solved.at(sites.take(own))
            misfit[own], deviation[own] = d[own] - estimates[:, 0], np.sqrt(left + 1.0)
        in_units = misfit * factors / innovations.table.static[:, 0]
        found.append(Validated(model, in_units[scored], misfit[scored] / deviation[scored]))
    return found, scored
