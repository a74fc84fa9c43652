"""The routes for observations on shared levels, and for long tables without localization."""

from dataclasses import replace

import numpy as np
import pytest

from geoda.kernels.domain import Block
from geoda.kernels.filters import global_transform
from geoda.kernels.table import Cutoffs
from tests.kernels.reference import dense_letkf, grid, random_table, svd_transform
from tests.kernels.running import update_locally


def on_levels(rng, members, error):
    table = random_table(rng, 400, members, error=error)
    heights = table.heights.round()
    heights[:20] = np.nan
    time = rng.choice([0.0, 60.0, np.nan], len(table))
    return replace(table, heights=heights, time=time, height_weights=rng.choice([0.5, 1.0], heights.shape))


def analyse(prior, positions, table, cutoffs):
    heights = np.array([0, 1, 1, 2.5, 4, 5, 30, np.nan])[:, None, None]
    block = Block(prior, np.empty_like(prior), heights, np.array([10.0, 70.0]))
    update_locally([block], *positions, table, cutoffs)
    return block


@pytest.mark.parametrize("members", [5, 37])
@pytest.mark.parametrize("error", [3.0, 0.3, 1e-3])
@pytest.mark.parametrize("cutoffs", [Cutoffs(1900, 3), Cutoffs(2500, 2, 80)])
def test_observations_on_shared_levels_are_exact_in_any_order_and_tile(members, error, cutoffs):
    rng = np.random.default_rng(0)
    table, positions = on_levels(rng, members, error), grid([0, 3], [1])
    prior = rng.normal(size=(members, 2, 8, 2, 1))
    block = analyse(prior, positions, table, cutoffs)
    expected = dense_letkf(block, *positions, table, cutoffs, transform=svd_transform)
    assert (abs(block.analysis - expected) / prior.std(axis=0, ddof=1)).max() < 1e-9
    alone = analyse(prior[:, :, :, 1:], grid([3], [1]), table.take(rng.permutation(len(table))), cutoffs)
    np.testing.assert_array_equal(alone.analysis, block.analysis[:, :, :, 1:])


@pytest.mark.parametrize("members", [2, 16, 37])
@pytest.mark.parametrize("error", [100.0, 1.0, 1e-3])
def test_a_long_table_gives_the_exact_global_transform_in_any_order(members, error):
    rng = np.random.default_rng(1)
    table = random_table(rng, 5003, members, error=error)
    transform = global_transform(table)
    expected = svd_transform(table.anomalies, table.innovation, np.ones(len(table)))
    anomalies = np.eye(members) - 1 / members
    np.testing.assert_allclose(anomalies @ transform, anomalies @ expected, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(global_transform(table.take(rng.permutation(len(table)))), transform)


def test_a_long_table_without_spread_changes_nothing():
    table = random_table(np.random.default_rng(2), 5000, 6)
    np.testing.assert_array_equal(global_transform(replace(table, anomalies=np.zeros((5000, 6)))), np.eye(6))
