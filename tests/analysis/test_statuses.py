"""Every observation ends with a status, and what is not updated keeps its bits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda import GaspariCohn, GeodaWarning
from tests import cases

NEAR = GaspariCohn(cutoff="700 km")
HOUR = np.timedelta64(1, "h")


def status_names(result, name):
    status = result.feedback[name].status
    meanings = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    return [meanings[value] for value in status.values]


def test_each_cause_has_its_status_and_no_influence():
    prior = cases.state(hours=[0, 6])
    prior["t"][..., :2, :2] = np.nan
    prior["t"][..., -2:, -2:] = 280.0
    rows = {
        "assimilated": {},
        "withheld": {"use": False},
        "failed_screen": {"good": False},
        "incomplete": {"value": np.nan},
        "outside_window": {"time": cases.START + HOUR},
        "outside_times": {"time": cases.START + 7 * HOUR},
        "outside_grid": {"longitude": 21.0},
        "outside_levels": {"pressure": 100.0},
        "masked": {"latitude": 31.0, "longitude": -9.0},
        "no_spread": {"latitude": 49.0, "longitude": 19.0},
        "outlier": {"value": 300.0},
    }
    usual = {"latitude": 40.0, "longitude": 3.0, "value": 280.5, "pressure": 500.0, "good": True, "use": True}
    usual["time"] = cases.START + 3 * HOUR
    obs = cases.points("t", **{key: [row.get(key, usual[key]) for row in rows.values()] for key in usual})
    window = cases.START + HOUR, "2024-03-01T09:00+01:00"
    result = geoda.assimilate(prior, obs, localization=NEAR, window=window)
    assert status_names(result, "t") == list(rows)
    assert result.summary()["count"].values.tolist() == [[1] * len(rows) + [0]]  # Only buddy= contradicts.
    xr.testing.assert_identical(result.feedback["t"][list(obs)], obs)
    xr.testing.assert_identical(
        result.analysis, geoda.assimilate(prior, obs.isel(obs=[0]), localization=NEAR).analysis
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"longitude": 100.0}, "outside the grid"),
        ({"latitude": 31.0, "longitude": -9.0}, "masked"),
        ({"latitude": 49.0, "longitude": 19.0}, "zero spread"),
        ({"value": 7.0}, "outliers"),
        ({"latitude": []}, "is empty"),
    ],
)
@pytest.mark.parametrize("localization", [NEAR, None])
def test_no_usable_observation_gives_the_prior_and_says_why(change, reason, localization):
    prior = cases.state()
    prior["t2m"][:, :2, :2], prior["t2m"][:, -2:, -2:] = np.nan, 280.0
    obs = cases.points("t2m", **{"latitude": 40.0, "longitude": 3.0} | change)
    with pytest.warns(GeodaWarning, match=f"the analysis is the prior.*{reason}"):
        xr.testing.assert_identical(geoda.assimilate(prior, obs, localization=localization).analysis, prior)
    with pytest.warns(GeodaWarning, match="inflated prior"):
        inflated = geoda.assimilate(prior, obs, localization=localization, inflation=4).analysis
    assert_allclose(inflated.t, 2 * prior.t - prior.t.mean("member"), rtol=1e-14)


@pytest.mark.parametrize(
    "finish", [lambda r: r.analysis.compute(), lambda r: r.compute(), lambda r: r.summary()]
)
def test_a_lazy_analysis_warns_once_when_it_is_computed(finish):
    result = geoda.assimilate(
        cases.state().chunk(lat=2), cases.points("t2m", 40, 3, value=7.0), localization=NEAR
    )
    with pytest.warns(GeodaWarning, match="outliers") as caught:
        finish(result)
    assert len(caught) == 1


def test_a_cutoff_below_the_grid_spacing_is_named():
    with pytest.warns(GeodaWarning, match="below the grid spacing: 1 of"):
        geoda.assimilate(
            cases.state(), cases.points("t2m", [32, 34], [2, 0]), localization=GaspariCohn(cutoff="20 km")
        )


def test_the_outlier_threshold_counts_the_inflated_spread():
    prior = cases.state()
    at_point = prior.t2m.sel(lat=38, lon=5).values
    limit = 3 * np.sqrt(2 * at_point.var(ddof=1) + 0.7**2)
    obs = cases.points("t2m", [38, 38], 5, value=at_point.mean() + limit * np.array([0.999, -1.001]))
    result = geoda.assimilate(prior, obs, localization=NEAR, inflation=2, outlier=3)
    assert status_names(result, "t2m") == ["assimilated", "outlier"]
    assert geoda.assimilate(prior, obs, localization=NEAR, outlier=None).summary().n_used == 2


def test_adjoining_windows_use_each_observation_once():
    obs = cases.points("t2m", [40] * 12, 3, time=cases.START + HOUR * np.arange(1, 13))
    windows = [(cases.START + start * HOUR, cases.START + (start + 6) * HOUR) for start in (0, 6)]
    results = [geoda.assimilate(cases.state(), obs, localization=NEAR, window=window) for window in windows]
    assert (sum(result.feedback["t2m"].status == 0 for result in results) == 1).all()


def test_observations_days_from_a_single_time_are_used_with_a_warning():
    obs = cases.points("t2m", [40, 41], 3, time=cases.START + HOUR * np.array([2, 60]))
    with pytest.warns(GeodaWarning, match="1 of .* over a day"):
        result = geoda.assimilate(cases.state(hours=[0]), obs, localization=NEAR)
    assert result.summary().n_used == 2


def test_the_analysis_is_the_priors_twin_and_inputs_stay_as_they_were():
    prior = cases.state(dtype="float32").transpose("lat", "member", "lon", "level")
    prior["land"] = prior.t2m > 280
    prior["orography"] = prior.t2m.isel(member=0, drop=True)
    prior["t"][0, :, 0] = np.nan
    obs = cases.points("t2m", 33.0, -7.0)
    prior_before, obs_before = prior.copy(deep=True), obs.copy(deep=True)
    analysis = geoda.assimilate(prior, obs, localization=NEAR, variables=["t"]).analysis
    xr.testing.assert_identical(prior, prior_before)
    xr.testing.assert_identical(obs, obs_before)
    assert list(analysis.variables) == list(prior.variables)
    assert (analysis.t.dims, analysis.t.dtype, analysis.t.attrs) == (
        prior.t.dims,
        prior.t.dtype,
        prior.t.attrs,
    )
    xr.testing.assert_identical(analysis.drop_vars("t"), prior.drop_vars("t"))
    xr.testing.assert_identical(analysis.t.isnull(), prior.t.isnull())
    xr.testing.assert_identical(analysis.sel(lon=slice(5, None)), prior.sel(lon=slice(5, None)))
    assert (analysis.t != prior.t).sel(lat=34, lon=-5).all()


def test_a_value_missing_in_some_members_is_reported_and_does_not_spread():
    prior = cases.state().drop_dims("level")
    prior["t2m"][2, 2, 3] = np.nan
    obs = cases.points("t2m", [38.0, 41.0], [5.0, 9.0])
    with pytest.warns(GeodaWarning, match="missing in some members only at 1 points"):
        result = geoda.assimilate(prior, obs, localization=NEAR)
    assert status_names(result, "t2m") == ["masked", "assimilated"]
    xr.testing.assert_identical(result.analysis.isel(lat=2, lon=3), prior.isel(lat=2, lon=3))
    assert result.analysis.t2m.isnull().sum() == 1
    masked = geoda.assimilate(prior.where(prior.notnull().all("member")), obs, localization=NEAR)
    xr.testing.assert_identical(result.analysis.drop_sel(lat=38), masked.analysis.drop_sel(lat=38))


@pytest.mark.parametrize("chunks", [None, {"lat": 2}])
def test_a_wholly_missing_member_is_left_out(chunks):
    prior = cases.state()
    obs = cases.scattered(prior, "t", 30)
    holed = prior.where(prior.member != 3)
    with pytest.warns(GeodaWarning, match="member=3"):
        result = geoda.assimilate(holed.chunk(chunks) if chunks else holed, obs, localization=NEAR).compute()
    expected = geoda.assimilate(prior.drop_sel(member=3), obs, localization=NEAR)
    xr.testing.assert_equal(result.analysis.drop_sel(member=3), expected.analysis)
    assert result.analysis.t.sel(member=3).isnull().all()


def test_sets_keep_their_order_and_repeats_get_a_suffix():
    obs = cases.points("t2m", 40, 3, status=["provisional"])
    result = geoda.assimilate(cases.state(), [obs, obs.assign_attrs(name="buoys"), obs], localization=NEAR)
    assert list(result.feedback) == list(result.summary()["set"].values) == ["t2m", "buoys", "t2m_2"]
    assert result.feedback["buoys"].input_status.item() == "provisional"


def test_a_field_with_a_further_dimension_is_updated_along_it():
    prior = cases.state().drop_dims("level")
    prior["dust"] = xr.concat([prior.t2m, 2 * prior.t2m], "bin") * xr.DataArray([1.0, 3.0], dims="mode")
    analysis = geoda.assimilate(prior, cases.scattered(prior, "t2m", 20), localization=NEAR).analysis
    assert_allclose(analysis.dust.isel(bin=1, mode=1), 6 * analysis.t2m, rtol=1e-13)


def test_a_variable_off_the_grid_is_not_skipped_in_silence():
    prior = cases.state().assign(drag=("member", np.linspace(1, 2, 7)))
    with pytest.warns(GeodaWarning, match="'drag' is not updated"):
        geoda.assimilate(prior, cases.points("t2m", 40, 3), localization=NEAR)


def test_later_edits_reach_neither_the_result_nor_the_prior():
    prior, obs = cases.state(), cases.points("t2m", 40, 3)
    result = geoda.assimilate(prior, obs, localization=NEAR, variables="t2m")
    obs["error"] *= 2
    result.analysis["t"] += 1
    assert result.feedback["t2m"].error.item() == 0.7
    xr.testing.assert_identical(prior, cases.state())


@pytest.mark.parametrize("drop", [False, True])
def test_a_set_filtered_with_where_keeps_working(drop):
    obs = cases.points("t", [40, 41], 3, value=[280.0, 281.0], pressure=500.0).reset_coords("variable")
    some, none = (obs.where(obs.value > limit, drop=drop) for limit in (280.5, 900))
    assert geoda.assimilate(cases.state(), some, localization=NEAR).summary().n_used == 1
    with pytest.warns(GeodaWarning, match="the analysis is the prior"):
        assert geoda.assimilate(cases.state(), none, localization=NEAR).summary().n_used == 0


def test_declared_fill_values_and_time_zones_are_honoured():
    tokyo = pd.DatetimeIndex([cases.START + HOUR] * 2, tz="UTC").tz_convert("Asia/Tokyo")
    obs = cases.points("t2m", [40, 41], 3, value=[280.0, -999.0]).assign(time=("obs", tokyo))
    obs.value.attrs["_FillValue"] = -999.0
    result = geoda.assimilate(cases.state(hours=[0, 2]), obs, localization=NEAR, outlier=None)
    assert status_names(result, "t2m") == ["assimilated", "incomplete"]
