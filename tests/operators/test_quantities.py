"""Observations that are not quite the model's quantity, against published values."""

import gsw
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda import GeodaWarning, InputError
from tests import cases

PLANE = {"lat": [10.0, 20.0], "lon": [-150.0, -140.0]}
AIR = {"t": (293.15, "K", "air_temperature"), "ps": (1000.0, "hPa", "surface_air_pressure")}
# Air of 20 degC and 1000 hPa with a dew point of 10 degC. Tables of the saturation pressure give
# 1228.2 Pa at 10 degC and 2339.3 Pa at 20 degC; the rest follows from the gas law.
HUMIDITIES = {
    "dew_point_temperature": (10.0, "degC"),
    "dew_point_depression": (10.0, "K"),
    "relative_humidity": (52.50, "%"),
    "water_vapor_partial_pressure_in_air": (12.282, "hPa"),
    "humidity_mixing_ratio": (7.734, "g/kg"),
    "specific_humidity": (0.007675, "1"),
    "mole_fraction_of_water_vapor_in_air": (12282, "ppm"),
    "mass_concentration_of_water_vapor_in_air": (9.078, "g m-3"),
}


def constant(levels=None, **fields):
    """Each field is (value, units, standard name), or has a dictionary of attributes in the last place."""
    coords = (levels or {}) | PLANE
    shape = (2,) * len(coords)
    variables = {}
    for name, (value, units, said) in fields.items():
        attrs = said if isinstance(said, dict) else {"standard_name": said} if said else {}
        variables[name] = (
            tuple(coords),
            np.full(shape, float(value)),
            attrs | ({"units": units} if units else {}),
        )
    return xr.Dataset(variables, coords)


def report(variable, units, standard_name=None, value=1.0, error=1.0, **more):
    place = {"latitude": 15.0, "longitude": -145.0} | more
    obs = geoda.point_observations(variable=variable, value=value, units=units, error=error, **place)
    obs["value"].attrs |= {"standard_name": standard_name} if standard_name else {}
    return obs


def read(state, *arguments, **keywords):
    return geoda.observe(state, report(*arguments, **keywords)).item()


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        *[
            (each, 250)
            for each in ("0.1 degC", "0.1*C", "1/10 °C", "tenths of degrees C", "degC/10", "degC*0.1")
        ],
        ("0.01 degF", 7700),
        ("0.1 K", 2981.5),
    ],
)
def test_scaled_temperatures_keep_their_zero(units, expected):
    assert read(constant(t=(298.15, "K", None)), "t", units) == pytest.approx(expected, rel=1e-12)
    assert read(constant(t=(expected, units, None)), "t", "degC") == pytest.approx(25, rel=1e-12)


def test_degrees_times_ten_are_ambiguous():
    with pytest.raises(InputError, match="not a known unit"):
        read(constant(t=(298.15, "K", None)), "t", "degC*10")


@pytest.mark.parametrize(
    ("name", "stored", "units", "expected"),
    [
        ("x", (3, "kg m-2", "precipitation_amount"), "mm", 3),
        ("x", (1e-4, "kg m-2 s-1", "precipitation_flux"), "mm/h", 0.36),
        ("tp", (0.0254, "m", "unknown"), "kg m-2", 25.4),
        ("tp", (25.4, "kg m**-2", None), "in", 1),
        ("x", (2, "kg m-2", {"long_name": "Total column water vapour"}), "tenths of mm", 20),
        ("sd", (0.2, "m of water equivalent", None), "kg m-2", 200),
        ("sd", (0.2, "m of water equivalent", None), "mm w.e.", 200),
    ],
)
def test_water_by_mass_and_by_depth(name, stored, units, expected):
    assert read(constant(**{name: stored}), name, units) == pytest.approx(expected, rel=1e-12)


def test_only_water_has_the_density_of_water():
    unsaid = constant(x=(3, "kg m-2", None))
    with pytest.raises(InputError, match="only for water"):
        read(unsaid, "x", "mm")
    assert read(unsaid, "x", "mm", "lwe_thickness_of_precipitation_amount") == pytest.approx(3)
    for stored in (
        (30, "kg m-2", "surface_snow_amount"),
        (0.03, "m", "lwe_thickness_of_surface_snow_amount"),
    ):
        snow = constant(x=stored)
        with pytest.raises(InputError, match="depth of snow"):
            read(snow, "x", "cm", "surface_snow_thickness")
        with pytest.warns(GeodaWarning, match="not the snow's depth"):
            read(snow, "x", "cm")
        assert read(snow, "x", "cm", "lwe_thickness_of_surface_snow_amount") == pytest.approx(3)
        ruler = geoda.observe(snow, report("ruler", "cm"), operators={"ruler": lambda x: x / 3})
        assert ruler.item() == pytest.approx(stored[0] / 3)


@pytest.mark.parametrize("stored", HUMIDITIES)
def test_every_humidity_gives_every_other(stored):
    state = constant(h=(*HUMIDITIES[stored], stored), **AIR)
    for wanted, (value, units) in HUMIDITIES.items():
        assert read(state, "h", units, wanted) == pytest.approx(value, rel=2e-3), wanted


def test_humidities_are_known_by_their_usual_names_and_units():
    state = constant(d2m=(283.15, "K", "unknown"), t2m=(293.15, "K", "unknown"), sp=(1e5, "Pa", None))
    assert read(state, "d2m", "%") == pytest.approx(52.5, rel=1e-3)
    assert read(state, "d2m", "degC") == pytest.approx(10)
    with pytest.raises(InputError, match=r"standard_name=.*'specific_humidity'"):
        read(state, "d2m", "g/kg")
    assert read(state, "d2m", "g/kg", "specific_humidity") == pytest.approx(7.675, rel=1e-3)
    with pytest.raises(InputError, match="standard_name="):
        read(constant(rh=(50, "%", None)), "rh", "g/kg")
    with pytest.raises(InputError, match="Give it the standard_name 'specific_humidity'"):
        read(constant(x=(7.675, "g/kg", None), **AIR), "x", "%")
    with pytest.raises(InputError, match="Give it the standard_name 'relative_humidity'"):
        read(constant(x=(50, "%", None), **AIR), "x", "g/kg", "specific_humidity")


def test_a_gas_is_no_salinity_for_its_name():
    assert read(constant(SO=(2e-12, "mol mol-1", None)), "SO", "ppt") == pytest.approx(2)


def test_a_model_level_is_not_taken_for_the_surface_in_silence():
    attrs = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "positive": "down", "units": "1"}
    state = constant(c=(1, "kg/kg", None), **AIR).assign_coords(hybrid=((), 90, attrs))
    with pytest.warns(GeodaWarning, match="pressure="):
        assert read(state, "c", "kg m-3") == pytest.approx(1.1884, rel=1e-4)
    halved = geoda.annotate(state.assign(p=constant(p=(500, "hPa", None)).p), pressure="p")
    assert read(halved, "c", "kg m-3") == pytest.approx(0.5942, rel=1e-4)


@pytest.mark.parametrize(("dropped", "named"), [("t", "air_temperature"), ("ps", "surface_air_pressure")])
def test_what_a_conversion_lacks_is_named(dropped, named):
    state = constant(q=(7, "g/kg", "specific_humidity"), c=(1, "ug/kg", None), **AIR).drop_vars(dropped)
    for arguments in (("q", "%"), ("c", "ug m-3")):
        with pytest.raises(InputError, match=f"standard_name '{named}'"):
            read(state, *arguments)


def test_an_ancillary_is_neither_an_extreme_nor_one_of_several():
    state = constant(q=(7.675, "g/kg", "specific_humidity"), **AIR)
    hottest = (state.t + 9).assign_attrs(state.t.attrs)
    extreme = state.assign(hot=hottest.assign_attrs(cell_methods="time: maximum"))
    assert read(extreme, "q", "%") == read(state, "q", "%")
    with pytest.raises(InputError, match="any of 't', 'hot'; drop the others"):
        read(state.assign(hot=hottest), "q", "%")


def test_fractions_and_concentrations_meet_through_the_air():
    """At 20 degC and 1013.25 hPa, a ppb is 1.9125 ug m-3 of NO2 and 1.9957 of ozone."""
    air = AIR | {"ps": (1013.25, "hPa", "surface_air_pressure")}
    no2 = constant(c=(1e-9, "mol mol-1", "mole_fraction_of_nitrogen_dioxide_in_air"), **air)
    assert read(no2, "c", "UG/M3") == pytest.approx(1.9125, rel=3e-4)
    assert read(no2, "c", "molec/cm3") == pytest.approx(2.5035e10, rel=3e-4)
    ozone = constant(c=(1.9957, "µg/m³", "mass_concentration_of_ozone_in_air"), **air)
    assert read(ozone, "c", "ppb") == pytest.approx(1, rel=3e-4)
    assert read(ozone, "c", "nmol m-3") == pytest.approx(1995.7 / 47.997)
    assert read(constant(c=(10, "ug/kg-dryair", None), **air), "c", "ug/m3 LC") == pytest.approx(
        12.041, rel=3e-4
    )
    assert read(
        constant(c=(10, "ug/kg", None), rho=(1.1, "kg m-3", "air_density")), "c", "ug m-3"
    ) == pytest.approx(11)
    with pytest.raises(InputError, match="molar_mass="):
        read(constant(c=(10, "ppb", None), **air), "c", "ug m-3")


def test_a_column_by_mass_meets_one_in_dobson_units():
    """A Dobson unit is 2.1415e-5 kg m-2 of ozone."""
    ozone = constant(tco3=(300 * 2.1415e-5, "kg m**-2", "atmosphere_mass_content_of_ozone"))
    assert read(ozone, "tco3", "DU") == pytest.approx(300, rel=2e-4)
    nitrogen = constant(c=(1, "kg m-3", "mass_concentration_of_nox_expressed_as_nitrogen_in_air"))
    with pytest.raises(InputError, match="molar_mass="):
        read(nitrogen, "c", "mol m-3", "mole_concentration_of_nitrogen_dioxide_in_air")


def test_a_fraction_of_dry_air_leaves_room_for_the_water():
    humid = AIR | {"td": (10, "degC", "dew_point_temperature")}
    dry_air, water = (1e5 - 1228.2) / (287.06 * 293.15), 9.078e-3
    assert read(constant(c=(1, "kg/kg dry", None), **humid), "c", "kg m-3") == pytest.approx(
        dry_air, rel=1e-4
    )
    assert read(constant(c=(1, "kg/kg wet", None), **humid), "c", "kg m-3") == pytest.approx(
        dry_air + water, rel=1e-4
    )


def test_a_retrieval_sees_a_concentration_as_the_fraction_that_it_is():
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 5, on_layers=False).assign(
        latitude=("obs", np.full(5, 38.0)), longitude=("obs", np.full(5, 5.0))
    )
    state["t"] = state.ch4.dims, np.full(state.ch4.shape, 250.0), {"units": "K"}
    moles = state.ch4 * (state.ap + state.b * state.ps) / (8.314462618 * 250)
    dense = state.assign(ch4=(moles.dims, moles.values, {"units": "mol m-3"}))
    assert_allclose(geoda.observe(dense, obs), geoda.observe(state, obs), rtol=1e-12)


PRESSURES = {"p": ("p", [1000.0, 300.0], {"units": "hPa"})}
AT_500 = {"pressure": 500.0, "vertical_units": "hPa"}


def test_potential_temperature_of_air_meets_a_thermometer():
    """On the dry adiabat of 300 K it is 246.1 K at 500 hPa."""
    theta = constant(PRESSURES, x=(300, "K", "air_potential_temperature"), q=(0.01, "1", "specific_humidity"))
    assert read(theta, "x", "K", "air_temperature", **AT_500) == pytest.approx(246.10, abs=0.01)
    assert read(theta, "x", "K", "virtual_temperature", **AT_500) == pytest.approx(246.10 * 1.00608, abs=0.01)
    assert read(theta, "x", "K", **AT_500) == 300
    plain = constant(PRESSURES, x=(246.10, "K", "air_temperature"))
    assert read(plain, "x", "K", "air_potential_temperature", **AT_500) == pytest.approx(300, abs=0.01)


def test_a_departure_from_a_reference_meets_a_thermometer():
    said = {"standard_name": "air_potential_temperature", "reference_value": 300.0}
    state = constant(PRESSURES, T=(0, "K", said))
    assert read(state, "T", "K", value=2.0, **AT_500) == 0
    assert read(state, "T", "K", "air_potential_temperature", **AT_500) == 300
    assert read(state, "T", "K", "air_temperature", **AT_500) == pytest.approx(246.10, abs=0.01)
    assert read(state, "T", "degC", **AT_500) == pytest.approx(-27.05, abs=0.01)
    with pytest.warns(GeodaWarning, match="thermometer"):
        assert read(state, "T", "K", value=250.0, **AT_500) == pytest.approx(246.10, abs=0.01)


def test_wrfs_temperatures_meet_a_thermometer(real_data):
    (path,) = real_data.glob("*/WRFOUT*")
    state = xr.load_dataset(path)
    cell = state.isel(Time=0, bottom_top=9, south_north=4, west_east=5)
    expected = float((cell["T"] + 300) * ((cell.P + cell.PB) / 1e5) ** (287 / 1004.5))
    place = {"latitude": float(cell.XLAT), "longitude": float(cell.XLONG), "level_index": 9}
    for name in ("T", "THM"):
        assert read(state, name, "K", "air_temperature", **place) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("stored", ["1", "0.001", "1e-3", "psu", "PSU", "ppt", "PPT", "g/kg", None])
def test_salinity_is_35_however_it_is_spelled(stored):
    for state in (
        constant(s=(35, stored, "sea_water_salinity")),
        constant(s=(35, stored, {"long_name": "salinity"})),
    ):
        for units in ("1", "1e-3", "PSS-78", "ppt", "g/kg"):
            assert read(state, "s", units, "sea_water_practical_salinity") == 35
            assert read(state, "s", units) == 35
        assert read(state, "s", "kg/kg", "sea_water_salinity") == pytest.approx(0.035)


DEPTHS = {"depth": ("depth", [0.0, 10500.0], {"units": "m", "positive": "down"})}


def test_temperatures_of_the_sea_match_unescos_check_value():
    """Water of salinity 40 and 40 degC at 10,000 dbar has the potential temperature 36.89 degC (EOS-80)."""
    salt, deep = (40, "psu", "sea_water_salinity"), {"pressure": 1e4, "vertical_units": "dbar"}
    in_situ = constant(DEPTHS, t=(40, "degC", "sea_water_temperature"), s=salt)
    assert read(in_situ, "t", "degC", "sea_water_potential_temperature", **deep) == pytest.approx(
        36.89, abs=0.04
    )
    potential = constant(DEPTHS, t=(36.89, "degC", {"long_name": "potential temperature"}), s=salt)
    assert read(potential, "t", "K", "sea_water_temperature", **deep) == pytest.approx(313.15, abs=0.04)


@pytest.mark.parametrize("place", [{"depth": 4200.0}, {"level_index": 0.4}])
def test_the_seas_quantities_convert_in_every_direction(place):
    pressure = gsw.p_from_z(-4200, 15)
    absolute = gsw.SA_from_SP(34.68, pressure, -145, 15)
    potential = gsw.pt0_from_t(absolute, 1.45, pressure)
    temperatures = {"": 1.45, "potential_": potential, "conservative_": gsw.CT_from_pt(absolute, potential)}
    salinities = {"practical": (34.68, "1"), "absolute": (absolute, "g kg-1")}
    for kind, value in temperatures.items():
        for scale, salinity in salinities.items():
            t, s = (value, "degC", f"sea_water_{kind}temperature"), (*salinity, f"sea_water_{scale}_salinity")
            state = constant(DEPTHS, t=t, s=s)
            for other, expected in temperatures.items():
                assert read(state, "t", "degC", f"sea_water_{other}temperature", **place) == pytest.approx(
                    expected, abs=1e-4
                )
            for other, (expected, units) in salinities.items():
                assert read(state, "s", units, f"sea_water_{other}_salinity", **place) == pytest.approx(
                    expected, abs=1e-4
                )
            assert read(state, "s", "psu", **place) == pytest.approx(34.68, abs=1e-4)


def test_without_salinity_only_deep_water_is_in_doubt():
    state = constant(DEPTHS, t=(1, "degC", "sea_water_potential_temperature"))
    assert read(state, "t", "degC", "sea_water_temperature", depth=10.0) == pytest.approx(1, abs=1e-3)
    assert read(state, "t", "degC", "sea_surface_temperature", level_index=0) == 1
    with pytest.warns(GeodaWarning, match="'sea_water_salinity'"):
        assert read(state, "t", "degC", "sea_water_temperature", depth=4000.0) == pytest.approx(
            1.325, abs=0.01
        )


def test_a_solute_is_weighed_in_sea_water_not_in_air():
    """Water of salinity 35 and 5 degC has a density of 1027.675 kg m-3."""
    water = {"t": (5, "degC", "sea_water_potential_temperature"), "s": (35, "1", "sea_water_salinity")}
    state = constant(DEPTHS, o2=(205.535, "mmol m-3", None), **water)
    assert read(state, "o2", "umol/kg", depth=500.0) == pytest.approx(200, rel=2e-5)


@pytest.mark.parametrize(
    ("stored", "units", "observed"),
    [
        ("surface_air_pressure", "Pa", "air_pressure_at_mean_sea_level"),
        ("air_temperature", "K", "dew_point_temperature"),
        ("eastward_wind", "m s-1", "wind_speed"),
        ("mole_fraction_of_ozone_in_air", "ppb", "mole_fraction_of_methane_in_air"),
    ],
)
def test_unlike_quantities_in_like_units_draw_a_warning(stored, units, observed):
    with pytest.warns(GeodaWarning, match=f"are of {observed}, but 'x' is {stored}"):
        assert read(constant(x=(7, units, stored)), "x", units, observed) == pytest.approx(7)


def highland():
    """The standard atmosphere at 1000 m. It has 95,461 Pa at 500 m and 86,652 Pa at 1300 m."""
    return constant(
        ps=(89875, "Pa", "surface_air_pressure"),
        z=(9806.65, "m2 s-2", "surface_geopotential"),
        tas=(281.65, "K", "air_temperature"),
    )


def barometers(*elevations, value=900.0):
    obs = report("ps", "hPa", value=np.full(len(elevations), value))
    return obs.assign(elevation=("obs", list(elevations), {"units": "m"}))


def test_a_barometer_is_compared_at_its_own_elevation():
    stations = barometers(500.001, 1000, 1300, np.nan, 1600)
    assert_allclose(geoda.observe(highland(), stations), [954.61, 898.75, 866.52, 898.75, np.nan], atol=0.02)
    with pytest.warns(GeodaWarning, match="'air_temperature'.*standard atmosphere"):
        assert geoda.observe(highland().drop_vars("tas"), stations)[2] == pytest.approx(866.52, abs=0.02)
    unnamed = highland().assign(z=highland().z.drop_attrs().assign_attrs(units="m2 s-2"))
    with pytest.warns(GeodaWarning, match="surface_altitude="):
        assert geoda.observe(unnamed, stations)[2] == pytest.approx(898.75)
    assert geoda.observe(geoda.annotate(unnamed, surface_altitude="z"), stations)[2] == pytest.approx(
        866.52, abs=0.02
    )


def test_a_barometer_is_brought_to_the_ground_once_only():
    corrected = geoda.prepare.correct_elevation(
        barometers(1300, value=866.52), highland(), lapse_rate="10.743 Pa/m"
    )
    assert corrected.value.item() == pytest.approx(898.75, abs=0.01)
    assert geoda.observe(highland(), corrected).item() == pytest.approx(898.75)


def test_a_true_barometer_leaves_a_true_mean_alone_in_any_chunks():
    state = highland()
    state["ps"] = (state.ps + xr.DataArray([-200.0, 0, 200], dims="member")).assign_attrs(state.ps.attrs)
    stations = barometers(1300, 2000, value=866.52)
    result = geoda.assimilate(state, stations, localization=None)
    assert result.feedback["ps"].status.values.tolist() == [0, geoda.Status.OUTSIDE_LEVELS]
    assert_allclose(result.analysis.ps.mean("member"), 89875, atol=2)
    assert (result.analysis.ps.std("member") < 0.5 * state.ps.std("member")).all()
    chunked = geoda.assimilate(state.chunk(lat=1, lon=1), stations, localization=None)
    xr.testing.assert_identical(chunked.analysis.compute(), result.analysis)


def along(dim, first, second, **attrs):
    """A variable `x` that changes only along one of its four dimensions."""
    times = np.array(["2024-01-01T00", "2024-01-01T12"], "datetime64[ns]")
    state = constant({"time": times} | DEPTHS, x=(0, None, attrs))
    state["x"] = state.x.copy(data=state.x + xr.DataArray([first, second], dims=dim))
    return state


def part_way(share, *arguments):
    time = np.datetime64("2024-01-01") + np.timedelta64(round(720 * share), "m")
    return report("x", *arguments, latitude=10 + 10 * share, time=time, depth=10500 * share)


@pytest.mark.parametrize("dim", ["time", "depth", "lat"])
def test_directions_are_interpolated_through_north(dim):
    state = along(dim, 340.0, 10.0, units="degrees", standard_name="sea_water_velocity_to_direction")
    assert geoda.observe(state, part_way(0.5, "degree")).item() == pytest.approx(355)
    assert geoda.observe(state, part_way(0.5, "rad")).item() == pytest.approx(np.radians(355))
    assert geoda.observe(
        state, part_way(0.5, "deg", "sea_water_velocity_from_direction")
    ).item() == pytest.approx(175)
    assert geoda.observe(state, part_way(0.5, "1"), operators={"x": lambda x: x / 5}).item() == pytest.approx(
        71
    )
    opposed = along(dim, 90.0, 270.0, units="degrees", long_name="Mean wave direction")
    assert np.isnan(geoda.observe(opposed, part_way(0.5, "degree")).item())


@pytest.mark.parametrize("dim", ["time", "depth", "lat"])
def test_classes_are_taken_from_the_nearest_point(dim):
    state = along(dim, 1, 8, flag_values=[1, 8], flag_meanings="sand rock")
    for share, expected in ((0.4, 1), (0.6, 8)):
        assert geoda.observe(state, part_way(share, None)).item() == expected
        assert geoda.observe(state, part_way(share, None), operators={"x": lambda x: -x}).item() == -expected


def test_a_function_gets_its_vectors_in_the_observations_axes():
    """On a polar stereographic grid, x is turned from east by the longitude."""
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "latitude_of_projection_origin": 90.0,
        "straight_vertical_longitude_from_pole": 0.0,
        "standard_parallel": 60.0,
        "earth_radius": 6371000.0,
    }
    state = xr.Dataset({"crs": ((), 0, mapping)})
    for axis, start, name, speed in (("x", 8e5, "u", 4.0), ("y", -2.2e6, "v", 0.0)):
        attrs = {"units": "m", "standard_name": f"projection_{axis}_coordinate"}
        state.coords[axis] = axis, start + 5e4 * np.arange(12), attrs
        attrs = {"units": "m s-1", "standard_name": f"{axis}_wind", "grid_mapping": "crs"}
        state[name] = ("y", "x"), np.full((12, 12), speed), attrs

    def observed(function, units, standard_name=None, **attrs):
        obs = report("w", units, standard_name, latitude=69.0, longitude=30.0)
        obs["value"].attrs |= attrs
        return geoda.observe(state, obs, operators={"w": function}).item()

    def vane(v, u):
        return np.degrees(np.arctan2(-u, -v)) % 360

    assert observed(vane, "degree", axes="earth") == pytest.approx(300, abs=0.02)
    assert observed(vane, "degree", "wind_from_direction") == pytest.approx(300, abs=0.02)
    assert observed(vane, "degree", axes="grid") == pytest.approx(270)
    assert observed(lambda v: v, "m s-1", axes="earth") == pytest.approx(-2, abs=0.002)
    assert observed(lambda u, v: np.hypot(u, v), "m s-1") == pytest.approx(4)
    with pytest.warns(GeodaWarning, match="axes='earth'"):
        assert observed(vane, "degree") == pytest.approx(270)


@pytest.mark.parametrize("units", ["10^-1 degC", "10**-1 degC", "10-1 °C"])
def test_a_power_of_ten_keeps_the_zero_too(units):
    assert read(constant(t=(298.15, "K", None)), "t", units) == pytest.approx(250)


@pytest.mark.parametrize(
    ("name", "grams"),
    [("O3", 48.0), ("go3", 48.0), ("SpeciesConcVV_CH4", 16.04), ("no2_conc", 46.0), ("ozone", 48.0)],
)
def test_a_formula_tells_the_molar_mass(name, grams):
    # A mole of air fills 24.37 litres at 20 degC and 1000 hPa.
    state = constant(**{name: (1, "ppb", None)}, **AIR)
    assert read(state, name, "ug m-3") == pytest.approx(grams / 24.37, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("so4_from_so2", None),
        ("pm_no_dust", None),
        ("co2", {"long_name": "CO2 as carbon"}),
        ("no2", "mass_fraction_of_nox_in_air"),
    ],
)
def test_a_formula_among_other_words_tells_nothing(name, said):
    with pytest.raises(InputError, match="molar_mass="):
        read(constant(**{name: (1, "kg kg-1", said)}), name, "ppb")


def test_chlorophyll_is_not_weighed_in_the_air_above_it():
    with pytest.raises(InputError, match="sea_water"):
        read(constant(chl=(1, "mg m-3", None), **AIR), "chl", "ug/kg")


@pytest.mark.parametrize("place", [{"depth": 4000.0}, {"pressure": 4000.0, "vertical_units": "dbar"}])
def test_an_unnamed_temperature_in_the_deep_is_in_doubt(place):
    state = constant(DEPTHS, thetao=(1, "degC", None), so=(34.7, "1", None))
    assert read(state, "thetao", "degC", depth=100.0) == 1
    with pytest.warns(GeodaWarning, match="standard_name='sea_water_temperature'"):
        assert read(state, "thetao", "degC", **place) == 1
    assert read(state, "thetao", "degC", "sea_water_potential_temperature", **place) == 1
    assert read(state, "thetao", "degC", "sea_water_temperature", **place) == pytest.approx(1.32, abs=0.01)


def test_celsius_against_the_airs_potential_temperature_is_in_doubt():
    state = constant(theta=(300, "K", "air_potential_temperature"))
    assert read(state, "theta", "K") == 300
    with pytest.warns(GeodaWarning, match="standard_name='air_temperature'"):
        read(state, "theta", "degC")


def test_a_salinity_that_is_a_pure_number_is_practical():
    state = constant(DEPTHS, s=(35.16504, "g/kg", "sea_water_absolute_salinity"))
    assert read(state, "s", "1", depth=0.0) == pytest.approx(35, abs=0.01)


def test_a_long_name_overrules_a_usual_name():
    state = constant(TV=(290, "K", {"description": "vegetation leaf temperature"}))
    assert read(state, "TV", "K", "air_temperature") == 290


def test_a_ground_in_doubt_is_a_warning_until_it_is_named():
    state = constant(a=(500, "m", "surface_altitude"), b=(440, "m", "surface_altitude"), **AIR)
    obs = report("ps", "hPa").assign(elevation=("obs", [440.0]))
    with pytest.warns(GeodaWarning, match="Name it with surface_altitude="):
        assert geoda.observe(state, obs).item() == 1000
    named = geoda.annotate(state, surface_altitude="a")
    assert geoda.observe(named, obs).item() == pytest.approx(1007, abs=0.1)


@pytest.mark.parametrize(
    ("ends", "middle"), [((-30.0, 10.0), -10), ((-170.0, 150.0), 170), ((330.0, 10.0), 350)]
)
def test_directions_keep_the_states_range(ends, middle):
    state = along("lat", *ends, units="degrees", long_name="tidal phase")
    assert geoda.observe(state, part_way(0.5, "degree")).item() == pytest.approx(middle)


@pytest.mark.parametrize(
    "long_name", ["unwrapped phase", "differential phase", "slope in x direction", "nadir angle"]
)
def test_angles_that_do_not_go_round_are_plain_numbers(long_name):
    state = along("lat", 100.0, 700.0, units="degrees", long_name=long_name)
    assert geoda.observe(state, part_way(0.5, "degree")).item() == pytest.approx(400)


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"units": "1", "standard_name": "leaf_area_index", "flag_values": [254, 255]}, 2),
        ({"units": "1", "standard_name": "sea_water_practical_salinity", "flag_values": -9}, 2),
        ({"units": "1", "valid_range": [0, 100], "flag_values": [254, 255]}, 2),
        ({"units": "1", "standard_name": "land_cover_fraction"}, 2),
        ({"units": "m", "standard_name": "ice_draft_by_category"}, 2),
        ({"units": "1", "valid_range": [1, 5], "flag_values": [1, 5]}, 1),
        ({"units": "1", "flag_values": "1 5"}, 1),
    ],
)
def test_special_values_do_not_make_a_measurement_a_class(attrs, expected):
    state = along("lat", 1.0, 5.0, **attrs)
    assert geoda.observe(state, part_way(0.25, attrs["units"])).item() == pytest.approx(expected)


def test_wrfs_own_names_say_what_a_thermometer_lacks(real_data):
    state = xr.load_dataset(next(real_data.glob("grids/WRFOUT_*"))).drop_vars(["P", "PH"])
    place = {"latitude": float(state.XLAT[0, 6, 7]), "longitude": float(state.XLONG[0, 6, 7])}
    with pytest.raises(InputError, match="lacks 'P'"):
        read(state, "T", "degC", level_index=3, **place)
