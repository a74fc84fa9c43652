import netCDF4
import numpy as np
import pytest
import xarray as xr

from geoda.io.states.ensembles import open_ensemble
from geoda.io.writers.output import write_result
from geoda.state.annotations import annotate
from geoda.state.conventions import cf_standard_names
from geoda.state.layout import describe
from tests.compliance import assert_cf_compliant, cf_problems
from tests.io.cf.make_standard_names import published_table
from tests.io.ensembles import ensemble


def written(state, path):
    """The state after a compliant write that leaves the input alone, as xarray reads it back."""
    before = state.copy(deep=True)
    write_result(path, analysis=state, diagnostics=xr.Dataset(), feedback={}, settings={}, sources=[])
    xr.testing.assert_identical(state, before)
    assert_cf_compliant(path)
    found = xr.load_dataset(path)
    for name in describe(state).fields:
        assert found.variables[name].equals(state.variables[name]), name
        assert found[name].dtype == state[name].dtype
    assert describe(found).member_dim == describe(state).member_dim
    assert set(describe(found).fields) >= set(describe(state).fields)
    return found


def test_the_checker_refuses_what_xarray_writes_by_default(tmp_path):
    ensemble().to_netcdf(tmp_path / "plain.nc")
    assert any("_FillValue" in problem for problem in cf_problems(tmp_path / "plain.nc"))


def test_standard_names_are_those_of_the_published_table():
    ours = set(cf_standard_names())
    assert len(ours) > 5000
    assert ours <= set(published_table()[1])


def test_faulty_metadata_is_repaired_and_remembered(tmp_path):
    state = ensemble().assign_coords(member=["ETA", "GFS", "UKMO", "GFS"])
    state.attrs = {"title": "", "Conventions": "COARDS", "my-key": True, "nested": {"a": 1}, "comment": ""}
    state.lat.attrs = {"bounds": "lat_bnds"}
    state.lon.attrs = {"units": "degrees E", "bounds": "absent", "axis": "x"}
    state.lev.attrs = {"units": "mb", "positive": "Down", "formula_terms": "a: hyam b: absent ps: ps"}
    state.t.attrs = {
        "units": "C",
        "standard_name": "air_temperature",
        "valid_range": [0, 1],
        "actual_range": [0, 1],
        "checksum": "ABC",
        "cell_measures": "area: areacella",
        "cell_methods": "step: average",
        "ancillary_variables": "absent",
        "grid_mapping": "absent",
        "coordinates": "absent",
    }
    state.ps.attrs = {"units": "widgets", "standard_name": "surface_air_pressure"}
    state["q"] = state.ps.assign_attrs(units="mol mol-1 dry", standard_name="unknown", GRIB_paramId=133)
    found = written(state, tmp_path / "out.nc")
    assert found.member_label.values.tolist() == ["ETA", "GFS", "UKMO", "GFS"]
    assert (found.t.units, found.t.original_units, found.t.standard_name) == ("degC", "C", "air_temperature")
    assert (found.lev.units, found.q.units, found.ps.original_units) == ("hPa", "mol mol-1", "widgets")
    assert not {"valid_range", "actual_range", "checksum"} & set(found.t.attrs)
    assert (found.t.cell_measures, found.external_variables) == ("area: areacella", "areacella")


def test_rules_on_units_that_the_checker_does_not_test(tmp_path):
    """From section 3.1 of CF's conformance document."""
    state = ensemble()
    given = {
        "swing": {"units": "K", "cell_methods": "time: range"},
        "scatter": {"units": "K2", "cell_methods": "time: variance"},
        "daily": {"units": "degC", "cell_methods": "time: mean (comment: range of a day)"},
        "heating": {"units": "K s-1"},
        "wind": {"units": "m s-1", "units_metadata": "temperature: on_scale"},
        "ozone": {"units": "ppbv", "standard_name": "mole_fraction_of_ozone_in_air"},
        "tracer": {"units": "ppbv"},
    }
    state = state.assign({name: state.ps.assign_attrs(attrs) for name, attrs in given.items()})
    found = written(state, tmp_path / "out.nc")
    meanings = [found[name].attrs.get("units_metadata", "").removeprefix("temperature: ") for name in given]
    assert meanings == ["difference", "difference", "on_scale", "unknown", "", "", ""]
    assert (found.ozone.units, found.ozone.original_units, found.tracer.units) == ("ppb", "ppbv", "ppbv")


def test_inherited_packing_neither_overflows_nor_rounds(tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32768}
    prior = ensemble()
    prior.t.attrs["valid_range"] = np.array([-32767, 32767], "i2")
    prior.to_netcdf(tmp_path / "prior.nc", encoding={"t": packing})
    analysis = xr.load_dataset(tmp_path / "prior.nc")
    analysis.t.values += 40000.000123
    analysis.t.values[:, 0, 0, 0, 0] = np.nan
    written(analysis, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:  # which, unlike xarray, applies valid_range
        np.testing.assert_array_equal(file["t"][:].filled(np.nan), analysis.t)


@pytest.mark.parametrize(
    "order", [("time", "member", "lev", "lat", "lon"), ("lon", "lat", "lev", "time", "member")]
)
def test_any_order_of_dimensions_is_kept(tmp_path, order):
    written(ensemble().transpose(*order, "nv").chunk(lat=4), tmp_path / "out.nc")


def test_rolled_longitudes_are_made_to_rise(tmp_path):
    found = written(ensemble().roll(lon=2, roll_coords=True), tmp_path / "out.nc")
    np.testing.assert_array_equal(found.lon, np.arange(270, 630, 45))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_times_and_their_bounds_keep_their_values(tmp_path, calendar):
    times = xr.date_range("2001-02-03T04:05:06", periods=3, freq="7h", calendar=calendar).values
    state = ensemble().assign_coords(time=("time", times[1:2], {"bounds": "time_bnds"}))
    state = state.assign(time_bnds=(("time", "nv"), times[None, ::2]), stamp=("time", [b"2001-02-03"]))
    state.time.encoding = {"units": "days since 1900-01-01", "dtype": "i4"}
    found = written(state.assign_coords(lead=np.timedelta64(90, "m")), tmp_path / "out.nc")
    for name in ("time", "time_bnds", "stamp"):
        np.testing.assert_array_equal(found[name], state[name])
    assert found.lead == np.timedelta64(90, "m")


@pytest.mark.parametrize("kind", ["hybrid", "sigma"])
def test_parametric_levels_reopen_with_the_same_edges(tmp_path, kind):
    edges = np.array([[1.0, 0.7], [0.7, 0.4], [0.4, 0.1]])
    state = ensemble().drop_vars("hyam").assign_coords(lev=edges.mean(axis=1))
    state = state.assign(
        lev_bnds=(("lev", "nv"), edges),
        ap=("lev", 100 * (1 - edges.mean(axis=1)), {"units": "hPa"}),
        ap_bnds=(("lev", "nv"), 100 * (1 - edges), {"units": "hPa"}),
        b=("lev", edges.mean(axis=1) / 2),
        b_bnds=(("lev", "nv"), edges / 2),
        top=((), 5.0, {"units": "hPa"}),
    )
    name, terms = {
        "hybrid": ("atmosphere_hybrid_sigma_pressure_coordinate", "ap: ap{0} b: b{0} ps: ps"),
        "sigma": ("atmosphere_sigma_coordinate", "sigma: lev{0} ps: ps ptop: top"),
    }[kind]
    state.lev.attrs = {"standard_name": name, "formula_terms": terms.format(""), "bounds": "lev_bnds"}
    state.lev_bnds.attrs = {"formula_terms": terms.format("_bnds")}
    found = written(state, tmp_path / "out.nc")
    if kind == "sigma":
        sigma = found[found.lev.formula_terms.split()[1]]
        np.testing.assert_array_equal(sigma, state.lev)
        np.testing.assert_array_equal(found[sigma.bounds], edges)
    else:
        formula = describe(open_ensemble(tmp_path / "out.nc")).fields["t"].vertical.edges["pressure"]
        level = np.array([1.0, 0.7, 0.4, 0.1])
        expected = 1e4 * (1 - level) + 1e5 * level / 2
        np.testing.assert_allclose(formula.evaluate(np.full((1,) * 5, 1e5)).ravel(), expected)


def test_a_curvilinear_grid_with_levels_and_times(tmp_path):
    state = ensemble().drop_vars("lat_bnds")
    lat, lon = np.meshgrid(state.lat, state.lon / 10, indexing="ij")
    state = state.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    written(state.assign_coords(lat=(("y", "x"), lat + lon / 10), lon=(("y", "x"), lon)), tmp_path / "out.nc")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pacific_northwest/forecast.nc", {}),
        ("permian_methane/GEOSChem.SpeciesConc.20180505_0000z.nc4", {"member_dim": "time"}),
        ("ensembles/era5-levels-members.grib", {}),
        ("us_surface/Tstorm.cdf", {"member_dim": "timestep"}),
    ],
)
def test_real_priors(real_data, tmp_path, name, options):
    written(open_ensemble(real_data / name, **options).load(), tmp_path / "out.nc")


@pytest.mark.parametrize("units", [None, "Month"])
def test_a_time_without_dates_is_stored_under_another_name_and_restored(tmp_path, units):
    state = ensemble().isel(time=0, drop=True).rename(member="time")
    if units:
        state = state.assign_coords(time=("time", [1, 2, 3, 4], {"units": units}))
    path = tmp_path / "out.nc"
    state = annotate(state, member_dim="time")
    write_result(path, analysis=state, diagnostics=xr.Dataset(), feedback={}, settings={}, sources=[])
    assert_cf_compliant(path)
    assert describe(xr.load_dataset(path)).member_dim == "time_index"
    xr.testing.assert_equal(open_ensemble(path).t, state.t)


def test_a_rotated_pole_gets_true_positions(tmp_path):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    axes = {
        dim: (dim, [-1.0, 0, 1], {"standard_name": f"grid_{role}", "units": "degrees", "axis": axis})
        for dim, role, axis in (("rlat", "latitude", "Y"), ("rlon", "longitude", "X"))
    }
    state = xr.Dataset(
        {
            "t": (("member", "rlat", "rlon"), np.ones((2, 3, 3)), {"units": "K", "grid_mapping": "pole"}),
            "pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}),
        },
        axes,
    )
    found = written(state, tmp_path / "out.nc")
    np.testing.assert_allclose([found.lat[1, 1], found.lon[1, 1]], [50, 10])
