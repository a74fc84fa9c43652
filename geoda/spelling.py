"""How a setting is spelled: as a keyword in a message, as a flag, and as a key of a configuration.

A message names a setting as Python does, `cutoff=` or `cutoff='500 km'`, and puts what came from the user in
quotes, as `!r` does. It can therefore be built from plain strings, wrapped in another and pickled, and
`mentions` still tells which settings it names, and where.
"""

import re
from typing import NamedTuple

_STRING = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_NUMBER = r"-?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?[a-zA-Z]*|nan|inf)"
# An apostrophe follows a word, so it opens no quotation. A keyword within a path, as in a/seed=1/b, is none.
_QUOTATION_OR_MENTION = re.compile(
    rf"""
    (?<![^\s(\[{{=,:])(?P<quotation>{_STRING})(?!\w)
    | (?P<call>(?:geoda\.)?annotate\(\w+,\ )?
      (?<![\w/\\.'"-])(?P<name>[a-z_]+)=
      (?P<value>{_STRING}|\{{[^{{}}]*\}}|\[[^][]*\]|\(start,\ end\)|None|True|False|{_NUMBER})?
      (?![\w/\\]|\.\w)(?(call)(?:\.\.\.)?\))
    """,
    re.VERBOSE,
)


class Mention(NamedTuple):
    """A setting that a message names, in the characters from `start` up to `end`.

    `value` is the value that goes with it, as Python writes it, if there is one. With `annotates`, the
    characters are a whole call of `annotate`, so the setting is the prior's.
    """

    name: str
    value: str | None
    start: int
    end: int
    annotates: bool = False

    def as_key(self) -> str:
        """The same setting and value as a configuration has them."""
        key = f"prior.{self.name}" if self.annotates else self.name
        match self.value:
            case None:
                return key
            case "None":
                return f'{key} = "none"' if key in ("localization", "outlier") else f"no {key}"
            case "True" | "False":
                return f"{key} = {self.value.lower()}"
            case "(start, end)":
                return f"{key} = [START, END]"
        return f"{key} = " + re.sub(r"'([^']*)': ", r"\1 = ", self.value)


def mentions(message: str) -> list[Mention]:
    """The settings that a message names, in order. Nothing within a quotation counts."""
    return [
        Mention(found["name"], found["value"], *found.span(), annotates=bool(found["call"]))
        for found in _QUOTATION_OR_MENTION.finditer(message)
        if found["name"]
    ]


def settings_in(message: str) -> tuple[str, ...]:
    """The distinct names of the settings that a message names, in order."""
    return tuple(dict.fromkeys(each.name for each in mentions(message)))


def quotations(message: str) -> list[tuple[int, int]]:
    """Where each text that a message quotes starts and ends. These are the user's, and are never reworded."""
    return [found.span() for found in _QUOTATION_OR_MENTION.finditer(message) if found["quotation"]]


def flag_name(keyword: str, within: str | None = None) -> str:
    """The flag for a keyword of a function, or for one of the object that is given as `within`.

    `flag_name("vertical", "correlation")` is `--correlation-vertical`.
    """
    match within, keyword:
        case None, "localization":
            name = "cutoff"
        case "localization", "time":
            name = "time_cutoff"
        case "inflation", "factor":
            name = "inflation"
        case None | "localization" | "inflation", _:
            name = keyword
        case _:
            name = f"{within}_{keyword}".removesuffix("_cutoff")
    return "--" + name.replace("_", "-")
