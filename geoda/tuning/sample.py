"""All that tuning needs of the prior: H(x) of the usable observations, from one first pass."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.kernels.table import ObservationTable
from geoda.methods.choice import SINGLE_STATE
from geoda.methods.localization import GaspariCohn
from geoda.methods.variables import without_only_member
from geoda.observations.status import REASONS, Status
from geoda.observations.table import ObservationSet
from geoda.operators.functions import checked_functions
from geoda.operators.placement import PlacedSet, place
from geoda.stages.observing import observe_prior
from geoda.stages.problem import Problem, named_sets
from geoda.stages.screening import screen
from geoda.stages.settings import Settings
from geoda.stages.tiled import TiledProblem
from geoda.state.annotations import as_dataset
from geoda.state.default_fill import mask_default_fill
from geoda.state.layout import describe
from geoda.state.moments import spread_of
from geoda.units import conversion, convertible

# The size below which 80% of normal deviates lie: a fifth of a set may be wild without moving its scale.
_QUANTILE, _DEVIATE = 0.8, 1.2816


@dataclass(frozen=True, eq=False)
class Sample:
    """The usable observations of all sets with their H(x), on which every candidate is scored."""

    problem: Problem
    statuses: dict[str, np.ndarray]
    """By set, for every record given."""
    table: ObservationTable
    """In units of `error`, not inflated. Its `static` is the response to one unit of each variable."""
    set_of: np.ndarray
    """Each row's set, in the order given."""
    record: np.ndarray
    """Each row's place in its set."""
    error: np.ndarray

    @classmethod
    def take(
        cls,
        prior: xr.Dataset | xr.DataArray,
        observations: xr.Dataset | Iterable[xr.Dataset],
        *,
        static: bool | None,
        vertical: str | None,
        outlier: float | None,
        **keywords: Any,
    ) -> "Sample":
        """`static` says whether a static covariance will be tried; None: if H allows it."""
        state, sets = without_only_member(mask_default_fill(as_dataset(prior))), named_sets(observations)
        if not sets:
            raise InputError("Tuning needs observations, but the list of sets is empty.")
        for each in sets:
            _require_predictable(each, vertical)
        single = describe(state).member_dim is None
        if static is None:
            static = not any("simulated" in each.dataset.variables for each in sets)
        probes = _probes(state, sets, keywords["operators"]) if static or single else {}
        # Only the vertical taper bears on the first pass.
        taper = GaspariCohn(cutoff="1 m", vertical=vertical)
        keywords["method"] = SINGLE_STATE if single else keywords["method"]
        settings = Settings(
            **keywords,
            localization=None if single else taper,
            background_error=probes or None,
            correlation=taper if probes else None,
        )
        problem = Problem.pose(state, [each.dataset for each in sets], settings)
        statuses, table, set_of, record = _screened(problem)
        if probes:
            sizes = [probes[name] for name in problem.background.errors]
            table = replace(table, static=table.static.reshape(len(table), len(sizes)) / sizes)

        kept, error = np.ones(len(table), bool), np.empty(len(table))
        for number, each in enumerate(sets):
            rows, status = np.flatnonzero(set_of == number), statuses[each.name]
            if not len(rows):
                raise InputError(
                    f"None of the {each.size:,} observations {each.name!r} can be used"
                    f"{': ' * bool(each.size)}{left_out(status)}. Correct that, or leave the set out."
                )
            error[rows] = each.error[record[rows]]
            if outlier is not None:
                wild = rows[_gross(table.take(rows), outlier)]
                kept[wild], status[record[wild]] = False, Status.OUTLIER
        order = table.order_by(table.latitude)
        order = order[kept[order]]
        return cls(problem, statuses, table.take(order), set_of[order], record[order], error[order])

    @property
    def sets(self) -> list[ObservationSet]:
        return [placed.observations for placed in self.problem.sets]

    @property
    def single_state(self) -> bool:
        return self.problem.member_dim is None

    @property
    def variables(self) -> list[str]:
        """Those of the static covariance, if there can be one."""
        return list(self.problem.background.errors)

    @cached_property
    def variance(self) -> np.ndarray:
        """The ensemble's, in each row."""
        return _variance(self.table)

    @cached_property
    def spreads(self) -> np.ndarray:
        """By variable, the static error that gives H(x) as much variance as the ensemble does."""
        squares = np.square(self.table.static)
        shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        return np.asarray(
            np.sqrt(self.variance @ shares / np.maximum(squares.sum(axis=0), np.finfo(float).tiny))
        )

    def with_errors_times(self, factors: np.ndarray) -> "Sample":
        """One factor for each set."""
        own, table = factors[self.set_of], self.table
        by_row = own[:, None]
        table = replace(
            table,
            anomalies=table.anomalies / by_row,
            innovation=table.innovation / own,
            static=table.static / by_row,
            error=table.error * own,
        )
        return replace(self, table=table, error=self.error * own)


def left_out(status: np.ndarray) -> str:
    """How many observations were left out for each reason, in words."""
    reasons = REASONS | {Status.OUTLIER: "are gross outliers among the set's innovations"}
    return "; ".join(
        f"{n:,} {why}" for code, why in reasons.items() if (n := np.count_nonzero(status == code))
    )


def _require_predictable(observations: ObservationSet, vertical: str | None) -> None:
    if observations.sensitivities:
        raise InputError(
            f"The linear observations {observations.name!r} have no one place, at which tuning could "
            "predict them. Leave that set out, or compare settings by withholding some of it with `use`."
        )
    if observations.soundings:
        raise InputError(
            f"The errors of {observations.name!r} are correlated within each sounding, which tuning does not "
            "allow for. Keep one level of each, or drop its error_correlation."
        )
    if observations.retrieval is not None and vertical is not None:
        raise InputError(
            "Under a vertical taper each level has its own analysis, so the retrievals "
            f"{observations.name!r} cannot be predicted from their H(x). Tune without vertical=, or leave "
            "that set out."
        )


def _probes(state: xr.Dataset, sets: Sequence[ObservationSet], operators: Any) -> dict[str, float]:
    """A static error for each variable that H reads. Its size matters only where H is not linear."""
    layout, functions = describe(state), checked_functions(operators, {each.variable for each in sets})
    placed: list[PlacedSet] = [place(each, state, layout, functions) for each in sets]
    sizes = {part.field.name: 1.0 for each in placed for part in (each, *each.further)}
    for each in placed:
        own, retrieval = each.observations, each.observations.retrieval
        scale = (
            conversion(own.units, each.field.units)[0]
            if own.units and each.field.units and convertible(own.units, each.field.units)
            else 1.0
        )
        largest = abs(scale) * np.abs(own.value[own.good & np.isfinite(own.value)]).max(initial=1.0)
        # Beside such values as molecules per cm², a step of one would be lost to rounding.
        sizes[each.field.name] = max(sizes[each.field.name], 2.0 ** (np.frexp(largest)[1] - 12))
        is_converted = getattr(each.setup.operator, "step", None) is not None
        if (
            each.observations.variable in (operators or ())
            or (retrieval and retrieval.log_base)
            or is_converted
        ):
            for part in (each, *each.further):
                sizes[part.field.name] = 0.01 * float(state[part.field.name].std()) or 1.0
    return sizes


def _screened(problem: Problem) -> tuple[dict[str, np.ndarray], ObservationTable, np.ndarray, np.ndarray]:
    """Every record's status, the table of those that are usable, and each row's set and record."""
    tiled = TiledProblem.of(problem)
    screened, regions = screen(tiled, observe_prior(tiled)), len(tiled.regions.positions)
    members, *computed = tiled.runner.values([screened.members, *screened.tables, *screened.feedback])
    statuses = {name: status.copy() for name, status in problem.statuses.items()}
    for positions, by_set in zip(tiled.regions.positions, computed[regions:], strict=True):
        for (name, records), feedback in zip(positions.items(), by_set, strict=True):
            if feedback is not None:
                statuses[name][records] = feedback.columns["status"]
    table = ObservationTable.concatenate(computed[:regions], len(members.in_use))
    return (
        statuses,
        table,
        np.argsort([problem.source(name) for name in statuses])[table.source],
        table.number,
    )


def _variance(table: ObservationTable) -> np.ndarray:
    return spread_of(table.anomalies) ** 2 if table.anomalies.shape[1] > 1 else np.zeros(len(table))


def _gross(table: ObservationTable, limit: float) -> np.ndarray:
    """Judged by the innovations' own scale, so that no candidate's errors decide which are scored."""
    size = np.abs(table.innovation) / np.sqrt(1 + _variance(table))
    return np.asarray(size > limit * (np.quantile(size, _QUANTILE) / _DEVIATE or 1.0))
