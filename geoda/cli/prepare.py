"""The commands that make inputs for an analysis: `geoda prepare` a set, `geoda perturb` an ensemble."""

from pathlib import Path
from typing import Annotated, Any

import typer

import geoda
from geoda.cli.inputs import distances, open_prior, open_set, prepare_set, set_request
from geoda.cli.options import CLUSTER, CORRELATION, ONE_SET, ONE_TABLE, PREPARATION, PRIOR
from geoda.cli.parsing import CommandError, TypedAmounts
from geoda.cli.terminal import progress, say
from geoda.cli.wording import wording
from geoda.errors import listing
from geoda.io.paths import expand_paths

_STEPS = PREPARATION.for_one_set("Preparation, in this order")
_CORRELATION = CORRELATION.for_one_set("The noise (--correlation is required for a field)")
_AMOUNT_HELP = (
    "An AMOUNT is a number, such as 1.5 or 20ppb, or FILE[:FIELD], or NAME=either for each variable."
)


@PRIOR
@ONE_TABLE
@_STEPS
@ONE_SET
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

    (own,), (table,), (steps,) = (group.parsed_by_set(options) for group in (ONE_SET, ONE_TABLE, _STEPS))
    request = set_request(files, [], own | table, steps)
    keywords = PRIOR.parsed(options)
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


@CLUSTER
@PRIOR
@_CORRELATION
def perturb(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="One state, or an ensemble.")],
    spread: Annotated[
        list[str], typer.Option(metavar="AMOUNT", help=f"The standard deviation. {_AMOUNT_HELP}")
    ],
    output: Annotated[str, typer.Option("--output", "-o", metavar="OUT.nc", help="Or OUT.zarr.")],
    members: Annotated[
        int | None, typer.Option(metavar="COUNT", help="How many to make. Leave it out for an ensemble.")
    ] = None,
    lognormal: Annotated[
        bool, typer.Option("--lognormal", help="Multiply by a factor whose logarithm has that spread.")
    ] = False,
    seed: Annotated[int, typer.Option(metavar="NUMBER", help="For the random draws.")] = 0,
    compress: Annotated[bool, typer.Option("--compress", help="Compress the output, without loss.")] = False,
    **options: Any,
) -> None:
    """Make an ensemble from one field, with smooth random perturbations.

    \b
    geoda perturb field.nc --spread t2m=1.5 --correlation 500km --members 40 -o ensemble.nc
    """
    from geoda.cluster import Resources
    from geoda.io.writers.output import is_zarr, write_state
    from geoda.state.layout import describe

    amounts = TypedAmounts.parse("--spread", spread)
    correlation = distances(_CORRELATION, _CORRELATION.given(options))
    paths = expand_paths(files)
    with Resources.checked(**CLUSTER.given(options)).active():
        state = open_prior(paths, PRIOR.parsed(options))
        fields = describe(state).fields
        if correlation is None and any(name is None or name in fields for name in amounts.entries) and fields:
            raise CommandError("say how smooth the perturbations are, such as --correlation 500km.")
        flags = {keyword: f"--{keyword}" for keyword in ("spread", "members", "lognormal")}
        with wording(flags | {"vertical": _CORRELATION.flag("vertical")}):
            chosen: dict[str, Any] = {"members": members, "lognormal": lognormal, "seed": seed}
            ensemble = geoda.perturb(state, spread=amounts.read(), correlation=correlation, **chosen)
        # One spread is for every field, which in a model's file can be more than was meant.
        changed = [name for name in state.data_vars if ensemble[name].data is not state[name].data]
        with progress(f"Perturbing {listing(changed)}") as advance:
            written = write_state(
                output,
                ensemble,
                title="geoda perturbed ensemble",
                settings={"spread": "; ".join(spread), "correlation": str(correlation), **chosen},
                sources=[*paths, *amounts.files],
                zarr=is_zarr(output),
                compress=compress,
                progress=advance,
            )
    say(f"Wrote {written}")
