import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from geoda.errors import InputError
from geoda.state.layout import describe
from tests.state.states import grid_of, interpolate, is_inside, smooth, state

RANDOM = np.random.default_rng(0)
PLACES = (
    np.concatenate([RANDOM.uniform(-90, 90, 3000), [90, -90, 89.9, -89.9]]),
    RANDOM.uniform(-400, 400, 3004),
)


def test_uneven_regional_grid_matches_scipy():
    random = np.random.default_rng(1)
    lat, lon = np.sort(random.uniform(-30, 50, 12)), np.sort(random.uniform(20, 100, 15))
    places = random.uniform(-40, 60, 500), random.uniform(10, 110, 500)
    expected = RegularGridInterpolator((lat, lon), smooth(lat[:, None], lon), bounds_error=False)(places)
    assert 100 < np.isnan(expected).sum() < 400
    np.testing.assert_allclose(interpolate(grid_of(lat, lon), smooth, *places), expected, atol=1e-13)


@pytest.mark.parametrize("pole_rows", [True, False])
def test_global_error_is_second_order_over_seam_and_poles(pole_rows):
    def worst(step):
        lat = np.arange(-90, 90.1, step) if pole_rows else np.arange(-90 + step / 2, 90, step)
        found = interpolate(grid_of(lat, np.arange(0, 360, step)), smooth, *PLACES)
        return np.abs(found - smooth(*PLACES)).max()

    assert 3.5 < worst(4.0) / worst(2.0) < 4.5


def test_polar_cap_is_second_order():
    def worst(step):
        grid = grid_of(np.arange(-90 + step / 2, 90, step), np.arange(0, 360, step))
        lat, lon = np.tile([90 - step / 4, step / 8 - 90], 50), np.linspace(0, 359, 100)
        return np.abs(interpolate(grid, smooth, lat, lon) - smooth(lat, lon)).max()

    assert 3.5 < worst(4.0) / worst(2.0) < 4.5


LON = np.arange(0.0, 360, 10)


@pytest.mark.parametrize(
    "longitude",
    [LON - 180, np.roll(LON, 7), LON[::-1], (LON + 180) % 360 - 180, np.append(LON, 360), LON + 720],
    ids=["centred", "rolled", "westward", "wrapped", "repeated", "turned"],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_storage_of_a_global_grid_changes_nothing(longitude, direction):
    lat = np.arange(-85.0, 90, 10)
    expected = interpolate(grid_of(lat, LON), smooth, *PLACES)
    found = interpolate(grid_of(lat[::direction], longitude), smooth, *PLACES)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_corners_come_in_one_geographic_order():
    flipped = state().isel(lat=slice(None, None, -1), lon=slice(None, None, -1))
    for dataset in (state(), flipped, flipped.transpose()):
        grid = describe(dataset).field("t").horizontal
        assert grid.dims == dataset["t"].dims
        assert grid.shape == dataset["t"].shape
        stencil = grid.locate(np.array([12.0]), np.array([14.0]))
        lat, lon = (centre.ravel()[stencil.columns[0]].tolist() for centre in grid.centres())
        assert (lat, lon) == ([10, 10, 20, 20], [10, 20, 10, 20])
        np.testing.assert_allclose(stencil.weights[0], [0.48, 0.32, 0.12, 0.08])


@pytest.mark.parametrize(
    ("longitude", "middle"),
    [
        ([350, 355, 0, 5, 10], 0),
        ([0, 5, 10, 350, 355], 0),
        ([-10, -5, 0, 5, 10], 0),
        ([170, 175, -180, -175, -170], 180),
        ([190, 185, 180, 175, 170], 180),
    ],
)
def test_region_across_a_seam(longitude, middle):
    grid = grid_of([0, 5], longitude)
    assert all(is_inside(grid, 2, middle + np.array([-10, -2, 0, 7, 10, 358, -353])))
    assert not any(is_inside(grid, 2, middle + np.array([-10.01, 10.01, 90, 180])))


def test_a_missing_column_or_polar_row_is_not_bridged():
    assert is_inside(grid_of([0, 5], LON[:-1]), 2, [335, 345, 355]) == [True, False, False]
    assert is_inside(grid_of(np.arange(-60, 61, 10), LON), [60, 61, -61, 90], 5) == [
        True,
        False,
        False,
        False,
    ]
    assert is_inside(grid_of(np.arange(5, 90, 10), LON), [89, 4, -89], 5) == [True, False, False]
    assert is_inside(grid_of(np.arange(5, 90, 10), LON[:10]), [85, 89], 5) == [True, False]


def test_gaussian_latitudes_reach_the_poles():
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))
    assert all(is_inside(grid_of(lat, LON), [90, -90, 88], 33))


def test_a_pole_is_one_place():
    for grid in (grid_of([75, 85], LON), grid_of([80, 90], LON), grid_of([80, 90], [10, 20])):
        assert np.ptp(interpolate(grid, smooth, [90] * 3, [0, 15, 222])) == 0


def test_float32_boundary_is_inside():
    lat, lon = np.linspace(10.1, 12.7, 14), np.linspace(350.1, 359.7, 9)
    grid = grid_of(lat.astype("f4"), lon.astype("f4"))
    assert all(is_inside(grid, lat[[0, 0, -1, -1]], lon[[0, -1, 0, -1]] - [0, 0, 360, 360]))
    assert not any(is_inside(grid, [10.099, 11, 11], [355, 350.099, 359.701]))


def test_float32_repeated_column_is_used_once():
    lon = (np.arange(37) * 10 + 0.1).astype("f4")
    stencil = grid_of([0, 5], lon).locate(np.zeros(3), np.array([359.0, 360.1, 1.0]))
    assert stencil.inside.all()
    assert 36 not in stencil.columns % 37


def test_grid_points_have_all_the_weight():
    grid = grid_of(np.linspace(-3.3, 4.1, 9), np.linspace(-7.7, 9.1, 11))
    lat, lon = (centre.ravel() for centre in grid.centres())
    stencil = grid.locate(lat, lon % 360)
    np.testing.assert_array_equal(stencil.columns[stencil.weights > 0], np.arange(99))


@pytest.mark.parametrize("keep", [0, [0]], ids=["scalar", "length one"])
@pytest.mark.parametrize(
    ("dims", "inside"), [(["lat"], [1, 1, 0]), (["lon"], [1, 0, 1]), (["lat", "lon"], [1, 0, 0])]
)
def test_one_row_column_or_point(keep, dims, inside):
    dataset = state().isel(dict.fromkeys(dims, keep))
    grid = describe(dataset).field("t").horizontal
    assert grid.shape == (*dataset["t"].shape, 1, 1)[:2]
    found = interpolate(grid, lambda lat, lon: lat + 2 * lon, [10, 10, 15], [0, 4, 0])
    np.testing.assert_allclose(found, np.where(inside, [10, 18, 15], np.nan))


def test_a_single_ring_is_periodic():
    assert is_inside(grid_of([0], LON), [0, 1], 355) == [True, False]


def test_impossible_places_are_outside():
    grid = grid_of(np.arange(-85, 90, 10), LON)
    assert not any(is_inside(grid, [np.nan, 0, 0, 91], [0, np.nan, np.inf, 0]))
    assert grid.locate(np.empty(0), np.empty(0)).columns.shape == (0, 4)


@pytest.mark.parametrize(
    ("latitude", "message"),
    [
        ([0, 200], "latitude is 200"),
        ([5, 5], "5 occurs more than once"),
        ([0, np.nan], "missing"),
        ([], "empty"),
    ],
)
def test_bad_coordinates_are_named(latitude, message):
    with pytest.raises(InputError, match=f"{message}.*latitude="):
        grid_of(latitude, LON)
