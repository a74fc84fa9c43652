"""The deterministic ensemble Kalman filter (DEnKF): the whole gain for the mean, and half for the anomalies.

Sakov and Oke (2008), Tellus A 60, 361-371, doi:10.1111/j.1600-0870.2007.00299.x.

It takes less spread away than the LETKF, whose letters these are:

    (5)  Ω = I + Yᵀ W Y / (N − 1),   w = Ω⁻¹ Yᵀ W d / (N − 1);   the mean moves by x w, and x → x G
    (7)  G = (I + Ω⁻¹) / 2
"""

from dataclasses import dataclass

import numpy as np

from geoda.kernels.filters import DETERMINISTIC
from geoda.methods.local import LocalFilter


def denkf(simulated: np.ndarray, value: np.ndarray, error: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """T (member, member) for one local problem, such that the analysis is `members @ T`."""
    N = simulated.shape[1]
    Y = simulated - simulated.mean(axis=1, keepdims=True)
    d = value - simulated.mean(axis=1)
    YtW = Y.T * weight / error**2
    inverse = np.linalg.inv(np.eye(N) + YtW @ Y / (N - 1))  # Ω⁻¹
    w = inverse @ YtW @ d / (N - 1)
    G = (np.eye(N) + inverse) / 2
    return np.asarray(w[:, None] + G)


@dataclass(frozen=True)
class Denkf(LocalFilter):
    """`denkf` as a method, with the kernel that accelerates it."""

    transform = staticmethod(denkf)
    kernel = DETERMINISTIC
    has_kalman_mean = True
