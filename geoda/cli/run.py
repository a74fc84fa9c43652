"""`geoda run`: a reanalysis from a configuration file."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

import geoda
from geoda.cli.options import CLUSTER
from geoda.cli.parsing import CommandError
from geoda.cli.tables import print_results
from geoda.cli.terminal import cycle_progress, if_stopped, say
from geoda.cli.wording import wording

if TYPE_CHECKING:
    from geoda.cycling.loop.running import Run
    from geoda.cycling.schema import Config

_JOB_KEYS = ("jobqueue", "jobs", "job")
# A flag that says where to compute replaces the file's other answers to that.
_REPLACED = {"workers": ("scheduler", *_JOB_KEYS), "scheduler": ("workers", "memory_limit", *_JOB_KEYS)}


@CLUSTER
def run(
    config: Annotated[str, typer.Argument(metavar="CONFIG.toml", help="The settings.")],
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="DIR", help="Replaces output.folder.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the plan and list missing inputs; write nothing.")
    ] = False,
    **options: Any,
) -> None:
    """Run a reanalysis from a file of settings, or resume it.

    \b
    geoda run data/reanalysis.toml

    The flags below replace the table [cluster].
    """
    from geoda.cycling.loop.running import run_for

    if output == "":
        raise typer.BadParameter("name a folder.", param_hint="--output")
    flags = CLUSTER.given(options)
    tables: dict[str, Any] = {} if output is None else {"output": output}
    if flags:
        tables["cluster"] = {key: None for flag in flags for key in _REPLACED.get(flag, ())} | flags
    with wording({keyword: CLUSTER.flag(keyword) for keyword in flags}, in_keys=True):
        if dry_run:
            return _check(config, tables)
        with if_stopped("Finished cycles are kept, and the same command resumes."), cycle_progress() as tell:
            finished = run_for(tell, config, tables)
        print_results(finished.folder)


def _check(config: str, tables: dict[str, Any]) -> None:
    from geoda.cluster import Resources
    from geoda.cycling.config import read_config
    from geoda.cycling.windows import advice_on_unfilled

    outline = geoda.run(config, dry_run=True, **tables)
    settings = read_config(config, tables)[0]
    for label, text in _plan(settings, outline):
        print(f"{label + ':':<14}{text}")
    missing = list(outline.missing)
    if jobs := Resources.checked(**settings.cluster.given()).jobs:
        print("job script:", textwrap.indent(jobs.script().rstrip(), "  "), sep="\n")
        missing += (f"the command {name}" for name in jobs.absent_commands())
    for name in outline.missing_observations:
        print(f"missing, so passed with a warning: {name}")
    for name in missing:
        print(f"missing: {name}", flush=True)
    if missing:
        advice = advice_on_unfilled(missing[0])
        raise CommandError(
            f"The run cannot start: it lacks {len(missing)} of its inputs, listed above.{advice}"
        )
    say("The run is complete." if outline.done_before == outline.cycles else "The run can start.")


def _plan(settings: "Config", outline: "Run") -> Iterator[tuple[str, str]]:
    if settings.period is None:
        yield "run", "a single analysis"
    else:
        cycles = f"{outline.cycles:,} cycle{'s' * (outline.cycles > 1)}"
        yield "run", f"{outline.mode}, {cycles}, {outline.done_before:,} already done"
    for name in type(settings).model_fields:
        tables = getattr(settings, name) if name in settings.model_fields_set and name != "output" else None
        for table in tables if isinstance(tables, list) else [] if tables is None else [tables]:
            yield name, _as_text(table).removeprefix("{").removesuffix("}") or "the defaults"
    output = settings.output
    yield (
        "output",
        f"{outline.folder} ({output.format}, {'members' if output.members else 'mean and spread'})",
    )


def _as_text(value: Any) -> str:
    from geoda.cycling.schema import Table

    if isinstance(value, Table):
        value = {key: each for key, each in value if key in value.model_fields_set and each is not None}
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_text(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_text, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)
