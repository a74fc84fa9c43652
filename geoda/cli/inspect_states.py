"""What `geoda inspect` says of a model's state. Of a large one it reads only a part."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda.cli.inputs import remarks
from geoda.cli.options import PRIOR
from geoda.cli.wording import in_flags, wording
from geoda.io.states.ensembles import open_state
from geoda.state.layout import A_COORDINATE, Layout, describe
from geoda.state.model import Field
from geoda.state.parameters import with_parameters

_LEVELS_NEED = "needs:  "
# The most values that are read for the ranges: of one field, and of all.
_OF_ONE, _OF_ALL = 4_000_000, 50_000_000


class InspectedState:
    """Files opened as one prior. `has_covariance` says that the flags give a single field its errors."""

    def __init__(self, paths: Sequence[Path], keywords: Mapping[str, Any], *, has_covariance: bool) -> None:
        with wording(PRIOR.spellings()), remarks() as self._said:
            self.state = open_state(paths, **keywords)
            self.layout = describe(self.state)
        self.members = self.state.sizes[self.layout.member_dim] if self.layout.member_dim else 1
        self._has_covariance = has_covariance

    @cached_property
    def outline(self) -> tuple[str, ...]:
        """The lines that need no values, which files of one ensemble have in common."""
        return tuple(self._lines({}))

    @property
    def is_incomplete(self) -> bool:
        """Whether it lacks a grid or levels that another file might give."""
        return not self.layout.fields or any(line.lstrip().startswith(_LEVELS_NEED) for line in self.outline)

    def lines(self) -> list[str]:
        """The outline with the values' ranges, the guesses made and the warnings."""
        fields = self.layout.fields.values()
        most = min(_OF_ONE, _OF_ALL // max(len(fields), 1))
        with wording(PRIOR.spellings()), remarks() as said:
            lines = list(self._lines({field.name: _range(self.state, field, most) for field in fields}))
        return [*lines, *(line for line in dict.fromkeys([*self._said, *said]) if line not in lines)]

    def _lines(self, ranges: Mapping[str, str]) -> Iterator[str]:
        state, layout = self.state, self.layout
        sizes = ", ".join(f"{dim} ({size})" for dim, size in state.sizes.items()) or "none"
        if self.members > 1:
            yield f"ensemble: {self.members} members along {layout.member_dim!r}"
        elif not layout.fields:
            yield f"neither a state on a grid nor observations, with the dimensions {sizes}"
            yield "needs, if it holds observations: --value, --latitude, --longitude"
            yield "needs, if it describes a model's grid: that model's output beside it"
        else:
            yield f"one state, with the dimensions {sizes}"
        if self.members == 1 and not self._has_covariance:
            yield (
                "needs: one such file per member, or --member-dim to name the dimension of the members; as a "
                "single field, --background-error and --correlation; or `geoda perturb` to make members"
            )

        dialects = layout.catalogue.dialects
        if dialects:
            yield f"read as: {', '.join(dialect.name for dialect in dialects)}"

        alike = defaultdict(list)
        for field in layout.fields.values():
            alike[tuple(_field_lines(field, is_ensemble=self.members > 1))].append(field)
        for lines, fields in alike.items():
            yield ", ".join([f"{field.name} [{field.units or 'no units'}]" for field in fields])
            yield from (f"  {line}" for line in lines)
            for at, field in enumerate(fields if ranges else []):
                yield f"  {'' if at else 'values:':7} {field.name} {ranges[field.name]}"
        for name in layout.fields:
            remarked = (each.remark(str(name)) for each in dialects)
            yield from (f"note: {name} is {remark}" for remark in remarked if remark)
        observable = [field for field in layout.fields.values() if not field.defines_coordinate]
        if unlabelled := [field.name for field in observable if not field.units]:
            yield f"needs, to observe {', '.join(unlabelled)}: --prior-units NAME=UNITS"

        yield from _unplaced_lines(state, layout)


def _range(state: xr.Dataset, field: Field, most: int) -> str:
    """The least and the greatest of a field's values, among at most so many of them."""
    variable = state.variables[field.name]
    part = _part(variable, field, most)
    read = variable.isel(part).compute(scheduler="synchronous")
    known = np.isfinite(read.values)
    if field.wet:
        wet = field.wet.read(state).isel(part, missing_dims="ignore").compute(scheduler="synchronous")
        known &= wet.set_dims(read.sizes).values != 0
    values = read.values[known]
    text = "has none"
    if values.size:
        low, high = (f"{float(end):.6g}" for end in (values.min(), values.max()))
        text = f"is {low} throughout" if values.min() == values.max() else f"from {low} to {high}"
    if 0 < (missing := 1 - values.size / max(read.size, 1)) < 1:
        text += f", {100 * missing:.3g}% missing"
    cut = [
        f"{dim} {each.start}" + f" to {each.stop - 1}" * (read.sizes[dim] > 1) for dim, each in part.items()
    ]
    return text + (f" (read at {', '.join(cut)} only)" if cut else "")


def _part(variable: xr.Variable, field: Field, most: int) -> dict[str, slice]:
    """Times are given up first and rows last, since a range varies most with place and level."""
    last = [field.member_dim, field.vertical.dim if field.vertical else None, *field.horizontal.dims]
    dims = [str(dim) for dim in variable.dims if dim not in last] + [
        dim for dim in last if dim in variable.dims
    ]
    part, size = {}, variable.size
    for dim in map(str, dims):
        if size > most and (length := variable.sizes[dim]) > 1:
            kept = max(1, length * most // size)
            start = (length - kept) // 2 if dim in last[1:] else 0
            part[dim], size = slice(start, start + kept), size // length * kept
    return part


def _unplaced_lines(state: xr.Dataset, layout: Layout) -> Iterator[str]:
    """Reasons for what could be a field; bounds, coefficients and labels are only listed."""
    columns = min((math.prod(field.horizontal.shape) for field in layout.fields.values()), default=2)
    reasons: dict[str, list[str]] = defaultdict(list)
    others: list[str] = []
    parameters = with_parameters(layout, layout.unplaced).fields
    varying = [name for name in layout.unplaced if name in parameters and parameters[name].member_dim]
    for name, reason in layout.unplaced.items():
        variable = state.variables[name]
        could_be_field = variable.dtype.kind in "fiu" and variable.size >= columns and reason != A_COORDINATE
        if could_be_field or name not in varying:
            (reasons[reason] if could_be_field else others).append(name)
    for reason, names in reasons.items():
        yield f"not on a grid: {', '.join(names)}"
        yield f"  {in_flags(reason)}"
    if varying:
        yield f"parameters, if a sensitivity or --variables names them: {', '.join(varying)}"
    if others:
        yield f"other variables, kept as they are: {', '.join(others)}"


def _field_lines(field: Field, *, is_ensemble: bool) -> Iterator[str]:
    yield f"grid:   {field.horizontal.summary()}"
    if field.vertical:
        yield f"levels: {field.vertical.summary}"
        if not field.vertical.levels and field.vertical.advice:
            yield f"{_LEVELS_NEED}{in_flags(field.vertical.advice)}"
    if field.time:
        yield f"time:   {in_flags(field.time.summary())}"
    if field.wet:
        yield f"land:   where {field.wet.name!r} is zero"
    if field.other_dims:
        yield f"also:   {', '.join(field.other_dims)}"
    if field.defines_coordinate:
        yield "not updated: defines a coordinate or the model's grid"
    elif is_ensemble and field.member_dim is None:
        yield "not updated: has no members"
