"""Checks on single arguments."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from geoda.errors import InputError, listing, suggestion


def positive(keyword: str, given: Any, meaning: str) -> float:
    if not _is_number(given) or not 0 < float(given) < np.inf:
        raise InputError(f"{keyword}= must be {meaning}, above zero; found {given!r}.")
    return float(given)


def share(keyword: str, given: Any, most: float = 1.0) -> float:
    if not _is_number(given) or not 0 <= float(given) <= most:
        raise InputError(f"{keyword}= must be a number from 0 to {most:g}; found {given!r}.")
    return float(given)


def whole(keyword: str, given: Any, least: int = 0) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{keyword}= must be a whole number, {least or 'zero'} or more; found {given!r}.")
    return int(given)


def switch(keyword: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"{keyword}= must be True or False; found {given!r}.")
    return bool(given)


def names(keyword: str, given: Any) -> list[str]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{keyword}= takes a variable's name or a list of them; found {given!r}.")
    return list(dict.fromkeys(listed))


def require_known(keyword: str, given: Iterable[Any], known: Iterable[str], what: str) -> None:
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


def _is_number(given: Any) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)
