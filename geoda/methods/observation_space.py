"""The solve in observation space, which `enkf`, `hybrid` and `optimal_interpolation` share.

It evaluates equations 10 to 12 of the theory page without a dense matrix. The tapers make S = H B Hᵀ + R
sparse, conjugate gradients solve it once, and B Hᵀ is applied domain by domain. Everything is divided by the
observation errors, so R is a correlation. `footprints` has the parts of S that are dense.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from geoda.engine.limits import Memory, neighbour_counts, readable_size
from geoda.engine.runners import one_blas_thread
from geoda.engine.tiles import bounding_box, rows_near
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
from geoda.methods.footprints import NO_PARAMETERS, TOTALS, Footprint, Parameters, covariances, rows_of
from geoda.methods.kriging import SINGULAR, Kriging
from geoda.methods.kriging_update import kriging_solution, kriging_solver
from geoda.methods.local import MOST_DENSE
from geoda.methods.localization import normalised_weights, require_definite

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_PAIRS = 300_000_000
_MOST_ROOT_ENTRIES = 200_000_000
_BYTES_PER_PAIR = 36  # An entry and its column number, in the sum and in the terms that make it.


class _OfParameters(NamedTuple):
    """The analysis of the parameters, as that of the white noise u in θ = θ_b + Λ u."""

    columns: dict[str, slice]
    """Each parameter's part of u. The ensemble's part, which they share, comes first and is under ""."""
    mean: np.ndarray
    """Pᵀ times the weights."""
    explained: np.ndarray
    """Pᵀ S⁻¹ P"""


class Solved(NamedTuple):
    """What every domain needs of the solve, besides the weights of the observations near it."""

    observations: int
    values: ObservationTable
    """The state values that footprints read, with Hᵀ times the weights as their own."""
    parameters: _OfParameters
    inverse: np.ndarray | None
    """S⁻¹, if the analysis error needs it."""


@dataclass(frozen=True)
class ObservationSpace(Method):
    """A method that localizes B itself. `localization` is then C, the taper on the ensemble's part of B."""

    static_weight: float = 0.0
    """β, the share of the static covariance."""
    correlation: Cutoffs = EVERYWHERE
    """C_s, the correlation of the static covariance."""
    parameters: Parameters = NO_PARAMETERS
    kriging: Kriging | None = field(default=None, kw_only=True)
    """If given, it solves for the same B in place of the sparse solve, as a `Matern` or `neighbours` need."""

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
    def needs_local_observations(self) -> bool:
        return self.kriging is None

    @property
    def reach_km(self) -> float:
        parts = (self.localization[0], 1 - self.static_weight), (self.correlation, self.static_weight)
        return max(cutoffs.horizontal_km for cutoffs, weight in parts if weight)

    def require_room(self, places: list[np.ndarray], memory: Memory) -> None:
        if self.kriging:
            return
        if (linear := sum(len(places[source]) for source in self.linear_sources)) > MOST_DENSE:
            raise InputError(
                f"The exact H B Hᵀ takes at most {MOST_DENSE:,} linear observations, found {linear:,}. "
                "Average them, or use a local method such as 'letkf' without a static covariance."
            )
        places = [own[:0] if source in self.linear_sources else own for source, own in enumerate(places)]
        if (count := sum(map(len, places))) ** 2 <= 2**24:
            return
        pairs = neighbour_counts(np.concatenate(places), self.reach_km).mean() * count
        for own, model in zip(places, self.error_models, strict=True):
            pairs += neighbour_counts(own, model.km).mean() * len(own) if model.km < np.inf else 0
        if pairs > (most := min(MOST_PAIRS, memory.size / _BYTES_PER_PAIR)):
            raise InputError(
                f"The solve in observation space would hold {pairs:,.0f} pairs of {count:,} observations "
                f"({readable_size(pairs * _BYTES_PER_PAIR)}). The limit is {most:,.0f}, and {memory}. Give "
                "neighbours=60, shorten cutoff=, thin or average the observations, or use a local method "
                "such as 'lenkf' or 'letkf' without a static covariance."
            )

    def right_sides(self, table: ObservationTable) -> np.ndarray:
        """What S is solved for, (p, any). The first column moves the mean, and any others the anomalies."""
        return table.innovation[:, None]

    @property
    def explains_variance(self) -> bool:
        """Whether `gain` will be asked for the variance that the observations remove."""
        return False

    def for_parameters(self, *, in_covariance: bool) -> Method:
        return self

    def prepare(self, table: ObservationTable, footprints: Sequence[Footprint] = ()) -> Solution:
        if self.kriging:
            return kriging_solution(self.kriging, table, self.right_sides(table))
        normalised = replace(
            _with_unit_weights(table), anchors=np.empty((0, 0))
        )  # Those serve local filters.
        # Neighbours in the matrix are neighbours on the earth, and so in the cache.
        order = normalised.order_by(band_keys(table.latitude, table.longitude, self.reach_km))
        ordered, size, row = normalised.take(order), len(table), np.argsort(order)
        totals = next((each.matrix.shape[0] for each in footprints if each.source == TOTALS), 0)
        on_grid = [each for each in footprints if not each.is_parameter]
        H = [rows_of(each, ordered, totals) for each in on_grid]

        R = self._error_correlation(ordered)
        of_fields, with_totals = self._of_fields(ordered, on_grid, H, R, totals)
        P, columns = self._of_parameters(ordered, footprints, totals)
        S = _Matrix(of_fields, P[:size])
        with_totals += _product(P, P[size:].T)
        right = self.right_sides(ordered) if size else np.empty((0, 1))
        weights, u, explained = S.solve(right, with_totals[:size])
        weights, of_totals = np.hsplit(weights, [right.shape[1]])

        z = weights[:, 0]
        of_observations = z * (R @ z)
        costs = np.column_stack([z * S.times(z) - of_observations, of_observations])
        before = with_totals[size:].diagonal()
        after = np.maximum(before - (with_totals[:size] * of_totals).sum(axis=0), 0.0)

        read = [(each.values, own[:size]) for each, own in zip(on_grid, H, strict=True) if own[:size].nnz]
        inverse = S.inverse() if self.explains_variance else None
        if read and inverse is not None:
            weights, inverse = (
                np.column_stack([weights, _root(inverse, sum(len(values) for values, _ in read))]),
                None,
            )
        values = [
            replace(values, weights=own.T @ weights).take(np.unique(own.indices)) for values, own in read
        ]
        joined = ObservationTable.concatenate(values, table.anomalies.shape[1])
        joined = replace(joined, matrix_row=size + np.arange(len(joined)))
        solved = Solved(size, joined, _OfParameters(columns, u[:, : right.shape[1]], explained), inverse)
        table = replace(table, weights=weights[row], costs=costs[row], matrix_row=row)
        return Solution(table, solved, np.column_stack([before, after]) if totals else None)

    def _of_fields(
        self,
        table: ObservationTable,
        footprints: Sequence[Footprint],
        H: Sequence["csr_array"],
        R: "csr_array",
        totals: int,
    ) -> tuple["csr_array | np.ndarray", np.ndarray]:
        """H B Hᵀ + R without the parameters; and the covariances (observation or total, total)."""
        from scipy.sparse import csr_array, hstack

        size, is_linear = len(table), np.isin(table.source, self.linear_sources)
        at, linear = np.flatnonzero(~is_linear), np.flatnonzero(is_linear)
        points, S = table.take(at) if len(linear) else table, R
        placing = csr_array((np.ones(len(at)), (at, np.arange(len(at)))), (size + totals, len(at)))
        for term in self._terms(points):
            among = csr_array(among_observations(points, term), (len(at), len(at)))
            S = S + _sorted(placing[:size] @ among @ placing[:size].T if len(linear) else among)
        if not footprints:
            return S, np.zeros((size + totals, totals))

        values = ObservationTable.concatenate([points, *(each.values for each in footprints)])
        transposed = csr_array(hstack([placing, *H]).T)
        block = covariances(
            values,
            self._terms(values),
            transposed,
            transposed[:, np.append(linear, size + np.arange(totals))],
        )
        across, with_totals = block[:size, : len(linear)], block[:, len(linear) :]
        if not across.any():
            return S, with_totals
        across[linear] /= 2  # Among the linear observations it is added twice, which also makes it symmetric.
        if size <= MOST_DENSE:
            dense = S.toarray()
            dense[:, linear] += across
            dense[linear] += across.T
            return dense, with_totals
        half = csr_array(across) @ csr_array(
            (np.ones(len(linear)), (np.arange(len(linear)), linear)), (len(linear), size)
        )
        return _sorted(csr_array(S + half + half.T)), with_totals

    def _of_parameters(
        self, table: ObservationTable, footprints: Sequence[Footprint], totals: int
    ) -> tuple[np.ndarray, dict[str, slice]]:
        """P (observation or total, any), and the columns of each parameter."""
        read, parts = [(each, rows_of(each, table, totals)) for each in footprints if each.is_parameter], {}
        if read and self.static_weight < 1:
            parts[""] = self._ensemble_scale(table) * sum(own @ each.values.anomalies for each, own in read)
        with one_blas_thread() if self.parameters.correlation_roots else nullcontext():
            for name, column in self.parameters.static_column.items():
                responses = [
                    self.parameters.root(name, each.values.static[:, column], own)
                    for each, own in read
                    if each.variable == name
                ]
                if table.static[:, column : column + 1].any():  # An operator's function reads it.
                    responses.append(np.pad(table.static[:, [column]], ((0, totals), (0, 0))))
                if responses:
                    parts[name] = np.sqrt(self.static_weight) * sum(responses)
        starts = np.cumsum([0, *(np.size(each, 1) for each in parts.values())])
        columns = {name: slice(*starts[n : n + 2]) for n, name in enumerate(parts)}
        return np.column_stack([np.empty((len(table) + totals, 0)), *parts.values()]), columns

    def solver(self, domain: Domain, table: ObservationTable, shared: Any) -> Solver:
        return self.gain(domain, table, shared)

    def gain(
        self,
        domain: Domain,
        table: ObservationTable,
        solved: Solved,
        *,
        also: Solver | None = None,
        fixed_inflation: float = 1.0,
        explained: np.ndarray | None = None,
    ) -> Solver:
        """The solver that adds B Hᵀ times the table's weights. `gain_solver` explains the keywords."""
        if self.kriging:
            return kriging_solver(self.kriging, domain, cast(Any, solved), fixed_inflation, also)
        scale = self._ensemble_scale(table)
        ensemble = _rows_of(domain.fixed, scale * np.sqrt(fixed_inflation)) or (
            lambda batch, columns: batch.x * scale
        )
        static = _rows_of(domain.static, np.sqrt(self.static_weight))
        if domain.parameters:
            return partial(self._update_parameters, domain, solved, ensemble, also, explained)
        if self.linear_sources:
            points = replace(
                table.take(~np.isin(table.source, self.linear_sources)), anchors=np.empty((0, 0))
            )
            near = rows_near(bounding_box(domain.latitude, domain.longitude), solved.values, self.reach_km)
            table = ObservationTable.concatenate([points, solved.values.take(near)])
        if not len(table):
            return also or (lambda batch, columns: None)
        table = _with_unit_weights(table)
        spread = gain_solver(
            domain, table, self._terms(table, ensemble, static), solved.inverse, explained, also
        )

        def counting_observations(batch: Batch, columns: slice) -> None:
            spread(batch, columns)  # It counts each value that a footprint reads.
            domain.counts[columns] = np.minimum(domain.counts[columns], solved.observations)

        return counting_observations

    def _update_parameters(
        self,
        domain: Domain,
        solved: Solved,
        ensemble: Callable[[Batch, slice], np.ndarray],
        also: Solver | None,
        explained: np.ndarray | None,
        batch: Batch,
        columns: slice,
    ) -> None:
        own, count = solved.parameters, domain.values
        root, names = (
            np.zeros((count, len(own.mean))),
            np.repeat(domain.parameters, [each.values_per_column for each in domain.blocks]),
        )
        with one_blas_thread():
            for name, part in own.columns.items():
                if not name:
                    root[:, part] = ensemble(batch, columns)[:count, part]
                elif domain.static is not None and (rows := names == name).any():
                    deviations = (
                        np.sqrt(self.static_weight)
                        * domain.static[0, rows, self.parameters.static_column[name]]
                    )
                    root[rows, part] = self.parameters.root(name, deviations, np.eye(rows.sum()))
            increments = root @ own.mean
            if explained is not None:
                explained[0] = (root @ own.explained * root).sum(axis=1)
        if also is not None:
            also(batch, columns)
        moved = np.flatnonzero(increments.any(axis=1) & np.isfinite(batch.moments[0, :count]))
        batch.shifts[moved] += increments[moved, 0]
        batch.x[moved, : increments.shape[1] - 1] += increments[moved, 1:]
        batch.changed[moved] = True

    def static_variances(self, footprints: Sequence[Footprint]) -> np.ndarray:
        """The diagonal of H B Hᵀ for the static covariance alone, for the observations of one linear set."""
        from scipy.sparse import csr_array

        variance = np.zeros(footprints[0].matrix.shape[0])
        for each in footprints:  # The static errors of different variables are independent.
            if not each.is_parameter:
                term = CovarianceTerm(self.correlation, each.values.static)
                variance += covariances(each.values, [term], csr_array(each.matrix.T))
            elif (column := self.parameters.static_column.get(each.variable)) is not None:
                with one_blas_thread():
                    response = self.parameters.root(each.variable, each.values.static[:, column], each.matrix)
                variance += np.square(response).sum(axis=1)
        return variance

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
            observed = table.static * np.sqrt(self.static_weight)
            observed[:, list(self.parameters.static_column.values())] = 0.0
            terms.append(CovarianceTerm(self.correlation, observed, static))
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


class _Matrix(NamedTuple):
    """S = S₀ + P Pᵀ, where S₀ is sparse unless footprints fill it."""

    of_fields: "csr_array | np.ndarray"
    P: np.ndarray

    def times(self, z: np.ndarray) -> np.ndarray:
        own = _product(self.of_fields, z) if isinstance(self.of_fields, np.ndarray) else self.of_fields @ z
        return np.asarray(own + _product(self.P, _product(self.P.T, z)))

    def solve(self, right: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """S⁻¹ [right, others], Pᵀ times that, and Pᵀ S⁻¹ P, by Woodbury's identity.

        `others` may have any size.
        """
        rank, further = self.P.shape[1], np.column_stack([others, self.P])
        sizes = (
            1e-3 * np.sqrt(np.square(further).sum(axis=0)) + 1e-300
        )  # The iteration's tolerance is absolute.
        solution = self._without_parameters(np.column_stack([right, further / sizes]))
        solution[:, right.shape[1] :] *= sizes
        plain, of_P = np.hsplit(solution, [solution.shape[1] - rank])
        if not rank:
            return plain, np.empty((0, plain.shape[1])), np.empty((0, 0))
        with one_blas_thread():
            information = self.P.T @ of_P
            u, explained = np.hsplit(
                np.linalg.solve(np.eye(rank) + information, np.column_stack([self.P.T @ plain, information])),
                [plain.shape[1]],
            )
            return plain - of_P @ u, u, explained

    def _without_parameters(self, right: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_factor, cho_solve

        try:
            if not isinstance(self.of_fields, np.ndarray):
                return conjugate_gradients.solve(self.of_fields, right) if len(right) else right
            with one_blas_thread():
                return np.asarray(cho_solve(cho_factor(self.of_fields), right))
        except (conjugate_gradients.NotSolvedError, np.linalg.LinAlgError):
            raise InputError(SINGULAR) from None

    def inverse(self) -> np.ndarray:
        """The variance at a point needs entries of S⁻¹ itself, for all pairs of observations near it."""
        from scipy.linalg.lapack import dpotrf, dpotri

        if not len(self.P):
            return np.empty((0, 0))
        own = self.of_fields
        dense = own.copy(order="F") if isinstance(own, np.ndarray) else own.toarray(order="F")
        with one_blas_thread():
            if self.P.shape[1]:
                dense += self.P @ self.P.T
            factor, failed = dpotrf(dense, overwrite_a=True)
            if failed:
                raise InputError(SINGULAR)
            inverse = dpotri(factor, overwrite_c=True)[0].T
        for i in range(len(inverse)):
            inverse[:i, i] = inverse[i, :i]
        return np.asarray(inverse)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not (a.size and b.size):
        return np.zeros(a.shape[:1] + b.shape[1:])
    with one_blas_thread():
        return np.asarray(a @ b)


def _root(inverse: np.ndarray, values: int) -> np.ndarray:
    """F with F Fᵀ = S⁻¹. Each of so many state values will carry a row of Hᵀ F."""
    if values * len(inverse) > _MOST_ROOT_ENTRIES:
        raise InputError(
            f"The exact analysis error of {len(inverse):,} observations whose footprints read {values:,} "
            "values is too large to find. Ask for totals= instead, average the observations, or take the "
            "spread of an ensemble."
        )
    with one_blas_thread():
        eigenvalues, vectors = np.linalg.eigh(inverse)
    return np.asarray(vectors * np.sqrt(np.maximum(eigenvalues, 0.0)))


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
