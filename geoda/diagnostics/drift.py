"""Signs, over many cycles, that a filter is going wrong."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from geoda.diagnostics.consistency import chance_ratio
from geoda.diagnostics.feedback import Finding
from geoda.kalman.stability import innovation_excess

_MEMORY = 32  # cycles
_PERSISTENT = 5  # cycles in a row
_COLLAPSED = 0.01  # of the spread that the first analysis left
_RUNAWAY = 10.0  # times the first forecast's spread
_SPIN_UP = 3.0

Key = tuple[str, str]  # the kind, and the set or variable


class Drift:
    """Takes the cycles' records in order."""

    def __init__(self) -> None:
        self._recent: deque[Mapping[str, Any]] = deque(maxlen=_MEMORY)
        self._first: dict[str, float] = {}  # spreads of the fields
        self._first_observed: dict[str, float] = {}  # and at the observations, by set

    def see(self, record: Mapping[str, Any]) -> dict[Key, Finding]:
        """What holds after this cycle."""
        self._recent.append(record)
        for name, spread in record["fields"].items():
            if name.endswith("_spread") and spread:
                self._first.setdefault(name, spread)
        for name, own in record["sets"].items():
            if own.get("prior_spread"):
                self._first_observed.setdefault(name, own["prior_spread"])
        return dict((*self._excess(), *self._collapse(), *self._runaway()))

    def _excess(self) -> Iterator[tuple[Key, Finding]]:
        for name in dict.fromkeys(name for record in self._recent for name in record["sets"]):
            own = [record["sets"].get(name, {}) for record in self._recent]
            excess = innovation_excess(
                *([each.get(key, 0) for each in own] for key in ("judged_chi2", "n_judged"))
            )
            if excess:
                first, last = (self._recent[index]["number"] for index in excess[:2])
                sure = excess.ratio > _by_chance(own[excess.first : excess.last + 1])
                finding = Finding(
                    kind="divergence",
                    set=name,
                    severity="problem" if sure else "note",
                    headline=f"The filter {'is' if sure else 'may be'} drifting away from {name!r}.",
                    evidence=f"From cycle {first} to {last} the squared innovations of {name!r} were "
                    f"{excess.ratio:.1f} times what spread and error predict, so the filter trusts itself "
                    "too much.",
                    advice="Try more inflation or model noise, a larger observation error, or removing "
                    "a bias.",
                )
                yield (finding.kind, name), finding

    def _collapse(self) -> Iterator[tuple[Key, Finding]]:
        # Against the first analysis, since good observations rightly take most of a vague prior's spread.
        for name, ratios in self._ratios("_analysis_spread"):
            if max(ratios) < _COLLAPSED:
                finding = Finding(
                    kind="spread_collapsed",
                    set=None,
                    severity="problem",
                    headline=f"The ensemble of {name!r} collapsed during the run.",
                    evidence=f"The spread of {name!r} has collapsed to {ratios[-1]:.1e} of the first "
                    "cycle's, so observations hardly change it.",
                    advice="Try inflation (rtps or adaptive), model noise, or a shorter cutoff.",
                )
                yield (finding.kind, name), finding

    def _runaway(self) -> Iterator[tuple[Key, Finding]]:
        for name, ratios in self._ratios("_prior_spread"):
            growing = all(earlier < later for earlier, later in pairwise(ratios))
            if ratios[0] > _RUNAWAY and growing and not self._spinning_up(ratios[-1]):
                finding = Finding(
                    kind="spread_runaway",
                    set=None,
                    severity="problem",
                    headline=f"The spread of {name!r} is running away.",
                    evidence=f"The spread of {name!r} has grown to {ratios[-1]:.3g} times the first "
                    "cycle's, and still grows.",
                    advice="A constant factor inflates unobserved places for ever: try rtps, capped or "
                    "adaptive inflation instead, or less model noise.",
                )
                yield (finding.kind, name), finding

    def _ratios(self, suffix: str) -> Iterator[tuple[str, list[float]]]:
        """Each field's latest spreads over its first."""
        for key, first in self._first.items():
            latest = [each["fields"].get(key) for each in list(self._recent)[-_PERSISTENT:]]
            if key.endswith(suffix) and len(latest) == _PERSISTENT and None not in latest:
                yield key.removesuffix(suffix), [spread / first for spread in latest]

    def _spinning_up(self, growth: float) -> bool:
        """An ensemble that started too tight grows at the observations too, until it meets their error."""
        latest = {
            name: own
            for each in self._recent
            for name, own in each["sets"].items()
            if own.get("prior_spread")
        }
        return any(
            growth * self._first_observed[name] / _SPIN_UP < own["prior_spread"] < _SPIN_UP * own["error"]
            for name, own in latest.items()
        )


def _by_chance(stretch: Sequence[Mapping[str, Any]]) -> float:
    """The excess that a healthy filter reaches if in each cycle one error of the prior is common to all."""
    spread, error = (sum((each.get(key) or 0) ** 2 for each in stretch) for key in ("prior_spread", "error"))
    return 1 + (chance_ratio(len(stretch), 4.0) - 1) * spread / (spread + error or 1)


def over_cycles(cycles: Sequence[Mapping[str, Any]]) -> Iterator[Finding]:
    """Each as it was last seen. One that has passed is a note."""
    drift, standing = Drift(), dict[Key, Finding]()
    seen: dict[Key, tuple[Finding, int]] = {}
    for record in cycles:
        standing = drift.see(record)
        seen |= {key: (finding, record["number"]) for key, finding in standing.items()}
    for key, (finding, number) in seen.items():
        passed = replace(finding, severity="note", headline=f"Until cycle {number}: {finding.headline}")
        yield finding if key in standing else passed
