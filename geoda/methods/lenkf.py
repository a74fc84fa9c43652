"""The ensemble Kalman filter with perturbed observations, solved locally.

Burgers, van Leeuwen and Evensen (1998), Monthly Weather Review 126, 1719-1724.

Member i assimilates y + εᵢ, with noise εᵢ drawn from R and centred. The εᵢ are the columns of E, and the
other letters are those of the LETKF:

    (5)  Ω = I + Yᵀ W Y / (N − 1),   w = Ω⁻¹ Yᵀ W d / (N − 1);   the mean moves by x w, and x → x G
    (8)  G = Ω⁻¹ (I + Yᵀ W E / (N − 1))
"""

from dataclasses import dataclass

import numpy as np

from geoda.kernels.filters import STOCHASTIC
from geoda.methods.local import LocalFilter


def lenkf(
    simulated: np.ndarray, value: np.ndarray, error: np.ndarray, weight: np.ndarray, E: np.ndarray
) -> np.ndarray:
    """T (member, member) for one local problem, given the noise E as (observation, member)."""
    N = simulated.shape[1]
    Y = simulated - simulated.mean(axis=1, keepdims=True)
    d = value - simulated.mean(axis=1)
    YtW = Y.T * weight / error**2
    inverse = np.linalg.inv(np.eye(N) + YtW @ Y / (N - 1))  # Ω⁻¹
    w = inverse @ YtW @ d / (N - 1)
    G = inverse @ (np.eye(N) + YtW @ E / (N - 1))
    return np.asarray(w[:, None] + G)


@dataclass(frozen=True)
class Lenkf(LocalFilter):
    """`lenkf` as a method, with the kernel that accelerates it."""

    transform = staticmethod(lenkf)
    kernel = STOCHASTIC
    has_kalman_mean = True

    @property
    def perturbs(self) -> bool:
        return True
