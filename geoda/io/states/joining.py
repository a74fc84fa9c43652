"""Decide what the files of an ensemble share and what each member has of its own, and check that they fit."""

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import xarray as xr
from cf_units import Unit

from geoda.errors import InputError
from geoda.io.states.stacking import Stack
from geoda.state.conventions import LEAD_TIME_NAMES
from geoda.state.intervals import STEP_RANGE
from geoda.state.time_units import as_meant
from geoda.units import cf_spelling

# These name variables that fix where and when values are, so members cannot differ in them.
_FIXED_REFERENCES = ("bounds", "climatology", "grid_mapping")
_LOOSE_REFERENCES = ("cell_measures", "formula_terms")
_FIXED_NAMES = re.compile(
    r"(x|nav_|c|grid_?)?(lat|latitude|lon|long|longitude)(_\w{1,3})?|hy[ab][mi]|times|p0|[ab]k", re.IGNORECASE
)
# The tables that say which cells, edges and vertices of a mesh touch, as MPAS and ICON name them.
_CONNECTIVITY = re.compile(r"(cells|edges|vertices|nEdges)On(Cell|Edge|Vertex)|\w+_of_(cell|edge|vertex)")
# Members of a lagged ensemble start at different times and meet at one valid time.
_LAGS = ("forecast_reference_time", "forecast_period")
_LAG_NAMES = {*_LAGS, *LEAD_TIME_NAMES, "reftime", "reference_time", "init_time", "initial_time"}
# A larger variable is taken to differ between members, since finding out would read the whole ensemble.
_COMPARED_BYTES = 2**26


@dataclass(frozen=True)
class MemberFile:
    """A file, or several that were united; messages name the first."""

    path: Path
    state: xr.Dataset
    further: tuple[Path, ...] = ()

    @property
    def paths(self) -> tuple[Path, ...]:
        """The paths of all the files that this one was made of."""
        return (self.path, *self.further)


def united_file(state: xr.Dataset, parts: Sequence[MemberFile]) -> MemberFile:
    """The state that was made of these files."""
    state.encoding = dict(parts[0].state.encoding)
    return MemberFile(parts[0].path, state, tuple(path for part in parts for path in part.paths)[1:])


def join_variables(
    files: Sequence[MemberFile],
    member_dim: str,
    *,
    fields: Collection[Hashable],
    positions: Collection[Hashable],
) -> dict[Hashable, xr.Variable | Stack]:
    """For each variable, the one that all files share or the stack of their own.

    `fields` are the gridded variables, which are stacked unread; `positions` are latitudes and longitudes.
    """
    require_same_structure(files, member_dim)
    first = files[0].state
    counts = [file.state.sizes.get(member_dim, 1) for file in files]
    hold_members = any(member_dim in file.state.dims for file in files)
    tables = {key for each in first.variables.values() for key in each.attrs if key.endswith("_connectivity")}
    fixed = {*positions, *_referenced(first, [*_FIXED_REFERENCES, *tables])}
    loose = _referenced(first, _LOOSE_REFERENCES)
    joined: dict[Hashable, xr.Variable | Stack] = {}
    for name, variable in first.variables.items():
        pieces = [file.state.variables[name] for file in files]
        dims = next((piece.dims for piece in pieces if member_dim in piece.dims), None)
        if dims is None and name != member_dim:
            if _must_agree(name, first, fixed, member_dim):
                joined[name] = _agreed(name, files)
                continue
            describes = hold_members or name in first.coords or name in loose or name not in fields
            if describes and variable.nbytes <= _COMPARED_BYTES and _all_equal(pieces):
                joined[name] = variable
                continue
        joined[name] = Stack(pieces, counts, dims or (member_dim, *variable.dims), member_dim)
    return joined


def _referenced(state: xr.Dataset, keys: Sequence[str]) -> set[str]:
    texts = (str(variable.attrs.get(key, "")) for variable in state.variables.values() for key in keys)
    return {word.rstrip(":") for text in texts for word in text.split()}


def is_time(variable: xr.Variable) -> bool:
    """Whether the variable holds times."""
    return variable.dtype.kind == "M" or "since" in str({**variable.encoding, **variable.attrs}.get("units"))


def is_lag(name: Hashable, variable: xr.Variable) -> bool:
    """Whether the variable is the start of a forecast or the time since."""
    marked = variable.attrs.get("standard_name")
    return marked in _LAGS or (marked != "time" and variable.ndim <= 1 and name in _LAG_NAMES)


def spells_dates(name: Hashable, variable: xr.Variable) -> bool:
    """Whether the variable is the clock of WRF, MPAS or CMAQ, which have no units of time."""
    if name == "TFLAG":
        return variable.ndim >= 2 and variable.shape[-1] == 2
    return name == "Times" or (name == "xtime" and variable.dtype.kind in "SU")


def _must_agree(name: Hashable, state: xr.Dataset, fixed: Collection[Hashable], member_dim: str) -> bool:
    variable = state.variables[name]
    standard_name, units = variable.attrs.get("standard_name"), str(variable.attrs.get("units", "1"))
    if member_dim in state.variables and is_time(state.variables[member_dim]) and name not in state.dims:
        bounds = state.variables[member_dim].attrs.get("bounds")
        if is_time(variable) or name == bounds or spells_dates(name, variable):
            return False  # the members are times
    if (
        name in state.dims
        or name in fixed
        or _FIXED_NAMES.fullmatch(str(name))
        or spells_dates(name, variable)
    ):
        return True
    if "connectivity" in str(variable.attrs.get("cf_role")) or _CONNECTIVITY.fullmatch(str(name)):
        return True
    if standard_name in ("latitude", "longitude") or re.fullmatch(r"degrees?_?(north|east|N|E)", units):
        return True
    if str(name).endswith(STEP_RANGE.format("")):
        return False
    if is_lag(name, variable) and (standard_name in _LAGS or name in state.coords):
        return not any(
            is_time(state.variables[n]) and not is_lag(n, state.variables[n]) for n in state.coords
        )
    if name not in state.coords:
        return standard_name == "time" or str(name).lower() in ("time", "valid_time")
    if is_time(variable):
        return True
    if variable.ndim == 0:  # a level has units; a member's label does not
        return units not in ("1", "") or "positive" in variable.attrs or "axis" in variable.attrs
    return variable.ndim == 1  # heights and pressures that vary from column to column may vary by member too


def _agreed(name: Hashable, files: Sequence[MemberFile]) -> xr.Variable:
    first = files[0].state.variables[name]
    expected = as_meant(first.values, first.encoding) if is_time(first) else first.values
    is_clock = is_time(first) or spells_dates(name, first)
    is_count = first.dtype.kind in "iu" and first.ndim > 1
    for file in files[1:]:
        variable = file.state.variables[name]
        found = variable.compute().transpose(*first.dims).values
        found = as_meant(found, variable.encoding) if is_time(first) else found
        if "grid_mapping_name" in first.attrs:  # its value means nothing
            for key in sorted({*first.attrs, *variable.attrs}):
                ours, theirs = first.attrs.get(key), variable.attrs.get(key)
                if not np.array_equal(np.asarray(ours), np.asarray(theirs)):
                    _refuse(files[0], file, f"{name}:{key} is {ours} in the first and {theirs} in the second")
        elif (unequal := beyond_rounding(expected, found, exact=is_clock or is_count)).any():
            index = tuple(int(i) for i in np.argwhere(unequal)[0])
            label = f"{name}{list(index)}" if index else name
            difference = f"{label} is {expected[index]} in the first and {found[index]} in the second"
            if is_clock:
                dim = first.dims[0] if first.dims else name
                advice = (
                    f"Members must be valid at the same times; member_dim={dim!r} makes each time a member."
                )
                _refuse(files[0], file, difference, advice)
            _refuse(files[0], file, difference)
    return first


def require_same_variable(name: Hashable, files: Sequence[MemberFile]) -> None:
    """Refuse a variable that two files of one member both hold, if they differ in it."""
    ours, theirs = (file.state.variables[name] for file in files)
    if set(ours.dims) != set(theirs.dims):
        _refuse(
            files[0], files[1], f"{name} lies on {ours.dims} in the first and {theirs.dims} in the second"
        )
    _require_same_form(name, files[0], files[1], None)
    _agreed(name, files)


def beyond_rounding(expected: np.ndarray, found: np.ndarray, *, exact: bool) -> np.ndarray:
    """Where positions differ by more than single precision, or a thousandth of an axis' finest step."""
    unequal = _unequal(expected, found)
    if exact or not unequal.any() or {expected.dtype.kind, found.dtype.kind} - set("iuf"):
        return unequal
    values = expected.astype(np.float64)
    finite = values[np.isfinite(values)]
    slack = 1e-6 * np.abs(finite).max(initial=0)
    if values.ndim == 1 and finite.size > 1:
        slack = max(slack, 1e-3 * np.abs(np.diff(finite)).min())
    return np.asarray(unequal & ~(np.abs(values - found) <= slack))


def _unequal(expected: np.ndarray, found: np.ndarray) -> np.ndarray:
    if expected.dtype.kind == found.dtype.kind == "f" and expected.dtype != found.dtype:
        expected, found = expected.astype(np.float32), found.astype(np.float32)  # one grid, in two precisions
    try:
        return np.asarray((expected != found) & ((expected == expected) | (found == found)))
    except TypeError:  # dates in different calendars
        return np.ones(expected.shape, bool)


def _all_equal(pieces: Sequence[xr.Variable]) -> bool:
    expected = pieces[0].values
    return not any(
        _unequal(expected, piece.compute().transpose(*pieces[0].dims).values).any() for piece in pieces[1:]
    )


def require_same_structure(files: Sequence[MemberFile], member_dim: str) -> None:
    """Refuse members whose files differ in their variables, or in the sizes, units or kinds of those."""
    first = files[0]
    for file in files[1:]:
        for owner, other, which in ((first, file, "first"), (file, first, "second")):
            if extra := [str(name) for name in owner.state.variables if name not in other.state.variables]:
                advice = "Every member needs the same variables; check that the pattern matches only members."
                _refuse(first, file, f"only the {which} has {', '.join(extra)}", advice)
        for name in first.state.variables:
            _require_same_form(name, first, file, member_dim)


def _require_same_form(name: Hashable, first: MemberFile, file: MemberFile, member_dim: str | None) -> None:
    ours, theirs = first.state.variables[name], file.state.variables[name]
    sizes = [{d: n for d, n in each.sizes.items() if d != member_dim} for each in (ours, theirs)]
    if sizes[0] != sizes[1]:
        _refuse(first, file, f"{name} has sizes {sizes[0]} in the first and {sizes[1]} in the second")
    units = [each.attrs.get("units") for each in (ours, theirs)]
    # Bounds need not repeat the units of their coordinate.
    is_bare_bounds = None in units and name in _referenced(first.state, ["bounds"])
    # geoda writes GEOS-Chem's "level" as CF's "1", and keeps what it read.
    originals = {str(each.attrs.get("original_units", each.attrs.get("units"))) for each in (ours, theirs)}
    is_repaired = len(originals) == 1 and "1" in units
    if not (_same_units(*units) or is_bare_bounds or (is_repaired and name in first.state.coords)):
        difference = f"{name} has units {units[0]!r} in the first and {units[1]!r} in the second"
        _refuse(first, file, difference, "Convert the files to the same units.")
    if (ours.dtype.kind in "biuf") != (theirs.dtype.kind in "biuf"):
        _refuse(first, file, f"{name} is {ours.dtype} in the first and {theirs.dtype} in the second")


def _same_units(ours: object, theirs: object) -> bool:
    if ours is None or theirs is None or str(ours) == str(theirs):
        return str(ours) == str(theirs)
    spellings = cf_spelling(str(ours)), cf_spelling(str(theirs))
    return None not in spellings and Unit(spellings[0]) == Unit(spellings[1])


def _refuse(
    first: MemberFile, second: MemberFile, difference: str, advice: str = "Members must share one grid."
) -> NoReturn:
    raise InputError(
        f"{first.path} and {second.path} are not members of one ensemble: {difference}. {advice}"
    )
