"""Footprints from small files in each model's layout, against sums by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geoda

LAT, LON = 50.1 + 0.3 * np.arange(3), -0.4 + 0.3 * np.arange(4)
MAPS = np.random.default_rng(0).uniform(size=(2, 3, 4)).astype("f4")
HOURS = pd.date_range("2020-01-31T23", periods=2, freq="h")
FLUX = xr.DataArray(
    np.random.default_rng(1).uniform(size=(3, 4)), {"lat": LAT, "lon": LON}, ("lat", "lon"), "ch4"
).assign_attrs(units="nmol m-2 s-1")
STILT_NAME = "202002010100_-0.15_50.5_5_foot.nc"


def name():
    """Its coordinates are float32, as NAME's are."""
    file = xr.Dataset(
        {"fp": (("lat", "lon", "time"), MAPS.transpose(1, 2, 0), {"units": "(mol/mol)/(mol/m2/s)"})},
        {"lat": LAT.astype("f4"), "lon": LON.astype("f4"), "time": HOURS},
    ).assign(release_lat=("time", [50.5, 50.5]), release_lon=("time", [-0.15, -0.15]))
    for edge, along, share in zip("nesw", ("lon", "lat", "lon", "lat"), (0.1, 0.2, 0.3, 0.4), strict=True):
        ones = xr.ones_like(file[along] * file.release_lat).expand_dims(height=2)
        file[f"particle_locations_{edge}"] = share * ones / (2 * file.sizes[along])
        file[f"mean_age_particles_{edge}"] = (24 * ones).assign_attrs(units="hours")
    return file


def stilt():
    foot = ("time", "lat", "lon"), MAPS, {"units": "ppm (umol-1 m2 s)"}
    return xr.Dataset({"foot": foot}, {"lat": LAT, "lon": LON, "time": HOURS})


def flexpart():
    """One release, in two age classes. Its lowest layer is 100 m deep, and its times run backward."""
    values = np.ones((2, 1, 2, 2, 3, 4), "f4")
    values[:, 0, :, 0] = MAPS[::-1] * 100 / 0.02897 / 2
    dims = "nageclass", "pointspec", "time", "height", "latitude", "longitude"
    release = {"RELLAT1": 50.4, "RELLAT2": 50.6, "RELLNG1": -0.15, "RELLNG2": -0.15}
    time = "time", [-7200, -10800], {"units": "seconds since 2020-02-01 02:00"}
    attrs = {"ldirect": -1, "ind_source": 1, "ind_receptor": 2, "loutaver": -3600}
    return xr.Dataset(
        {key: ("numpoint", [value]) for key, value in release.items()}
        | {"spec001_mr": (dims, values, {"units": "s m3 kg-1"})}
        | {"RELSTART": ("numpoint", [-3600], {"units": "seconds"})},
        {"latitude": LAT.astype("f4"), "longitude": LON.astype("f4"), "height": [100.0, 500], "time": time},
        attrs | {"iedate": "20200201", "ietime": "020000"},
    )


@pytest.fixture
def opened(tmp_path):
    def write_and_open(file, called=STILT_NAME, **keywords):
        file.to_netcdf(tmp_path / called)
        return geoda.open_footprints(tmp_path / called, **keywords)

    return write_and_open


def by_month(*stamps):
    return xr.concat([FLUX, 3 * FLUX], pd.DatetimeIndex(stamps, name="time")).assign_attrs(FLUX.attrs)


@pytest.mark.parametrize("renamed", [{}, {"fp": "srr", "lat": "latitude", "lon": "longitude"}])
def test_name(opened, renamed):
    found = opened(name().rename(renamed), flux=FLUX)
    assert all(each.chunks for each in found.data_vars.values())
    assert_array_equal(found.time, HOURS)
    assert_allclose([found.receptor_latitude, found.receptor_longitude], [[50.5] * 2, [-0.15] * 2])
    assert_allclose(found.enhancement, MAPS * FLUX.values)
    assert_allclose(found.footprint * FLUX, MAPS * FLUX.values)
    assert_allclose(found.boundary.sel(edge=["north", "east", "south", "west"]), [[0.1, 0.2, 0.3, 0.4]] * 2)


def test_a_gas_decays_on_its_way_from_the_boundary(opened):
    assert_allclose(opened(name().assign_attrs(species_lifetime_hrs=12.0)).boundary.sum("edge"), np.exp(-2))


@pytest.mark.parametrize("make", [stilt, flexpart])
@pytest.mark.parametrize(
    "stamps",
    [
        ("2020-01-01", "2020-02-01"),
        ("2020-01-16T12", "2020-02-15"),
        ("2020-01-31", "2020-02-01"),
        ("2020-01-31T12", "2020-02-01T12"),
        ("2020-01-31T23", "2020-02-01T00"),
    ],
)
def test_each_hour_before_a_receptor_feels_its_own_flux(opened, make, stamps):
    found = opened(make(), flux=by_month(*stamps), units="ppm")
    assert found.time.values[0] == np.datetime64("2020-02-01T01:00")
    assert_allclose([found.receptor_latitude, found.receptor_longitude], [[50.5], [-0.15]])
    assert_allclose(found.footprint[0], MAPS.sum(0), rtol=1e-6)
    assert_allclose(found.enhancement[0], 1e-3 * (MAPS[0] + 3 * MAPS[1]) * FLUX, rtol=1e-6)


def test_a_wider_flux_by_mass_under_other_names_serves_an_analysis(opened):
    wide = FLUX.reindex(lat=[49.8, *LAT][::-1], fill_value=9.0).assign_coords(lon=LON % 360)
    wide = (wide * 16.043e-12).T.rename(lat="latitude", lon="longitude").assign_attrs(units="kg m-2 s-1")
    found = opened(name(), flux=wide)
    sensitivity = {"scale": found.enhancement, "boundary": found.boundary}
    towers = geoda.linear_observations(
        name="towers", value=0.0, error=1.0, units="ppb", sensitivity=sensitivity, time=found.time
    )
    state = xr.full_like(wide, 2).assign_attrs(units="1").to_dataset(name="scale")
    state["boundary"] = xr.full_like(found.edge, 1900, float).assign_attrs(units="ppb")
    assert_allclose(geoda.observe(state, towers), 1900 + 2 * (MAPS * FLUX.values).sum((1, 2)))


def test_files_of_several_models_join(tmp_path):
    name().to_netcdf(tmp_path / "a.nc")
    stilt().to_netcdf(tmp_path / STILT_NAME)
    with pytest.warns(geoda.GeodaWarning, match="no `boundary`"):
        found = geoda.open_footprints([tmp_path / "a.nc", tmp_path / STILT_NAME])
    assert_allclose(found.footprint, [*MAPS, MAPS.sum(0)])
    assert found.file.values.tolist() == ["a.nc", "a.nc", STILT_NAME]
    stilt().assign_coords(lat=LAT + 0.1).to_netcdf(tmp_path / STILT_NAME)
    with pytest.raises(geoda.InputError, match="another grid"):
        geoda.open_footprints(tmp_path / "*.nc")


@pytest.mark.parametrize(
    ("file", "keywords", "message"),
    [
        (name(), {"flux": FLUX.drop_attrs()}, "assign_attrs.units="),
        (name(), {"flux": FLUX.rename("flux").assign_attrs(units="kg/m2/s")}, "molar_mass="),
        (name(), {"flux": FLUX.assign_coords(lon=LON + 0.1)}, "another grid"),
        (name(), {"flux": FLUX.reindex(lat=50.1 + 0.1 * np.arange(7))}, "finer along 'lat'"),
        (name(), {"flux": FLUX.expand_dims(sector=2)}, "sum the others"),
        (name(), {"flux": by_month("2019-12-01", "2020-01-01")}, "covers 2019-12-01.* to 2020-02-01"),
        (name(), {"flux": FLUX, "units": "kg"}, "mole fraction"),
        (name().assign(fp=name().fp.assign_attrs(units="s")), {}, "is in 's'"),
        (name().drop_vars("fp"), {}, "holds no footprints"),
        (stilt(), {"called": "foot.nc"}, "could be receptors"),
        (flexpart().assign_attrs(ind_receptor=1), {}, "run with IND_RECEPTOR=1"),
        (flexpart().isel(numpoint=[0, 0]), {}, "merges its releases"),
        (flexpart().drop_vars("RELLAT1"), {}, "lacks.*RELLAT1"),
    ],
)
def test_what_does_not_fit_is_refused(opened, file, keywords, message):
    with pytest.raises(geoda.InputError, match=message):
        opened(file, **keywords)
