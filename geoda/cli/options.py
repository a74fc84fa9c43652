"""Groups of flags that stand for the library's keywords, for any command to take."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, TypeVar

import typer
from typer.core import TyperCommand

from geoda.cli.words import checked_words

Command = TypeVar("Command", bound=Callable[..., None])


class Flag(NamedTuple):
    metavar: str
    help: str
    name: str | None = None  # where the keyword's own name belongs to another flag
    repeats: bool = False


@dataclass(frozen=True)
class Group:
    """The keywords of one library call. Values arrive as typed: a string, a list of them, or None."""

    title: str
    flags: Mapping[str, Flag]

    def flag(self, keyword: str) -> str:
        return "--" + self._parameter(keyword).replace("_", "-")

    def for_one_set(self, title: str) -> "Group":
        """The same flags, for a command that takes each once."""
        return Group(title, {keyword: flag._replace(repeats=False) for keyword, flag in self.flags.items()})

    def spellings(self) -> dict[str, str]:
        return {keyword: self.flag(keyword) for keyword in self.flags}

    def given(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """This group's share of a command's options, by keyword."""
        values = {keyword: options.get(self._parameter(keyword)) for keyword in self.flags}
        return {keyword: value for keyword, value in values.items() if value not in (None, [])}

    def __call__(self, command: Command) -> Command:
        """Add the flags to a command, which receives them in its **options."""
        signature = inspect.signature(command)
        parameters = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        for keyword, flag in self.flags.items():
            option = typer.Option(
                self.flag(keyword), metavar=flag.metavar, help=flag.help, rich_help_panel=self.title
            )
            kind = Annotated[list[str] | None, option] if flag.repeats else Annotated[str | None, option]
            parameters.append(
                inspect.Parameter(
                    self._parameter(keyword), inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind
                )
            )
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return command

    def _parameter(self, keyword: str) -> str:
        return self.flags[keyword].name or keyword


class SectionedCommand(TyperCommand):
    """Plain help, with a heading for each group of flags."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, checked_words(args, self.get_params(ctx)))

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


def _per_set(metavar: str, help: str) -> Flag:
    return Flag(metavar, help, repeats=True)


SETS = Group(
    "Observations (once for all sets, or once per --obs with '' to skip one)",
    {
        "variable": _per_set("NAME", "The prior's variable that is observed. Required."),
        "value": _per_set("NAME", "The file's column or variable, where there is a choice."),
        "units": _per_set("UNITS", "What the values are in, if the file does not say."),
        "standard_name": _per_set("NAME", "What they measure, in CF's words, if the file does not say."),
        "error": _per_set("ERROR", "One standard deviation, in those units or like 15ppb, or a column."),
        "axes": _per_set(
            "earth|grid", "Whether a wind or current is eastward or northward, or along the grid."
        ),
        "molar_mass": _per_set("G/MOL", "The gas's, to compare a mass fraction with a mole fraction."),
        "name": _per_set("LABEL", "The set's label. Default: its variable."),
    },
)

TABLES = Group(
    "Position, time and spelling, where a file leaves them unclear (per set, as above)",
    {
        "latitude": _per_set("COLUMN|NUMBER", "Latitudes, or one for all."),
        "longitude": _per_set("COLUMN|NUMBER", "Longitudes, or one for all."),
        "time": _per_set("COLUMN[,...]", "Times, or 'none' to ignore them."),
        "pressure": _per_set("COLUMN|NUMBER", "Pressures, or one for all."),
        "altitude": _per_set("COLUMN|NUMBER", "Heights above sea level, or one for all."),
        "height": _per_set("COLUMN|NUMBER", "Heights above ground, or one for all."),
        "depth": _per_set("COLUMN|NUMBER", "Depths, or one for all."),
        "level_index": _per_set("COLUMN|NUMBER", "Fractional indices of the prior's levels, or one for all."),
        "vertical_units": _per_set("UNITS", "The units of that column, such as hPa."),
        "sheet": _per_set("NAME", "A workbook's sheet."),
        "encoding": _per_set("NAME", "Such as cp1250."),
        "separator": _per_set("CHARACTER", "Between columns."),
        "decimal": _per_set("CHARACTER", "The decimal mark."),
        "missing": _per_set("'CODE ...'", "What stands for a missing number."),
        "date_format": _per_set("FORMAT", "Such as '%d/%m/%Y %H:%M' or 'days since 2000-01-01'."),
        "dayfirst": _per_set("true|false", "Whether 01/02 is the first of February."),
        "timezone": _per_set("ZONE", "Such as Europe/Paris. Default: UTC."),
    },
)

PREPARATION = Group(
    "Preparation, in this order (per set, as above)",
    {
        "duplicates": _per_set("drop|keep", "Records with the same place, time, level and value."),
        "withhold_fraction": _per_set("FRACTION", "Of the stations: scored but not assimilated."),
        "withhold_seed": _per_set("NUMBER", "Chooses them. Default: 0."),
        "lapse_rate": _per_set("RATE", "Bring stations to the prior's ground, such as 6.5K/km."),
        "bias": _per_set("all|COLUMN[,...]", "Remove the mean innovation of the set, or of each group."),
        "bias_min_count": _per_set("COUNT", "The fewest innovations that give an offset. Default: 10."),
        "thin": _per_set("DISTANCE", "Keep the best records at least so far apart, such as 50km."),
        "thin_time": _per_set("DURATION", "Or so long apart, such as 1h. Default: all times compete."),
        "thin_vertical": _per_set("DISTANCE", "Or such as 50hPa or 200m apart. Default: each level apart."),
        "thin_by": _per_set("COLUMN[,...]", "Thin each group on its own."),
        "superob": _per_set("DISTANCE|grid", "Average in cells so wide, or in the prior's."),
        "superob_correlation": _per_set("0..1", "Between the errors of the records averaged. Required."),
        "superob_time": _per_set("DURATION", "The cells' length in time."),
        "superob_vertical": _per_set("DISTANCE", "The cells' depth. Default: each level apart."),
        "superob_by": _per_set("COLUMN[,...]", "Average each group on its own."),
        "representativeness": _per_set("ERROR", "A standard deviation to add in quadrature."),
    },
)

PRIOR = Group(
    "The prior, where its files leave it unclear",
    {
        "member_dim": Flag("DIM", "The members; 'time' turns a record into an ensemble."),
        "level_dim": Flag("DIM", "The levels."),
        "latitude": Flag("NAME", "Its latitudes.", "prior_latitude"),
        "longitude": Flag("NAME", "Its longitudes.", "prior_longitude"),
        "time": Flag("NAME", "Its valid times.", "prior_time"),
        "pressure": Flag("NAME", "The pressure of each level.", "prior_pressure"),
        "pressure_edges": Flag("NAME", "The pressures between the layers."),
        "thickness": Flag("NAME", "The thickness of each layer, as a pressure or a length."),
        "surface_altitude": Flag("NAME", "The altitude of the ground."),
        "altitude": Flag("NAME", "Each level's height above sea level.", "prior_altitude"),
        "height": Flag("NAME", "Each level's height above ground.", "prior_height"),
        "depth": Flag("NAME", "Each level's depth.", "prior_depth"),
        "units": Flag("NAME=UNITS", "A variable's units. Repeatable.", "prior_units", repeats=True),
        "chunks": Flag("DIM=SIZE", "Override an automatic chunk size. Repeatable.", repeats=True),
    },
)

CLUSTER = Group(
    "Where to compute (default: this process, on all cores)",
    {
        "workers": Flag("COUNT", "Start a local cluster of so many worker processes."),
        "memory_limit": Flag("SIZE", "For each of them, such as 1.5GB. Default: an equal share."),
        "scheduler": Flag("ADDRESS", "Use a running dask cluster, such as tcp://HOST:8786."),
        "chunk_size": Flag("SIZE", "The most prior that one task takes, such as 64MB."),
    },
)
