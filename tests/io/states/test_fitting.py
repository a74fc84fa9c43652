"""Grid files, staggered files and lagged runs, beside the members."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.errors import GeodaWarning, InputError, collected_notes
from geoda.io.states.ensembles import open_ensemble, open_state
from geoda.state.layout import describe
from tests.io.states.test_ensembles import write_grib
from tests.io.states.test_grouping import write

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
J, I = np.indices((5, 6), float)  # noqa: E741
LAT, LON = 40 + J + 0.1 * I, 10 + I - 0.1 * J
START, HOUR = np.datetime64("2021-03-01", "ns"), np.timedelta64(1, "h")


def at(state, variable, latitude, longitude, units="K", **more):
    obs = geoda.point_observations(
        variable=variable, value=1.0, units=units, error=1.0, latitude=latitude, longitude=longitude, **more
    )
    return geoda.observe(state, obs).values.ravel()


def output(name="sst", offset=0.0, *, east=0.0, north=0.0, hours=(0, 1)):
    """As XIOS writes it. The field is its own longitude, plus the offset and the hour."""
    values = LON + east + offset + np.reshape(hours, (-1, 1, 1))
    coords = {
        "nav_lat": (("y", "x"), LAT + north, NORTH),
        "nav_lon": (("y", "x"), LON + east, EAST),
        "time_counter": START + np.array(hours) * HOUR,
    }
    return xr.Dataset({name: (("time_counter", "y", "x"), values, {"units": "K"})}, coords)


def members(folder, make, count=2):
    return [write(folder / f"mem{n + 1}" / "out.nc", make(n)) for n in range(count)]


@pytest.mark.parametrize(
    ("record", "clock"),
    [
        ("time_counter", {"time_counter": [0.0]}),
        ("t", {"time_counter": ("t", [0.0])}),
        ("Time", {}),
        ("Time", {"Times": ("Time", [b"0000-00-00_00:00:00"])}),
    ],
)
def test_a_mesh_file_loses_its_own_time_axis(tmp_path, record, clock):
    positions = {"nav_lat": (("y", "x"), LAT.astype("f4")), "nav_lon": (("y", "x"), LON.astype("f4"))}
    mesh = xr.Dataset({"area": ((record, "y", "x"), [J + 1]), **positions, **clock})
    paths = [*members(tmp_path, lambda n: output(offset=n)), write(tmp_path / "x1.2.mesh.nc", mesh)]
    with collected_notes() as notes:
        opened = open_ensemble(paths)
    assert "x1.2.mesh.nc is taken as a grid file" in "".join(notes)
    assert (opened.area.dims, opened.nav_lat.units) == (("y", "x"), "degrees_north")
    assert at(opened, "sst", LAT[2, 2], LON[2, 2], time=START + HOUR) == pytest.approx(
        LON[2, 2] + np.r_[1, 2]
    )
    assert open_state(paths[:0:-1]).area.dims == ("y", "x")


@pytest.mark.parametrize("records", [1, 2])
def test_a_mesh_file_with_dates_of_its_own_serves_with_a_warning(tmp_path, records):
    dims, times = ("time_counter", "y", "x"), START - np.arange(1, records + 1) * HOUR
    mesh = xr.Dataset(
        {"gphit": (dims, [LAT] * records), "area": (dims, [J] * records)}, {"time_counter": times}
    )
    with pytest.warns(GeodaWarning, match=r"mesh\.nc .* taken to hold also at 2021-03-01"):
        opened = open_ensemble([*members(tmp_path, lambda n: output()), write(tmp_path / "mesh.nc", mesh)])
    np.testing.assert_array_equal(opened.area, J)


def test_a_static_files_axes_may_follow_other_conventions_but_not_be_other_axes(tmp_path):
    axes = {
        "z": ("z", [5.0, 9], {"positive": "down"}),
        "y": ("y", LAT[:, 0], NORTH),
        "x": ("x", LON[0], EAST),
    }
    state = xr.Dataset({"t": (("time", *axes), [[J, J]])}, axes | {"time": [START]})
    paths = members(tmp_path, lambda n: state)
    static = xr.Dataset({"area": (("y", "x"), J)}, {"z": [-5.0, -9], "y": range(5), "x": LON[0] - 360})
    opened = open_ensemble([*paths, write(tmp_path / "static.nc", static)])
    xr.testing.assert_equal(opened.t[0].drop_vars("member"), state.t)
    with pytest.raises(InputError, match=r"static\.nc.*x\[0\] is 10.0 in the first and 15.0"):
        open_ensemble([*paths, write(tmp_path / "static.nc", static.assign_coords(x=LON[0, ::-1]))])


def test_a_mesh_file_in_every_members_folder_serves_too(tmp_path):
    members(tmp_path, lambda n: output(offset=n))
    mesh = xr.Dataset({"area": (("time_counter", "y", "x"), [J + 1])}, {"time_counter": [0.0]})
    for n in (1, 2):
        write(tmp_path / f"mem{n}/mesh.nc", mesh)
    assert open_ensemble(tmp_path / "mem?/*.nc").area.dims == ("member", "y", "x")


def test_the_mesh_of_another_domain_is_refused_but_skipped_land_is_no_other_domain(tmp_path):
    def with_hole(n):
        state = output(offset=n)
        return state.assign_coords({k: state[k].where((J > 1) | (I > 1), -1) for k in ("nav_lat", "nav_lon")})

    paths = members(tmp_path, with_hole)
    mesh = xr.Dataset(
        {"nav_lat": (("y", "x"), LAT), "nav_lon": (("y", "x"), LON - 360), "area": (("y", "x"), J)}
    )
    assert "area" in open_ensemble([*paths, write(tmp_path / "mesh.nc", mesh)])
    for wrong, message in (
        (mesh + 7, "nav_lat"),
        (mesh.isel(x=slice(4)), "x has the size 6.*one run and domain"),
    ):
        with pytest.raises(InputError, match=rf"mesh\.nc.*{message}"):
            open_ensemble([*paths, write(tmp_path / "mesh.nc", wrong)])


def test_a_grid_file_that_differs_from_what_the_members_hold_is_named(tmp_path):
    paths = members(tmp_path, lambda n: output(offset=n).assign(h=(("y", "x"), J + 5, {"units": "meter"})))
    grid = xr.Dataset({"h": (("y", "x"), J + 5), "pm": (("y", "x"), J)})
    assert open_ensemble([*paths, write(tmp_path / "grd.nc", grid)]).h.dims == ("y", "x")
    with pytest.warns(GeodaWarning, match=r"grd\.nc differs .* in 'h'"):
        opened = open_ensemble([*paths, write(tmp_path / "grd.nc", grid + 1)])
    np.testing.assert_array_equal(opened.h, J + 5)


def ioapi(day, hours, layers, **fields):
    flags = np.array([[[day, hour * 10000]] * len(fields) for hour in hours], "i4")
    shape, dims = (len(hours), layers, 5, 6), ("TSTEP", "LAY", "ROW", "COL")
    variables = {
        name: (dims, np.broadcast_to(v, shape), {"units": units}) for name, (v, units) in fields.items()
    }
    attrs = {"SDATE": day, "STIME": hours[0] * 10000, "TSTEP": 10000}
    return xr.Dataset(variables | {"TFLAG": (("TSTEP", "VAR", "DATE-TIME"), flags)}, attrs=attrs)


@pytest.mark.parametrize("grid_day", [0, 2016183])
def test_cmaq_opens_with_files_of_other_steps_layers_and_variable_counts(tmp_path, grid_day):
    paths = [
        write(
            tmp_path / f"conc_{n}_{hour}.nc", ioapi(2021060, [hour, hour + 1], 3, O3=(LON + n + hour, "ppb"))
        )
        for n in range(2)
        for hour in (0, 2)
    ]
    grid = ioapi(grid_day, [0], 1, LAT=(LAT, "DEGREES"), LON=(LON, "DEGREES"), HT=(J, "M"))
    weather = ioapi(2021060, range(6), 1, TEMP2=(np.arange(6.0).reshape(6, 1, 1, 1), "K"), PBL=(J, "M"))
    opened = open_ensemble([*paths, write(tmp_path / "grid.nc", grid), write(tmp_path / "met.nc", weather)])
    assert (opened.O3.shape, opened.TFLAG.shape, opened.HT.shape) == ((2, 4, 3, 5, 6), (4, 1, 2), (5, 6))
    np.testing.assert_array_equal(opened.TEMP2[:, 0, 0], range(4))
    found = at(opened, "O3", LAT[1, 3], LON[1, 3], "ppb", time="2021-03-01T02", level_index=0)
    assert found == pytest.approx(LON[1, 3] + np.r_[2, 3])
    with pytest.raises(InputError, match="member_dim='TSTEP'"):
        open_ensemble([[paths[0]], [paths[1]]])
    assert open_ensemble([*paths[:2], tmp_path / "grid.nc"], member_dim="TSTEP").sizes["TSTEP"] == 4


def test_the_file_with_the_most_levels_keeps_their_name(tmp_path):
    surface = ioapi(2021060, [0], 1, **{f"F{n}": (J, "M") for n in range(5)})
    write(tmp_path / "met.nc", surface)
    write(tmp_path / "o3.nc", ioapi(2021060, [0], 3, O3=(J, "ppb")))
    state = open_state(tmp_path / "*.nc")
    assert ("LAY" in state.O3.dims, "LAY" in state.F0.dims) == (True, False)


def test_corners_and_centres_each_meet_their_own_grid_file(tmp_path):
    corners = ioapi(2021060, [0], 3, U=(J, "M/S"))
    grid = ioapi(0, [0], 1, LAT=(LAT, "DEGREES"), LON=(LON, "DEGREES"), HT=(J, "M"))
    inner = {"ROW": slice(4), "COL": slice(5)}
    write(tmp_path / "dot.nc", corners)
    write(tmp_path / "cross.nc", corners.rename(U="TA").isel(inner))
    write(tmp_path / "grid.nc", grid.isel(inner))
    state = open_state(tmp_path / "*.nc")
    assert state.TA.dims[-2:] == state.HT.dims != state.U.dims[-2:]


def test_an_undated_restart_takes_positions_from_a_grid_file_beside_it(tmp_path):
    axes = {"y": ("y", np.arange(5.0), {"units": "none"})}
    restart = xr.Dataset({"t": (("Time", "y", "x"), [LON], {"units": "K"})}, axes)
    positions = {"lat": (("y", "x"), LAT), "lon": (("y", "x"), LON)}
    grid = xr.Dataset(positions, {"y": ("y", np.arange(5.0), NORTH)})
    state = open_state([[write(tmp_path / "grid.nc", grid), write(tmp_path / "restart.nc", restart)]])
    assert at(state.isel(Time=0), "t", LAT[2, 3], LON[2, 3]) == pytest.approx([LON[2, 3]])


def test_mpas_takes_its_mesh_from_an_init_file_and_keeps_its_own_fields(tmp_path):
    def state(value, day):
        theta = (("Time", "nCells", "nVertLevels"), np.full((1, 30, 2), value), {"units": "K"})
        return xr.Dataset({"theta": theta, "xtime": ("Time", np.array([f"2021-03-0{day}_00:00:00"], "S64"))})

    init = state(0.0, 1).assign(
        latCell=("nCells", np.radians(LAT.ravel()), {"units": "rad"}),
        lonCell=("nCells", np.radians(LON.ravel()), {"units": "rad"}),
    )
    paths = members(tmp_path, lambda n: state(300.0 + n, 2))
    opened = open_ensemble([*paths, write(tmp_path / "x1.30.init.nc", init)], level_dim="nVertLevels")
    assert at(opened, "theta", 42, 12, level_index=0) == pytest.approx([300, 301])
    assert opened.xtime.values.tolist() == [b"2021-03-02_00:00:00"]
    with pytest.warns(GeodaWarning, match=r"init\.nc is valid at 2021-03-01"):
        open_ensemble([*paths, write(tmp_path / "x1.30.init.nc", init.assign(rho=init.theta))])
    # Members that repeat the positions still need the heights; one that alone has them is no grid file.
    placed = members(tmp_path, lambda n: init.assign(state(300.0 + n, 2)))
    write(tmp_path / "x1.30.init.nc", init.assign(zgrid=(("nCells", "nVertLevelsP1"), np.ones((30, 3)))))
    opened = open_ensemble([*placed, tmp_path / "x1.30.init.nc"])
    assert (opened.zgrid.shape, opened.theta[:, 0, 0, 0].values.tolist()) == ((30, 3), [300, 301])
    with pytest.raises(InputError, match="same variables"):
        open_ensemble([placed[0], *(write(tmp_path / f"{n}.nc", state(1.0, 2)) for n in "ab")])


@pytest.mark.parametrize("labelled", [False, True])
def test_a_grid_files_dimensions_take_the_members_names(tmp_path, labelled):
    def axes(y, x):
        return {y: (y, LAT[:, 0], NORTH), x: (x, LON[0], EAST)} if labelled else {}

    def state(n):
        return xr.Dataset({"sst": (("time", "yh", "xh"), [LON + n], {"units": "K"})}, axes("yh", "xh"))

    dims = ("lath", "lonh")
    grid = xr.Dataset({"geolat": (dims, LAT, NORTH), "geolon": (dims, LON, EAST)}, axes(*dims))
    paths = members(tmp_path, lambda n: state(n).assign_coords(time=[START]))
    opened = open_ensemble([*paths, write(tmp_path / "geometry.nc", grid)])
    assert at(opened, "sst", LAT[3, 2], LON[3, 2]) == pytest.approx(LON[3, 2] + np.r_[0, 1])


def test_restarts_that_number_their_own_axes_share_them(tmp_path):
    def restart(**fields):
        state = xr.Dataset(fields)
        return state.assign_coords({dim: np.arange(1.0, size + 1) for dim, size in state.sizes.items()})

    core = restart(u=(("yaxis_1", "xaxis_1"), np.ones((6, 6))), T=(("yaxis_2", "xaxis_1"), J))
    paths = [
        write(tmp_path / "core.nc", core),
        write(tmp_path / "q.nc", restart(q=(("yaxis_1", "xaxis_1"), I))),
    ]
    for some in (paths, paths[::-1]):
        opened = open_state([some])
        assert opened.q.dims == opened["T"].dims != opened.u.dims


def test_staggered_files_keep_their_own_positions_through_analysis_and_writing(tmp_path):
    shifts = {"a": (0, 0), "b": (0.5, 0), "c": (0, 0.5), "d": (0.5, 0), "e": (0, 0)}
    for n in range(3):
        for name, (east, north) in shifts.items():
            write(tmp_path / f"mem{n}/{name}.nc", output(name, n - 1, east=east, north=north, hours=[0]))
    prior = open_ensemble(tmp_path / "mem?/*.nc")
    assert sum("nav_lat" in name for name in prior.coords) == 3
    obs = geoda.point_observations(
        variable="b", value=14.0, units="K", error=1.0, latitude=42.0, longitude=12.0
    )
    result = geoda.assimilate(prior, obs, localization=geoda.GaspariCohn(cutoff="1e6 km"))
    result.to_netcdf(tmp_path / "out.nc")
    result.to_restarts(tmp_path / "next")
    saved, restarted = open_ensemble(tmp_path / "out.nc"), open_ensemble(tmp_path / "next/**/*.nc")
    for name, (east, north) in shifts.items():
        assert at(prior, name, 42.0, 12.0) == pytest.approx([11, 12, 13], abs=1e-3)
        assert at(prior.assign({name: prior[name] + 1}), name, 42.0, 12.0).mean() == pytest.approx(
            13, abs=1e-3
        )
        for state in (saved, restarted):
            np.testing.assert_allclose(
                describe(state).field(name).horizontal.centres(), [LAT + north, LON + east]
            )
            assert at(state, name, 42.0, 12.0).mean() == pytest.approx(13, abs=1e-3)
    write(tmp_path / "far.nc", output("f", east=9, hours=[0]))
    with pytest.raises(InputError, match=r"far\.nc.*nav_lon"):
        open_state([tmp_path / "mem0/a.nc", tmp_path / "far.nc"])


def test_staggered_positions_without_attributes_are_still_found(tmp_path):
    for name, east in (("t", 0), ("u", 0.5)):
        positions = {"lat": (("y", "x"), LAT), "lon": (("y", "x"), LON + east)}
        write(
            tmp_path / f"{name}.nc", xr.Dataset({name: (("y", "x"), LON + east, {"units": "K"}), **positions})
        )
    state = open_state([[tmp_path / "t.nc", tmp_path / "u.nc"]])
    assert [at(state, name, 42.0, 12.0).item() for name in "tu"] == pytest.approx([12, 12], abs=1e-3)


def test_real_nemo_files_open_together(real_data):
    paths = sorted((real_data / "models/nemo").glob("*.nc"))
    state = open_state(paths)
    assert state.tmask.dims == ("nav_lev", "y", "x")
    for path, name in zip(paths, ("toce", "uoce", "voce"), strict=False):
        with netCDF4.Dataset(path) as file:
            np.testing.assert_array_equal(
                describe(state).field(name).horizontal.centres()[0], file["nav_lat"][:]
            )


def test_the_tables_of_a_mesh_are_shared_and_written_as_integers(tmp_path):
    corners = np.array([[0, 1, 7, 6], [1, 2, 7, -9], [2, 3, 9, 8], [3, 4, 10, 9]], "i4")

    def state(n):
        mesh = {
            "cf_role": "mesh_topology",
            "node_coordinates": "lon lat",
            "face_node_connectivity": "corners",
        }
        variables = {
            "mesh": ((), 0, mesh),
            "corners": (("face", "corner"), corners, {"cf_role": "face_node_connectivity", "_FillValue": -9}),
            "t": ("face", np.full(4, 280.0 + n), {"units": "K", "mesh": "mesh", "location": "face"}),
        }
        return xr.Dataset(
            variables, {"lat": ("node", LAT.ravel(), NORTH), "lon": ("node", LON.ravel(), EAST)}
        )

    prior = open_ensemble(members(tmp_path, state))
    obs = geoda.point_observations(
        variable="t", value=281.0, units="K", error=1.0, latitude=40.6, longitude=11.6
    )
    geoda.assimilate(prior, obs, localization=geoda.GaspariCohn(cutoff="500 km")).to_netcdf(
        tmp_path / "out.nc"
    )
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        np.testing.assert_array_equal(file["corners"][:].filled(), corners, strict=True)


def test_the_faces_of_a_cube_are_not_members(real_data, tmp_path):
    paths = [tmp_path / f"m{n}.nc4" for n in range(2)]
    for path in paths:
        path.write_bytes((real_data / "models/test-c12.native.nc4").read_bytes())
    assert open_ensemble(paths)["T"].dims == ("member", "time", "lev", "nf", "Ydim", "Xdim")


def test_an_ensemble_axis_for_grads_is_members_unless_it_counts_faces():
    for dim, expected in (("nf", None), ("run", "run")):
        assert (
            describe(xr.Dataset(coords={dim: (dim, np.arange(6), {"grads_dim": "e"})})).member_dim == expected
        )


def lagged(folder, starts, *, stated, length=4):
    runs = [output(offset=10 * start, hours=range(start, start + length)) for start in starts]
    if stated:
        runs = [run.assign_coords(forecast_reference_time=run.time_counter.values[0]) for run in runs]
    return [write(folder / f"run{n}.nc", run) for n, run in enumerate(runs)]


@pytest.mark.parametrize("stated", [False, True])
def test_lagged_runs_are_cut_to_the_times_that_all_hold(tmp_path, stated):
    paths = lagged(tmp_path, range(3), stated=stated)
    opened = open_ensemble([[path] for path in paths])
    np.testing.assert_array_equal(opened.time_counter, START + np.array([2, 3]) * HOUR)
    assert at(opened, "sst", 42.0, 12.0, time=START + 3 * HOUR) == pytest.approx([15, 25, 35], abs=1e-4)
    if stated:
        xr.testing.assert_equal(open_ensemble(paths), opened)
    else:
        with pytest.warns(GeodaWarning, match="lagged runs.*one list of files per member"):
            xr.testing.assert_equal(open_ensemble(paths), opened)


def test_a_run_that_stopped_early_or_continues_another_is_not_lagged(tmp_path):
    with pytest.raises(InputError, match="same times"):
        open_ensemble(lagged(tmp_path, [0, 3], stated=False))
    paths = members(tmp_path, lambda n: output(hours=range(4 - n)))
    with pytest.raises(InputError, match="sizes"):
        open_ensemble([[path] for path in paths])


def test_lagged_grib_runs_meet_at_their_valid_times(tmp_path):
    for start in (0, 6):
        messages = [({"shortName": "t", "dataTime": 100 * start, "step": step}, step) for step in (0, 6, 12)]
        write_grib(tmp_path / f"run{start:04}00.grib", messages)
    opened = open_ensemble(tmp_path / "*.grib")
    assert opened.t[..., 0, 0].values.tolist() == [[6, 12], [0, 6]]
    assert np.diff(describe(opened).field("t").time.seconds()).tolist() == [6 * 3600]
