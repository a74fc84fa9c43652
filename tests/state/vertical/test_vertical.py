import pickle

import numpy as np
import pytest
import xarray as xr

from geoda.state.annotations import annotate
from geoda.state.layout import describe
from tests.state.states import evaluate, state

AP = np.array([0.0, 5000.0, 12000.0, 1000.0])  # Pa at the edges, surface first
B = np.array([1.0, 0.7, 0.2, 0.0])
PS = np.random.default_rng(0).uniform(8e4, 1.03e5, (2, 3, 4))
EDGES = (AP[:, None, None] + B[:, None, None] * PS[:, None])[:, None]
FLIP = slice(None, None, -1)


def middle(edges, axis=0):
    return (np.delete(edges, 0, axis) + np.delete(edges, -1, axis)) / 2


def axis_of(dataset):
    return describe(dataset).field("t").vertical


def pressures(dataset, name="t"):
    field = describe(dataset).field(name)
    formulas = pickle.loads(
        pickle.dumps([field.vertical.levels["pressure"], field.vertical.edges.get("pressure")])
    )
    return [formula and evaluate(formula, dataset, field) for formula in formulas]


def hybrid(form):
    dataset = state({"member": 2, "lev": 3})
    dataset["ps"] = (("member", "lat", "lon"), PS / 100, {"units": "hPa"})
    dataset["p0"] = ((), 1000.0, {"units": "hPa"})
    a, attributes = (AP, {"units": "Pa"}) if form != "fraction" else (AP / 1e5, {})
    terms = "ap: a{0} b: b{0} ps: ps" if form == "bounds" else "a: a{0} b: b{0} p0: p0 ps: ps"
    cf = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "units": "hPa"}
    dataset = dataset.assign(a=("lev", middle(a), attributes), b=("lev", middle(B)))
    dataset["lev"] = ("lev", middle(AP / 100 + 1000 * B), cf | {"formula_terms": terms.format("")})
    at_edges = cf | {"formula_terms": terms.format("i")}
    if form != "bounds":
        return dataset.assign(
            ai=("ilev", a, attributes), bi=("ilev", B), ilev=("ilev", AP / 100 + 1000 * B, at_edges)
        )
    dataset["lev"].attrs["bounds"] = "lev_bnds"
    for name, values, extra in (("ai", a, attributes), ("bi", B, {}), ("lev_bnds", B, at_edges)):
        dataset[name] = (("lev", "side"), np.stack([values[:-1], values[1:]], axis=1), extra)
    return dataset


@pytest.mark.parametrize(
    ("name", "values", "attributes", "kind", "expected", "surface_first"),
    [
        ("level", [850, 500], {"units": "millibars"}, "pressure", [85000, 50000], True),
        ("q", [50, 85], {"units": "kPa"}, "pressure", [50000, 85000], False),
        ("isobaricInhPa", [850, 500], {}, "pressure", [85000, 50000], True),
        ("pres", [10, 20], {"units": "dbar"}, "sea_pressure", [1e5, 2e5], True),
        ("q", [2, 1], {"units": "km", "standard_name": "altitude"}, "altitude", [2000, 1000], False),
        ("height", [10, 80], {"units": "m"}, "height", [10, 80], True),
        (
            "height",
            [10, 80],
            {"units": "m", "long_name": "height above sea level"},
            "altitude",
            [10, 80],
            True,
        ),
        ("height0", [2, 10], {"units": "m", "long_name": "height"}, "height", [2, 10], True),
        ("z_t", [500, 1500], {"units": "cm", "positive": "down"}, "depth", [5, 15], True),
        ("z", [-50, -5], {"units": "m", "positive": "up"}, "depth", [50, 5], False),
    ],
)
def test_fixed_levels(name, values, attributes, kind, expected, surface_first):
    dataset = state({name: 2}, **{name: (name, values, attributes)})
    axis = axis_of(dataset)
    assert (axis.dim, axis.size, list(axis.levels), axis.surface_first) == (name, 2, [kind], surface_first)
    np.testing.assert_allclose(axis.levels[kind].evaluate(), np.reshape(expected, (1, 1, 2, 1, 1)))
    single = axis_of(
        dataset.isel({name: 1}).assign_coords({name: ((), values[1], attributes | {"axis": "Z"})})
    )
    assert (single.dim, single.size) == (None, 1)
    assert single.levels[kind].evaluate().item() == pytest.approx(expected[1])


def test_bounds_give_edges_in_the_order_of_the_levels():
    dataset = state({"lev": 2}, lev=("lev", [800.0, 400.0], {"units": "hPa", "bounds": "b"}))
    dataset["b"] = (("lev", "side"), [[1000, 600], [600, 200]])
    assert pressures(dataset)[1].ravel().tolist() == [1e5, 6e4, 2e4]
    assert pressures(dataset.isel(lev=FLIP))[1].ravel().tolist() == [2e4, 6e4, 1e5]
    dataset["b"][1, 0] = 500
    assert pressures(dataset)[1] is None


@pytest.mark.parametrize("form", ["bounds", "fraction", "pressure as a"])
def test_hybrid_levels_and_edges(form):
    dataset = hybrid(form)
    joined = xr.concat([dataset.isel(member=0), dataset.isel(member=1)], "member", data_vars="all")
    for same in (dataset, dataset.transpose(), joined):
        levels, edges = (p if same["t"].dims[-1] == "lon" else p.swapaxes(3, 4) for p in pressures(same))
        np.testing.assert_allclose(levels, middle(EDGES, 2))
        np.testing.assert_allclose(edges, EDGES)
    flipped = dataset.isel(lev=FLIP)
    np.testing.assert_allclose(pressures(flipped)[1], EDGES[:, :, ::-1])
    assert (axis_of(dataset).surface_first, axis_of(flipped).surface_first) == (True, False)
    np.testing.assert_allclose(pressures(dataset.isel(lev=1))[0], middle(EDGES, 2)[:, :, 1:2])
    assert pressures(dataset.isel(lev=[0, 2]))[1] is None
    surface = describe(dataset).field("ps")
    assert (surface.vertical, surface.defines_coordinate) == (None, False)


def test_formula_terms_that_xarray_decoded(tmp_path):
    hybrid("bounds").to_netcdf(tmp_path / "hybrid.nc")
    np.testing.assert_allclose(
        pressures(xr.load_dataset(tmp_path / "hybrid.nc", decode_coords="all"))[1], EDGES
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop_vars("ps"), "'ps', which is not in the state"),
        (lambda d: d.drop_vars("ps").set_coords("a"), "'ps', which is not in the state"),
        (lambda d: d.assign(ps=d["ps"].drop_attrs(deep=False)), "'ps' has no units"),
        (lambda d: d.assign(a=d["a"].drop_attrs(deep=False)), "expected pressures in order"),
        (lambda d: d.assign(a=(d["a"] / 1e5).assign_attrs(units="Pa")), "values of a fraction"),
    ],
)
def test_a_broken_formula_gives_advice_and_never_nominal_pressures(spoil, message):
    axis = axis_of(spoil(hybrid("pressure as a")))
    assert (axis.dim, axis.levels) == ("lev", {})
    assert message in axis.advice
    assert "pressure_edges=" in axis.advice


def with_edges():
    dataset = hybrid("fraction")
    dataset["pe"] = (("member", "ilev", "lat", "lon"), EDGES[:, 0] / 200, {"units": "hPa"})
    return dataset


def test_named_edges_overrule_the_formula():
    dataset = annotate(with_edges(), pressure_edges="pe")
    levels, edges = pressures(dataset)
    np.testing.assert_allclose(edges, EDGES / 2)
    np.testing.assert_allclose(levels, middle(EDGES, 2) / 2)
    np.testing.assert_allclose(pressures(dataset, "pe")[0], EDGES / 2)
    np.testing.assert_allclose(pressures(dataset.isel(lev=FLIP))[1], EDGES[:, :, ::-1] / 2)
    np.testing.assert_allclose(pressures(dataset.isel(lev=FLIP, ilev=FLIP))[1], EDGES[:, :, ::-1] / 2)
    assert [name for name, field in describe(dataset).fields.items() if field.defines_coordinate] == ["pe"]


def test_named_edges_that_no_longer_fit_do_not_fall_back():
    dataset = annotate(with_edges(), pressure_edges="pe")
    for spoilt, message in (
        (dataset.drop_vars("pe"), "no longer"),
        (dataset.isel(lev=[0, 1]), "expected 3 edges"),
    ):
        assert not axis_of(spoilt).levels
        assert message in axis_of(spoilt).advice


def test_advice_points_at_a_likely_variable():
    assert "pressure_edges='pe'" in axis_of(with_edges().drop_vars("ps")).advice


def test_a_pressure_field_by_annotation_or_standard_name():
    dataset = state({"member": 2, "q": 3})
    dataset["p"] = (dataset["t"].dims, middle(EDGES, 2)[:, 0], {"units": "Pa"})
    assert describe(dataset).field("t").other_dims == ("q",)
    marked = dataset.assign(p=dataset["p"].assign_attrs(standard_name="air_pressure"))
    for told in (annotate(dataset, pressure="p"), marked):
        np.testing.assert_allclose(pressures(told)[0], middle(EDGES, 2))
        assert [field.defines_coordinate for field in describe(told).fields.values()] == [False, True]
    assert "'p', 'p2'" in axis_of(marked.assign(p2=marked["p"])).advice


def test_levels_of_unknown_meaning():
    dataset = state({"level": 2}, level=[850, 500])
    assert (axis_of(dataset).dim, axis_of(dataset).levels) == ("level", {})
    assert "units=" in axis_of(dataset).advice
    assert "pressure" in axis_of(annotate(dataset, units={"level": "hPa"})).levels
    assert "altitude" in axis_of(annotate(dataset, altitude="level", units={"level": "m"})).levels
    assert axis_of(annotate(state({"q": 2}), level_dim="q")).dim == "q"
    assert "level_dim=" in axis_of(state({"lev": 2, "layer": 2})).advice
    assert "in order" in axis_of(state({"lev": 3}, lev=("lev", [5, 9, 7], {"units": "hPa"}))).advice


def test_a_scalar_level_belongs_to_the_variables_that_list_it():
    dataset = state(height=((), 2.0, {"units": "m"}), p0=((), 1000.0, {"units": "hPa"}))
    dataset["msl"] = dataset["t"].copy()
    dataset["t"].encoding["coordinates"] = "height"
    assert list(axis_of(dataset).levels) == ["height"]
    assert describe(dataset).field("msl").vertical is None


def test_a_field_of_coordinates_is_known_by_positive_alone():
    dataset = state({"q": 3})
    depths = np.arange(36.0).reshape(3, 3, 4)
    dataset.coords["below"] = dataset["t"].dims, depths, {"units": "km", "positive": "DOWN"}
    field = describe(dataset).field("t")
    np.testing.assert_array_equal(
        evaluate(field.vertical.levels["depth"], dataset, field)[0, 0], 1e3 * depths
    )


@pytest.mark.parametrize(
    ("standard_name", "kinds"),
    [
        ("height_above_geopotential_datum", ["altitude"]),
        ("height_above_reference_ellipsoid", []),
        ("height_above_sea_floor", []),
    ],
)
def test_a_standard_name_overrules_the_name_height(standard_name, kinds):
    levels = "height", [10, 80], {"units": "m", "standard_name": standard_name}
    assert list(axis_of(state({"height": 2}, height=levels)).levels) == kinds
