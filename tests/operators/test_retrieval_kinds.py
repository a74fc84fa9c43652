"""Profile retrievals, amounts per area, and other kinds of fraction."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda import GaspariCohn, GeodaWarning, InputError
from tests import cases, dense

BOUNDS = np.array([0.0, 150, 400, 800, 1030])
LEVELS = np.array([120.0, 300, 600, 850])
PRIOR = np.array([1800.0, 1840, 1860, 1900])
PLACES = {"latitude": [34.0, 38.0, 42.0], "longitude": [0.0, 5.0, 15.0]}
COVARIANCE = np.outer([3, 4, 5, 6], [3, 4, 5, 6]) * 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
KERNELS = np.eye(4) * 0.5 + np.random.default_rng(0).uniform(-0.05, 0.2, (3, 4, 4))
AIR = np.diff(BOUNDS) * 100 / 9.80665 / 28.9644e-3  # mol m-2


def model(state, on_layers=True, prior=PRIOR):
    """(member, sounding, layer) in ppb, at soundings that lie on grid points."""
    at = state.sel(lat=xr.DataArray(PLACES["latitude"]), lon=xr.DataArray(PLACES["longitude"]))
    values, result = at.ch4.values * 1e9, np.empty((state.sizes["member"], 3, 4))
    for member, sounding in np.ndindex(result.shape[:2]):
        edges, profile = (
            cases.hybrid_edges(state, at.ps.values[member, sounding]),
            values[member, :, sounding],
        )
        result[member, sounding] = (
            dense.layer_means(profile, edges, BOUNDS * 100, prior)
            if on_layers
            else np.interp(np.log(LEVELS * 100), np.log((edges[1:] + edges[:-1]) / 2), profile)
        )
    return result


def profiles(on_layers=True, **changes):
    given = {
        "variable": "ch4",
        "value": PRIOR + np.arange(12).reshape(3, 4),
        "units": "ppb",
        "averaging_kernel": KERNELS,
        "prior_profile": PRIOR,
        "vertical_units": "hPa",
        **({"pressure_bounds": BOUNDS} if on_layers else {"pressure_levels": LEVELS}),
        **({} if "error_covariance" in changes else {"error": 5.0}),
    }
    return geoda.profile_observations(**PLACES | given | changes)


def columns(units, **variables):
    obs = cases.points("ch4", **PLACES, units=units)
    obs["averaging_kernel"] = ("obs", "layer"), KERNELS[:, 1]
    obs["pressure_bounds"] = "edge", BOUNDS, {"units": "hPa"}
    return obs.assign(variables)


@pytest.mark.parametrize("on_layers", [True, False])
@pytest.mark.parametrize(
    ("space", "forth", "back"),
    [("linear", np.asarray, np.asarray), ("ln", np.log, np.exp), ("log10", np.log10, lambda x: 10**x)],
)
def test_a_kernel_matrix(on_layers, space, forth, back, tmp_path):
    state, obs = cases.hybrid_state(), profiles(on_layers, kernel_space=space)
    expected = back(
        forth(PRIOR) + np.einsum("sij,msj->msi", KERNELS, forth(model(state, on_layers)) - forth(PRIOR))
    )
    assert_allclose(geoda.observe(state, obs), expected.reshape(6, 12), rtol=1e-12)
    obs.to_netcdf(tmp_path / "profiles.nc")
    flipped = geoda.open_observations(tmp_path / "profiles.nc", variable="ch4")
    flipped = flipped.isel({dim: slice(None, None, -1) for dim in ("layer", "edge") if dim in obs.dims})
    upside_down = state.isel(lev=slice(None, None, -1))
    assert_allclose(geoda.observe(upside_down, flipped), expected.reshape(6, 12), rtol=1e-12)


def test_the_error_covariance_of_what_is_assimilated_enters_the_kalman_formula():
    state = cases.hybrid_state(members=9)
    obs = profiles(error_covariance=COVARIANCE).assign(use=("obs", np.arange(12) != 5))
    result = geoda.assimilate(state, obs, localization=None, outlier=None)
    used = obs.use.values
    x, hx = state.ps.values.reshape(9, -1), geoda.observe(state, obs).values[:, used]
    r = np.kron(np.eye(3), COVARIANCE)[np.ix_(used, used)]
    cross = (x - x.mean(0)).T @ (hx - hx.mean(0)) / 8
    gain = cross @ np.linalg.inv(np.cov(hx.T) + r)
    analysis = result.analysis.ps.values.reshape(9, -1)
    assert_allclose(analysis.mean(0), x.mean(0) + gain @ (obs.value.values[used] - hx.mean(0)), rtol=1e-12)
    assert_allclose(np.cov(analysis.T), np.cov(x.T) - gain @ cross.T, atol=1e-4)


def test_correlated_soundings_give_the_same_bits_in_any_order_and_chunks():
    state, localization = cases.hybrid_state(), GaspariCohn(cutoff="1500 km", vertical="1 lnp")
    obs = profiles(error_covariance=COVARIANCE, kernel_space="ln")
    shuffled = obs.isel(obs=np.random.default_rng(1).permutation(12))
    xr.testing.assert_identical(
        geoda.assimilate(state.chunk(lat=2, lon=3), shuffled, localization=localization).analysis.compute(),
        geoda.assimilate(state, obs, localization=localization).analysis,
    )


def test_an_impossible_covariance_and_repeated_levels_are_refused():
    with pytest.raises(InputError, match="positive definite"):
        geoda.assimilate(
            cases.hybrid_state(), profiles(error_covariance=60 - 35 * np.eye(4)), localization=None
        )
    with pytest.raises(InputError, match="duplicates"):
        geoda.observe(cases.hybrid_state(), profiles(error_covariance=COVARIANCE).isel(obs=[0, 0]))


@pytest.mark.parametrize(("units", "per_mol_m2"), [("mol m-2", 1.0), ("molec/cm2", 6.02214076e19)])
def test_partial_columns(units, per_mol_m2):
    state = cases.hybrid_state()
    partial, prior = model(state) * 1e-9 * AIR * per_mol_m2, PRIOR * 1e-9 * AIR * per_mol_m2
    extended = model(state, prior=None) * 1e-9 * AIR * per_mol_m2
    assert_allclose(geoda.observe(state, columns(units)), (KERNELS[:, 1] * extended).sum(-1), rtol=1e-6)
    expected = (prior + KERNELS[:, 1] * (partial - prior)).sum(-1)
    for given in (
        {"prior_profile": ("layer", PRIOR, {"units": "ppb"})},
        {"prior_profile": ("layer", prior), "pressure_weight": ("layer", AIR, {"units": "mol m-2"})},
        {"prior_profile": ("layer", prior), "pressure_weight": ("layer", AIR / AIR.sum())},
    ):
        assert_allclose(geoda.observe(state, columns(units, **given)), expected, rtol=1e-6)


@pytest.mark.parametrize("units", ["mol mol-1 dry", "mol mol-1 wet", "kg kg-1 dry", "kg kg-1 wet"])
def test_a_partial_column_counts_the_gas_in_moist_air(units):
    state = cases.hybrid_state()
    q = xr.ones_like(state.ch4) * np.linspace(0, 0.02, 9)[:, None, None]
    dry_air, water = (1 - q) / 28.9644, q / 18.015  # mol in a gram of air
    gas = state.ch4 * dry_air
    expected = (KERNELS[:, 1] * model(state.assign(ch4=gas), prior=None) * 1e-9 * AIR * 28.9644).sum(-1)
    fractions = {
        "mol mol-1 dry": gas / dry_air,
        "mol mol-1 wet": gas / (dry_air + water),
        "kg kg-1 dry": gas * 16.043 / (1 - q),
        "kg kg-1 wet": gas * 16.043,
    }
    state["ch4"] = fractions[units].assign_attrs(units=units, molar_mass=16.043)
    if units != "kg kg-1 wet":
        state["q"] = q.assign_attrs(units="kg kg-1", standard_name="specific_humidity")
    assert_allclose(geoda.observe(state, columns("mol m-2")), expected, rtol=1e-12)


def test_air_given_as_an_amount_is_taken_as_it_is():
    state = cases.hybrid_state()
    state.ch4.attrs["units"] = "mol mol-1 dry"
    q = xr.full_like(state.ch4, 0.02).assign_attrs(units="kg kg-1", standard_name="specific_humidity")
    obs = columns("mol m-2", pressure_weight=("layer", AIR, {"units": "mol m-2"}))
    assert_allclose(geoda.observe(state.assign(q=q), obs), geoda.observe(state, obs), rtol=1e-13)


def test_tracer_above_the_tropopause_gives_no_tropospheric_column():
    state = cases.hybrid_state()
    state["ch4"][:, 1:] = 0.0
    obs = columns("mol m-2", averaging_kernel=("layer", [0.0, 1.4, 1.1, 0.6]))
    assert (geoda.observe(state, obs) == 0).all()
    assert (geoda.observe(state, columns("mol m-2", averaging_kernel=("layer", np.ones(4)))) > 0).all()


def test_a_column_whose_kernel_acts_on_logarithms():
    state = cases.hybrid_state()
    obs = columns(
        "molec/cm2", prior_profile=("layer", PRIOR, {"units": "ppb"}), prior_value=2e18, kernel_space="log10"
    )
    obs["averaging_kernel"] = obs.averaging_kernel * 1e18
    expected = 2e18 + (KERNELS[:, 1] * 1e18 * np.log10(model(state) / PRIOR)).sum(-1)
    assert_allclose(geoda.observe(state, obs), expected, rtol=1e-12)
    state["ch4"][0] = -1e-9
    assert geoda.observe(state, obs).isnull().any("obs").values.tolist() == [True] + [False] * 5


def test_mass_and_mole_fractions_differ_by_the_molar_masses():
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 5)
    by_mass = state.assign(ch4=(state.ch4 * 16.043 / 28.9644).assign_attrs(units="kg kg-1"))
    assert_allclose(geoda.observe(by_mass, obs), geoda.observe(state, obs), rtol=1e-13)
    nameless, unlabelled = by_mass.rename(ch4="tracer"), obs.assign(variable="tracer")
    with pytest.raises(InputError, match="molar_mass="):
        geoda.observe(nameless, unlabelled)
    labelled = unlabelled.assign(value=unlabelled.value.assign_attrs(molar_mass=16.043))
    assert_allclose(geoda.observe(nameless, labelled), geoda.observe(state, obs), rtol=1e-13)
    by_mass.ch4.attrs |= {"units": "1", "standard_name": "mass_fraction_of_methane_in_air"}
    assert_allclose(geoda.observe(by_mass, obs), geoda.observe(state, obs), rtol=1e-13)
    scaled = by_mass.assign(ch4=(1e9 * by_mass.ch4).assign_attrs(by_mass.ch4.attrs, units="1e-9"))
    assert_allclose(geoda.observe(scaled, obs), geoda.observe(state, obs), rtol=1e-13)


def test_wet_and_dry_air_differ_by_the_water_in_it():
    dry = cases.hybrid_state()
    dry.ch4.attrs["units"] = "mol mol-1 dry"
    water = xr.ones_like(dry.ch4) * np.linspace(0, 0.03, 9)[:, None, None]  # moles per mole of dry air
    wet = dry.assign(ch4=(dry.ch4 / (1 + water)).assign_attrs(units="mol mol-1 wet"))
    wet_obs, dry_obs, plain = (
        cases.scattered(dry, "ch4", 9, level_index=np.arange(9), units=f"ppb{air}")
        for air in (" wet", " dry", "")
    )
    with pytest.raises(InputError, match="specific_humidity"):
        geoda.observe(wet, dry_obs)
    with pytest.warns(GeodaWarning, match="does not say"):
        geoda.observe(wet, plain)
    humidity = 1000 * water * 18.015 / (28.9644 + water * 18.015)
    humidity.attrs = {"units": "g/kg", "standard_name": "specific_humidity"}
    assert_allclose(geoda.observe(wet.assign(q=humidity), dry_obs), geoda.observe(dry, dry_obs), rtol=1e-13)
    assert_allclose(geoda.observe(dry.assign(q=humidity), wet_obs), geoda.observe(wet, wet_obs), rtol=1e-13)
