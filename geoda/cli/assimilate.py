"""`geoda assimilate`: one analysis, from files to files."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import geoda
from geoda.cli.inputs import open_prior, open_set, prepare_set, prior_keywords, set_requests
from geoda.cli.method import Method
from geoda.cli.method_options import CORRELATION, ERROR_CORRELATION, FILTER, INFLATION, NOISE, STATIC, TAPER
from geoda.cli.options import CLUSTER, PREPARATION, PRIOR, SETS, TABLES, Group
from geoda.cli.progress import progress
from geoda.cli.reporting import say
from geoda.cli.tables import print_findings, print_summary
from geoda.cli.wording import CommandError, wording
from geoda.io.paths import expand_paths

if TYPE_CHECKING:
    import xarray as xr

_LISTED = 8


def _option(panel: Group, flag: str, metavar: str | None, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel=panel.title)


@CLUSTER
@PRIOR
@ERROR_CORRELATION
@TABLES
@PREPARATION
@SETS
@NOISE
@INFLATION
@CORRELATION
@STATIC
@FILTER
@TAPER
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
    huber: Annotated[
        float | None,
        _option(FILTER, "--huber", "LIMIT", "Give less weight beyond so many standard deviations."),
    ] = None,
    window: Annotated[
        tuple[str, str] | None, _option(FILTER, "--window", "START END", "Use START < time <= END.")
    ] = None,
    rotate: Annotated[
        bool, _option(FILTER, "--rotate", None, "Mix the anomalies by a random rotation.")
    ] = False,
    maps: Annotated[
        bool, _option(FILTER, "--maps", None, "Map degrees of freedom, information and spread reduction.")
    ] = False,
    seed: Annotated[int | None, _option(FILTER, "--seed", "NUMBER", "For random draws. Default: 0.")] = None,
    analysis_error: Annotated[
        bool, _option(STATIC, "--analysis-error", None, "Add its standard deviation to the diagnostics.")
    ] = False,
    ensemble: Annotated[
        list[str] | None,
        _option(
            STATIC, "--ensemble", "FILE", "Fixed members for a single field: a file or a quoted pattern."
        ),
    ] = None,
    **options: Any,
) -> None:
    """Combine an ensemble or one field with observations and write the analysis.

    \b
    geoda assimilate forecast.nc --obs stations.csv --variable t2m --value temp \\
        --units degC --error 1 --cutoff 1000km -o analysis.nc
    geoda assimilate field.nc --obs stations.csv --variable t2m --units K --error 1 \\
        --background-error 1.5 --correlation 500km -o analysis.nc

    An AMOUNT is a number, such as 1.5 or 20ppb, or FILE[:FIELD], or NAME=either for each variable.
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
    ensemble_files = expand_paths(ensemble) if ensemble else []
    typed: dict[str, Any] = {"huber": huber, "window": window, "rotate": rotate, "seed": seed}
    typed |= {"maps": maps, "analysis_error": analysis_error, "ensemble": ensemble_files or None}
    method = Method(options, typed, sets=len(obs))
    resources = Resources.checked(**CLUSTER.given(options))

    prior_files = expand_paths(prior)
    requests = set_requests(obs, withheld or [], options)
    inputs = [*prior_files, *(path for request in requests for path in (*request.files, *request.withheld))]
    inputs += [*ensemble_files, *template_files, *method.files]
    if output is not None:
        writable_paths(output, [], inputs, zarr=is_zarr(output))
    if restarts is not None:
        for path in template_files or prior_files:
            require_netcdf(path)

    with resources.active(), wording(method.spellings):
        keywords = prior_keywords(options)
        # With a fixed ensemble, --member-dim can only be about that.
        own = {key: each for key, each in keywords.items() if not (ensemble and key == "member_dim")}
        state = open_prior(prior_files, own)
        function = method.choose(state, prior_files[0])
        if no_members and function is not geoda.assimilate:
            raise CommandError(f"{prior_files[0]} is a single field, which takes no --no-members.")
        sets = [prepare_set(open_set(request), request, state, window) for request in requests]
        settings = method.keywords(function, sets)
        if ensemble:
            settings["ensemble"] = open_prior(ensemble_files, keywords)
        form: dict[str, Any] = {"members": not no_members, "compress": compress, "templates": template_files}
        analyse(state, sets, settings, output, function=function, restarts=restarts, **form)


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
    print_findings(result.findings())
