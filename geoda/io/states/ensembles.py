"""Open ensembles as lazy Datasets, in chunks of whole columns with all members."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr

from geoda._compat.xarray import is_in_memory
from geoda.engine.tiles import column_chunks, tile_budget
from geoda.errors import InputError
from geoda.io.paths import NestedPaths, entries, expand_paths, is_list
from geoda.io.restarts.faces import join_faces
from geoda.io.states.clocks import time_dim
from geoda.io.states.grouping import ONE_RUN, EnsembleFiles, group_as_given, group_by_content
from geoda.io.states.joining import MemberFile, join_variables
from geoda.io.states.merging import is_grid_file, merge_variables, positions_in
from geoda.io.states.stacking import Stack, common_encoding
from geoda.io.states.state_files import open_file
from geoda.state.annotations import annotate
from geoda.state.layout import describe

Chunks = Mapping[str, int] | None
_Variables = Mapping[Hashable, xr.Variable | Stack]

# Coordinates and coefficients up to this size are read at once, so that describing the grid needs no task.
_EAGER_BYTES = 2**25


def open_ensemble(
    paths: NestedPaths,
    *,
    member_dim: str | None = None,
    chunks: Chunks = None,
    latitude: str | None = None,
    longitude: str | None = None,
    pressure: str | None = None,
    pressure_edges: str | None = None,
    altitude: str | None = None,
    height: str | None = None,
    depth: str | None = None,
    thickness: str | None = None,
    surface_altitude: str | None = None,
    level_dim: str | None = None,
    time: str | None = None,
    units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Open an ensemble lazily from NetCDF, GRIB or Zarr: one file, a glob, or a list.

    Files without members become one member each, along a new dimension called `member_dim` or "member".
    A member's variables and times may be spread over files; a nested list says outright which are whose.
    Files that hold members are joined along their member dimension. `member_dim="time"` turns a record
    into an ensemble. `chunks` overrides the automatic chunk size of the dimensions it names. The other
    keywords are those of `annotate`. The paths opened are listed in `encoding["sources"]`.
    """
    annotations = {
        "member_dim": member_dim,
        "latitude": latitude,
        "longitude": longitude,
        "pressure": pressure,
        "pressure_edges": pressure_edges,
        "altitude": altitude,
        "height": height,
        "depth": depth,
        "thickness": thickness,
        "surface_altitude": surface_altitude,
        "level_dim": level_dim,
        "time": time,
        "units": units,
    }
    return _open(paths, chunks, annotations, needs_members=True)


def open_state(paths: NestedPaths, *, chunks: Chunks = None, **annotations: Any) -> xr.Dataset:
    """Like `open_ensemble`, for files that need not have members."""
    return _open(paths, chunks, annotations, needs_members=False)


def _grouped(
    paths: NestedPaths, member_dim: str | None, needs_members: bool
) -> tuple[EnsembleFiles, list[Path]]:
    given = entries(paths)
    lists = [expand_paths(entry) for entry in given if is_list(entry)]
    bare = [entry for entry in given if not is_list(entry)]
    loose = expand_paths(bare) if bare or not lists else []
    every = list(dict.fromkeys(path for some in (*lists, loose) for path in some))
    states = {path: open_file(path) for path in every}
    files, *members = (
        join_faces([MemberFile(path, states[path]) for path in some]) for some in (loose, *lists)
    )
    if members:
        return group_as_given(members, files, member_dim), every
    if len(files) == 1:
        return EnsembleFiles(files, []), every
    return group_by_content(files, member_dim, needs_members=needs_members), every


def _open(given: NestedPaths, chunks: Chunks, annotations: dict[str, Any], needs_members: bool) -> xr.Dataset:
    grouping, paths = _grouped(given, annotations.get("member_dim"), needs_members)
    files = grouping.members
    annotations = {key: value for key, value in annotations.items() if value is not None}
    first = files[0]
    try:
        member_dim, fields = _survey(files, annotations, complete=not grouping.shared)
        if member_dim is None and needs_members and len(files) == 1:
            raise InputError(
                f"none of its dimensions {dict(first.state.sizes)} is recognised as the members. Give one "
                "file per member, or name the dimension with member_dim= (a time dimension will do). "
                + ONE_RUN
            )
    except InputError as error:
        raise InputError(f"{first.path}: {error}") from error

    # What a shared file repeats, as GEOS-Chem's collections do AREA, is compared rather than stacked unread.
    for shared in grouping.shared:
        # MPAS's init file is its mesh, and holds an earlier state of the members' fields besides.
        forecast = time_dim(first.state) if is_grid_file(shared.state, first.state) else None
        fields -= {n for n in fields if n in shared.state.variables and forecast not in first.state[n].dims}
    contents: _Variables = dict(first.state.variables)
    if len(files) > 1:
        member_dim = annotations["member_dim"] = member_dim or "member"
        positions = [annotations.get("latitude"), annotations.get("longitude")]
        contents = join_variables(files, member_dim, fields=fields, positions=positions)

    # The grid is described on a draft with one chunk per variable, from which the real chunks follow.
    contents = {name: _read_if_small(name, source, first.state, fields) for name, source in contents.items()}
    if len(files) > 1 and member_dim not in contents and not any(member_dim in f.state.dims for f in files):
        numbers = np.arange(len(files), dtype=np.int32)
        labels = xr.Variable(member_dim, numbers, {"standard_name": "realization", "units": "1"})
        contents = {**contents, member_dim: labels}
    template = first.state
    for shared in grouping.shared:
        joined = MemberFile(first.path, _assemble(contents, template, {}))
        template = merge_variables(joined, shared, member_dim, shared=True).state
        gridded = {name for name, variable in template.data_vars.items() if variable.ndim >= 2}
        added = {name: variable for name, variable in template.variables.items() if name not in contents}
        contents = {
            **contents,
            **{name: _read_if_small(name, v, template, gridded) for name, v in added.items()},
        }
    draft = _assemble(contents, template, {})
    try:
        sizes = _chunk_sizes(annotate(draft, **annotations), chunks)
        state = annotate(_assemble(contents, template, sizes), **annotations)
    except InputError as error:
        raise InputError(f"{first.path}: {error}") from error
    state.encoding = {**first.state.encoding, "sources": [str(path.absolute()) for path in paths]}
    if grouping.shared:
        _keep_own_coordinates(state, template)
    _state_rival_positions(state)
    apart = all(file.state.sizes.get(member_dim, 1) == 1 for file in (*files, *grouping.shared))
    if member_dim is not None and apart:
        state.encoding["member_files"] = [[str(path.absolute()) for path in file.paths] for file in files]
    return state


def _keep_own_coordinates(state: xr.Dataset, merged: xr.Dataset) -> None:
    for name in state.data_vars:
        state.variables[name].encoding["coordinates"] = merged.variables[name].encoding["coordinates"]


def _state_rival_positions(state: xr.Dataset) -> None:
    """Where only `coordinates` tells staggered variables apart, move it to where arithmetic keeps it."""
    positions = positions_in(state)
    rivals = {name for name in positions if f"{name}_2" in positions}
    for variable in map(state.variables.__getitem__, state.data_vars if rivals else ()):
        if variable.encoding.get("coordinates") and "coordinates" not in variable.attrs:
            variable.attrs["coordinates"] = variable.encoding.pop("coordinates")


def _survey(
    files: Sequence[MemberFile], annotations: Mapping[str, Any], *, complete: bool
) -> tuple[str | None, set[Hashable]]:
    """The member dimension, if it is named or the files hold one, and the names of the gridded variables."""
    named = annotations.get("member_dim")
    # A control run may lack the member dimension that the other files have.
    sample = max((file.state for file in files), key=lambda state: len(state.dims))
    if named not in sample.dims and len(files) > 1:
        annotations = {key: value for key, value in annotations.items() if key != "member_dim"}
    if not complete:  # the others name what a shared file holds
        known = [*sample.variables, *sample.dims]
        annotations = {key: value for key, value in annotations.items() if value in known}
    annotated = annotate(_assemble(dict(sample.variables), sample, {}), **annotations)
    layout = describe(annotated)
    # An unrecognised grid can still be annotated later; whatever needs it will say what is missing.
    largest = max((variable.size for variable in sample.data_vars.values()), default=0)
    likely = (name for name, each in sample.data_vars.items() if each.ndim >= 2 or each.size == largest)
    return named or layout.member_dim, set(layout.fields or likely)


def _read_if_small(
    name: Hashable, source: xr.Variable | Stack, template: xr.Dataset, fields: set[Hashable]
) -> xr.Variable | Stack:
    small = np.prod(source.shape, dtype=float) * source.dtype.itemsize <= _EAGER_BYTES
    gridded = name in fields and name not in template.coords
    if source.dtype.kind != "O" and name not in source.dims and (gridded or not small):
        return source
    if isinstance(source, Stack):
        return xr.Variable(source.dims, source[()], source.pieces[0].attrs, common_encoding(source.pieces))
    return source.compute()


def _assemble(contents: _Variables, template: xr.Dataset, sizes: Mapping[Any, Any]) -> xr.Dataset:
    variables = {name: _chunked(name, source, sizes) for name, source in contents.items()}
    state = xr.Dataset(variables, attrs=template.attrs)
    return state.set_coords(list(template.coords))


def _chunked(name: Hashable, source: xr.Variable | Stack, sizes: Mapping[Any, Any]) -> xr.Variable:
    if isinstance(source, Stack):
        attrs, encoding, stack = source.pieces[0].attrs, common_encoding(source.pieces), source
    elif is_in_memory(source) or source.size == 0 or source.ndim == 0:
        return source
    else:
        attrs, encoding = source.attrs, source.encoding
        stack = Stack([source], source.shape[:1], source.dims, source.dims[0])
    array = da.from_array(
        stack,
        chunks=tuple(sizes.get(dim, -1) for dim in stack.dims),
        name=f"read-{name}-{uuid4().hex}",
        meta=np.empty((0,) * stack.ndim, stack.dtype),
    )
    return xr.Variable(stack.dims, array, attrs, encoding)


def _chunk_sizes(draft: xr.Dataset, chunks: Chunks) -> dict[Any, Any]:
    if chunks is not None and not isinstance(chunks, Mapping):
        raise InputError(f"chunks= must map dimensions to sizes, such as {{'lat': 45}}; found {chunks!r}.")
    for dim, size in (chunks or {}).items():
        if dim not in draft.dims:
            raise InputError(f"chunks= names {dim!r}, but the dimensions are {list(draft.dims)}.")
        if not isinstance(size, int | np.integer) or (size < 1 and size != -1):
            raise InputError(f"chunks= gives {dim!r} the size {size!r}; expected a positive integer or -1.")
    sizes = column_chunks(draft)
    if draft.data_vars and not describe(draft).fields:
        # The grid is not known yet. Its rows are nearly always the last dimension but one.
        largest = max(draft.data_vars.values(), key=lambda variable: variable.size)
        if dims := [dim for dim in largest.dims if dim != describe(draft).member_dim][-2:]:
            sizes[dims[0]] = max(1, draft.sizes[dims[0]] * tile_budget() // max(draft.nbytes, 1))
    return dict([*sizes.items(), *(chunks or {}).items()])
