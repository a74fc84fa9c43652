"""What an observation operator is: a function of the state's profiles at the observations."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoda.operators.profiles import Profiles
from geoda.state.blocks import BlockView, BoundFormula, TileInputs, as_native_float, block_dims, own_term
from geoda.state.model import Field, Formula
from geoda.state.moments import member_mean

# Arrays with one row per observation. They travel to the tile that holds the observation.
Records = dict[str, np.ndarray]


class Support(NamedTuple):
    """Where in the vertical observations are sensitive: arrays (observation, layer)."""

    position: np.ndarray  # in the operator's `kind` of coordinate
    weight: np.ndarray


class Operator(ABC):
    """H for one set. It holds nothing per observation, so that every task can carry it."""

    kind: str | None  # the vertical coordinate in which its observations are placed
    needs_few_levels = False  # of the observed variable, for each observation

    @abstractmethod
    def apply(self, profiles: Profiles, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """H(x) as (observation, member or 1), and which observations lie beyond the levels."""

    @abstractmethod
    def support(self, records: Records) -> Support: ...

    def for_analysis(self) -> "Operator":
        """The operator to apply to the analysis."""
        return self


@dataclass(frozen=True)
class Setup:
    """An operator with all that it needs."""

    operator: Operator
    formulas: dict[str, Formula]  # by role
    records: Records
    complete: np.ndarray  # (obs,) False where a record lacks something that the operator needs


@dataclass(frozen=True)
class Step:
    """A function of values at the observations. It travels with the operator, so it must pickle."""

    function: Callable[..., np.ndarray]
    arguments: tuple["Value", ...]

    def evaluate(self, read: Callable[[str], np.ndarray]) -> np.ndarray:
        """`read` gives the array that a name stands for. What the equations cannot give is NaN."""
        with np.errstate(all="ignore"):
            arguments = (
                each.evaluate(read)
                if isinstance(each, Step)
                else read(each)
                if isinstance(each, str)
                else each
                for each in self.arguments
            )
            result = self.function(*arguments)
        return np.where(np.isinf(result), np.nan, result)

    def names(self) -> set[str]:
        """The roles and records that it reads."""
        inner = (each.names() for each in self.arguments if isinstance(each, Step))
        return {each for each in self.arguments if isinstance(each, str)}.union(*inner)


# A step, a number, or the name of a role among the formulas or of a column among the records.
Value = Step | str | float


@dataclass(frozen=True)
class Quantity:
    """In the wanted units it is `step` × scale + offset, or without a step values × scale + offset."""

    values: Formula
    scale: float = 1.0
    offset: float = 0.0
    step: Step | None = None  # of the role "values", and of those in `ancillaries` and `records`
    ancillaries: Mapping[str, Formula] = dataclasses.field(default_factory=dict)
    records: Records = dataclasses.field(default_factory=dict)
    out_of_reach: Step | None = None  # true for the observations that cannot be compared


class Combination(NamedTuple):
    """H as a function of several sampled variables, each (observation, member)."""

    function: Callable[[list[np.ndarray], Records], np.ndarray]
    records: Records


def followed_by(formula: Formula, function: Callable[[np.ndarray], np.ndarray]) -> Formula:
    return Formula(formula.terms, partial(_compose, function, formula.evaluate))


def _compose(
    outer: Callable[[np.ndarray], np.ndarray], inner: Callable[..., np.ndarray], *blocks: np.ndarray
) -> np.ndarray:
    return outer(inner(*blocks))


def log_pressure(pressure: np.ndarray) -> np.ndarray:
    """ln p, finite at the top of the atmosphere."""
    return np.log(np.maximum(pressure, 1e-30))


def values_of(field: Field, state: xr.Dataset) -> Formula:
    """The field, with NaN on land and in place of fill values."""
    values = _stored_values(field, state)
    if field.wet is None:
        return values
    return Formula((*values.terms, field.wet), partial(_where_wet, values.evaluate))


def _where_wet(values: Callable[..., np.ndarray], block: np.ndarray, wet: np.ndarray) -> np.ndarray:
    return np.where(wet > 0.5, values(block), np.nan)  # a packed mask is only close to 0 and 1


def _stored_values(field: Field, state: xr.Dataset) -> Formula:
    attrs = state.variables[field.name].attrs
    fills = [np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs]
    numbers = [fill for fill in fills if fill.dtype.kind in "fiu"]
    if not numbers:
        return Formula((own_term(field),), unchanged)
    as_stored = np.concatenate(numbers).astype(state.variables[field.name].dtype)
    return Formula((own_term(field),), partial(_without_fills, as_stored))


def unchanged(block: np.ndarray) -> np.ndarray:
    return block


def _without_fills(fills: np.ndarray, block: np.ndarray) -> np.ndarray:
    return np.where(np.isin(block, fills), np.nan, block)


@dataclass(frozen=True)
class TileVariable:
    """Where a tile's task finds one variable, and the times and heights of its values."""

    slot: int  # among the arrays that the task receives
    view: BlockView
    statistics_view: BlockView
    height: BoundFormula | None
    seconds: np.ndarray | None
    mask: BoundFormula | None  # takes a block first, and puts NaN on its land and fill values

    @classmethod
    def bind(
        cls,
        inputs: TileInputs,
        field: Field,
        height: BoundFormula | None,
        *,
        timed: bool,
    ) -> "TileVariable":
        term, dims = own_term(field), inputs.state.variables[field.name].dims
        axes = block_dims(field, inputs.member_dim, term.level_dim)
        values = values_of(field, inputs.state)
        mask = Formula(values.terms[1:], values.evaluate)
        fits = field.wet is None or not set(field.other_dims) & set(field.wet.read(inputs.state).dims)
        return cls(
            inputs.slot(term),
            BlockView.of(dims, axes),
            BlockView.of([dim for dim in dims if dim != inputs.member_dim], axes),
            height,
            field.time.seconds() if timed and field.time else None,
            inputs.bind(mask, field) if fits and mask.evaluate is not unchanged else None,
        )

    def blocks(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.view.blocks(as_native_float(arrays[self.slot]))

    def masked_blocks(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """With NaN wherever a finite number stands for no value."""
        blocks, mask = self.blocks(arrays), self.mask
        return blocks if mask is None else [mask.evaluate(each, *mask.blocks(arrays)) for each in blocks]

    def heights(self, arrays: Sequence[np.ndarray]) -> np.ndarray | None:
        """The ensemble mean (time, level, y, x), taken member by member to need little memory."""
        if self.height is None:
            return None
        terms, evaluate = self.height.blocks(arrays), self.height.evaluate
        return member_mean(
            evaluate(*(term[min(member, len(term) - 1)][None].astype(np.float64) for term in terms))[0]
            for member in range(max((len(term) for term in terms), default=1))
        )
