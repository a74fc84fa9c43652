import pickle

import numpy as np
import pytest
import xarray as xr

from geoda import InputError
from geoda.models.tracer import TracerTransport

START, HOUR, DAY = np.datetime64("2024-01-01"), np.timedelta64(1, "h"), np.timedelta64(1, "D")
RADIUS = 6.371e6
DIMS = ("lev", "lat", "lon")


def state_of(model, ch4, scale=0.0):
    ones = xr.ones_like(model.grid["lev"] * model.grid["lat"] * model.grid["lon"]).drop_attrs()
    ch4, scale = (ones * ch4).drop_attrs(deep=False), ones[0].drop_vars("lev") * scale
    return model.grid.assign(ch4=ch4.variable, emission_scale=scale.variable)


def ensemble(model, members=9):
    random, shape = np.random.default_rng(0), [members, *(model.grid.sizes[dim] for dim in DIMS)]
    return model.grid.assign(
        ch4=(("member", *DIMS), random.uniform(1700, 1900, shape), {"units": "ppb"}),
        emission_scale=(("member", *DIMS[1:]), random.lognormal(size=shape)[:, 0]),
    )


def teragrams(state):
    """On an even grid, a cell's share of the sphere goes exactly with the cosine of its latitude."""
    weights = np.cos(np.radians(state["lat"])) * (state["lev_bnds"][:, 0] - state["lev_bnds"][:, 1])
    air = 4 * np.pi * RADIUS**2 * 1e5 / 9.80665
    return state["ch4"].weighted(weights).mean(DIMS).values * 1e-9 * 16.043 / 28.965 * air / 1e9


def still(lat, lon, pressure, days):
    return 0.0


@pytest.mark.parametrize("loss", [0.0, 20.0])
def test_the_mass_follows_emissions_and_loss(loss):
    model, span = TracerTransport(loss_per_year=loss), np.timedelta64(4321, "m")
    before = ensemble(model, 2)
    before["emission_scale"][:] = np.array([0.0, 3.0])[:, None, None]
    after = model(before, START, START + span)
    years, rate = span / DAY / 365.25, np.array([0.0, 3 * 530.0])
    emitted = rate * (1 - np.exp(-loss * years)) / loss if loss else rate * years
    np.testing.assert_allclose(teragrams(after), teragrams(before) * np.exp(-loss * years) + emitted, 1e-13)
    np.testing.assert_allclose(model.mass(after), teragrams(after), 1e-13)
    np.testing.assert_allclose(model.emission(after).sum(["lat", "lon"]), rate, 1e-13)


@pytest.mark.parametrize("latitudes", [9, 24])
def test_a_uniform_field_stays_uniform(latitudes):
    model = TracerTransport(latitudes=latitudes, loss_per_year=0)
    np.testing.assert_allclose(model(state_of(model, 1800.0), START, START + 5 * DAY)["ch4"], 1800, 1e-12)


def test_violent_winds_and_mixing_make_no_new_extremes():
    psi = np.random.default_rng(1).normal(0, 5e7, (5, 25, 48))
    model = TracerTransport(streamfunction=lambda *_: psi, loss_per_year=0, mixing_per_day=1e4)
    before = state_of(model, np.random.default_rng(2).random((5, 24, 48)) < 0.1)
    after = model(before, START, START + 3 * HOUR)
    assert 0 <= after["ch4"].min() < after["ch4"].max() < 1
    assert teragrams(after) == pytest.approx(teragrams(before), rel=1e-13)


def rotation_error(latitudes, tilt):
    """A blob on the equator, after a third of a turn; tilted by 90°, the flow takes it over a pole."""
    axis, rate = np.array([-np.sin(tilt), 0, np.cos(tilt)]), 2 * np.pi / (12 * 86400)

    def along(vector, lat, lon):
        x, y, z = vector
        return np.cos(lat) * (x * np.cos(lon) + y * np.sin(lon)) + z * np.sin(lat)

    def blob(centre):
        return np.exp(8 * (along(centre, np.radians(model.grid["lat"]), np.radians(model.grid["lon"])) - 1))

    model = TracerTransport(
        latitudes=latitudes,
        levels=2,
        loss_per_year=0,
        streamfunction=lambda lat, lon, *_: -rate * RADIUS**2 * along(axis, lat, lon),
    )
    first, angle = np.array([0.0, -1.0, 0.0]), 2 * np.pi / 3
    exact = blob(first * np.cos(angle) + np.cross(axis, first) * np.sin(angle))
    found = model(state_of(model, blob(first)), START, START + 4 * DAY)["ch4"]
    area = np.cos(np.radians(model.grid["lat"]))
    return float(np.sqrt(((found - exact) ** 2).weighted(area).mean() / (exact**2).weighted(area).mean()))


@pytest.mark.parametrize("tilt", [0, np.pi / 4, np.pi / 2])
def test_solid_body_rotation_converges_at_second_order(tilt):
    coarse, fine = rotation_error(24, tilt), rotation_error(48, tilt)
    assert coarse < 0.1
    assert fine < coarse / 3


def test_two_layers_mix_at_the_stated_rate():
    model = TracerTransport(levels=2, streamfunction=still, loss_per_year=0, mixing_per_day=0.2)
    after = model(state_of(model, np.array([1.0, 0.0])[:, None, None]), START, START + 3 * DAY)["ch4"]
    thin, thick = -np.diff(model.grid["lev_bnds"])[:, 0]
    np.testing.assert_allclose(after[0] - after[1], np.exp(-0.2 * 3 * (1 + thin / thick)), rtol=0.005)


def test_emissions_enter_the_lowest_layer_where_they_are():
    model = TracerTransport(streamfunction=still, mixing_per_day=0)
    after = model(state_of(model, 0.0, 1.0), START, START + DAY)["ch4"].values
    np.testing.assert_array_equal(after[0] > 0, model.prior_flux > 0)
    assert not after[1:].any()


def test_the_winds_change_with_time_and_height():
    model = TracerTransport(mixing_per_day=0)
    before = state_of(model, np.cos(np.radians(model.grid["lon"])) + 1)
    now, later = (model(before, start, start + DAY)["ch4"].values for start in (START, START + 3 * DAY))
    assert abs(now - later).max() > 0.1
    assert abs(now[0] - now[-1]).max() > 0.1


def test_members_layout_pickling_and_whole_hours_change_no_bit():
    model, end = TracerTransport(), START + 5 * HOUR
    before = ensemble(model).assign(other=7).assign_coords(time=START)
    kept = before.copy(deep=True)
    after = model(before, START, end)
    xr.testing.assert_identical(before, kept)
    xr.testing.assert_identical(after.drop_vars(["ch4", "time"]), before.drop_vars(["ch4", "time"]))
    assert after["time"] == end
    for member in (0, 8, [3, 1]):
        xr.testing.assert_identical(model(before.isel(member=member), START, end), after.isel(member=member))
    xr.testing.assert_identical(model(before.transpose().chunk(lat=5), START, end), after.transpose())
    xr.testing.assert_identical(pickle.loads(pickle.dumps(model))(before, START, end), after)
    xr.testing.assert_identical(model(model(before, START, START + HOUR), START + HOUR, end), after)
    xr.testing.assert_identical(model(after, end, end), after)
    assert model(before.astype("float32"), START, end)["ch4"].dtype == "float32"
    shared = before.assign(emission_scale=before["emission_scale"][2])
    np.testing.assert_array_equal(model(shared, START, end)["ch4"][2], after["ch4"][2])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda state: state.drop_vars("emission_scale"), "no variable 'emission_scale'"),
        (lambda state: state.expand_dims("time"), "ch4 has the dimensions"),
        (lambda state: state.assign(ch4=state["ch4"][0]), "emission_scale has the dimensions"),
        (lambda state: state.isel(lat=slice(None, None, -1)), "values of lat from 86.25"),
        (lambda state: state.isel(lev=[0, 1]), "2 values of lev"),
        (lambda state: state.where(state["lat"] < 80), "NaN"),
        (lambda state: state.assign(ch4=state["ch4"].assign_attrs(units="ppm")), "expected 'ppb'"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(spoil, message):
    model = TracerTransport()
    with pytest.raises(InputError, match=message):
        model(spoil(ensemble(model, 2)), START, START + HOUR)


def test_bad_settings_and_times_are_refused():
    for name, value in {"latitudes": 2, "levels": 2.5, "loss_per_year": -1, "mixing_per_day": np.nan}.items():
        with pytest.raises(InputError, match=name):
            TracerTransport(**{name: value})
    model = TracerTransport(streamfunction=lambda *_: np.nan)
    for end, message in [(START - HOUR, "or later"), ("soon", "a date"), (START + HOUR, "streamfunction")]:
        with pytest.raises(InputError, match=message):
            model(ensemble(model, 2), START, end)
