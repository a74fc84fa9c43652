"""All that an analysis gives apart from its fields, gathered from the regions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from geoda.filters import notices
from geoda.filters.notices import Tally
from geoda.filters.recipe import Recipe
from geoda.filters.screening import Members
from geoda.kernels.survey import Survey
from geoda.observations.status import Status
from geoda.operators.base import Records


@dataclass(frozen=True)
class Outcome:
    feedback: dict[str, Records]  # by set, in input order: the recipe's `feedback_columns` and status
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Ledger:
    """What is needed to put the regions' feedback back in the order of the input."""

    statuses: dict[str, np.ndarray]  # by set, before sampling
    positions: list[dict[str, np.ndarray]]  # by region, then set
    member_labels: tuple[str, ...]
    recipe: Recipe
    off_the_grid: dict[str, str]  # for each lazy variable, what to say if its members differ

    def screening_warnings(
        self, members: Members, regions: Sequence[Sequence[Records | None]], differing: Sequence[bool]
    ) -> list[str]:
        return list(
            self._warnings(members, self._in_input_order(regions), self._observed(regions), differing)
        )

    def close(
        self,
        members: Members,
        prior: Sequence[Sequence[Records | None]],
        differing: Sequence[bool],
        analysis: Sequence[Sequence[Records | None]],
        tallies: Sequence[Tally],
        costs: Sequence[np.ndarray] | None,
    ) -> Outcome:
        costed = [] if costs is None else [list(map(_costs_by_set, prior, costs))]
        feedback, totals = self._in_input_order(prior, analysis, *costed), sum(tallies, Tally())
        return Outcome(
            feedback, tuple(self._warnings(members, feedback, totals + self._observed(prior), differing))
        )

    def _observed(self, regions: Sequence[Sequence[Records | None]]) -> Tally:
        tallies = (
            Tally(surveys={f"H(x) of {name}": Survey(records["survey"])})
            for positions, region in zip(self.positions, regions, strict=True)
            for name, records in zip(positions, region, strict=True)
            if records and "survey" in records
        )
        return sum(tallies, Tally())

    def _warnings(
        self, members: Members, feedback: dict[str, Records], tally: Tally, differing: Sequence[bool]
    ) -> Iterator[str]:
        yield from compress(self.off_the_grid.values(), differing)
        yield from notices.far_members(
            tally.surveys, [self.member_labels[n] for n in members.in_use if self.member_labels]
        )
        missing = [self.member_labels[member] for member in members.missing]
        yield from notices.missing_members(missing, fixed=self.recipe.single_state)
        statuses = {name: columns["status"] for name, columns in feedback.items()}
        yield from notices.from_statuses(statuses, self.recipe.inflation)
        yield from notices.from_counts(tally.counts)

    def _in_input_order(self, *passes: Sequence[Sequence[Records | None]]) -> dict[str, Records]:
        feedback = {
            name: {column: np.full(len(status), np.nan) for column in self.recipe.feedback_columns}
            | {"status": status.copy()}
            for name, status in self.statuses.items()
        }
        for regions in passes:
            for positions, region in zip(self.positions, regions, strict=True):
                for (name, where), records in zip(positions.items(), region, strict=True):
                    for column in feedback[name].keys() & (records or {}).keys():
                        feedback[name][column][where] = records[column]  # type: ignore[index]
        return feedback


def _costs_by_set(region: Sequence[Records | None], costs: np.ndarray) -> list[Records | None]:
    """A region's table holds the assimilated observations of one set after another."""
    by_set = list[Records | None]()
    for records in region:
        if records is None:
            by_set.append(None)
            continue
        used = records["status"] == Status.ASSIMILATED
        own = np.full((len(used), 2), np.nan)
        own[used], costs = costs[: used.sum()], costs[used.sum() :]
        by_set.append({"cost_background": own[:, 0], "cost_observations": own[:, 1]})
    return by_set
