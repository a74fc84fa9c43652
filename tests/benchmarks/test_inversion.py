"""A few seeds of the cycled inversion, whose benchmark measures its coverage."""

import numpy as np

from tests.benchmarks import inversion


def test_towers_and_a_satellite_find_a_doubled_source_and_a_boundary_offset():
    mean, spread, true = np.transpose([inversion.estimates(seed) for seed in range(4)], (1, 0, 2))
    assert (spread < 0.1 * (true - [1, 0])).all()
    assert (np.abs(mean - true) < 3 * spread).all()
    assert 0.5 < np.sqrt((((mean - true) / spread) ** 2).mean()) < 1.6
