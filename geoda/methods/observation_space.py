"""The solve in observation space, which `enkf`, `hybrid` and `optimal_interpolation` share.

It evaluates equations 10 to 12 of the theory page without a dense matrix. The tapers make S = H B Hᵀ + R
sparse, conjugate gradients solve it once, and B Hᵀ is applied domain by domain. Everything is divided by the
observation errors, so R is a correlation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from geoda.engine.limits import Memory, neighbour_counts, readable_size
from geoda.errors import InputError
from geoda.kernels.algebra import conjugate_gradients
from geoda.kernels.algebra.dense import scratch
from geoda.kernels.batch import Batch
from geoda.kernels.correlated import Errors, fill_correlations
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.schur import CovarianceTerm, among_observations, gain_solver
from geoda.kernels.sphere import band_keys
from geoda.kernels.table import EVERYWHERE, Cutoffs, ObservationTable
from geoda.methods.base import Method, Solution
from geoda.methods.localization import normalised_weights, require_definite

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_PAIRS = 300_000_000
_BYTES_PER_PAIR = 36  # An entry and its column number, in the sum and in the terms that make it.
SINGULAR = (
    "The observations' covariance H B Hᵀ + R is singular, or nearly, and no solution was found. Errors far "
    "below the background's at nearly one place can cause that: average those observations or raise their "
    "errors. So can a taper in height or time when only some observations have one, and fully correlated "
    "errors."
)


@dataclass(frozen=True)
class ObservationSpace(Method):
    """A method that localizes B itself. `localization` is then C, the taper on the ensemble's part of B."""

    static_weight: float = 0.0
    """β, the share of the static covariance."""
    correlation: Cutoffs = EVERYWHERE
    """C_s, the correlation of the static covariance."""

    localizes_covariance = True

    def __post_init__(self) -> None:
        if self.static_weight < 1:
            require_definite("In a Schur product, the cutoff=", self.localization[0].horizontal_km)
        require_definite("The cutoff= of correlation=", self.correlation.horizontal_km)
        if self.static_weight < 1 and len(set(self.localization)) > 1:
            raise InputError(
                "A Schur product with a localization for each set is no valid covariance. Give one "
                "localization=, or use a local method such as 'lenkf', without a static covariance."
            )

    @property
    def needs_all_observations(self) -> bool:
        return True

    @property
    def reach_km(self) -> float:
        parts = (self.localization[0], 1 - self.static_weight), (self.correlation, self.static_weight)
        return max(cutoffs.horizontal_km for cutoffs, weight in parts if weight)

    def require_room(self, places: list[np.ndarray], memory: Memory) -> None:
        if (count := sum(map(len, places))) ** 2 <= 2**24:
            return
        pairs = neighbour_counts(np.concatenate(places), self.reach_km).mean() * count
        for own, model in zip(places, self.error_models, strict=True):
            pairs += neighbour_counts(own, model.km).mean() * len(own) if model.km < np.inf else 0
        if pairs > (most := min(MOST_PAIRS, memory.size / _BYTES_PER_PAIR)):
            raise InputError(
                f"The solve in observation space would hold {pairs:,.0f} pairs of {count:,} observations "
                f"({readable_size(pairs * _BYTES_PER_PAIR)}). The limit is {most:,.0f}, and {memory}. "
                "Shorten cutoff=, thin or average the observations, or use a local method such as 'lenkf' "
                "or 'letkf' without a static covariance."
            )

    def right_sides(self, table: ObservationTable) -> np.ndarray:
        """What S is solved for, (p, any). The first column moves the mean, and any others the anomalies."""
        return table.innovation[:, None]

    def shared_from(self, matrix: "csr_array") -> Any:
        """What every domain needs of S, besides the solution."""
        return None

    def prepare(self, table: ObservationTable) -> Solution:
        from scipy.sparse import csr_array

        normalised = _with_unit_weights(table)
        # Neighbours in the matrix are neighbours on the earth, and so in the cache.
        order = normalised.order_by(band_keys(table.latitude, table.longitude, self.reach_km))
        ordered, size = normalised.take(order), len(table)
        S = R = self._error_correlation(ordered)
        for term in self._terms(ordered):
            S = S + _sorted(csr_array(among_observations(ordered, term), (size, size)))
        try:
            weights = conjugate_gradients.solve(S, self.right_sides(ordered)) if size else np.empty((0, 1))
        except conjugate_gradients.NotSolvedError:
            raise InputError(SINGULAR) from None
        z, row = weights[:, 0], np.argsort(order)
        of_observations = z * (R @ z)
        costs = np.column_stack([z * (S @ z) - of_observations, of_observations])
        return Solution(
            replace(table, weights=weights[row], costs=costs[row], matrix_row=row), self.shared_from(S)
        )

    def solver(self, domain: Domain, table: ObservationTable, shared: Any) -> Solver:
        return self.gain(domain, table)

    def gain(
        self,
        domain: Domain,
        table: ObservationTable,
        *,
        also: Solver | None = None,
        fixed_inflation: float = 1.0,
        inverse: np.ndarray | None = None,
        explained: np.ndarray | None = None,
    ) -> Solver:
        """The solver that adds B Hᵀ times the table's weights. `gain_solver` explains the keywords."""
        if not len(table):
            return also or (lambda batch, columns: None)
        table, scale = _with_unit_weights(table), self._ensemble_scale(table)
        ensemble = _rows_of(domain.fixed, scale * np.sqrt(fixed_inflation)) or (
            lambda batch, columns: batch.x * scale
        )
        terms = self._terms(table, ensemble, _rows_of(domain.static, np.sqrt(self.static_weight)))
        return gain_solver(domain, table, terms, inverse, explained, also)

    def _terms(
        self, table: ObservationTable, ensemble: Any = None, static: Any = None
    ) -> list[CovarianceTerm]:
        """The parts of equation 10 that have a weight, each with what gives its factor on the grid."""
        terms = []
        if self.static_weight < 1:
            terms.append(
                CovarianceTerm(self.localization[0], table.anomalies * self._ensemble_scale(table), ensemble)
            )
        if self.static_weight > 0 and len(table):
            terms.append(CovarianceTerm(self.correlation, table.static * np.sqrt(self.static_weight), static))
        return terms

    def _ensemble_scale(self, table: ObservationTable) -> float:
        return float(np.sqrt((1 - self.static_weight) / max(table.anomalies.shape[1] - 1, 1)))

    def _error_correlation(self, table: ObservationTable) -> "csr_array":
        from scipy.sparse import csr_array, eye_array

        size = len(table)
        if not table.group.any():
            return eye_array(size, format="csr")
        errors = Errors.of(table, self.error_models)
        in_space = (errors.group > 0) & (errors.model[:, 0] < np.inf)
        rows = np.flatnonzero((errors.group > 0) & ~in_space)
        groups, group_of = np.unique(errors.group[rows], return_inverse=True)
        membership = csr_array((np.ones(len(rows)), (rows, group_of)), (size, len(groups)))
        pattern = eye_array(size, format="csr") + membership @ membership.T
        for group in np.unique(errors.group[in_space]):
            rows = np.flatnonzero(errors.group == group)
            term = CovarianceTerm(Cutoffs(errors.model[rows[0], 0]), np.ones((len(rows), 1)))
            near = csr_array(among_observations(table.take(rows), term), (len(rows), len(rows))).tocoo()
            pattern = pattern + csr_array((near.data, (rows[near.row], rows[near.col])), (size, size))
        pairs = pattern.tocoo()
        fill_correlations(pairs.data, errors, pairs.row.astype(np.intp), pairs.col.astype(np.intp))
        return _sorted(pairs.tocsr())


def _with_unit_weights(table: ObservationTable) -> ObservationTable:
    return replace(table, height_weights=normalised_weights(table.height_weights))


def _sorted(matrix: "csr_array") -> "csr_array":
    matrix.sort_indices()
    return matrix


def _rows_of(values: np.ndarray | None, factor: float) -> Callable[[Batch, slice], np.ndarray] | None:
    """A function that gives a batch's rows of `values` (column, value, any), scaled; zero where missing."""
    if values is None:
        return None

    def rows(batch: Batch, columns: slice) -> np.ndarray:
        own = values[columns].reshape(-1, values.shape[2])
        z = scratch(*own.shape)
        z[:, : own.shape[1]] = np.where(np.isfinite(own).all(axis=1, keepdims=True), own * factor, 0.0)
        return z

    return rows
