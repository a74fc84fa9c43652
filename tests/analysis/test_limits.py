"""Jobs that cannot fit are refused before any field is read, and their neighbours that fit are not."""

import re

import dask
import dask.array as da
import numpy as np
import pytest

import geoda
from geoda import GaspariCohn, InputError
from geoda.engine import limits
from geoda.kernels.sphere import great_circle_km
from tests import cases

GLOBE = {"lat": np.linspace(-88, 88, 45), "lon": np.arange(0.0, 360, 4)}


@pytest.fixture
def machine_of_200_mb(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 200 * 10**6)


def unread(members, *, rows=-1, **grid):
    """A prior that fails if it is read."""

    def refuse(block):
        raise AssertionError("a field was read")

    prior = cases.state(members=2, **grid).drop_dims(["level", "member"])
    zeros = da.zeros((members, prior.sizes["lat"], prior.sizes["lon"]), chunks=(-1, rows, -1))
    return prior.assign(t2m=(("member", "lat", "lon"), zeros.map_blocks(refuse, meta=zeros), {"units": "K"}))


def refusal(prior, obs, cutoff):
    with pytest.raises(InputError) as raised:
        geoda.assimilate(prior, obs, localization=cutoff and GaspariCohn(cutoff=cutoff))
    return str(raised.value)


def test_a_million_members_are_refused_on_this_machine():
    message = refusal(unread(10**6), cases.points("t2m", 40, 5), "1000 km")
    assert re.search(r"1,000,000 members .* 32.0 TB .* 1.0e\+18 operations.* Select fewer members", message)


def test_744_members_and_a_cutoff_beyond_the_antipode_work():
    prior = cases.state(members=744).drop_dims("level")
    obs = cases.scattered(prior, "t2m", 20)
    summary = geoda.assimilate(prior, obs, localization=GaspariCohn(cutoff="30000 km")).summary()
    assert summary.oma_rms < summary.omb_rms


@pytest.mark.usefixtures("machine_of_200_mb")
def test_too_many_observations_are_refused_with_the_remedy_that_helps():
    prior = unread(500, rows=44, **GLOBE)
    obs = cases.scattered(prior, "t2m", 60_000)
    assert re.search(r"all 60,000 observations, .* 480 MB .* 25,000. Localize", refusal(prior, obs, None))
    assert re.search(r"One chunk .* about 60,000 .*chunk-size", refusal(prior, obs, "1000 km"))

    message = refusal(prior, obs, "12000 km")
    estimate = int(re.search(r"local solve .* about ([\d,]+) .* Shorten", message)[1].replace(",", ""))
    places = obs.latitude.values, obs.longitude.values
    most = max((great_circle_km(*places, lat, 0.0) < 12000).sum() for lat in range(-88, 89, 4))
    assert 0.9 * most < estimate < 1.05 * most

    geoda.assimilate(unread(500, rows=5, **GLOBE), obs, localization=GaspariCohn(cutoff="1000 km"))
    geoda.assimilate(prior, obs.assign(use=("obs", np.arange(60_000) < 20_000)), localization=None)


def test_a_column_over_the_budget_is_refused():
    prior, obs = unread(100), cases.points("t2m", 40, 5)
    with dask.config.set({"geoda.chunk-size": "799 B"}):
        assert re.search(r"One column .* 800 B, over .* 799 B.* Raise", refusal(prior, obs, "1000 km"))
    with dask.config.set({"geoda.chunk-size": "800 B"}):
        geoda.assimilate(prior, obs, localization=GaspariCohn(cutoff="1000 km"))


@pytest.mark.usefixtures("machine_of_200_mb")
def test_a_column_or_chunk_over_the_memory_is_refused():
    obs = cases.points("t2m", 40, 5)
    with dask.config.set({"geoda.chunk-size": "10 GB"}):
        wide = unread(1000, rows=200, lat=np.linspace(30, 50, 201), lon=np.linspace(0, 20, 100))
        assert re.search(r"20,000 columns needs 320 MB, .* 200 MB. Lower", refusal(wide, obs, "1000 km"))
        deep = unread(1000)
        deep["bins"] = deep.t2m.expand_dims(size=20_000)
        assert re.search(r"One column .* 320 MB, .* 200 MB", refusal(deep, obs, "1000 km"))
