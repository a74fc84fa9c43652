"""What the files of NEMO, MOM6, ROMS and FESOM mean, on small states laid out as those models write them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda.errors import collected_notes
from geoda.state.layout import describe

NY, NX = 5, 6
LAT, LON = np.meshgrid(40 + 0.1 * np.arange(NY), 10 + 0.1 * np.arange(NX), indexing="ij")
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
NAN = np.nan


def at(state, variable, latitude=40.2, longitude=10.3, **more):
    observations = geoda.point_observations(
        variable=variable,
        value=0.0,
        error=1.0,
        latitude=latitude,
        longitude=longitude,
        units=describe(state).field(variable).units,
        **more,
    )
    return geoda.observe(state, observations).values


def columns(profile, ny=NY, nx=NX):
    return np.asarray(profile, float)[:, None, None] * np.ones((ny, nx))


def standard_name(state, variable):
    return describe(state).catalogue.text(variable, "standard_name")


# NEMO: land in the first column, two wet levels in the second, and three elsewhere.
TOPS = np.array([0.0, 10, 30, 70, 150])
LEVELS = np.array([4.9, 19.7, 49.0, 108.0])
BOTTOM = np.array([0, 2, 3, 3, 3, 3]) * np.ones((NY, 1), int)
WET = (np.arange(4)[:, None, None] < BOTTOM).astype("i1")
WARMTH = columns([20, 18, 12, 5])


def nemo_output(point="t", **fields):
    dim = f"depth{point}"
    depths = TOPS[:-1] if point == "w" else LEVELS
    shifted = {"nav_lat": LAT + 0.05 * (point == "v"), "nav_lon": LON + 0.05 * (point == "u")}
    return xr.Dataset(
        {name: ((dim, "y", "x"), values) for name, values in fields.items()},
        {dim: (dim, depths, {"units": "m", "positive": "down"})}
        | {name: (("y", "x"), values) for name, values in shifted.items()},
    )


def nemo_grid(form):
    """As mesh_mask.nc of versions 4 and 3.6, and as domain_cfg.nc."""
    if form == "domain":
        return xr.Dataset({"bottom_level": (("t", "y", "x"), [BOTTOM])}, {"nav_lev": LEVELS})
    dim = "z" if form == "old" else "nav_lev"
    return xr.Dataset({"tmask": (("t", dim, "y", "x"), [WET]), "nav_lev": (dim, LEVELS)})


@pytest.mark.parametrize("form", ["new", "old", "domain"])
@pytest.mark.parametrize("levels", [slice(None), slice(1, 3), slice(None, None, -1)])
def test_nemo_masks_are_matched_by_depth(form, levels):
    state = nemo_output(dye=np.where(WET, WARMTH, 99)).isel(deptht=levels).merge(nemo_grid(form))
    assert_allclose(at(state, "dye", longitude=[10.0, 10.07, 10.1], depth=19.7), [NAN, 18, 18])
    assert_allclose(at(state, "dye", longitude=[10.1, 10.17], depth=49.0), [NAN, 12])


@pytest.mark.parametrize("form", ["new", "domain"])
def test_nemo_level_that_was_selected_keeps_its_own_coast(form):
    state = nemo_output(dye=np.where(WET, WARMTH, 99)).isel(deptht=2).merge(nemo_grid(form))
    assert_allclose(at(state, "dye", longitude=[10.1, 10.17]), [NAN, 12])


def test_nemo_velocity_points_are_wet_between_two_wet_cells():
    state = nemo_output("u", uoce=columns([1, 2, 3, 4])).merge(nemo_grid("new"))
    found = at(state, "uoce", longitude=[10.05, 10.15, 10.15, 10.25], depth=LEVELS[[0, 0, 2, 2]], axes="grid")
    assert_allclose(found, [NAN, 1, NAN, 3])
    state = nemo_output("w", woce=columns([1, 2, 3, 4])).merge(nemo_grid("new"))
    for each in (state, state.rename(depthw="grid_W_3D_inner")):
        assert_allclose(at(each, "woce", longitude=[10.1, 10.1, 10.2], depth=[10, 30, 30]), [2, NAN, 3])


def test_nemo_mask_serves_dimensions_that_are_named_after_their_grid():
    output = nemo_output(dye=np.where(WET, WARMTH, 99)).rename(y="y_grid_T", x="x_grid_T")
    assert_allclose(at(output.merge(nemo_grid("new")), "dye", longitude=10.07, depth=4.9), 20)


def test_nemo_mask_of_another_run_is_not_passed_over_in_silence():
    state = nemo_output(dye=WARMTH).merge(nemo_grid("new").assign_coords(nav_lev=2 * LEVELS))
    with pytest.warns(geoda.GeodaWarning, match="'tmask' is not applied to 'dye'"):
        describe(state)


def test_nemo_land_is_found_by_its_zeros_without_a_mask():
    state = nemo_output(toce=0 * WARMTH, soce=35.0 * WET, dye=WARMTH * WET)
    with collected_notes() as notes:
        assert_allclose(at(state, "dye", longitude=[10.0, 10.07], depth=4.9), [NAN, 20])
    assert any("'soce' and 'toce' are exactly zero" in each for each in notes)
    assert_allclose(at(state, "toce", depth=4.9), 0)  # freezing water is still water
    lake = nemo_output(toce=WARMTH * WET, soce=0 * WARMTH)
    assert_allclose(at(lake, "toce", longitude=[10.0, 10.07], depth=4.9), [NAN, 20])


@pytest.mark.parametrize("source", ["e3t", "e3t_0"])
def test_nemo_levels_follow_the_thickness_of_its_cells(source):
    """One column is squeezed to half its depth, as by s-levels, and one has a partial cell."""
    cells = columns(np.diff(TOPS))
    cells[:, :, 4] /= 2
    cells[2, :, 3] = 10
    state = nemo_output(toce=WARMTH).merge(nemo_grid("new"))
    if source == "e3t":
        state["e3t"] = state.toce.dims, cells, {"standard_name": "cell_thickness", "units": "m"}
        state["deptht_bounds"] = ("deptht", "sides"), np.column_stack([TOPS[:-1], TOPS[1:]])
        state.deptht.attrs["bounds"] = "deptht_bounds"
    else:
        state["e3t_0"], state["e3t_1d"] = (("nav_lev", "y", "x"), cells), ("nav_lev", np.diff(TOPS))
    assert_allclose(at(state, "toce", longitude=10.5, depth=[*LEVELS[:3], 69, 71]), [20, 18, 12, 12, NAN])
    assert_allclose(at(state, "toce", longitude=10.4, depth=[2.5, 10, 25, 36]), [20, 18, 12, NAN])
    assert_allclose(at(state, "toce", longitude=10.3, depth=[35, 41]), [12, NAN])
    # Without the upper cells there is nothing to sum from.
    assert_allclose(at(state.isel(deptht=[1, 2]), "toce", longitude=10.5, depth=49.0), 12)


def nemo_restart(**more):
    dims = ("nav_lev", "y", "x")
    fields = {"tn": WARMTH * WET, "sn": 35.0 * WET, "un": LON + 0.05 + 0 * WET, "vn": LAT + 0.05 + 0 * WET}
    positions = {"nav_lat": (dims[1:], LAT), "nav_lon": (dims[1:], LON)}
    return xr.Dataset({n: (dims, v) for n, v in fields.items()} | positions | more, {"nav_lev": LEVELS})


def test_nemo_restart_has_its_currents_between_the_cells():
    state = nemo_restart()
    assert_allclose(at(state, "un", depth=4.9, axes="grid"), 10.3, atol=1e-4)
    assert_allclose(at(state, "vn", depth=4.9, axes="grid"), 40.2, atol=1e-4)
    assert_allclose(at(state, "tn", longitude=[10.0, 10.1], depth=4.9), [NAN, 20])


@pytest.mark.parametrize(
    ("more", "temperature", "salinity"),
    [
        ({"neos": -1.0}, "conservative", "absolute"),
        ({"neos": 0.0}, "potential", "practical"),
        ({}, "potential", "practical"),
    ],
)
def test_nemo_restart_tells_its_equation_of_state(more, temperature, salinity):
    with collected_notes() as notes:
        assert standard_name(nemo_restart(**more), "tn") == f"sea_water_{temperature}_temperature"
    assert standard_name(nemo_restart(**more), "sn") == f"sea_water_{salinity}_salinity"
    assert any("TEOS-10" in each for each in notes) == (not more)


def test_nemo_land_keeps_its_bits_in_an_analysis():
    state = nemo_restart()
    prior = xr.concat([state[["tn", "sn"]] * k for k in (0.9, 1.0, 1.1)], "member")
    prior = prior.assign(nav_lat=state.nav_lat, nav_lon=state.nav_lon)
    prior = geoda.annotate(prior, units={"tn": "degC"})
    observations = geoda.point_observations(
        variable="tn", value=22.0, units="degC", error=2.0, latitude=40.2, longitude=10.1, depth=4.9
    )
    for each in (prior, prior.chunk(y=2, x=3)):
        analysis = geoda.assimilate(
            each, observations, localization=geoda.GaspariCohn(cutoff="99 km")
        ).analysis
        assert_allclose(analysis.tn[:, 0, 2, 1].mean(), 21)
        assert not analysis.tn.values[:, WET == 0].any()


def test_nemo_output_opens_with_its_grid_and_turns_its_currents(tmp_path):
    for member in range(2):
        (tmp_path / f"mem{member}").mkdir()
        for point, name, values in (("t", "toce", WARMTH), ("u", "uoce", LON), ("v", "voce", LAT)):
            shift = 0.05 * (point != "t")
            part = nemo_output(point, **{name: (values + shift + member) * np.ones_like(WET)})
            part = part.expand_dims(time_counter=np.array(["2020-01-01"], "datetime64[ns]"))
            part.to_netcdf(tmp_path / f"mem{member}" / f"grid_{point.upper()}.nc")
    grid = nemo_grid("new").rename(t="time_counter").assign_coords(time_counter=[0.0])
    grid.to_netcdf(tmp_path / "mesh_mask.nc")
    prior = geoda.open_ensemble([str(tmp_path / "mem?" / "grid_?.nc"), str(tmp_path / "mesh_mask.nc")])
    assert not describe(prior).unplaced
    assert np.isnan(at(prior, "toce", longitude=10.0, depth=19.7)).all()
    for name, expected in (("toce", 18), ("uoce", 10.3), ("voce", 40.2)):
        axes = {} if name == "toce" else {"axes": "earth"}
        assert_allclose(at(prior, name, depth=19.7, **axes).ravel(), expected + np.arange(2), atol=1e-3)


def test_real_nemo_coast(real_data):
    folder = real_data / "models" / "nemo"
    output = xr.load_dataset(next(folder.glob("*grid_T.nc")))
    mask = xr.load_dataset(folder / "mesh_mask.nc").tmask.isel(time_counter=0, drop=True)
    land, sea = (output.toce[0, 1, 8, i] for i in (0, 1))
    place = [0.4 * float(land[name]) + 0.6 * float(sea[name]) for name in ("nav_lat", "nav_lon")]
    for state in (output, output.assign(tmask=mask).drop_vars("soce")):
        assert_allclose(at(state, "toce", *place, depth=float(sea.deptht)), float(sea), atol=0.01)


def mom6(thickness, coordinate="z-rho", *, restart=True, units="m"):
    """Layers numbered by their temperature, with nonsense in those that have vanished."""
    thickness = columns(thickness) if np.ndim(thickness) == 1 else thickness
    z, y, x = ("Layer", "lath", "lonh") if restart else ("zl", "yh", "xh")
    axis = {"long_name": f"Layer {coordinate}", "units": "meter", "positive": "up" if restart else "down"}
    numbers = np.where(thickness > 0.005, columns(np.arange(4)), -50)
    return xr.Dataset(
        {
            "Temp": ((z, y, x), numbers, {"long_name": "Potential Temperature", "units": "degC"}),
            "h" if restart else "thkcello": ((z, y, x), thickness, {"units": units}),
        },
        {z: (z, [1.0, 4, 10, 30], axis), y: (y, LAT[:, 0], NORTH), x: (x, LON[0], EAST)},
    )


@pytest.mark.parametrize("coordinate", ["z-rho", "hybrid", "sigma", "pseudo-depth, -z*", "rho"])
@pytest.mark.parametrize("restart", [True, False])
def test_mom6_layers_are_placed_by_their_thickness(coordinate, restart):
    state = mom6([4, 12, 40, 100], coordinate, restart=restart)
    named = geoda.annotate(state, thickness="h" if restart else "thkcello")
    flipped = state.isel({state.Temp.dims[0]: slice(None, None, -1)})
    for each in (state, named, flipped):
        assert_allclose(at(each, "Temp", depth=[2, 10, 23, 106, 155, 157]), [0, 1, 1.5, 3, 3, NAN])


def test_mom6_nominal_depths_serve_only_for_z_star():
    assert_allclose(at(mom6([2, 4, 8, 32], "pseudo-depth, -z*").drop_vars("h"), "Temp", depth=7), 1.5)
    hybrid = mom6([4, 12, 40, 100]).rename(h="dz")
    with pytest.raises(geoda.InputError, match="thickness="):
        at(hybrid, "Temp", depth=10)
    assert_allclose(at(geoda.annotate(hybrid, thickness="dz"), "Temp", depth=10), 1)


def test_mom6_vanished_layers_hold_no_water():
    shelf = mom6([4, 12, 1e-3, 1e-3])
    assert_allclose(at(shelf, "Temp", depth=[10, 15.9, 16.5, 30]), [1, 1, NAN, NAN])
    outcrop = mom6([1e-10, 12, 40, 100])
    assert_allclose(at(outcrop, "Temp", depth=[0, 6, 32]), [1, 1, 2], atol=1e-9)
    gap = mom6([4, 1e-10, 40, 100])
    assert_allclose(at(gap, "Temp", depth=[1, 59]), [0, 2.5])


@pytest.mark.parametrize("symmetric", [True, False])
def test_mom6_land_neither_cools_nor_lifts_the_sea_beside_it(symmetric):
    thickness = columns([4, 12, 40, 100])
    thickness[:, :, :2] = 1e-3
    faces = np.append(9.95, LON[0] + 0.05)[0 if symmetric else 1 :]
    speed = np.where(faces > 10.2, columns(np.arange(4), nx=faces.size), 0)
    state = mom6(thickness).assign(u=(("Layer", "lath", "lonq"), speed), lonq=("lonq", faces, EAST))
    assert_allclose(at(state, "Temp", longitude=[10.1, 10.17], depth=36), [NAN, 2])
    assert_allclose(at(state, "u", longitude=[10.15, 10.22], depth=36, axes="grid"), [NAN, 2])
    state["ave_ssh"] = ("lath", "lonh"), np.where(thickness[0] > 1, 0.5, 0)
    assert_allclose(at(state, "ave_ssh", longitude=[10.1, 10.17]), [NAN, 0.5])
    state["ubtav"] = ("lath", "lonq"), speed[1]
    assert_allclose(at(state, "ubtav", longitude=[10.15, 10.22]), [NAN, 1])


def test_mom6_is_not_summed_from_the_middle_of_a_column():
    labels = [5.0, 15, 25, 35]
    z_star, hybrid = (mom6([10] * 4, coordinate) for coordinate in ("pseudo-depth, -z*", "z-rho"))
    for state in (z_star, hybrid):
        state["Layer"] = state.Layer.copy(data=labels)
    assert_allclose(at(z_star.isel(Layer=slice(1, None)), "Temp", depth=25), 2)
    with pytest.warns(geoda.GeodaWarning, match="Keep all layers"):
        describe(hybrid.isel(Layer=slice(1, None)))
    assert_allclose(at(hybrid, "Temp", depth=25), 2)


def test_mom6_restart_meets_a_thermometer_and_a_salinometer():
    """Its unit of salinity, PPT, is not parts per trillion."""
    gsw = pytest.importorskip("gsw")
    state = mom6([100, 900, 2000, 2000])
    state["Salt"] = state.Temp.dims, np.full(state.Temp.shape, 35.0), {"units": "PPT"}
    pressure = gsw.p_from_z(-2000, 40.2)
    absolute = gsw.SA_from_SP(35, pressure, 10.3, 40.2)
    for name, units, measured, expected in (
        ("Temp", "degC", "sea_water_temperature", gsw.pt_from_t(absolute, 2, 0, pressure)),
        ("Salt", "psu", "sea_water_practical_salinity", 35),
    ):
        observations = geoda.point_observations(
            variable=name, value=0.0, units=units, error=1.0, latitude=40.2, longitude=10.3, depth=2000.0
        )
        observations["value"].attrs["standard_name"] = measured
        assert_allclose(geoda.observe(state, observations), expected, atol=1e-3)


def test_mom6_analysis_leaves_vanished_layers_and_thicknesses_alone():
    state = mom6([4, 12, 40, 1e-3])
    prior = xr.concat([state.assign(Temp=state.Temp + k) for k in (-1, 0, 1)], "member")
    observations = geoda.point_observations(
        variable="Temp", value=3.0, units="degC", error=1.0, latitude=40.2, longitude=10.3, depth=10.0
    )
    result = geoda.assimilate(prior, observations, localization=geoda.GaspariCohn(cutoff="99 km"))
    assert_allclose(result.analysis.Temp[:, :, 2, 3].mean("member"), [1, 2, 3, -50])
    xr.testing.assert_equal(result.analysis.h, prior.h)


def test_mom6_sea_of_one_layer():
    assert_allclose(at(mom6([4, 1e-3, 1e-3, 1e-3]), "Temp", depth=[0, 2, 3.9, 5]), [0, 0, 0, NAN])


def test_mom6_layers_of_mass_give_the_sea_pressure():
    state = mom6(1e4 / 9.80665 * np.array([4, 12, 40, 100]), units="kg m-2")
    assert_allclose(at(state, "Temp", pressure=[10, 36], vertical_units="dbar"), [1, 2])


def test_mom6_interface_heights_place_the_layers():
    state = mom6([4, 12, 40, 100], restart=False).drop_vars("thkcello")
    state["zi"] = "zi", [0.0, 2, 6, 14, 46], {"long_name": "Interface z-rho", "units": "meter"}
    heights = {"long_name": "Interface Height Relative to Mean Sea Level", "units": "m"}
    state["e"] = ("zi", "yh", "xh"), columns([0, -4, -16, -56, -156]), heights
    assert_allclose(at(state, "Temp", depth=[10, 36, 157]), [1, 2, NAN])


@pytest.mark.parametrize(
    ("x", "name", "long_name", "expected"),
    [
        ("xh", "contemp", "Conservative Temperature", "conservative_temperature"),
        ("xh", "abssalt", "Absolute Salinity", "absolute_salinity"),
        ("lonh", "Salt", "Salinity", "practical_salinity"),
        ("xt_ocean", "temp", "Conservative temperature", "conservative_temperature"),
        ("xt_ocean", "temp", "Potential temperature", "potential_temperature"),
        ("xi_rho", "temp", "", "potential_temperature"),
        ("TLONG", "SALT", "Salinity", "practical_salinity"),
    ],
)
def test_tracers_get_their_standard_names(x, name, long_name, expected):
    state = xr.Dataset({name: (x, np.zeros(2), {"long_name": long_name})}, {x: [0, 1]})
    assert standard_name(state, name) == f"sea_water_{expected}"


RHO = ("eta_rho", "xi_rho")


def test_croco_currents_turn_with_the_grid_and_stop_at_the_coast():
    turned = (np.arange(NX) + 1j * np.arange(NY)[:, None]) * 0.05 * np.exp(1j * np.radians(50))
    mask = np.ones((NY, NX))
    mask[:, 0] = 0
    along = {"standard_name": "sea_water_x_velocity_at_u_location", "units": "m/s"}
    across = {"standard_name": "sea_water_y_velocity_at_v_location", "units": "m/s"}
    state = xr.Dataset(
        {
            "u": (("eta_rho", "xi_u"), 2 * mask[:, :-1], along),
            "v": (("eta_v", "xi_rho"), mask[1:], across),
            "mask_rho": (RHO, mask),
        },
        {"lat_rho": (RHO, turned.imag), "lon_rho": (RHO, turned.real)},
    )
    current = (2 + 1j) * np.exp(1j * np.radians(50))
    places = np.array([turned[2, 3], 0.75 * turned[2, 1] + 0.25 * turned[2, 2]])
    for name, expected in (("u", current.real), ("v", current.imag)):
        assert_allclose(at(state, name, places.imag, places.real, axes="earth"), expected, atol=1e-3)


@pytest.mark.parametrize("form", ["labelled", "bare", "roms-tools"])
def test_ucla_roms_has_the_second_transformation(form):
    s = np.array([-7, -5, -3, -1]) / 8
    stretching, hc, h, zeta = -(s**2), 100.0, 400.0, 0.5
    state = xr.Dataset(
        {
            "temp": (("s_rho", *RHO), columns(np.arange(4))),
            "h": (RHO, np.full((NY, NX), h)),
            "zeta": (RHO, np.full((NY, NX), zeta)),
            "lat_rho": (RHO, LAT, {"units": "degrees North"}),
            "lon_rho": (RHO, LON, {"units": "degrees East"}),
        },
        attrs={"hc": hc} | ({"VertCoordType": "SM09"} if form == "labelled" else {}),
    )
    if form == "roms-tools":
        state = state.assign(Cs_r=("s_rho", stretching), Cs_w=("s_w", -(np.linspace(-1, 0, 5) ** 2)))
    else:
        state.attrs["Cs_r"] = stretching
    depths = -(zeta + h) * (hc * s + h * stretching) / (hc + h)
    assert_allclose(at(state, "temp", depth=depths), np.arange(4), atol=1e-9)
    with pytest.raises(geoda.InputError, match="not in the state"):
        at(state.isel(s_rho=[2, 3]), "temp", depth=20)


@pytest.mark.parametrize("origin", ["2000/01/01", "2000"])
def test_ucla_roms_gives_the_origin_of_time_in_a_long_name(origin):
    clock = "time", [0.0, 86400], {"long_name": f"Time since {origin}", "units": "second"}
    state = xr.Dataset(
        {"zeta": (("time", *RHO), columns([0, 1])), "ocean_time": clock},
        {"lat_rho": (RHO, LAT), "lon_rho": (RHO, LON)},
    )
    assert_allclose(at(state, "zeta", time="2000-01-01T06"), 0.25)


def fesom(*, old=False, **attrs):
    """Squares cut into triangles. The western nodes have one layer, and the others three."""
    number = np.arange(NY * NX).reshape(NY, NX)
    a, b, c, d = (
        part.ravel() for part in (number[:-1, :-1], number[:-1, 1:], number[1:, 1:], number[1:, :-1])
    )
    corners = np.hstack([[a, b, c], [a, c, d]])
    counts = np.where(LON.ravel() < 10.15, 2, 4)
    layers = np.arange(3)[:, None]
    sign, labels = (-1, {}) if old else (1, {"units": "m", "positive": "down"})
    return xr.Dataset(
        {
            "temp": (("nz1", "nod2"), np.where(layers < counts - 1, 9.0 - layers, 0), {"units": "C"}),
            "w": (("nz", "nod2"), np.arange(4.0)[:, None] + 0 * counts, {"units": "m/s"}),
            "u": (("nz1", "elem"), LON.ravel()[corners].mean(axis=0) + 0 * layers, {"units": "m/s"}),
            "v": (("nz1", "elem"), np.zeros((3, corners.shape[1])), {"units": "m/s"}),
            "elements" if old else "face_nodes": (("n3", "elem"), corners + 1),
            "nlevels_nod2D": ("nod2", counts),
            "nlevels": ("elem", counts[corners].min(axis=0)),
            "lat": ("nod2", LAT.ravel()),
            "lon": ("nod2", LON.ravel()),
        },
        {
            "nz": ("nz", sign * np.array([0.0, 10, 30, 70]), labels),
            "nz1": ("nz1", sign * np.array([5.0, 20, 50]), labels),
        },
        attrs,
    )


@pytest.mark.parametrize("old", [False, True])
def test_fesom_has_no_water_below_its_floor(old):
    state = fesom(old=old)
    restart = state.assign(temp=(("nz_1", "node"), state.temp.values, state.temp.attrs))
    for each in (state, state.isel(nz1=[1, 2]), state.drop_vars("nlevels_nod2D"), restart):
        assert_allclose(at(each, "temp", longitude=[10.1, 10.17, 10.3], depth=35), [NAN, 7.5, 7.5])
    assert_allclose(at(state, "w", longitude=10.1, depth=[10, 30]), [1, NAN])
    assert describe(state).field("temp").units == "degC"
    updated = {name for name, field in describe(state).fields.items() if not field.defines_coordinate}
    assert updated == {"temp", "u", "v", "w"}


@pytest.mark.parametrize("old", [False, True])
def test_fesom_currents_lie_on_the_triangles_of_a_rotated_globe(old):
    turned_back = fesom(old=old, FESOM_autorotate_back_to_geo=-1)
    assert_allclose(at(turned_back, "u", longitude=10.32, depth=20, axes="earth"), 10.32, atol=1e-3)
    with pytest.raises(geoda.InputError, match="own axes"):
        at(fesom(old=old, FESOM_autorotate_back_to_geo=0), "u", depth=20, axes="earth")


@pytest.mark.parametrize(("role", "sign"), [("altitude", 1), ("height", 1), ("depth", 1), ("depth", -1)])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("named", [True, False])
def test_layers_lie_between_the_interfaces_of_any_vertical_field(role, sign, order, named):
    interfaces = sign * (columns([0, 100, 400, 1000]) * (1 + LON - 10))[::order]
    state = xr.Dataset(
        {
            "c": (("layers", "y", "x"), columns(np.arange(3))[::order]),
            "w": (("layersP1", "y", "x"), columns(np.arange(4))[::order]),
            "between": (("layersP1", "y", "x"), interfaces, {"units": "m"}),
        },
        {"lat": (("y", "x"), LAT), "lon": (("y", "x"), LON)},
    )
    if named:
        state = geoda.annotate(state, **{role: "between"})
    else:
        state.between.attrs["standard_name"] = role
    assert_allclose(at(state, "c", **{role: 1.3 * np.array([50, 250, 475, 990, 1010])}), [0, 1, 1.5, 2, NAN])
    assert_allclose(at(state, "w", **{role: 1.3 * np.array([100, 700])}), [1, 2.5])


def test_soil_layers_do_not_borrow_the_interfaces_of_the_air():
    state = xr.Dataset(
        {
            "theta": (("nLevels", "y", "x"), columns(np.arange(3))),
            "tslb": (("nSoilLevels", "y", "x"), columns(np.arange(3))),
            "zgrid": (("nLevelsP1", "y", "x"), columns([0, 100, 400, 1000]), {"units": "m"}),
        },
        {"lat": (("y", "x"), LAT), "lon": (("y", "x"), LON)},
    )
    fields = describe(geoda.annotate(state, altitude="zgrid")).fields
    assert "altitude" in fields["theta"].vertical.levels
    assert not fields["tslb"].vertical.levels


def test_mom6_thickness_is_state_unless_it_is_named_as_a_coordinate():
    axis = {"long_name": "Layer Target Potential Density", "units": "kg m-3", "positive": "up"}
    spread = np.array([-1.0, 0, 1])[:, None, None, None] * np.ones((2, 2, 2))
    dims = ("member", "Layer", "lat", "lon")
    prior = xr.Dataset(
        {"h": (dims, 100 + 10 * spread, {"units": "m"}), "Temp": (dims, 10 + spread, {"units": "degC"})},
        {"Layer": ("Layer", [1035.0, 1036], axis), "lat": [0.0, 1], "lon": [0.0, 1]},
    )
    obs = geoda.point_observations(
        variable="Temp", value=11, units="degC", error=1, latitude=0, longitude=0, level_index=0
    )
    for state, expected in (prior, 105), (geoda.annotate(prior, thickness="h"), 100):
        assert_allclose(geoda.assimilate(state, obs, localization=None).analysis.h.mean("member"), expected)
