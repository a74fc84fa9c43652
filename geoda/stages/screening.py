"""Stage 2, screening: from H(x) to a status for every observation, and a table of those that pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from geoda import directions
from geoda.kernels.correlated import ErrorModel
from geoda.kernels.ensemble_checks import Survey, ensemble_scores
from geoda.kernels.sphere import wrap_longitude
from geoda.kernels.table import Cutoffs, ObservationTable
from geoda.kernels.taper import gaspari_cohn
from geoda.methods.background import static_response
from geoda.methods.correlations import GridCorrelation
from geoda.methods.covariates import at_observations
from geoda.methods.hybrid import Hybrid
from geoda.methods.localization import normalised_weights
from geoda.methods.observation_errors import error_groups, perturbations, whiten
from geoda.methods.observation_space import ObservationSpace
from geoda.observations.status import Status, flag
from geoda.observations.table import ObservationSet
from geoda.observations.times import as_keys
from geoda.operators.linear import LinearSet
from geoda.operators.placement import PlacedSet
from geoda.operators.tile_sampling import Simulated
from geoda.stages.notices import Tally
from geoda.stages.observing import Observed
from geoda.stages.problem import Problem
from geoda.stages.tiled import TiledProblem
from geoda.state.model import Field
from geoda.state.moments import Members, spread_of

_LEAST_ERROR = 1e-50  # In spreads: as good as perfect, yet what is divided by it can still be squared.


class Screened(NamedTuple):
    """The outcome of quality control. The lists have an entry for each region."""

    tables: list[Any]
    """The `ObservationTable` of the observations that passed, set after set."""
    feedback: list[Any]
    """For each set, the `PriorFeedback` on all its observations, or None if it has none there."""
    tally: Any
    """The `Tally` of all the regions."""
    members: Any
    footprints: list[Any]
    """The `Footprint` of each linear set and of the totals on each variable, if the method needs them."""


class PriorFeedback(NamedTuple):
    """How some observations of one set compare with the prior, and what scoring the analysis takes."""

    columns: dict[str, np.ndarray]
    """By their names in the result's feedback."""
    source: int
    value: np.ndarray
    error: np.ndarray
    turn: float | None


def screen(tiled: TiledProblem, observed: Observed) -> Screened:
    """Decide which observations are assimilated, and put those in the form that methods take."""
    problem, runner, settings = tiled.problem, tiled.runner, tiled.problem.settings
    control = _Control(
        single_state=settings.single_state,
        inflation=settings.uniform_inflation,
        static_weight=settings.static_weight,
        static_vertical=settings.static_cutoffs.vertical,
        correlation=problem.covariance.correlation,
        outlier=settings.outlier,
        huber=settings.huber,
        seed=settings.seed if problem.method.perturbs else None,
    )
    sets = {each.observations.name: _Measured.of_placed(problem, each) for each in problem.sets}
    sets |= {each.observations.name: _Measured.of_linear(problem, each) for each in problem.linear_sets}
    of_footprints = [(None, None)] * len(tiled.regions.positions) + _anchors_and_variances(tiled, observed)
    by_region = zip(
        tiled.positions, observed.prior, observed.fixed, observed.static, of_footprints, strict=True
    )
    calls = [
        (
            tuple(sets[name].take(rows) for name, rows in positions.items()),
            *simulated,
            observed.members,
            *further,
        )
        for positions, *simulated, further in by_region
    ]
    screened = runner.map("screen", control.screen_region, calls)
    tables, feedback, tallies = (
        runner.pick(name, screened, n) for n, name in enumerate(("table", "feedback", "tally"))
    )
    footprints = [each for own in (*observed.footprints, observed.footprints_of_totals) for each in own or ()]
    return Screened(tables, feedback, runner.total("total", tallies, Tally()), observed.members, footprints)


def _anchors_and_variances(tiled: TiledProblem, observed: Observed) -> list[Any]:
    """For each linear set, where a local filter tapers it from, and the variance of its static error."""
    problem, method, found = tiled.problem, tiled.problem.method, []
    is_local = (
        not method.localizes_covariance or isinstance(method, Hybrid) or problem.settings.inflation.adaptive
    )
    for each, sampling, footprints in zip(
        problem.linear_sets, tiled.linear, observed.footprints, strict=True
    ):
        own, anchors, variance = each.observations, None, None
        if is_local and (km := method.localization[problem.source(own.name)].horizontal_km) < np.inf:
            anchors = sampling.anchors(km, own.latitude, own.longitude)
        if isinstance(method, ObservationSpace) and method.static_weight:
            variance = tiled.runner.call("variance", method.static_variances, footprints)
        found.append((anchors, variance))
    return found


@dataclass(frozen=True, kw_only=True)
class _Measured:
    """What some observations of one set say themselves. Each array has a row for each observation."""

    name: str
    source: int
    error_model: ErrorModel
    turn: float | None
    surveyed: bool
    """Whether H(x) is searched for a member far from the rest, because the update never sees it."""
    beyond: Status
    """What it means that H finds an observation beyond the state."""
    number: np.ndarray
    value: np.ndarray
    error: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    use: np.ndarray
    status: np.ndarray
    seconds: np.ndarray
    """On the prior's scale, or NaN for no taper in time."""
    group: np.ndarray | None = None
    """This and the next three are as in `ObservationTable`, and None where errors are independent."""
    moment: np.ndarray | None = None
    layer: np.ndarray | None = None
    correlation: np.ndarray | None = None
    share_a_taper: bool = False
    """Whether the levels of each sounding do, so that they can be whitened before any solve."""
    covariates: np.ndarray | None = None
    """(observation, 2, field): the two arrays of `at_observations`, if the correlation has fields."""
    identity: np.ndarray | None = None
    """(observation, 6): what its perturbations are drawn from, if it is perturbed."""

    @classmethod
    def of_placed(cls, problem: Problem, placed: PlacedSet) -> "_Measured":
        read, names = [part.field for part in (placed, *placed.further)], problem.covariance.fields
        measured = cls._of(problem, placed.observations, read, placed.turn)
        gridded = problem.covariates.get(placed.field.horizontal)
        if gridded is None:
            return replace(measured, covariates=np.zeros((placed.observations.size, 2, len(names))))
        return replace(measured, covariates=np.stack(at_observations(names, gridded, placed), axis=1))

    @classmethod
    def of_linear(cls, problem: Problem, linear: LinearSet) -> "_Measured":
        """Its position only orders its rows, and its sensitivity has the times that count."""
        own = linear.observations
        measured = cls._of(problem, own, linear.operator.fields, None)
        latitude, longitude = np.nan_to_num([own.latitude, own.longitude])
        return replace(
            measured,
            latitude=latitude,
            longitude=longitude,
            seconds=np.full(own.size, np.nan),
            beyond=Status.OUTSIDE_TIMES,
        )

    @classmethod
    def _of(
        cls, problem: Problem, own: ObservationSet, read: Sequence[Field], turn: float | None
    ) -> "_Measured":
        method, updated = problem.method, problem.group_of
        source, unknown = problem.source(own.name), np.full(own.size, np.nan)
        seconds = unknown if problem.clock is None or own.time is None else problem.clock.place(own.time)
        if problem.clock and own.periods:
            middle = (problem.clock.place(own.periods.start) + problem.clock.place(own.periods.end)) / 2
            seconds = np.where(np.isnan(middle), seconds, middle)
        if problem.clock and problem.clock.size == 1 and method.localizes_covariance:
            # Untapered beside observations that are tapered in time, they would make no covariance.
            seconds = np.where(np.isnan(seconds), problem.clock.seconds()[0], seconds)
        has_members = problem.settings.ensemble is not None
        unseen = any((has_members or field.member_dim) and field.name not in updated for field in read)
        measured = cls(
            name=own.name,
            source=source,
            error_model=method.error_models[source],
            turn=turn,
            beyond=Status.OUTSIDE_LEVELS,
            surveyed=unseen or "simulated" in own.dataset.variables,
            number=np.arange(own.size),
            value=own.value,
            error=own.error,
            latitude=own.latitude,
            longitude=own.longitude,
            use=own.use,
            status=problem.statuses[own.name],
            seconds=seconds,
        )
        if measured.error_model.independent < 1:
            group, moment = error_groups(own, measured.error_model)
            measured = replace(measured, group=group, moment=moment)
        if levels := own.soundings:
            shared = problem.heights is None or own.retrieval is not None
            measured = replace(
                measured,
                group=levels.number + 1,
                layer=levels.layer,
                correlation=levels.correlation,
                share_a_taper=shared,
            )
        if method.perturbs:
            place = (
                own.latitude,
                wrap_longitude(own.longitude),
                unknown if own.vertical is None else own.vertical,
            )
            instant = unknown if own.time is None else as_keys(own.time)
            measured = replace(measured, identity=np.column_stack([*place, instant, own.value, own.error]))
        return measured

    def covariates_at(self, mean: np.ndarray) -> np.ndarray:
        """(observation, field), given the mean of H(x)."""
        own = np.empty((len(mean), 2, 0)) if self.covariates is None else self.covariates
        return own[:, 0] + own[:, 1] * mean[:, None]

    def take(self, rows: np.ndarray) -> "_Measured":
        arrays: dict[str, Any] = {
            name: each[rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, **arrays)


@dataclass(frozen=True, kw_only=True)
class _Control:
    """The settings of quality control, as every region's task carries them."""

    single_state: bool
    inflation: float
    static_weight: float
    static_vertical: float
    correlation: GridCorrelation | Cutoffs
    outlier: float | None
    huber: float | None
    seed: int | None
    """None if the observations are not perturbed."""

    def screen_region(
        self,
        sets: Sequence[_Measured],
        prior: Sequence[Simulated | None],
        fixed: Sequence[Simulated] | None,
        static: Sequence[Simulated] | None,
        members: Members,
        anchors: np.ndarray | None,
        static_variance: np.ndarray | None,
    ) -> tuple[ObservationTable, list[PriorFeedback | None], Tally]:
        """The last two are those of a linear set, which is a region by itself."""
        tables, feedback, tally = [], list[PriorFeedback | None](), Tally()
        for n, (measured, simulated) in enumerate(zip(sets, prior, strict=True)):
            if simulated is None:
                feedback.append(None)
                continue
            mean, anomalies = members.split((fixed[n] if fixed else simulated).values, measured.turn)
            if self.single_state:
                mean = simulated.values[:, 0]
            if measured.turn:  # so that the plain difference from the observed value is the innovation
                mean = directions.nearest(mean, measured.value, measured.turn)
            if self.inflation != 1:
                anomalies *= np.sqrt(self.inflation)
            if measured.surveyed:
                tally.surveys[f"H(x) of {measured.name}"] = Survey.of(mean, anomalies)
            response = (
                static_response(static[n].values, measured.turn) if static else np.empty((len(mean), 0))
            )
            if static:
                static_variance = np.square(response).sum(axis=1) * self._self_correlation(simulated)
                if isinstance(self.correlation, GridCorrelation):
                    static_variance *= self.correlation.variance(measured.covariates_at(mean))
            columns = self._judge(measured, simulated, mean, anomalies, static_variance)
            tally.count_statuses(measured.name, measured.status, columns["status"])
            feedback.append(
                PriorFeedback(columns, measured.source, measured.value, measured.error, measured.turn)
            )
            tables.append(self._table(measured, simulated, columns, anomalies, response))
            if anchors is not None:
                tables[-1] = replace(tables[-1], anchors=anchors[tables[-1].number])
        return ObservationTable.concatenate(tables, len(members.in_use)), feedback, tally

    def _judge(
        self,
        measured: _Measured,
        simulated: Simulated,
        mean: np.ndarray,
        anomalies: np.ndarray,
        static_variance: np.ndarray | None,
    ) -> dict[str, np.ndarray]:
        """The feedback on the prior, with each observation's status."""
        spread = spread_of(anomalies) if anomalies.shape[1] > 1 else np.zeros(len(mean))
        if static_variance is not None:
            spread = np.sqrt((1 - self.static_weight) * spread**2 + self.static_weight * static_variance)
        spread, innovation = spread + 0 * mean, measured.value - mean  # NaN wherever the mean is
        expected, status = np.hypot(spread, measured.error), measured.status.copy()
        flag(status, simulated.beyond, measured.beyond)
        flag(status, ~np.isfinite(spread), Status.MASKED)
        flag(status, ~measured.use, Status.WITHHELD)
        flag(status, spread == 0, Status.NO_SPREAD)
        if self.outlier is not None:
            flag(status, np.abs(innovation) > self.outlier * expected, Status.OUTLIER)

        columns = {"prior_mean": mean, "prior_spread": spread, "status": status}
        if not self.single_state:
            columns["prior_crps"], columns["prior_rank"] = ensemble_scores(
                anomalies, innovation, measured.error
            )
        if self.huber is not None:
            allowed = np.where(status == Status.ASSIMILATED, self.huber * expected, np.nan)
            columns["huber_weight"] = allowed / np.maximum(np.abs(innovation), allowed)
        return columns

    def _self_correlation(self, simulated: Simulated) -> np.ndarray | float:
        """wᵀ C w: a retrieval averages levels whose static errors partly cancel."""
        if self.static_vertical == np.inf or simulated.heights.shape[1] < 2:
            return 1.0
        heights, weights = np.nan_to_num(simulated.heights), normalised_weights(simulated.height_weights)
        by_layer = zip(heights.T, weights.T, strict=True)
        return sum(
            w * (gaspari_cohn(heights - z[:, None], self.static_vertical) * weights).sum(axis=1)
            for z, w in by_layer
        )

    def _table(
        self,
        measured: _Measured,
        simulated: Simulated,
        columns: dict[str, np.ndarray],
        anomalies: np.ndarray,
        response: np.ndarray,
    ) -> ObservationTable:
        """The assimilated observations, divided by their errors. Overwrites `anomalies` and `response`."""
        used = columns["status"] == Status.ASSIMILATED
        rows: Any = slice(None) if used.all() else used
        error = measured.error / np.sqrt(columns.get("huber_weight", 1.0))
        error = np.maximum(error, _LEAST_ERROR * columns["prior_spread"])[rows]
        own, mean, anomalies, response = (
            measured.take(rows),
            columns["prior_mean"][rows],
            anomalies[rows],
            response[rows],
        )
        innovation = (own.value - mean) / error
        anomalies /= error[:, None]
        response /= error[:, None]
        table = ObservationTable(
            own.latitude,
            own.longitude,
            anomalies,
            innovation,
            own.seconds,
            simulated.heights[rows],
            simulated.height_weights[rows],
            mean=mean,
            error=error,
            source=np.full(len(error), own.source),
            number=own.number,
            static=response,
            covariates=own.covariates_at(mean),
        )
        if own.group is not None and own.moment is not None:
            table = replace(table, group=own.group, moment=own.moment)
        elif own.group is not None and own.layer is not None and own.correlation is not None:
            if own.share_a_taper:
                for each in (anomalies, innovation[:, None], response):
                    whiten(each, own.group, own.layer, own.correlation)
            else:
                table = replace(table, group=own.group, layer=own.layer, correlation=own.correlation)
        if self.seed is not None and own.identity is not None:
            noise = perturbations(self.seed, own.name, table, list(own.identity.T), own.error_model)
            table = replace(table, perturbations=noise)
        return table
