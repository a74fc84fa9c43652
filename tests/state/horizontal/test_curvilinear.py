import numpy as np
import pytest

from tests.state.states import grid_of, interpolate, is_inside, smooth


def to_vectors(lat, lon):
    north, east = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def to_degrees(vectors):
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def warped(v, u, centre):
    """A sheared, bent patch around `centre`, for u and v from -1 to 1."""
    up, east = to_vectors(*centre), to_vectors(0, centre[1] + 90)
    x, y = 0.2 * (u + 0.8 * v + 0.1 * v * v), 0.15 * (v + 0.15 * np.sin(2 * u))
    return to_degrees(up + x[..., None] * east + y[..., None] * np.cross(up, east))


def patch(points, centre):
    return warped(
        *np.meshgrid(np.linspace(-1, 1, points), np.linspace(-1, 1, points + 2), indexing="ij"), centre
    )


CENTRES = pytest.mark.parametrize("centre", [(45, 0), (-20, 180), (90, 0), (-88, 70)])


@CENTRES
def test_recovers_the_bilinear_weights_that_made_a_point(centre):
    random = np.random.default_rng(0)
    lat, lon = patch(14, centre)
    j, i = random.integers(0, 13, 500), random.integers(0, 15, 500)
    t, s = random.uniform(0.001, 0.999, (2, 500))
    weights = np.stack([(1 - t) * (1 - s), (1 - t) * s, t * (1 - s), t * s], axis=1)
    columns = (j * 16 + i)[:, None] + [0, 1, 16, 17]
    places = to_degrees((to_vectors(lat, lon).reshape(-1, 3)[columns] * weights[..., None]).sum(axis=1))
    stencil = grid_of(lat, lon).locate(*places)
    np.testing.assert_array_equal(stencil.columns, columns)
    np.testing.assert_allclose(stencil.weights, weights, atol=1e-11)


@CENTRES
def test_error_is_second_order(centre):
    places = warped(*np.random.default_rng(1).uniform(-0.98, 0.98, (2, 2000)), centre)
    coarse, fine = (
        np.abs(interpolate(grid_of(*patch(n, centre)), smooth, *places) - smooth(*places)).max()
        for n in (20, 40)
    )
    assert 3.3 < coarse / fine < 4.8


@CENTRES
def test_outside_is_flagged(centre):
    grid = grid_of(*patch(30, centre))
    along, beyond = np.linspace(-1, 1, 50), np.full(50, 1.01)
    for v, u in ((along, beyond), (along, -beyond), (beyond, along), (-beyond, along)):
        assert not any(is_inside(grid, *warped(v, u, centre)))
    assert not any(is_inside(grid, [-centre[0], np.nan], [centre[1] + 180, 0]))


@pytest.mark.parametrize("turn", [np.flipud, np.fliplr, np.transpose])
def test_flips_and_longitude_convention_change_nothing(turn):
    lat, lon = patch(12, (-20, 180))
    places = warped(*np.random.default_rng(2).uniform(-1.2, 1.2, (2, 500)), (-20, 180))
    expected = interpolate(grid_of(lat, lon), smooth, *places)
    found = interpolate(grid_of(turn(lat), turn(lon) % 360), smooth, *places)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_grid_points_return_their_values_and_float32_keeps_the_boundary():
    lat, lon = patch(12, (60, -100))
    stencil = grid_of(lat, lon).locate(lat.ravel(), lon.ravel())
    np.testing.assert_array_equal(stencil.columns[stencil.weights > 0], np.arange(lat.size))
    assert all(is_inside(grid_of(lat.astype("f4"), (lon % 360).astype("f4")), lat.ravel(), lon.ravel()))


def test_slivers_and_jittered_cells_leave_no_gaps():
    random = np.random.default_rng(3)
    j, i = np.mgrid[:30, :30] + random.uniform(-0.24, 0.24, (2, 30, 30))
    grid = grid_of(0.002 * j, 0.01 * i + 0.1 * j)
    j, i = random.uniform(1, 28, (2, 3000))
    np.testing.assert_allclose(
        interpolate(grid, np.add, 0.002 * j, 0.01 * i + 0.1 * j), 0.102 * j + 0.01 * i, atol=1e-6
    )


def test_a_ring_closes_and_its_pole_row_makes_triangles():
    lat, lon = np.meshgrid(np.arange(60.0, 91, 3), np.arange(0.0, 360, 6), indexing="ij")
    random = np.random.default_rng(4)
    places = np.append(random.uniform(62, 90, 2000), 90), random.uniform(0, 360, 2001)
    for turn in (np.asarray, np.transpose):
        found = interpolate(grid_of(turn(lat), turn(lon + lat / 3)), smooth, *places)
        np.testing.assert_allclose(found, smooth(*places), atol=0.005)


def test_a_missing_position_makes_a_hole():
    lat, lon = patch(9, (10, 10))
    places = lat[[4, 1], [5, 1]], lon[[4, 1], [5, 1]]
    lat[4, 5] = np.nan
    assert is_inside(grid_of(lat, lon), *places) == [False, True]


def test_a_single_row_holds_its_own_points():
    lat, lon = (values[:1] for values in patch(9, (10, 10)))
    grid = grid_of(lat, lon)
    np.testing.assert_allclose(interpolate(grid, smooth, lat[0], lon[0]), smooth(lat[0], lon[0]))
    assert not any(is_inside(grid, lat[0] + 0.1, lon[0]))


def test_a_meshgrid_is_rectilinear():
    lon, lat = np.meshgrid(np.arange(0, 360, 10), np.arange(-85, 90, 10))
    for grid in (grid_of(lat, lon), grid_of(lat.T, lon.T)):
        assert grid.summary().startswith("rectilinear, global")
        assert interpolate(grid, np.add, [12], [33]) == pytest.approx(45)


def test_no_weight_overshoots_in_skewed_and_dented_cells():
    random = np.random.default_rng(5)
    v, u = np.meshgrid(*[np.linspace(-1, 1, 11)] * 2, indexing="ij") + random.uniform(
        -0.09, 0.09, (2, 11, 11)
    )
    stencil = grid_of(*warped(v, u, (60, 180))).locate(
        *warped(*random.uniform(-0.8, 0.8, (2, 5000)), (60, 180))
    )
    assert stencil.inside.all()
    assert stencil.weights.min() >= 0
    np.testing.assert_allclose(stencil.weights.sum(axis=1), 1, rtol=0, atol=1e-14)
