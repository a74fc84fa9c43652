"""The names inside what geoda returns: variables, dimensions and labels, as lines of text."""

import typing
import warnings

import geoda
from geoda.diagnostics.feedback import Kind, Severity
from tests import cases


def dataset_lines(name, dataset):
    for key, variable in dataset.variables.items():
        yield f"{name}[{key}] on {', '.join(variable.dims) or 'nothing'}"
        if key in ("use", "status") and variable.dims == (key,):
            yield from (f"{name}[{key}] has {label}" for label in variable.values)


def results():
    """With every setting that adds to a result."""
    prior = cases.state(members=5)[["t"]]
    sets, taper = cases.scattered(prior, "t", 25), geoda.GaspariCohn(cutoff="1500 km")
    field, static = prior.isel(member=0, drop=True), {"background_error": 1.0, "correlation": taper}
    adding = {"huber": 2.0, "maps": True, "bounds": {"t": (0, None)}}
    ensemble = geoda.assimilate(
        prior, sets, localization=taper, inflation=geoda.Inflation(adaptive=0.1), **adding
    )
    single = geoda.optimal_interpolation(field, sets, **static, **adding)
    for name, result in (("assimilate", ensemble), ("optimal_interpolation", single)):
        yield f"{name}.diagnostics", result.diagnostics.drop_vars(prior.coords, errors="ignore")
        yield f"{name}.feedback", result.feedback["t"]
        yield f"{name}.summary", result.summary()
    yield "statistics", (plain := ensemble.statistics())
    for by in ("level", "region"):
        yield f"statistics by {by}", ensemble.statistics(by=by).drop_vars(plain.variables)
    yield "impact.by_set", geoda.impact(geoda.assimilate(prior, sets, localization=taper), field).by_set
    fixed = {"cutoff": "1500 km", "correlation": "1500 km", "inflation": 1, "error_factor": 1}
    yield "tune.table", geoda.tune(prior, sets, **fixed, static_weight=0.5, folds=2).table


def output_lines():
    yield from (f"> Finding.kind can be {each}" for each in typing.get_args(Kind))
    yield from (f"> Finding.severity can be {each}" for each in typing.get_args(Severity))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geoda.GeodaWarning)
        datasets = dict(results())
    for name, dataset in datasets.items():
        yield from dataset_lines(f"> {name}", dataset)
