import numpy as np
import pytest

from tests.state.horizontal.test_curvilinear import patch
from tests.state.states import assert_holds_own_points, grid_of, interpolate, is_inside, smooth


def tripolar(n, *, offset=0.5, halo=0):
    """Confocal ellipses on a stereographic map, shrinking onto the fold between two poles."""
    angle = (np.arange(-halo, 2 * n + halo) + offset) * np.pi / n
    radius = (np.arange(n, -1 - halo, -1) + offset) * 3 / n
    z = 0.4 * np.cosh(radius[:, None] + 1j * angle)
    return 90 - 2 * np.degrees(np.arctan(np.abs(z))), np.degrees(np.angle(z)) + 73


@pytest.mark.parametrize("turn", [np.asarray, np.transpose, np.flipud])
@pytest.mark.parametrize("halo", [0, 1])
@pytest.mark.parametrize("offset", [0, 0.5])
def test_no_gap_at_the_seam_or_the_fold(offset, halo, turn):
    random = np.random.default_rng(0)
    places = np.append(random.uniform(-50, 90, 8000), 90), random.uniform(0, 360, 8001)
    grids = [grid_of(*map(turn, tripolar(n, offset=offset, halo=halo))) for n in (30, 60)]
    coarse, fine = (np.abs(interpolate(grid, smooth, *places) - smooth(*places)).max() for grid in grids)
    assert 3.3 < coarse / fine < 4.8
    assert_holds_own_points(grids[0])
    assert not any(is_inside(grids[0], -80, np.arange(360)))


def test_repeated_rows_and_columns_are_not_read():
    lat, lon = tripolar(20, halo=1)
    stencil = grid_of(lat, lon).locate(lat.ravel(), lon.ravel())
    y, x = np.divmod(stencil.columns[stencil.inside], lat.shape[1])
    assert (y.max(), x.min(), x.max()) == (lat.shape[0] - 2, 1, lat.shape[1] - 2)


@pytest.mark.parametrize("fill", [0, -1, -999, 1e20, np.nan])
@pytest.mark.parametrize("size", [1, 4])
def test_made_up_positions_over_land_are_holes(fill, size):
    lat, lon = patch(30, (40, 30))
    dry = np.zeros(lat.shape, dtype=bool)
    dry[10 : 10 + size, 10 : 10 + size] = True
    grid = grid_of(np.where(dry, fill, lat), np.where(dry, fill, lon))
    assert is_inside(grid, lat.ravel(), lon.ravel()) == (~dry).ravel().tolist()
    assert not any(is_inside(grid, *np.mgrid[1:25:0.25, 1:25:0.25].reshape(2, -1)))
