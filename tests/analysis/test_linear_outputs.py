"""Totals, parameters and the feedback of linear sets, in summaries, files and impacts."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda.diagnostics.summary import with_uncertainty
from geoda.io.states.state_files import open_file
from geoda.units import product_of_units
from tests.analysis.test_linear import CELLS, COUNT, EDGES, STATIC, TAPER, Inversion, N, on_grid, state
from tests.compliance import assert_cf_compliant

CASE = Inversion.make()
AWKWARD = "<b>UK; $x$ & Éire</b>"


def of_edges(**keywords):
    edges = xr.DataArray(CASE.h[:, CELLS:], {"edge": EDGES}, ("obs", "edge"))
    return CASE.towers(sensitivity={"boundary": edges}, value=1900 + CASE.h[:, CELLS:].sum(1), **keywords)


@pytest.mark.parametrize("members", [True, False])
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_totals_are_written_from_the_same_pass_and_reopened(tmp_path, suffix, members):
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    prior = state(CASE.x).chunk(lat=4)
    prior.scale.data = prior.scale.data.map_blocks(counted, meta=np.empty((0, 0, 0)))
    totals = {AWKWARD: CASE.totals["first"], "a": CASE.totals["second"]}
    result = geoda.assimilate(prior, CASE.towers(), localization=TAPER, totals=totals)
    write = result.to_zarr if suffix == ".zarr" else result.to_netcdf
    paths = write(tmp_path / f"out{suffix}", members=members)

    count, stored = len(reads), open_file(paths[-1])
    assert paths[-1].name == f"out.totals{suffix}"
    xr.testing.assert_equal(stored, result.totals)
    assert len(reads) == count
    assert stored.attrs["geoda_totals"] == f"{AWKWARD}; a"
    expected = geoda.assimilate(state(CASE.x), CASE.towers(), localization=TAPER, totals=totals)
    xr.testing.assert_identical(result.totals, expected.totals)
    mean = open_file(paths[0]).boundary.mean("member" if members else [])
    assert_allclose(mean.sel(edge=EDGES), expected.analysis.boundary.mean("member"))
    for path in paths * (suffix == ".nc"):
        assert_cf_compliant(path)


def test_the_summary_shows_totals_and_their_names_stay_text():
    result = geoda.assimilate(
        state(CASE.x), CASE.towers(), localization=TAPER, totals={AWKWARD: {"boundary": 1}}
    )
    sums = CASE.x[CELLS:].sum(0)
    assert f"{sums.mean():.2f} ± {sums.std(ddof=1):.2f}" in repr(result).partition(AWKWARD)[2]
    assert "&lt;b&gt;UK" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("mean", "spread", "text"),
    [
        (1.6031, 0.15549, "1.603 ± 0.155"),
        (288.1234, 0.02, "288.1234 ± 0.0200"),
        (1.6e12, 1.55e11, "(1.600 ± 0.155)e12"),
        (-3e-9, 1e-8, "(-0.30 ± 1.00)e-8"),
        (2.0, 0.0, "2 ± 0"),
        (2.0, np.nan, "2"),
        (np.nan, np.nan, "-"),
    ],
)
def test_a_total_has_the_digits_that_its_spread_supports(mean, spread, text):
    assert with_uncertainty(mean, spread) == text


@pytest.mark.parametrize(
    ("factors", "product"),
    [
        (["mol/m2/s", "m2"], "mol s-1"),
        (["kg m**-2 s**-1", "m^2", "s/yr"], "kg yr-1"),
        (["degC", "1"], "degC"),
        (["kg/(m2 s)", "m2"], "(kg/(m2 s)) (m2)"),
        (["m", "m-1"], "1"),
        (["K", None], None),
    ],
)
def test_units_multiply(factors, product):
    assert product_of_units(factors) == product


def test_totals_have_units_only_where_they_are_known():
    prior = state(CASE.x)
    area = geoda.area_weights(prior, "scale")
    totals = {
        "area": {"scale": area},
        "sum": {"boundary": 1},
        "mask": {"boundary": prior.edge == "east"},
        "converted": {"boundary": 1e-3},
        "mixed": {"scale": area, "boundary": 1},
    }
    with pytest.warns(geoda.GeodaWarning, match="'mixed' adds terms in 'm2', 'ppb'"):
        found = geoda.assimilate(prior, CASE.towers(), localization=TAPER, totals=totals).totals
    assert found["units"].values.tolist() == ["m2", "ppb", "ppb", "", ""]
    assert "units" not in found.analysis_mean.attrs
    one = geoda.optimal_interpolation(
        prior.isel(member=0), CASE.towers(), totals={"a": totals["sum"]}, **STATIC
    )
    assert one.totals.analysis_spread.attrs["units"] == "ppb"


def test_the_file_of_a_totals_weights_is_not_overwritten(tmp_path):
    CASE.totals["first"]["scale"].rename("w").to_netcdf(path := tmp_path / "out.totals.nc")
    totals = {"a": {"scale": xr.load_dataarray(path)}}
    result = geoda.assimilate(state(CASE.x), CASE.towers(), localization=TAPER, totals=totals)
    with pytest.raises(geoda.InputError, match="input"):
        result.to_netcdf(tmp_path / "out.nc")


@pytest.mark.parametrize("labels", [EDGES, [2, 0, 1]])
def test_a_written_parameter_is_a_prior_with_its_own_labels(tmp_path, labels):
    prior, towers = (
        state(CASE.x).assign_coords(edge=labels),
        CASE.towers().assign_coords(boundary_edge=labels),
    )
    result = geoda.assimilate(prior, towers, localization=TAPER)
    opened = geoda.open_ensemble(result.to_netcdf(tmp_path / "out.nc")[0])
    assert_allclose(geoda.observe(opened, towers), geoda.observe(result.analysis, towers))

    again = geoda.assimilate(opened, towers, localization=TAPER)
    assert_cf_compliant(again.to_netcdf(tmp_path / "again.nc")[0])
    assert open_file(tmp_path / "again.nc").edge.values.tolist() == labels


@pytest.mark.parametrize("names", [["scale", "boundary", "bias"], ["boundary", "bias"]])
def test_parameters_pass_through_one_file_per_member(tmp_path, names):
    prior = state(CASE.x).assign(bias=("member", CASE.x[0]))[names]
    for number in range(N):
        prior.isel(member=number).to_netcdf(tmp_path / f"mem{number:02}.nc")
    settings = {"localization": TAPER, "variables": names}
    result = geoda.assimilate(geoda.open_ensemble(tmp_path / "mem*.nc"), of_edges(), **settings)
    expected = geoda.assimilate(prior, of_edges(), **settings).analysis
    assert not expected.bias.equals(prior.bias)
    for number, path in enumerate(result.to_restarts(tmp_path / "restarts")):
        xr.testing.assert_equal(xr.load_dataset(path), expected.isel(member=number))
    means = xr.load_dataset(result.to_netcdf(tmp_path / "out.nc", members=False)[0])
    assert_allclose([means.bias, means.bias_spread], [expected.bias.mean(), expected.bias.std(ddof=1)])
    assert_cf_compliant(tmp_path / "out.nc")


@pytest.mark.parametrize("names", [["scale", "boundary"], ["boundary"]])
def test_impacts_on_parameters_add_up(names):
    prior, use = state(CASE.x)[names], np.arange(COUNT) % 3 > 0
    result = geoda.assimilate(prior, of_edges(use=use), localization=TAPER)
    truth = xr.Dataset({"boundary": ("edge", [3.0, 1, 2])}, {"edge": np.roll(EDGES, 1)})
    found = geoda.impact(result, truth).by_set
    errors = [((each.boundary.mean("member") - [1, 2, 3]) ** 2).mean() for each in (prior, result.analysis)]
    assert_allclose([found.prior_mse, found.analysis_mse], errors)
    assert found.reduction.item() == pytest.approx(float(errors[0] - errors[1]))


def test_noise_on_parameters_needs_no_correlation():
    def analysed(additive):
        inflation = geoda.Inflation(additive=additive)
        return geoda.assimilate(state(CASE.x), CASE.towers(), localization=TAPER, inflation=inflation)

    assert analysed({"boundary": 30.0}).diagnostics.boundary_prior_spread.min() > 10
    with pytest.raises(geoda.InputError, match="needs both additive="):
        analysed({"scale": 1.0})


def test_a_parameter_takes_bounds_and_logarithms():
    prior = abs(state(CASE.x)[["boundary"]])
    plain = geoda.assimilate(prior, of_edges(), localization=None).analysis.boundary
    with pytest.warns(geoda.GeodaWarning, match="clipped"):
        bounded = geoda.assimilate(prior, of_edges(), localization=None, bounds={"boundary": (1, None)})
    assert_allclose(bounded.analysis.boundary, plain.clip(1))

    logged = geoda.assimilate(prior, of_edges(), localization=None, log_space=["boundary"], outlier=None)
    x, h = prior.boundary.values.T, CASE.h[:, CELLS:]
    joint = np.cov(np.log(x), h @ x)
    gain = joint[:3, 3:] @ np.linalg.inv(joint[3:, 3:] + np.diag(CASE.error**2))
    expected = np.log(x).mean(1) + gain @ (h.sum(1) - h @ x.mean(1))
    assert_allclose(np.log(logged.analysis.boundary).mean("member"), expected)


def test_an_inversion_is_not_advised_to_remove_its_signal():
    rng = np.random.default_rng(0)
    h = rng.uniform(size=(400, CELLS)) * (rng.uniform(size=(400, CELLS)) < 0.1)
    prior = state(1 + 0.5 * rng.standard_normal((CELLS + 3, 40)))[["scale"]]
    towers = CASE.towers(sensitivity={"scale": on_grid(h, "obs")}, value=1900 + 2 * h.sum(1), error=0.3)
    (bias,) = (
        each for each in geoda.assimilate(prior, towers, localization=None).findings() if each.kind == "bias"
    )
    assert "may be the signal" in bias.advice
