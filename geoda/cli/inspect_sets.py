"""What `geoda inspect` says of observations. They are opened as an analysis would open them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda.cli.inputs import remarks
from geoda.cli.wording import in_flags
from geoda.diagnostics.feedback import after_a_number
from geoda.errors import InputError
from geoda.io.observations import describe_observations, open_observations
from geoda.observations.table import VERTICAL_UNITS, ObservationSet, read_set

# The lines of a reader's description that the opened set gives better, since it has met the flags.
_SUPERSEDED = re.compile(
    rf"(latitude|longitude|time|unclear|{'|'.join(VERTICAL_UNITS)}): |[\d,]+ records of "
)
_AN_EXAMPLE = re.compile(
    r"^[\d,]+ records of (\S+),"
    r"|^value: (?!none found$|no numeric column found$)(?:'(.*?)'(?:, |$)|([^\s,]+))",
    re.MULTILINE,
)


def set_lines(path: Path, keywords: Mapping[str, Any], *, insist: bool = False) -> list[str] | None:
    """The lines on a file of observations. None if no reader takes it for one, unless `insist` is set."""
    try:
        description = describe_observations(path)
    except InputError:
        if not keywords:
            raise
        description, insist = None, True  # the flags may settle it
    if description is None and not insist:
        return None
    described = (description or "observations: read as the flags say").splitlines()
    stand_ins = {key: each for key, each in _stand_ins(description or "").items() if key not in keywords}
    needs = [line for line in described if line.startswith("needs")]
    try:
        opened, lacking, said = _opened(path, keywords, stand_ins, asked="".join(needs).partition(";")[0])
    except InputError as error:
        if description is None or keywords:
            raise
        kept = [line for line in described if line not in needs and not line.startswith("unclear")]
        reason = str(error).removeprefix(f"{path}: ")
        return [in_flags(line) for line in (*kept, f"unclear: {reason}", *needs)]
    if keywords or not needs:
        needs = [f"needs: {', '.join(f'{key}=' for key in lacking)}"] if lacking else []
    kept = [line for line in described if not (_SUPERSEDED.match(line) or line.startswith("needs"))]
    kept = [line for line in kept if not any(line.removeprefix("note: ") in each for each in said)]
    if "value" in lacking:
        kept.append(f"read here with value={stand_ins['value']!r}")
    contents = _content_lines(opened, has_errors="error" not in lacking)
    return [*map(in_flags, (*kept, *contents)), *said, *map(in_flags, needs)]


def _stand_ins(description: str) -> dict[str, Any]:
    """Settings with which a file opens, in place of those that the user has yet to give."""
    example = _AN_EXAMPLE.search(description)
    value = {"value": example[example.lastindex or 0]} if example else {}
    return {"variable": "observed", **value, "error": 1.0}


def _opened(
    path: Path, keywords: Mapping[str, Any], stand_ins: Mapping[str, Any], asked: str
) -> tuple[ObservationSet, list[str], list[str]]:
    """The set, the keywords that it lacks, and the guesses and warnings of opening it."""
    used = {key: each for key, each in stand_ins.items() if key == "variable" or f"{key}=" in asked}
    if "variable" in keywords:  # it may name the value too
        used.pop("value", None)
    while True:
        try:
            with remarks() as said:
                opened = read_set(open_observations(path, **keywords, **used))
            break
        except InputError as error:
            wanted = [key for key in stand_ins if key not in used and f"{key}=" in str(error)]
            if not wanted:
                raise
            used[wanted[0]] = stand_ins[wanted[0]]
    lacking = {*used, *["units"] * (opened.units is None)} - {*["variable"] * bool(opened.sensitivities)}
    return opened, [key for key in ("variable", "value", "units", "error") if key in lacking], said


def _content_lines(opened: ObservationSet, *, has_errors: bool) -> Iterator[str]:
    is_linear = opened.sensitivities or "offset" in opened.dataset.variables  # feedback keeps only the latter
    good = opened.good & np.isfinite(opened.value + (0 if is_linear else opened.latitude + opened.longitude))
    yield f"records: {opened.size:,}, {good.sum():,} of them good"
    rows = good if good.any() else np.ones(opened.size, bool)
    yield f"latitude: {_span(opened.latitude[rows])}"
    yield f"longitude: {_longitudes(opened.longitude[rows])}"
    for kind in (kind for kind in VERTICAL_UNITS if kind in opened.dataset.variables):
        yield f"{kind}: {_column_span(opened.dataset.variables[kind], rows)}"
    if opened.time is None or not (times := opened.time[rows & ~np.isnat(opened.time)]).size:
        yield "time: none"
    else:
        ends = [np.datetime_as_string(end, "m") for end in (times.min(), times.max())]
        yield f"time: {_from_to(ends)} UTC"
    units = after_a_number(opened.units)
    if good.any():
        yield f"good values: {_span(opened.value[good])}{units}, median {np.median(opened.value[good]):.6g}"
        if has_errors:
            yield f"their errors: {_span(opened.error[good], digits=3)}{units}"


def _column_span(column: xr.Variable, rows: np.ndarray) -> str:
    return (
        f"{_span(np.broadcast_to(column.values, rows.shape)[rows])} {column.attrs.get('units', '')}".strip()
    )


def _longitudes(longitude: np.ndarray) -> str:
    """From west to east, which across the date line is not from the least to the greatest."""
    known = np.unique(longitude[np.isfinite(longitude)])
    if (gaps := np.diff(known)).size and gaps.max() > 180:
        east = gaps.argmax()
        return f"{known[east + 1]:.6g} eastward to {known[east]:.6g}"
    return _span(known)


def _span(numbers: np.ndarray, digits: int = 6) -> str:
    known = numbers[np.isfinite(numbers)]
    return _from_to([f"{end:.{digits}g}" for end in (known.min(), known.max())]) if known.size else "none"


def _from_to(ends: Sequence[str]) -> str:
    return " to ".join(dict.fromkeys(ends))
