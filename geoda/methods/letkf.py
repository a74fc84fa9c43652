"""The local ensemble transform Kalman filter (LETKF), with the symmetric square root.

Hunt, Kostelich and Szunyogh (2007), Physica D 230, 112-126, doi:10.1016/j.physd.2006.11.008.

Y holds the anomalies of H(x) for N members, d the innovations, and W = D R⁻¹ the tapered precisions of the
observations in reach. x is the row of anomalies of one state value. As on the theory page:

    (5)  Ω = I + Yᵀ W Y / (N − 1),   w = Ω⁻¹ Yᵀ W d / (N − 1);   the mean moves by x w, and x → x G
    (6)  G = Ω^-½, the symmetric root
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geoda.kernels.columns import letkf_solver
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.filters import SQUARE_ROOT
from geoda.kernels.table import ObservationTable
from geoda.methods.gains import IN_USE, Gains
from geoda.methods.local import LocalFilter


def letkf(simulated: np.ndarray, value: np.ndarray, error: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """T (member, member) for one local problem, such that the analysis is `members @ T`."""
    N = simulated.shape[1]
    Y = simulated - simulated.mean(axis=1, keepdims=True)
    d = value - simulated.mean(axis=1)
    YtW = Y.T * weight / error**2
    eigenvalues, V = np.linalg.eigh(np.eye(N) + YtW @ Y / (N - 1))  # Ω = V Λ Vᵀ
    w = (V / eigenvalues) @ V.T @ YtW @ d / (N - 1)
    G = (V / np.sqrt(eigenvalues)) @ V.T
    return np.asarray(w[:, None] + G)  # The members' mean passes unchanged: G keeps it, and w sums to zero.


@dataclass(frozen=True)
class Letkf(LocalFilter):
    """`letkf` as a method, with the kernels that accelerate it."""

    transform = staticmethod(letkf)
    kernel = SQUARE_ROOT
    has_kalman_mean = True

    gains: Gains | None = field(default_factory=IN_USE.get, compare=False, kw_only=True)
    """Those of an earlier analysis, in a run that repeats its prior and its network."""

    def solver(self, domain: Domain, table: ObservationTable, shared: Any) -> Solver:
        is_plain = len(set(self.localization)) == 1 and not (shared or self.correlated or self.linear_sources)
        if is_plain and self.kernel is not None:
            cutoffs = self.localization[0]
            if self.gains is not None and cutoffs.vertical == cutoffs.time == np.inf:
                return self.gains.solver(domain, table, cutoffs)
            return letkf_solver(domain, table, cutoffs)
        return super().solver(domain, table, shared)
