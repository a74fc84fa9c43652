"""An analysis of each kind of real file is written as CF-1.11 and reopens on the same grid."""

import warnings

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.io.states.ensembles import open_ensemble, open_state
from geoda.state.layout import describe
from tests.compliance import cf_problems
from tests.grib_once import grib_once  # noqa: F401

pytestmark = pytest.mark.usefixtures("grib_once")

CASES = [
    ("ensembles/2025*", "wind_speed"),
    ("ensembles/ens_storm.grib", "fg10_3"),
    ("ensembles/era5-2mt*.grib", "t2m"),
    ("ensembles/era5-levels-members.grib", "t"),
    ("ensembles/small_FC*", "tas"),
    ("ensembles/sst*", "sst"),
    ("grids/AROME*", None),
    ("grids/GEOSChem.Restart*", None),
    ("grids/GEOSChem.SpeciesConc*", None),
    ("grids/Nordic*", "temp"),
    ("grids/WRFOUT*", "T2"),
    ("grids/camse*", None),
    ("grids/euroc_2022*", None),
    ("grids/euroc_2023*", None),
    ("grids/foam*", None),
    ("grids/forecast_ml.grib", "t"),
    ("grids/o3*", "o3"),
    ("grids/tas_ANT*", "tas"),
    ("grids/tas_rotated*", "tas"),
    ("grids/tos*", "tos"),
    ("grids/triangular*", None),
    ("grids/uvt.nc", "T"),
    ("grids/vinth2p.nc", "T"),
    ("us_surface/Tstorm.cdf", "t"),
]


def small_ensemble(path, name):
    state = open_state(path)
    layout = describe(state)
    name = name or max(layout.fields, key=lambda name: state[name].size)
    field = layout.field(name)
    vertical = field.vertical
    formulas = [*vertical.levels.values(), *vertical.edges.values()] if vertical else []
    needed = {name, *(term.name for formula in formulas for term in formula.terms)}
    # The checker's time grows with the square of the number of variables.
    state = state.drop_vars([other for other in layout.fields if other not in needed][3:], errors="ignore")
    if len(state.variables) > 60:
        words = {
            word
            for each in state.variables.values()
            for word in " ".join(map(str, each.attrs.values())).split()
        }
        settings = [other for other in layout.unplaced if state[other].ndim < 2]
        state = state.drop_vars(set(settings) - words - {"Times", "hc", "Vtransform", "Cs_r", "Cs_w"})
    if max(field.horizontal.shape) > 400 and len(field.horizontal.dims) == 2:
        state = state.isel({dim: slice(40) for dim in field.horizontal.dims})
    if field.time and field.time.dim:
        state = state.isel({field.time.dim: slice(1)})
    if layout.member_dim:
        return state.isel({layout.member_dim: slice(3)}).compute(), name
    state = state.compute()
    members = xr.Variable.concat([state[name].variable * factor for factor in (0.99, 1, 1.02)], "member")
    members.attrs, members.encoding = state[name].attrs, state[name].encoding
    return state.assign({name: members}), name


def observation(prior, name):
    field = describe(prior).field(name)
    others = {dim: 0 for dim in prior[name].dims if dim not in field.horizontal.dims}
    values = prior[name].isel(others).transpose(*field.horizontal.dims).values.ravel()
    present = np.flatnonzero(np.isfinite(values))
    column = present[len(present) // 2]
    latitude, longitude = (centres.ravel()[[column]] for centres in field.horizontal.centres())
    table = {
        "variable": name,
        "value": ("obs", values[[column]], {"units": field.units} if field.units else {}),
        "error": ("obs", [1.0]),
        "latitude": ("obs", latitude),
        "longitude": ("obs", longitude),
    }
    if field.vertical and field.vertical.dim:
        table["level_index"] = ("obs", [0.0])
    return xr.Dataset(table)


def kind(field):
    levels = field.vertical and (field.vertical.size, sorted(field.vertical.levels))
    return type(field.horizontal), field.horizontal.shape, field.member_dim, levels


@pytest.mark.parametrize(("pattern", "name"), CASES, ids=[pattern for pattern, _ in CASES])
def test_an_analysis_is_compliant_and_reopens_on_its_grid(real_data, tmp_path, pattern, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geoda.GeodaWarning)
        prior, name = small_ensemble(next(real_data.glob(pattern)), name)
        localization = geoda.GaspariCohn(cutoff="300 km")
        result = geoda.assimilate(
            prior, observation(prior, name), localization=localization, variables=[name]
        )
        result.to_netcdf(tmp_path / "out.nc")
        reopened = open_ensemble(tmp_path / "out.nc")
    problems = [
        problem for file in ("out.nc", "out.diagnostics.nc") for problem in cf_problems(tmp_path / file)
    ]
    assert not problems, "\n".join(problems)
    np.testing.assert_array_equal(reopened[name].values, result.analysis[name].values)
    before, after = describe(prior).field(name), describe(reopened).field(name)
    assert kind(after) == kind(before)
    for ours, theirs in zip(after.horizontal.centres(), before.horizontal.centres(), strict=True):
        np.testing.assert_allclose((ours - theirs + 180) % 360, 180, atol=1e-4)
