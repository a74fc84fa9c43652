"""The `geoda` program: its list of commands, its help, and the slips in typing that it catches."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from geoda._version import __version__
from geoda.cli.assimilate import assimilate
from geoda.cli.demo import demo
from geoda.cli.inspect import inspect, report
from geoda.cli.prepare import perturb, prepare
from geoda.cli.run import run
from geoda.cli.terminal import reporting
from geoda.cli.tune import tune

_NUMBER = re.compile(r"[-+]?\d*\.?\d+")
_UNIT = re.compile(r"k?m|h?Pa|lnp|levels?|s|min|h|hours?|days?|K/km")


class SectionedCommand(TyperCommand):
    """Plain help, with a heading for each group of flags."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, _checked_words(args, self.get_params(ctx)))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each.metavar for each in self.get_params(ctx) if each.param_type_name == "argument"]
        return [*map(str, arguments), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if not (record := parameter.get_help_record(ctx)):
                continue
            if parameter.param_type_name == "argument":
                title, record = "Arguments", (str(parameter.metavar), record[1])
            else:
                title = getattr(parameter, "rich_help_panel", None) or "Options"
            sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _checked_words(typed: Sequence[str], parameters: Sequence[Any]) -> list[str]:
    """Refuse a flag as another's value, and join `--cutoff 200 km` into one quantity.

    The parser would blame either slip on another word.
    """
    flags = {name: each for each in parameters if each.param_type_name == "option" for name in each.opts}
    words, rest = [], list(typed)
    while rest and rest[0] != "--":
        words.append(word := rest.pop(0))
        if word not in flags or flags[word].is_flag:
            continue
        flag = flags[word]
        values, rest = rest[: flag.nargs], rest[flag.nargs :]
        if swallowed := [value for value in values if value.partition("=")[0] in flags]:
            raise typer.BadParameter(
                f"expected {flag.metavar or 'a value'}, found the flag {swallowed[0]}.", param_hint=word
            )
        is_split = rest and _NUMBER.fullmatch(values[-1]) and _UNIT.fullmatch(rest[0])
        if is_split and not Path(rest[0]).exists():
            values[-1] += f" {rest.pop(0)}"
        words += values
    return words + rest


# Plain help: the styled kind triples the start-up time.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (assimilate, run, report, tune, prepare, perturb, inspect, demo):
    app.command(cls=SectionedCommand)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"geoda {__version__}")
        raise typer.Exit


@app.callback()
def _geoda(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Ensemble data assimilation on the files you already have."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit with its status."""
    typed = list(sys.argv[1:] if arguments is None else arguments)
    with reporting(typed):
        app(args=typed, prog_name="geoda")
