"""The ensemble Kalman filter with perturbed observations, whose covariances are tapered by a Schur product.

Houtekamer and Mitchell (2001), Monthly Weather Review 129, 123-137.

X and Y hold the anomalies of N members and of their H(x), d the innovations, and E the centred noise that
perturbs the observations. C is the taper, and ∘ multiplies element by element. As on the theory page:

    (10) B Hᵀ = C ∘ X Yᵀ / (N − 1),   H B Hᵀ = C ∘ Y Yᵀ / (N − 1)
    (11) S = H B Hᵀ + R,   S [z, Z] = [d, E − Y];   the mean moves by B Hᵀ z, and X → X + B Hᵀ Z

With a static covariance, B is that of `hybrid`.
"""

from dataclasses import dataclass

import numpy as np

from geoda.kernels.table import ObservationTable
from geoda.methods.base import Method
from geoda.methods.lenkf import Lenkf
from geoda.methods.observation_space import ObservationSpace


def enkf(
    members: np.ndarray,
    simulated: np.ndarray,
    value: np.ndarray,
    R: np.ndarray,
    E: np.ndarray,
    C: np.ndarray,
    C_observed: np.ndarray,
) -> np.ndarray:
    """The analysis of `members` (state, member), whose H(x) is `simulated` (observation, member).

    The taper C is (state, observation), and `C_observed` is that among the observations.
    """
    N = members.shape[1]
    X = members - members.mean(axis=1, keepdims=True)
    Y = simulated - simulated.mean(axis=1, keepdims=True)
    BHt = C * (X @ Y.T) / (N - 1)
    S = C_observed * (Y @ Y.T) / (N - 1) + R
    return np.asarray(members + BHt @ np.linalg.solve(S, value[:, None] + E - simulated))


@dataclass(frozen=True)
class Enkf(ObservationSpace):
    """`enkf` as a method: S is sparse, and B Hᵀ is applied domain by domain."""

    @property
    def perturbs(self) -> bool:
        return True

    def for_parameters(self, *, in_covariance: bool) -> Method:
        # Beside a tapered S, an untapered B Hᵀ would count the same information many times over.
        alone = Lenkf(
            self.localization, self.error_models, self.correlated, linear_sources=self.linear_sources
        )
        return self if in_covariance else alone.for_parameters(in_covariance=False)

    def right_sides(self, table: ObservationTable) -> np.ndarray:
        noise = table.perturbations.reshape(table.anomalies.shape)
        return np.column_stack([table.innovation, noise - table.anomalies])
