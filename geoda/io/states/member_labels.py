"""Tell which member a file belongs to, from a label in it or else from its path."""

import re
from collections.abc import Hashable, Sequence
from pathlib import Path

import xarray as xr

from geoda.errors import InputError, warn
from geoda.io.states.joining import MemberFile
from geoda.state.conventions import names_members

NESTED_LIST = "Give one list of files per member, as in [[t1, u1], [t2, u2], shared]."
_LABEL_ATTRIBUTES = ("variant_label", "driving_model_ensemble_member", "realization", "ensemble_member")
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_LARGEST_NUMBER = 999  # larger numbers in names are dates or job numbers

Label = tuple[Hashable, ...]


def label_names(state: xr.Dataset, member_dim: str | None) -> list[Hashable]:
    """The variables that label members."""
    return [
        name
        for name, variable in state.variables.items()
        if variable.ndim <= 1
        and (
            name == member_dim or names_members(name) or variable.attrs.get("standard_name") == "realization"
        )
    ]


def _stored_label(file: MemberFile, member_dim: str | None) -> Label:
    if names := label_names(file.state, member_dim):
        return tuple(file.state.variables[names[0]].values.ravel().tolist())
    return tuple(str(file.state.attrs[key]) for key in _LABEL_ATTRIBUTES if key in file.state.attrs)[:1]


def _tokens(path: Path) -> list[int | str]:
    return [int(token) if token.isdecimal() else token for token in _TOKEN.findall(str(path.absolute()))]


def _path_labels(files: Sequence[MemberFile]) -> list[Label]:
    """What sets each path apart from the others."""
    rows = [_tokens(file.path) for file in files]
    if len({len(row) for row in rows}) == 1:
        varying = [i for i, column in enumerate(zip(*rows, strict=True)) if len(set(column)) > 1]
        return [tuple(row[i] for i in varying) for row in rows]
    for end in (0, -1):
        while all(rows) and len({row[end] for row in rows}) == 1:
            for row in rows:
                row.pop(end)
    return [tuple(row) for row in rows]


def _distinct(labels: Sequence[Label]) -> bool:
    return all(labels) and len(set(labels)) == len(labels)


def _labels(series: Sequence[Sequence[MemberFile]], member_dim: str | None) -> list[list[Label]]:
    stored = [[_stored_label(file, member_dim) for file in files] for files in series]
    if all(map(_distinct, stored)):
        return stored
    found = [_path_labels(files) for files in series]
    # A number may stand in both the folder and the name, as in mem1/t_1.nc.
    return [[label[:1] for label in row] if all(len(set(x)) == 1 for x in row) else row for row in found]


def match_members(series: Sequence[Sequence[MemberFile]], member_dim: str | None) -> list[list[MemberFile]]:
    """Each member's files, one from every series, in the order of the first series."""
    if len(series) == 1 or all(len(files) == 1 for files in series):
        return [list(files) for files in zip(*series, strict=True)]
    labels = _labels(series, member_dim)
    for files, own in zip(series[1:], labels[1:], strict=True):
        for ours, known, others, wanted in (
            (series[0], labels[0], files, own),
            (files, own, series[0], labels[0]),
        ):
            for file, label in zip(ours, known, strict=True):
                if wanted.count(label) != 1 or known.count(label) != 1:
                    raise InputError(
                        f"Cannot tell which of the {len(others)} files like {others[0].path} belongs with "
                        f"{file.path}: by their labels or paths it is member {_shown([label])} and they are "
                        f"{_shown(wanted)}. A file may be missing. {NESTED_LIST}"
                    )
    tables = [dict(zip(own, files, strict=True)) for files, own in zip(series, labels, strict=True)]
    return [[table[label] for table in tables] for label in labels[0]]


def _shown(labels: Sequence[Label]) -> str:
    return ", ".join("-".join(map(str, label)) or "unlabelled" for label in labels)


def require_no_owner(lone: MemberFile, members: Sequence[MemberFile], member_dim: str | None) -> None:
    """Refuse to share a file that looks like one member's, since the others' would then be missing."""
    stored, label = [_stored_label(file, member_dim) for file in members], _stored_label(lone, member_dim)
    # ECMWF numbers 0 whatever is no ensemble.
    owners = [members[stored.index(label)]] if _distinct(stored) and label in stored and label != (0,) else []
    marks = [_marks(file.path) for file in members]
    for mark in _marks(lone.path):
        if len(marked := [file for file, own in zip(members, marks, strict=True) if mark in own]) == 1:
            owners += marked
    if owners:
        raise InputError(
            f"{lone.path} seems to belong with {owners[0].path}, but the other members have no such file. "
            f"Add theirs, or say that all share it. {NESTED_LIST}"
        )


def _marks(path: Path) -> set[Hashable]:
    """The folders of a path, and the small numbers in its name."""
    numbers = {int(number) for number in re.findall(r"(?<!\d)\d{1,3}(?![\da-zA-Z])", path.stem)}
    return {*path.absolute().parents, *numbers}


def warn_of_gaps(files: Sequence[MemberFile]) -> None:
    """Warn if the paths count 1, 2, 4 and there is no file 3, as when a member's run has failed."""
    labels = _path_labels(files)
    numbers = [label[0] for label in labels if len(set(label)) == 1 and isinstance(label[0], int)]
    if len(numbers) < len(files) or max(numbers) > _LARGEST_NUMBER:
        return
    absent = sorted(set(range(min(numbers), max(numbers))) - set(numbers))
    if not absent or len(absent) >= len(numbers) - 1:  # hours or lead times, counted in larger steps
        return
    first, last = (
        re.split(r"(\d+)", str(files[numbers.index(f(numbers))].path.absolute())) for f in (min, max)
    )
    if len(first) != len(last):
        return
    expected = (
        "".join(a if a == b else str(number).zfill(len(a)) for a, b in zip(first, last, strict=True))
        for number in absent
    )
    if lost := [path for path in expected if not Path(path).exists()]:
        warn(
            f"The numbering of the member files has a gap: there is no {', '.join(lost[:3])}"
            f"{' and more' if lost[3:] else ''}. Continuing with the {len(files)} that were found."
        )
