"""Linear observations, parameters and totals against dense algebra."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from tests import dense

LAT, LON, EDGES, N = np.arange(48.0, 55), np.arange(0.0, 9), ["north", "east", "south"], 12
CELLS, COUNT = len(LAT) * len(LON), 9
CORRELATION, TAPER = geoda.GaspariCohn(cutoff="400 km"), geoda.GaspariCohn(cutoff="700 km")
COORDS = {
    "lat": ("lat", LAT, {"units": "degrees_north"}),
    "lon": ("lon", LON, {"units": "degrees_east"}),
    "edge": EDGES,
}
ERRORS = {"scale": 0.5, "boundary": 3.0}
NORTH, EAST = (each.ravel() for each in np.meshgrid(LAT, LON, indexing="ij"))
DISTANCES = dense.haversine_km(NORTH[:, None], EAST[:, None], NORTH, EAST)


def on_grid(values, *dims):
    return xr.DataArray(
        values.reshape(*values.shape[:-1], len(LAT), len(LON)),
        {"lat": LAT, "lon": LON},
        (*dims, "lat", "lon"),
    )


def state(x):
    """From (value, member), or (value,) for a single state."""
    dims = ("member",) * (x.ndim - 1)
    scale, boundary = on_grid(x[:CELLS].T, *dims).variable, ((*dims, "edge"), x[CELLS:].T, {"units": "ppb"})
    scale.attrs["units"] = "1"
    return xr.Dataset({"scale": scale, "boundary": boundary}, COORDS)


def flat(dataset):
    scale = dataset.scale.transpose("lat", "lon", ...).values
    return np.concatenate(
        [scale.reshape(CELLS, *scale.shape[2:]), dataset.boundary.transpose("edge", ...).values]
    )


@dataclass
class Inversion:
    x: np.ndarray
    h: np.ndarray
    y: np.ndarray
    error: np.ndarray
    weights: np.ndarray

    @classmethod
    def make(cls, seed=0):
        rng = np.random.default_rng(seed)
        x = np.vstack([1 + 0.5 * rng.standard_normal((CELLS, N)), 3 * rng.standard_normal((len(EDGES), N))])
        h = rng.uniform(size=(COUNT, CELLS + 3)) * (rng.uniform(size=(COUNT, CELLS + 3)) < 0.6)
        h[0, :2], h[0, 2:CELLS] = 0.5, 0
        weights = rng.uniform(size=(2, CELLS + 3)) * (np.arange(CELLS + 3) % 2)
        return cls(
            x, h, 1900 + h @ x.mean(1) + 2 * rng.standard_normal(COUNT), rng.uniform(0.5, 2, COUNT), weights
        )

    def towers(self, chunks=None, **keywords):
        footprints, edges = (
            on_grid(self.h[:, :CELLS], "obs"),
            xr.DataArray(self.h[:, CELLS:], {"edge": EDGES}, ("obs", "edge")),
        )
        sensitivity = {"scale": footprints.chunk(chunks) if chunks else footprints, "boundary": edges}
        given = {"name": "towers", "value": self.y, "error": self.error, "units": "ppb", "offset": 1900.0}
        return geoda.linear_observations(**given | {"sensitivity": sensitivity} | keywords)

    @property
    def totals(self):
        return {
            name: {"scale": on_grid(each[:CELLS]), "boundary": xr.DataArray(each[CELLS:], dims="edge")}
            for name, each in zip(("first", "second"), self.weights, strict=True)
        }

    def with_stations(self):
        """Three direct observations of the field, and H, y and the errors of both sets."""
        cells, value = [3, 20, 41], np.array([1.4, 0.7, 1.1])
        stations = geoda.point_observations(
            variable="scale", value=value, error=0.3, units="1", latitude=NORTH[cells], longitude=EAST[cells]
        )
        h = np.vstack([self.h, np.eye(CELLS + 3)[cells]])
        return [self.towers(), stations], h, np.append(self.y - 1900, value), np.append(self.error, [0.3] * 3)

    def covariance(self, static_weight=1.0):
        """The fields are tapered, and independent of the parameters."""
        static, taper = np.eye(CELLS + 3) * 9, np.zeros((CELLS + 3,) * 2)
        static[:CELLS, :CELLS] = 0.25 * dense.gaspari_cohn(DISTANCES, 400)
        taper[:CELLS, :CELLS], taper[CELLS:, CELLS:] = dense.gaspari_cohn(DISTANCES, 700), 1
        return static_weight * static + (1 - static_weight) * taper * np.cov(self.x)


def kalman(mean, b, h, y, error):
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + np.diag(error**2))
    return mean + gain @ (y - h @ mean), b - gain @ h @ b


def assert_totals(totals, weights, before, b, after, a):
    expected = (
        weights @ before,
        np.diag(weights @ b @ weights.T) ** 0.5,
        weights @ after,
        np.diag(weights @ a @ weights.T) ** 0.5,
    )
    assert_allclose(
        totals[["prior_mean", "prior_spread", "analysis_mean", "analysis_spread"]].to_array(),
        expected,
        atol=1e-8,
    )
    assert_allclose(totals.degrees_of_freedom, 1 - (expected[3] / expected[1]) ** 2, atol=1e-8)


@pytest.fixture
def case():
    return Inversion.make()


def test_h_is_the_offset_plus_the_sums_matched_by_coordinates(case):
    expected = 1900 + (case.h @ case.x).T
    assert_allclose(geoda.observe(state(case.x), case.towers()), expected, rtol=1e-14)
    turned = state(case.x).isel(lat=slice(None, None, -1), edge=[2, 0, 1]).transpose("lon", "member", ...)
    assert_allclose(geoda.observe(turned.chunk(lon=4, lat=3), case.towers({"obs": 2})), expected, rtol=1e-14)

    part = on_grid(case.h[:, :CELLS], "obs").isel(lat=slice(2, 5))
    part = part.assign_coords(lon=(part.lon - 360).astype("f4")).expand_dims(time=1)
    inside = (NORTH > 49.5) & (NORTH < 52.5)
    found = geoda.observe(state(case.x), case.towers(sensitivity={"scale": part}))
    assert_allclose(found, 1900 + (case.h[:, :CELLS] * inside @ case.x[:CELLS]).T, rtol=1e-14)


@pytest.mark.parametrize("static_weight", [1.0, 0.4])
@pytest.mark.parametrize("mixed", [False, True])
def test_optimal_interpolation_uses_the_exact_covariances(case, static_weight, mixed):
    sets, h, y, error = case.with_stations() if mixed else (case.towers(), case.h, case.y - 1900, case.error)
    mean, b = case.x.mean(1), case.covariance(static_weight)
    fixed = (
        {"ensemble": state(case.x), "localization": TAPER, "static_weight": static_weight}
        if static_weight < 1
        else {}
    )
    result = geoda.optimal_interpolation(
        state(mean),
        sets,
        background_error=ERRORS,
        correlation=CORRELATION,
        analysis_error=True,
        totals=case.totals,
        **fixed,
    )
    after, a = kalman(mean, b, h, y, error)
    assert_allclose(flat(result.analysis), after, atol=1e-8)
    spreads = result.diagnostics.rename(scale_analysis_spread="scale", boundary_analysis_spread="boundary")
    assert_allclose(flat(spreads), np.diag(a) ** 0.5, atol=1e-8)
    assert_totals(result.totals, case.weights, mean, b, after, a)
    towers = result.feedback["towers"]
    assert_allclose(towers.analysis_mean, 1900 + case.h @ after, atol=1e-8)
    if static_weight == 1:
        assert_allclose(towers.prior_spread, np.diag(case.h @ b @ case.h.T) ** 0.5)
    d, summary = y - h @ mean, result.summary()
    cost = d @ np.linalg.solve(h @ b @ h.T + np.diag(error**2), d)
    assert_allclose((summary.cost_background + summary.cost_observations).sum(), cost)


def test_totals_of_a_single_state_are_exact_with_points_alone(case):
    (_, stations), h, y, error = case.with_stations()
    mean, b = case.x.mean(1), case.covariance()
    result = geoda.optimal_interpolation(
        state(mean), stations, background_error=ERRORS, correlation=CORRELATION, totals=case.totals
    )
    assert_totals(result.totals, case.weights, mean, b, *kalman(mean, b, h[COUNT:], y[COUNT:], error[COUNT:]))


@pytest.mark.parametrize(("method", "static_weight"), [("enkf", 0.0), ("enkf", 0.4), ("letkf", 0.4)])
def test_the_mean_of_the_enkf_and_of_hybrids_uses_the_exact_covariances(case, method, static_weight):
    sets, h, y, error = case.with_stations()
    static = (
        {"background_error": ERRORS, "correlation": CORRELATION, "static_weight": static_weight}
        if static_weight
        else {}
    )
    result = geoda.assimilate(state(case.x), sets, method=method, localization=TAPER, **static)
    expected, _ = kalman(case.x.mean(1), case.covariance(static_weight), h, y, error)
    assert_allclose(flat(result.analysis).mean(1), expected, atol=1e-8)
    assert (case.h @ flat(result.analysis)).std(1).mean() < 0.7 * (case.h @ case.x).std(1).mean()


def test_a_global_analysis_and_its_totals_equal_the_kalman_filters(case):
    result = geoda.assimilate(
        state(case.x), case.towers(), localization=None, inflation=1.2, totals=case.totals
    )
    mean, b = case.x.mean(1), 1.2 * np.cov(case.x)
    after, a = kalman(mean, b, case.h, case.y - 1900, case.error)
    assert_allclose(flat(result.analysis).mean(1), after, atol=1e-9)
    assert_allclose(np.cov(flat(result.analysis)), a, atol=1e-9)
    assert_totals(result.totals, case.weights, mean, b, after, a)


def test_a_local_filter_tapers_by_where_the_sensitivity_lies_and_parameters_not_at_all(case):
    case.h[:, :CELLS] *= (
        np.arange(CELLS) % 3 == np.arange(COUNT)[:, None] % 3
    )  # few enough columns to be exact
    far_away = {"latitude": -60.0, "longitude": 100.0}
    result = geoda.assimilate(
        state(case.x), case.towers(**far_away), localization=geoda.GaspariCohn(cutoff="200 km"), outlier=None
    )
    footprints = case.h[:, :CELLS] * (
        case.h[:, :CELLS] >= 1e-3 * case.h[:, :CELLS].max(axis=1, keepdims=True)
    )
    smoothed = footprints @ dense.gaspari_cohn(DISTANCES, 200)
    heaviest = np.argsort(-footprints, axis=1)[:, :16]
    peak = np.where(
        np.take_along_axis(footprints, heaviest, 1) > 0, np.take_along_axis(smoothed, heaviest, 1), 0
    ).max(axis=1)
    tapers = np.vstack([np.minimum(smoothed / peak[:, None], 1).T, np.ones((3, COUNT))])
    for value, taper in enumerate(tapers):
        near = taper > 0
        expected, _ = kalman(
            case.x.mean(1),
            np.cov(case.x),
            case.h[near],
            case.y[near] - 1900,
            case.error[near] / taper[near] ** 0.5,
        )
        assert flat(result.analysis)[value].mean() == pytest.approx(expected[value], abs=1e-8)


def test_a_footprint_of_one_cell_acts_as_a_point_there(case):
    (_, stations), h, y, _ = case.with_stations()
    sensitivity = {"scale": on_grid(h[COUNT:, :CELLS], "obs")}
    linear = geoda.linear_observations(
        name="cells", value=y[COUNT:], error=0.3, units="1", sensitivity=sensitivity
    )
    other = geoda.point_observations(
        name="other", variable="scale", value=0.8, error=0.3, units="1", latitude=53.5, longitude=1.5
    )
    near = geoda.GaspariCohn(cutoff="250 km")
    found, expected = (
        geoda.assimilate(state(case.x)[["scale"]].chunk(lat=2), [each, other], localization=near, maps=True)
        for each in (linear, stations)
    )
    xr.testing.assert_allclose(found.analysis, expected.analysis, atol=1e-9)
    xr.testing.assert_allclose(found.diagnostics, expected.diagnostics, atol=1e-9)


STATIC = {"background_error": ERRORS, "correlation": CORRELATION}
ANALYSES = {
    "letkf": lambda prior, *sets, **more: geoda.assimilate(prior, *sets, localization=CORRELATION, **more),
    "lenkf": lambda prior, *sets, **more: geoda.assimilate(
        prior, *sets, localization=CORRELATION, method="lenkf", **more
    ),
    "enkf": lambda prior, *sets, **more: geoda.assimilate(
        prior, *sets, localization=TAPER, method="enkf", **more
    ),
    "hybrid": lambda prior, *sets, **more: geoda.assimilate(
        prior, *sets, localization=TAPER, **STATIC, **more
    ),
    "single": lambda prior, *sets, **more: geoda.optimal_interpolation(
        prior.isel(member=0), *sets, analysis_error=True, **STATIC, **more
    ),
}


@pytest.mark.parametrize("analyse", ANALYSES.values(), ids=ANALYSES)
def test_the_same_bits_for_any_chunks_and_order(case, analyse):
    (towers, stations), *_ = case.with_stations()
    expected, order = (
        analyse(state(case.x), [towers, stations], totals=case.totals),
        np.random.default_rng(0).permutation(COUNT),
    )
    for chunks in {"lat": 2, "lon": 4}, None:
        prior = state(case.x).chunk(chunks) if chunks else state(case.x)
        found = analyse(
            prior, [stations, case.towers({"obs": 4, "lat": 3}).isel(obs=order)], totals=case.totals
        ).compute()
        xr.testing.assert_identical(found.analysis, expected.analysis)
        xr.testing.assert_identical(found.diagnostics, expected.diagnostics)
        xr.testing.assert_identical(found.totals, expected.totals)
        xr.testing.assert_identical(found.feedback["towers"], expected.feedback["towers"].isel(obs=order))


def test_lazy_sensitivities_stay_lazy(case):
    def refuse(block):
        raise AssertionError("a footprint was read")

    footprints = on_grid(case.h[:, :CELLS], "obs").chunk(obs=3)
    footprints.data = footprints.data.map_blocks(refuse, meta=da.zeros((0, 0, 0)))
    towers = case.towers(sensitivity={"scale": footprints})
    result = geoda.assimilate(
        state(case.x)[["scale"]].chunk(lat=3), towers.isel(obs=slice(1, None)), localization=TAPER
    )
    with pytest.raises(AssertionError, match="a footprint was read"):
        result.compute()


def test_withheld_observations_are_scored_and_impacts_add_up(case):
    use, truth = np.arange(COUNT) % 3 > 0, state(case.x[:, 0] + 0.1)[["scale"]]
    result = geoda.assimilate(state(case.x), case.towers(use=use), localization=CORRELATION)
    towers = result.feedback["towers"]
    assert (towers.status == np.where(use, 0, 1)).all()
    assert_allclose(towers.analysis_mean, 1900 + case.h @ flat(result.analysis).mean(1))
    impact = geoda.impact(result, truth).by_set
    assert impact.reduction.item() == pytest.approx(float(impact.prior_mse - impact.analysis_mse))


def test_a_set_is_filtered_saved_and_opened_like_any_other(case, tmp_path):
    towers = case.towers(time="2020-01-01", latitude=50.0, longitude=2.0)
    towers.where(towers.error > 1, drop=True).to_netcdf(tmp_path / "towers.nc")
    opened = geoda.open_observations(tmp_path / "towers.nc", variable="towers")
    assert_allclose(geoda.observe(state(case.x), opened), 1900 + (case.h @ case.x)[case.error > 1].T)


def test_parameters_alone_take_a_covariance_matrix():
    rng = np.random.default_rng(1)
    root, h, y = rng.standard_normal((6, 4)), rng.standard_normal((5, 6)), rng.standard_normal(5)
    background = xr.Dataset({"scale": (("region", "sector"), np.ones((3, 2)))})
    sensitivity = {
        "scale": xr.DataArray(h.reshape(5, 3, 2), dims=("obs", "region", "sector")).transpose("sector", ...)
    }
    obs = geoda.linear_observations(name="towers", value=y, error=0.7, units="ppb", sensitivity=sensitivity)
    for b, given in (
        (root @ root.T, {"covariance": {"scale": root @ root.T}}),
        (np.eye(6) / 4, {"background_error": 0.5}),
    ):
        result = geoda.optimal_interpolation(
            background, obs, analysis_error=True, totals={"all": {"scale": 1}}, outlier=None, **given
        )
        after, a = kalman(np.ones(6), b, h, y, np.full(5, 0.7))
        assert_allclose(result.analysis.scale.values.ravel(), after)
        assert_allclose(result.diagnostics.scale_analysis_spread.values.ravel() ** 2, np.diag(a), atol=1e-10)
        assert_totals(result.totals, np.ones((1, 6)), np.ones(6), b, after, a)
    with pytest.raises(geoda.InputError, match="no negative eigenvalue"):
        geoda.optimal_interpolation(background, obs, covariance={"scale": root @ root.T - np.eye(6)})


@pytest.mark.parametrize("method", ["letkf", "enkf", "single"])
def test_a_function_reads_a_parameter_and_it_stays_one_value(case, method):
    (_, stations), h, y, error = case.with_stations()
    x, h = case.x[: CELLS + 1], np.column_stack([h[COUNT:, :CELLS], np.full(3, 0.1)])
    prior = state(case.x)[["scale"]].assign(bias=("member", x[-1]))
    biased = {"operators": {"scale": lambda bias, scale: scale + 0.1 * bias}}
    if method == "single":
        b, mean = case.covariance()[: CELLS + 1, : CELLS + 1], prior.mean("member", keep_attrs=True)
        result = geoda.optimal_interpolation(
            mean, stations, background_error={"scale": 0.5, "bias": 3.0}, correlation=CORRELATION, **biased
        )
    else:
        b, result = (
            np.cov(x),
            geoda.assimilate(prior, stations, localization=CORRELATION, method=method, **biased),
        )
    assert result.analysis.bias.dims == (() if method == "single" else ("member",))
    expected, _ = kalman(x.mean(1), b, h, y[COUNT:], error[COUNT:])
    assert float(result.analysis.bias.mean()) == pytest.approx(expected[-1], abs=1e-8)


def test_a_parameter_that_nothing_reads_is_updated_when_it_is_named(case):
    (_, stations), h, y, error = case.with_stations()
    with pytest.warns(geoda.GeodaWarning, match="'boundary' is not updated.*name it in variables="):
        geoda.assimilate(state(case.x), stations, localization=CORRELATION)
    result = geoda.assimilate(
        state(case.x), stations, localization=CORRELATION, variables=["scale", "boundary"]
    )
    expected, _ = kalman(case.x.mean(1), np.cov(case.x), h[COUNT:], y[COUNT:], error[COUNT:])
    assert_allclose(result.analysis.boundary.mean("member"), expected[CELLS:])


def test_the_elements_of_a_perturbed_parameter_are_independent():
    made = geoda.perturb(
        xr.Dataset({"boundary": ("edge", [1.0, 2, 3])}), members=2000, spread={"boundary": 2.0}
    )
    assert_allclose(made.boundary.mean("member"), [1, 2, 3])
    assert_allclose(np.cov(made.boundary.T), 4 * np.eye(3), atol=0.4)


def test_sensitivities_in_time(case):
    days = np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "M8[ns]")
    scale = xr.concat(
        [state(case.x * factor).scale for factor in (1, 2, 4)], xr.DataArray(days, dims="time", name="time")
    )
    prior, footprints, sums = (
        scale.to_dataset(),
        on_grid(case.h[:, :CELLS], "obs"),
        (case.h[:, :CELLS] @ case.x[:CELLS]).T,
    )
    at_noon = case.towers(sensitivity={"scale": footprints}, offset=0, time="2020-01-02T12")
    assert_allclose(geoda.observe(prior, at_noon), 3 * sums)
    over_two_days = case.towers(
        sensitivity={"scale": footprints}, offset=0, time=days[0], period=("0 h", "48 h")
    )
    assert_allclose(geoda.observe(prior, over_two_days), 2.25 * sums)

    by_day = xr.DataArray(
        np.tile([1.0, 1, 0], (COUNT, 1)), {"time": days + np.timedelta64(1, "D")}, ("obs", "time")
    )
    by_day[-1, 2] = 1  # a day that the state lacks
    towers = case.towers(sensitivity={"scale": footprints * by_day}, offset=0)
    assert_allclose(geoda.observe(prior, towers)[:, :-1], 6 * sums[:, :-1])
    status = geoda.assimilate(prior, towers, localization=TAPER, outlier=None).feedback["towers"].status
    assert status.values.tolist() == [0] * (COUNT - 1) + [geoda.Status.OUTSIDE_TIMES]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda each: each.assign_coords(lon=each.lon + 0.5), "on another grid: the state has no lon of 0.5"),
        (lambda each: each.drop_vars("lon").isel(lon=slice(4)), "4 values along 'lon', and the state 9"),
        (lambda each: each.rename(lon="x"), "Rename its dimensions"),
        (lambda each: each.rename(obs="time"), r"\.rename\(time='obs'\)"),
        (lambda each: each.assign_attrs(units="mol/mol"), r"must be in 'ppb'.*Multiply it by 1e\+09"),
        (lambda each: each.assign_attrs(units="(mol/mol)/(mol/m2/s)"), "must be in 'ppb'.*drop_attrs"),
        (lambda each: each.where(each.lat < 54), r"NaN or infinity.*fillna\(0\)"),
        (lambda each: each.where(each.lat < 54).chunk(), "NaN or infinity"),
        (lambda each: each.values, "must be a DataArray"),
    ],
)
def test_a_sensitivity_that_does_not_fit_is_refused(case, spoil, message):
    footprints = on_grid(case.h[:, :CELLS], "obs")
    geoda.observe(state(case.x), case.towers(sensitivity={"scale": footprints.assign_attrs(units="ppb")}))
    with pytest.raises(geoda.InputError, match=message):
        geoda.observe(state(case.x), case.towers(sensitivity={"scale": spoil(footprints)}))


def test_a_total_over_missing_values_is_nan_and_says_so(case):
    prior = state(case.x)
    prior["scale"][:, 6, 8] = np.nan
    case.h[:, CELLS - 1] = 0
    totals = {
        "all": {"scale": 1.0},
        "wet": {"scale": xr.ones_like(prior.scale[0]).where(prior.scale[0].notnull())},
    }
    with pytest.warns(geoda.GeodaWarning, match="The totals 'all' are NaN"):
        found = geoda.assimilate(prior, case.towers(), localization=TAPER, totals=totals).totals
    assert found.sel(total="all").to_array().isnull().all()
    assert found.prior_mean.sel(total="wet") == pytest.approx(case.x[: CELLS - 1].mean(1).sum())


def test_a_grid_that_a_join_has_thinned_does_not_pass_in_silence(case):
    prior = state(case.x).assign_coords(lon=LON / 4 + 0.2 * (LON % 2))
    footprints = on_grid(case.h[:, :CELLS], "obs").assign_coords(lon=prior.lon.astype("f4"))
    flux = xr.ones_like(prior.scale[0]).drop_attrs()
    with pytest.warns(geoda.GeodaWarning, match=r"only 5 of the state's 9 values of 'lon'.*assign_coords"):
        geoda.observe(prior, case.towers(sensitivity={"scale": footprints * flux}))
    with pytest.raises(geoda.InputError, match="empty along 'lon'"):
        geoda.observe(prior, case.towers(sensitivity={"scale": footprints[..., 1::2] * flux}))
    mended = case.towers(sensitivity={"scale": footprints.assign_coords(lon=flux.lon) * flux}, offset=0)
    assert_allclose(geoda.observe(prior, mended), (case.h[:, :CELLS] @ case.x[:CELLS]).T)


def test_unlabelled_sensitivities_in_mol_per_mol_are_pointed_out(case):
    sensitivity = {"scale": 1e-9 * on_grid(np.tile(case.h[:, :CELLS], (4, 1)), "obs")}
    value = 1900 + 10 * np.random.default_rng(0).standard_normal(4 * COUNT)
    towers = case.towers(sensitivity=sensitivity, value=value, error=2.0)
    prior = state(case.x)[["scale"]]
    for result in (
        geoda.assimilate(prior, towers, localization=TAPER, outlier=None),
        geoda.optimal_interpolation(
            prior.isel(member=0), towers, background_error=0.5, correlation=TAPER, outlier=None
        ),
    ):
        assert any("sensitivities are in its units" in each.advice for each in result.findings())


def test_a_fixed_ensemble_says_that_it_takes_parameters_to_be_independent_of_fields(case):
    with pytest.warns(geoda.GeodaWarning, match="'boundary' is taken to be independent"):
        geoda.optimal_interpolation(state(case.x.mean(1)), case.towers(), ensemble=state(case.x))
