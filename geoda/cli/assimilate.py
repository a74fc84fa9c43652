"""`geoda assimilate`: one analysis, from files to files."""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import geoda
from geoda.cli.inputs import distances, open_prior, open_set, prepare_set, set_requests
from geoda.cli.options import (
    CLUSTER,
    CORRELATION,
    ERROR_CORRELATION,
    FILTER,
    INFLATION,
    NOISE,
    PREPARATION,
    PRIOR,
    SETS,
    STATIC,
    TABLES,
    TAPER,
)
from geoda.cli.parsing import CommandError, TypedAmounts
from geoda.cli.tables import print_findings, print_summary, print_totals
from geoda.cli.terminal import progress, say
from geoda.cli.wording import in_flags, wording
from geoda.io.paths import expand_paths
from geoda.spelling import flag_name

if TYPE_CHECKING:
    import xarray as xr

_LISTED = 8
# What --tune chooses, or would have to allow for.
_TUNED = ("background_error", "static_weight", "error_factor", "ensemble", "covariance", "log_space")


@CLUSTER
@PRIOR
@ERROR_CORRELATION
@TABLES
@PREPARATION
@SETS
@NOISE
@INFLATION
@TAPER
@CORRELATION
@STATIC
@FILTER
def assimilate(
    prior: Annotated[
        list[str],
        typer.Argument(
            metavar="PRIOR...",
            help="An ensemble, in one file or many, or a single field. NetCDF, GRIB or Zarr.",
        ),
    ],
    obs: Annotated[
        list[str],
        typer.Option(metavar="FILE", help="A set of observations: a file or a quoted pattern. Repeatable."),
    ],
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="OUT.nc", help="Or OUT.zarr. Diagnostics and feedback go beside it."
        ),
    ] = None,
    restarts: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Write each member into a copy of its own files.")
    ] = None,
    templates: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE", help="The files that --restarts copies instead: one for all, or a quoted pattern."
        ),
    ] = None,
    withheld: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="More of a set, scored but not assimilated.")
    ] = None,
    compress: Annotated[bool, typer.Option("--compress", help="Compress the output, without loss.")] = False,
    no_members: Annotated[
        bool, typer.Option("--no-members", help="Write the mean and spread instead of the members.")
    ] = False,
    tune: Annotated[
        bool, typer.Option("--tune", help="First learn the covariance and the errors, as geoda tune does.")
    ] = False,
    **options: Any,
) -> None:
    """Combine an ensemble or one field with observations and write the analysis.

    \b
    geoda assimilate forecast.nc --obs stations.csv --variable t2m --value temp \\
        --units degC --error 1 --cutoff 1000km -o analysis.nc
    geoda assimilate field.nc --obs stations.csv --variable t2m --units K --error 1 \\
        --background-error 1.5 --correlation 500km -o analysis.nc

    An AMOUNT is a number, such as 1.5 or 20ppb, or FILE[:FIELD], or NAME=either for each variable.

    WEIGHTS are factors joined by *: numbers, area, mean, box(SOUTH,NORTH,WEST,EAST), FILE[:FIELD] or
    FILE:FIELD=REGION, as in --totals 'nino:sst=mean*box(-5,5,190,240)'.
    """
    from geoda.cluster import Resources
    from geoda.io.restarts.templates import require_netcdf
    from geoda.io.writers.output import is_zarr, writable_paths

    if output is None and restarts is None:
        raise typer.BadParameter("give -o OUT.nc, --restarts FOLDER or both.", param_hint="--output")
    if output is None and (compress or no_members):
        raise CommandError("--compress and --no-members apply to -o; restarts keep their files' own form.")
    if templates and restarts is None:
        raise CommandError("--templates names the files that --restarts FOLDER copies; give that too.")

    template_files = expand_paths(templates) if templates else []
    settings = _AnalysisFlags(options, len(obs), tuned=tune)
    ensemble, window = settings.keywords.get("ensemble", []), settings.keywords.get("window")
    resources = Resources.checked(**CLUSTER.given(options))

    prior_files = expand_paths(prior)
    requests = set_requests(obs, withheld or [], options)
    inputs = [*prior_files, *(path for request in requests for path in (*request.files, *request.withheld))]
    inputs += [*ensemble, *template_files, *settings.files]
    if output is not None:
        writable_paths(output, [], inputs, zarr=is_zarr(output), totals="totals" in settings.keywords)
    if restarts is not None:
        for path in template_files or prior_files:
            require_netcdf(path)

    with resources.active(), wording(settings.spellings):
        keywords = PRIOR.parsed(options)
        # With a fixed ensemble, --member-dim can only be about that.
        own = {key: each for key, each in keywords.items() if not (ensemble and key == "member_dim")}
        state = open_prior(prior_files, own)
        function = settings.choose(state, prior_files[0])
        if no_members and function is not geoda.assimilate:
            raise CommandError(f"{prior_files[0]} is a single field, which takes no --no-members.")
        sets = [prepare_set(open_set(request), request, state, window) for request in requests]
        arguments = settings.arguments(function, state, sets)
        if tune:
            arguments = _tuned(state, sets, arguments)
        if ensemble:
            arguments["ensemble"] = open_prior(ensemble, keywords)
        form: dict[str, Any] = {"members": not no_members, "compress": compress, "templates": template_files}
        analyse(state, sets, arguments, output, function=function, restarts=restarts, **form)


def _tuned(prior: "xr.Dataset", sets: Sequence["xr.Dataset"], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that were given, with those that `tune` chooses. It says what it found."""
    given = {key: each for key, each in given.items() if key not in ("localization", "error_correlation")}
    shared = {key: given[key] for key in ("method", "variables", "outlier", "window", "seed") if key in given}
    with progress(f"Tuning with {sum(each.sizes['obs'] for each in sets):,} observations"):
        tuning = geoda.tune(prior, list(sets), **shared)
    for note in tuning.notes:
        print(textwrap.fill(in_flags(note), 110, subsequent_indent="  ", break_on_hyphens=False))
    print(f"To repeat this analysis without tuning: {tuning.flags}\n")
    return tuning.keywords | given


def analyse(
    prior: "xr.Dataset",
    sets: Sequence["xr.Dataset"],
    settings: Mapping[str, Any],
    output: str | Path | None,
    *,
    function: Callable[..., "geoda.Result"] | None = None,
    restarts: str | None = None,
    templates: Sequence[Path] = (),
    members: bool = True,
    compress: bool = False,
) -> None:
    """Compute and write an analysis, showing its progress and then its table and findings."""
    from geoda.io.writers.output import is_zarr

    with progress(f"Assimilating {sum(each.sizes['obs'] for each in sets):,} observations") as advance:
        result = (function or geoda.assimilate)(prior, list(sets), **settings)
        apart = output is None or bool(templates)  # One computation serves only the prior's own files.
        written = []
        if output is not None:
            write = result.to_zarr if is_zarr(output) else result.to_netcdf
            folder = None if apart else restarts
            written += write(output, members=members, compress=compress, restarts=folder, progress=advance)
        if apart and restarts is not None:
            written += result.to_restarts(restarts, templates=list(templates) or None, progress=advance)
    shown = len(written) if len(written) <= _LISTED else _LISTED - 1
    for path in written[:shown]:
        say(f"Wrote {path}")
    if rest := written[shown:]:
        say(f"Wrote {len(rest)} more files, up to {rest[-1]}")
    print()
    print_summary(result.summary())
    print_totals(result.totals)
    print_findings(result.findings())


class _AnalysisFlags:
    """The flags of an analysis as its keywords, checked as far as they can be before any file is opened."""

    def __init__(self, options: Mapping[str, Any], sets: int, *, tuned: bool = False) -> None:
        from geoda.methods.choice import METHODS, SINGLE_STATE

        self.keywords, self._tuned = FILTER.parsed(options) | STATIC.parsed(options), tuned
        for group in (FILTER, STATIC, CORRELATION, TAPER, INFLATION, ERROR_CORRELATION) if tuned else ():
            for keyword in group.given(options):
                if keyword in _TUNED or (group.within and group is not INFLATION):
                    raise CommandError(
                        f"--tune does not go with {group.flag(keyword)}. Leave out one of them, or give "
                        "candidates to `geoda tune`."
                    )
        if tuned and INFLATION.given(options):
            raise CommandError("--tune chooses the inflation. Leave out its flags, or --tune.")
        self._method = self.keywords.pop("method", None)
        if not callable(self._method) and self._method not in (None, *METHODS, SINGLE_STATE):
            raise CommandError(
                f"--method must be one of {', '.join((*METHODS, SINGLE_STATE))}, or a function as "
                f"file.py:name; found {self._method!r}."
            )
        tapers = TAPER.parsed_by_set(options, sets)
        self._has_cutoff = ["cutoff" in own for own in tapers]
        # For each keyword, a value or None for each set.
        self._by_set: dict[str, list[Any]] = {"localization": list(map(_localization, tapers))}
        with wording(ERROR_CORRELATION.spellings()):
            self._by_set["error_correlation"] = [
                geoda.ErrorCorrelation(**own) if own else None
                for own in ERROR_CORRELATION.parsed_by_set(options, sets)
            ]
        for group in (FILTER, STATIC):
            shares = group.parsed_by_set(options, sets)
            self._by_set |= {key: [own.get(key) for own in shares] for each in shares for key in each}
        self._inflation = INFLATION.parsed(options)
        if noise := distances(NOISE, NOISE.parsed(options)):
            self._inflation["additive_correlation"] = noise
        if correlation := distances(CORRELATION, CORRELATION.parsed(options)):
            self.keywords["correlation"] = correlation
        # The library has one word for the vertical distance of them all.
        layered = [each for each in (TAPER, CORRELATION, NOISE) if "vertical" in each.given(options)]
        self.spellings = {"vertical": " and ".join(each.flag("vertical") for each in layered or [TAPER])}

    @property
    def files(self) -> list[Path]:
        """The files that hold the fields given as amounts, weights and covariances."""
        from geoda.io.totals import files_of

        given = (*self.keywords.values(), *self._inflation.values())
        amounts = [path for each in given if isinstance(each, TypedAmounts) for path in each.files]
        return [*amounts, *files_of(self.keywords.get("totals")), *files_of(self.keywords.get("covariance"))]

    def choose(self, prior: "xr.Dataset", path: Path) -> Callable[..., "geoda.Result"]:
        """The library's function for this prior, if the flags suit it."""
        from geoda.methods.choice import SINGLE_STATE
        from geoda.state.layout import describe

        layout, given = describe(prior), self.keywords.keys()
        member_dim = layout.member_dim
        if member_dim is not None:
            single = _not_taken_by(geoda.assimilate, [*FILTER.flags, *STATIC.flags])
            if self._method == SINGLE_STATE or given & single:
                *flags, last = f"--method {SINGLE_STATE}", *map(flag_name, single)
                raise CommandError(
                    f"{', '.join(flags)} and {last} are for a single field, but "
                    f"{path} is an ensemble, of {prior.sizes[member_dim]} along {member_dim!r}. Leave them "
                    "out; with an ensemble, --background-error and --correlation give a hybrid."
                )
        elif self._method not in (None, SINGLE_STATE) or not (
            self._tuned or given & {"background_error", "correlation", "covariance", "ensemble"}
        ):
            raise CommandError(
                f"{path}: none of its dimensions {dict(prior.sizes)} is recognised as the members. For an "
                "ensemble, give one file per member, name the dimension with --member-dim (a time dimension "
                "will do), or make members with `geoda perturb`. To update a single field, "
                "give --background-error and --correlation, as in --background-error 1.5 --correlation "
                "500km, or a fixed --ensemble."
            )
        else:
            tapered = "ensemble" in given or any(self._by_set["localization"])
            unfit = [
                *map(flag_name, _not_taken_by(geoda.optimal_interpolation, [*given, *self._by_set])),
                *(
                    INFLATION.flag(key)
                    for key in self._inflation
                    if key not in ("factor", "additive_correlation")
                ),
                *(["--cutoff"] if any(self._has_cutoff) and not tapered else []),
            ]
            if unfit:
                raise CommandError(f"{path} is a single field, which takes no {' or '.join(unfit)}.")
        # No taper applies to a state of parameters alone.
        if (
            layout.fields
            and not self._tuned
            and (member_dim or "ensemble" in given)
            and not all(self._has_cutoff)
        ):
            raise CommandError(
                "say how far each set's observations reach, such as --cutoff 1000km, or --cutoff none for "
                "no limit."
            )
        return geoda.assimilate if member_dim else geoda.optimal_interpolation

    def arguments(
        self, function: Callable[..., Any], prior: "xr.Dataset", sets: Sequence["xr.Dataset"]
    ) -> dict[str, Any]:
        """The keywords for the chosen function and the opened sets. Those not given keep their defaults."""
        from geoda.io.totals import read_covariance, read_totals
        from geoda.stages.problem import named_sets

        keywords, inflation = _read(self.keywords), _read(self._inflation)
        if "totals" in keywords:
            keywords["totals"] = read_totals(keywords["totals"], prior)
        if "covariance" in keywords:
            keywords["covariance"] = read_covariance(keywords["covariance"])
        if self._method and function is geoda.assimilate:
            keywords["method"] = self._method
        if inflation.keys() == {"factor"} and isinstance(inflation["factor"], float):
            keywords["inflation"] = inflation["factor"]
        elif inflation:
            keywords["inflation"] = geoda.Inflation(**inflation)
        for keyword, values in self._by_set.items():
            if keyword != "affects" and all(each == values[0] for each in values):
                keywords[keyword] = values[0]
            else:
                named = zip((each.name for each in named_sets(sets)), values, strict=True)
                keywords[keyword] = {
                    name: each for name, each in named if each is not None or keyword == "localization"
                }
        return keywords


def _not_taken_by(function: Callable[..., Any], keywords: Sequence[str]) -> list[str]:
    return [keyword for keyword in keywords if keyword not in inspect.signature(function).parameters]


def _localization(typed: Mapping[str, str]) -> "geoda.GaspariCohn | None":
    if typed.get("cutoff", "").lower() != "none":
        return distances(TAPER, typed)
    if others := [TAPER.flag(keyword) for keyword in typed if keyword != "cutoff"]:
        raise CommandError(
            f"--cutoff none means no localization, so it cannot go with {' and '.join(others)}. Drop one."
        )
    return None


def _read(given: Mapping[str, Any]) -> dict[str, Any]:
    return {key: each.read() if isinstance(each, TypedAmounts) else each for key, each in given.items()}
