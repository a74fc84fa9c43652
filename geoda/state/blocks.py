"""From a variable's own dimension order to blocks with the axes (member, time, level, y, x)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.state.default_fill import as_floats
from geoda.state.model import Field, Formula, Term
from geoda.state.parameters import is_parameter

OWN_MEMBERS = "geoda_member"  # The member dimension of arrays that geoda makes for its own use.


@dataclass(frozen=True)
class BlockView:
    """How to see an array as blocks, without copying it."""

    order: tuple[int, ...]
    spread: tuple[slice | None, ...]

    @classmethod
    def of(cls, dims: Sequence[object], block_dims: Sequence[str | None]) -> "BlockView":
        others = [axis for axis, dim in enumerate(dims) if dim not in block_dims]
        present = [list(dims).index(dim) for dim in block_dims if dim in dims]
        spread = [slice(None) if dim in dims else None for dim in block_dims]
        return cls((*others, *present), (*[slice(None)] * len(others), *spread))

    def blocks(self, array: np.ndarray) -> list[np.ndarray]:
        """One block for each index of the dimensions that a block has no axis for."""
        stacked = array.transpose(self.order)[self.spread]
        return [stacked[index] for index in np.ndindex(stacked.shape[:-5])]


def block_dims(served: Field, member_dim: str | None, level_dim: str | None) -> tuple[str | None, ...]:
    y_dim, x_dim = (*served.horizontal.dims[-2:], None, None)[:2]  # a tile has one face
    return member_dim, served.time.dim if served.time else None, level_dim, y_dim, x_dim


def own_term(served: Field) -> Term:
    """The field as a term. A parameter's last dimension takes the place of levels."""
    if is_parameter(served) and served.other_dims:
        return Term(served.name, served.other_dims[-1])
    return Term(served.name, served.vertical.dim if served.vertical else None)


def value_dims(served: Field, state: xr.Dataset) -> tuple[str, ...]:
    """A field's dimensions without its members, in the order in which a `Domain` holds its values."""
    own = [str(dim) for dim in state.variables[served.name].dims if dim != served.member_dim]
    last = [dim for dim in block_dims(served, None, own_term(served).level_dim)[1:3] if dim in own]
    return (
        *served.horizontal.dims,
        *(dim for dim in own if dim not in (*served.horizontal.dims, *last)),
        *last,
    )


def as_native_float(array: np.ndarray) -> np.ndarray:
    """The array itself if the kernels take its type, else a float64 copy."""
    return array if array.dtype in (np.float32, np.float64) else as_floats(array)


@dataclass(frozen=True)
class BoundFormula:
    """A formula whose terms are positions in the list of arrays that a task receives."""

    terms: tuple[tuple[int, BlockView], ...]
    evaluate: Callable[..., np.ndarray]

    def blocks(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [view.blocks(as_native_float(arrays[slot]))[0] for slot, view in self.terms]


class BoundArray(NamedTuple):
    """One of the arrays that a task receives, and how to see it as blocks."""

    slot: int
    view: BlockView

    def blocks(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.view.blocks(arrays[self.slot])


@dataclass(frozen=True)
class _Given(Term):
    """An array that is not part of the state."""

    variable: xr.Variable = field(kw_only=True, compare=False)

    def read(self, state: xr.Dataset) -> xr.Variable:
        return self.variable


@dataclass
class TileInputs:
    """The variables that the tasks of one grid read, each listed once."""

    state: xr.Dataset
    member_dim: str | None
    terms: dict[Term, int] = field(default_factory=dict)  # each with its slot among a task's arrays

    def slot(self, term: Term) -> int:
        if term not in self.terms:
            _require_decoded(term.name, self.state.variables[term.name])
        return self.terms.setdefault(term, len(self.terms))

    def beside(self, served: Field, variable: xr.Variable) -> BoundArray:
        """Also read an array that has the field's dimensions, with no members or with OWN_MEMBERS."""
        slot = self.terms[_Given(f"beside {len(self.terms)}", variable=variable)] = len(self.terms)
        return BoundArray(
            slot, BlockView.of(variable.dims, block_dims(served, OWN_MEMBERS, own_term(served).level_dim))
        )

    def bind(self, formula: Formula, served: Field) -> BoundFormula:
        bound = []
        for term in formula.terms:
            variable = term.read(self.state)
            dims = block_dims(served, self.member_dim, term.level_dim)
            placed = (*dims, *served.horizontal.dims)
            extra = [str(dim) for dim, size in variable.sizes.items() if dim not in placed and size > 1]
            if extra:
                raise InputError(
                    f"Expected one value of {term.name!r} per member, time, level and place of "
                    f"{served.name!r}, but it also has the dimension {extra[0]!r} of length "
                    f"{variable.sizes[extra[0]]}. Name that dimension with member_dim=, level_dim= or time=, "
                    "or select one index of it."
                )
            bound.append((self.slot(term), BlockView.of(variable.dims, dims)))
        return BoundFormula(tuple(bound), formula.evaluate)

    def variables(self, state: xr.Dataset) -> list[xr.Variable]:
        return [term.read(state) for term in self.terms]


def _require_decoded(name: str, variable: xr.Variable) -> None:
    if variable.attrs.get("scale_factor", 1) != 1 or variable.attrs.get("add_offset", 0) != 0:
        raise InputError(
            f"{name!r} is still packed: it has a scale_factor or add_offset attribute. Open the file "
            "without mask_and_scale=False, or pass the dataset through xarray.decode_cf."
        )
