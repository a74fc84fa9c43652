"""CF's parametric coordinates against their formulas written plainly, and against cf-xarray."""

import cf_xarray  # noqa: F401
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda.state.layout import describe
from tests.state.states import LAT, LON, evaluate, state

RNG = np.random.default_rng(3)
ETA, H, OROG, PS = (RNG.uniform(*span, (3, 4)) for span in [(-1, 1), (200, 900), (0, 900), (8e4, 1e5)])
S = np.array([-0.9, -0.6, -0.3, -0.1])
K, C = S[:, None, None], -(S**2)[:, None, None]
SEA = {"eta": (ETA, "m"), "depth": (H, "m")}
STRETCH = 0.6 * np.sinh(5 * K) / np.sinh(5) + 0.4 * (np.tanh(5 * (K + 0.5)) / (2 * np.tanh(2.5)) - 0.5)
G1 = 20 * K + (H - 20) * C
F = 75 + 25 * np.tanh(2 * 0.1 / 50 * (H - 500))
NAN = np.nan
SIGMA_Z = np.stack([ETA - 0.2 * (50 + ETA), ETA - 0.8 * (50 + ETA), 0 * H - 80, 0 * H - 150])
CASES = [
    ("atmosphere_sigma", {"sigma": -S, "ps": (PS / 100, "hPa"), "ptop": (50, "hPa")}, 5e3 - K * (PS - 5e3)),
    ("atmosphere_sigma", {"sigma": -S, "ps": (PS, "Pa")}, -K * PS),
    ("atmosphere_ln_pressure", {"lev": -S, "p0": (1e5, "Pa")}, 1e5 * np.exp(K)),
    (
        "atmosphere_hybrid_height",
        {"a": (S + 1, "km"), "b": -S, "orog": (OROG, "m")},
        1e3 * (K + 1) - K * OROG,
    ),
    (
        "atmosphere_sleve",
        {"a": S + 1, "b1": -S, "b2": S**2, "ztop": (2e4, "m"), "zsurf1": (OROG, "m"), "zsurf2": (ETA, "m")},
        2e4 * (K + 1) - K * OROG + K**2 * ETA,
    ),
    ("ocean_sigma", {"sigma": S, **SEA}, ETA + K * (H + ETA)),
    (
        "ocean_s",
        {"s": S, "a": 5.0, "b": 0.4, "depth_c": (20, "m"), **SEA},
        ETA * (1 + K) + 20 * K + (H - 20) * STRETCH,
    ),
    ("ocean_s_g1", {"s": S, "C": -(S**2), "depth_c": (20, "m"), **SEA}, G1 + ETA * (1 + G1 / H)),
    (
        "ocean_s_g2",
        {"s": S, "C": -(S**2), "depth_c": (20, "m"), **SEA},
        ETA + (ETA + H) * (20 * K + H * C) / (20 + H),
    ),
    (
        "ocean_sigma_z",
        {"sigma": [-0.2, -0.8, NAN, NAN], "zlev": ([NAN, NAN, -80, -150], "m"), "depth_c": (50, "m"), **SEA},
        SIGMA_Z,
    ),
    (
        "ocean_sigma_z",
        {"sigma": [-0.2, -0.8, -1, -1], "zlev": ([-10, -40, -80, -150], "m"), "nsigma": 2}
        | {"depth_c": (50, "m"), **SEA},
        SIGMA_Z,
    ),
    (
        "ocean_double_sigma",
        {"sigma": [0.3, 0.9, 1.2, 1.8], "depth": (H, "m"), "z1": (100, "m"), "z2": (50, "m")}
        | {"a": 0.1, "href": (500, "m"), "k_c": 2},
        -np.stack([0.3 * F, 0.9 * F, F + 0.2 * (H - F), F + 0.8 * (H - F)]),
    ),
]


def parametric(scheme, terms):
    dataset = state({"k": 4}, k=np.arange(4.0))
    for term, given in terms.items():
        values, units = given if isinstance(given, tuple) else (given, "1")
        dataset[f"the_{term}"] = ([(), "k", ("lat", "lon")][np.ndim(values)], values, {"units": units})
    name = f"{scheme}_coordinate".replace("_g1_coordinate", "_coordinate_g1")
    dataset.k.attrs = {
        "standard_name": name.replace("_g2_coordinate", "_coordinate_g2"),
        "formula_terms": " ".join(f"{term}: the_{term}" for term in terms),
    }
    return dataset


def positions(dataset, kind, name="t", part="levels"):
    field = describe(dataset).field(name)
    return evaluate(getattr(field.vertical, part)[kind], dataset, field)[0, 0]


def at(variable="t", latitude=LAT[1], longitude=LON[1], units="m", **vertical):
    ((kind, values),) = vertical.items()
    ones = np.ones(len(values))
    columns = {"error": ones, "latitude": latitude * ones, "longitude": longitude * ones}
    return xr.Dataset(
        {name: ("obs", column) for name, column in columns.items()}
        | {"variable": variable, "value": ("obs", ones, {"units": "K"})}
        | {kind: ("obs", np.asarray(values, float), {"units": units})}
    )


@pytest.mark.parametrize(("scheme", "terms", "expected"), CASES)
@pytest.mark.parametrize("step", [1, -1])
def test_each_formula_in_either_order(scheme, terms, expected, step):
    dataset, expected = parametric(scheme, terms).isel(k=slice(None, None, step)), expected[::step]
    if "ps" in terms or "p0" in terms:
        assert_allclose(positions(dataset, "pressure"), expected, rtol=1e-13)
        return
    assert_allclose(positions(dataset, "altitude"), expected, rtol=1e-12)
    if scheme.startswith("ocean"):
        assert_allclose(positions(dataset, "depth"), ETA * ("eta" in terms) - expected, rtol=1e-12)
    else:
        assert_allclose(positions(dataset, "height"), expected - OROG - ETA * ("zsurf2" in terms), rtol=1e-12)


# cf-xarray 0.11 departs from CF for ocean s (it multiplies by tanh(a/2)) and g1 (s for S beside eta).
@pytest.mark.parametrize("case", [4, 5, 8])
def test_cf_xarray_agrees(case):
    dataset = parametric(*CASES[case][:2])
    decoded = dataset.copy(deep=True)
    decoded.k.attrs["computed_standard_name"] = "altitude"
    for name, standard_name in [
        ("eta", "sea_surface_height_above_geoid"),
        ("depth", "sea_floor_depth_below_geoid"),
        ("ztop", "altitude_at_top_of_atmosphere_model"),
    ]:
        if f"the_{name}" in decoded:
            decoded[f"the_{name}"].attrs["standard_name"] = standard_name
    decoded.cf.decode_vertical_coords(outnames={"k": "z"})
    assert_allclose(positions(dataset, "altitude"), decoded.z.transpose(*dataset.t.dims), rtol=1e-12)


@pytest.mark.parametrize("source", ["bounds", "twin"])
def test_the_end_levels_hold_to_the_floor_and_the_moving_surface(source):
    dataset, edges = parametric("ocean_sigma", {"sigma": S, **SEA}), np.array([-1, -0.7, -0.4, -0.2, 0])
    dataset.t[:] = np.arange(4)[:, None, None]
    if source == "bounds":
        dataset["sides"] = ("k", "two"), np.stack([edges[:-1], edges[1:]], axis=1)
        dataset.the_sigma.attrs["bounds"] = "sides"
    else:
        terms = "sigma: w eta: the_eta depth: the_depth"
        dataset["w"] = "w", edges[::-1], dataset.k.attrs | {"formula_terms": terms}
    assert_allclose(positions(dataset, "depth", part="edges"), -edges[:, None, None] * (H + ETA), atol=1e-12)
    floor = (H + ETA)[1, 1]
    assert_allclose(geoda.observe(dataset, at(depth=[-0.1, 0, floor, floor + 0.1])), [NAN, 3, 0, NAN])


@pytest.mark.parametrize(
    ("scheme", "terms", "kind", "expected"),
    [
        ("atmosphere_hybrid_sigma_pressure", {"b": -S, "ps": (PS, "Pa")}, "pressure", -K * PS),
        ("atmosphere_hybrid_sigma_pressure", {"a": -S, "p0": (1e3, "hPa")}, "pressure", -1e5 * K),
        ("atmosphere_hybrid_height", {"a": (S + 1, "km")}, "altitude", 1e3 * (K + 1)),
        (
            "atmosphere_sleve",
            {"a": S + 1, "b1": -S, "ztop": (2e4, "m"), "zsurf1": (OROG, "m")},
            "altitude",
            2e4 * (K + 1) - K * OROG,
        ),
        ("ocean_s", {"s": S, "depth": (H, "m")}, "altitude", K * H),
    ],
)
def test_a_term_that_is_left_out_is_zero(scheme, terms, kind, expected):
    assert_allclose(positions(parametric(scheme, terms), kind), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("scheme", "terms", "lacking"),
    [
        ("atmosphere_hybrid_height", {"a": (S + 1, "km"), "b": -S}, "orog"),
        ("atmosphere_sigma", {"sigma": -S, "ptop": (50, "hPa")}, "ps"),
        ("ocean_sigma", {"sigma": S, "zeta": (ETA, "m"), "depth": (H, "m")}, "eta"),
    ],
)
def test_a_misspelt_term_or_a_lost_field_is_not_taken_for_zero(scheme, terms, lacking):
    axis = describe(parametric(scheme, terms)).field("t").vertical
    assert not axis.levels
    assert f"the term {lacking!r} is not given" in axis.advice


def test_a_missing_term_is_named():
    dataset = parametric("ocean_sigma", {"sigma": S, **SEA}).drop_vars("the_depth")
    with pytest.raises(geoda.InputError, match=r"'the_depth', which is not in the state.*depth="):
        geoda.observe(dataset, at(depth=[5]))


def c_grid(offsets, shared_dims=False):
    """A sloping sea, with `u` at the given columns. Its value is its own depth, plus the member."""
    y, x = np.arange(4.0), np.arange(6.0)
    dataset = xr.Dataset(coords={"s": ("s", S, {"standard_name": "ocean_sigma_coordinate"})})
    dataset.s.attrs["formula_terms"] = "sigma: s eta: eta depth: h"
    for point, columns in [("t", x), ("u", offsets)]:
        dims = ("y", "x") if shared_dims else (f"y_{point}", f"x_{point}")
        north, east = np.meshgrid(y, columns, indexing="ij")
        dataset.coords[f"lat_{point}"] = dims, 50 + north + 0.1 * east, {"units": "degrees_north"}
        dataset.coords[f"lon_{point}"] = dims, east, {"units": "degrees_east"}
        floor, own = 100 + 50 * np.clip(east, 0, 5) + 7 * north, {"coordinates": f"lat_{point} lon_{point}"}
        values = -K * floor + np.arange(3)[:, None, None, None]
        dataset[point] = ("member", "s", *dims), values, {"units": "K", **own}
        if point == "t":
            dataset["h"], dataset["eta"] = ((dims, v, {"units": "m", **own}) for v in (floor, 0 * floor))
    return dataset


@pytest.mark.parametrize(
    ("offsets", "shared_dims"),
    [
        (np.arange(7) - 0.5, False),
        (np.arange(5) + 0.5, False),
        (np.arange(6) + 0.5, False),
        (np.arange(6) - 0.5, False),
        (np.arange(6) + 0.5, True),
    ],
)
def test_a_staggered_variable_has_the_levels_of_its_own_points(offsets, shared_dims):
    dataset = c_grid(offsets, shared_dims)
    lazy = dataset.chunk(dict.fromkeys(dataset.h.dims + dataset.u.dims[2:], 2))
    terms = describe(lazy).field("u").vertical.levels["depth"].terms
    assert all(term.read(lazy).chunks for term in terms)
    obs = at("u", 51.7, 2.2, depth=[40, 150])
    assert_allclose(geoda.observe(lazy, obs), np.arange(3)[:, None] + [40, 150], rtol=1e-12)
    taper = geoda.GaspariCohn(cutoff="300 km", vertical="60 m")
    eager, chunked = (geoda.assimilate(d, obs, localization=taper, outlier=None) for d in (dataset, lazy))
    xr.testing.assert_identical(eager.analysis, chunked.analysis.compute())
    assert (eager.analysis.u != dataset.u).any()


@pytest.mark.parametrize("columns", [4, 5])
def test_a_staggered_variable_may_store_its_dimensions_in_another_order(columns):
    dataset = c_grid(np.arange(5) + 0.5).isel(x_t=slice(columns), x_u=slice(columns))
    dataset["u"] = dataset.u.T
    obs = at("u", 51.7, 2.2, depth=[40, 150])
    assert_allclose(geoda.observe(dataset, obs), np.arange(3)[:, None] + [40, 150], rtol=1e-12)


def test_an_unrelated_grid_of_the_same_shape_lends_no_levels():
    with pytest.raises(geoda.InputError, match="depth of the levels of 'u' is unknown"):
        geoda.observe(c_grid(np.arange(6) + 2.0), at("u", 51.7, 3.2, depth=[40]))


@pytest.mark.parametrize("lazy", [False, True])
def test_the_feedback_at_staggered_points_follows_the_analysed_surface(lazy):
    dataset = c_grid(np.arange(5) + 0.5)
    dataset["eta"] = (dataset.eta + xr.DataArray([-1.0, 0, 2], dims="member")).assign_attrs(dataset.eta.attrs)
    obs = at("u", 51.7, 2.2, depth=[40])
    obs.value[:] = 43
    prior = dataset.chunk(x_t=2, x_u=2) if lazy else dataset
    result = geoda.assimilate(prior, obs, localization=geoda.GaspariCohn(cutoff="300 km"))
    expected = geoda.observe(result.analysis, obs).mean("member")
    assert_allclose(result.feedback["u"].analysis_mean, expected, rtol=1e-12)


def test_roms_at_its_own_depths(real_data):
    with xr.open_dataset(real_data / "grids" / "Nordic_subset_day1.nc") as roms:
        row, column = np.unravel_index(np.argmax(roms.h.values * roms.mask_rho.values), roms.h.shape)
        point = roms.isel(ocean_time=0, eta_rho=row, xi_rho=column)
        s, stretching, h, eta, hc = (point[name].values for name in ("s_rho", "Cs_r", "h", "zeta", "hc"))
        depths = -(eta + h) * (hc * s + h * stretching) / (hc + h)
        obs = at("temp", float(point.lat_rho), float(point.lon_rho), depth=depths)
        assert_allclose(geoda.observe(roms, obs), point.temp + 273.15, atol=1e-4)
