"""What a variable is decides its analysis: directions wrap, classes stay, and wild members are named."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geoda
from tests import dense

LAT, LON = np.arange(50.0, 56), np.arange(8.0)
TAPER = geoda.GaspariCohn(cutoff="400 km")
WIND = {"units": "degree", "standard_name": "wind_from_direction"}
KELVIN = {"units": "K"}


def noise(members=8, seed=0):
    return np.random.default_rng(seed).standard_normal((members, len(LAT), len(LON)))


def state(**variables):
    dims = "member", "lat", "lon"
    coords = {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", LON, {"units": "degrees_east"})}
    return xr.Dataset(
        {name: (dims[-v.ndim :], v, dict(attrs)) for name, (v, attrs) in variables.items()}, coords
    )


def reports(variable, value, units, error):
    place = {"latitude": [52.0, 53.0], "longitude": [3.0, 5.0]}
    return geoda.point_observations(variable=variable, value=value, units=units, error=error, **place)


def apart(a, b):
    return (np.asarray(a) - np.asarray(b) + 180) % 360 - 180


def around(centre):
    """The same problem at any point of the compass. Around 180 degrees nothing wraps."""
    prior = state(wd=((centre + 15 * noise()) % 360, WIND))
    return prior, reports("wd", (centre + np.array([-12.0, 9.0])) % 360, "degree", 8.0)


def ensemble_analysis(**keywords):
    return lambda prior, obs: geoda.assimilate(prior, obs, localization=TAPER, **keywords)


STATIC = {"background_error": 10.0, "correlation": TAPER}
ANALYSES = {
    "letkf": ensemble_analysis(inflation=1.3),
    "lazy": lambda prior, obs: geoda.assimilate(prior.chunk(lat=2), obs, localization=TAPER).compute(),
    "factor field": ensemble_analysis(inflation=geoda.Inflation(factor={"wd": 1.4})),
    "additive": ensemble_analysis(inflation=geoda.Inflation(additive=5.0, additive_correlation=TAPER)),
    "bounded": ensemble_analysis(bounds={"wd": (0, 360)}),
    "hybrid": ensemble_analysis(**STATIC),
    "single": lambda prior, obs: geoda.optimal_interpolation(prior.isel(member=0), obs, **STATIC),
    "fixed": lambda prior, obs: geoda.optimal_interpolation(
        prior.isel(member=0), obs, ensemble=prior, localization=TAPER
    ),
}


@pytest.mark.parametrize("analyse", ANALYSES.values(), ids=ANALYSES)
def test_the_analysis_of_a_direction_turns_with_the_compass(analyse):
    prior, obs = around(180)
    plain = analyse(prior.assign(wd=prior.wd.assign_attrs(standard_name="zenith_angle", long_name="x")), obs)
    north = analyse(*around(0))
    assert 0 <= north.analysis.wd.min() <= north.analysis.wd.max() <= 360
    assert abs(plain.diagnostics.wd_increment).max() > 1
    assert_allclose(apart(north.analysis.wd, plain.analysis.wd + 180), 0, atol=1e-8)
    xr.testing.assert_allclose(north.diagnostics, plain.diagnostics, atol=1e-8)
    for column in "prior_mean", "analysis_mean":
        own, expected = (each.feedback["wd"] for each in (north, plain))
        assert_allclose(own.value - own[column], expected.value - expected[column], atol=1e-8)


def test_a_direction_from_an_operator_meets_its_report_across_north():
    prior = state(u=(noise(), {"units": "m s-1"}), v=(-12 + 0 * noise(), {"units": "m s-1"}))
    obs = reports("bearing", [357.0, 2.0], "degree", 4.0)
    bearing = {"bearing": lambda u, v: np.degrees(np.arctan2(-u, -v)) % 360}
    wrapped = geoda.assimilate(prior, obs, localization=TAPER, operators=bearing)
    signed = {"angle": lambda u, v: np.degrees(np.arctan2(-u, -v))}
    obs = reports("angle", [-3.0, 2.0], "degree", 4.0)
    expected = geoda.assimilate(prior, obs, localization=TAPER, operators=signed)
    assert_allclose(wrapped.analysis.u, expected.analysis.u, atol=1e-9)


def test_signed_directions_stay_signed_and_have_no_logarithm():
    prior, obs = around(0)
    prior["wd"].values = apart(prior.wd, 0)
    assert geoda.assimilate(prior, obs, localization=TAPER).analysis.wd.min() < -10
    with pytest.raises(geoda.InputError, match="is a direction"):
        geoda.assimilate(prior, obs, localization=TAPER, log_space="wd")


def test_perturbed_directions_wrap():
    made = geoda.perturb(
        state(wd=(np.full(noise().shape[1:], 2.0), WIND)), members=6, spread=10, correlation=TAPER
    )
    assert 0 <= made.wd.min() < 340 < made.wd.max()
    assert_allclose(apart(made.wd, 2.0).mean(axis=0), 0, atol=1e-9)


@pytest.fixture
def with_classes():
    codes = np.where(np.arange(8)[:, None, None] < 5, 4.0, 1.0) + 0 * noise()
    flags = {"flag_values": np.array([1, 4], "i1"), "flag_meanings": "rain hail"}
    return state(t=(280 + noise(), KELVIN), kind=(codes, flags), wd=((10 * noise()) % 360, WIND))


def test_classes_are_never_analysed(with_classes):
    obs = reports("t", [281.0, 279.0], "K", 0.5)
    result = geoda.assimilate(with_classes, obs, localization=TAPER, inflation=1.2)
    assert_array_equal(result.analysis.kind, with_classes.kind)
    with pytest.raises(geoda.InputError, match="holds classes or flags"):
        geoda.assimilate(with_classes, obs, localization=TAPER, variables=["t", "kind"])
    copied = with_classes.assign(kind=(with_classes.kind.dims, with_classes.kind.values))
    assert "kind_increment" in geoda.assimilate(copied, obs, localization=TAPER, variables="kind").diagnostics


def test_an_output_without_members_has_the_commonest_class_and_the_mean_direction(with_classes, tmp_path):
    result = geoda.assimilate(
        with_classes, reports("t", [281.0, 279.0], "K", 0.5), localization=TAPER, variables="t"
    )
    result.to_netcdf(tmp_path / "out.nc", members=False)
    written = xr.load_dataset(tmp_path / "out.nc")
    assert (written.kind == 4).all()
    assert "kind_spread" not in written
    assert_allclose(apart(written.wd, 10 * noise().mean(axis=0)), 0, atol=1e-9)
    assert_allclose(written.wd_spread, 10 * noise().std(axis=0, ddof=1))


DAMAGE = {
    "blown up": lambda member: member * 1e7,
    "beyond the digits of the others": lambda member: member * 0 - 1e30,
    "one cell": lambda member: np.where(member == member[-1, -1], 1e6, member),
    "zeros": lambda member: member * 0,
    "other units": lambda member: member - 273.15,
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("name", ["t", "soil"])
def test_a_member_far_from_the_rest_is_named(damage, name):
    prior = state(t=(280 + noise(), KELVIN), soil=(285 + noise(seed=1), KELVIN))
    prior[name][5] = damage(prior[name].values[5])
    obs = reports("t", [281.0, 279.0], "K", 0.5)
    with pytest.warns(geoda.GeodaWarning, match=f"from the rest in '{name}': member=5\\. "):
        geoda.assimilate(prior, obs, localization=TAPER)
    geoda.assimilate(prior.drop_isel(member=5), obs, localization=TAPER)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda prior, obs: geoda.assimilate(prior.chunk(lat=2), obs, localization=TAPER).compute(),
        lambda prior, obs: geoda.assimilate(prior.chunk(lat=2), obs, localization=TAPER).analysis.t.compute(),
        lambda prior, obs: geoda.assimilate(prior, obs, localization=TAPER, variables="soil"),
        lambda prior, obs: geoda.assimilate(
            prior.isel(member=[0, 2]).assign_coords(member=[0, 2]), obs, localization=TAPER
        ),
        ANALYSES["fixed"],
    ],
    ids=["lazy", "one lazy variable", "observed only", "two members", "fixed ensemble"],
)
def test_a_far_member_is_named_in_every_kind_of_analysis(analyse):
    prior = state(t=(280 + noise(), KELVIN), soil=(285 + noise(seed=1), KELVIN))
    prior["t"][2] = 1e9
    with pytest.warns(geoda.GeodaWarning, match="from the rest.*: member=2\\. "):
        analyse(prior, reports("t", [281.0, 279.0], "K", 0.5))


@pytest.mark.parametrize("members", [2, 3, 4, 5, 20])
def test_skewed_and_intermittent_members_are_not_named(members):
    for seed in range(10):
        draws = noise(members, seed)
        shower = np.exp(3 * draws[:, :1, :1]) * np.maximum(draws, 0)
        prior = state(
            t=(280 + draws, KELVIN), dust=(np.exp(draws), {}), rain=(shower if members > 3 else draws, {})
        )
        result = geoda.assimilate(prior, reports("t", [280.0, 280.0], "K", 1.0), localization=TAPER)
        assert (result.feedback["t"].status == 0).all()


@pytest.mark.parametrize(
    "inflation",
    [
        1.2,
        geoda.Inflation(factor=1.2, adaptive=0.1),
        geoda.Inflation(factor=xr.DataArray(np.full(len(LAT), 1.2), dims="lat")),
        geoda.Inflation(additive=0.5, additive_correlation=TAPER),
    ],
)
def test_inflation_spares_what_no_set_affects(inflation):
    prior = state(t=(280 + noise(), KELVIN), soil=(285 + noise(seed=1), KELVIN))
    obs = reports("t", [281.0, 279.0], "K", 0.5)
    result = geoda.assimilate(prior, obs, localization=TAPER, affects={"t": "t"}, inflation=inflation)
    again = geoda.assimilate(prior, obs, localization=TAPER, affects={"t": "t"}, inflation=result.inflation)
    alone = geoda.assimilate(prior[["t"]], obs, localization=TAPER, inflation=inflation)
    assert_array_equal(result.analysis.soil, prior.soil)
    assert_array_equal(again.analysis.soil, prior.soil)
    assert_array_equal(result.analysis.t, alone.analysis.t)


def test_a_lazy_variable_off_the_grid_is_named_if_its_members_differ():
    prior = state(t=(280 + noise(), KELVIN)).assign(
        rate=("member", np.arange(8.0)), step=("member", np.ones(8))
    )
    result = geoda.assimilate(prior.chunk(), reports("t", [281.0, 279.0], "K", 0.5), localization=TAPER)
    for compute in result.analysis.t.compute, result.compute:
        with pytest.warns(geoda.GeodaWarning) as caught:
            compute()
        assert {str(each.message)[:21] for each in caught} == {"'rate' is not updated"}


def test_observe_says_when_it_returns_what_the_set_brought():
    prior = state(t=(280 + noise(), KELVIN))
    obs = reports("t", [281.0, 279.0], "K", 0.5).assign(simulated=(("obs", "member"), np.ones((2, 8))))
    with pytest.warns(geoda.GeodaWarning, match="drop_vars\\('simulated'\\)"):
        assert (geoda.observe(prior, obs) == 1).all()
    assert_allclose(geoda.observe(prior, obs.drop_vars("simulated"))[:, 0], prior.t[:, 2, 3])


@pytest.mark.parametrize("elevation", [None, 900.0])
@pytest.mark.parametrize("screen_level", [False, True])
def test_a_vertical_taper_follows_the_terrain(elevation, screen_level):
    ground = 600 + 300 * noise()[0]
    terrain = ground * 9.80665, {"units": "m2 s-2", "standard_name": "surface_geopotential"}
    background = state(t=(0 * ground + 280, KELVIN), z=terrain)
    if screen_level:
        background.coords["height"] = (), 2.0, {"units": "m", "standard_name": "height"}
    obs = reports("t", [283.0, 0.0], "K", 1.0).isel(obs=[0])
    if elevation:
        obs["elevation"] = "obs", [elevation], {"units": "m"}
    taper = geoda.GaspariCohn(cutoff="400 km", vertical="800 m")
    result = geoda.optimal_interpolation(background, obs, background_error=2.0, correlation=taper)
    across = dense.gaspari_cohn(dense.haversine_km(LAT[:, None], LON, 52.0, 3.0), 400)
    up = dense.gaspari_cohn(ground - (elevation or ground[2, 3]), 800)
    assert_allclose(result.analysis.t, 280 + 3 * 4 / 5 * across * up, atol=1e-9)


def test_a_vertical_taper_without_levels_or_terrain_is_pointed_out():
    prior = state(t=(280 + noise(), KELVIN))
    prior.coords["height"] = (), 2.0, {"units": "m", "standard_name": "height"}
    taper = geoda.GaspariCohn(cutoff="400 km", vertical="800 m")
    with pytest.warns(geoda.GeodaWarning, match="vertical= has no effect"):
        geoda.assimilate(prior, reports("t", [281.0, 279.0], "K", 0.5), localization=taper)


@pytest.mark.parametrize("chunks", [None, {}])
def test_what_was_never_written_is_missing_in_a_file_that_the_user_opened(tmp_path, chunks):
    prior = state(t=(280 + noise(), KELVIN))
    prior["t"][:, 2, 3] = 9.969209968386869e36
    prior.to_netcdf(tmp_path / "prior.nc", encoding={"t": {"_FillValue": None}})
    obs = reports("t", [281.0, 279.0], "K", 0.5)
    with xr.open_dataset(tmp_path / "prior.nc", chunks=chunks) as opened:
        result = geoda.assimilate(opened, obs, localization=TAPER).compute()
        assert np.isnan(geoda.observe(opened, obs)[:, 0]).all()
    assert result.feedback["t"].status.values.tolist() == [geoda.Status.MASKED, geoda.Status.ASSIMILATED]
    assert np.isnan(result.diagnostics.t_increment[2, 3])
