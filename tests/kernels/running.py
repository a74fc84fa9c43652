"""The LETKF on plain arrays, in one call."""

from typing import NamedTuple

import numpy as np

from geoda.kernels.columns import letkf_solver
from geoda.kernels.domain import Domain, update
from geoda.kernels.filters import global_solver


class Update(NamedTuple):
    observation_count: object
    moments: list


def _domain(blocks, latitude, longitude, members):
    everyone = np.arange(len(blocks[0].prior))
    in_use = everyone if members is None else everyone[np.asarray(members)]
    return Domain(blocks, *np.broadcast_arrays(latitude, longitude), in_use)


def update_locally(blocks, latitude, longitude, table, cutoffs, *, inflation=1.0, members=None):
    domain = _domain(blocks, latitude, longitude, members)
    moments = update(domain, letkf_solver(domain, table, cutoffs), inflation)
    return Update(domain.counts.reshape(domain.latitude.shape), moments)


def update_globally(blocks, transform, *, inflation=1.0, members=None):
    domain = _domain(blocks, *np.zeros((2, *blocks[0].prior.shape[3:])), members)
    return Update(None, update(domain, global_solver(domain, transform), inflation))
