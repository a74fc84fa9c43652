"""Winds in earth axes against winds along a grid."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda import GaspariCohn, GeodaWarning, InputError
from tests import cases
from tests.state.horizontal.test_seams import tripolar

LAMBERT = pyproj.Proj(proj="lcc", lat_1=60, lat_2=60, lat_0=60, lon_0=0, R=6371000)
CONE = np.sin(np.radians(60))
X, Y = np.arange(5e5, 9e5, 2e4), np.arange(0, 3e5, 2e4)
EAST, NORTH = np.array([3.0, 5.0, 10.0, 4.0]), np.array([-2.0, 6.0, 1.0, 0.0])


def state(*, staggered=False):
    """In each member a uniform wind over the earth, stored along the axes of a Lambert grid."""
    result = xr.Dataset()
    for name, axis in (("u", "x"), ("v", "y")):
        suffix = f"_{name}" * staggered
        x, y = X + 1e4 * (staggered and name == "u"), Y + 1e4 * (staggered and name == "v")
        lon, lat = LAMBERT(*np.meshgrid(x, y), inverse=True)
        dims, turn = (f"y{suffix}", f"x{suffix}"), CONE * np.radians(lon)
        east, north = (np.cos(turn), -np.sin(turn)) if name == "u" else (np.sin(turn), np.cos(turn))
        values = EAST[:, None, None] * east + NORTH[:, None, None] * north
        result[name] = ("member", *dims), values, {"units": "m s-1", "standard_name": f"{axis}_wind"}
        result.coords[f"lat{suffix}"] = dims, lat, {"units": "degrees_north"}
        result.coords[f"lon{suffix}"] = dims, lon, {"units": "degrees_east"}
        result.coords.update({dims[0]: y, dims[1]: x})
    return result


def winds(variable, **attrs):
    rng = np.random.default_rng(0)
    lon, lat = LAMBERT(rng.uniform(X[1], X[-1], 60), rng.uniform(Y[1], Y[-1], 60), inverse=True)
    obs = cases.points(variable, lat, lon, value=7.0, units="m/s")
    obs.value.attrs |= attrs
    return obs


@pytest.mark.parametrize(
    "prior",
    [
        state(),
        state(staggered=True),
        state(staggered=True).chunk(x_u=3, y_u=4, x_v=7, y_v=2),
        state().isel(y=slice(None, None, -1)),
        state().transpose("x", "member", "y"),
        state().drop_vars(["x", "y"]).rename(x="west_east", y="south_north").transpose("west_east", ...),
        state().drop_vars(["x", "y"]).rename(x="xi_rho", y="eta_rho").transpose("xi_rho", ...),
        state().rename_dims(x="a", y="b").isel(a=slice(None, None, -1), b=slice(None, None, -1)),
        state().rename_dims(x="a", y="b").isel(b=slice(None, None, -1)).transpose("a", ...),
    ],
)
def test_the_state_is_rotated_to_the_observations(prior):
    for obs, expected in [
        (winds("u", axes="earth"), EAST),
        (winds("v", axes="earth"), NORTH),
        (winds("u", standard_name="northward_wind"), NORTH),
    ]:
        assert_allclose(geoda.observe(prior, obs).T, np.tile(expected, (60, 1)), atol=1e-4)


def test_rotated_winds_are_assimilated_with_the_same_bits_in_any_chunks():
    prior, localization = state(staggered=True), GaspariCohn(cutoff="150 km")
    sets = [winds("u", axes="earth"), winds("v", axes="grid").isel(obs=[0]), winds("v", axes="earth")]
    result = geoda.assimilate(prior, sets, localization=localization)
    assert_allclose(result.feedback["u"].prior_mean, EAST.mean(), atol=1e-4)
    assert_allclose(result.feedback["v_2"].analysis_mean, 7, atol=0.3)
    lazy = geoda.assimilate(prior.chunk(x_u=3, y_v=4), sets, localization=localization).compute()
    xr.testing.assert_identical(lazy.analysis, result.analysis)
    xr.testing.assert_identical(lazy.feedback["u"], result.feedback["u"])


def test_unlabelled_winds_are_never_compared_in_silence():
    with pytest.warns(GeodaWarning, match="axes='earth'"):
        unlabelled = geoda.observe(state(), winds("u"))
    xr.testing.assert_equal(unlabelled, geoda.observe(state(), winds("u", axes="grid")))
    nameless = state()
    del nameless.u.attrs["standard_name"]
    with pytest.warns(GeodaWarning, match="standard_name"):
        geoda.observe(nameless, winds("u", axes="earth"))
    with pytest.warns(GeodaWarning, match="looks like one component"):
        geoda.observe(nameless, winds("u"))


def test_what_cannot_be_rotated_is_refused():
    with pytest.raises(InputError, match="other component"):
        geoda.observe(state().drop_vars("v"), winds("u", axes="earth"))
    with pytest.raises(InputError, match="mirrored"):
        geoda.observe(state().isel(y=slice(None, None, -1)).drop_vars("y"), winds("u", axes="earth"))
    with pytest.raises(InputError, match="are of y_wind"):
        geoda.observe(state(), winds("u", standard_name="y_wind"))


def test_a_current_is_not_mixed_with_its_opposite_across_the_fold():
    lat, lon = tripolar(60)
    # A flow that is uniform on the polar map, in components along the grid drawn on that map.
    z = np.tan(np.radians(90 - lat) / 2) * np.exp(1j * np.radians(lon))
    ocean = xr.Dataset(coords={"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)})
    for name, axis in (("x", 1), ("y", 0)):
        step = np.gradient(z, axis=axis, edge_order=2)
        attrs = {"units": "m/s", "standard_name": f"sea_water_{name}_velocity"}
        ocean[f"along_{name}"] = ("y", "x"), step.real / abs(step), attrs
    rng = np.random.default_rng(0)
    obs = cases.points("along_x", rng.uniform(65, 89, 3000), rng.uniform(0, 360, 3000), units="m/s")
    obs.value.attrs["axes"] = "earth"
    eastward = geoda.observe(ocean, obs)
    assert 0 < eastward.isnull().mean() < 0.2
    assert abs(eastward + np.sin(np.radians(obs.longitude))).max() < 0.01


def test_arome_winds_turn_by_the_convergence_of_its_meridians(real_data):
    (path,) = (real_data / "grids").glob("AROME*")
    arome = xr.load_dataset(path).isel(time=0)
    at = arome.isel(y=xr.DataArray([5, 70, 140], dims="obs"), x=xr.DataArray([3, 60, 130], dims="obs"))
    mapping = arome.projection_lambert
    turn = np.sin(np.radians(mapping.standard_parallel[0])) * np.radians(
        at.longitude - mapping.longitude_of_central_meridian
    )
    obs = cases.points("x_wind_10m", at.latitude, at.longitude, units="m/s")
    obs.value.attrs["standard_name"] = "eastward_wind"
    assert_allclose(
        geoda.observe(arome, obs), at.x_wind_10m * np.cos(turn) + at.y_wind_10m * np.sin(turn), atol=1e-3
    )
