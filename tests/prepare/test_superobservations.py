import numpy as np
import pytest
import xarray as xr

import geoda
from geoda import prepare
from tests.cases import START, hybrid_state, points, retrievals, scattered, state
from tests.prepare.sets import profiles


def merged(given, correlation=0.0, **settings):
    return prepare.superobserve(given, correlation=correlation, **(settings or {"spacing": "500 km"}))


@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_the_error_is_that_of_a_mean(correlation):
    error = np.array([1.0, 2.0, 4.0])
    result = merged(points("t2m", [1, 1, 1], 1, value=[1, 2, 6], error=error), correlation)
    covariance = np.outer(error, error) * np.where(np.eye(3), 1, correlation)
    expected = {0: np.sqrt(21) / 3, 1: 7 / 3}.get(correlation, np.sqrt(covariance.mean()))
    assert result["error"].item() == pytest.approx(expected)
    assert (result["value"].item(), result["observation_count"].item()) == (3, 3)


def test_the_models_cells_equal_a_plain_loop():
    prior = state(hours=[0, 6])
    given = scattered(prior, "t2m", 300)
    given["latitude"].values[:5] = 70
    cells = {}
    for index in range(5, 300):
        one = {"lat": "latitude", "lon": "longitude", "time": "time"}
        cell = tuple(abs(prior[dim].values - given[name].values[index]).argmin() for dim, name in one.items())
        cells.setdefault(cell, []).append(given["value"].values[index])
    result = merged(given, grid=prior)
    found = sorted(zip(result["value"].values[:-5], result["observation_count"].values[:-5], strict=True))
    np.testing.assert_allclose(found, sorted((np.mean(each), len(each)) for each in cells.values()))
    np.testing.assert_array_equal(result["value"][-5:], given["value"][:5])
    assert f"295 records into {len(cells)} superobservations" in result.attrs["history"]


def test_poles_and_the_dateline():
    world = state(lat=np.arange(-90, 91, 30.0), lon=np.arange(-180, 181, 30.0))
    for settings in ({"grid": world}, {"spacing": "500 km"}):
        around = merged(points("t2m", [89] * 4, [0, 90, 180, 270]), **settings)
        assert around["latitude"].item() == pytest.approx(90)
    across = merged(points("t2m", [0, 0], [179, -177]), grid=world)
    assert across["longitude"].item() == pytest.approx(-179)


def test_cells_have_the_stated_size_at_all_latitudes():
    rng = np.random.default_rng(0)
    given = points("t2m", np.degrees(np.arcsin(rng.uniform(-1, 1, 60000))), rng.uniform(0, 360, 60000))
    area = merged(given, spacing="2000 km")["observation_count"] / 60000 * 4 * np.pi * 6371**2
    assert 0.6 < area.min() / 2000**2 < area.max() / 2000**2 < 1.25


def test_levels_times_and_other_columns():
    given = points(
        "t", [1] * 4, 1, pressure=[400, 484, 900, 900], station=["a", "b", "c", "c"], flag=[1, 2, 3, 3],
        time=START + np.array([0, 20, 50, 60], "timedelta64[m]"),
    )  # fmt: skip
    given["simulated"] = ("member", "obs"), [[1.0, 2, 3, 5], [0, 2, 4, 8]]
    assert merged(given)["pressure"].values.tolist() == [400, 484, 900]
    assert merged(given, spacing="500 km", vertical="100 hPa", time="1 h").sizes["obs"] == 3
    result = merged(given, spacing="500 km", vertical="100 hPa")
    np.testing.assert_allclose(result["pressure"], [440, 900])
    np.testing.assert_array_equal(result["time"], START + np.array([10, 55], "timedelta64[m]"))
    np.testing.assert_array_equal(result["flag"], [np.nan, 3])
    assert result["station"].values.tolist() == ["", "c"]
    assert result["simulated"].values.tolist() == [[1.5, 1], [4, 6]]


def together(on_layers=True):
    """Retrievals at one place that share their pressures, and a model that reaches as high as they do."""
    prior = hybrid_state(lid=0)
    given = retrievals(prior, 8, on_layers=on_layers)
    for name in ("latitude", "longitude", "pressure_bounds" if on_layers else "pressure_levels"):
        given[name].values[:] = given[name].values[0]
    given["pressure_weight"].values *= np.random.default_rng(3).uniform(0.8, 1.2, (8, 5))
    return prior, given


def assert_observes_the_mean(prior, given, rtol=1e-12):
    found, expected = (
        geoda.observe(prior, merged(given)),
        geoda.observe(prior, given).mean("obs", skipna=False),
    )
    assert found.sizes["obs"] == 1
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found.squeeze("obs"), expected, rtol=rtol)


@pytest.mark.parametrize("on_layers", [True, False])
def test_any_order_and_padding_of_layers_gives_the_mean_of_h(on_layers):
    prior, given = together(on_layers)
    for name in ("averaging_kernel", "pressure_weight", "prior_profile"):
        given[name].values[1, 4] = np.nan
    given["pressure_weight"].values[2, 0] = 0
    assert_observes_the_mean(prior, given)
    given = given.pad({dim: (0, 2) for dim in ("layer", "edge") if dim in given.dims})
    for column in given.data_vars.values():
        if column.ndim == 2:
            column.values[::2] = column.values[::2, ::-1].copy()
            column.values[5] = np.roll(column.values[5], 1)
    assert_observes_the_mean(prior, given)


def test_retrievals_with_fewer_layers_or_a_hole_stay_apart():
    prior, given = together()
    for name in ("averaging_kernel", "pressure_weight", "prior_profile", "pressure_bounds"):
        given[name].values[:3, -1] = np.nan
    given["averaging_kernel"].values[7, 2] = np.nan
    result, each = merged(given).sortby("observation_count"), geoda.observe(prior, given).values
    assert result["observation_count"].values.tolist() == [1, 3, 4]
    expected = np.column_stack([each[:, 7], each[:, :3].mean(axis=1), each[:, 3:7].mean(axis=1)])
    np.testing.assert_allclose(geoda.observe(prior, result), expected, rtol=1e-12)


def test_different_priors_above_a_lid_cost_little():
    assert_observes_the_mean(hybrid_state(), together()[1], rtol=0.2 / 1850)


def test_different_surface_pressures_cost_little():
    prior, given = together()
    given["pressure_bounds"].values *= np.linspace(0.97, 1.03, 8)[:, None]
    assert_observes_the_mean(prior, given, rtol=0.2 / 1850)


@pytest.mark.parametrize("dropped", [[], ["pressure_weight"], ["pressure_weight", "prior_profile"]])
def test_column_amounts(dropped):
    prior, given = together()
    given["value"].attrs["units"] = "mol m-2"
    given["prior_profile"] = (given["prior_profile"] * 7e-5).assign_attrs(units="mol m-2")
    assert_observes_the_mean(prior, given.drop_vars(dropped))


@pytest.mark.parametrize(("units", "rtol"), [("ppb", 1e-5), ("mol m-2", 1e-12)])
@pytest.mark.parametrize("space", ["ln", "log10"])
def test_logarithmic_kernels(space, units, rtol):
    prior, given = together()
    given["value"].attrs["units"] = units
    given["prior_value"] = "obs", np.linspace(1000, 2500, 8)
    assert_observes_the_mean(prior, given.assign_coords(kernel_space=space), rtol)


@pytest.mark.parametrize(("space", "rtol"), [("linear", 1e-12), ("log10", 1e-4)])
def test_soundings_are_averaged_level_by_level(space, rtol):
    prior, (given, covariances) = hybrid_state(lid=0), profiles(space=space, spread=0)
    expected = geoda.observe(prior, given).values.reshape(-1, 6, 3).mean(axis=1)
    for column in given.data_vars.values():
        if column.ndim == 2:
            column.values[:6] = column.values[:6, ::-1].copy()
    given["layer_index"].values[:6] = 2 - given["layer_index"].values[:6]
    result = merged(given).isel(obs=[2, 1, 0])  # surface first, like the members
    np.testing.assert_allclose(geoda.observe(prior, result), expected, rtol=rtol)
    correlation = result["error_correlation"].values[:, result["layer_index"].values]
    found = correlation * np.outer(result["error"], result["error"])
    np.testing.assert_allclose(found, covariances.sum(axis=0) / 36)


def test_averaged_soundings_can_be_assimilated():
    given, _ = profiles()
    given["good"] = "obs", np.arange(18) != 4
    result = merged(given, 0.4)
    assert sorted(result["observation_count"].values) == [1, 1, 1, 5, 5, 5]
    assert len(set(result["latitude"].values)) == 2
    analysis = geoda.assimilate(hybrid_state(), result, localization=None, outlier=None)
    assert analysis.summary()["n_used"].item() == 5


def test_a_lone_retrieval_keeps_its_operator():
    prior = hybrid_state()
    given = retrievals(prior, 20)
    result = merged(given, spacing="1 km").sortby("value")
    xr.testing.assert_allclose(result[list(given.data_vars)], given.sortby("value"), rtol=1e-13)


@pytest.mark.parametrize(
    ("pattern", "value", "rtol"),
    [
        ("ESACCI*", None, 3e-4),
        ("S5P_BLND*", None, 3e-4),
        ("mopitt*", "column", 1e-3),
        ("mopitt*", "profile", 5e-2),
    ],
)
def test_real_retrievals_keep_their_mean_of_h(real_data, pattern, value, rtol):
    given = geoda.open_observations(real_data / "satellite" / pattern, variable="ch4", value=value)
    world = hybrid_state(members=1, levels=20).isel(lat=[0] * 7, lon=[0] * 6)
    for dim, degrees in (("lat", np.arange(-90.0, 91, 30)), ("lon", np.arange(0.0, 360, 60))):
        world[dim] = world[dim].copy(data=degrees)
    ppb = 30 + 90 * world["lev"] if value else 1900 - 500 * (1 - world["lev"]) ** 3
    world["ch4"].values[:] = 1e-9 * ppb.values[:, None, None]
    world["ch4"].attrs["air"] = given["value"].air
    given["mean_of_h"] = "obs", geoda.observe(world, given).values[0]
    result = merged(given, spacing="300 km")
    result = result.isel(obs=result["observation_count"].values > 1)
    misfit = abs(geoda.observe(world, result).values[0] / result["mean_of_h"].values - 1)
    print(f"{pattern} {value}: RMS {np.sqrt((misfit**2).mean()):.4%}, at most {misfit.max():.4%}")
    assert misfit.max() < rtol
