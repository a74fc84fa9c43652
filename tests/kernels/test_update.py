from dataclasses import replace

import numpy as np
import pytest

from geoda.kernels.domain import Block
from geoda.kernels.filters import global_transform
from geoda.kernels.table import Cutoffs, ObservationTable
from tests.kernels.reference import dense_letkf, grid, haversine_km, random_table, svd_transform
from tests.kernels.running import update_globally, update_locally

TILE = grid([-4, 3], [-5, 0, 6])
ALL_TAPERS = Cutoffs(1200, vertical=2.5, time=70)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def block_of(prior, height=None, time=None):
    return Block(prior, np.full_like(prior, -1.0), height, time)


def random_block(rng, members, times=2, levels=3, shape=(2, 3), dtype=np.float64):
    prior = (280 + rng.normal(size=(members, times, levels, *shape))).astype(dtype)
    return block_of(prior, rng.uniform(0, 5, (times, levels, *shape)), np.linspace(20, 70, times))


def error_in_spreads(block, expected):
    return np.max(np.abs(block.analysis - expected) / block.prior.std(axis=0, ddof=1))


def same_bits(a, b):
    return a.shape == b.shape and a.tobytes() == b.tobytes()


@pytest.mark.parametrize("members", [2, 3, 13, 32, 40])
@pytest.mark.parametrize("count", [1, 12, 300])
@pytest.mark.parametrize(
    "cutoffs", [Cutoffs(1200), Cutoffs(1200, vertical=2.5), Cutoffs(900, time=70), ALL_TAPERS]
)
def test_equals_the_dense_letkf(rng, members, count, cutoffs):
    table, block = random_table(rng, count, members, layers=1 + 3 * (members % 2)), random_block(rng, members)
    update_locally([block], *TILE, table, cutoffs, inflation=1.2)
    assert error_in_spreads(block, dense_letkf(block, *TILE, table, cutoffs, 1.2)) < 1e-9


@pytest.mark.parametrize("error", [100, 1, 0.2, 0.04, 1e-3, 1e-5])
@pytest.mark.parametrize("sharing", [1, 4, 60])
@pytest.mark.parametrize(("members", "count"), [(5, 40), (40, 6), (40, 36), (40, 200), (75, 30)])
def test_every_solver_is_exact_with_duplicates_and_any_error(rng, error, sharing, members, count):
    table = random_table(rng, count, members, error=error)
    table = table.take(np.r_[:count, : count // 3])
    table = replace(table, innovation=table.innovation + rng.normal(size=len(table)))
    block = random_block(rng, members, 1, sharing)
    update_locally([block], *TILE, table, Cutoffs(2500))
    expected = dense_letkf(block, *TILE, table, Cutoffs(2500), transform=svd_transform)
    assert error_in_spreads(block, expected) < 1e-9


def test_accurate_and_vague_observations_together(rng):
    table = ObservationTable.concatenate([random_table(rng, 5, 24, error=1e-3), random_table(rng, 90, 24)])
    block = random_block(rng, 24)
    update_locally([block], *TILE, table, ALL_TAPERS)
    assert (
        error_in_spreads(block, dense_letkf(block, *TILE, table, ALL_TAPERS, transform=svd_transform)) < 1e-9
    )


@pytest.mark.parametrize(
    ("count", "error", "levels"), [(20, 1e-3, 2), (800, 1, 2), (800, 1, 400), (300, 0.4, 1)]
)
def test_750_members(rng, count, error, levels):
    table, tile = random_table(rng, count, 750, error=error), grid([0], [0])
    block = random_block(rng, 750, 1, levels, (1, 1))
    update_locally([block], *tile, table, Cutoffs(3000))
    assert (
        error_in_spreads(block, dense_letkf(block, *tile, table, Cutoffs(3000), transform=svd_transform))
        < 1e-9
    )


def test_an_iteration_that_does_not_converge_hands_over_to_a_dense_solver(rng):
    members, tile = 400, grid([0], [0])
    directions = np.linalg.qr(np.column_stack([np.ones(members), rng.normal(size=(members, 330))]))[0].T[1:]
    anomalies = np.sqrt(np.geomspace(1e-3, 65, 330) * (members - 1))[:, None] * directions
    table = replace(
        random_table(rng, 330, members, extent=0), anomalies=anomalies, innovation=np.full(330, 1e3)
    )
    block = random_block(rng, members, 1, 2, (1, 1))
    block.prior[:, 0, 0, 0, 0] = directions[-1]  # An eigenvector converges at once.
    update_locally([block], *tile, table, Cutoffs(100))
    assert error_in_spreads(block, dense_letkf(block, *tile, table, Cutoffs(100))) < 1e-8


@pytest.mark.parametrize("error", [1e-8, 1e-30, 1e-100])
@pytest.mark.parametrize("count", [3, 60])
def test_a_perfect_observation_is_matched(rng, error, count):
    block, tile = random_block(rng, 20, 1, 1, (1, 1)), grid([0], [0])
    x = block.prior.ravel() - block.prior.mean()
    table = replace(
        random_table(rng, count, 20),
        anomalies=np.tile(x / error, (count, 1)),
        innovation=np.full(count, 0.5 / error),
    )
    update_locally([block], *tile, table, Cutoffs(5000))
    np.testing.assert_allclose(block.analysis, block.prior.mean() + 0.5, atol=1e-6, rtol=0)


def test_missing_heights_and_times_are_not_tapered(rng):
    table, block = random_table(rng, 80, 10, layers=3), random_block(rng, 10)
    table.heights[::3, 0] = table.time[::4] = block.height[0, 1] = block.time[1] = np.nan
    table = ObservationTable.concatenate(
        [table, random_table(rng, 20, 10), random_table(rng, 5, 10, layers=0)]
    )
    bare = block_of(block.prior)
    update_locally([block, bare], *TILE, table, ALL_TAPERS)
    for each in (block, bare):
        assert error_in_spreads(each, dense_letkf(each, *TILE, table, ALL_TAPERS)) < 1e-9


def test_unlike_blocks_with_any_strides_and_their_moments(rng):
    table = random_table(rng, 100, 9)
    single = random_block(rng, 9, 1, 4, dtype=np.float32)
    reversed_axes = rng.normal(size=(6, 2, 2, 3, 9)).T[..., ::-2]
    reversed_axes.flags.writeable = False
    double = block_of(reversed_axes, np.array([1.0, 4.0])[:, None, None], np.array([0.0, 50.0, 50.0]))
    update = update_locally([single, double], *TILE, table, ALL_TAPERS, inflation=1.5)
    for block, moments, tolerance in zip((single, double), update.moments, (2e-5, 1e-9), strict=True):
        expected, prior = dense_letkf(block, *TILE, table, ALL_TAPERS, 1.5), block.prior.astype(float)
        for found, wanted in [
            (block.analysis, expected),
            (moments.prior_mean, prior.mean(axis=0)),
            (moments.prior_spread, np.sqrt(1.5) * prior.std(axis=0, ddof=1)),
            (moments.analysis_mean, expected.mean(axis=0)),
            (moments.analysis_spread, expected.std(axis=0, ddof=1)),
        ]:
            assert found.dtype == block.prior.dtype
            np.testing.assert_allclose(found, wanted, atol=tolerance, rtol=0)


@pytest.mark.parametrize("inflation", [1.0, 1.3])
@pytest.mark.parametrize("local", [True, False])
def test_masked_constant_and_unused_values_keep_their_bits(rng, inflation, local):
    block, table = random_block(rng, 7, dtype=np.float32), random_table(rng, 50, 5)
    members = [0, 2, 3, 5, 6]
    clean = block_of(block.prior[members], block.height, block.time)
    block.prior[1] = np.nan
    block.prior[:, 0, 0, 0, 0] = np.nan
    block.prior.view(np.uint32)[2, 0, 1, 0, 0] = 0x7F800123  # A signalling NaN would not survive a cast.
    block.prior[3, 0, 2, 0, 0] = np.inf
    block.prior[:, 1, 0, 0, 0] = 0.1
    kept = np.zeros(block.prior.shape[1:], bool)
    kept[0, :, 0, 0] = kept[1, 0, 0, 0] = True
    for each, in_use in [(clean, None), (block, members)]:
        if local:
            update = update_locally([each], *TILE, table, ALL_TAPERS, inflation=inflation, members=in_use)
        else:
            update = update_globally([each], global_transform(table), inflation=inflation, members=in_use)
    assert same_bits(block.analysis[:, kept], block.prior[:, kept])
    assert same_bits(block.analysis[[1, 4]], block.prior[[1, 4]])
    assert same_bits(block.analysis[members][:, ~kept], clean.analysis[:, ~kept])
    moments = update.moments[0]
    assert moments.partly_missing == 2
    assert np.isnan(moments.analysis_mean[0, :, 0, 0]).all()
    assert moments.analysis_spread[1, 0, 0, 0] == 0


@pytest.mark.parametrize("why", ["far", "above", "later", "no spread", "none", "no position"])
def test_points_out_of_reach_are_only_inflated(rng, why):
    table, tile = random_table(rng, 30, 6), TILE
    block = random_block(rng, 6)
    block.prior[:] -= 280 + rng.normal(size=block.prior.shape) / 1e3
    table = {
        "far": replace(table, longitude=table.longitude + 90),
        "above": replace(table, heights=table.heights + 8),
        "later": replace(table, time=table.time + 140),
        "no spread": replace(table, anomalies=0 * table.anomalies),
        "none": table.take(slice(0)),
    }.get(why, table)
    if why == "no position":
        tile = (TILE[0] * np.nan, TILE[1])
    update_locally([block], *tile, table, ALL_TAPERS)
    assert same_bits(block.analysis, block.prior)
    update_locally([block], *tile, table, ALL_TAPERS, inflation=4)
    np.testing.assert_allclose(block.analysis, 2 * block.prior - block.prior.mean(axis=0), atol=1e-14)


@pytest.mark.parametrize("cutoff", [0.5, 300, 2500, 9990, 10020, 15000, 20100, 60000, np.inf])
def test_any_cutoff_anywhere_on_the_sphere(rng, cutoff):
    tile = grid([-90, -71, 0, 44, 89.9, 90], [-180, -0.1, 0, 95, 179.9, 359, 725])
    table = replace(
        random_table(rng, 600, 4),
        latitude=np.r_[tile[0].ravel(), np.degrees(np.arcsin(rng.uniform(-1, 1, 558)))],
        longitude=np.r_[tile[1].ravel() - 360, rng.uniform(-400, 400, 558)],
    )
    block = random_block(rng, 4, 1, 1, tile[0].shape)
    update = update_locally([block], *tile, table, Cutoffs(cutoff))
    distances = haversine_km(tile[0][..., None], tile[1][..., None], table.latitude, table.longitude)
    assert update.observation_count.dtype == np.int32
    np.testing.assert_array_equal(update.observation_count, (distances < cutoff).sum(axis=-1))
    assert error_in_spreads(block, dense_letkf(block, *tile, table, Cutoffs(cutoff))) < 1e-8


def tied_table(rng, members, error):
    """Rows that differ in one thing only, whichever that is."""
    base, other = (random_table(rng, 60, members, error=error, layers=2) for _ in range(2))
    names = ["latitude", "anomalies", "innovation", "time", "heights", "height_weights"]
    return ObservationTable.concatenate(
        [base, base, *(replace(base, **{n: getattr(other, n)}) for n in names)]
    )


@pytest.mark.parametrize("cutoffs", [Cutoffs(400), Cutoffs(500, vertical=2, time=60)])
@pytest.mark.parametrize("error", [1, 1e-3])
def test_same_bits_for_any_tile_row_order_and_rows_out_of_reach(rng, cutoffs, error):
    latitude, longitude = grid(np.linspace(-13, 13, 9), np.linspace(-13, 13, 11))
    table, whole = tied_table(rng, 27, error), random_block(rng, 27, 2, 60, latitude.shape)
    whole.height[:] = whole.height.round()
    moments = update_locally([whole], latitude, longitude, table, cutoffs, inflation=1.1).moments[0]
    far = replace(random_table(rng, 9, 27, layers=5), longitude=np.full(9, 120.0))
    for trial in range(12):
        y, x = rng.integers(9), rng.integers(11)
        cut = np.s_[..., y : y + rng.integers(1, 4), x : x + rng.integers(1, 4)]
        distances = haversine_km(
            latitude[cut][..., None], longitude[cut][..., None], table.latitude, table.longitude
        )
        rows = table.take(rng.permutation(np.flatnonzero((distances < 510).any(axis=(0, 1)))))
        rows = ObservationTable.concatenate([far, rows]) if trial % 2 else rows
        part = block_of(np.asfortranarray(whole.prior[cut]), whole.height[cut], whole.time)
        update = update_locally([part], latitude[cut], longitude[cut], rows, cutoffs, inflation=1.1)
        assert same_bits(part.analysis, whole.analysis[cut])
        assert same_bits(update.moments[0].analysis_spread, moments.analysis_spread[cut])


def test_poles_and_a_repeated_meridian_stay_single_valued(rng):
    tile = grid([-90, 80, 90], np.arange(0, 361, 45))
    table = replace(
        random_table(rng, 300, 12),
        latitude=rng.choice([-1, 1], 300) * rng.uniform(75, 90, 300),
        longitude=rng.uniform(0, 360, 300),
    )
    block = block_of(np.broadcast_to(rng.normal(size=(12, 1, 2, 3, 1)), (12, 1, 2, 3, 9)))
    update_locally([block], *tile, table, Cutoffs(1500))
    assert not np.ptp(block.analysis[..., [0, 2], :], axis=-1).any()
    assert same_bits(block.analysis[..., 0], block.analysis[..., -1])
    assert np.ptp(block.analysis[..., 1, :], axis=-1).all()


def test_the_global_update_has_the_kalman_mean_and_covariance(rng):
    block = random_block(rng, 11)
    x, h = block.prior.reshape(11, -1).T, rng.normal(size=(20, 36))
    d, anomalies = rng.normal(size=20), np.sqrt(1.4) * (x - x.mean(axis=1, keepdims=True))
    table = replace(random_table(rng, 20, 11), anomalies=h @ anomalies, innovation=d)
    update_globally([block], global_transform(table), inflation=1.4)
    b = 1.4 * np.cov(x)
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + np.eye(20))
    analysis = block.analysis.reshape(11, -1).T
    np.testing.assert_allclose(analysis.mean(axis=1), x.mean(axis=1) + gain @ d, atol=1e-9, rtol=0)
    np.testing.assert_allclose(np.cov(analysis), b - gain @ h @ b, atol=1e-9, rtol=0)


@pytest.mark.parametrize("error", [1, 1e-3])
def test_the_global_transform_is_exact_and_ignores_row_order(rng, error):
    table = tied_table(rng, 21, error)
    transform = global_transform(table)
    expected = svd_transform(table.anomalies, table.innovation, np.ones(len(table)))
    np.testing.assert_allclose(transform, expected, atol=1e-10, rtol=0)
    assert same_bits(transform, global_transform(table.take(rng.permutation(len(table)))))


def test_a_global_update_without_observations_keeps_the_bits(rng):
    block = block_of(rng.normal(size=(5, 1, 2, 3, 4)))
    update_globally([block], global_transform(random_table(rng, 0, 5)))
    assert same_bits(block.analysis, block.prior)


@pytest.mark.parametrize(("levels", "shape"), [(0, (2, 3)), (2, (0, 3)), (2, (2, 0))])
def test_empty_blocks(rng, levels, shape):
    block = random_block(rng, 4, 1, levels, shape)
    update = update_locally(
        [block], np.zeros(shape), np.zeros(shape), random_table(rng, 5, 4), Cutoffs(9000, 1)
    )
    assert update.moments[0].prior_mean.shape == (1, levels, *shape)
    np.testing.assert_array_equal(update.observation_count, np.full(shape, 5))


def test_what_the_kernels_take_on_trust_is_checked(rng):
    block, table = random_block(rng, 4), random_table(rng, 5, 4)
    with pytest.raises(ValueError, match="5 members"):
        update_locally([block], *TILE, random_table(rng, 5, 5), ALL_TAPERS)
    with pytest.raises(ValueError, match="domain"):
        update_locally([block], *grid([0], [0]), table, ALL_TAPERS)
    with pytest.raises(ValueError, match="finite"):
        update_locally([block], *TILE, replace(table, innovation=np.full(5, np.nan)), ALL_TAPERS)
    with pytest.raises(ValueError, match="like the prior"):
        Block(block.prior, block.analysis.astype(np.float32))
    with pytest.raises(ValueError, match="one row per observation"):
        replace(table, time=np.zeros(4))
    with pytest.raises(ValueError, match="positive"):
        Cutoffs(np.nan)
