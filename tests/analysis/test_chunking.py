"""The same bits however the work is cut, and nothing computed before it is asked for."""

import dask
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda import GaspariCohn
from tests import cases

GLOBE = {"lat": np.linspace(-80, 80, 9), "lon": np.arange(0.0, 360, 30)}


def points_case():
    prior = cases.state(hours=[0, 6], **GLOBE)
    prior["t2m"][:, :, 2:4, 3:6] = np.nan
    sets = [cases.scattered(prior, "t", 150), cases.scattered(prior, "t2m", 80, seed=3)]
    sets[1]["latitude"][:3], sets[1]["longitude"][3:6] = 88.0, 350.0
    return prior, sets, GaspariCohn(cutoff="4000 km", vertical="1 lnp", time="9 h")


def retrieval_case():
    prior = cases.hybrid_state()
    sets = [
        cases.retrievals(prior, 40),
        cases.retrievals(prior, 20, on_layers=False, layers=3, seed=4),
        cases.scattered(
            prior, "ch4", 20, pressure=np.linspace(100, 950, 20), value=1.85, error=0.01, units="ppm"
        ),
    ]
    return prior, sets, GaspariCohn(cutoff="1400 km", vertical="4 levels")


def global_case():
    prior = cases.state(dtype="float32").transpose("lon", "level", "member", "lat")
    return prior, [cases.scattered(prior, "t", 50)], None


def random_chunks(prior, rng):
    return {dim: int(rng.integers(1, size + 1)) for dim, size in prior.sizes.items()}


def assert_same_bits(result, expected):
    xr.testing.assert_identical(result.analysis, expected.analysis)
    xr.testing.assert_identical(result.diagnostics, expected.diagnostics)
    for name, feedback in expected.feedback.items():
        xr.testing.assert_identical(result.feedback[name], feedback)


@pytest.mark.parametrize("case", [points_case, retrieval_case, global_case])
def test_any_chunking_gives_the_same_bits(case):
    prior, sets, localization = case()
    expected = geoda.assimilate(prior, sets, localization=localization, inflation=1.1)
    rng = np.random.default_rng(7)
    for scheduler in ("synchronous", "threads", "threads"):
        lazy = prior.chunk(random_chunks(prior, rng))
        result = geoda.assimilate(lazy, sets, localization=localization, inflation=1.1)
        assert_same_bits(result.compute(scheduler=scheduler), expected)
    with dask.config.set({"geoda.chunk-size": "3 kB"}):
        assert_same_bits(geoda.assimilate(prior, sets, localization=localization, inflation=1.1), expected)


@pytest.mark.parametrize("case", [points_case, retrieval_case, global_case])
def test_any_order_of_observations_and_sets_gives_the_same_bits(case):
    prior, sets, localization = case()
    expected = geoda.assimilate(prior, sets, localization=localization).analysis
    rng = np.random.default_rng(8)
    shuffled = [each.isel(obs=rng.permutation(each.sizes["obs"])) for each in reversed(sets)]
    xr.testing.assert_identical(
        geoda.assimilate(prior, shuffled, localization=localization).analysis, expected
    )


@pytest.mark.parametrize("cutoff", ["1500 km", "25000 km"])
def test_chunks_far_smaller_than_the_cutoff_equal_one_chunk(cutoff):
    prior = cases.state()
    obs, localization = cases.scattered(prior, "t", 30), GaspariCohn(cutoff=cutoff)
    single_columns = geoda.assimilate(prior.chunk(lat=1, lon=1), obs, localization=localization)
    assert_same_bits(
        single_columns.compute(), geoda.assimilate(prior.chunk(), obs, localization=localization)
    )


def test_building_computes_nothing():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    prior, sets, localization = retrieval_case()
    lazy = prior.assign(ch4=prior.ch4.chunk(lat=2), ps=prior.ps.chunk(lon=3))
    with dask.config.set(scheduler=refuse):
        result = geoda.assimilate(lazy, sets, localization=localization)
        assert result.analysis.ch4.chunks
        assert result.diagnostics.ch4_increment.chunks
        assert geoda.observe(lazy, sets[0]).chunks
        assert "not yet computed" in repr(result)


@pytest.mark.parametrize("finish", ["compute", "persist", "to_netcdf"])
def test_one_run_reads_each_chunk_once_per_pass(finish, tmp_path):
    prior, reads = cases.state().drop_dims("level"), []

    def counted(block):
        reads.append(block.shape)
        return block

    lazy = prior.chunk(lat=2)
    lazy["t2m"].data = lazy.t2m.data.map_blocks(counted, meta=np.empty((0, 0, 0)))
    result = geoda.assimilate(
        lazy, cases.scattered(prior, "t2m", 30), localization=GaspariCohn(cutoff="900 km")
    )
    if finish == "to_netcdf":
        result.to_netcdf(tmp_path / "analysis.nc")
    else:
        result = getattr(result, finish)()
        result.analysis.compute(), result.diagnostics.compute()
    assert result.summary().n_used == 30
    assert len(reads) == 2 * 3


def test_the_lazy_analysis_mixes_with_its_prior_and_serves_as_one():
    prior = cases.state()
    obs, localization = cases.scattered(prior, "t", 30), GaspariCohn(cutoff="1500 km")

    def second_increment(state):
        first = geoda.assimilate(state, obs, localization=localization).analysis
        return geoda.assimilate(first, obs, localization=localization).analysis - state

    xr.testing.assert_equal(second_increment(prior.chunk(lat=2, member=3) * 1.0), second_increment(prior))
