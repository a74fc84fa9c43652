"""Findings on observations that were not used."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import bdtrc, ndtr

from geoda.diagnostics.feedback import Feedback
from geoda.diagnostics.finding import Finding
from geoda.diagnostics.innovations import GROSS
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


def outliers(own: Feedback, settings: Mapping[str, Any]) -> Iterator[Finding]:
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
