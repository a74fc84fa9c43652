import numpy as np
import pytest
import xarray as xr
from scipy.spatial import ConvexHull

from geoda.state.horizontal.mesh import triangulate
from geoda.state.layout import describe
from tests.state.horizontal.test_curvilinear import to_vectors
from tests.state.states import assert_holds_own_points, interpolate, is_inside, smooth


def mesh_of(lat, lon):
    state = xr.Dataset(
        {"t": ("n", np.zeros(np.size(lat))), "lat": ("n", np.ravel(lat)), "lon": ("n", np.ravel(lon))}
    )
    return describe(state).field("t").horizontal


def scattered(count, seed=0):
    random = np.random.default_rng(seed)
    return np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)


def spiral(rows):
    n = np.arange(rows * rows)
    return np.degrees(np.arcsin((2 * n + 1) / n.size - 1)), n * 137.50776405 % 360


def reduced_gaussian(rows):
    counts = 20 + 4 * np.minimum(np.arange(rows), np.arange(rows)[::-1])
    latitudes = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(rows)[0]))
    return np.repeat(latitudes, counts), np.concatenate([np.arange(n) * 360 / n for n in counts])


def with_twins(rows):
    return np.meshgrid(np.linspace(-90, 90, rows + 1), np.linspace(0, 360, 2 * rows + 1))


def test_triangles_are_those_of_the_convex_hull():
    points = to_vectors(*scattered(3000))
    mesh = triangulate(points)
    assert set(map(frozenset, mesh.stored[mesh.corners])) == set(map(frozenset, ConvexHull(points).simplices))


@pytest.mark.parametrize("points", [spiral, reduced_gaussian, with_twins])
def test_the_globe_is_covered_to_second_order(points):
    lat, lon = scattered(20000)
    lat[:400] = np.concatenate([np.linspace(86, 90, 200), np.linspace(-90, -86, 200)])
    coarse, fine = (
        np.sqrt(np.mean((interpolate(mesh_of(*points(n)), smooth, lat, lon) - smooth(lat, lon)) ** 2))
        for n in (48, 96)
    )
    assert 3.3 < coarse / fine < 4.8
    assert_holds_own_points(mesh_of(*points(48)))


def test_scattered_points_leave_hardly_a_gap():
    assert np.mean(is_inside(mesh_of(*scattered(20000)), *scattered(20000, 1))) > 0.999


@pytest.mark.parametrize("jitter", [0, 0.15])
def test_holes_bays_and_edges_where_resolution_varies(jitter):
    def place(j, i):  # cells grow twelvefold along i
        z = 0.5 * np.exp((i + 1j * j) / 24)
        return z.imag, z.real + 178

    random = np.random.default_rng(2)
    j, i = np.mgrid[:41, :61]
    land = ((abs(j - 20) < 3) & (abs(i - 8) < 3)) | ((j > 25) & (abs(i - 45) < 3))
    grid = mesh_of(*place(*(k[~land] + random.uniform(-jitter, jitter, (~land).sum()) for k in (j, i))))
    j, i = random.uniform(-5, 65, (2, 40000))
    shore = np.minimum.reduce(
        [j, 40 - j, i, 60 - i, np.maximum(abs(j - 20), abs(i - 8)) - 3, np.maximum(25 - j, abs(i - 45) - 3)]
    )
    inside = np.array(is_inside(grid, *place(j, i)))
    assert inside[shore > 0.3].all()
    assert not inside[shore < -1.3].any()
    assert_holds_own_points(grid)


def test_an_abrupt_refinement_has_no_gap_and_the_rim_is_inside():
    coarse, fine = np.mgrid[0:21, 0:21].reshape(2, -1), 8 + np.mgrid[0:17, 0:17].reshape(2, -1) / 4
    grid = mesh_of(*0.1 * np.concatenate([coarse, fine], axis=1))
    assert all(is_inside(grid, *np.random.default_rng(3).uniform(0, 2, (2, 5000))))
    along = np.linspace(0, 2, 333)
    assert all(is_inside(grid, along, 0) + is_inside(grid, along, 2) + is_inside(grid, 0, along))
    assert not any(is_inside(grid, along, 2.001) + is_inside(grid, [np.nan, -1], [1, 181]))


@pytest.mark.parametrize("bend", [0, 3])
@pytest.mark.parametrize("count", [2, 500])
def test_a_track_holds_only_its_own_points(bend, count):
    lon = np.linspace(0, 20, count)
    lat = bend * np.sin(lon / 3)
    grid = mesh_of(np.append(lat, np.nan), np.append(lon, 5))
    assert_holds_own_points(grid)
    assert not any(is_inside(grid, lat + 0.5, lon) + is_inside(grid, lat - 0.5, lon))


def test_variables_with_the_same_dimensions_follow_their_own_coordinates():
    lat, lon = spiral(10)
    topology = {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y"}
    state = xr.Dataset(
        {
            "mesh": ((), 0, topology),
            "h": ("n", lat, {"mesh": "mesh", "location": "node"}),
            "u": (("time", "n"), [lat, lat], {"coordinates": "lon_u lat_u"}),
            "node_y": ("n", lat, {"standard_name": "latitude"}),
            "node_x": ("n", lon, {"standard_name": "longitude"}),
            "lat_u": (("time", "n"), np.radians([-lat, -lat]), {"units": "radians"}),
            "lon_u": (("time", "n"), np.radians([lon, lon]), {"units": "radians"}),
        },
        {"time": np.array(["2020-01-01", "2020-01-02"], dtype="M8[ns]")},
    )
    for name, expected in (("h", lat), ("u", -lat)):
        np.testing.assert_allclose(describe(state).field(name).horizontal.centres()[0][:, 0], expected)


def test_a_grid_is_reused_only_for_the_same_values():
    lat, lon = spiral(12)
    grid, original = mesh_of(lat, lon), lat.copy()
    assert mesh_of(original, lon) is grid
    lat[5] += 1
    assert mesh_of(lat, lon).centres()[0][5, 0] == lat[5]
    np.testing.assert_array_equal(grid.centres()[0][:, 0], original)


def test_faces_without_coordinates_lie_amid_their_nodes():
    topology = {"node_coordinates": "lon lat", "face_node_connectivity": "corners"}
    state = xr.Dataset(
        {
            "mesh": ((), 0, topology),
            "corners": (("face", "k"), [[1, 2, 3, 4], [2, 5, 3, -9]], {"start_index": 1, "_FillValue": -9}),
            "h": ("face", [0.0, 1.0], {"mesh": "mesh", "location": "face"}),
            "lat": ("node", [-1.0, -1, 1, 1, 0]),
            "lon": ("node", [179.0, -179, -179, 179, -176]),
        }
    )
    lat, lon = describe(state).field("h").horizontal.centres()
    np.testing.assert_allclose([lat[:, 0], lon[:, 0] % 360], [[0, 0], [180, 182]], atol=1e-3)
