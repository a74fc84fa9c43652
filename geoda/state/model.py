"""The description of a state that the rest of geoda works from.

Values travel as *blocks*: arrays with the five axes (member, time, level, y, x), of length one where
the variable lacks the dimension. A grid with one horizontal dimension has it as y, and x of length one.
The faces of a cubed sphere follow each other along y, and a block lies within one of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

# In Pa; in m above sea level; in m above ground; in m below the sea surface or the ground;
# in Pa beyond the pressure at the sea surface.
VerticalKind = Literal["pressure", "altitude", "height", "depth", "sea_pressure"]


class Stencil(NamedTuple):
    """The grid columns that interpolate to each of n places, with K corners each."""

    columns: np.ndarray  # (n, K) int64, flat indices y * nx + x; valid even where the weight is zero
    weights: np.ndarray  # (n, K) float64, non-negative, summing to one; all zero outside the grid
    inside: np.ndarray  # (n,) bool


class HorizontalGrid(ABC):
    """Column positions. Variables on one grid share one instance."""

    dims: tuple[str, ...]  # (y, x) in the order the variables store them, (face, y, x), or one dimension
    shape: tuple[int, int]  # rows, over all faces, and columns
    faces = 1

    @property
    def face_shape(self) -> tuple[int, int]:
        """The rows and columns of one face."""
        return self.shape[0] // self.faces, self.shape[1]

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The length of each of `dims`. Flat column indices count through it in C order."""
        return (self.faces, *self.face_shape) if len(self.dims) == 3 else self.shape[: len(self.dims)]

    @abstractmethod
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude in degrees, float64, each of `shape` (broadcast views will do)."""

    @abstractmethod
    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        """Stencils for places in any longitude convention. A NaN place is outside."""

    @abstractmethod
    def summary(self) -> str:
        """One line for people."""


@dataclass(frozen=True)
class Term:
    """A state variable that a formula reads."""

    name: str
    level_dim: str | None = None  # the dimension that becomes the block's level axis

    def read(self, state: xr.Dataset) -> xr.Variable:
        """The variable on the dimensions of the field it serves; lazy if the state is."""
        return state.variables[self.name]


@dataclass(frozen=True)
class Formula:
    """A quantity computed column by column from state variables.

    `evaluate` takes one float64 block per term and returns a block. It runs inside dask tasks, so it
    must pickle and stay small; one-dimensional coefficients are bound to it rather than read as terms.
    Without terms the quantity is the same in every column, and its block has shape (1, 1, levels, 1, 1).
    """

    terms: tuple[Term, ...]
    evaluate: Callable[..., np.ndarray]


@dataclass(frozen=True)
class Coordinate:
    """One way to tell where the levels are."""

    kind: VerticalKind
    levels: Formula
    edges: Formula | None
    surface_first: bool | None
    summary: str


@dataclass(frozen=True)
class VerticalAxis:
    """The levels of a variable, in their stored order."""

    dim: str | None  # None: a single level, given by a scalar coordinate
    size: int
    levels: Mapping[VerticalKind, Formula]  # `size` values per column, for each kind that is known
    edges: Mapping[VerticalKind, Formula] = field(default_factory=dict)  # size + 1, in the levels' order
    surface_first: bool | None = None  # is level 0 nearest the ground or sea surface? None: the values tell
    summary: str = ""
    advice: str = ""  # what the user can supply when a wanted kind is missing


class TimeAxis(ABC):
    """The valid times of a variable."""

    dim: str | None  # None: one time, given by a scalar coordinate
    size: int

    @abstractmethod
    def seconds(self) -> np.ndarray:
        """The valid times, in stored order, as float64 seconds. Raises InputError if they are unreadable."""

    @abstractmethod
    def place(self, times: np.ndarray) -> np.ndarray:
        """Real dates (datetime64) on the scale of `seconds`; NaT gives NaN."""

    @abstractmethod
    def summary(self) -> str:
        """One line for people."""


@dataclass(frozen=True)
class Field:
    """A numeric variable on a horizontal grid."""

    name: str
    units: str | None
    member_dim: str | None  # None if this variable has no members
    horizontal: HorizontalGrid
    vertical: VerticalAxis | None
    time: TimeAxis | None
    other_dims: tuple[str, ...] = ()  # such as size bins: updated, but not observable if longer than one
    defines_coordinate: bool = False  # a pressure, height or edge field, which is not updated by default
    wet: Term | None = None  # one in water and zero on land, where the values themselves do not tell
    nominal_north_of: float = 90.0  # where a tripolar grid is known by its axes alone
    turn: float | None = None  # a full turn in its units, such as 360, if it is a direction
    holds_classes: bool = False  # codes or bit fields, which have no average
