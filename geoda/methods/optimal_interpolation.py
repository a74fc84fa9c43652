"""Optimal interpolation: the best linear estimate from a single state, whose error covariance B is given.

Lorenc (1981), Monthly Weather Review 109, 701-721.

B is static, or that of a fixed ensemble, or the blend of the two in `hybrid`. As on the theory page:

    (11) S = H B Hᵀ + R,   S z = d;   x_a = x_b + B Hᵀ z
    (12) Aᵢᵢ = Bᵢᵢ − kᵢ S⁻¹ kᵢᵀ, with kᵢ row i of B Hᵀ
"""

from dataclasses import dataclass

import numpy as np

from geoda.engine.limits import Memory
from geoda.errors import InputError
from geoda.kernels.batch import Batch
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.table import ObservationTable
from geoda.methods.local import MOST_DENSE
from geoda.methods.observation_space import ObservationSpace, Solved


def optimal_interpolation(
    background: np.ndarray,
    variance: np.ndarray,
    d: np.ndarray,
    BHt: np.ndarray,
    HBHt: np.ndarray,
    R: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The analysis and its error variance, from the background and its own, all (state,)."""
    K = np.linalg.solve(HBHt + R, BHt.T).T  # B Hᵀ S⁻¹
    return background + K @ d, variance - (K * BHt).sum(axis=1)


@dataclass(frozen=True)
class OptimalInterpolation(ObservationSpace):
    """`optimal_interpolation` as a method. It gives the domain the spreads that one state cannot show."""

    inflation: float = 1.0
    """The factor on the covariance of the fixed ensemble."""
    analysis_error: bool = False

    def require_room(self, places: list[np.ndarray], memory: Memory) -> None:
        if self.analysis_error and not self.kriging and (count := sum(map(len, places))) > MOST_DENSE:
            raise InputError(
                f"The exact analysis error takes at most {MOST_DENSE:,} observations, found {count:,}. Give "
                "neighbours=60, thin or average them, or make an ensemble with geoda.perturb and take the "
                "spread of its analysis."
            )
        super().require_room(places, memory)

    @property
    def explains_variance(self) -> bool:
        return self.analysis_error

    def solver(self, domain: Domain, table: ObservationTable, shared: Solved) -> Solver:
        variance = np.zeros((domain.latitude.size, domain.values))
        if self.kriging:  # It finds the spreads itself, which a `Trend` makes depend on the state.
            wanted = ("prior_spread", "analysis_spread")[: 1 + self.analysis_error]
            domain.statistics.update({name: variance.copy() for name in wanted})
            return self.gain(domain, table, shared, fixed_inflation=self.inflation)
        if domain.static is not None:
            variance += self.static_weight * np.square(domain.static).sum(axis=2)
        if domain.fixed is not None:
            factor = (1 - self.static_weight) * self.inflation / (domain.fixed.shape[2] - 1)
            variance += factor * np.square(domain.fixed).sum(axis=2)
        domain.statistics["prior_spread"] = np.sqrt(variance)
        if not self.analysis_error:
            return self.gain(domain, table, shared, fixed_inflation=self.inflation)
        explained = np.zeros_like(variance)
        spread = domain.statistics["analysis_spread"] = np.empty_like(variance)
        gain = self.gain(domain, table, shared, fixed_inflation=self.inflation, explained=explained)

        def with_error(batch: Batch, columns: slice) -> None:
            gain(batch, columns)
            spread[columns] = np.sqrt(np.maximum(variance[columns] - explained[columns], 0.0))

        return with_error
