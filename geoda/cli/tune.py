"""`geoda tune`: the settings of an analysis, chosen by cross-validation."""

import shlex
import textwrap
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import typer

import geoda
from geoda.cli import parsing
from geoda.cli.inputs import open_prior, open_set, prepare_set, set_requests
from geoda.cli.options import (
    CLUSTER,
    ENSEMBLE_METHODS,
    FILTER,
    PREPARATION,
    PRIOR,
    SETS,
    TABLES,
    Flag,
    Group,
    Parser,
)
from geoda.cli.terminal import progress
from geoda.cli.wording import in_flags, wording
from geoda.io.paths import expand_paths


def _candidates(metavar: str, help: str, parse: Parser = parsing.as_typed) -> Flag:
    def parse_each(flag: str, typed: Sequence[str]) -> list[Any]:
        return [parse(flag, text) for text in parsing.names(flag, typed)]

    return Flag(f"{metavar}[,...]", help, parse_each, repeats=True)


def _number_or_quantity(flag: str, text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_CANDIDATES = Group(
    "Candidates (several with commas; one fixes the setting; default: taken from the data)",
    {
        "cutoff": _candidates("DISTANCE", "Such as 200km,400km,800km."),
        "inflation": _candidates("FACTOR", "On the prior covariance.", parsing.number),
        "error_factor": _candidates("FACTOR", "On the observations' errors; 1 keeps them.", parsing.number),
        "static_weight": _candidates(
            "0..1", "The static covariance's share; 0 for no hybrid.", parsing.number
        ),
        "background_error": _candidates(
            "ERROR", "Its standard deviation, such as 1.5 or 20ppb.", _number_or_quantity
        ),
        "correlation": _candidates("DISTANCE", "Where its correlation reaches zero."),
    },
)
_FIXED = Group(
    "Settings that are not tuned",
    {
        "vertical": Flag("DISTANCE", "A vertical taper, such as 1.5lnp, 300hPa, 200m or 6levels."),
        "method": FILTER.flags["method"]._replace(help=f"{ENSEMBLE_METHODS}."),
        "variables": FILTER.flags["variables"]._replace(
            help="What the analysis will update. Default: all fields."
        ),
        "outlier": FILTER.flags["outlier"]._replace(
            help="Leave out beyond so many robust standard deviations. Default: 5."
        ),
        "window": FILTER.flags["window"],
    },
)
_SPELLINGS = _CANDIDATES.spellings() | _FIXED.spellings() | {"folds": "--folds", "block": "--block"}


@CLUSTER
@PRIOR
@TABLES
@PREPARATION
@SETS
@_FIXED
@_CANDIDATES
def tune(
    prior: Annotated[
        list[str],
        typer.Argument(metavar="PRIOR...", help="An ensemble, or a single field, as for assimilate."),
    ],
    obs: Annotated[
        list[str], typer.Option(metavar="FILE", help="A set of observations, as for assimilate. Repeatable.")
    ],
    folds: Annotated[int, typer.Option(metavar="COUNT", help="Parts that are withheld in turn.")] = 5,
    block: Annotated[
        str | None, typer.Option(metavar="DISTANCE", help="Withhold blocks so wide, instead of stations.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="NUMBER", help="Draws the folds.")] = 0,
    **options: Any,
) -> None:
    """Choose cutoff, inflation, errors and hybrid weight by cross-validation.

    \b
    geoda tune forecast.nc --obs stations.csv --variable t2m --value temp --units degC --error 1
    """
    from geoda.cluster import Resources
    from geoda.tuning.result import scores_text

    keywords = _FIXED.parsed(options) | _CANDIDATES.parsed(options)
    keywords.update(folds=folds, block=block, seed=seed)
    resources = Resources.checked(**CLUSTER.given(options))
    files, requests = expand_paths(prior), set_requests(obs, [], options)
    with resources.active(), wording(_SPELLINGS):
        state = open_prior(files, PRIOR.parsed(options))
        sets = [
            prepare_set(open_set(request), request, state, keywords.get("window")) for request in requests
        ]
        with progress(f"Cross-validating with {sum(each.sizes['obs'] for each in sets):,} observations"):
            tuning = geoda.tune(state, sets[0] if len(sets) == 1 else sets, **keywords)
        notes = list(map(in_flags, tuning.notes))

    print(scores_text(tuning.table), end="\n\n")
    for note in notes:
        print(textwrap.fill(note, 110, subsequent_indent="  ", break_on_hyphens=False))
    inputs = _input_flags(prior, obs, options)
    print(f"\nCommand:\ngeoda assimilate {shlex.join(inputs)} {tuning.flags} -o analysis.nc")
    print(f"\nPython:\n{tuning.python}\n\nTOML:\n{tuning.toml}")


def _input_flags(prior: Sequence[str], obs: Sequence[str], options: Mapping[str, Any]) -> list[str]:
    """What was typed about the files, which the analysis needs again."""
    words = [*prior, *(word for pattern in obs for word in ("--obs", pattern))]
    for group in (SETS, TABLES, PREPARATION, PRIOR, CLUSTER):
        for keyword, typed in group.given(options).items():
            for text in [typed] if isinstance(typed, str) else typed:
                words += [group.flag(keyword), text]
    return words
