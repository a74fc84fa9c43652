import pickle

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.models.tracer import TracerTransport
from geoda.models.transport_twin import tracer_twin

START, HOUR, DAY = np.datetime64("2024-01-01T03:20"), np.timedelta64(1, "h"), np.timedelta64(1, "D")
SMALL = TracerTransport(latitudes=12, levels=3)


@pytest.fixture(scope="module")
def twin():
    return tracer_twin(start=START)


def test_the_truth_is_a_run_of_the_model(twin):
    end = START + 30 * HOUR
    xr.testing.assert_identical(twin.truth(end), twin.model(twin.truth(START), START, end))


def test_one_region_emits_twice_the_prior(twin):
    truth = twin.truth(START)
    np.testing.assert_array_equal(truth["emission_scale"], 1.0 + twin.region)
    assert twin.region_emission(twin.prior) == pytest.approx(90)
    assert twin.region_emission(truth) == pytest.approx(180)
    assert np.log(twin.prior["emission_scale"]).std() == pytest.approx(0.4, rel=0.15)
    assert twin.error(twin.prior, START) == pytest.approx(twin.spread(twin.prior), rel=0.3)


def test_the_truth_ignores_earlier_calls_and_keeps_flat_memory():
    used, fresh = (tracer_twin(start=START, members=members, model=SMALL) for members in (2, 3))
    used.truth(START + 10 * DAY)
    size = len(pickle.dumps(used))
    used.truth(START + 20 * DAY)
    assert len(pickle.dumps(used)) < 1.01 * size
    for time in (START + 100 * np.timedelta64(7, "m"), START + 2 * DAY, START):
        used.truth(time)["ch4"][:] = 0
        xr.testing.assert_identical(used.truth(time), fresh.truth(time))
    assert not tracer_twin(start=START, members=2, model=SMALL, seed=1).truth(START).equals(used.truth(START))


@pytest.mark.parametrize("name", ["stations", "satellite"])
def test_observations_do_not_depend_on_the_windows(twin, name):
    edges = START + np.array([-50, -30, 0, 6, 6, 23, 24, 55]) * HOUR
    other = tracer_twin(start=START, members=2)
    parts = [other.observations(name, edges[i - 1], edges[i]) for i in range(len(edges) - 1, 0, -1)][::-1]
    assert [part.sizes["obs"] > 0 for part in parts[:4]] == [False, False, True, False]
    whole = twin.observations(name, START, edges[-1])
    xr.testing.assert_identical(xr.concat(parts, "obs", data_vars="minimal"), whole)
    assert START < whole["time"].min() < whole["time"].max() <= edges[-1]


@pytest.mark.parametrize("name", ["stations", "satellite"])
def test_observations_are_the_truth_at_their_times_plus_the_stated_noise(twin, name, monkeypatch):
    noisy = twin.observations(name, START, START + 2 * DAY)
    monkeypatch.setattr("geoda.models.methane_twin.STATION_ERROR", 1e-9)
    monkeypatch.setattr("geoda.models.methane_twin.SOUNDING_ERROR", 1e-9)
    exact = twin.observations(name, START, START + 2 * DAY)
    noise = (noisy["value"] - exact["value"]).values / noisy["error"].values
    assert (noise.mean(), noise.std()) == pytest.approx((0, 1), abs=0.1)
    assert len(np.unique(noise.round(9))) == len(noise)
    some = exact.isel(obs=slice(None, None, exact.sizes["obs"] // 5))
    for i, time in enumerate(some["time"].values):
        one = some.isel(obs=[i])
        np.testing.assert_allclose(geoda.observe(twin.truth(time), one), one["value"], rtol=0, atol=1e-7)


def test_cycling_finds_the_methane_and_the_wrong_region(twin):
    state, taper = twin.prior, geoda.GaspariCohn(cutoff="5000 km")
    for cycle in range(6):
        times = START + cycle * DAY + np.array([0, 12, 24]) * HOUR
        path = [state, middle := twin.model(state, *times[:2]), twin.model(middle, *times[1:])]
        sets = [twin.observations(name, times[0], times[-1]) for name in twin.sets]
        result = geoda.assimilate(
            xr.concat(path, "time"), sets, localization=taper, log_space="emission_scale"
        )
        state = result.analysis.isel(time=-1)
    assert twin.error(state, times[-1]) < twin.error(twin.model(twin.prior, START, times[-1]), times[-1]) / 2
    assert twin.region_emission(state) == pytest.approx(180, rel=0.25)


def test_unknown_sets_and_times_before_the_start_are_refused(twin):
    with pytest.raises(geoda.InputError, match="'stations', 'satellite'"):
        twin.observations("aircraft", START, START + DAY)
    with pytest.raises(geoda.InputError, match="the twin's start"):
        twin.truth(START - HOUR)
