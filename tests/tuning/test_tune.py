"""Cross-validation against real analyses, and against twins whose errors are known."""

import dask
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda import GaspariCohn, InputError, tune
from geoda.tuning.candidates import Candidate
from geoda.tuning.sample import Sample
from geoda.tuning.validation import Folds, Validator
from tests import cases, dense

FEW = {"cutoff": ["600 km", "1200 km"], "inflation": [1, 2], "error_factor": 1, "static_weight": 0}


def on_grid_points(prior, variable, count, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"value": 280 + rng.normal(size=count), "error": rng.uniform(0.5, 1.5, count)}
    if variable == "t":
        columns["pressure"] = rng.choice(prior.level.values, count)
    return cases.points(variable, rng.choice(prior.lat, count), rng.choice(prior.lon, count), **columns)


def validator_for(prior, sets, *, vertical=None, method="letkf", block_km=None):
    kept = {"method": method, "variables": None, "window": None, "operators": None}
    sample = Sample.take(prior, sets, static=True, vertical=vertical, outlier=None, **kept)
    return Validator(sample, Folds.draw(sample, 3, block_km, 0))


def twin(count, *, error=0.5, members=30, spread=1.0, seed=0):
    """Members and truth with unit variance and a Gaspari-Cohn correlation that ends at 900 km."""
    rng = np.random.default_rng(seed)
    prior = cases.state(lat=np.arange(-12.0, 13), lon=np.arange(-15.0, 16), members=members)[["t2m"]]
    lat, lon = (each.ravel() for each in np.meshgrid(prior.lat, prior.lon, indexing="ij"))
    correlation = dense.gaspari_cohn(dense.haversine_km(lat[:, None], lon[:, None], lat, lon), 900)
    fields = rng.normal(size=(members + 1, len(lat))) @ np.linalg.cholesky(correlation).T
    prior.t2m.values[:] = 280 + spread * (fields[1:] - fields[1:].mean(axis=0)).reshape(prior.t2m.shape)
    at = rng.choice(len(lat), count, replace=False)
    value = 280 + fields[0, at] + error * rng.normal(size=count)
    return prior, cases.points("t2m", lat[at], lon[at], value=value, error=1.5)


@pytest.mark.parametrize(
    ("method", "weight", "vertical"),
    [("letkf", 0, None), ("letkf", 0, "1 lnp"), ("letkf", 0.3, None), ("letkf", 0.3, "1 lnp"),
     ("enkf", 0, None), ("denkf", 0, None), (None, 1, "1 lnp")],
)  # fmt: skip
def test_a_fold_is_predicted_as_by_an_analysis_without_it(method, weight, vertical):
    prior = cases.state() if method else cases.state().mean("member", keep_attrs=True)
    sets = [on_grid_points(prior, "t", 40), on_grid_points(prior, "t2m" if method else "t", 30, seed=1)]
    validator = validator_for(prior, sets, vertical=vertical, method=method or "letkf")
    sample, withheld = validator.sample, validator.folds.fold == 1
    candidate = Candidate(1500 * bool(method), 1.7 * bool(method), weight, 1.3, 900, 0.8)
    settings = {"outlier": None}
    if method:
        settings |= {"localization": GaspariCohn(cutoff="1500 km", vertical=vertical), "inflation": 1.7}
        settings["method"] = method
    if weight:
        settings |= {"correlation": GaspariCohn(cutoff="900 km", vertical=vertical), "static_weight": weight}
        settings["background_error"] = {str(each["variable"].item()): 1.3 for each in sets}
    records = [sample.record[withheld & (sample.set_of == number)] for number in range(2)]
    split = [
        each.assign(error=0.8 * each.error, use=("obs", ~np.isin(each.obs, own)))
        for each, own in zip(sets, records, strict=True)
    ]
    result = (geoda.assimilate if method else geoda.optimal_interpolation)(prior, split, **settings)
    for number, feedback in enumerate(result.feedback.values()):
        expected = (feedback.value - feedback.analysis_mean).values[records[number]]
        found = validator.score(candidate).residuals[withheld & (sample.set_of == number)]
        assert len(found) > 3
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_retrievals_work_without_a_vertical_taper_and_are_refused_with_one():
    prior = cases.hybrid_state()
    prior["ps"] = prior.ps.isel(member=0, drop=True)  # One H for all members.
    soundings = cases.retrievals(prior, 40)
    wide = {"cutoff": "1e9 km", "inflation": 1, "error_factor": 1, "static_weight": 0}
    tuning, squares = (
        tune(prior, soundings, folds=3, outlier=None, **wide),
        [],
    )
    validator = validator_for(prior, soundings)
    for fold in range(3):
        use = ~np.isin(soundings.obs, validator.sample.record[validator.folds.fold == fold])
        result = geoda.assimilate(prior, soundings.assign(use=("obs", use)), **tuning.keywords)
        (feedback,) = result.feedback.values()
        squares += list((feedback.value - feedback.analysis_mean).values[~use] ** 2)
    assert tuning.table.rmse.item() == pytest.approx(np.sqrt(np.mean(squares)), rel=1e-6)
    with pytest.raises(InputError, match="Tune without vertical="):
        tune(prior, soundings, vertical="1 lnp")


def test_a_twin_gives_up_its_error_and_its_missing_spread():
    prior, stations = twin(400, spread=0.5, members=60)
    tuning = tune(prior, stations, static_weight=0)
    error = 1.5 * tuning.keywords["error_factor"]
    assert error == pytest.approx(0.5, rel=0.15)
    assert 2 < tuning.keywords["inflation"] < 8
    assert 500 <= tuning.table.cutoff[0] <= 2000
    assert not any("beyond" in note or "rely" in note for note in tuning.notes)
    summary = geoda.assimilate(prior, stations, **tuning.keywords).summary()
    assert summary.error_estimate.item() == pytest.approx(error, rel=0.01)
    assert tuning.table.chi2[0] == pytest.approx(summary.chi2.item(), rel=0.01)
    assert (stations.error == 1.5).all()


def test_a_single_field_tunes_optimal_interpolation_and_each_set_gets_its_own_error():
    prior, stations = twin(300, error=0.3)
    noisy = stations.isel(obs=slice(150, None)).assign_attrs(name="noisy").copy(deep=True)
    noisy["value"] += np.random.default_rng(1).normal(0, np.sqrt(1 - 0.3**2), 150)
    field = prior.mean("member", keep_attrs=True)
    tuning = tune(
        field, [stations.isel(obs=slice(150)), noisy], folds=2, correlation=["300 km", "900 km", "3000 km"]
    )
    assert tuning.keywords == {
        "error_factor": pytest.approx({"t2m": 0.3 / 1.5, "noisy": 1.0 / 1.5}, rel=0.35),
        "background_error": pytest.approx(1, rel=0.35),
        "correlation": GaspariCohn(cutoff="900 km"),
    }


def test_the_innovations_decide_between_candidates_of_one_ratio():
    prior, stations = twin(300)
    given = {"inflation": [0.25, 1, 4], "error_factor": [1 / 6, 1 / 3, 2 / 3]}
    table = tune(prior, stations, cutoff="1000 km", static_weight=0, **given).table
    assert table.sizes["candidate"] == 9
    assert np.isclose(table.rmse, table.rmse[0], rtol=1e-8).sum() == 3
    assert (table.inflation[0], table.error_factor[0, 0]) == (1, 1 / 3)


def test_an_edge_a_bias_and_a_useless_analysis_are_named():
    prior, stations = twin(200)
    tuning = tune(prior, stations, **FEW | {"cutoff": ["150 km", "300 km"]})
    assert any("cutoff is the highest of its range" in note for note in tuning.notes)
    assert not any("bias" in note for note in tuning.notes)
    mislabelled = stations.assign(value=stations.value.copy(data=stations.value.values - 273.15))
    assert any("mostly a bias, of -273" in note for note in tune(prior, mislabelled, **FEW).notes)
    noise = stations.assign(value=stations.value.copy(data=np.random.default_rng(0).normal(280, 1, 200)))
    assert any("do not rely" in note for note in tune(prior, noise, **FEW).notes)


def test_order_chunks_and_records_without_a_say_change_nothing():
    prior, stations = twin(120)
    wrong = stations.isel(obs=slice(9))
    wrong = wrong.assign(value=wrong.value.copy(data=wrong.value.values + np.repeat([3, 3, 500], 3)))
    flags = np.ones((2, 129), bool)
    flags[0, 120:123] = flags[1, 123:126] = False
    more = xr.concat([stations, wrong], "obs").assign(good=("obs", flags[0]), use=("obs", flags[1]))
    reads, lazy = [], prior.chunk(lat=9, lon=16)
    lazy.t2m.data = lazy.t2m.data.map_blocks(
        lambda block: reads.append(block.size) or block, meta=np.empty((0,) * 3)
    )
    with dask.config.set(scheduler="synchronous"):
        tuning = tune(lazy, more.isel(obs=np.random.default_rng(0).permutation(129)), **FEW)
    assert sum(reads) == prior.t2m.size
    xr.testing.assert_identical(tuning.table, tune(prior, stations, **FEW).table)
    assert "3 are gross outliers" in tuning.notes[1]
    assert tune(prior, stations, seed=1, **FEW).table.rmse[0] != tuning.table.rmse[0]


def test_stations_and_blocks_stay_whole():
    prior, stations = twin(120)
    validator = validator_for(prior, stations.assign(station=("obs", np.arange(120) // 4)))
    assert len(set(zip(validator.sample.record // 4, validator.folds.fold, strict=True))) == 30
    assert np.bincount(validator.folds.fold).tolist() == [40, 40, 40]
    blocked = validator_for(prior, stations, block_km=500)
    lat, lon, group = blocked.sample.table.latitude, blocked.sample.table.longitude, blocked.folds.group
    apart = dense.haversine_km(lat[:, None], lon[:, None], lat, lon)
    assert 300 < apart[group[:, None] == group].max() < 750


def test_standard_errors_count_stations_and_not_records():
    prior, stations = twin(100)
    once, repeated = (validator_for(prior, stations.isel(obs=np.arange(100 * n) % 100)) for n in (1, 4))
    first, second = (once.score(Candidate(km, 1.0)) for km in (400, 1200))
    paired = np.std(first.residuals**2 - second.residuals**2, ddof=1) / 10 / (first.rmse + second.rmse)
    assert once.standard_error(first, second) == pytest.approx(paired)
    assert repeated.standard_error(repeated.prior) == pytest.approx(once.standard_error(once.prior))


def test_many_observations_are_subsampled_and_get_no_hybrid():
    prior = cases.state()
    tuning = tune(prior, cases.scattered(prior, "t2m", 5000), cutoff="100 km", inflation=1, error_factor=1)
    assert "Scored 4,000 of 5,000" in tuning.notes[0]
    assert any("No hybrid" in note for note in tuning.notes)


def test_the_pasted_python_gives_the_analysis_of_the_keywords():
    prior = cases.state()
    sets = [cases.scattered(prior, "t", 30), cases.scattered(prior, "t2m", 30, seed=2)]
    fixed = {"cutoff": "900 km", "correlation": "700 km", "static_weight": 0.5, "inflation": 1.025}
    tuning = tune(prior, sets, vertical="1 lnp", error_factor=0.5, outlier=None, **fixed)
    names = {"geoda": geoda, "prior": prior, "observations": sets}
    exec(tuning.python, names)
    expected = geoda.assimilate(prior, sets, **tuning.keywords)
    xr.testing.assert_identical(names["result"].analysis, expected.analysis)
    assert tuning.keywords["inflation"] == 1.025
    assert tuning.keywords["background_error"].keys() == {"t", "t2m"}
    np.testing.assert_array_equal(expected.feedback["t"].error, 0.5 * sets[0].error)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cutoff": [200]}, "cutoff= needs a length"),
        ({"inflation": []}, "inflation= is empty"),
        ({"inflation": [1, -1]}, "inflation= must be"),
        ({"static_weight": 2}, "from 0 to 1"),
        ({"static_weight": 0, "correlation": "100 km"}, "no use for correlation="),
        ({"correlation": "30000 km"}, "half the circumference"),
        ({"folds": 1}, "folds= must be"),
        ({"block": "5000 km"}, "smaller block="),
        ({"method": "best"}, "method= must be"),
    ],
)
def test_bad_settings_are_refused(given, message):
    prior = cases.state()
    with pytest.raises(InputError, match=message):
        tune(prior, cases.scattered(prior, "t2m", 30), **given)


def test_inputs_that_cannot_be_tuned_are_refused():
    prior = cases.state()
    stations, field = cases.scattered(prior, "t2m", 30), prior.isel(member=0, drop=True)
    for state, sets, given, message in [
        (prior, [], {}, "list of sets is empty"),
        (prior, stations.assign(latitude=-stations.latitude), {}, "30 lie outside the grid"),
        (prior, stations.isel(obs=slice(0)), {}, "None of the 0"),
        (prior, stations.isel(obs=slice(6)), {}, "10 places or more"),
        (field.expand_dims(member=3), stations, {}, "no spread"),
        (field, stations, {"inflation": 2}, "takes no inflation="),
        (field, [stations, cases.scattered(prior, "t", 30)], {}, "on their own"),
    ]:
        with pytest.raises(InputError, match=message):
            tune(state, sets, **given)


def test_the_choice_for_a_real_forecast_holds_at_withheld_stations(real_data):
    folder = real_data / "pacific_northwest"
    prior = geoda.open_ensemble(folder / "forecast.nc")
    used, withheld = (
        geoda.open_observations(folder / name, variable="t2m", value="temperature", units="K", error=2.0)
        for name in ("stations.csv", "stations_withheld.csv")
    )
    tuning = tune(prior, used)
    analysis = geoda.assimilate(prior, used, **tuning.keywords).analysis
    misfit = geoda.observe(analysis, withheld).mean("member") - withheld.value
    assert misfit.count() == 126
    assert np.sqrt((misfit**2).mean()) <= 2.52
