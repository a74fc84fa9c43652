"""Exact estimation for small systems, on arrays or labelled DataArrays.

The modules follow the equations of docs/theory.md: `analysis` has K1 to K13, with K6 in `square_roots`;
`whitening` K14 and K15; `filtering` K16 to K21; and `stability` K22 to K24. `arguments` reads the inputs.
"""

from geoda.kalman.analysis import analyse, information_content, smoothness_prior
from geoda.kalman.filtering import extended_kalman_filter, kalman_filter, kalman_smoother
from geoda.kalman.stability import observability, steady_state
from geoda.kalman.whitening import whiten_ar1

__all__ = [
    "analyse",
    "extended_kalman_filter",
    "information_content",
    "kalman_filter",
    "kalman_smoother",
    "observability",
    "smoothness_prior",
    "steady_state",
    "whiten_ar1",
]
