"""All the findings on an analysis or a run.

Those on observations that were not used, and on biases between sets, are made here. The others come from
`mix_ups` and `consistency`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree
from scipy.special import bdtrc, ndtr, stdtrit

from geoda.diagnostics.consistency import LEAST_BIAS, SURE, Consistency
from geoda.diagnostics.feedback import Feedback, Finding, read_feedback
from geoda.diagnostics.innovations import FEWEST, GROSS, Innovations, network_points, sample_of, split
from geoda.diagnostics.mix_ups import mix_up
from geoda.errors import InputError
from geoda.observations.status import REASONS, Status

_NOTABLE, _MANY = 0.02, 0.1  # shares of outliers
_MUCH_UNUSED = 0.25
_REMEDIES = {
    Status.FAILED_SCREEN: "Check the provider's quality flags, and the threshold that the reader applied.",
    Status.INCOMPLETE: "Look for missing values in the feedback, and state an error if the file has none.",
    Status.OUTSIDE_WINDOW: "Check the window, which is in UTC, against the observations' times and zone.",
    Status.OUTSIDE_TIMES: "Check the prior's times, which are in UTC, against the set's times and zone.",
    Status.OUTSIDE_GRID: "If they should be inside, check for swapped or wrongly signed coordinates.",
    Status.OUTSIDE_LEVELS: "Check the kind and the units of their vertical coordinate.",
    Status.MASKED: "Check the prior's mask, and that no member is missing there.",
    Status.NO_SPREAD: "Perturb the members there, or add a static background error (a hybrid).",
}
_SAME_LAYER = 0.02  # a tenth of the heights' standard deviation, in the units of `network_points`

Judged = tuple[Feedback, Innovations]


def findings(
    feedback: Mapping[str, xr.Dataset], *, settings: Mapping[str, Any] | None = None
) -> list[Finding]:
    """What looks wrong, with the evidence and what to try. Problems come before notes.

    Parameters
    ----------
    feedback
        By set name: that of a result, from files, or joined along `obs` over the cycles of a run.
    settings
        Those of the analysis, such as ``{"members": 30, "inflation": 1.1}``. None: what the files record.
    """
    if not isinstance(settings, Mapping | None):
        raise InputError(f"settings= takes the settings by name; found a {type(settings).__name__}.")
    found: list[Finding] = []
    unbiased = []
    for own in read_feedback(feedback):
        given = recorded_settings(feedback[own.name].attrs) if settings is None else settings
        if slip := mix_up(own, given):
            found += [slip, *unused(own)]
            continue
        checks = Consistency(own, parts, given, len(feedback) == 1) if (parts := split(own)) else None
        its = list(checks.findings()) if checks else []
        kinds = {finding.kind for finding in its}
        found += [*its, *outliers(own, given)]
        found += [finding for finding in unused(own) if finding.kind not in kinds]
        if checks and not checks.correlated and not any(map(_is_sure_bias, its)):
            unbiased.append((own, checks.parts))
    return problems_first(_with_relative_biases(found, unbiased))


def problems_first(found: Iterable[Finding]) -> list[Finding]:
    """The findings with problems before notes, and otherwise in their order."""
    return sorted(found, key=lambda finding: finding.severity != "problem")


def recorded_settings(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in the attributes of a written file. Files have no None, so they spell it."""
    keys = str(attrs.get("geoda_settings", "")).split()
    settings = {
        key.removeprefix("geoda_").removeprefix("setting_"): np.asarray(attrs[key]).tolist()
        for key in keys
        if key in attrs
    }
    names = ("variables", "observation_sets")
    return {key: None if value == "none" and key not in names else value for key, value in settings.items()}


def _is_sure_bias(finding: Finding) -> bool:
    return (finding.kind, finding.severity) == ("bias", "problem")


def _with_relative_biases(found: list[Finding], sets: Sequence[Judged]) -> list[Finding]:
    """Each replaces its set's note of a bias."""
    relative = {finding.set: finding for finding in relative_biases(sets)}
    return [*relative.values(), *(each for each in found if each.kind != "bias" or each.set not in relative)]


def outliers(own: Feedback, settings: Mapping[str, Any]) -> Iterator[Finding]:
    """A finding if more of a set lies far from the prior than chance explains."""
    tested = np.isin(own.status, (Status.ASSIMILATED, Status.OUTLIER))
    rejected, total = own.status == Status.OUTLIER, int(tested.sum())
    # Without the test they were assimilated, which is worse.
    kept = not rejected.any() and not settings.get("huber")
    limit = GROSS if kept else float(settings.get("outlier") or GROSS)
    far = (
        tested & (np.abs(own.omb) > limit * np.hypot(own.spread, own.observations.error))
        if kept
        else rejected
    )
    count, expected = int(far.sum()), max(2 * float(ndtr(-limit)), 0.002)  # few members fatten the tails
    if count <= max(_NOTABLE, 2 * expected) * total or bdtrc(count - 1, total, expected) > 1e-4:
        return
    fate = "lie far from the prior, yet were assimilated" if kept else "were rejected as outliers"
    yield Finding(
        kind="outliers",
        set=own.name,
        severity="problem" if count > max(_MANY, 4 * expected) * total else "note",
        headline=f"{count / total:.0%} of the observations {own.name!r} {fate}.",
        evidence=f"{count} of {total} are over {limit:g} predicted standard deviations from the prior, "
        f"{np.count_nonzero(own.omb[far] > 0)} of them above it. Their median distance is "
        f"{own.amount(np.median(np.abs(own.omb[far])))}.",
        advice="Mend a bias, too small an error or too little spread first, since each makes good values "
        "look wrong. Otherwise look for faulty stations or fill values"
        + (", and screen them with an outlier or Huber limit." if kept else "."),
    )


def unused(own: Feedback) -> Iterator[Finding]:
    """A finding if a set is empty or much of it could not be used, with the commonest reason's remedy."""
    counts, total = np.bincount(own.status, minlength=len(Status)), len(own.status)
    reasons = sorted((status for status in _REMEDIES if counts[status]), key=lambda status: -counts[status])
    lost, nothing = int(counts[reasons].sum()), not counts[[Status.ASSIMILATED, Status.WITHHELD]].any()
    if not total:
        yield Finding(
            kind="unused",
            set=own.name,
            severity="note",
            headline=f"The set {own.name!r} is empty.",
            evidence="It holds no observation.",
            advice="Check its files, and any selection made before the analysis.",
        )
    elif lost > _MUCH_UNUSED * total:
        share = "None" if nothing else f"Only {1 - lost / total:.0%}"
        flat = counts[Status.NO_SPREAD] > counts[Status.ASSIMILATED] == 0
        yield Finding(
            kind="spread_collapsed" if flat and reasons[0] == Status.NO_SPREAD else "unused",
            set=own.name,
            severity="problem" if nothing or flat else "note",
            headline=f"{share} of the observations {own.name!r} could be used.",
            evidence=f"Of {total}, {'; '.join(f'{counts[each]} {REASONS[each]}' for each in reasons)}.",
            advice=_REMEDIES[reasons[0]],
        )


def relative_biases(sets: Sequence[Judged]) -> Iterator[Finding]:
    """Biases between sets of one quantity, seen between neighbours, where the prior's error cancels.

    Retrievals are left out, since each sees another part of the prior.
    """
    alike = defaultdict(list)
    for own, parts in sets:
        if (seen := own.observations).retrieval is None:
            alike[seen.variable, seen.units, seen.vertical_kind, seen.time is None].append((own, parts))
    for group in (each for each in alike.values() if len(each) > 1):
        yield from _within(sorted(group, key=lambda each: (-abs(each[1].mean), each[0].name)))


def _within(group: Sequence[Judged]) -> Iterator[Finding]:
    """Of two sets that disagree the first is named, which lies farther from the prior."""
    samples = [(own, parts.rows[sample_of(own.omb[parts.rows])]) for own, parts in group]
    points, omb = network_points(samples), np.concatenate([own.omb[rows] for own, rows in samples])
    set_of = np.repeat(np.arange(len(group)), [len(rows) for _, rows in samples])
    first, second = _mutual_neighbours(points)
    named = set()
    for a, b in combinations(range(len(group)), 2):
        pairs = (set_of[first] == a) & (set_of[second] == b)
        if a in named or pairs.sum() < FEWEST:
            continue
        # Two stations differ alike at every time and level, so each place counts once.
        place = np.unique(points[first[pairs], :3], axis=0, return_inverse=True)[1].ravel()
        differences = np.bincount(place, omb[first[pairs]] - omb[second[pairs]]) / np.bincount(place)
        if finding := _judged(*group[a], group[b][0].name, differences):
            named.add(a)
            yield finding


def _mutual_neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs that are each other's nearest, at one time and height; the lower index first."""
    own, near = np.arange(len(points)), cKDTree(points).query(points, k=2)[1]
    other = np.where(near[:, 0] == own, near[:, 1], near[:, 0])
    level = np.abs(points[:, 3:] - points[other, 3:]).max(axis=1) < _SAME_LAYER
    mutual = (own < other) & (other[other] == own) & level
    return own[mutual], other[mutual]


def _judged(own: Feedback, parts: Innovations, other: str, differences: np.ndarray) -> Finding | None:
    if (count := len(differences)) < FEWEST:
        return None
    mean, chance = float(differences.mean()), float(differences.std(ddof=1) / np.sqrt(count))
    least = LEAST_BIAS * np.sqrt(parts.spread + parts.error)
    if abs(mean) < max(chance * stdtrit(count - 1, ndtr(SURE)), least):
        return None
    return Finding(
        kind="bias",
        set=own.name,
        severity="problem",
        headline=f"The observations {own.name!r} lie {own.amount(abs(mean))} "
        f"{'above' if mean > 0 else 'below'} their neighbours in {other!r}.",
        evidence=f"That is the mean difference of their innovations at {count} places, of which chance "
        f"explains about {own.amount(chance)}.",
        advice=f"One of the two is biased, and {own.name!r} is farther from the prior. Remove the bias of "
        "the set that you trust less when preparing it, and check the units and heights of both.",
    )
