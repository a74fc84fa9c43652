"""The solve for a covariance that need not reach zero: from all the observations, or from the nearest.

Vecchia (1988), Journal of the Royal Statistical Society B 50, 297-312.

B is that of `hybrid`, with any static correlation. Its `Trend` terms are P Pᵀ, and S is the rest, with R.
With k a place's covariance with the observations, p its row of P, and u = p − Pᵀ S⁻¹ k:

    (20) Λ = (I + Pᵀ S⁻¹ P)⁻¹,   b = Λ Pᵀ S⁻¹ d;   the mean moves by kᵀ S⁻¹ d + uᵀ b
         A = B − p pᵀ − kᵀ S⁻¹ k + uᵀ Λ u

That is (11) and (12). With `neighbours`, k and S hold only so many observations for each place. Products with
all of S⁻¹ then come from Vecchia's factor: each observation, in a random order, given the nearest before it.
Everything at an observation is divided by its error, so R = I.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from geoda.engine.runners import one_blas_thread
from geoda.errors import InputError
from geoda.kernels.kriging import PLACE, Form, among, from_all, from_neighbours
from geoda.kernels.sphere import EARTH_RADIUS_KM
from geoda.kernels.table import EVERYWHERE, Cutoffs, ObservationTable
from geoda.methods.correlations import GridCorrelation, Points, fields_of

if TYPE_CHECKING:
    from scipy.spatial import KDTree

MOST_EXACT, USUAL_NEIGHBOURS = 5000, 60
FEW_NEIGHBOURS = 30
"""Enough for Vecchia's factor, and for a check by the others."""
_MOST_FOR_TREND = 10_000  # The rest lie between these, and would add next to nothing.
_BATCH, _ROUNDS, _MORE_IN_GAPS = 10_000, 5, 4
SINGULAR = (
    "The observations' covariance H B Hᵀ + R is singular, or nearly, and no solution was found. Errors far "
    "below the background's at nearly one place can cause that: average those observations or raise their "
    "errors. So can a taper in height or time when only some observations have one, and fully correlated "
    "errors."
)


class Sites(NamedTuple):
    """Places with all that their covariances need. Each array has a row for each."""

    rows: np.ndarray
    """As `geoda.kernels.kriging` describes them."""
    trends: np.ndarray
    """P"""
    variance: np.ndarray
    """Without that of P."""
    form: Form

    def take(self, index: np.ndarray | slice) -> "Sites":
        return Sites(self.rows[index], self.trends[index], self.variance[index], self.form)

    def metrics(self) -> list[np.ndarray]:
        """For each term, coordinates (site, D) in which the nearest are the most correlated."""
        form, rows = self.form, self.rows
        start, width = PLACE + form.variables + form.members, form.dimensions
        if len(form.shares):
            found = [rows[:, start + n * width : start + (n + 1) * width] for n in range(len(form.shares))]
        else:
            km, vertical, time = form.cutoffs.min(axis=0)
            found = [rows[:, :PLACE] / [*[min(km / EARTH_RADIUS_KM, 4.0)] * 3, vertical, time]]
        return [np.nan_to_num(each) for each in found]


@dataclass(frozen=True)
class Kriging:
    """A covariance, and how many observations inform one place. None: all of them."""

    correlation: GridCorrelation | Cutoffs
    static_weight: float = 1.0
    localization: Cutoffs = EVERYWHERE
    neighbours: int | None = None

    @property
    def fields(self) -> tuple[str, ...]:
        """Those that the static correlation depends on."""
        return (
            fields_of(self.correlation.correlation) if isinstance(self.correlation, GridCorrelation) else ()
        )

    def sites(self, points: Points, static: np.ndarray, anomalies: np.ndarray) -> Sites:
        """`static` is σ (point, variable), and `anomalies` (point, member) are inflated."""
        own, weight, members = self.correlation, self.static_weight, anomalies.shape[1]
        static = np.nan_to_num(static) * np.sqrt(weight)
        anomalies = np.nan_to_num(anomalies[:, : members * (weight < 1)]) * np.sqrt(
            (1 - weight) / max(members - 1, 1)
        )
        if isinstance(own, GridCorrelation):
            terms, coordinates, trends = own.materns, own.coordinates(points), own.trends(points.covariates)
        else:
            terms, coordinates, trends = [], [], np.empty((len(static), 0))
        tapers = EVERYWHERE if isinstance(own, GridCorrelation) else own, self.localization
        form = Form(
            static.shape[1],
            anomalies.shape[1],
            coordinates[0].shape[1] if terms else 0,
            np.array([each.smoothness for each in terms], float),
            np.array([each.share for each in terms], float),
            np.array([(each.horizontal_km, each.vertical, each.time) for each in tapers], float),
        )
        rows = np.column_stack(
            [points.vectors, points.height, points.seconds, static, anomalies, *coordinates]
        )
        variance = np.square(static).sum(axis=1) * (form.shares.sum() if terms else 1.0)
        return Sites(
            np.ascontiguousarray(rows),
            (static[:, :, None] * trends[:, None]).reshape(len(rows), static.shape[1] * trends.shape[1]),
            variance + np.square(anomalies).sum(axis=1),
            form,
        )

    def sites_of(self, table: ObservationTable) -> Sites:
        return self.sites(points_of(table), table.static, table.anomalies)


def points_of(table: ObservationTable) -> Points:
    height = table.heights[:, 0] if table.heights.shape[1] else np.nan
    return Points.at(table.latitude, table.longitude, height, table.time, table.covariates)


def shuffled(table: ObservationTable) -> np.ndarray:
    """A random order of the rows, which depends on their content alone."""
    return table.order_by(table.latitude)[np.random.default_rng(0).permutation(len(table))]


@dataclass(eq=False)
class Search:
    """Finds a place's neighbours among sites that are in a random order.

    Some are the nearest. The rest are the nearest in ever thinner samples, so that they surround a gap and
    tell of the longer scales.
    """

    sites: Sites
    _trees: dict[tuple[int, int], "KDTree"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._metrics = self.sites.metrics()
        # Terms that differ only in size have the same neighbours.
        shapes = [
            (spread := each[:1000].std(axis=0)) / (spread.max(initial=0) or 1) for each in self._metrics
        ]
        self._distinct = [
            n for n, own in enumerate(shapes) if not any(np.allclose(own, s, 0.05) for s in shapes[:n])
        ]

    def near(self, targets: Sites, count: int, first: int | None = None) -> np.ndarray:
        """(target, about `count`): rows among the `first` sites, or among all. They rise, and may repeat."""
        size = len(self.sites.rows) if first is None else first
        if size <= count:
            return np.tile(np.arange(size), (len(targets.rows), 1))
        thinner = [4**power for power in range(2, 16) if count / 2 <= 4**power <= size / 2]
        wanted = dict.fromkeys(thinner, count / (len(thinner) + 2)) | {size: count / (len(thinner) / 2 + 1)}
        picks, at = [], targets.metrics()
        for metric in self._distinct:
            for sample, share in wanted.items():
                ranks = range(1, int(np.ceil(share / len(self._distinct))) + 1)
                picks.append(self._tree(metric, sample).query(at[metric], list(ranks))[1])
        return np.sort(np.column_stack(picks), axis=1)

    def is_in_gap(self, targets: Sites) -> np.ndarray:
        """Whether a target's nearest sites are all about equally far, so that they hide those behind them."""
        if len(self.sites.rows) <= FEW_NEIGHBOURS:
            return np.zeros(len(targets.rows), bool)
        first, last = (
            self._tree(0, len(self.sites.rows)).query(targets.metrics()[0], [1, FEW_NEIGHBOURS])[0].T
        )
        return np.asarray(first > 0.4 * last)

    def _tree(self, metric: int, sample: int) -> "KDTree":
        from scipy.spatial import KDTree

        if (metric, sample) not in self._trees:
            self._trees[metric, sample] = KDTree(self._metrics[metric][:sample], balanced_tree=False)
        return self._trees[metric, sample]

    def before(self, rows: np.ndarray, count: int) -> np.ndarray:
        """For some of the sites themselves, in rising order: neighbours among those that come earlier."""
        picks, starts = np.full((len(rows), 2 * count), -1), [count]
        early = rows[rows < count, None]
        picks[: len(early), :count] = np.where(np.arange(count) < early, np.arange(count), -1)
        while starts[-1] <= rows.max(initial=0):
            starts.append(starts[-1] + starts[-1] // 4 + 1)
        for start, stop in pairwise(starts):
            if len(own := np.flatnonzero((start <= rows) & (rows < stop))):
                found = self.near(self.sites.take(rows[own]), count, start)[:, -2 * count :]
                picks[own, : found.shape[1]] = found
                self._trees = {key: tree for key, tree in self._trees.items() if key[1] != start}
        return picks


class Whitened(NamedTuple):
    """Some observations, each given those before it. P is allowed for by `Estimator`."""

    right: np.ndarray
    """(observation, side + trend): the right sides and P, less their estimates, over `deviation`."""
    deviation: np.ndarray

    @classmethod
    def exactly(cls, sites: Sites, right: np.ndarray) -> tuple["Whitened", np.ndarray]:
        """That, and the Cholesky factor of S."""
        from scipy.linalg import cholesky, solve_triangular

        S = among(sites.rows, np.ascontiguousarray(sites.rows.T), sites.form)
        S.flat[:: len(S) + 1] += 1.0
        with one_blas_thread():
            try:
                root = cholesky(S.T, lower=True, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                raise InputError(SINGULAR) from None
            whitened = solve_triangular(
                root, np.column_stack([right, sites.trends]), lower=True, check_finite=False
            )
        return cls(whitened, root.diagonal().copy()), np.ascontiguousarray(root.T)

    @classmethod
    def given(cls, picks: np.ndarray, rows: np.ndarray, sites: Sites, right: np.ndarray) -> "Whitened":
        """The `rows`, each given its `picks`."""
        sides = np.column_stack([right, sites.trends])
        estimates, explained = from_neighbours(sites.rows[rows], picks, sites.rows, sides, sites.form)
        if not np.isfinite(explained).all():
            raise InputError(SINGULAR)
        deviation = np.sqrt(np.maximum(sites.variance[rows] - explained, 0.0) + 1.0)
        return cls((sides[rows] - estimates) / deviation[:, None], deviation)

    def trend(self, sides: int) -> tuple[np.ndarray, np.ndarray]:
        """b and Λ of (20)."""
        d, P = np.hsplit(self.right, [sides])
        with one_blas_thread():
            covariance = np.linalg.inv(np.eye(P.shape[1]) + P.T @ P)
            return covariance @ (P.T @ d), covariance


@dataclass(frozen=True, eq=False)
class Estimator:
    """All that an estimate anywhere needs of the observations."""

    sites: Sites
    sides: np.ndarray
    """(observation, side + trend): the right sides and P. Without neighbours, S⁻¹ times those."""
    trend: np.ndarray
    trend_covariance: np.ndarray
    root: np.ndarray | None
    search: Search | None
    neighbours: int

    @classmethod
    def of(cls, sites: Sites, right: np.ndarray, neighbours: int | None) -> "Estimator":
        """`right` is (observation, side), and the sites are in a random order."""
        from scipy.linalg import solve_triangular

        size, sides = right.shape
        if neighbours is None or size <= neighbours:
            whitened, root = Whitened.exactly(sites, right)
            with one_blas_thread():
                weights = solve_triangular(root, whitened.right, check_finite=False)
            return cls(sites, weights, *whitened.trend(sides), root, None, size)
        search, rows = Search(sites), np.arange(min(size, _MOST_FOR_TREND) if sites.trends.shape[1] else 0)
        whitened = Whitened.given(search.before(rows, FEW_NEIGHBOURS), rows, sites, right)
        search.near(sites.take(slice(1)), neighbours)  # Its trees are built once, for all the tiles.
        return cls(
            sites, np.column_stack([right, sites.trends]), *whitened.trend(sides), None, search, neighbours
        )

    def at(self, targets: Sites, *, with_variance: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The estimates (target, side), and the variance that is left."""
        if self.search is not None:
            estimates, left = np.empty((len(targets.rows), self.trend.shape[1])), np.empty(len(targets.rows))
            in_gap = self.search.is_in_gap(targets)
            for where, count in (~in_gap, self.neighbours), (in_gap, _MORE_IN_GAPS * self.neighbours):
                for part in np.array_split(np.flatnonzero(where), where.sum() // _BATCH + 1):
                    own = targets.take(part)
                    estimates[part], left[part] = self.given(own, self.search.near(own, count))
            return estimates, left
        root = self.root if with_variance else np.empty((0, 0))
        transposed, weights = (np.ascontiguousarray(each.T) for each in (self.sites.rows, self.sides))
        return self._with_trend(targets, *from_all(targets.rows, transposed, weights, root, targets.form))

    def given(self, targets: Sites, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, from each target's own picks of the observations."""
        estimates, explained = from_neighbours(targets.rows, picks, self.sites.rows, self.sides, targets.form)
        if not np.isfinite(explained).all():
            raise InputError(SINGULAR)
        return self._with_trend(targets, estimates, explained)

    def _with_trend(
        self, targets: Sites, estimates: np.ndarray, explained: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        estimates, of_trends = np.hsplit(estimates, [self.trend.shape[1]])
        left, u = np.maximum(targets.variance - explained, 0.0), (targets.trends - of_trends).T
        for i, own in enumerate(u):  # Written out, since a matrix product may round differently by row.
            estimates = estimates + own[:, None] * self.trend[i]
            left = left + own * sum(self.trend_covariance[i, j] * other for j, other in enumerate(u))
        return estimates, left

    def weights(self) -> np.ndarray:
        """z of (11), for the first right side. Only an exact solve has it."""
        return np.asarray(
            self.sides[:, 0] - (self.sides[:, self.trend.shape[1] :] * self.trend[:, 0]).sum(axis=1)
        )


def contradicted(sites: Sites, innovation: np.ndarray, limit: float) -> np.ndarray:
    """Which observations lie more than `limit` standard deviations from what the others say.

    A gross error also casts doubt on its neighbours. So only the worst among its own neighbours is rejected,
    and the other suspects are judged again without it. The sites are in a random order.
    """
    rejected, suspects = np.zeros(len(innovation), bool), np.arange(len(innovation))
    if len(innovation) <= 1:
        return rejected
    count = 2 * FEW_NEIGHBOURS if len(innovation) < MOST_EXACT else FEW_NEIGHBOURS
    right, search = innovation[:, None], Search(sites)
    rows = suspects[: _MOST_FOR_TREND if sites.trends.shape[1] else 0]
    trend = Whitened.given(search.before(rows, FEW_NEIGHBOURS), rows, sites, right).trend(1)
    solved = Estimator(sites, np.column_stack([right, sites.trends]), *trend, None, search, count)
    picks = search.near(sites, count)
    for _ in range(_ROUNDS):
        picks = np.where((picks == suspects[:, None]) | rejected[picks], -1, picks)
        estimates, left = solved.given(sites.take(suspects), picks)
        misfit = np.zeros(len(innovation) + 1)  # The last entry stands for no pick.
        misfit[suspects] = np.abs(innovation[suspects] - estimates[:, 0]) / np.sqrt(left + 1.0)
        is_suspect = misfit[suspects] > limit
        is_worst = is_suspect & (misfit[suspects] >= misfit[picks].max(axis=1))
        rejected[suspects[is_worst]] = True
        suspects, picks = suspects[is_suspect & ~is_worst], picks[is_suspect & ~is_worst]
    rejected[suspects] = True
    return rejected
