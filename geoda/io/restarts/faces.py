"""FV3's files of one cube face each, as in fv_core.res.tile1.nc, seen as one state."""

import re
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from geoda.errors import InputError, note
from geoda.io.states.joining import MemberFile, require_same_structure
from geoda.io.states.stacking import Stack

FACE_DIM = "tile"
_NUMBER = re.compile(r"(?<=[._]tile)[1-6](?=\.)")
_HORIZONTAL = re.compile(r"[xy]axis_\d|grid_[xy]t?|lat|lon|n[xy]p?")


def join_faces(files: Sequence[MemberFile]) -> list[MemberFile]:
    """The files, with those of one folder whose names differ only in their face joined lazily."""
    groups: dict[tuple[Path, bool], list[MemberFile]] = {}
    for file in files:
        is_face = _face_number(file.path, file.state) is not None
        pattern = file.path.with_name(_NUMBER.sub("?", file.path.name)) if is_face else file.path
        groups.setdefault((pattern, is_face), []).append(file)
    joined = []
    for (pattern, is_face), group in groups.items():
        joined += [_joined(pattern, group)] if is_face and len(group) > 1 else group
    return joined


def as_face(path: Path, state: xr.Dataset) -> xr.Dataset:
    """One file with the dimensions that it has when joined, and its face as a scalar coordinate.

    Any other file is returned as it is.
    """
    if (number := _face_number(path, state)) is None:
        return state
    attrs = {"long_name": "cubed-sphere face"}
    return state.rename(_common_names(state)).assign_coords({FACE_DIM: ((), np.int32(number), attrs)})


def _face_number(path: Path, state: xr.Dataset) -> int | None:
    match = _NUMBER.search(path.name)
    is_face = FACE_DIM not in state.dims and any(map(_is_map, state.variables.values()))
    return int(match[0]) if match and is_face else None


def _is_map(variable: xr.Variable) -> bool:
    return sum(bool(_HORIZONTAL.fullmatch(str(dim))) for dim in variable.dims) == 2


def _common_names(state: xr.Dataset) -> dict[Hashable, Hashable]:
    """Each restart numbers its own axes, so yaxis_1 is the edges in one and the centres in the next.

    They get the names that FV3's history has for centres and edges, and levels one that tells their number.
    """
    names: dict[Hashable, Hashable] = {}
    for letter in "xyz":
        sizes = {dim: size for dim, size in state.sizes.items() if str(dim).startswith(f"{letter}axis_")}
        for dim, size in sizes.items():
            if letter == "z":
                name = f"zaxis_of_{size}"
            else:
                name = f"grid_{letter}t" if size == min(sizes.values()) else f"grid_{letter}"
            if name not in names.values():
                names[dim] = name
    return names


def _joined(pattern: Path, files: Sequence[MemberFile]) -> MemberFile:
    files = sorted(files, key=lambda file: file.path.name)
    faces = [MemberFile(file.path, as_face(file.path, file.state)) for file in files]
    numbers = [int(face.state[FACE_DIM]) for face in faces]
    if numbers != [1, 2, 3, 4, 5, 6]:
        raise InputError(
            f"Of the six faces of a cubed sphere, {pattern} has only {numbers}. Give all six files, or one."
        )
    require_same_structure(faces, FACE_DIM)
    first = faces[0].state
    variables = dict(first.variables)
    variables[FACE_DIM] = xr.Variable(FACE_DIM, np.array(numbers, np.int32), first[FACE_DIM].attrs)
    for name, variable in first.variables.items():
        if _is_map(variable):
            pieces = [face.state.variables[name] for face in faces]
            dims = (*variable.dims[:-2], FACE_DIM, *variable.dims[-2:])
            variables[name] = Stack(pieces, [1] * len(pieces), dims, FACE_DIM).as_variable()
    state = xr.Dataset(variables, attrs=first.attrs).set_coords(list(first.coords))
    state.encoding = dict(first.encoding)
    note(f"The six files {pattern.name} are joined along {FACE_DIM!r}, as the faces of a cubed sphere.")
    return MemberFile(files[0].path, state, tuple(file.path for file in files[1:]))
