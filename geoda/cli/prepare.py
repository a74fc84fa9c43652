"""`geoda prepare`: open, prepare and save one observation set."""

from pathlib import Path
from typing import Annotated, Any

import typer

from geoda.cli.inputs import open_prior, open_set, prepare_set, prior_keywords, set_request
from geoda.cli.options import PREPARATION, PRIOR, SETS, TABLES
from geoda.cli.reporting import say
from geoda.cli.wording import CommandError
from geoda.io.paths import expand_paths

_SET = SETS.for_one_set("Observations")
_STEPS = PREPARATION.for_one_set("Preparation, in this order")
_COLUMNS = TABLES.for_one_set("Position, time and spelling, where a file leaves them unclear")


@PRIOR
@_COLUMNS
@_STEPS
@_SET
def prepare(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="The observations, which become one set.")
    ],
    output: Annotated[str, typer.Option("--output", "-o", metavar="SET.nc", help="The prepared set.")],
    prior: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="The state, for --lapse-rate, --bias and --superob grid: a file or a quoted pattern. "
            "Repeatable.",
        ),
    ] = None,
    **options: Any,
) -> None:
    """Thin, average, correct or just convert observations, and save them as a set.

    \b
    geoda prepare S5P_*.nc --variable ch4 --error 15 \\
        --superob 100km --superob-correlation 0.5 -o methane.nc
    """
    from geoda._version import FORMAT_VERSION
    from geoda.io.staging import require_writable, staged

    request = set_request(files, [], _SET.given(options) | _COLUMNS.given(options) | _STEPS.given(options))
    keywords = prior_keywords(options)
    if keywords and not prior:
        raise CommandError(f"{PRIOR.flag(next(iter(keywords)))} describes the prior; give that with --prior.")
    target, prior_files = Path(output).expanduser(), expand_paths(prior) if prior else []
    if target.suffix.lower() not in (".nc", ".nc4", ".cdf"):
        raise CommandError(f"a set is saved as NetCDF, so -o takes a name such as set.nc; found {output!r}")
    require_writable([target], [*request.files, *prior_files])

    state = open_prior(prior_files, keywords) if prior_files else None
    prepared = prepare_set(open_set(request), request, state)
    with staged([target]) as (draft,):
        try:
            prepared.assign_attrs(geoda_format_version=FORMAT_VERSION).to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:  # how netCDF4 reports a full disk
            raise CommandError(f"cannot write {target}: {error}. Check the free space.") from None
    say(f"Wrote {target}, with {prepared['value'].size:,} records")
