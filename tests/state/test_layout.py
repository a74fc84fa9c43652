import dask
import numpy as np
import pytest
import xarray as xr

from geoda.errors import InputError
from geoda.state.annotations import annotate, as_dataset
from geoda.state.layout import describe
from tests.state.states import LAT, LON, state

DAYS = np.array(["2020-01-01", "2020-01-02"], dtype="datetime64[ns]")
LEVELS = ("lev", [850.0, 500.0], {"units": "hPa"})


@pytest.mark.parametrize(
    "name", ["member", "number", "realization", "ens", "Member_ID", "mbr", "ensemble0", "nens", "ens_index"]
)
def test_member_names(name):
    assert describe(state({name: 3})).field("t").member_dim == name


@pytest.mark.parametrize("name", ["sensor", "density", "number_of_bins", "memory", "lens"])
def test_names_that_only_resemble_those_of_members(name):
    assert describe(state({name: 3})).member_dim is None


def test_members_by_attribute_and_not_by_a_scalar():
    assert (
        describe(state({"run": 2}, r=("run", [0, 0], {"standard_name": "realization"}))).member_dim == "run"
    )
    assert describe(state(number=((), 0, {"standard_name": "realization"}))).member_dim is None
    assert describe(state({"number": 1, "member": 4})).member_dim == "member"


def test_two_member_dimensions_need_a_choice():
    dataset = state({"number": 2, "member": 4})
    with pytest.raises(InputError, match=r"'number', 'member'.*member_dim="):
        describe(dataset)
    assert describe(annotate(dataset, member_dim="member")).field("t").other_dims == ("number",)


def test_variables_of_any_shape_share_their_axes():
    dataset = state({"member": 3, "time": 2, "lev": 2, "bin": 5}, time=DAYS, lev=LEVELS)
    dataset["turned"] = dataset["t"].transpose()
    dataset["surface"] = dataset["t"].isel(lev=0, bin=0, drop=True)
    dataset["mask"] = (("lon", "lat"), np.ones((4, 3), dtype=int))
    dataset["zonal"] = ("lat", LAT)
    dataset["label"] = (("lat", "lon"), np.full((3, 4), "a"))
    layout = describe(dataset)
    t, turned, surface, mask = layout.fields.values()
    assert t.horizontal is turned.horizontal is mask.horizontal
    assert t.vertical is turned.vertical
    assert t.time is surface.time
    assert (t.units, t.vertical.dim, t.time.dim, t.other_dims) == ("K", "lev", "time", ("bin",))
    assert surface.vertical is mask.time is mask.member_dim is mask.units is None
    assert set(layout.unplaced) == {"zonal", "label"}
    with pytest.raises(InputError, match=r"'zonal'.*no longitude.*longitude="):
        layout.field("zonal")
    with pytest.raises(InputError, match=r"Did you mean 'surface'\?.*'t', 'turned'"):
        layout.field("Surfac")


def test_no_field_is_loaded():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    dataset = state({"member": 3, "time": 2, "lev": 2}, time=DAYS)
    dataset["p"] = dataset["t"].assign_attrs(standard_name="air_pressure", units="Pa")
    with dask.config.set(scheduler=refuse):
        assert "pressure" in describe(dataset.chunk()).field("t").vertical.levels


def test_attributes_beat_names_and_annotations_beat_both():
    dataset = state().assign_coords(phi=("lat", LAT + 1, {"units": "degrees_north"}), other=("lat", LAT + 2))
    assert describe(dataset).field("t").horizontal.centres()[0][0, 0] == 11
    assert describe(annotate(dataset, latitude="other")).field("t").horizontal.centres()[0][0, 0] == 12


def test_two_latitudes_need_a_choice():
    north = {"standard_name": "latitude"}
    dataset = state(a=("lat", LAT, north), b=("lat", LAT + 1, north))
    with pytest.raises(InputError, match=r"'a', 'b'.*latitude="):
        describe(dataset).field("t")
    dataset["t"].encoding["coordinates"] = "b"
    assert describe(dataset).field("t").horizontal.centres()[0][0, 0] == 11


@pytest.mark.parametrize("attributes", [{"standard_name": "grid_latitude"}, {"units": "km"}])
def test_rotated_or_projected_axes_are_not_latitudes(attributes):
    assert "t" in describe(state(lat=("lat", LAT, attributes))).unplaced


def test_a_scalar_position_does_not_place_a_map():
    dataset = xr.Dataset({"t": (("y", "x"), np.zeros((2, 2)))}, coords={"lat": 50.0, "lon": 3.0})
    assert "'y'" in describe(dataset).unplaced["t"]


def test_positions_repeated_by_concatenation_must_agree():
    lon, lat = np.meshgrid(LON, LAT)
    one = xr.Dataset(
        {name: (("y", "x"), v) for name, v in {"t": lat, "lat": lat + lon / 9, "lon": lon}.items()}
    )
    layout = describe(xr.concat([one, one], "member", data_vars="all"))
    assert list(layout.fields) == ["t"]
    assert layout.field("t").horizontal.dims == ("y", "x")
    assert (
        "varies along 'member'"
        in describe(xr.concat([one, one + 1], "member", data_vars="all")).unplaced["t"]
    )


def test_annotations_survive_selection_and_netcdf(tmp_path):
    plain = state({"run": 3, "n": 2, "m": 2}, when=("n", DAYS), other=("n", DAYS), q=("m", [850.0, 500.0]))
    plain = plain.rename(lat="a", lon="b")
    before = plain.copy(deep=True)
    told = annotate(
        plain,
        member_dim="run",
        latitude="a",
        longitude="b",
        time="when",
        pressure="q",
        units={"q": "mb", "t": "degC"},
    )
    xr.testing.assert_identical(plain, before)
    assert np.shares_memory(told["t"].values, plain["t"].values)
    told.to_netcdf(tmp_path / "told.nc")
    added = told.assign(t=(told["t"].dims, told["t"].values, {"units": "degC"}))
    for dataset in (told["t"], told[["t"]].isel(a=[0, 1]), xr.load_dataset(tmp_path / "told.nc"), added):
        field = describe(dataset).field("t")
        assert (field.member_dim, field.time.dim, field.vertical.dim, field.units) == (
            "run",
            "n",
            "m",
            "degC",
        )
        assert np.diff(field.time.seconds()) == 86400
        assert field.vertical.levels["pressure"].evaluate().ravel().tolist() == [85000, 50000]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"member_dim": "membr"}, "member_dim='membr' is not a dimension.*Did you mean 'member'"),
        ({"pressure": "p"}, "pressure='p' is not a variable"),
        ({"latitude": LAT}, "latitude= takes the name"),
        ({"latitude": "lat", "longitude": "lat"}, "both name 'lat'"),
        ({"member_dim": "member", "level_dim": "member"}, "both name 'member'"),
        ({"units": "K"}, "units by variable"),
        ({"units": {"T": "K"}}, "Did you mean 't'"),
        ({"units": {"t": 1}}, "a unit as text"),
    ],
)
def test_annotate_checks_its_arguments(keywords, message):
    with pytest.raises(InputError, match=message):
        annotate(state({"member": 2}), **keywords)


@pytest.mark.parametrize(
    ("thing", "message"), [("a.nc", "found str.*open_ensemble"), (xr.DataArray([1]), "rename")]
)
def test_only_datasets_and_named_arrays_are_states(thing, message):
    with pytest.raises(InputError, match=message):
        as_dataset(thing)
