"""Checks on single arguments. Each takes the keyword, for its message, and returns the checked value."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from geoda.errors import InputError, listing, suggestion


def positive(keyword: str, given: Any, meaning: str) -> float:
    """A finite number above zero. `meaning` says what it is, such as "a covariance factor"."""
    if not _is_number(given) or not 0 < float(given) < np.inf:
        raise InputError(f"{keyword}= must be {meaning}, above zero; found {given!r}.")
    return float(given)


def share(keyword: str, given: Any, most: float = 1.0, *, text: bool = False) -> float:
    """A number from 0 to `most`. With `text`, it may be written out, as in "0.2"."""
    is_number = _is_number(given) or (text and _is_text_of(float, given))
    if not is_number or not 0 <= float(given) <= most:
        raise InputError(f"{keyword}= must be a number from 0 to {most:g}; found {given!r}.")
    return float(given)


def whole(keyword: str, given: Any, least: int = 0, *, text: bool = False) -> int:
    """An integer of `least` or more. With `text`, it may be written out, as in "10"."""
    is_whole = _is_number(given, Integral) or (text and _is_text_of(int, given))
    if not is_whole or int(given) < least:
        raise InputError(f"{keyword}= must be a whole number, {least or 'zero'} or more; found {given!r}.")
    return int(given)


def switch(keyword: str, given: Any) -> bool:
    """True or False, and nothing that merely counts as one."""
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"{keyword}= must be True or False; found {given!r}.")
    return bool(given)


def names(keyword: str, given: Any) -> list[str]:
    """The distinct names of variables, from one name or several."""
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{keyword}= takes a variable's name or a list of them; found {given!r}.")
    return list(dict.fromkeys(listed))


def require_known(keyword: str, given: Iterable[Any], known: Iterable[str], what: str) -> None:
    """Refuse a name that is not among `known`, which the message calls `what`."""
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(
                f"{keyword}= names {name!r}, which is not among {what} ({listing(known)})."
                f"{suggestion(str(name), known)}"
            )


def by_set(keyword: str, given: Any, sets: Iterable[str]) -> dict[str, Any]:
    """One setting for all sets, or a mapping that names some of them."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(sets, given)
    require_known(keyword, given, sets, "the observation sets")
    return dict(given)


def _is_number(given: Any, kind: type = Real) -> bool:
    return isinstance(given, kind) and not isinstance(given, bool)


def _is_text_of(kind: type, given: Any) -> bool:
    try:
        kind(str(given))
    except ValueError:
        return False
    return True
