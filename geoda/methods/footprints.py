"""The exact H B Hᵀ of observations that are sums over many state values, and of parameters.

A point observation is a row of a table, and its covariances follow from its place (equation 10). A footprint
is a sparse sum of such rows: the state values that it reads. Parameters have no place. With a root of their
covariance, B = Λ Λᵀ, they add P Pᵀ to S, where P = H Λ. They are independent of the fields.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import padded, scratch
from geoda.kernels.footprints import add_covariances
from geoda.kernels.schur import CovarianceTerm
from geoda.kernels.scope import Scope
from geoda.kernels.sphere import search_points
from geoda.kernels.table import ObservationTable

if TYPE_CHECKING:
    from scipy.sparse import csr_array

TOTALS = -1
"""The source of the footprints of totals, which are never assimilated."""


class Footprint(NamedTuple):
    """What one linear set reads of one variable."""

    source: int
    variable: str
    is_parameter: bool
    values: ObservationTable
    """A row for each value read, whose anomalies and static error are in the variable's own units."""
    matrix: "csr_array"
    """(observation, value): the sensitivity, for every observation of the set."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """The parameters that have a static covariance."""

    static_column: Mapping[str, int]
    """Each one's column of a table's `static`."""
    correlation_roots: Mapping[str, np.ndarray]
    """A root of the correlation among the elements, for those whose elements are not independent."""

    def root(self, name: str, deviations: np.ndarray, of: "csr_array | np.ndarray") -> np.ndarray:
        """`of` (any, element) times Λ, for a parameter with these standard deviations."""
        scaled = of * np.nan_to_num(deviations)
        if name in self.correlation_roots:
            return np.asarray(scaled @ self.correlation_roots[name])
        return scaled if isinstance(scaled, np.ndarray) else np.asarray(scaled.toarray())


NO_PARAMETERS = Parameters({}, {})


def rows_of(footprint: Footprint, table: ObservationTable, totals: int) -> "csr_array":
    """The footprint's sensitivity for the rows of a table, over their errors, and then for so many totals."""
    from scipy.sparse import csr_array

    if footprint.source == TOTALS:
        rows, numbers, factors = len(table) + np.arange(totals), np.arange(totals), np.ones(totals)
    else:
        rows = np.flatnonzero(table.source == footprint.source)
        numbers, factors = table.number[rows], 1 / table.error[rows]
    picked = (
        csr_array((factors, (rows, numbers)), (len(table) + totals, footprint.matrix.shape[0]))
        @ footprint.matrix
    )
    picked.sort_indices()
    return picked


def covariances(
    values: ObservationTable,
    terms: Sequence[CovarianceTerm],
    left: "csr_array",
    right: "csr_array | None" = None,
) -> np.ndarray:
    """Lᵀ B R, with B the tapered covariance among the rows of `values`. Without R, the diagonal of Lᵀ B L."""
    out = np.zeros((1, left.shape[1]) if right is None else (left.shape[1], right.shape[1]))
    for term in terms if len(values) else ():
        scope, order = Scope.of(values, [term.cutoffs])
        factor, width = scratch(*term.observed.shape), term.observed.shape[1]
        factor[:, :width] = np.nan_to_num(term.observed[order])
        sides = (each[order] for each in (left, left if right is None else right))
        first, second = (
            (each.indptr.astype(np.int64), each.indices.astype(np.int32), each.data) for each in sides
        )
        points = search_points(values.latitude[order], values.longitude[order])
        add_covariances(
            out, np.empty(out.shape[1]), first, second, points, scope, factor, padded(width), right is None
        )
    return out[0] if right is None else out
