import numpy as np
import pytest
import xarray as xr

import geoda
from geoda import GaspariCohn, InputError
from tests import cases

NEAR = GaspariCohn(cutoff="700 km")


@pytest.mark.parametrize(
    ("tapers", "message"),
    [
        ({"cutoff": 1000}, "a number and a unit"),
        ({"cutoff": "1000"}, "a number and a unit"),
        ({"cutoff": "1,000 km"}, "a number and a unit"),
        ({"cutoff": "-5 km"}, "above zero"),
        ({"cutoff": "5 hPa"}, "needs a length"),
        ({"cutoff": "5 km", "vertical": 3}, "6 levels"),
        ({"cutoff": "5 km", "vertical": "3 h"}, "6 levels"),
        ({"cutoff": "5 km", "time": "3 m"}, "needs a duration"),
    ],
)
def test_a_taper_needs_a_positive_distance_with_a_unit(tapers, message):
    with pytest.raises(InputError, match=message):
        GaspariCohn(**tapers)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"localization": "700 km"}, "GaspariCohn"),
        ({"localization": GaspariCohn(cutoff="700 km", vertical="200 m")}, "another unit"),
        ({"localization": GaspariCohn(cutoff="700 km", time="6 h")}, "no time coordinate"),
        ({"method": "4dvar"}, "'letkf'"),
        ({"inflation": 0}, "above zero"),
        ({"inflation": np.nan}, "above zero"),
        ({"outlier": -1}, "above zero"),
        ({"variables": ["t2"]}, "t2m.*variables="),
        ({"variables": []}, "empty"),
        ({"window": ("01/02/2024", "03/02/2024")}, "year first"),
        ({"window": ("1500-01-01", "30000-01-01")}, "a start and an end"),
        ({"window": ("2024-02-02", "2024-02-01")}, "start before"),
        ({"window": ("2024-02-01", "2024-02-02")}, "have none"),
    ],
)
def test_bad_settings_name_their_remedy(settings, message):
    with pytest.raises(InputError, match=message):
        geoda.assimilate(cases.state(), cases.points("t2m", 40, 3), **{"localization": NEAR} | settings)


@pytest.mark.parametrize(
    ("prior", "obs", "message"),
    [
        (cases.state(members=1), cases.points("t2m", 40, 3), "two members or more"),
        (cases.state().isel(member=0), cases.points("t2m", 40, 3), "member_dim="),
        (cases.state(), cases.points("tas", 40, 3), "no variable 'tas'"),
        (cases.state(), cases.points("t2m", 40, 3, units="m/s"), "cannot be compared"),
        (cases.state(), cases.points("t2m", 40, 3, units=None), "units="),
        (
            cases.state().assign(t2m=lambda s: s.t2m.drop_attrs(deep=False)),
            cases.points("t2m", 40, 3),
            "annotate",
        ),
        (cases.state(), cases.points("t", 40, 3), "no vertical position"),
        (cases.state(), cases.points("t", 40, 3, depth=5.0), "placed by depth"),
        (cases.state(hours=[0, 6]), cases.points("t2m", 40, 3), "have no time"),
        (cases.state(), "stations.csv", "open_observations"),
    ],
)
def test_a_prior_and_observations_that_do_not_match_are_refused(prior, obs, message):
    with pytest.raises(InputError, match=message):
        geoda.assimilate(prior, obs, localization=NEAR)


def test_a_prior_that_is_still_packed_is_refused():
    prior = cases.state()
    prior.t.attrs["scale_factor"] = 0.01
    with pytest.raises(InputError, match="decode_cf"):
        geoda.assimilate(prior, cases.points("t2m", 40, 3), localization=NEAR)


def test_no_member_of_a_prior_combined_by_xarray_can_be_overwritten(tmp_path):
    paths = [tmp_path / f"member{number}.nc" for number in range(3)]
    for number, path in enumerate(paths):
        cases.state().isel(member=number, drop=True).to_netcdf(path)
    before = paths[2].read_bytes()
    with xr.open_mfdataset(paths, combine="nested", concat_dim="member") as prior:
        result = geoda.assimilate(prior, cases.points("t2m", 40, 3), localization=NEAR)
        with pytest.raises(InputError, match="input"):
            result.to_netcdf(paths[2])
    assert paths[2].read_bytes() == before


def test_a_position_that_cannot_be_held_against_a_single_level_is_not_ignored_in_silence():
    aloft = cases.state().sel(level=200)
    with pytest.raises(InputError, match="placed by height"):
        geoda.observe(aloft, cases.points("t", 40, 3, height=2.0))
    aloft.level.attrs = {}
    with pytest.warns(geoda.GeodaWarning, match="pressure .* is ignored"):
        geoda.observe(aloft.rename(level="plev"), cases.points("t", 40, 3, pressure=850.0))


def test_two_vertical_coordinates_matter_only_for_a_variable_with_levels():
    assert geoda.observe(cases.state(), cases.points("t2m", 40, 3, height=2.0, altitude=90.0)).notnull().all()
    with pytest.raises(InputError, match="pressure and altitude"):
        geoda.observe(cases.state(), cases.points("t", 40, 3, pressure=900.0, altitude=90.0))


def test_impossible_longitudes_and_retrievals_are_refused():
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 3)
    for change, message in [
        ({"longitude": obs.longitude * 0 - 9999}, "-720 to 720"),
        ({"pressure_weight": (obs.pressure_weight * 1000).assign_attrs(units="hPa")}, "share of the column"),
        ({"pressure_bounds": (obs.pressure_bounds / 100).assign_attrs(units="Pa")}, "meant to be 'hPa'"),
    ]:
        with pytest.raises(InputError, match=message):
            geoda.observe(state, obs.assign(change))
