"""Make one lazy Dataset of files that hold different variables: of one member, or of the grid that all share.

The second file is fitted to the first in three steps: its times, its dimensions, and what both hold.
"""

from collections.abc import Hashable, Iterator, Mapping
from itertools import count

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing, note, warn
from geoda.io.cf.references import bearing_of
from geoda.io.states.clocks import clock, is_series, is_timeless, time_dim, times_of
from geoda.io.states.joining import (
    MemberFile,
    beyond_rounding,
    is_time,
    require_same_variable,
    spells_dates,
    united_file,
)
from geoda.io.states.member_labels import label_names
from geoda.state.conventions import RADIANS, TIME_NAMES


def positions_in(state: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The variables of a state that hold latitudes or longitudes."""
    return {name: each for name, each in state.variables.items() if each.ndim and bearing_of(name, each)}


def is_grid_file(state: xr.Dataset, members: xr.Dataset) -> bool:
    """Whether a file that serves the members holds at all times, or has the positions that they lack.

    So is MPAS's initial state: the members' fields at an earlier time, beside undated ones that they lack.
    """
    if is_timeless(state) or (positions_in(state) and not positions_in(members)):
        return True
    held, dim = times_of(state), time_dim(state)
    dated = (name for name, each in positions_in(state).items() if dim in each.dims)
    if not set(held) & set(times_of(members)) and any(name not in members.variables for name in dated):
        return True
    undated = (n for n, each in state.data_vars.items() if each.ndim > 1 and dim not in each.dims)
    is_earlier = len(held) == 1 and all(str(held[0]) < str(time) for time in times_of(members) or held)
    return (
        is_earlier and bool(_superseded(state, members)) and any(n not in members.variables for n in undated)
    )


def _superseded(grid: xr.Dataset, members: xr.Dataset) -> list[Hashable]:
    """The dated fields of a grid file that the members hold themselves."""
    dim, kept = time_dim(grid), {clock(grid), *positions_in(grid)}
    fields = (name for name, each in grid.data_vars.items() if dim in each.dims and each.ndim > 1)
    return [name for name in fields if name in members.variables and name not in kept]


def merge_variables(
    base: MemberFile, other: MemberFile, member_dim: str | None, *, shared: bool = False
) -> MemberFile:
    """`base` with the variables that only `other` has. What both have must agree.

    A grid, mesh or mask file need agree only in its positions; in all else `base` prevails.
    """
    # Among one member's undated files, such as restarts, only the one that brings the positions is a grid.
    brings_positions = bool(positions_in(other.state)) and not positions_in(base.state)
    is_grid = is_grid_file(other.state, base.state) and (
        shared or brings_positions or not is_timeless(base.state)
    )
    ours = _with_own_coordinates(base.state)
    theirs = _at_times_of(base, other, member_dim, is_grid)
    labels = [name for name in label_names(theirs, member_dim) if not theirs.variables[name].ndim]
    theirs = _with_own_coordinates(theirs.drop_vars(labels))
    theirs = _on_dimensions_of(MemberFile(base.path, ours), MemberFile(other.path, theirs), is_grid)
    if is_grid:
        theirs = _without_repeats(MemberFile(base.path, ours), MemberFile(other.path, theirs), member_dim)
    else:
        names = _other_places(ours, theirs)
        for state in (ours, theirs):  # under another name, a position is known by its attributes alone
            for name in names.keys() & positions_in(state).keys():
                state.variables[name].attrs.setdefault(
                    "standard_name", bearing_of(name, state.variables[name])
                )
        theirs = _renamed(theirs, names)

    pair = [MemberFile(base.path, ours), MemberFile(other.path, theirs)]
    repeated = set(theirs.variables) & set(ours.variables)
    for name in sorted(repeated, key=lambda name: (name not in ours.dims, str(name))):
        if member_dim in ours.variables[name].dims and member_dim not in theirs.dims:
            raise InputError(
                f"The members like {base.path} each have their own {name}, and {other.path}, which they "
                f"share, holds another. Remove {name} from one side, or leave that file out."
            )
        if not _is_same_position(name, ours.variables[name], theirs.variables[name]):
            if is_grid:  # its units do not count, so the error shall name the values
                theirs.variables[name].attrs = ours.variables[name].attrs
            require_same_variable(name, pair)
    added = {name: variable for name, variable in theirs.variables.items() if name not in ours.variables}
    state = xr.Dataset({**ours.variables, **added}, attrs=theirs.attrs | ours.attrs)
    return united_file(state.set_coords([*ours.coords, *theirs.coords]), [base, other])


def _with_own_coordinates(state: xr.Dataset) -> xr.Dataset:
    """A copy whose variables list their coordinates, so that none adopts another file's level or position."""
    state = state.copy()
    positions = [name for name in positions_in(state) if name not in state.coords]
    candidates = [*state.coords, *(positions if len(positions) == 2 else ())]
    for name in state.data_vars:
        variable = state.variables[name]
        if not variable.encoding.get("coordinates"):
            own = (other for other in candidates if set(state.variables[other].dims) <= set(variable.dims))
            variable.encoding["coordinates"] = " ".join(str(other) for other in own if other != name)
    return state


def _renamed(state: xr.Dataset, names: Mapping[Hashable, Hashable]) -> xr.Dataset:
    """With variables or dimensions renamed, also where attributes refer to them."""
    state = state.rename(names).copy()
    for variable in state.variables.values():
        for holder, key in ((variable.encoding, "coordinates"), (variable.attrs, "bounds")):
            if isinstance(holder.get(key), str):
                holder[key] = " ".join(str(names.get(word, word)) for word in holder[key].split())
    return state


def _numbered(name: Hashable) -> Iterator[str]:
    return (f"{name}_{number}" for number in count(2))


def _largest(state: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions of the largest field."""
    fields = (each for name, each in state.variables.items() if not spells_dates(name, each))
    return max(fields, key=lambda each: (each.size, each.ndim), default=xr.Variable((), 0)).dims


# Times


def _at_times_of(base: MemberFile, other: MemberFile, member_dim: str | None, is_grid: bool) -> xr.Dataset:
    wanted, held, state = times_of(base.state), times_of(other.state), other.state
    if is_grid and (superseded := _superseded(state, base.state)):
        note(f"The members' own {listing(superseded, limit=5)} are used, not those of {other.path}.")
        state = state.drop_vars(superseded)
    if is_grid and is_timeless(state):
        note(f"{other.path} is taken as a grid file, which holds at all times.")
        return _without_time(state, base.state)
    if not wanted or not held:
        return state
    dim, name, own = time_dim(state), clock(state), clock(base.state)
    assert name is not None
    if wanted == held and state.variables[name].dims == base.state[own].dims:
        return state.drop_vars([name]) if name == own and spells_dates(name, state.variables[name]) else state
    if set(wanted) <= set(held) and is_series(state):
        places = np.array([held.index(time) for time in wanted])
        state = state.isel({dim: places if base.state[own].ndim else places[0]})
        return state.drop_vars([name]) if name == own and spells_dates(name, state.variables[name]) else state
    lacking = next((time for time in wanted if time not in held), None)
    if len(held) > 1 and lacking is None:
        return state
    if len(held) > 1 and not is_grid:
        raise InputError(
            f"{base.path} and {other.path} are not valid at the same times: the second lacks {lacking}. "
            "Add the file that holds it, or leave that time out."
        )
    # Where even the positions lie along the time, as in CMAQ's GRIDCRO2D, its date is a formality.
    is_formal = all(dim in each.dims for each in positions_in(state).values()) and not positions_in(
        base.state
    )
    if is_grid and is_formal and len(held) == 1:
        note(f"{other.path} is taken as a grid file, which holds at all times.")
    elif lacking is not None and member_dim not in (time_dim(base.state), own):
        which = f"is valid at {held[0]} only, and" if len(held) == 1 else f"at its first time, {held[0]},"
        warn(f"{other.path} {which} is taken to hold also at {lacking}, a time of {base.path}.")
    return _without_time(state, base.state)


def _without_time(state: xr.Dataset, base: xr.Dataset) -> xr.Dataset:
    """The first record, with nothing left of its time axis, whatever that is called and however marked."""
    name = clock(state)
    dims = set(state.variables[name].dims[: 1 if name == "TFLAG" else None]) if name else set()
    likely = {time_dim(base), *state.encoding.get("unlimited_dims", ())}
    dims |= {
        d for d, size in state.sizes.items() if size <= 1 and (d in likely or str(d).lower() in TIME_NAMES)
    }
    dated = [
        key
        for key, each in state.variables.items()
        if key == name or is_time(each) or each.dtype.kind == "m" or (each.ndim and set(each.dims) <= dims)
    ]
    bounds = [state.variables[key].attrs.get("bounds") for key in dated]
    empty = [key for key, each in state.variables.items() if not each.size]
    state = state.drop_vars([*dated, *bounds, *empty], errors="ignore")
    return state.isel({dim: 0 for dim in dims if dim in state.dims})


# Dimensions


def _on_dimensions_of(base: MemberFile, other: MemberFile, is_grid: bool) -> xr.Dataset:
    """Where a name has two sizes, a bare length of one is dropped, and other levels or points are renamed."""
    ours, theirs = base.state, other.state
    own, maps = _largest(ours), {*_largest(ours)[-2:], *_largest(theirs)[-2:]}
    names: dict[Hashable, Hashable] = {}
    for dim, size in other.state.sizes.items():
        if (step := size - ours.sizes.get(dim, size)) == 0:
            continue
        is_known = not is_grid or ours.sizes.get(f"{dim}_2") == size  # else only a grid of corners will do
        is_stagger = dim in maps and (step == 1 or (step == -1 and is_known))
        if size == 1 and dim not in theirs.variables and dim not in maps:
            theirs = theirs.isel({dim: 0})
        elif is_stagger or not (dim in maps or (is_grid and dim in own)):
            names[dim] = next(name for name in _numbered(dim) if ours.sizes.get(name, size) == size)
        else:
            raise InputError(
                f"{base.path} and {other.path} do not share one grid: {dim} has the size {ours.sizes[dim]} "
                f"in the first and {size} in the second. Give the files of one run and domain."
            )
    theirs = _renamed(theirs, names)
    # After a clash, names prove nothing: FV3 numbers the axes of each restart file afresh.
    if is_grid or names:
        maps_of = positions_in(theirs) if is_grid else theirs.variables
        same = _same_axes(ours, theirs, {each.dims[-2:] for each in maps_of.values()}, is_grid)
        theirs = _renamed(theirs, same)
        names = same | {old: same.get(new, new) for old, new in names.items()}
    for old in (dim for dim in other.state.dims if dim in names):
        note(f"The dimension {old!r} of {other.path} is taken as {names[old]!r}.")
    return theirs


def _same_axes(
    ours: xr.Dataset, theirs: xr.Dataset, maps: set[tuple[Hashable, ...]], is_grid: bool
) -> dict[Hashable, Hashable]:
    """Our names for their horizontal dimensions, as yh for lath in MOM6's ocean_geometry.nc.

    Axes are the same if they have the same place and labels. Sizes must do where we lack all positions.
    """
    by_size = is_grid and not positions_in(ours)
    fields = {each.dims for each in ours.data_vars.values() if each.ndim > 1}

    def fits(own: Hashable, dim: Hashable) -> bool:
        if own in ours.variables and dim in theirs.variables:
            return _agree(ours.variables[own], theirs.variables[dim])
        return by_size and ours.sizes[own] == theirs.sizes[dim] > 1

    found: dict[Hashable, Hashable] = {}
    for dims in (dims for dims in maps if len(dims) == 2 or (by_size and not any(m[1:] for m in maps))):
        for place, dim in enumerate(dims, -len(dims)):
            near = {own[place] for own in fields} if len(dims) == 2 else set(ours.dims)
            fitting = [own for own in near - set(theirs.dims) if fits(own, dim)]
            if dim not in ours.dims and len(fitting) == 1:
                found[dim] = fitting[0]
    return {dim: own for dim, own in found.items() if list(found.values()).count(own) == 1}


# What both files hold


def _without_repeats(base: MemberFile, grid: MemberFile, member_dim: str | None) -> xr.Dataset:
    """A grid file without what the members hold themselves, but for positions that show another grid."""
    dropped, differing = [], []
    for name in grid.state.variables.keys() & base.state.variables.keys():
        ours, theirs = base.state.variables[name], grid.state.variables[name]
        if name in base.state.dims and theirs.ndim == 1:
            if _is_same_axis(name, ours, theirs):
                dropped.append(name)
        elif ours.ndim and bearing_of(name, ours) and name not in base.state.dims:
            if _is_same_position(name, ours, theirs) or _is_staggered(ours, theirs):
                dropped.append(name)
        else:
            dropped.append(name)
            is_static = member_dim not in ours.dims and ours.sizes == theirs.sizes and ours.ndim > 1
            if is_static and not _agree(ours, theirs):
                differing.append(name)
    if differing:
        warn(
            f"{grid.path} differs from {base.path} in {listing(sorted(map(str, differing)))}, where the "
            "latter's values are kept. Check that it is the grid file of this run."
        )
    return grid.state.drop_vars(dropped)


def _is_same_axis(name: Hashable, ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Whether a grid file's axis has the members' labels in some convention, or merely counts the points."""
    if _agree(ours, theirs):
        return True
    if {ours.dtype.kind, theirs.dtype.kind} - set("iuf"):
        return False
    labels = theirs.values.astype(np.float64)
    if "units" not in theirs.attrs and labels[0] in (0, 1) and (np.diff(labels) == 1).all():
        return True
    if bearing_of(name, ours) == "longitude":
        labels = labels + 360 * np.round((ours.values - labels) / 360)
    elif "positive" in {*ours.attrs, *theirs.attrs}:  # FESOM's depths are negative in its mesh only
        labels = -labels
    return _agree(ours, xr.Variable(name, labels))


def _other_places(ours: xr.Dataset, theirs: xr.Dataset) -> dict[Hashable, Hashable]:
    """New names for a height of 10 m beside one of 2 m, or for NEMO's nav_lat at U points beside T points."""
    taken = {*ours.variables, *theirs.variables}
    names: dict[Hashable, Hashable] = {}
    repeated = {name: each for name, each in theirs.variables.items() if name in ours.variables}
    for name, variable in repeated.items():
        is_level = name in theirs.coords and name != clock(theirs) and not variable.ndim
        if (
            is_level
            and "grid_mapping_name" not in variable.attrs
            and not variable.equals(ours.variables[name])
        ):
            names[name] = next(free for free in _numbered(name) if free not in taken)

    positions = {
        n: each for n, each in repeated.items() if n not in theirs.dims and each.ndim and bearing_of(n, each)
    }

    def suits(suffix: str) -> bool:
        known = {name: ours.variables.get(f"{name}{suffix}") for name in positions}
        return all(own is None or _is_same_position(n, own, positions[n]) for n, own in known.items())

    # A latitude and its longitude move together, though only one of them may differ.
    if not suits("") and all(_is_staggered(ours.variables[n], each) for n, each in positions.items()):
        suffix = next(filter(suits, _numbered("")))
        bounds = [
            name for each in positions.values() if (name := each.attrs.get("bounds")) in theirs.variables
        ]
        names |= {name: f"{name}{suffix}" for name in (*positions, *bounds)}
        note(
            f"Positions of staggered points are kept apart, as {listing(names[name] for name in positions)}."
        )
    # NEMO's cell areas, for one, differ with the points.
    for name, variable in repeated.items():
        is_own = names.keys() & positions.keys() and name not in names and name not in theirs.dims
        if is_own and variable.dims in {each.dims for each in positions.values()}:
            names[name] = f"{name}{suffix}"
    return names


def _agree(ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Whether two variables are equal within rounding wherever both have a value."""
    if ours.sizes != theirs.sizes and not (ours.ndim == 1 and ours.shape == theirs.shape):
        return False
    expected = ours.values
    found = theirs.values if ours.ndim == 1 else theirs.compute().transpose(*ours.dims).values
    return not (
        beyond_rounding(expected, found, exact=False) & (expected == expected) & (found == found)
    ).any()


def _offsets(ours: xr.Variable, theirs: xr.Variable) -> tuple[np.ndarray, np.ndarray] | None:
    """Our positions in degrees and how far theirs lie from them, NaN where either has none.

    A grid file may leave out the units, and a model may blank the blocks of land that it skips with 0 or -1.
    """
    ours, theirs = (each.isel({d: 0 for d in each.dims if d not in other.dims}) for each, other in
                    ((ours, theirs), (theirs, ours)))  # fmt: skip
    if not ours.ndim or ours.sizes != theirs.sizes or {ours.dtype.kind, theirs.dtype.kind} - set("iuf"):
        return None
    units = [str(each.attrs.get("units", "")).strip().lower() for each in (ours, theirs)]
    first, second = (
        np.where((a == 0) | (a == -1), np.nan, np.degrees(a) if (unit or "".join(units)) in RADIANS else a)
        for a, unit in zip((ours.values, theirs.compute().transpose(*ours.dims).values), units, strict=True)
    )
    return first, np.abs((second.astype(np.float64) - first + 180) % 360 - 180)


def _is_same_position(name: Hashable, ours: xr.Variable, theirs: xr.Variable) -> bool:
    if ours.dims == (name,) or not bearing_of(name, ours) or not (found := _offsets(ours, theirs)):
        return False
    positions, offsets = found
    return bool(np.isfinite(offsets).any()) and np.nanmax(offsets) <= 1e-6 * np.nanmax(np.abs(positions))


def _is_staggered(ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Whether their points typically lie within a cell of ours, or on dimensions of their own."""
    if not set(ours.dims[-2:]) & set(theirs.dims[-2:]) and ours.dims != theirs.dims:
        return True
    if (found := _offsets(ours, theirs)) is None or found[0].ndim < 2:
        return False
    positions, offsets = found
    steps = [np.abs(np.diff(positions, axis=axis)) for axis in (-1, -2)]
    if not all(np.isfinite(each).any() for each in (offsets, *steps)):
        return False
    return bool(np.nanmedian(offsets) <= 0.75 * sum(np.nanmedian(step) for step in steps))
