"""MPAS, CMAQ, FV3 and GEOS on small states, against their formulas written plainly."""

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.errors import InputError, collected_notes
from geoda.state.layout import describe
from tests.state.cubes import SIZE, cube, fv3_restart, lean, scattered, write_fv3_grid
from tests.state.test_dialects import wrf

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
FACES = ("nf", "Ydim", "Xdim")


def observed(state, variable, units, latitude, longitude, **where):
    if where.keys() & {"pressure", "height", "altitude"}:
        where["vertical_units"] = "Pa" if "pressure" in where else "m"
    observations = geoda.point_observations(
        variable=variable, value=0.0, units=units, error=1.0, latitude=latitude, longitude=longitude, **where
    )
    return geoda.observe(state, observations).values.ravel()


def at_edges(state, variable, kind):
    """The edges of a state whose columns are all alike."""
    formula = describe(state).field(variable).vertical.edges[kind]
    blocks = []
    for term in formula.terms:
        values = term.read(state)
        column = values.isel({dim: 0 for dim in values.dims if dim != term.level_dim})
        blocks.append(column.values.reshape(1, 1, -1, 1, 1))
    return formula.evaluate(*blocks).ravel()


# Cubed spheres


def geos(members=()):
    latitude, longitude = cube()
    values = lean(latitude, longitude)
    if members:
        values = values + np.random.default_rng(1).normal(size=(*members, *values.shape))
    count = np.arange(1.0, SIZE + 1)
    return xr.Dataset(
        {
            "T": (("member",) * len(members) + FACES, values, {"units": "K"}),
            "lats": (FACES, latitude, NORTH),
            "lons": (FACES, longitude, EAST),
        },
        {
            "nf": ("nf", np.arange(1, 7), {"axis": "e", "grads_dim": "e", "long_name": "cubed-sphere face"}),
            "Xdim": ("Xdim", count, EAST | {"long_name": "Fake Longitude for GrADS Compatibility"}),
            "Ydim": ("Ydim", count, NORTH | {"long_name": "Fake Latitude for GrADS Compatibility"}),
        },
    )


@pytest.mark.parametrize("order", [FACES, ("Xdim", "nf", "Ydim")])
def test_a_cube_is_interpolated_across_its_edges_and_corners(order):
    latitude, longitude = scattered(2000)
    found = observed(geos().transpose(*order), "T", "K", latitude, longitude)
    np.testing.assert_allclose(found, lean(latitude, longitude), atol=0.1)


def test_a_cube_is_known_by_its_shape_alone():
    state = geos().drop_vars(FACES).rename_dims(nf="k", Ydim="j", Xdim="i")
    np.testing.assert_allclose(observed(state, "T", "K", 35.3, 45), lean(35.3, 45), atol=0.1)


def test_false_degrees_never_place_a_face():
    face = geos().isel(nf=2).drop_vars(["lats", "lons"])
    with pytest.raises(InputError, match="no latitude"):
        observed(face, "T", "K", 5, 5)


def test_the_analysis_of_a_cube_is_that_of_its_points_for_any_chunks():
    state, (latitude, longitude) = geos([4]), scattered(60)
    points = xr.Dataset(
        {"T": (("member", "cell"), state["T"].values.reshape(4, -1), {"units": "K"})},
        {"lat": ("cell", state.lats.values.ravel()), "lon": ("cell", state.lons.values.ravel())},
    )
    observations = geoda.point_observations(
        variable="T",
        value=lean(latitude, longitude),
        units="K",
        error=1.0,
        latitude=latitude,
        longitude=longitude,
    )
    taper = geoda.GaspariCohn(cutoff="3000 km")
    expected = geoda.assimilate(points, observations, localization=taper).analysis["T"].values
    for prior in state, state.chunk(Ydim=5), state.chunk(nf=2, Xdim=7).transpose("Xdim", "member", ...):
        analysis = geoda.assimilate(prior, observations, localization=taper).analysis["T"]
        np.testing.assert_array_equal(analysis.transpose("member", *FACES).values.reshape(4, -1), expected)


def test_components_along_a_cube_are_not_rotated():
    state = geos()
    for name, axis in (("u", "x"), ("v", "y")):
        state[name] = state["T"].assign_attrs(units="m s-1", standard_name=f"{axis}_wind")
    with pytest.raises(InputError, match="Rotate the state"):
        observed(state, "u", "m s-1", 0, 0, axes="earth")


def gchp_restart(**attrs):
    dims, ones = ("lev", "lat", "lon"), np.ones((6 * SIZE, SIZE))
    return xr.Dataset(
        {
            "SPC_CH4": (dims, np.multiply.outer([1.0, 2, 3], ones), {"units": "ppm"}),
            "DELP_DRY": (dims, np.multiply.outer([100.0, 300, 600], ones), {"units": "hPa"}),
        },
        {
            "lev": [1.0, 2, 3],
            "lat": ("lat", np.arange(1.0, 6 * SIZE + 1), NORTH),
            "lon": ("lon", np.arange(1.0, SIZE + 1), EAST),
        },
        attrs,
    )


def test_a_geos_restart_covers_the_globe_from_the_top_down():
    found = observed(gchp_restart(), "SPC_CH4", "ppm", *scattered(200), pressure=25000)
    np.testing.assert_allclose(found, 2)


def test_a_part_of_a_geos_restart_has_no_position():
    with pytest.raises(InputError, match="no latitude"):
        observed(gchp_restart().isel(lat=slice(SIZE)), "SPC_CH4", "ppm", 5, 5, level_index=0)


def test_a_stretched_restart_has_its_finest_face_on_the_target():
    def sixth_face(**attrs):
        grid = describe(gchp_restart(**attrs)).field("SPC_CH4").horizontal
        return [each[5 * SIZE :] for each in grid.centres()]

    usual, _ = sixth_face()
    latitude, longitude = np.radians(sixth_face(STRETCH_FACTOR=4.0, TARGET_LAT=30.0, TARGET_LON=260.0))
    north, east = np.radians([30, 260])
    cosine = np.sin(latitude) * np.sin(north) + np.cos(latitude) * np.cos(north) * np.cos(longitude - east)
    # Schmidt's transform divides the tangent of half the distance from the target by the factor.
    np.testing.assert_allclose(
        np.tan(np.arccos(cosine) / 2), np.tan(np.radians(usual + 90) / 2) / 4, rtol=0.01
    )


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_real_geos_file(real_data, tmp_path):
    path = real_data / "models/test-c12.native.nc4"
    stored = xr.load_dataset(path)
    for member in "ab":
        (tmp_path / f"{member}.nc4").write_bytes(path.read_bytes())
    prior = geoda.open_ensemble(tmp_path / "?.nc4")
    cell = stored.isel(time=0, nf=4, Ydim=0, Xdim=11).sel(lev=300)
    found = observed(prior, "T", "K", cell.lats.item(), cell.lons.item(), pressure=30000)
    np.testing.assert_allclose(found, [cell["T"].item()] * 2)
    latitude, longitude = describe(gchp_restart()).field("SPC_CH4").horizontal.centres()
    np.testing.assert_allclose(latitude.ravel(), stored.lats.values.ravel(), atol=1e-4)
    np.testing.assert_allclose(longitude.ravel(), stored.lons.values.ravel() % 360, atol=1e-4)


def ufs_history():
    latitude, longitude = cube()
    flat, ones = ("tile", "grid_yt", "grid_xt"), np.ones_like(latitude)
    dims, count = ("pfull", *flat), np.arange(1.0, SIZE + 1)
    return xr.Dataset(
        {
            "tmp": (dims, np.multiply.outer([220.0, 250, 280], ones), {"units": "K"}),
            "dpres": (dims, np.multiply.outer([2e4, 3e4, 4e4], ones), {"units": "pa"}),
            "delz": (dims, np.multiply.outer([-9e3, -6e3, -4e3], ones), {"units": "m"}),
            "pressfc": (flat, 90200 * ones, {"units": "pa"}),
            "hgtsfc": (flat, 900 * ones, {"units": "gpm"}),
            "lat": (flat, latitude, {"units": "degrees_N"}),
            "lon": (flat, longitude, {"units": "degrees_E"}),
        },
        {
            "pfull": ("pfull", [110.0, 390, 780], {"units": "mb", "long_name": "ref full pressure level"}),
            "grid_xt": ("grid_xt", count, {"units": "degrees_E"}),
            "grid_yt": ("grid_yt", count, {"units": "degrees_N"}),
        },
        {"ak": [200.0, 20200, 5100, 0], "bk": [0.0, 0, 0.5, 1]},
    )


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("without", [[], ["dpres"]])
def test_fv3_history_levels(step, without):
    state = ufs_history().drop_vars(without).isel(pfull=slice(None, None, step))
    for where in (
        {"pressure": [10200, 35200, 70200]},
        {"height": [14500, 7000, 2000]},
        {"altitude": [15400, 7900, 2900]},
    ):
        np.testing.assert_allclose(observed(state, "tmp", "K", -50, 200, **where), [220, 250, 280])


def test_fv3_cell_numbers_are_not_degrees():
    face = ufs_history().isel(tile=0).drop_vars(["lat", "lon"])
    with pytest.raises(InputError, match="grid_spec"):
        observed(face, "pressfc", "Pa", 5, 5)
    regridded = face.assign_coords(grid_xt=face.grid_xt.copy(data=face.grid_xt.values - 0.5))
    np.testing.assert_allclose(observed(regridded, "pressfc", "Pa", 5, 5), 90200)


@pytest.mark.parametrize("kind", ["grid_spec", "oro_data", "C12_grid"])
def test_fv3_restarts_open_with_any_of_their_grid_files(tmp_path, kind):
    for member in range(2):
        fv3_restart(tmp_path / f"mem{member}", member)
    prior = geoda.open_ensemble([tmp_path / "mem?/*.nc", write_fv3_grid(tmp_path, kind)])
    found = observed(prior, "T", "K", 35, 45, pressure=35100)
    np.testing.assert_allclose(found, lean(35, 45) + 10 + np.arange(2), atol=0.1)
    for where in {"pressure": 35100}, {"height": 7000}, {"altitude": 7100}:
        np.testing.assert_allclose(observed(prior, "sphum", "g kg-1", -70, 300, **where), [2, 2])


def test_fv3_restarts_name_what_they_lack(tmp_path):
    for member in range(2):
        fv3_restart(tmp_path / f"mem{member}", member)
    faces, grid = tmp_path / "mem?/fv_core.res.tile?.nc", write_fv3_grid(tmp_path, "grid_spec")
    with pytest.raises(InputError, match=r"only \[1, 2\]"):
        geoda.open_ensemble(tmp_path / "mem?/fv_core.res.tile[12].nc")
    with pytest.raises(InputError, match="grid_spec"):
        observed(geoda.open_ensemble(faces), "T", "K", 0, 0, level_index=0)
    with pytest.raises(InputError, match=r"fv_core\.res\.nc .* thickness='delp'"):
        observed(geoda.open_ensemble([faces, grid]), "T", "K", 0, 0, pressure=35000)
    found = observed(geoda.open_ensemble([faces, grid], thickness="delp"), "T", "K", 0, 0, pressure=35000)
    np.testing.assert_allclose(found, lean(0, 0) + 10 + np.arange(2), atol=0.1)


# MPAS


def mpas():
    latitude, longitude = (np.radians(each.ravel()) for each in cube())
    dims, ones = ("Time", "nCells", "nVertLevels"), np.ones((2, latitude.size, 1))
    altitude = np.array([200.0, 600, 1600, 3600])
    middle = 0.5 * (altitude[1:] + altitude[:-1])
    return xr.Dataset(
        {
            "latCell": ("nCells", latitude),
            "lonCell": ("nCells", longitude),
            "areaCell": ("nCells", ones[0, :, 0]),
            "ivgtyp": ("nCells", ones[0, :, 0]),
            "zgrid": (("nCells", "nVertLevelsP1"), ones[0] * altitude, {"units": "m MSL"}),
            "theta": (dims, ones * [[[300.0, 302, 306]], [[304, 306, 310]]], {"units": "K"}),
            "qv": (dims, ones * [0.01, 0.005, 0.002], {"units": "kg kg^{-1}"}),
            "pressure_base": (dims, ones * 1e5 * np.exp(-middle / 8000) - 70, {"units": "Pa"}),
            "pressure_p": (dims, ones * np.full(3, 70.0), {"units": "Pa"}),
            "xtime": ("Time", np.array([f"2021-03-04_0{hour}:00:00".ljust(64) for hour in (0, 4)], "S64")),
        }
    )


@pytest.mark.parametrize(
    "named", [{}, {"latitude": "latCell", "longitude": "lonCell", "altitude": "zgrid", "time": "xtime"}]
)
def test_mpas_positions_levels_and_times(named):
    state, time = geoda.annotate(mpas(), **named), "2021-03-04T01"
    for where in {"altitude": 1100}, {"pressure": 1e5 * np.exp(-1100 / 8000)}, {"level_index": 1}:
        np.testing.assert_allclose(observed(state, "theta", "K", -60, 250, time=time, **where), 303)
    np.testing.assert_allclose(observed(state, "qv", "g/kg", 0, 0, time=time, level_index=1), 5)
    np.testing.assert_allclose(at_edges(state, "theta", "pressure"), 1e5 * np.exp(-state.zgrid[0] / 8000))
    fields = describe(state).fields
    assert fields["areaCell"].defines_coordinate
    assert fields["ivgtyp"].holds_classes


@pytest.mark.parametrize(("units", "scale"), [("radians", 1), ("degrees", 180 / np.pi)])
def test_mpas_positions_without_units_are_told_by_their_size(units, scale):
    state = mpas()
    state = state.assign(latCell=state.latCell * scale, lonCell=state.lonCell * scale)
    with collected_notes() as notes:
        latitude, _ = describe(state).field("theta").horizontal.centres()
    np.testing.assert_allclose(latitude.ravel(), cube()[0].ravel())
    assert any(units in each for each in notes)


def test_mpas_history_opens_with_its_mesh(tmp_path):
    state = mpas()
    state[["latCell", "lonCell", "zgrid"]].to_netcdf(tmp_path / "static.nc")
    for member in range(2):
        state[["xtime"]].assign(theta=state.theta.copy(data=state.theta.values + member)).to_netcdf(
            tmp_path / f"mem{member}.nc"
        )
    where = {"time": "2021-03-04T02", "altitude": 400}
    with pytest.raises(InputError, match="static"):
        observed(geoda.open_ensemble(tmp_path / "mem?.nc"), "theta", "K", 10, 10, **where)
    prior = geoda.open_ensemble([tmp_path / "mem?.nc", tmp_path / "static.nc"])
    np.testing.assert_allclose(observed(prior, "theta", "K", 10, 10, **where), [302, 303])


def test_real_mpas_mesh(real_data):
    mesh = xr.load_dataset(next(real_data.glob("models/mesh.QU.*")))
    state = mesh.assign(z=mesh.zCell.assign_attrs(units="1"))
    latitude, longitude = scattered(100)
    found = observed(state, "z", "1", latitude, longitude)
    np.testing.assert_allclose(found, np.sin(np.radians(latitude)), atol=0.02)


# CMAQ

IOAPI = ("TSTEP", "LAY", "ROW", "COL")
RADIUS = 6.37e6


def ioapi(fields, **attrs):
    """Four rows and five columns at the turn of a leap year; each field is a profile and its units."""
    flags = np.array([[2020366, 233000], [2021001, 3000]], "i4")[:, None].repeat(len(fields), axis=1)
    variables = {
        name: (
            IOAPI,
            np.multiply.outer(np.broadcast_to(values, (2, np.shape(values)[-1])), np.ones((4, 5))),
            {"units": units.ljust(16)},
        )
        for name, (values, units) in fields.items()
    }
    header = {
        "TSTEP": 10000, "NROWS": 4, "NCOLS": 5, "GDTYP": 1, "P_ALP": 0.0, "P_BET": 0.0, "P_GAM": 0.0,
        "XCENT": 0.0, "YCENT": 0.0, "XORIG": 10.0, "YORIG": 40.0, "XCELL": 1.0, "YCELL": 1.0,
        "VGTYP": 7, "VGTOP": 5000.0, "VGLVLS": [1.0, 0.9, 0.5, 0.0],
    }  # fmt: skip
    return xr.Dataset(variables | {"TFLAG": (("TSTEP", "VAR", "DATE-TIME"), flags)}, attrs=header | attrs)


OZONE = {"O3": ([[0.02, 0.03, 0.05], [0.04, 0.05, 0.07]], "ppmV")}
MIDNIGHT = "2021-01-01T00"


def lambert(latitude, longitude):
    """Metres from the apex of a cone through 33 and 45 degrees north, about 97 degrees west."""
    first, second, latitude = np.radians(33), np.radians(45), np.radians(latitude)
    one, two, own = (np.tan(np.pi / 4 + each / 2) for each in (first, second, latitude))
    n = np.log(np.cos(first) / np.cos(second)) / np.log(two / one)
    radius, angle = RADIUS * np.cos(first) / n * (one / own) ** n, n * np.radians(longitude + 97)
    return radius * np.sin(angle), -radius * np.cos(angle)


def polar(latitude, longitude):
    radius = RADIUS * (1 + np.sin(np.radians(33))) * np.tan(np.radians(90 - latitude) / 2)
    return radius * np.sin(np.radians(longitude + 97)), -radius * np.cos(np.radians(longitude + 97))


def mercator(latitude, longitude):
    radius = RADIUS * np.cos(np.radians(33))
    return radius * np.radians(longitude + 97), radius * np.arcsinh(np.tan(np.radians(latitude)))


@pytest.mark.parametrize(
    ("kind", "alpha", "beta", "project"), [(2, 33, 45, lambert), (6, 1, 33, polar), (7, 33, 0, mercator)]
)
def test_cmaq_positions_follow_from_its_header(kind, alpha, beta, project):
    state = ioapi(OZONE | {"UWINDC": ([1.0, 1, 1], "M/S")}, GDTYP=kind, P_ALP=alpha, P_BET=beta, P_GAM=-97.0)
    state.attrs |= {"XCENT": -95.0, "YCENT": 40.0, "XORIG": -5e5, "YORIG": 2e5, "XCELL": 12e3, "YCELL": 9e3}
    (row, column), (east, north) = np.indices((4, 5)), project(40.0, -95.0)
    for name, shift in (("O3", 0.5), ("UWINDC", 1)):
        x, y = project(*describe(state).field(name).horizontal.centres())
        np.testing.assert_allclose(x - east, -5e5 + 12e3 * (column + 0.5), atol=0.01)
        np.testing.assert_allclose(y - north, 2e5 + 9e3 * (row + shift), atol=0.01)
    assert describe(state).field("UWINDC").units == "m/s"


def test_cmaq_corners_beside_centres_keep_their_own_positions():
    corners = (("TSTEP", "LAY", "ROW_2", "COL_2"), np.ones((2, 3, 5, 6)))
    layout = describe(ioapi(OZONE).assign(UWIND=corners, VWINDC=corners))
    for name, expected in {"O3": (40.5, 10.5), "UWIND": (40, 10), "VWINDC": (40, 10.5)}.items():
        assert tuple(each[0, 0] for each in layout.field(name).horizontal.centres()) == expected


def test_cmaq_window_needs_the_grid_file(tmp_path):
    for member in range(2):
        state = ioapi(OZONE).isel(COL=slice(1, None))
        state.assign(O3=state.O3.copy(data=state.O3.values + 0.001 * member)).to_netcdf(
            tmp_path / f"conc{member}.nc"
        )
    where = {"time": MIDNIGHT, "level_index": 0}
    with pytest.raises(InputError, match="GRIDCRO2D"):
        observed(geoda.open_ensemble(tmp_path / "conc?.nc"), "O3", "ppb", 42, 13, **where)
    latitude, longitude = np.meshgrid(40.5 + np.arange(4), 11.5 + np.arange(4), indexing="ij")
    positions = {"LAT": latitude, "LON": longitude}
    xr.Dataset({k: (IOAPI, [[v]], {"units": "DEGREES"}) for k, v in positions.items()}).to_netcdf(
        tmp_path / "GRIDCRO2D"
    )
    prior = geoda.open_ensemble([tmp_path / "conc?.nc", tmp_path / "GRIDCRO2D"])
    np.testing.assert_allclose(observed(prior, "O3", "ppb", 42, 13, **where), [30, 31])


def test_cmaq_layers_come_from_the_meteorology(tmp_path):
    for member in range(2):
        ioapi(OZONE).to_netcdf(tmp_path / f"conc{member}.nc")
    tops, middles = np.array([800.0, 5000, 20000]), np.array([400.0, 2900, 12500])
    ioapi({"PRSFC": ([95000.0], "Pascal")}, VGLVLS=[1.0, 0.9]).to_netcdf(tmp_path / "METCRO2D")
    aloft = {"ZF": (tops, "M"), "ZH": (middles, "M"), "PRES": (1e5 * np.exp(-middles / 7000), "Pa")}
    ioapi(aloft).to_netcdf(tmp_path / "METCRO3D")

    def ozone(*beside, **where):
        prior = geoda.open_ensemble([tmp_path / name for name in ("conc?.nc", *beside)])
        return prior, observed(prior, "O3", "ppb", 42, 13, time=MIDNIGHT, **where)

    with pytest.raises(InputError, match="METCRO3D"):
        ozone(pressure=68000)
    np.testing.assert_allclose(ozone("METCRO2D", pressure=5000 + 0.7 * 90000)[1], 40)
    prior, found = ozone("METCRO3D", height=2900)
    np.testing.assert_allclose(found, 40)
    np.testing.assert_allclose(at_edges(prior, "O3", "pressure"), 1e5 * np.exp(-np.r_[0, tops] / 7000))


def test_cmaq_file_with_a_step_of_zero_holds_at_all_times():
    state = ioapi({"HT": ([120.0], "M"), "DLUSE": ([3.0], "")}, TSTEP=0).isel(TSTEP=[0])
    np.testing.assert_allclose(observed(state, "HT", "m", 42, 13, time="1999-05-05"), 120)
    assert describe(state).field("DLUSE").holds_classes


# WRF


@pytest.mark.parametrize("moist", [0, 1])
def test_wrf_thm_is_moist_only_if_the_run_says_so(moist):
    state = wrf()[0].assign_attrs(USE_THETA_M=np.int32(moist))
    state = state.assign(THM=state["T"])
    with collected_notes() as notes:
        catalogue = describe(state).catalogue
    assert catalogue.text("T", "standard_name") == "air_potential_temperature"
    assert ("moist" in catalogue.text("THM", "standard_name")) == bool(moist)
    assert any("moist" in each for each in notes) == bool(moist)
    assert float(catalogue.text("THM", "reference_value")) == 300


def test_wrf_t_that_was_converted_has_no_offset():
    state, *_ = wrf()
    for attrs in {"standard_name": "air_temperature"}, {"description": "Temperature"}:
        assert not describe(state.assign(T=state["T"].assign_attrs(attrs))).catalogue.text(
            "T", "reference_value"
        )


def test_real_wrf_classes(real_data):
    fields = describe(xr.open_dataset(next(real_data.glob("grids/WRFOUT_*")))).fields
    classes = {name for name, field in fields.items() if field.holds_classes}
    assert classes == {"LU_INDEX", "ISLTYP", "XLAND", "LANDMASK"}


def test_metgrid_levels_leave_the_surface_aside():
    dims, ones = ("num_metgrid_levels", "south_north", "west_east"), np.ones((3, 3))
    latitude, longitude = np.indices((3, 3), float)
    state = xr.Dataset(
        {
            "PRES": (dims, np.multiply.outer([8e4, 1e5, 9e4, 4e4], ones), {"units": ""}),
            "TT": (dims, np.multiply.outer([300.0, 290, 280, 240], ones), {"units": "K"}),
            "XLAT_M": (dims[1:], latitude, {"units": "degrees latitude"}),
            "XLONG_M": (dims[1:], longitude, {"units": "degrees longitude"}),
        }
    )
    np.testing.assert_allclose(observed(state, "TT", "K", 1.0, 1.0, pressure=6e4), 260)
    np.testing.assert_allclose(observed(state, "TT", "K", 1.0, 1.0, level_index=0), 300)
