"""The chosen settings as Python, as flags and as a configuration."""

import json
import shlex
import sys
from collections.abc import Mapping
from typing import Any

from geoda.methods.local import function_name
from geoda.methods.localization import GaspariCohn

_TAPER_FLAGS = {
    "localization": ("--cutoff", "--vertical"),
    "correlation": ("--correlation", "--correlation-vertical"),
}


def as_python(keywords: Mapping[str, Any]) -> str:
    function = "assimilate" if "localization" in keywords else "optimal_interpolation"
    lines = [f"result = geoda.{function}(", "    prior,", "    observations,"]
    for keyword, value in keywords.items():
        text = "operators" if keyword == "operators" else repr(value)
        if callable(value):
            text = function_name(value)
        elif isinstance(value, GaspariCohn):
            distances = ", ".join(f"{key}={each!r}" for key, each in _distances(value).items())
            text = f"geoda.GaspariCohn({distances})"
        lines.append(f"    {keyword}={text},")
    return "\n".join([*lines, ")"])


def as_flags(keywords: Mapping[str, Any]) -> str:
    words = []
    for keyword, value in _as_text(keywords).items():
        flag = f"--{keyword.replace('_', '-')}"
        if isinstance(value, GaspariCohn):
            for own, text in zip(_TAPER_FLAGS[keyword], _distances(value).values(), strict=False):
                words += [own, text.replace(" ", "")]
        elif keyword == "window":
            words += [flag, *value]
        elif keyword == "error_factor" and isinstance(value, dict):
            words += [word for each in value.values() for word in (flag, str(each))]
        elif keyword == "variables":
            words += [flag, ",".join(value)]
        else:
            entries = (
                [f"{name}={each}" for name, each in value.items()] if isinstance(value, dict) else [value]
            )
            words += [word for each in entries for word in (flag, "none" if each is None else str(each))]
    return shlex.join(words)


def as_toml(keywords: Mapping[str, Any]) -> str:
    lines = (f"{key} = {_toml(each)}" for key, each in _as_text(keywords).items())
    return "\n".join(["[analysis]", *lines])


def _as_text(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Without the operators, and with a filter of the user's named as flags and configurations name it."""
    given = {key: each for key, each in keywords.items() if key != "operators"}
    if callable(method := given.get("method")):
        module = sys.modules.get(getattr(method, "__module__", ""))
        given["method"] = f"{getattr(module, '__file__', None) or 'FILE.py'}:{function_name(method)}"
    return given


def _distances(taper: GaspariCohn) -> dict[str, str]:
    return {"cutoff": taper.cutoff} | ({"vertical": taper.vertical} if taper.vertical else {})


def _toml(value: Any) -> str:
    if isinstance(value, GaspariCohn):
        return f"{{ {', '.join(f'{key} = {_toml(each)}' for key, each in _distances(value).items())} }}"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_toml(key)} = {_toml(each)}' for key, each in value.items())} }}"
    return json.dumps("none" if value is None else value, ensure_ascii=False).replace("\x7f", r"\u007f")
