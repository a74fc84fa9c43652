"""Sort files into members by what they hold: which variables, at which times."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from math import prod

from geoda.errors import InputError
from geoda.io.states.clocks import at_common_times, clock, is_timeless, join_times, times_of
from geoda.io.states.joining import MemberFile, is_time, require_same_structure
from geoda.io.states.member_labels import (
    NESTED_LIST,
    label_names,
    match_members,
    require_no_owner,
    warn_of_gaps,
)
from geoda.io.states.merging import is_grid_file, merge_variables, positions_in
from geoda.state.conventions import names_members

Files = Sequence[MemberFile]
ONE_RUN = "Open a single run with xarray.open_mfdataset; geoda.perturb makes an ensemble of it."


@dataclass(frozen=True)
class EnsembleFiles:
    """The files of an ensemble, sorted into each member's own and those that all members share."""

    members: Files  # each holds one member, or several along a dimension
    shared: Files  # to be merged once the members are joined


def group_as_given(members: Sequence[Files], shared: Files, member_dim: str | None) -> EnsembleFiles:
    """Sort files as a nested list gives them. A file that every member lists is shared."""
    common = set.intersection(*({file.path.absolute() for file in files} for files in members))
    own = [[file for file in files if file.path.absolute() not in common] for files in members]
    if all(own):
        shared, members = [*shared, *(file for file in members[0] if file.path.absolute() in common)], own
    united = [_united(files, member_dim) for files in members]
    if not _members_are_times(united[0], member_dim):
        united = list(at_common_times(united, known_members=True))
    return EnsembleFiles(united, [join_times(files) for files in _by_variables(shared)])


def group_by_content(files: Files, member_dim: str | None, *, needs_members: bool = True) -> EnsembleFiles:
    """Files with the same variables and times are different members; the others complete them.

    Unless it `needs_members`, files that hold each time once are one run.
    """
    kinds = _by_variables(files)
    _require_complementary(kinds, member_dim)
    if needs_members:
        kinds = [
            kind
            if _members_are_times(kind[0], member_dim)
            else list(at_common_times(kind, known_members=False))
            for kind in kinds
        ]
    kinds.sort(key=lambda kind: (-_member_count(kind, member_dim), *_rank(kind[0]), *_bulk(kind[0])))
    if _members_are_times(kinds[0][0], member_dim):
        return _group_record(kinds, member_dim)
    series = [_by_times(kind) for kind in kinds]
    if not needs_members and member_dim is None and _is_one_run(series):
        return EnsembleFiles([_united(files, member_dim)], [])
    for slots in series:
        _require_same_times(slots, member_dim, leads=slots is series[0])
    leading = series[0][0]
    own = [slots for slots in series if slots is series[0] or len(slots[0]) > 1]
    shared = [join_times([slot[0] for slot in slots]) for slots in series if not any(slots is s for s in own)]
    if len(leading) > 1:
        for file in shared:
            if _member_count([file], member_dim) == 1 and not _serves_all(file, leading[0]):
                require_no_owner(file, leading, member_dim)
    members = match_members([slot for slots in own for slot in slots], member_dim)
    if _member_count(leading, member_dim) == len(leading):
        warn_of_gaps(leading)
    return EnsembleFiles([_united(parts, member_dim) for parts in members], shared)


def _rank(file: MemberFile) -> tuple[bool, bool]:
    """Sorts grid files last, so that they are fitted to the fields and not the other way round."""
    return is_timeless(file.state), bool(positions_in(file.state))


def _bulk(file: MemberFile) -> tuple[int, int]:
    """Sorts the file with the most levels first, so that they keep their name."""
    return -max(
        (prod(each.shape[:-2]) for each in file.state.data_vars.values()), default=0
    ), -file.state.nbytes


def _serves_all(lone: MemberFile, member: MemberFile) -> bool:
    """A grid file is no one member's, whatever numbers its name holds, as x1.40962.init.nc does."""
    is_unlike = _rank(lone) != _rank(member) or times_of(lone.state) != times_of(member.state)
    return is_unlike and is_grid_file(lone.state, member.state)


def in_series(files: Files, member_dim: str) -> list[Files]:
    """The sets of files that differ only in their members."""
    return [
        series
        for kind in _by_variables(files)
        for series in ([kind] if _members_are_times(kind[0], member_dim) else _by_times(kind))
    ]


def _is_one_run(series: Sequence[Sequence[Files]]) -> bool:
    alone = all(_member_count(slot, None) == 1 for slots in series for slot in slots)
    return alone and any(len(slots) > 1 for slots in series)


def _group_record(kinds: Sequence[Files], member_dim: str | None) -> EnsembleFiles:
    members, shared = list(kinds[0]), []
    wanted = [times_of(file.state) for file in members]
    for kind in kinds[1:]:
        table = {times_of(file.state): file for file in kind}
        if len(table) == len(kind) == len(wanted) and set(table) == set(wanted):
            members = [merge_variables(m, table[t], member_dim) for m, t in zip(members, wanted, strict=True)]
        else:
            shared.append(join_times(kind))
    return EnsembleFiles(members, shared)


def _united(files: Files, member_dim: str | None) -> MemberFile:
    if len(files) == 1:
        return files[0]
    parts = [join_times(kind) for kind in _by_variables(files)]
    # The longest record leads, so that no time is dropped in silence.
    parts.sort(key=lambda part: (is_timeless(part.state), -len(times_of(part.state)), _rank(part)))
    return reduce(lambda base, other: merge_variables(base, other, member_dim), parts)


def _grouped(files: Files, keys: Iterable[Hashable]) -> list[list[MemberFile]]:
    groups: dict[Hashable, list[MemberFile]] = {}
    for file, key in zip(files, keys, strict=True):
        groups.setdefault(key, []).append(file)
    return list(groups.values())


def _by_variables(files: Files) -> list[list[MemberFile]]:
    return _grouped(files, (frozenset(file.state.data_vars) for file in files))


def _by_times(files: Files) -> list[list[MemberFile]]:
    return [list(files)] if len(files) == 1 else _grouped(files, (times_of(file.state) for file in files))


def _member_count(files: Files, member_dim: str | None) -> int:
    """Members in the files that share the first one's times, or in all if the members are times."""
    if not _members_are_times(files[0], member_dim):
        files = _by_times(files)[0]
    count = 0
    for state in (file.state for file in files):
        dims = [dim for name in label_names(state, member_dim) for dim in state.variables[name].dims]
        dims += [dim for dim in state.dims if dim == member_dim or names_members(dim)]
        count += max((state.sizes[dim] for dim in dims), default=1)
    return count


def _members_are_times(file: MemberFile, member_dim: str | None) -> bool:
    variables, name = file.state.variables, clock(file.state)
    if member_dim in variables and is_time(variables[member_dim]):
        return True
    return name is not None and member_dim in (name, *variables[name].dims)


def _require_complementary(kinds: Sequence[Files], member_dim: str | None) -> None:
    """A file with the main fields of another, and a few variables more or less, is a faulty member."""
    for first, second in combinations((kind[0] for kind in kinds), 2):
        is_apart = times_of(first.state) != times_of(second.state)
        if is_apart and (_serves_all(first, second) or _serves_all(second, first)):
            continue
        ours, theirs = set(first.state.data_vars), set(second.state.data_vars)
        if (ours <= theirs or theirs <= ours) and _main_fields(first) & _main_fields(second):
            require_same_structure([first, second], member_dim or "member")


def _main_fields(file: MemberFile) -> set[Hashable]:
    sizes = {name: variable.size for name, variable in file.state.data_vars.items()}
    largest = max(sizes.values(), default=0)
    return {name for name, size in sizes.items() if size == largest}


def _require_same_times(slots: Sequence[Files], member_dim: str | None, *, leads: bool) -> None:
    first = slots[0]
    single = leads and _member_count(first, member_dim) == 1
    for other in slots[1:]:
        if single or len(other) != len(first):
            name = clock(first[0].state) or clock(other[0].state)
            dim = next(iter(first[0].state[name].dims), name) if name in first[0].state.variables else name
            ours, theirs = (_span(times_of(files[0].state)) for files in (first, other))
            raise InputError(
                f"{first[0].path} and {other[0].path} are not members of one ensemble: {len(first)} of the "
                f"files are valid at {ours} and {len(other)} at {theirs}. Members must be valid at the same "
                f"times; member_dim={dim!r} makes each time a member. "
                + (ONE_RUN if single and len(other) == 1 else NESTED_LIST)
            )


def _span(times: Sequence[Hashable]) -> str:
    return (
        "no stated time" if not times else str(times[0]) if len(times) == 1 else f"{times[0]} to {times[-1]}"
    )
