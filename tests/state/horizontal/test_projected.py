import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyproj
import pytest
import xarray as xr

from geoda.errors import InputError
from geoda.state.layout import describe
from tests.state.states import assert_holds_own_points, interpolate, is_inside, smooth

SPHERE = {"earth_radius": 6371000.0}
LAMBERT = "+proj=lcc +lat_1=50 +lat_2=50 +lat_0=40 +lon_0=175 +R=6371000"
POLAR = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=30 +R=6371000"
AZIMUTHAL = "+proj=laea +lat_0=55 +lon_0=-2 +R=6371000"
MAPS = {
    "lambert": (
        LAMBERT,
        {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 50.0, **SPHERE}
        | {"latitude_of_projection_origin": 40.0, "longitude_of_central_meridian": 175.0},
    ),
    "polar": (
        POLAR,
        {"grid_mapping_name": "polar_stereographic", "standard_parallel": -71.0, "semi_major_axis": 6371000.0}
        | {"latitude_of_projection_origin": -90.0, "straight_vertical_longitude_from_pole": 30.0},
    ),
    "wkt": (AZIMUTHAL, {"crs_wkt": pyproj.CRS(AZIMUTHAL).to_wkt()}),
    "proj": (LAMBERT, {"proj4": LAMBERT + " +units=km"}),
}
CONE, CAP = MAPS["lambert"][1], MAPS["polar"][1]
NO_MERIDIAN = {key: value for key, value in CONE.items() if "meridian" not in key}
MAPS |= {
    "offset in km": (LAMBERT + " +x_0=5e5 +y_0=-1e5", CONE | {"false_easting": 500, "false_northing": -100}),
    "offset in m": (LAMBERT + " +x_0=5e5 +y_0=-1e4", CONE | {"false_easting": 5e5, "false_northing": -1e4}),
    "radius in km": (LAMBERT, CONE | {"earth_radius": 6371.0}),
    "text": (LAMBERT, CONE | {"standard_parallel": "50., 50.", "longitude_of_central_meridian": "175"}),
    "other name": (LAMBERT, NO_MERIDIAN | {"longitude_of_projection_origin": 175.0}),
    "unsigned parallel": (POLAR, CAP | {"standard_parallel": 71.0}),
}


def mapped(attributes, y, x, units, named="crs"):
    field = ("y", "x"), np.zeros((len(y), len(x))), {"grid_mapping": named} if named else {}
    coords = {"y": ("y", y, {"units": units}), "x": ("x", x, {"units": units})}
    return xr.Dataset({"t": field, "crs": ((), 0, attributes)}, coords)


def square(kind, points=21, **options):
    return mapped(
        MAPS[kind][1], np.linspace(900, -900, points), np.linspace(-900, 900, points), "km", **options
    )


def places(kind, y, x):
    return pyproj.Proj(MAPS[kind][0])(*np.broadcast_arrays(1e3 * x, 1e3 * y), inverse=True)[::-1]


def grid(state):
    return describe(state).field("t").horizontal


@pytest.mark.parametrize("kind", MAPS)
def test_bilinear_on_the_map_and_second_order(kind):
    y, x = np.random.default_rng(0).uniform(-900, 900, (2, 2000))
    y[:200], x[100:300], y[-1], x[-1] = 900, -900, 0, 0
    at, state = places(kind, y, x), square(kind)
    for stored in (state, state.transpose()):
        stencil = grid(stored).locate(*at)
        product = (state.y * state.x).transpose(*stored.t.dims).values.ravel()
        np.testing.assert_allclose((product[stencil.columns] * stencil.weights).sum(axis=1), x * y, atol=0.01)
    coarse, fine = (
        np.abs(interpolate(grid(square(kind, n)), smooth, *at) - smooth(*at)).max() for n in (21, 41)
    )
    assert 3.3 < coarse / fine < 4.8
    assert_holds_own_points(grid(state))
    assert not any(is_inside(grid(state), *places(kind, y, 900.1)))
    assert not any(is_inside(grid(state), [np.nan, 91, -at[0][-1]], [0, 0, at[1][-1] + 180]))


@pytest.mark.parametrize("whole", [False, True])
def test_a_rotated_grid_holds_the_poles(whole):
    pole = {"grid_north_pole_latitude": 6.0, "grid_north_pole_longitude": -167.0}
    random = np.random.default_rng(1)
    at = (
        np.append(random.uniform(-90 if whole else 75, 90, 5000), [90, 6 if whole else 90]),
        random.uniform(0, 360, 5002),
    )
    errors = []
    for step in (2, 1):
        y, x = (np.arange(step / 2 - end, end, step) for end in ((90, 180) if whole else (30, 30)))
        found = grid(mapped({"grid_mapping_name": "rotated_latitude_longitude", **pole}, y, x, "degrees"))
        errors.append(np.abs(interpolate(found, smooth, *at) - smooth(*at)).max())
    assert 3.3 < errors[0] / errors[1] < 4.8
    # A rotated latitude is the complement of the distance from the rotated pole.
    north, east = np.radians(found.centres())
    tilt = np.radians(6)
    sine = np.sin(north) * np.sin(tilt) + np.cos(north) * np.cos(tilt) * np.cos(east + np.radians(167))
    np.testing.assert_allclose(sine[:, 3], np.sin(np.radians(y)), atol=1e-12)
    assert_holds_own_points(found)


def test_a_map_around_the_globe_has_no_seam():
    x = (np.arange(90) + 0.5) * 2 * np.pi * 6371 / 90
    found = grid(mapped({"proj4": "+proj=merc +R=6371000"}, np.linspace(-3000, 3000, 15), x, "km"))
    assert all(is_inside(found, 10, np.arange(360)))


@pytest.mark.parametrize("named", [None, "other: lat lon crs: x y"])
def test_ways_of_naming_the_mapping(named):
    np.testing.assert_array_equal(
        grid(square("polar", named=named)).centres(), grid(square("polar")).centres()
    )


@pytest.mark.parametrize(("shift", "kind"), [(0, "lambert"), (0.3, "lambert"), (40, "curvilinear")])
def test_stated_positions_are_kept_and_overrule_the_mapping(shift, kind):
    state = square("lambert")
    lat, lon = np.float32(places("lambert", state.y.values[:, None] + shift, state.x.values))
    found = grid(state.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon)))
    assert found.summary().startswith(kind)
    np.testing.assert_array_equal(found.centres(), (lat, lon))
    assert_holds_own_points(found)


def test_faults_are_named():
    with pytest.raises(InputError, match=r"'y' has the units ''.*units="):
        grid(mapped(MAPS["polar"][1], [0, 1], [0, 1], ""))
    with pytest.raises(InputError, match=r"'crs'.*standard_parallel.*latitude="):
        grid(mapped({"grid_mapping_name": "lambert_conformal_conic"}, [0, 1], [0, 1], "m"))


@pytest.mark.parametrize(
    ("path", "name", "kind"),
    [
        ("ensembles/20251120*", "wind_speed", "lambert azimuthal"),
        ("grids/tas_ANT*", "tas", "rotated pole"),
        ("grids/tas_rotated*", "tas", "rotated pole"),
        ("grids/AROME*", "x_wind_10m", "lambert conformal"),
        ("grids/tos_*", "tos", "curvilinear"),
        ("grids/triangular*", "S", "mesh"),
        ("grids/camse*", "T850", "mesh"),
    ],
)
def test_real_files_return_their_own_values(real_data, path, name, kind):
    state = xr.load_dataset(next(real_data.glob(path)), decode_times=False)
    found = describe(state).field(name).horizontal
    assert found.summary().startswith(kind)
    values = state[name].values.reshape(-1, np.prod(found.shape))[0]
    wet = np.flatnonzero(np.isfinite(values))[:: 1 + values.size // 200_000]
    stencil = found.locate(*(c.ravel()[wet] for c in found.centres()))
    assert (stencil.weights.max(axis=1) == 1).all()
    np.testing.assert_array_equal(values[stencil.columns[stencil.weights > 0]], values[wet])
    if kind in ("mesh", "curvilinear"):
        random = np.random.default_rng(0)
        south = -76 if kind == "curvilinear" else -90
        at = random.uniform(south, 90, 100_000), random.uniform(0, 360, 100_000)
        np.testing.assert_allclose(interpolate(found, smooth, *at), smooth(*at), atol=0.01)


@pytest.mark.parametrize(
    ("attributes", "units", "origin"),
    [
        ({"proj4": "+proj=ob_tran +o_proj=longlat +lon_0=-40 +o_lat_p=22 +R=6371000"}, "degrees", (68, -40)),
        (
            {"proj4": "+proj=ob_tran +o_proj=longlat +lon_0=-40 +o_lat_p=22 +to_meter=0.0174532925199"},
            "degrees",
            (68, -40),
        ),
        ({"proj4": "+proj=laea +lat_0=50 +lon_0=0 +pm=paris +R=6371000"}, "100 km", (50, 2.337229)),
        ({"epsg_code": "EPSG:3413"}, "meters", (90, None)),
        (
            {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, **SPHERE}
            | {"longitude_of_projection_origin": -75.0, "sweep_angle_axis": "x"},
            "rad",
            (0, -75),
        ),
    ],
)
def test_other_mappings_have_their_origin_where_they_say(attributes, units, origin):
    axis = np.linspace(-0.15, 0.15, 11) * (1e5 if units == "meters" else 1)
    found = grid(mapped(attributes, axis, axis, units))
    for values, expected in zip(found.centres(), origin, strict=True):
        assert expected is None or values[5, 5] == pytest.approx(expected, abs=1e-5)
    assert_holds_own_points(found)


def test_axes_called_lat_and_lon_under_a_mapping():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    axis, names = [0.0, 1.0], {"y": "lat", "x": "lon"}
    rotated = mapped(pole, axis, axis, "degrees").rename(names)
    assert [c[0, 0] for c in grid(rotated).centres()] == pytest.approx([50, 10])
    rotated.lat.attrs["units"], rotated.lon.attrs["units"] = "degrees_north", "degrees_east"
    with pytest.raises(InputError, match="marked as a true latitude"):
        grid(rotated)
    regridded = mapped(MAPS["polar"][1], axis, axis, "degrees").rename(names)
    assert grid(regridded).summary().startswith("rectilinear")


def test_a_mapping_without_its_centre_is_not_put_at_greenwich():
    with pytest.raises(InputError, match="lacks the attribute 'longitude_of_central_meridian'"):
        grid(mapped(NO_MERIDIAN, [0, 1], [0, 1], "km"))


def test_a_mapping_that_was_selected_away_is_named():
    with pytest.raises(InputError, match="refers to 'crs', which the state lacks"):
        grid(square("lambert")[["t"]])


CYLINDER = {"longitude_of_projection_origin": 20.0, "false_easting": 100.0, "false_northing": -50.0}
CENTRE = CYLINDER | {"latitude_of_projection_origin": 40.0}
SCALED = {"scale_factor_at_projection_origin": 0.9}
FLATTENED = {"semi_major_axis": 6371000.0, "inverse_flattening": 100.0}
AXIS = np.linspace(-900, 900, 3)


def assert_centres(found, definition):
    longitude, latitude = pyproj.Proj(definition, preserve_units=False)(
        *np.meshgrid(1e3 * AXIS, 1e3 * AXIS), inverse=True
    )
    np.testing.assert_allclose(found.centres(), (latitude, longitude), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "attributes", "definition"),
    [
        ("albers_conical_equal_area", CENTRE | {"standard_parallel": 45.0}, "aea +lat_1=45 +lat_2=45"),
        ("albers_conical_equal_area", CENTRE | {"standard_parallel": [45, 30]}, "aea +lat_1=45 +lat_2=30"),
        ("azimuthal_equidistant", CENTRE, "aeqd"),
        ("lambert_azimuthal_equal_area", CENTRE, "laea"),
        ("lambert_cylindrical_equal_area", CYLINDER | {"standard_parallel": 30.0}, "cea +lat_ts=30"),
        ("lambert_cylindrical_equal_area", CYLINDER | SCALED, "cea +k_0=0.9"),
        ("lambert_cylindrical_equal_area", CYLINDER | SCALED | FLATTENED, "cea +k_0=0.9 +a=6371000 +rf=100"),
        ("mercator", CYLINDER | SCALED, "merc +k=0.9"),
        (
            "mercator",
            CYLINDER | {"standard_parallel": 30.0, "scale_factor_at_projection_origin": 1},
            "merc +lat_ts=30",
        ),
        ("polar_stereographic", CYLINDER | SCALED | {"latitude_of_projection_origin": -90.0}, "stere +k=0.9"),
        ("sinusoidal", CYLINDER, "sinu"),
        ("stereographic", CENTRE | SCALED, "stere +k=0.9"),
        ("transverse_mercator", CENTRE | {"scale_factor_at_central_meridian": 0.9}, "tmerc +k=0.9"),
        ("vertical_perspective", CENTRE | {"perspective_point_height": 3e7}, "nsper +h=3e7"),
        ("orthographic", CENTRE | {"horizontal_datum_name": "WGS84"}, "ortho"),
        ("orthographic", CENTRE | {"crs_wkt": ""}, "ortho"),
        ("orthographic", CENTRE | {"crs_wkt": "PROJCS[cut short"}, "ortho"),
        ("orthographic", CENTRE | FLATTENED | {"semi_minor_axis": 0.0}, "ortho +a=6371000 +rf=100"),
    ],
)
def test_each_of_cfs_mappings_is_the_one_that_proj_defines(kind, attributes, definition):
    if "semi_major_axis" not in attributes:
        attributes, definition = attributes | SPHERE, f"{definition} +R=6371000"
    origin = f"+lat_0={attributes.get('latitude_of_projection_origin', 0)} +lon_0=20 +x_0=1e5 +y_0=-5e4"
    found = grid(mapped({"grid_mapping_name": kind} | attributes, AXIS, AXIS, "km"))
    assert_centres(found, f"+proj={definition} {origin}")


@pytest.mark.parametrize("code", [3035, 32661, 2263])  # northing first, twice; in feet
def test_x_is_the_easting_whatever_the_order_and_unit_of_the_wkt(code):
    crs = pyproj.CRS(code)
    found = grid(mapped({"crs_wkt": crs.to_wkt()}, AXIS, AXIS, "km", named="crs: y, x"))
    assert_centres(found, crs)


@pytest.mark.parametrize(
    ("kind", "attributes", "message"),
    [
        ("oblique_mercator", CENTRE | {"azimuth_of_central_line": 30.0}, "which way x and y point.*crs_wkt"),
        ("sinusoidal", {}, "lacks the attribute 'longitude"),
        (
            "vertical_perspective",
            CYLINDER | {"perspective_point_height": 3e7},
            "lacks the attribute 'latitude",
        ),
    ],
)
def test_a_mapping_that_pyproj_would_guess_at_is_refused(kind, attributes, message):
    with pytest.raises(InputError, match=message):
        grid(mapped({"grid_mapping_name": kind} | attributes, AXIS, AXIS, "km"))


def test_an_imagers_offsets_are_angles_and_space_is_outside():
    imager = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, **SPHERE}
    imager |= {"longitude_of_projection_origin": -75.0, "fixed_angle_axis": "Y", "false_easting": 0.1}
    found = grid(mapped(imager, [-0.1, 0, 0.1], [0, 0.1, 0.2, 0.3], "radian"))
    assert [values[1, 1] for values in found.centres()] == pytest.approx([0, -75])
    assert np.isnan(found.centres()[0][:, -1]).all()
    assert found.locate(np.zeros(2), np.array([-70.0, 105])).inside.tolist() == [True, False]


def test_the_true_pole_lies_at_north_pole_grid_longitude():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    pole |= {"grid_mapping_name": "rotated_latitude_longitude", "north_pole_grid_longitude": 30.0}
    latitude, _ = grid(mapped(pole, [0.0, 40.0], [0.0, 30.0], "degrees")).centres()
    assert latitude[:, 1] == pytest.approx([50, 90])


def test_longitudes_count_from_the_mappings_prime_meridian():
    paris = {"grid_mapping_name": "latitude_longitude", "longitude_of_prime_meridian": 2.25}
    state = mapped(paris, [40.0, 50.0], [0.0, 10.0], "degrees").rename(y="lat", x="lon")
    assert grid(state).centres()[1][0].tolist() == [2.25, 12.25]


def test_a_map_serves_other_threads_and_processes():
    found, at = grid(square("lambert")), places("lambert", AXIS / 3, AXIS / 7)
    with ThreadPoolExecutor(2) as pool:
        stencils = list(
            pool.map(lambda each: each.locate(*at), [found, found, pickle.loads(pickle.dumps(found))])
        )
    for stencil in stencils:
        np.testing.assert_array_equal(stencil.weights, found.locate(*at).weights)
