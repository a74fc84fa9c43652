import numpy as np
import pytest
from pyproj import Proj

from geoda.io.states.ensembles import open_state

eccodes = pytest.importorskip("eccodes")
ROWS, COLUMNS, STEP, RADIUS = 4, 5, 100_000, 6371229
MAPS = {
    "regular_ll": None,
    "mercator": Proj(proj="merc", lat_ts=40, R=RADIUS),
    "lambert": Proj(proj="lcc", lat_1=40, lat_2=40, lat_0=40, lon_0=10, R=RADIUS),
    "polar_stereographic": Proj(proj="stere", lat_0=90, lat_ts=40, lon_0=10, R=RADIUS),
}


def scanned_points(grid, mode):
    """Longitudes and latitudes in the order of flag table 3.4, from 20 E, 40 N."""
    lines = [[(i, j) for i in range(COLUMNS)] for j in range(ROWS)]
    lines = list(zip(*lines, strict=True)) if mode & 32 else lines
    lines = [line[::-1] if mode & 16 and n % 2 else line for n, line in enumerate(lines)]
    i, j = np.concatenate(lines).T * np.array([[-1 if mode & 128 else 1], [1 if mode & 64 else -1]])
    if MAPS[grid] is None:
        return 20.0 + i, 40.0 + j
    x, y = MAPS[grid](20, 40)
    return MAPS[grid](x + STEP * i, y + STEP * j, inverse=True)


def write_message(path, grid, mode):
    """The value at each point is 100 times its latitude plus its longitude."""
    longitude, latitude = scanned_points(grid, mode)
    corner = [values[-1] for values in scanned_points(grid, mode & 192)]
    last = {"longitudeOfLastGridPointInDegrees": corner[0], "latitudeOfLastGridPointInDegrees": corner[1]}
    steps = {"LaDInDegrees": 40, "DxInMetres": STEP, "DyInMetres": STEP}
    own = {
        "regular_ll": last | {"iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1},
        "mercator": last
        | {"LaDInDegrees": 40, "DiInMetres": STEP, "DjInMetres": STEP, "orientationOfTheGridInDegrees": 0},
        "lambert": steps | {"LoVInDegrees": 10, "Latin1InDegrees": 40, "Latin2InDegrees": 40},
        "polar_stereographic": steps | {"orientationOfTheGridInDegrees": 10},
    }[grid]
    keys = {"gridType": grid, "shapeOfTheEarth": 6, "Nx": COLUMNS, "Ny": ROWS, "scanningMode": mode}
    keys |= {"latitudeOfFirstGridPointInDegrees": 40, "longitudeOfFirstGridPointInDegrees": 20}
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    for key, value in (keys | own | {"numberOfDataPoints": ROWS * COLUMNS, "bitsPerValue": 24}).items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, 100 * latitude + longitude)
    with path.open("wb") as file:
        eccodes.codes_write(message, file)
    eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("grid", MAPS)
@pytest.mark.parametrize("mode", [0, 48, 64, 80, 96, 144, 240])
def test_each_value_lies_where_the_scanning_mode_puts_it(tmp_path, grid, mode):
    state = open_state(write_message(tmp_path / "field.grib", grid, mode))
    expected = (100 * state.latitude + state.longitude).transpose(*state.t.dims)
    np.testing.assert_allclose(state.t, expected, atol=0.02)
    np.testing.assert_allclose(state.t[1:3], expected[1:3], atol=0.02)


def test_real_alternating_rows_of_waves_are_smooth_from_row_to_row(real_data):
    waves = open_state(real_data / "models/ds.waveh.5.grib").shww
    rows = waves.values.reshape(-1, 1793, 2517)[0]
    assert np.nanmean(np.abs(rows[1:] - rows[:-1])) < 0.03
