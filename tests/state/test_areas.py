"""Areas against closed forms, and the boxes and regions that cut them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda

R = 6371e3
SPHERE = 4 * np.pi * R**2


def field(lat, lon):
    return xr.DataArray(np.ones((len(lat), len(lon))), {"lat": lat, "lon": lon}, ("lat", "lon"), "t")


def box(south, north, width):
    return R**2 * np.radians(width) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))


GLOBE = field(np.arange(-89.5, 90), np.arange(0.5, 360))


@pytest.mark.parametrize(
    "grid",
    [
        GLOBE,
        GLOBE.T,
        field(np.arange(90.0, -91, -10), np.arange(-180.0, 181, 10)),
        field(np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0])), np.arange(0.0, 360, 10)),
    ],
)
def test_a_global_grid_covers_the_sphere_once(grid):
    area = geoda.area_weights(grid)
    assert area.dims == grid.dims
    assert float(area.sum()) == pytest.approx(SPHERE, rel=1e-12)


@pytest.mark.parametrize("edges", [(170, -120), (170, 240), (-190, -120), (-20, 50), (340, 50)])
def test_a_box_in_any_convention(edges):
    for grid in GLOBE, GLOBE.assign_coords(lon=(GLOBE.lon + 180) % 360 - 180).T:
        area = geoda.area_weights(grid, latitude=(-5, 15), longitude=edges)
        assert float(area.sum()) == pytest.approx(box(-5, 15, 70))


def test_a_regional_grid_across_the_date_line():
    area = geoda.area_weights(field([10.0, 12], [176.0, 178, -180, -178]))
    assert_allclose(area, np.repeat([[box(9, 11, 2)], [box(11, 13, 2)]], 4, axis=1))


def test_bounds_come_before_midpoints_and_measures_before_both():
    state = field([1.0, 20], [0.0, 10, 20]).to_dataset()
    state["lat_bnds"] = ("lat", "nv"), [[0, 2], [2, 40]]
    state["lon_bnds"] = ("lon", "nv"), [[355, 5], [5, 15], [15, 25]]
    state.lat.attrs["bounds"], state.lon.attrs["bounds"] = "lat_bnds", "lon_bnds"
    assert_allclose(geoda.area_weights(state), np.repeat([[box(0, 2, 10)], [box(2, 40, 10)]], 3, axis=1))
    state["size"] = state.t.T.assign_attrs(units="km2")
    state.t.attrs = {"cell_measures": "area: size"}
    assert_allclose(geoda.area_weights(state), 1e6)


def test_a_rotated_grid_has_the_areas_of_the_plain_one():
    plain = field(np.arange(-5, 5.1, 0.5), np.arange(-8, 8.1, 0.5))
    y, x = np.radians(np.meshgrid(plain.lat, plain.lon, indexing="ij"))
    north, east = np.arcsin(np.cos(y) * np.cos(x)), np.arctan2(np.cos(y) * np.sin(x), -np.sin(y))
    coords = {"lat": (("y", "x"), np.degrees(north)), "lon": (("y", "x"), np.degrees(east))}
    over_the_pole = xr.DataArray(plain.values, coords, ("y", "x"))
    assert_allclose(geoda.area_weights(over_the_pole), geoda.area_weights(plain), rtol=3e-4)


def test_a_mesh_needs_its_corners():
    east = np.arange(0.0, 360, 90)
    mesh = xr.Dataset(
        {"t": ("cell", np.ones(4))}, {"lat": ("cell", [30.0, 31, 32, 33]), "lon": ("cell", east + 45)}
    )
    with pytest.raises(geoda.InputError, match="cell_area"):
        geoda.area_weights(mesh)
    mesh["lat_bnds"] = ("cell", "nv"), [[0, 0, 90, np.nan]] * 4
    mesh["lon_bnds"] = ("cell", "nv"), east[:, None] + [0, 90, 0, np.nan]
    mesh.lat.attrs["bounds"], mesh.lon.attrs["bounds"] = "lat_bnds", "lon_bnds"
    assert_allclose(geoda.area_weights(mesh), SPHERE / 8)


def test_a_mean_leaves_out_land_and_is_the_total():
    values = np.random.default_rng(0).normal(size=(5, 4, 6))
    values[:, 1, 2] = np.nan
    sst = xr.DataArray(
        values, {"lat": [0.0, 20, 40, 60], "lon": np.arange(6.0)}, ("member", "lat", "lon"), "sst"
    )
    weights = geoda.area_weights(sst, latitude=(0, 40), mean=True)
    buoy = geoda.point_observations(variable="sst", value=0.0, error=1.0, units=None, latitude=0, longitude=0)
    result = geoda.assimilate(sst, buoy, localization=None, totals={"index": {"sst": weights}})
    expected = sst[:, :3].weighted(np.cos(np.radians(sst.lat[:3]))).mean()
    assert result.totals.prior_mean.item() == pytest.approx(float(expected))


GRID = field(np.array([50.1, 50.2], "f4"), np.array([-0.1, 0, 0.1], "f4"))
CODES = xr.Dataset(
    {
        "country": (("latitude", "longitude"), [[0, 1, 1], [2, 2, 3]]),
        "name": ("n", ["SEA", "UNITED KINGDOM OF GB", "GUINEA", "GUINEA BISSAU", "UNITED STATES"]),
    },
    {"latitude": [50.1, 50.2], "longitude": [359.9, 0, 0.1]},
)


@pytest.mark.parametrize(("region", "numbers"), [(1, [1]), ("United Kingdom", [1]), (["guinea", 0], [2, 0])])
def test_a_region_by_code_or_name_on_rounded_coordinates(region, numbers):
    flags = CODES.country.assign_attrs(flag_values=[0, 1, 2], flag_meanings="sea united_kingdom guinea")
    inside = np.isin(CODES.country, numbers)
    for given in (
        {"codes": CODES.isel(latitude=[1, 0]), "region": region},
        {"codes": flags, "region": region},
        {"codes": CODES.country.isin(numbers)},
    ):
        assert_allclose(GRID * geoda.area_weights(GRID, **given), geoda.area_weights(GRID) * inside)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"codes": CODES, "region": "United"}, "one of 'UNITED KINGDOM OF GB', 'UNITED STATES'"),
        ({"codes": CODES, "region": "United States"}, "No cell"),
        ({"codes": CODES.isel(n=[1, 2, 3]), "region": "Guinea"}, "do not count from zero"),
        ({"codes": CODES.country, "region": "Guinea"}, "no names"),
        ({"codes": CODES}, "choose a code or name"),
        ({"codes": CODES.isel(longitude=[0, 1]), "region": 1}, "another grid"),
        ({"region": 1}, "needs codes="),
        ({"latitude": (0, 10)}, "No cell"),
        ({"latitude": (190, 240)}, "two edges"),
    ],
)
def test_what_is_unclear_is_refused(given, message):
    with pytest.raises(geoda.InputError, match=message):
        geoda.area_weights(GRID, **given)
