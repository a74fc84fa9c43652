"""The library's messages in the command line's words: settings as flags, or as a configuration's keys."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from geoda.cli.options import (
    CLUSTER,
    CORRELATION,
    ERROR_CORRELATION,
    FILTER,
    INFLATION,
    NOISE,
    PRIOR,
    SETS,
    STATIC,
    TABLES,
    TAPER,
)
from geoda.cli.parsing import CommandError
from geoda.errors import GeodaError
from geoda.spelling import Mention, flag_name, mentions, quotations

# A later group wins a shared keyword: once the files are open, it is about the prior.
_GROUPS = TABLES, FILTER, INFLATION, STATIC, CLUSTER, TAPER, SETS, PRIOR
_OBJECTS = [
    group.within for group in (TAPER, CORRELATION, INFLATION, NOISE, ERROR_CORRELATION) if group.within
]
_ANALYSIS_FLAGS = {
    **{keyword: flag_name(keyword) for keyword in (*_OBJECTS, "compress", "templates")},
    **{keyword: flag for group in _GROUPS for keyword, flag in group.spellings().items()},
    "units": "--units or --prior-units",
}
_SWITCHES = {
    "compress",
    "lognormal",
    *(key for group in _GROUPS for key, flag in group.flags.items() if flag.kind is bool),
}
_WHEN_FALSE = {"time": "--time none", "members": "--no-members"}

# Remedies that are more than a setting's name, or that only Python offers.
_PROSE_IN_FLAGS = {
    "the dask setting geoda.chunk-size": "--chunk-size",
    "with to_netcdf()": "with -o",
    "with geoda.prepare.remove_bias": "with --bias all",
    "with geoda.tune": "with `geoda tune`",
    "with geoda.perturb": "with `geoda perturb`",
    "period='none'": "--period none",
    "period=('0 h', '24 h')": "--period 0h,24h",
    "('0 h', '24 h')": "0h,24h",
    "('-6 h', '0 h') or ('0 months', '12 months')": "-6h,0h or 0months,12months",
    "('-24 h', '0 h')": "-24h,0h",
    "with operators=": "with operators= in Python",
    "giving its unit with units=": "giving its unit with --prior-units",
    "with units= when opening them": "with --units",
    "place the observations by level_index": "place the observations by --level-index",
    "ErrorCorrelation needs": "An error correlation needs",
    "The cutoff= of an error correlation": "--error-correlation",
    "The cutoff= of correlation=": "--correlation",
    "a geoda.Inflation, or ": "",
    "Give each vertical= in": "Give them all in",
    "Convert it with .astype(float), or leave": "Leave",
    ", or select one and drop its label": "",
}
_PROSE_IN_KEYS = {
    "the dask setting geoda.chunk-size": "cluster.chunk_size",
    "a geoda.Inflation": "a table",
    "a geoda.GaspariCohn": "a table",
    "ErrorCorrelation needs": "An error correlation needs",
}
_TAPER_CALL = re.compile(r"((?:geoda\.)?GaspariCohn\()(?:cutoff='(\d+) km'|[^()]*)(\))")
_BY_VARIABLE = re.compile(r"(?<=by variable, such as )\{'([^']*)': ([\d.]+)\}")
_KIND = "pressure|altitude|height|depth|level_index"
_PLACEMENTS = re.compile(rf"(?:Give them|Place them by)(?:,? (?:or )?(?:{_KIND})\b)+")
_QUOTED = r"""'[^']*'|"[^"]*\""""

_Edit = tuple[int, int, str]  # the start and end of some characters, and what replaces them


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
    """A message of the library's in the current `wording`. What it quotes, or the user typed, stays."""
    current = _wordings[-1]
    edits = [
        *((start, end, message[start:end]) for start, end in quotations(message)),
        *_replacing(message, {text: text for text in current.typed if "=" in text.rstrip("=")}),
        *(_prose_in_keys(message) if current.in_keys else _prose_in_flags(message)),
        *((each.start, each.end, text) for each in mentions(message) if (text := _spelled(each, current))),
    ]
    pieces: list[str] = []
    done = 0
    # Of edits that overlap, the one that starts first is made, and of those the longest.
    for start, end, text in sorted(edits, key=lambda edit: (edit[0], -edit[1])):
        if start >= done:
            pieces += message[done:start], text
            done = end
    return "".join(pieces) + message[done:]


def _spelled(mention: Mention, current: _Wording) -> str | None:
    """A setting and its value as the user would type them, or None if only Python has it."""
    name, value = mention.name, mention.value
    if value == "False" and name in _WHEN_FALSE and not current.in_keys:
        return _WHEN_FALSE[name]
    if name not in current.flags:
        return mention.as_key() if current.in_keys else None
    if value is None or (value == "True" and name in _SWITCHES):
        return current.flags[name]
    if value.startswith("{") and name in PRIOR.flags:
        pairs = re.findall(rf"({_QUOTED}): ({_QUOTED}|[^,}}]+)", value)
        entries = [f"{key[1:-1]}={each}" for key, each in pairs] or [str(PRIOR.flags[name].metavar)]
        return " ".join(f"{PRIOR.flag(name)} {entry}" for entry in entries)
    if value.startswith("["):
        value = ",".join(each[1:-1] for each in re.findall(_QUOTED, value)) or value
    words = {"None": "none", "True": "true", "False": "false", "(start, end)": "START END"}
    return f"{current.flags[name].split()[0]} {words.get(value, value)}"


def _prose_in_flags(message: str) -> Iterator[_Edit]:
    yield from _replacing(message, _PROSE_IN_FLAGS)
    yield from ((*call.span(), f"{call[2]}km") for call in _TAPER_CALL.finditer(message) if call[2])
    yield from ((*each.span(), f"{each[1]}={each[2]}") for each in _BY_VARIABLE.finditer(message))
    for said in _PLACEMENTS.finditer(message):
        yield *said.span(), re.sub(_KIND, lambda kind: TABLES.flag(kind[0]), said[0])


def _prose_in_keys(message: str) -> Iterator[_Edit]:
    yield from _replacing(message, _PROSE_IN_KEYS)
    for call in _TAPER_CALL.finditer(message):
        yield from ((*call.span(1), "{"), (*call.span(3), "}"))
    yield from ((*each.span(), f"{{{each[1]} = {each[2]}}}") for each in _BY_VARIABLE.finditer(message))


def _replacing(message: str, texts: Mapping[str, str]) -> Iterator[_Edit]:
    for old, new in texts.items():
        yield from ((*found.span(), new) for found in re.finditer(re.escape(old), message))
