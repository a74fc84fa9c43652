"""A hybrid: the mean is analysed with a blend of the ensemble's covariance and a static one.

Hamill and Snyder (2000), Monthly Weather Review 128, 2905-2919.

The static covariance has standard deviations σ, a correlation C_s and the weight β. With the letters of
`enkf`:

    (10) B Hᵀ   = (1 − β) C ∘ X Yᵀ / (N − 1) + β C_s ∘ σ (H σ)ᵀ
         H B Hᵀ = (1 − β) C ∘ Y Yᵀ / (N − 1) + β C_s ∘ (H σ) (H σ)ᵀ
    (11) S = H B Hᵀ + R,   S z = d;   the mean moves by B Hᵀ z

The anomalies are those of a local filter, which is given innovations of zero and so leaves the mean alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from geoda.engine.limits import Memory
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.table import ObservationTable
from geoda.methods.base import Method, Solution
from geoda.methods.footprints import Footprint
from geoda.methods.local import LocalFilter
from geoda.methods.observation_space import ObservationSpace


def hybrid_covariance(
    X: np.ndarray,
    Y: np.ndarray,
    C: np.ndarray,
    sigma: np.ndarray,
    H_sigma: np.ndarray,
    C_s: np.ndarray,
    beta: float,
) -> np.ndarray:
    """B Hᵀ (state, observation), for `optimal_interpolation`. With Y for X and H σ for σ, it is H B Hᵀ."""
    N = X.shape[1]
    return np.asarray((1 - beta) * C * (X @ Y.T) / (N - 1) + beta * C_s * np.outer(sigma, H_sigma))


@dataclass(frozen=True)
class Hybrid(ObservationSpace):
    """The solve in observation space for the mean, and `filter` for the anomalies."""

    filter: LocalFilter = field(kw_only=True)

    @property
    def perturbs(self) -> bool:
        return self.filter.perturbs

    @property
    def needs_local_observations(self) -> bool:
        return True

    @property
    def reach_km(self) -> float:
        return max(0.0 if self.kriging else super().reach_km, self.filter.reach_km)

    def require_room(self, places: list[np.ndarray], memory: Memory) -> None:
        self.filter.require_room(places, memory)
        super().require_room(places, memory)

    def for_parameters(self, *, in_covariance: bool) -> Method:
        everywhere = self.filter.for_parameters(in_covariance=in_covariance)
        return replace(self, filter=everywhere) if in_covariance else everywhere

    def prepare(self, table: ObservationTable, footprints: Sequence[Footprint] = ()) -> Solution:
        solved, of_filter = (
            super().prepare(table, footprints),
            self.filter.prepare(_without_innovations(table)),
        )
        return solved._replace(shared=(solved.shared, of_filter.shared))

    def solver(self, domain: Domain, table: ObservationTable, shared: Any) -> Solver:
        of_anomalies = self.filter.solver(domain, _without_innovations(table), shared[1])
        return self.gain(domain, table, shared[0], also=of_anomalies)


def _without_innovations(table: ObservationTable) -> ObservationTable:
    return replace(table, innovation=np.zeros(len(table)))
