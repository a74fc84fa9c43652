"""What the rest of geoda asks of a method.

An analysis calls `prepare` once with all the observations, if the method needs that, and then `solver` for
each domain with the observations near it. A method holds only numbers, so that every task can carry it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from geoda.engine.limits import Memory
from geoda.kernels.correlated import ErrorModel
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.table import Cutoffs, ObservationTable
from geoda.methods.footprints import Footprint


class Solution(NamedTuple):
    """What a method has made of all the observations."""

    table: ObservationTable
    """The rows that it was given, in their order, perhaps with more columns filled in."""
    shared: Any = None
    """Anything else that every domain needs. Only the method itself reads it."""
    totals: np.ndarray | None = None
    """(total, 2): the variance of each before and after, if their footprints were given."""


@dataclass(frozen=True)
class Method(ABC):
    """The tuples have an entry for each observation set, which is the `source` of a table's rows."""

    localization: tuple[Cutoffs, ...]
    error_models: tuple[ErrorModel, ...]
    correlated: bool = False
    """Whether any errors are still correlated when they reach the solver."""
    linear_sources: tuple[int, ...] = field(default=(), kw_only=True)
    """The sets whose observations are sums over the state, and have no one place."""

    localizes_covariance: ClassVar[bool] = False
    """Whether the taper multiplies B, as in equation 10, and not R⁻¹, as in equation 5."""

    @property
    def perturbs(self) -> bool:
        """Whether the table must bring perturbations of the observations."""
        return False

    @property
    def needs_all_observations(self) -> bool:
        """Whether `prepare` must run. Otherwise no task ever holds more than one domain's observations."""
        return False

    @property
    def needs_local_observations(self) -> bool:
        """Whether `solver` reads its table, and not only what `prepare` shared."""
        return True

    @property
    def reach_km(self) -> float:
        """The furthest that any observation reaches."""
        return max(each.horizontal_km for each in self.localization)

    def require_room(self, places: list[np.ndarray], memory: Memory) -> None:  # noqa: B027
        """Refuse too many observations. `places` has each set's latitude and longitude (p, 2)."""

    def prepare(self, table: ObservationTable, footprints: Sequence[Footprint] = ()) -> Solution:
        """Do the work that takes all the observations at once.

        Only one that localizes B gets `footprints`.
        """
        return Solution(table)

    @abstractmethod
    def for_parameters(self, *, in_covariance: bool) -> "Method":
        """The method that updates a parameter, which every observation reaches.

        A parameter is `in_covariance` if it has a static error, or if a sensitivity says how H depends on it.
        """

    @abstractmethod
    def solver(self, domain: Domain, table: ObservationTable, shared: Any) -> Solver:
        """The function that updates batches of this domain's columns, given the prepared rows near it."""
