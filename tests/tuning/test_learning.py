"""`tune` on fields whose covariance is known, and on real ones."""

import shlex
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoda
from tests import dense
from tests.benchmarks import covariances
from tests.cli.running import run_geoda

AXIS = np.linspace(0, 4, 36)
NORTH, EAST = (each.ravel() for each in np.meshgrid(AXIS + 40, AXIS, indexing="ij"))
KM = dense.haversine_km(NORTH[:, None], EAST[:, None], NORTH, EAST)
GROUND = np.random.default_rng(9).uniform(0, 2000, NORTH.size)
FLAT = xr.Dataset(
    {"t": (("lat", "lon"), np.zeros((36, 36)), {"units": "K"})}, {"lat": AXIS + 40, "lon": AXIS}
)
HILLY = FLAT.assign(
    orog=(("lat", "lon"), GROUND.reshape(36, 36), {"standard_name": "surface_altitude", "units": "m"})
)


def drawn(b, count, seed, noise=0.4):
    """The truth, its observations with a misstated error, and dense kriging with the true covariance."""
    rng = np.random.default_rng(seed)
    truth, cells = (
        np.linalg.cholesky(b) @ rng.standard_normal(len(b)),
        rng.choice(len(b), count, replace=False),
    )
    value = truth[cells] + noise * rng.standard_normal(count)
    best = b[:, cells] @ np.linalg.solve(b[np.ix_(cells, cells)] + noise**2 * np.eye(count), value)
    place = {"latitude": NORTH[cells], "longitude": EAST[cells]}
    return truth, geoda.point_observations(variable="t", value=value, units="K", error=1.0, **place), best


def miss(state, obs, truth, best):
    """The tuning, its analysis, and that one's RMSE over the best possible."""
    tuning = geoda.tune(state, obs)
    result = geoda.optimal_interpolation(state, obs, **tuning.keywords)
    return (
        tuning,
        result,
        np.linalg.norm(result.analysis.t.values.ravel() - truth) / np.linalg.norm(best - truth),
    )


@pytest.mark.parametrize("count", [500, 1100])
def test_the_parameters_of_a_known_covariance_are_recovered(count):
    r = np.hypot(KM / 20, (GROUND[:, None] - GROUND) / 800)
    truth, obs, best = drawn(4 * (1 + r) * np.exp(-r), count, seed=0)
    tuning, result, ratio = miss(HILLY, obs, truth, best)
    (term, _), keywords = tuning.keywords["correlation"].terms, tuning.keywords
    assert ratio < 1.03
    assert term.smoothness == 1.5
    found = float(term.length.split()[0]), term.fields["elevation"], keywords["background_error"]
    assert found == pytest.approx((20, 800, 2), rel=0.25)
    assert result.feedback["t"].error.values == pytest.approx(0.4, rel=0.2)
    assert ("neighbours" in keywords) == (count > 1000) == any("not exact" in note for note in tuning.notes)


def test_gross_errors_do_not_bend_the_fit():
    truth, obs, best = drawn(9 * np.exp(-KM / 150), 400, seed=1, noise=0.2)
    spoilt, wrong = obs.copy(deep=True), np.arange(0, 400, 50)
    spoilt["value"][wrong] += 9 * (-1) ** np.arange(8)
    (clean, _, _), (tuning, result, ratio) = (miss(FLAT, each, truth, best) for each in (obs, spoilt))
    assert np.flatnonzero(result.feedback["t"].status).tolist() == wrong.tolist()
    assert tuning.keywords["background_error"] == pytest.approx(clean.keywords["background_error"], rel=0.1)
    assert ratio < 1.05


def test_twenty_stations_get_few_parameters_and_still_do_well():
    ratios = []
    for seed in range(4):
        truth, obs, best = drawn(4 * np.exp(-KM / 150), 20, seed)
        tuning, _, ratio = miss(HILLY, obs, truth, best)
        assert repr(tuning.keywords["correlation"]).count("Matern") <= 1
        ratios.append(ratio)
    assert np.mean(ratios) < 1.15


def test_the_texts_to_paste_give_the_same_analysis(tmp_path, monkeypatch):
    truth, obs, best = drawn(4 * np.exp(-KM / 100) + 25, 200, seed=2)
    tuning, expected, _ = miss(FLAT, obs, truth, best)
    assert isinstance(tuning.keywords["correlation"].terms[0], geoda.Matern)
    names = {"geoda": geoda, "prior": FLAT, "observations": obs}
    exec(tuning.python, names)
    xr.testing.assert_equal(names["result"].analysis, expected.analysis)

    monkeypatch.chdir(tmp_path)
    FLAT.assign_coords(time=np.datetime64("2020-01-02", "ns")).to_netcdf("field.nc")
    obs.assign_coords(time=("obs", np.full(200, np.datetime64("2020-01-02", "ns")))).to_netcdf("obs.nc")
    for flags in shlex.split(tuning.flags), ["--tune"]:
        ran = run_geoda(
            "assimilate", "field.nc", "--obs", "obs.nc", "--variable", "t", *flags, "-o", "out.nc"
        )
        assert ran.status == 0, ran.err
        np.testing.assert_array_equal(xr.load_dataset("out.nc").t.squeeze(), expected.analysis.t)
    assert "Learned by maximum likelihood" in ran.out
    ran = run_geoda(
        "assimilate", "field.nc", "--obs", "obs.nc", "--tune", "--correlation", "9km", "-o", "x.nc"
    )
    assert "--tune does not go with --correlation" in ran.err

    run = {
        "period": {"start": "2020-01-01", "end": "2020-01-02", "window": "1 d"},
        "prior": {"files": "field.nc"},
        "observations": [{"files": "obs.nc", "variable": "t"}],
        "output": {"folder": "run"},
    }
    geoda.run(run | tomllib.loads(tuning.toml))
    np.testing.assert_array_equal(geoda.open_run("run")["t"].squeeze(), expected.analysis.t)


def test_elevation_helps_at_real_stations_in_the_mountains(real_data):
    folder = real_data / "pacific_northwest"
    assert (
        covariances.at_stations(
            xr.load_dataset(folder / "forecast.nc"),
            pd.read_csv(folder / "stations.csv"),
            pd.read_csv(folder / "stations_withheld.csv"),
        )
        < 2.3
    )


def test_repeated_records_count_once():
    _, obs, _ = drawn(4 * np.exp(-KM / 150), 120, seed=3, noise=1.0)
    once, repeated = (geoda.tune(FLAT, each) for each in (obs, obs.isel(obs=np.r_[:120, :40])))
    assert repeated.keywords["error_factor"] == pytest.approx(once.keywords["error_factor"], rel=0.1)
    assert any(note.startswith("40 records repeat") for note in repeated.notes)


def test_an_understated_error_is_corrected_whatever_the_size_of_the_values():
    _, obs, _ = drawn(4 * (1 + KM / 150) * np.exp(-KM / 150) + 1e-6 * np.eye(len(KM)), 60, seed=4, noise=1.0)
    obs = obs.assign(
        value=obs.value.copy(data=1e16 + 1e14 * obs.value.data), error=obs.error.copy(data=np.full(60, 1e12))
    )
    found = geoda.tune(FLAT.assign(t=FLAT.t.copy(data=FLAT.t.data + 1e16)), obs).keywords
    assert 30 < found["error_factor"] < 300  # Sixty stations fix the true 100 only roughly.
