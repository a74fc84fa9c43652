import pickle

import dask
import numpy as np
import pytest
import xarray as xr

from geoda.errors import GeodaWarning, InputError
from geoda.io.states.ensembles import open_ensemble, open_state
from geoda.state.layout import describe
from tests.io.ensembles import ensemble, failing_compute, member, save
from tests.io.states.test_ensembles import write_grib


def write(path, state):
    path.parent.mkdir(exist_ok=True)
    state.to_netcdf(path)
    return str(path)


def split(folder, template, numbers=(1, 2, 10)):
    return [
        [
            write(folder / template.format(name=name, n=n), member(seed).drop_vars(other))
            for name, other in (("t", "ps"), ("ps", "t"))
        ]
        for seed, n in enumerate(numbers)
    ]


def assert_members(opened, expected):
    xr.testing.assert_equal(opened.drop_vars(["member", "number"], errors="ignore"), expected)


@pytest.mark.parametrize(
    "template", ["{name}_{n}.nc", "mem{n}/{name}.nc", "{name}/m{n}.nc", "{n}/{name}{n}.nc"]
)
def test_variables_and_members_over_files_are_paired_by_their_paths(tmp_path, template):
    files = split(tmp_path, template)
    with dask.config.set(scheduler=failing_compute):
        opened = open_ensemble(tmp_path / "**/*.nc")
    assert_members(opened, ensemble(3))
    assert opened.encoding["member_files"] == files
    assert_members(open_ensemble([t for t, _ in files] + [ps for _, ps in files[::-1]]), ensemble(3))


def test_labels_in_the_files_overrule_the_paths(tmp_path):
    for seed in range(3):
        state = member(seed).assign_coords(number=seed)
        write(tmp_path / f"t{seed}.nc", state.drop_vars("ps"))
        write(tmp_path / f"ps{2 - seed}.nc", state.drop_vars("t"))
    assert_members(open_ensemble(tmp_path / "*.nc"), ensemble(3))


def test_files_that_cannot_be_paired_need_a_nested_list(tmp_path):
    files = [
        [
            write(tmp_path / f"t{n}.nc", member(n).drop_vars("ps")),
            write(tmp_path / f"p{n + 1}.nc", member(n)[["ps"]]),
        ]
        for n in range(2)
    ]
    with pytest.raises(InputError, match=r"p1\.nc belongs with .*t0\.nc.*one list of files per member"):
        open_ensemble(tmp_path / "*.nc")
    opened = open_ensemble(files)
    assert_members(opened, ensemble(2))
    assert opened.encoding["member_files"] == files


@pytest.mark.parametrize("numbers", [(1, 2), (1, 2, 3)])
@pytest.mark.parametrize("template", ["{name}_{n}.nc", "mem{n}/{name}.nc"])
def test_a_member_that_lacks_a_file_is_an_error(tmp_path, template, numbers):
    paths = [path for files in split(tmp_path, template, numbers) for path in files]
    with pytest.raises(InputError, match="one list of files per member"):
        open_ensemble(paths[:-1])


@pytest.mark.parametrize("scalar", [False, True])
def test_each_members_times_are_joined(tmp_path, scalar):
    days = {(n, day): member(10 * n + day, time=f"2020-01-0{day}") for n in range(2) for day in (2, 1)}
    paths = [
        write(tmp_path / f"d{day}_m{n}.nc", s.isel(time=0) if scalar else s) for (n, day), s in days.items()
    ]
    opened = pickle.loads(pickle.dumps(open_ensemble(paths, chunks={"lat": 4})))
    for (n, day), state in days.items():
        xr.testing.assert_equal(opened.t.isel(member=n, time=[day - 1], drop=True), state.t)
    assert opened.encoding["member_files"] == [paths[1::-1], paths[:1:-1]]
    with pytest.raises(InputError, match="each time once"):
        open_ensemble([paths[::2], paths[1::2]])


def test_files_with_all_members_are_joined_by_variable_and_time(tmp_path):
    first = ensemble(3)
    whole = xr.concat(
        [first, first.assign_coords(time=first.time + np.timedelta64(1000, "s"))], "time", data_vars="minimal"
    )
    for index in range(2):
        for name in ("t", "ps"):
            write(tmp_path / f"{name}{index}.nc", whole.isel(time=[index]).drop_vars(name))
    opened = open_ensemble(tmp_path / "*.nc")
    xr.testing.assert_equal(opened, whole)
    assert "member_files" not in opened.encoding


def test_a_shared_file_serves_all_members(tmp_path):
    own = [str(path) for path in save([member(seed).drop_vars("ps") for seed in range(3)], tmp_path)]
    shared = write(tmp_path / "surface.nc", member(9)[["ps"]].assign_coords(number=0))
    for paths in (tmp_path / "*.nc", [*([path] for path in own), shared], [[path, shared] for path in own]):
        opened = open_ensemble(paths)
        assert_members(opened, ensemble(3).assign(ps=member(9).ps))
        assert opened.encoding["member_files"] == [[path] for path in own]
        assert shared in opened.encoding["sources"]
    write(tmp_path / "surface.nc", member(9, time="1999-01-01")[["ps"]])
    with pytest.warns(GeodaWarning, match=r"surface\.nc is valid at 1999"):
        assert open_ensemble(tmp_path / "*.nc").ps.dims == ("lat", "lon")
    write(tmp_path / "surface.nc", member(9)[["ps"]].assign_coords(lon=lambda s: s.lon.copy(data=s.lon + 1)))
    with pytest.raises(InputError, match=r"mem0\.nc and .*surface\.nc.*lon\[0\]"):
        open_ensemble(tmp_path / "*.nc")


def test_a_field_that_a_shared_file_repeats_is_shared_if_all_agree(tmp_path):
    area = xr.DataArray(np.arange(48.0).reshape(6, 8), dims=("lat", "lon"))
    states = [member(seed).drop_vars("ps").assign(area=area) for seed in range(3)]
    own = save(states, tmp_path)
    shared = write(tmp_path / "surface.nc", member(9).drop_vars("t").assign(area=area))
    for paths in (tmp_path / "*.nc", [*([path] for path in own), shared]):
        with dask.config.set(scheduler=failing_compute):
            opened = open_ensemble(paths)
        assert_members(opened, ensemble(3).assign(ps=member(9).ps, area=area))
    write(tmp_path / "surface.nc", member(9).drop_vars("t").assign(area=area + 1))
    with pytest.raises(InputError, match=r"surface\.nc.*area\[0, 0\] is 0.0 in the first and 1.0"):
        open_ensemble(tmp_path / "*.nc")
    write(own[2], states[2].assign(area=area + 1))
    with pytest.raises(InputError, match=r"their own area, and .*surface\.nc"):
        open_ensemble(tmp_path / "*.nc")


def test_positions_may_come_from_a_grid_file(tmp_path):
    save(
        [member(seed)[["ps"]].drop_vars(["lat", "lon"]).rename(lat="y", lon="x") for seed in range(2)],
        tmp_path,
    )
    east, north = np.meshgrid(np.arange(8.0), np.arange(6.0))
    write(tmp_path / "grid.nc", xr.Dataset({"a": (("y", "x"), north), "b": (("y", "x"), east)}))
    opened = open_ensemble(tmp_path / "*.nc", latitude="a", longitude="b")
    np.testing.assert_array_equal(describe(opened).field("ps").horizontal.centres(), (north, east))


def test_each_variable_keeps_its_own_scalar_level(tmp_path):
    for name, height in (("tas", 2.0), ("uas", 10.0), ("psl", None)):
        state = ensemble()[["ps"]].rename(ps=name)
        level = {"height": ((), height, {"units": "m", "standard_name": "height"})} if height else {}
        write(tmp_path / f"{name}.nc", state.assign_coords(level))
    fields = describe(open_ensemble(tmp_path / "*.nc")).fields
    assert [fields[name].vertical.levels["height"].evaluate().item() for name in ("tas", "uas")] == [2, 10]
    assert fields["psl"].vertical is None


def test_rounding_noise_in_coordinates_passes(tmp_path):
    noisy = member(1).assign_coords(lon=lambda s: s.lon.copy(data=s.lon + 3e-5))
    assert_members(open_ensemble(save([member(0), noisy], tmp_path)), ensemble(2))


def test_a_gap_in_the_numbering_warns_unless_the_file_was_left_out(tmp_path):
    paths = save([member(seed) for seed in range(4)], tmp_path)
    assert open_ensemble([paths[0], *paths[2:]]).sizes["member"] == 3
    paths[1].unlink()
    with pytest.warns(GeodaWarning, match=r"no .*mem1\.nc"):
        open_ensemble(tmp_path / "mem*.nc")


def test_a_scalar_number_is_no_ensemble(tmp_path):
    paths = save([member(seed).assign_coords(number=0) for seed in range(2)], tmp_path)
    assert open_ensemble(paths).number.dims == ()
    with pytest.raises(InputError, match="member_dim="):
        open_ensemble(paths[0])


def test_grib_members_over_variables_and_steps(tmp_path):
    for number in range(2):
        for step in (0, 6):
            for name, level in (("t", 850), ("z", 500)):
                keys = {"type": "pf", "number": number + 1, "shortName": name, "level": level, "step": step}
                write_grib(tmp_path / f"{name}{step}_{'ab'[number]}.grib", [(keys, level + step + number)])
    opened = open_ensemble(tmp_path / "*.grib")
    assert opened.z[..., 0, 0].values.tolist() == [[500, 506], [501, 507]]
    field = describe(opened).field("z")
    assert (field.time.size, field.vertical.levels["pressure"].evaluate().item()) == (2, 50000)


def test_real_grib_files_with_several_datasets(real_data):
    assert open_ensemble(real_data / "ensembles/ens_storm.grib").sizes["number"] == 51
    state = open_state(real_data / "grids/forecast_ml.grib")
    assert state.t.attrs["GRIB_pv"].shape == (2 * 138,)
    assert describe(state).field("lnsp").vertical is None


def test_real_level_edges_join_a_record(real_data):
    names = ["SpeciesConc.20180505_0000z", "StateMetLevEdge.20180505_2000z"]
    paths = [real_data / f"permian_methane/GEOSChem.{name}.nc4" for name in names]
    opened = open_ensemble(paths, member_dim="time", pressure_edges="Met_PEDGE")
    assert (opened.sizes["time"], opened.Met_PEDGE.dims) == (24, ("ilev", "lat", "lon"))
    assert "pressure" in describe(opened).field("SpeciesConcVV_CH4").vertical.edges
