"""The walk through the candidates, and the choice among those that predict alike."""

from collections.abc import Iterator
from itertools import combinations, product
from math import prod

import numpy as np

from geoda.tuning.candidates import Candidate, Space, Values, nearest
from geoda.tuning.validation import Validator

MOST_EXHAUSTIVE = 64
_MISFIT = 2.0
_GAIN = 1e-4  # A smaller relative gain is not worth a step.


def search(validator: Validator, space: Space) -> Candidate:
    """The choice. The validator keeps the score of every candidate tried."""

    def rmse(candidate: Candidate) -> float:
        return validator.score(_plain(candidate, space.axes)).rmse

    axes, weights = space.axes, space.axes["static_weight"]
    if prod(map(len, axes.values())) <= MOST_EXHAUSTIVE:
        ends = [Candidate(**dict(zip(axes, values, strict=True))) for values in product(*axes.values())]
    else:
        # The ensemble alone and the hybrid have their best cutoffs far apart, so each gets its own descent.
        ends = []
        for family in filter(None, (weights[: weights[0] == 0], weights[weights[0] == 0 :])):
            own = {**axes, "static_weight": family}
            here = nearest(space.start, own)
            while better := next(
                (
                    best
                    for together in (1, 2)
                    if rmse(best := min(_steps(here, own, together), key=rmse)) < (1 - _GAIN) * rmse(here)
                ),
                None,
            ):
                here = better
            ends.append(here)
    best = _plain(min(ends, key=rmse), axes)
    best = min([best, *validator.scores], key=lambda each: validator.scores[each].rmse)
    if len(axes["error_factor"]) > 1:
        return _most_consistent(validator, best, axes)
    return _first_plausible(validator, best, free_scale=space.free_scale)


def plausible(chi2: float) -> bool:
    """Whether a mean χ² is near enough to 1 for the errors to be believed."""
    return 1 / _MISFIT <= chi2 <= _MISFIT


def edges(chosen: Candidate, axes: Values) -> Iterator[tuple[str, str]]:
    """The settings that lie at an end of their range, and which end."""
    for name, values in axes.items():
        value = getattr(chosen, name)
        moot = name == "static_weight" and value in (0, 1)
        moot |= chosen.static_weight == 1 and name in (
            "cutoff",
            *["inflation"] * ("background_error" in axes),
        )
        if len(values) > 1 and not moot and value in (values[0], values[-1]):
            yield name, "lowest" if value == values[0] else "highest"


def _steps(here: Candidate, axes: Values, together: int) -> Iterator[Candidate]:
    """The place itself, and those one step away along so many axes at once."""
    yield here
    for names in combinations(axes, together):
        beside = []
        for name in names:
            at = axes[name].index(getattr(here, name))
            beside.append(axes[name][max(at - 1, 0) : at] + axes[name][at + 1 : at + 2])
        for values in product(*beside):
            yield here._replace(**dict(zip(names, values, strict=True)))


def _plain(candidate: Candidate, axes: Values) -> Candidate:
    """One spelling for candidates that differ only in what cannot change the mean."""
    if candidate.static_weight == 0:
        return candidate._replace(background_error=0.0, correlation=0.0)
    if candidate.static_weight == 1 and "cutoff" in axes:
        return nearest(candidate._replace(cutoff=candidate.correlation), {"cutoff": axes["cutoff"]})
    return candidate


def _first_plausible(validator: Validator, best: Candidate, *, free_scale: bool) -> Candidate:
    """A far larger error with a longer correlation can predict as well, yet gives an absurd spread."""
    scores = validator.scores
    for each in sorted(scores, key=lambda each: scores[each].rmse):
        alike = validator.indistinguishable(scores[each], scores[best])
        if alike and plausible(validator.chi2(validator.settled(each) if free_scale else each)):
            return each
    return best


def _most_consistent(validator: Validator, best: Candidate, axes: Values) -> Candidate:
    """Of the best and its multiples that predict as well, the one whose errors fit the innovations."""
    multiples = (best.scaled(factor / best.error_factor) for factor in axes["error_factor"])
    rivals = dict.fromkeys([best, *(_plain(nearest(each, axes), axes) for each in multiples)])
    lowest = min(map(validator.score, rivals), key=lambda score: score.rmse)
    return min(
        (each for each in rivals if validator.indistinguishable(validator.score(each), lowest)),
        key=lambda each: np.nan_to_num(abs(np.log(validator.error_ratios(each)[0])), nan=np.inf),
    )
