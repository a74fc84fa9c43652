"""The flags that stand for the library's keywords, in groups that any command can take.

A new keyword needs one `Flag` here. The flag's name, the keyword's place in the call and its wording in
messages follow from that, as a configuration's key follows from the signature. The signatures themselves
are not read here, since `geoda --help` would have to wait for xarray; a test compares the two.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Annotated, Any, NamedTuple, TypeVar

import typer

from geoda.cli import parsing
from geoda.cli.parsing import CommandError, TypedAmounts
from geoda.spelling import flag_name

Command = TypeVar("Command", bound=Callable[..., None])
Parser = Callable[[str, Any], Any]  # takes the flag and what was typed


class Flag(NamedTuple):
    """What the command line needs to know of one keyword."""

    metavar: str | None
    help: str
    parse: Parser = parsing.as_typed
    name: str | None = None  # where the keyword's own name belongs to another flag
    repeats: bool = False  # `parse` gets the list of all its texts
    per_set: bool = False  # given once for all sets or once per --obs; `parse` gets one set's text
    kind: Any = str  # what typer makes of the text; bool for a switch


@dataclass(frozen=True)
class Group:
    """The flags under one heading of the help, by keyword. As a decorator, it adds them to a command.

    With `within`, the keywords are those of the object that an analysis takes under that name.
    """

    title: str
    flags: Mapping[str, Flag]
    within: str | None = None
    one_set: bool = False

    def __call__(self, command: Command) -> Command:
        """Add the flags to a command, which receives them in its **options."""
        signature = inspect.signature(command)
        parameters = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        for keyword, flag in self.flags.items():
            option = typer.Option(
                self.flag(keyword), metavar=flag.metavar, help=flag.help, rich_help_panel=self.title
            )
            kind = list[str] if flag.repeats or (flag.per_set and not self.one_set) else flag.kind
            parameters.append(
                inspect.Parameter(
                    self._parameter(keyword),
                    inspect.Parameter.KEYWORD_ONLY,
                    default=False if kind is bool else None,
                    annotation=Annotated[kind if kind is bool else kind | None, option],
                )
            )
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return command

    def for_one_set(self, title: str) -> "Group":
        """The same flags, for a command that takes each once."""
        return replace(self, title=title, one_set=True)

    def flag(self, keyword: str) -> str:
        """A keyword's flag, such as `--error-factor`."""
        return flag_name(self.flags[keyword].name or keyword, self.within)

    def spellings(self) -> dict[str, str]:
        """The flag of each keyword."""
        return {keyword: self.flag(keyword) for keyword in self.flags}

    def given(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """What was typed for this group among a command's options, by keyword."""
        typed = {keyword: options.get(self._parameter(keyword)) for keyword in self.flags}
        return {
            keyword: each for keyword, each in typed.items() if each is not False and each not in (None, [])
        }

    def parsed(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The values of the flags that were given and are not per set, by keyword."""
        return {
            keyword: self.flags[keyword].parse(self.flag(keyword), typed)
            for keyword, typed in self.given(options).items()
            if not self.flags[keyword].per_set
        }

    def parsed_by_set(self, options: Mapping[str, Any], count: int = 1) -> list[dict[str, Any]]:
        """For each of `count` sets, the values of its own flags, by keyword."""
        sets: list[dict[str, Any]] = [{} for _ in range(count)]
        for keyword, typed in self.given(options).items():
            if not self.flags[keyword].per_set:
                continue
            texts = [typed] if self.one_set else typed
            if len(texts) not in (1, count):
                raise CommandError(
                    f"{self.flag(keyword)} is given {len(texts)} times for {count} --obs. Give it once for "
                    "all sets, or once per --obs, with '' for a set that does without."
                )
            for own, text in zip(sets, cycle(texts)):
                if text:
                    own[keyword] = self.flags[keyword].parse(self.flag(keyword), text)
        return sets

    def _parameter(self, keyword: str) -> str:
        return self.flag(keyword).removeprefix("--").replace("-", "_")


def _per_set(metavar: str, help: str, parse: Parser = parsing.as_typed) -> Flag:
    return Flag(metavar, help, parse, per_set=True)


def _switch(help: str) -> Flag:
    return Flag(None, help, kind=bool)


def _amount(help: str) -> Flag:
    return Flag("AMOUNT", help, TypedAmounts.parse, repeats=True)


def _correlation(title: str, within: str, help: str) -> Group:
    flags = {
        "cutoff": Flag("DISTANCE", help),
        "vertical": Flag("DISTANCE", "The same in height. Default: all levels alike."),
        "time": Flag("DURATION", "The same in time. Default: all times alike."),
    }
    return Group(title, flags, within)


# The keywords of `assimilate` and `optimal_interpolation`, and of the objects that they take.

ENSEMBLE_METHODS = "letkf (default), denkf, lenkf, enkf, or your own as file.py:name"
FILTER = Group(
    "The filter",
    {
        "method": Flag(
            "NAME",
            f"{ENSEMBLE_METHODS}; or optimal_interpolation.",
            parsing.method,
        ),
        "variables": Flag("NAME[,...]", "What to update. Default: all fields.", parsing.names, repeats=True),
        "affects": _per_set("NAME[,...]", "Per set: what it may change. Default: all those.", parsing.names),
        "error_factor": _per_set(
            "FACTOR", "Per set: multiplies its errors, after preparation.", parsing.number
        ),
        "bounds": Flag(
            "NAME=LOW,HIGH", "Clip a variable, as in q=0,none. Repeatable.", parsing.bounds, repeats=True
        ),
        "log_space": Flag("NAME[,...]", "Analyse the logarithm of these.", parsing.names, repeats=True),
        "outlier": Flag(
            "LIMIT|none", "Reject beyond so many standard deviations. Default: 5.", parsing.limit_or_none
        ),
        "buddy": Flag("LIMIT", "Reject what the neighbours contradict by so many deviations.", kind=float),
        "huber": Flag("LIMIT", "Give less weight beyond so many standard deviations.", kind=float),
        "window": Flag("START END", "Use START < time <= END.", kind=tuple[str, str]),
        "rotate": _switch("Mix the anomalies by a random rotation."),
        "maps": _switch("Map degrees of freedom, information and spread reduction."),
        "totals": Flag(
            "NAME:VARIABLE=WEIGHTS", "Report a weighted sum. Repeatable.", parsing.totals, repeats=True
        ),
        "seed": Flag("NUMBER", "For random draws. Default: 0.", kind=int),
    },
)

STATIC = Group(
    "Static covariance: optimal interpolation of a single field, or a hybrid",
    {
        "background_error": _amount("The observed variable's standard deviation."),
        "covariance": Flag(
            "NAME=FILE",
            "A parameter's covariance matrix: NetCDF[:FIELD], .npy or text. Repeatable.",
            partial(parsing.pairs, form="NAME=FILE"),
            repeats=True,
        ),
        "neighbours": Flag("COUNT", "Estimate each value from so many observations. Default: all.", kind=int),
        "static_weight": Flag("0..1", "Its share beside an ensemble's. Default: 0.5.", parsing.number),
        "ensemble": Flag(
            "FILE",
            "Fixed members for a single field: a file or a quoted pattern.",
            parsing.files,
            repeats=True,
        ),
        "analysis_error": _switch("Add its standard deviation to the diagnostics."),
    },
)

CORRELATION = _correlation(
    STATIC.title, "correlation", "Where it reaches zero, such as 500km; or 'Matern(length=\"50km\")'."
)

TAPER = Group(
    "Localization (distances at which the taper reaches zero; per set, as below)",
    {
        "cutoff": _per_set("DISTANCE|none", "Such as 1000km. An ensemble needs it."),
        "vertical": _per_set("DISTANCE", "Such as 1.5lnp, 300hPa, 200m or 6levels."),
        "time": _per_set("DURATION", "Such as 6h."),
    },
    within="localization",
)

INFLATION = Group(
    "Inflation, in this order",
    {
        "additive": _amount("The standard deviation of noise added to the prior."),
        "factor": _amount("Multiplies the prior covariance."),
        "adaptive": Flag("NUMBER", "How fast that factor is revised, such as 0.05.", parsing.number),
        "rtpp": Flag("SHARE", "Relax the anomalies toward the prior's.", parsing.number),
        "rtps": Flag("SHARE", "Relax the spread toward the prior's.", parsing.number),
        "capped": Flag("FACTOR", "Multiplies the analysis covariance, up to the prior's.", parsing.number),
    },
    within="inflation",
)

NOISE = _correlation(
    "Additive noise", "additive_correlation", "Where its correlation reaches zero, such as 1000km."
)

ERROR_CORRELATION = Group(
    "Correlated observation errors (per set, as above)",
    {
        "cutoff": _per_set("DISTANCE", "Where it reaches zero."),
        "time": _per_set("DURATION", "Its e-folding time."),
        "independent": _per_set("SHARE", "Of the variance: uncorrelated.", parsing.number),
    },
    within="error_correlation",
)

# The keywords of `open_observations` and `Preparation`.

SETS = Group(
    "Observations (once for all sets, or once per --obs with '' to skip one)",
    {
        "variable": _per_set("NAME", "The prior's variable that is observed. A linear set needs none."),
        "value": _per_set("NAME", "The file's column or variable, where there is a choice."),
        "units": _per_set("UNITS", "What the values are in, if the file does not say."),
        "standard_name": _per_set("NAME", "What they measure, in CF's words, if the file does not say."),
        "error": _per_set("ERROR", "One standard deviation, in those units or like 15ppb, or a column."),
        "axes": _per_set(
            "earth|grid", "Whether a wind or current is eastward or northward, or along the grid."
        ),
        "molar_mass": _per_set(
            "G/MOL",
            "The gas's, to compare a mass fraction with a mole fraction.",
            partial(parsing.number, form=" in g/mol, such as 16.04"),
        ),
        "name": _per_set("LABEL", "The set's label. Default: its variable."),
        "period": _per_set(
            "START,END",
            "What each value stands for, from its time: 0h,24h or -6h,0h. Or 'none'.",
            parsing.columns,
        ),
        "statistic": _per_set("NAME", "Over that period: mean (the default), sum, minimum or maximum."),
        "month_weights": _per_set(
            "JAN,...,DEC",
            "How much each month of the period counts.",
            lambda flag, text: [parsing.number(flag, each) for each in text.split(",")],
        ),
    },
)

TABLES = Group(
    "Position, time and spelling, where a file leaves them unclear (per set, as above)",
    {
        "latitude": _per_set("COLUMN|NUMBER", "Latitudes, or one for all."),
        "longitude": _per_set("COLUMN|NUMBER", "Longitudes, or one for all."),
        "time": _per_set("COLUMN[,...]", "Times, or 'none' to ignore them.", parsing.time_columns),
        "pressure": _per_set("COLUMN|NUMBER", "Pressures, or one for all."),
        "altitude": _per_set("COLUMN|NUMBER", "Heights above sea level, or one for all."),
        "height": _per_set("COLUMN|NUMBER", "Heights above ground, or one for all."),
        "depth": _per_set("COLUMN|NUMBER", "Depths, or one for all."),
        "level_index": _per_set("COLUMN|NUMBER", "Fractional indices of the prior's levels, or one for all."),
        "vertical_units": _per_set("UNITS", "The units of that column, such as hPa."),
        "sheet": _per_set("NAME", "A workbook's sheet."),
        "encoding": _per_set("NAME", "Such as cp1250."),
        "separator": _per_set(
            "CHARACTER", "Between columns.", lambda flag, text: "\t" if text == r"\t" else text
        ),
        "decimal": _per_set("CHARACTER", "The decimal mark."),
        "missing": _per_set(
            "'CODE ...'", "What stands for a missing number.", lambda flag, text: text.split()
        ),
        "date_format": _per_set("FORMAT", "Such as '%d/%m/%Y %H:%M' or 'days since 2000-01-01'."),
        "dayfirst": _per_set("true|false", "Whether 01/02 is the first of February.", parsing.true_or_false),
        "timezone": _per_set("ZONE", "Such as Europe/Paris. Default: UTC."),
    },
)

# For the commands that take one set.
ONE_SET = SETS.for_one_set("Observations")
ONE_TABLE = TABLES.for_one_set("Position, time and spelling, where a file leaves them unclear")

PREPARATION = Group(
    "Preparation, in this order (per set, as above)",
    {
        "duplicates": _per_set("drop|keep", "Records with the same place, time, level and value."),
        "withhold_fraction": _per_set("FRACTION", "Of the stations: scored but not assimilated."),
        "withhold_seed": _per_set("NUMBER", "Chooses them. Default: 0."),
        "lapse_rate": _per_set("RATE", "Bring stations to the prior's ground, such as 6.5K/km."),
        "bias": _per_set(
            "all|COLUMN[,...]", "Remove the mean innovation of the set, or of each group.", parsing.columns
        ),
        "bias_min_count": _per_set("COUNT", "The fewest innovations that give an offset. Default: 10."),
        "thin": _per_set("DISTANCE", "Keep the best records at least so far apart, such as 50km."),
        "thin_time": _per_set("DURATION", "Or so long apart, such as 1h. Default: all times compete."),
        "thin_vertical": _per_set("DISTANCE", "Or such as 50hPa or 200m apart. Default: each level apart."),
        "thin_by": _per_set("COLUMN[,...]", "Thin each group on its own.", parsing.columns),
        "superob": _per_set("DISTANCE|grid", "Average in cells so wide, or in the prior's."),
        "superob_correlation": _per_set("0..1", "Between the errors of the records averaged. Required."),
        "superob_time": _per_set("DURATION", "The cells' length in time."),
        "superob_vertical": _per_set("DISTANCE", "The cells' depth. Default: each level apart."),
        "superob_by": _per_set("COLUMN[,...]", "Average each group on its own.", parsing.columns),
        "representativeness": _per_set("ERROR", "A standard deviation to add in quadrature."),
    },
)

# The keywords of `open_ensemble`, and of `Resources.checked`.

PRIOR = Group(
    "The prior, where its files leave it unclear",
    {
        "member_dim": Flag("DIM", "The members; 'time' turns a record into an ensemble."),
        "level_dim": Flag("DIM", "The levels."),
        "latitude": Flag("NAME", "Its latitudes.", name="prior_latitude"),
        "longitude": Flag("NAME", "Its longitudes.", name="prior_longitude"),
        "time": Flag("NAME", "Its valid times.", name="prior_time"),
        "pressure": Flag("NAME", "The pressure of each level.", name="prior_pressure"),
        "pressure_edges": Flag("NAME", "The pressures between the layers."),
        "thickness": Flag("NAME", "The thickness of each layer, as a pressure or a length."),
        "surface_altitude": Flag("NAME", "The altitude of the ground."),
        "altitude": Flag("NAME", "Each level's height above sea level.", name="prior_altitude"),
        "height": Flag("NAME", "Each level's height above ground.", name="prior_height"),
        "depth": Flag("NAME", "Each level's depth.", name="prior_depth"),
        "units": Flag(
            "NAME=UNITS",
            "A variable's units. Repeatable.",
            partial(parsing.pairs, form="NAME=UNITS"),
            name="prior_units",
            repeats=True,
        ),
        "chunks": Flag(
            "DIM=SIZE", "Override an automatic chunk size. Repeatable.", parsing.chunk_sizes, repeats=True
        ),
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
