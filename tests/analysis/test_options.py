"""Every option at its neutral value changes no bit, and at another it changes the result or is refused."""

import inspect
import warnings
from dataclasses import fields

import numpy as np
import pytest

import geoda
from geoda import ErrorCorrelation, GaspariCohn, Inflation
from tests import cases

TAPER, OTHER = GaspariCohn(cutoff="1500 km"), GaspariCohn(cutoff="900 km")
STATIC = {"background_error": 1.0, "correlation": TAPER}
PRIOR = cases.state(hours=[0, 6], members=5)
OBS = cases.scattered(PRIOR, "t", 25)
FIXED = {"ensemble": PRIOR, "localization": TAPER}

# By option: the settings that it needs, its neutral values, and others.
SHARED = {
    "outlier": ({}, [None, 1e9], [0.5]),
    "window": ({}, [("2024", "2025")], [("2024", "2024-03-01T03:00")]),
    "buddy": ({}, [None, 1e9], [0.3]),
    "neighbours": (STATIC, [None], [4]),
    "huber": ({}, [1e9], [0.5]),
    "operators": ({}, [{}, {"t": lambda t: t}], [{"t": lambda t: t + 1}]),
    "error_correlation": (
        {},
        [{}, ErrorCorrelation(cutoff="900 km", independent=1.0)],
        [ErrorCorrelation(cutoff="900 km", independent=0.5)],
    ),
    "error_factor": ({}, [1, {}, {"t": 1.0}], [2.0, {"t": 0.5}]),
    "bounds": ({}, [{}, {"t": (None, None)}, {"t": (0, 999)}], [{"t": (280, None)}]),
    "log_space": ({}, [[]], ["t"]),
    "maps": ({}, [False], [True]),
    "totals": ({}, [None, {}, {"all": {"t": 1.0}}], []),
    "background_error": (STATIC, [{"t": 1.0}, 1 + 0 * PRIOR.lat.drop_attrs()], [2.0]),
    "correlation": (STATIC, [GaspariCohn(cutoff="1.5e6 m")], [OTHER]),
}
TAPERS = [
    None,
    OTHER,
    GaspariCohn(cutoff="1500 km", vertical="1 lnp"),
    GaspariCohn(cutoff="1500 km", time="9 h"),
]
INFLATIONS = {
    "additive": Inflation(additive=0.3, additive_correlation=OTHER),
    "factor": Inflation(factor={"t": 1.1}),
    "adaptive": Inflation(adaptive=0.1),
    "rtpp": Inflation(rtpp=0.5),
    "rtps": Inflation(rtps=0.5),
    "capped": Inflation(capped=1.1),
}
NO_INFLATIONS = [1.0, Inflation(), Inflation(factor={"t": 1.0}, additive=0.0, additive_correlation=OTHER)]
OPTIONS = {
    "assimilate": SHARED
    | {
        "localization": ({}, [{"t": TAPER}], TAPERS),
        "method": ({}, ["letkf"], ["denkf", "lenkf", "enkf"]),
        "variables": ({}, [["t2m", "t"]], ["t", "t2m"]),
        "inflation": ({}, NO_INFLATIONS, [1.1, 0.9, *INFLATIONS.values()]),
        "seed": ({"method": "lenkf"}, [0], [1]),
        "affects": ({}, [{}, {"t": ["t", "t2m"]}], [{"t": "t"}, {"t": "t2m"}]),
        "rotate": ({}, [False], [True]),
        "background_error": (STATIC, [{"t": 1.0}], [2.0]),
        "static_weight": (STATIC, [0.5], [0.0, 1.0]),
    },
    "optimal_interpolation": SHARED
    | {
        "analysis_error": ({}, [False], [True, np.True_]),
        "maps": ({}, [False], [True, np.True_]),
        "variables": (FIXED, [["t2m", "t"]], ["t"]),
        "ensemble": ({}, [None], [PRIOR]),
        "covariance": ({}, [None, {}], []),  # Only parameters take one: see test_linear.
        "localization": (FIXED, [{"t": TAPER}], TAPERS),
        "inflation": (FIXED, [1.0], [0.5]),
        "static_weight": (FIXED, [0.5], [0.0, 1.0]),
    },
}


def run(call, observations=OBS, **settings):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*were clipped")
        if call == "assimilate":
            return geoda.assimilate(PRIOR, observations, **{"localization": TAPER} | settings)
        return geoda.optimal_interpolation(PRIOR.isel(member=0, drop=True), observations, **STATIC | settings)


@pytest.mark.parametrize("call", OPTIONS)
def test_no_option_is_left_out(call):
    parameters = inspect.signature(getattr(geoda, call)).parameters.values()
    assert {each.name for each in parameters if each.kind is each.KEYWORD_ONLY} == set(OPTIONS[call])
    assert {each.name for each in fields(Inflation)} == {*INFLATIONS, "additive_correlation"}


@pytest.mark.parametrize(("call", "option"), [(call, option) for call in OPTIONS for option in OPTIONS[call]])
def test_only_a_neutral_value_changes_nothing(call, option):
    needed, neutral, others = OPTIONS[call][option]
    usual = run(call, **needed)
    for value in neutral:
        assert run(call, **needed | {option: value}).analysis.identical(usual.analysis), value
    for value in others:
        found = run(call, **needed | {option: value})
        assert not found.analysis.equals(usual.analysis) or set(found.diagnostics) > set(usual.diagnostics)


@pytest.mark.parametrize("call", OPTIONS)
def test_an_error_factor_equals_larger_errors(call):
    larger = OBS.assign(error=OBS.error.copy(data=3 * OBS.error.data))
    found, expected = run(call, error_factor=3), run(call, observations=larger)
    assert found.analysis.identical(expected.analysis)
    assert found.feedback["t"].equals(expected.feedback["t"])
    for wrong, message in [
        (0, "above zero"),
        ("2", "above zero"),
        ({"x": 2}, "not among"),
    ]:
        with pytest.raises(geoda.InputError, match=f"error_factor=.*{message}"):
            run(call, error_factor=wrong)


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_an_error_factor_does_not_turn_a_fill_value_into_an_error(key):
    errors = np.where(np.arange(25) == 3, 9999.0, 1.0)
    found = run("assimilate", OBS.assign(error=("obs", errors, {key: 9999.0})), error_factor=2)
    assert found.feedback["t"].status[3] == geoda.Status.INCOMPLETE


def test_feedback_that_is_fed_back_in_is_not_scaled_twice_in_silence(tmp_path):
    with pytest.warns(geoda.GeodaWarning, match="already include any error_factor"):
        run("assimilate", run("assimilate", error_factor=2).feedback["t"], error_factor=2)
    unscaled = geoda.open_observations(run("assimilate").to_netcdf(tmp_path / "a.nc")[-1], variable="t")
    run("assimilate", unscaled, error_factor=2)


def test_feedback_that_is_fed_back_in_keeps_nothing_of_the_earlier_analysis(tmp_path):
    own = OBS.assign(degrees_of_freedom=("obs", np.ones(25)))  # as MOPITT's sets have
    path = run("assimilate", own, huber=1.0).to_netcdf(tmp_path / "a.nc")[-1]
    again = run("optimal_interpolation", geoda.open_observations(path, variable="t")).feedback["t"]
    assert set(again.variables) == set(run("optimal_interpolation", own).feedback["t"].variables)
    assert not {"geoda_settings", "geoda_method"} & set(again.attrs)


@pytest.mark.parametrize("factor", [20, {"t": 20}])
def test_advice_on_the_errors_allows_for_their_factor(factor):
    close = OBS.assign(value=geoda.observe(PRIOR.isel(member=0), OBS).reset_coords(drop=True), error=0.5)

    def advice(observations, **settings):
        found = run("assimilate", observations, **settings).findings()
        return next(each.advice for each in found if each.kind == "error_too_large")

    wanted = float(advice(close.assign(error=10.0)).split("an error of ")[1].split()[0])
    advised = float(advice(close, error_factor=factor).split("an error factor of ")[1].split(",")[0])
    assert 0.5 * advised == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize(
    ("call", "weight", "blend", "alone"),
    [
        ("assimilate", 0.0, STATIC, {}),
        ("optimal_interpolation", 1.0, FIXED, {}),
        ("optimal_interpolation", 0.0, FIXED, FIXED | dict.fromkeys(STATIC)),
    ],
)
def test_a_covariance_without_weight_has_no_part(call, weight, blend, alone):
    assert run(call, static_weight=weight, **blend).analysis.identical(run(call, **alone).analysis)


@pytest.mark.parametrize(
    ("call", "settings"),
    [
        ("assimilate", {"static_weight": 0.5}),
        ("assimilate", {"correlation": OTHER}),
        ("assimilate", {"background_error": 1.0}),
        ("optimal_interpolation", {"static_weight": 0.5}),
        ("optimal_interpolation", {"inflation": 1.1}),
        ("optimal_interpolation", {"localization": TAPER}),
        ("optimal_interpolation", {"variables": "t2m"}),
    ],
)
def test_an_option_that_could_have_no_effect_is_refused(call, settings):
    with pytest.raises(geoda.InputError, match=f"{next(iter(settings))}="):
        run(call, **settings)


def test_one_amount_for_unlike_units_names_two_variables_however_many_there_are():
    state = PRIOR.assign({f"q{n}": PRIOR.t2m.assign_attrs(units="1") for n in range(40)})
    with pytest.raises(geoda.InputError, match=r"differ, such as 't' \(K\) and 'q0' \(1\)\. Give"):
        geoda.perturb(state, spread=1.0, correlation=TAPER)
