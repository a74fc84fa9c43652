"""The library's messages name Python keywords; on the command line they name flags, or keys."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from geoda.cli.method_options import FILTER, INFLATION, STATIC, TAPER
from geoda.cli.options import CLUSTER, PRIOR, SETS, TABLES
from geoda.errors import GeodaError

_OWN_NAMES = (
    *("inflation", "huber", "window", "seed", "rotate", "maps", "compress"),
    *("correlation", "additive_correlation", "error_correlation", "analysis_error", "ensemble"),
    "templates",
)
# Once the files are open, a shared keyword is about the prior, except that either side may lack units.
_ANALYSIS_FLAGS = {
    **TABLES.spellings(),
    **{keyword: f"--{keyword.replace('_', '-')}" for keyword in _OWN_NAMES},
    **FILTER.spellings(),
    **INFLATION.spellings(),
    **STATIC.spellings(),
    **CLUSTER.spellings(),
    **TAPER.spellings(),
    **SETS.spellings(),
    **PRIOR.spellings(),
    "localization": "--cutoff",
    "units": "--units or --prior-units",
}
_PHRASES = {
    "localization=None": "--cutoff none",
    "level_index=0": "--level-index 0",
    "time=False": "--time none",
    "members=False": "--no-members",
    "the dask setting geoda.chunk-size": "--chunk-size",
    "with to_netcdf()": "with -o",
    "with geoda.prepare.remove_bias": "with --bias all",
    "with geoda.tune": "with `geoda tune`",
    "with geoda.perturb": "with `geoda perturb`",
    "with operators=": "with operators= in Python",
    "giving its unit with units=": "giving its unit with --prior-units",
    "with units= when opening them": "with --units",
    "place the observations by level_index": "place the observations by --level-index",
    "compress=True": "--compress",
    "window=(start, end)": "--window START END",
    "geoda.GaspariCohn(cutoff='500 km')": "500km",
    "geoda.GaspariCohn(cutoff='1000 km')": "1000km",
    "ErrorCorrelation needs": "An error correlation needs",
    "The cutoff= of an error correlation": "--error-correlation",
    "The cutoff= of correlation=": "--correlation",
    "a geoda.Inflation, or ": "",
    "Give each vertical= in": "Give them all in",
    "Convert it with .astype(float), or leave": "Leave",
    ", or select one and drop its label": "",
}
_KEY_PHRASES = {
    "localization=None": 'localization = "none"',
    "outlier=None": 'outlier = "none"',
    "the dask setting geoda.chunk-size": "cluster.chunk_size",
    "window=(start, end)": "window = [START, END]",
    "a geoda.Inflation": "a table",
    "a geoda.GaspariCohn": "a table",
    "ErrorCorrelation needs": "An error correlation needs",
}
_TAPER_CALL = re.compile(r"(?:geoda\.)?GaspariCohn\(([^()]*)\)")
_QUOTED = r"""'[^']*'|"[^"]*\""""
_BY_VARIABLE = re.compile(r"(?<=by variable, such as )\{'([^']*)': ([\d.]+)\}")
_KIND = "pressure|altitude|height|depth|level_index"
_PLACEMENTS = re.compile(rf"(?:Give them|Place them by)(?:,? (?:or )?(?:{_KIND})\b)+")
_KEYWORD = (
    rf"(?P<call>(?:geoda\.)?annotate\(\w+, )?(?<![\w/\\.'\"-])(?P<keyword>[a-z_]+)="
    rf"(?P<value>{_QUOTED}|\{{[^{{}}]*\}}|\[[^][]*\]|None|True|False|-?(?:\d[\w.+-]*\w|\d|nan|inf))?"
    r"(?![\w/])(?(call)\))"
)


class CommandError(Exception):
    """A failure already in the command line's words."""


@dataclass(frozen=True)
class _Wording:
    flags: Mapping[str, str]
    typed: tuple[str, ...] = ()
    in_keys: bool = False


# Not a context variable: warnings also come from dask's threads.
_wordings = [_Wording(_ANALYSIS_FLAGS)]


@contextmanager
def wording(flags: Mapping[str, str], *, typed: Iterable[str] = (), in_keys: bool = False) -> Iterator[None]:
    """In this block, these keywords mean these flags, and the text in `typed` is never rewritten.

    With `in_keys`, all other keywords are keys of a configuration.
    """
    outer = _wordings[-1]
    _wordings.append(
        _Wording(flags if in_keys else {**outer.flags, **flags}, (*outer.typed, *typed), in_keys)
    )
    try:
        yield
    except GeodaError as error:
        raise CommandError(in_flags(str(error))) from error
    finally:
        _wordings.pop()


def in_flags(message: str) -> str:
    current = _wordings[-1]
    literal = {text: text for text in current.typed if "=" in text.rstrip("=")}
    literal |= _KEY_PHRASES if current.in_keys else _PHRASES

    def rewrite(match: re.Match[str]) -> str:
        keyword, value = match["keyword"], match["value"]
        if keyword not in current.flags:
            if keyword and current.in_keys:
                return _as_key(f"prior.{keyword}" if match["call"] else keyword, value)
            return literal.get(match[0], match[0])
        if value is None:
            return current.flags[keyword]
        if value.startswith("{") and keyword in PRIOR.flags:
            pairs = re.findall(rf"({_QUOTED}): ({_QUOTED}|[^,}}]+)", value)
            entries = [f"{name[1:-1]}={setting}" for name, setting in pairs] or [PRIOR.flags[keyword].metavar]
            return " ".join(f"{PRIOR.flag(keyword)} {entry}" for entry in entries)
        if value.startswith("["):
            value = ",".join(name[1:-1] for name in re.findall(_QUOTED, value)) or value
        flag = current.flags[keyword].split()[0]
        return f"{flag} {value.lower() if value in ('None', 'True', 'False') else value}"

    verbatim = "|".join(map(re.escape, sorted(literal, key=len, reverse=True)))
    message = re.sub(f"{verbatim}|{_KEYWORD}", rewrite, message)
    if current.in_keys:
        return _BY_VARIABLE.sub(r"{\1 = \2}", _TAPER_CALL.sub(r"{\1}", message))
    message = _PLACEMENTS.sub(lambda said: re.sub(_KIND, lambda kind: TABLES.flag(kind[0]), said[0]), message)
    return _BY_VARIABLE.sub(r"\1=\2", message)


def _as_key(key: str, value: str | None) -> str:
    if value is None:
        return key
    if value in ("True", "False"):
        return f"{key} = {value.lower()}"
    return f"no {key}" if value == "None" else f"{key} = " + re.sub(r"'([^']*)': ", r"\1 = ", value)
