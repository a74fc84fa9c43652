"""Decide which members go into a copy of which file, and what each copy is called."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.paths import NestedPaths, PathLike, entries, expand_paths, file_kind, is_list
from geoda.io.restarts.faces import FACE_DIM, as_face
from geoda.io.restarts.places import HeldTimes, Placement, look_up, place, require_like
from geoda.io.states.clocks import clock, times_of
from geoda.io.states.grouping import in_series
from geoda.io.states.joining import MemberFile
from geoda.io.states.state_files import open_file

Templates = NestedPaths
Files = tuple[Path, ...]


@dataclass(frozen=True)
class Copy:
    """One restart file to write: the file that it copies, and where the analysis goes in it."""

    template: Path
    name: Path  # within the output folder
    placements: Mapping[str, Placement]  # of the updated variables that it holds
    holds_prior: bool  # False for one template that stands in for all members


def plan_copies(
    prior: xr.Dataset, names: Sequence[str], member_dim: str | None, templates: Templates | None
) -> list[Copy]:
    """The files to write, in the order of the members. `names` are the updated variables.

    A single state, whose `member_dim` is None, counts as one member.
    """
    opened, count = cache(partial(_open_template, FACE_DIM in prior.dims)), prior.sizes.get(member_dim, 1)
    series, bystanders = _series(prior, names, member_dim, templates, opened)
    stands_in = templates is not None and len(series[0]) == 1
    users = defaultdict[Path, list[tuple[int, int]]](list)  # the place in the file, and the prior's member
    owned: list[list[Path]] = [[] for _ in range(count)]
    for known in series:
        if stands_in or member_dim is None:
            known, origins = known * count, list(range(count))
        else:
            states = {files: opened(files[0]) for files in known}
            origins = _origins(prior, member_dim, known, states, numbered=templates is None)
        seen, places = Counter[Files](), []
        for files in known:
            places.append(seen[files])
            seen[files] += 1
        for member, origin in enumerate(origins):
            owned[member] += known[origin]
            for path in known[origin]:
                users[path].append((places[origin], member))
    periods: dict[Path, HeldTimes] = {}
    for paths in dict.fromkeys(map(tuple, owned)):
        periods |= _periods(prior, names, member_dim, {path: opened(path) for path in paths})

    short = short_names([*(path for known in series for files in known for path in files), *bystanders])
    copies = []
    for path, members in users.items():
        state, period = opened(path), periods.get(path)
        own = [name for name in names if name in state.variables]
        if own and len(members) > 1 and state.sizes.get(member_dim, 1) == 1:
            width = max(3, len(str(count)))
            shares = {Path(f"mem{m + 1:0{width}}", short[path]): {0: m} for _, m in members}
        elif member_dim in state.dims and state.sizes[member_dim] > 1:
            shares = {short[path]: dict(members)}
        else:
            shares = {short[path]: {0: members[0][1]}}
        if period and (period.indices < 0).all():
            own = []
        try:
            if stands_in:
                require_like(own, prior, state, member_dim)
            for name, share in shares.items():
                if own and (
                    max(share) >= state.sizes.get(member_dim, 1) or len(shares) * len(share) < len(members)
                ):
                    raise InputError("several members claim one place in it. Give one file per member.")
                placements = {each: place(each, prior, state, member_dim, share, period) for each in own}
                copies.append(Copy(path, name, placements, not stands_in))
        except InputError as error:
            raise InputError(f"Cannot write a restart from {path}: {error}") from None
    return copies + [Copy(path, short[path], {}, True) for path in bystanders]


def _series(
    prior: xr.Dataset,
    names: Sequence[str],
    member_dim: str | None,
    templates: Templates | None,
    opened: Callable[[Path], xr.Dataset],
) -> tuple[list[list[Files]], list[Path]]:
    """Lists that each give the files of every member, and the files of members that need only copying."""
    if member_dim is None:
        groups = _groups(prior.encoding.get("sources") if templates is None else templates)
        return [[tuple(path for files in groups for path in files)]], []
    if templates is None and prior.encoding.get("member_files"):
        return [[_absolute(files) for files in prior.encoding["member_files"]]], []

    def by_member(groups: Iterable[Files]) -> list[Files]:
        return [
            files for files in groups for _ in range(max(opened(p).sizes.get(member_dim, 1) for p in files))
        ]

    groups = _groups(prior.encoding.get("sources") if templates is None else templates)
    if any(len(files) > 1 for files in groups) or (
        templates is not None and not any(member_dim in opened(path).dims for (path,) in groups)
    ):
        return [by_member(groups)], []
    series, bystanders = [], list[Path]()
    for files in in_series([MemberFile(path, opened(path)) for (path,) in groups], member_dim):
        known = by_member((file.path,) for file in files)
        if any(name in files[0].state.variables for name in names):
            series.append(known)
        elif len(known) > 1:
            bystanders += (file.path for file in files)
    return (series, bystanders) if series else ([by_member(groups)], [])


def _periods(
    prior: xr.Dataset, names: Sequence[str], member_dim: str | None, states: Mapping[Path, xr.Dataset]
) -> dict[Path, HeldTimes]:
    """Check that one member's files hold its variables, and place those files that share out its times."""
    periods = {}
    for name in names:
        holders = {path: state for path, state in states.items() if name in state.variables}
        if not holders:
            raise InputError(
                f"{', '.join(map(str, states))} has no variable {name!r} to take its analysis. "
                "Keep the file's names, leave it out with variables=, or give other templates=."
            )
        if len(holders) < 2 or (ticks := clock(prior)) is None or member_dim in prior.variables[ticks].dims:
            continue
        held = {path: times_of(state) for path, state in holders.items()}
        if len(set(held.values())) < 2 or not all(held.values()):
            continue
        wanted = {time: index for index, time in enumerate(times_of(prior))}
        if lacking := [time for time in wanted if not any(time in times for times in held.values())]:
            raise InputError(
                f"None of {', '.join(map(str, holders))} holds {name} at {lacking[0]}, a time of the prior. "
                "Keep the files' times, or give other templates=."
            )
        for path, state in holders.items():
            own_dim, stored_dim = (next(iter(each[clock(each)].dims), None) for each in (prior, state))
            periods[path] = HeldTimes(own_dim, stored_dim, np.array([wanted.get(t, -1) for t in held[path]]))
    return periods


def short_names(paths: Iterable[Path]) -> dict[Path, Path]:
    """Each file's name, under as many of its folders as tell them all apart."""
    unique = list(dict.fromkeys(paths))
    for depth in range(1, max(len(path.parts) for path in unique)):
        names = {path: Path(*path.parts[1:][-depth:]) for path in unique}
        if len(set(names.values())) == len(unique):
            break
    return names


def require_netcdf(path: Path) -> None:
    """Raise InputError unless the file is NetCDF, the only kind that restarts can be copied from."""
    if (kind := file_kind(path)) != "netcdf":
        found = {"grib": "GRIB", "zarr": "a Zarr store"}.get(kind, "not NetCDF")
        raise InputError(
            f"{path} is {found}, and restarts are copies of NetCDF files. Convert the members to NetCDF and "
            "open those, or write the analysis as a new file with to_netcdf()."
        )


def _open_template(has_faces: bool, path: Path) -> xr.Dataset:
    require_netcdf(path)
    return as_face(path, open_file(path)) if has_faces else open_file(path)


def _absolute(paths: Iterable[PathLike]) -> Files:
    """Without "..", which would lead a copy out of its folder. A linked file keeps the link's name."""
    whole = (Path(path).absolute() for path in paths)
    return tuple(path.parent.resolve() / path.name if ".." in path.parts else path for path in whole)


def _groups(templates: Templates | None) -> list[Files]:
    """Each file by itself, except that an inner list holds the files over which a member is spread."""
    if templates is None:
        raise InputError(
            "The prior does not record its files: it was not opened with open_ensemble, or was rebuilt. "
            "Give templates=, with one NetCDF file per member or one for all."
        )
    groups: list[Files] = []
    for entry in entries(templates):
        files = _absolute(expand_paths(entry))
        groups += [files] if is_list(entry) else [(path,) for path in files]
    if not groups:
        raise InputError("templates= is empty; give one NetCDF file per member or one for all.")
    return groups


def _origins(
    prior: xr.Dataset,
    member_dim: str,
    known: Sequence[Files],
    states: Mapping[Files, xr.Dataset],
    *,
    numbered: bool,
) -> list[int]:
    """Which of the known members each of the prior's is. The values are compared before any is written."""
    labels = None
    if states and all(member_dim in state.variables for state in states.values()):
        labels = np.concatenate([np.ravel(state.variables[member_dim].values) for state in states.values()])
    elif numbered:  # by open_ensemble
        labels = np.arange(len(known))
    if labels is not None and len(labels) == len(known) and member_dim in prior.variables:
        found = look_up(prior.variables[member_dim], xr.Variable("member", labels))
        if found is not None:
            return found.tolist()
    if len(known) != prior.sizes[member_dim]:
        raise InputError(
            f"The prior has {prior.sizes[member_dim]} members along {member_dim!r} and the templates hold "
            f"{len(known)}, with no labels to match them by. Give templates=, with one file per member or "
            "one for all."
        )
    return list(range(len(known)))
