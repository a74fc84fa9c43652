import numpy as np
import pandas as pd
import pytest
import xarray as xr

from geoda.state.layout import describe
from tests.state.states import evaluate, interpolate


def test_stations_on_the_pacific_northwest_grid(real_data):
    grid = describe(xr.load_dataset(real_data / "pacific_northwest/forecast.nc")).field("t2m").horizontal
    stations = pd.read_csv(real_data / "pacific_northwest/stations_withheld.csv")
    latitude, longitude = (stations.filter(regex=name).to_numpy().ravel() for name in ("^lat", "^lon"))
    found = interpolate(grid, lambda lat, lon: lat, latitude, longitude)
    inside = np.isfinite(found)
    # The rim winds once around a station inside. It is concave, so a convex hull would hold two more.
    north, east = (np.concatenate([c[0], c[:, -1], c[-1, ::-1], c[::-1, 0]]) for c in grid.centres())
    bearings = np.unwrap(np.arctan2(north - latitude[:, None], east - longitude[:, None]))
    np.testing.assert_array_equal(inside, np.abs(bearings[:, -1] - bearings[:, 0]) > np.pi)
    assert inside.sum() == 126
    np.testing.assert_allclose(found[inside], latitude[inside], atol=1e-3)


def test_geos_chem_edges(real_data):
    methane, met = (
        xr.load_dataset(real_data / f"permian_methane/GEOSChem.{kind}.20180505_2000z.nc4")
        for kind in ("SpeciesConc", "StateMetLevEdge")
    )
    state = methane.assign(Met_PEDGE=met["Met_PEDGE"])
    renamed = describe(state.rename(Met_PEDGE="edges"))
    assert "pressure_edges='edges'" in renamed.field("SpeciesConcVV_CH4").vertical.advice
    field = describe(state).field("SpeciesConcVV_CH4")
    levels = evaluate(field.vertical.levels["pressure"], state, field)
    np.testing.assert_allclose(
        evaluate(field.vertical.edges["pressure"], state, field)[0], 100 * met["Met_PEDGE"]
    )

    # Given the surface pressure that it names, the file's own formula agrees.
    state["PS"] = met["Met_PEDGE"].isel(ilev=0, drop=True)
    axis = describe(state.drop_vars("Met_PEDGE")).field("SpeciesConcVV_CH4").vertical
    np.testing.assert_allclose(evaluate(axis.levels["pressure"], state, field), levels, rtol=1e-5)


@pytest.mark.parametrize(
    ("path", "name", "member_dim", "time", "vertical"),
    [
        ("ensembles/small_FC_167_mon_19601101.nc", "tas", "ensemble", "from 1960-11-16", "height 2 m"),
        ("grids/euroc_2022_all_windows.nc", "t", None, "40 times from", "1000 to 1 hPa"),
        ("grids/euroc_2023_all_windows.nc", "t", None, "44 times from", "1 to 1000 millibars"),
        ("grids/uvt.nc", "T", None, "'Month'", "1000 to 10 hPa"),
        ("grids/o3_AERmon_MPI-ESM1-2-LR_historical_r1i1p1f1_gn_185001.nc", "o3", None, "1850", "with edges"),
    ],
)
def test_axes_of_real_files(real_data, path, name, member_dim, time, vertical):
    with xr.open_dataset(real_data / path) as state:
        field = describe(state).field(name)
        assert field.member_dim == member_dim
        assert time in field.time.summary()
        assert vertical in field.vertical.summary
