"""Each model's adapter on a small state, against its formula written plainly."""

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.state.layout import describe
from tests.state.horizontal.test_seams import tripolar
from tests.state.states import smooth

NY, NX = 4, 5
LAT, LON = np.meshgrid(40 + 0.1 * np.arange(NY), 10 + 0.1 * np.arange(NX), indexing="ij")
MAP = {
    "lat": ("lat", LAT[:, 0], {"units": "degrees_north"}),
    "lon": ("lon", LON[0], {"units": "degrees_east"}),
}


def noise(*shape):
    return np.random.default_rng(sum(shape)).random(shape)


def numbered(dims, count, ny=NY, nx=NX):
    """A field that holds the index of its level."""
    return dims, np.arange(count, dtype=float)[:, None, None] + np.zeros((ny, nx))


def observed(state, variable, latitude=LAT[1, 2], longitude=LON[1, 2], **where):
    if where.keys() - {"axes"}:
        where["vertical_units"] = "Pa" if "pressure" in where else "m"
    observations = geoda.point_observations(
        variable=variable,
        value=0.0,
        error=1.0,
        latitude=latitude,
        longitude=longitude,
        units=state[variable].attrs.get("units"),
        **where,
    )
    return geoda.observe(state, observations).values


def assert_levels(state, variable, **where):
    """Observed at the positions given for column (1, 2), a numbered field must give 0, 1, 2..."""
    (positions,) = where.values()
    np.testing.assert_allclose(observed(state, variable, **where), np.arange(len(positions)), atol=1e-5)


def edges_of(state, variable, kind="pressure"):
    formula = describe(state).fields[variable].vertical.edges[kind]
    blocks = [term.read(state).values for term in formula.terms]
    return formula.evaluate(*(b.reshape(1, 1, -1, NY, NX) for b in blocks))[0, 0, :, 1, 2]


def standard_name(state, variable):
    return describe(state).catalogue.text(variable, "standard_name")


def wrf():
    """Isothermal, with a scale height of 8 km."""
    plane = ("south_north", "west_east")
    ground = 300 * noise(NY, NX)
    edges = ground + np.array([0, 200, 900, 3000.0])[:, None, None]
    pressure = 1e5 * np.exp(-(edges[1:] + edges[:-1]) / 2 / 8000)
    state = xr.Dataset(
        {
            "T": numbered(("bottom_top", *plane), 3),
            "W": numbered(("bottom_top_stag", *plane), 4),
            "U": numbered(("bottom_top", "south_north", "west_east_stag"), 3, nx=NX + 1),
            "P": (("bottom_top", *plane), 0.1 * pressure),
            "PB": (("bottom_top", *plane), 0.9 * pressure),
            "PH": (("bottom_top_stag", *plane), 0.2 * 9.81 * edges),
            "PHB": (("bottom_top_stag", *plane), 0.8 * 9.81 * edges),
            "HGT": (plane, ground),
            "TSLB": numbered(("soil_layers_stag", *plane), 2),
            "ZS": ("soil_layers_stag", [0.05, 0.25]),
            "XLAT": (plane, LAT),
            "XLONG": (plane, LON),
            "Times": ((), np.bytes_("2022-12-07_04:00:00")),
        }
    )
    return state.expand_dims("Time"), edges[:, 1, 2], pressure[:, 1, 2]


@pytest.mark.parametrize("geopotential", ["PH", "PH_2"])
def test_wrf_levels(geopotential):
    state, edges, pressure = wrf()
    state = state.rename(PH=geopotential)
    middle = (edges[1:] + edges[:-1]) / 2
    assert_levels(state, "T", pressure=pressure)
    assert_levels(state, "T", altitude=middle)
    assert_levels(state, "T", height=middle - edges[0])
    assert_levels(state, "W", altitude=edges)
    assert_levels(state, "TSLB", depth=[0.05, 0.25])
    np.testing.assert_allclose(edges_of(state, "T"), 1e5 * np.exp(-edges / 8000))


@pytest.mark.parametrize("change", [lambda s: s, lambda s: s.isel(Time=0), lambda s: s.expand_dims(member=2)])
def test_wrf_times_winds_and_fixed_fields(change):
    state = change(wrf()[0])
    untouched = state.copy(deep=True)
    fields = describe(state).fields
    assert fields["T"].time.summary() == "1 time, 2022-12-07 04:00:00"
    assert {name for name, field in fields.items() if field.defines_coordinate} == {"PB", "PHB", "HGT"}
    assert standard_name(state, "U") == "x_wind"
    np.testing.assert_allclose(fields["U"].horizontal.centres()[1][0], 9.95 + 0.1 * np.arange(6), atol=1e-5)
    xr.testing.assert_identical(state, untouched)


def test_wrf_says_what_places_its_levels():
    with pytest.raises(geoda.InputError, match="lacks 'PB', 'PHB'"):
        observed(wrf()[0].drop_vars(["PB", "PHB"]), "T", pressure=9e4)


def test_wrf_positions_and_edges_match_the_models_own(real_data):
    state = xr.load_dataset(next(real_data.glob("grids/WRFOUT*")))
    layout = describe(state.drop_vars([name for name in state.coords if name.startswith("XL")]))
    for name, suffix in (("T", ""), ("U", "_U"), ("V", "_V")):
        stored = state[f"XLAT{suffix}"][0], state[f"XLONG{suffix}"][0]
        np.testing.assert_allclose(layout.fields[name].horizontal.centres(), stored, rtol=0, atol=3e-4)
    formula = layout.fields["T"].vertical.edges["pressure"]
    edges = formula.evaluate(*(term.read(state).values[None].astype(float) for term in formula.terms))
    # PSFC is hydrostatic and P is not; the lowest half layer is about 300 Pa.
    np.testing.assert_allclose(edges[0, :, 0], state.PSFC, rtol=0, atol=20)
    np.testing.assert_allclose(edges[0, 0, -1], state.P_TOP.item(), rtol=0.02)


def roms(transform=2):
    plane, at_u = ("eta_rho", "xi_rho"), ("eta_u", "xi_u")
    wet = np.ones((NY, NX))
    wet[:, -1] = 0
    return xr.Dataset(
        {
            "temp": numbered(("s_rho", *plane), 3),
            "zeta": (plane, noise(NY, NX) * wet, {"units": "meter"}),
            "ubar": (at_u, np.arange(NX - 1.0) + np.zeros((NY, 1))),
            "h": (plane, 100 + 50 * noise(NY, NX)),
            "mask_rho": (plane, wet),
            "mask_u": (at_u, wet[:, 1:] * wet[:, :-1]),
            "Cs_r": ("s_rho", [-0.7, -0.3, -0.05]),
            "hc": 20.0,
            "Vtransform": transform,
        },
        {"s_rho": [-5 / 6, -0.5, -1 / 6], "lat_rho": (plane, LAT), "lon_rho": (plane, LON)},
    )


@pytest.mark.parametrize("transform", [1, 2])
def test_roms_depths(transform):
    state = roms(transform)
    s, c, h, zeta = state.s_rho.values, state.Cs_r.values, state.h.values[1, 2], state.zeta.values[1, 2]
    if transform == 1:
        at_rest = 20 * s + (h - 20) * c
        z = at_rest + zeta * (1 + at_rest / h)
    else:
        z = zeta + (zeta + h) * (20 * s + h * c) / (20 + h)
    assert_levels(state, "temp", depth=zeta - z)
    attrs = {"sc_r": s, "Cs_r": c, "hc": 20.0, "VertCoordType": "NEW" if transform == 2 else "OLD"}
    croco = state.drop_vars(["s_rho", "Cs_r", "hc", "Vtransform"]).assign_attrs(attrs)
    assert_levels(croco, "temp", depth=zeta - z)


@pytest.mark.parametrize("cut", [{}, {"xi_rho": slice(-1)}, {"xi_rho": slice(1, None)}])
@pytest.mark.parametrize("zeros", [False, True])
def test_roms_velocity_points_lie_between_rho_points(cut, zeros):
    state = roms().isel(cut)
    if zeros:
        state = state.assign_coords(lat_u=0 * state.mask_u, lon_u=0 * state.mask_u)
    np.testing.assert_allclose(
        observed(state, "ubar", longitude=[10.15, 10.2], axes="grid"), [1, 1.5], atol=1e-3
    )
    assert standard_name(state, "ubar") == "barotropic_sea_water_x_velocity"


def test_roms_land_is_dry():
    state, longitude = roms(), [10.2, 10.33, 10.4]
    blanked = state.assign(zeta=state.zeta.where(state.mask_rho == 1)).drop_vars("mask_rho")
    found = observed(state, "zeta", longitude=longitude)
    np.testing.assert_array_equal(found, observed(blanked, "zeta", longitude=longitude))
    assert np.isfinite(found[0])
    assert np.isnan(found[-1])


A, B = np.array([0, 4000, 9000, 100.0]), np.array([1, 0.7, 0.1, 0])  # at the edges, from the surface
SURFACE = 9e4 + 1e4 * noise(NY, NX)
EDGES = A[:, None, None] + B[:, None, None] * SURFACE


def middle(edges):
    return (edges[1:] + edges[:-1]) / 2


def geos_chem(**met):
    hybrid = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}
    terms = "a: hya{0} b: hyb{0} p0: P0 ps: PS"
    return xr.Dataset(
        {
            "SpeciesConc_CO": numbered(("lev", "lat", "lon"), 3),
            "hyai": ("ilev", A / 100, {"units": "hPa"}),
            "hyam": ("lev", middle(A) / 100, {"units": "hPa"}),
            "hybi": ("ilev", B),
            "hybm": ("lev", middle(B)),
            "P0": ((), 1000.0, {"units": "hPa"}),
            **{name: (dims, values / 100, {"units": "hPa"}) for name, (dims, values) in met.items()},
        },
        {
            "lev": ("lev", middle(A / 1e5 + B), hybrid | {"formula_terms": terms.format("m")}),
            "ilev": ("ilev", A / 1e5 + B, hybrid | {"formula_terms": terms.format("i")}),
            **MAP,
        },
    )


@pytest.mark.parametrize(
    "met",
    [
        {"Met_PEDGE": (("ilev", "lat", "lon"), EDGES)},
        {"Met_PEDGE": (("ilev", "lat", "lon"), EDGES), "Met_PMID": (("lev", "lat", "lon"), middle(EDGES))},
        {"Met_PSC2WET": (("lat", "lon"), SURFACE)},
        {"Met_DELPDRY": (("lev", "lat", "lon"), -np.diff(EDGES, axis=0))},
    ],
    ids="+".join,
)
@pytest.mark.parametrize("step", [1, -1])
def test_geos_chem_pressures(met, step):
    state = geos_chem(**met).isel(lev=slice(None, None, step))
    assert_levels(state, "SpeciesConc_CO", pressure=middle(EDGES)[:, 1, 2])
    np.testing.assert_allclose(edges_of(state, "SpeciesConc_CO"), EDGES[::step, 1, 2])


def test_geos_chem_without_pressure_names_the_remedy():
    cut = geos_chem(Met_DELPDRY=(("lev", "lat", "lon"), -np.diff(EDGES, axis=0))).isel(lev=slice(2))
    for state in (geos_chem(), cut):
        with pytest.raises(geoda.InputError, match="Merge in Met_PEDGE"):
            observed(state, "SpeciesConc_CO", pressure=8e4)


@pytest.mark.parametrize(
    ("a", "attrs"), [("hyam", {}), ("A", {"A_var": "A", "B_var": "hybm", "P0_var": "P0", "PS_var": "PS"})]
)
def test_cam_without_a_reference_pressure(a, attrs):
    state = xr.Dataset(
        {
            "T": numbered(("lev", "lat", "lon"), 3),
            "PS": (("lat", "lon"), SURFACE, {"units": "Pa"}),
            a: ("lev", middle(A) / 1e5),
            "hybm": ("lev", middle(B)),
            "hyai": ("ilev", A / 1e5),
            "hybi": ("ilev", B),
        },
        {"lev": ("lev", middle(A / 100 + 1000 * B), attrs), "ilev": A / 100 + 1000 * B, **MAP},
    )
    assert_levels(state, "T", pressure=middle(EDGES)[:, 1, 2])
    np.testing.assert_allclose(edges_of(state, "T"), EDGES[:, 1, 2])


def ifs(form):
    state = xr.Dataset(
        {"t": numbered(("hybrid", "lat", "lon"), 3), "lnsp": (("lat", "lon"), np.log(SURFACE))},
        {"hybrid": ("hybrid", [3, 2, 1], {"long_name": "hybrid level"}), **MAP},
    )
    if form == "cdo":
        state = state.assign(hyai=("nhyi", A[::-1], {"units": "Pa"}), hybi=("nhyi", B[::-1]))
        return state.assign(lnsp=state.lnsp.expand_dims(lev_2=[1]))
    state.t.attrs = {"GRIB_typeOfLevel": "hybrid", "GRIB_pv": np.append(A[::-1], B[::-1])}
    if form == "sp":
        return state.drop_vars("lnsp").assign(sp=(("lat", "lon"), SURFACE, {"units": "Pa"}))
    return state.assign(lnsp=state.lnsp.where(state.hybrid == 1)) if form == "padded" else state


@pytest.mark.parametrize("form", ["grib", "sp", "cdo", "padded"])
def test_ecmwf_model_levels(form):
    state, pressure = ifs(form), middle(EDGES)[:, 1, 2]
    assert_levels(state, "t", pressure=pressure)
    np.testing.assert_allclose(edges_of(state, "t"), EDGES[:, 1, 2])
    np.testing.assert_allclose(edges_of(state.sel(hybrid=[1, 2]), "t"), EDGES[:0:-1, 1, 2])
    np.testing.assert_allclose(
        observed(state.sel(hybrid=[1, 3]), "t", pressure=pressure[::2]), [0, 2], atol=1e-6
    )


def test_ecmwf_says_what_is_missing():
    state = ifs("grib")
    with pytest.raises(geoda.InputError, match="'lnsp' or 'sp'"):
        observed(state[["t"]], "t", pressure=8e4)
    del state.t.attrs["GRIB_pv"]
    with pytest.raises(geoda.InputError, match="read_keys"):
        observed(state, "t", pressure=8e4)


@pytest.mark.parametrize(
    ("flag", "grid", "expected"),
    [(1, "lambert", "x_wind"), (0, "lambert", "eastward_wind"), (1, "regular_ll", "eastward_wind")],
)
@pytest.mark.parametrize("given", ["eastward_wind", "unknown"])
def test_grib_winds(flag, grid, expected, given):
    attrs = {"GRIB_uvRelativeToGrid": flag, "GRIB_gridType": grid, "GRIB_shortName": "10u"}
    state = xr.Dataset({"u10": (("lat", "lon"), LAT, attrs | {"standard_name": given})}, MAP)
    assert standard_name(state, "u10") == expected


def icon(**variables):
    positions = {"clat": ("ncells", np.radians(LAT.ravel())), "clon": ("ncells", np.radians(LON.ravel()))}
    flat = {
        name: ((dim, "ncells"), values.reshape(-1, NY * NX), {"units": "m"})
        for name, (dim, values) in variables.items()
    }
    return xr.Dataset(flat | positions)


def test_icon_heights_are_level_numbers():
    half = 300 * noise(NY, NX) + np.array([5000, 2000, 500, 0])[:, None, None]
    attrs = {"standard_name": "height", "long_name": "generalized_height", "axis": "Z"}
    state = icon(temp=numbered("height", 3), z_ifc=("height_2", half)).assign_coords(
        height=("height", [1.0, 2, 3], attrs), height_2=("height_2", [1.0, 2, 3, 4], attrs)
    )
    assert_levels(state, "temp", altitude=middle(half)[:, 1, 2])
    assert "height" not in describe(state).fields["temp"].vertical.levels


def test_icon_sea_floor_is_dry():
    wet = np.ones((3, NY, NX))
    wet[2] = 0
    state = icon(S=("depth", 35 * wet), wet_c=("depth", wet))
    state = state.assign_coords(depth=("depth", [10.0, 30, 50], {"units": "m", "positive": "down"}))
    np.testing.assert_allclose(observed(state, "S", depth=[10, 30, 50]), [35, 35, np.nan])


def test_absolute_times():
    state = xr.Dataset({"t": (("lat", "lon"), LAT)}, MAP).expand_dims(time=[20981130.5, 20981201 + 1 / 24])
    state.time.attrs["units"] = "day as %Y%m%d.%f"
    assert "2098-11-30 12:00:00 to 2098-12-01 01:00:00" in describe(state).fields["t"].time.summary()


def test_nemo_restart():
    dims, wet = ("nav_lev", "y", "x"), np.ones((3, NY, NX))
    wet[:, 0] = 0
    state = xr.Dataset(
        {
            "tn": numbered(dims, 3),
            "un": numbered(dims, 3),
            "sshn": (dims[1:], wet[0]),
            "tmask": (dims, wet),
            "nav_lat": (dims[1:], LAT),
            "nav_lon": (dims[1:], LON),
        },
        {"nav_lev": [0.5, 10, 100]},
    )
    assert_levels(state, "tn", depth=[0.5, 10, 100])
    assert np.isnan(observed(state, "tn", latitude=40, depth=10))
    np.testing.assert_allclose(observed(state, "sshn", latitude=[40, 40.1]), [np.nan, 1])
    assert standard_name(state, "un") == "sea_water_x_velocity"


@pytest.mark.parametrize(("x", "variable"), [("xq", "uo"), ("ULONG", "UVEL")])
def test_mom_and_pop_currents_follow_the_grid(x, variable):
    state = xr.Dataset({variable: (("lat", "lon"), LAT)}, MAP).rename(lon=x)
    assert standard_name(state, variable) == "sea_water_x_velocity"


@pytest.mark.parametrize(("y", "x", "point"), [("yh", "xh", ""), ("yt_ocean", "xt_ocean", "_t")])
def test_moms_true_positions_overrule_its_nominal_axes(y, x, point):
    lat, lon = tripolar(60)
    axes = {
        y: (y, np.linspace(-70, 89, lat.shape[0]), {"units": "degrees_north"}),
        x: (x, np.arange(-300.0, 60, 3), {"units": "degrees_east"}),
    }
    bare = xr.Dataset({"sst": ((y, x), smooth(lat, lon), {"units": "K"})}, axes)
    whole = bare.assign({f"geolat{point}": ((y, x), lat), f"geolon{point}": ((y, x), lon)})
    np.testing.assert_allclose(observed(whole, "sst", 80.0, 20.0), smooth(80.0, 20.0), atol=3e-3)
    with pytest.warns(geoda.GeodaWarning, match="tripolar.*geolat"):
        observed(bare, "sst", 80.0, 20.0)
