"""What the tasks of an analysis need to know of its settings: numbers only, so that each can carry them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geoda.filters.settings import SINGLE_STATE
from geoda.kernels.correlated import ErrorModel
from geoda.kernels.table import Cutoffs
from geoda.kernels.transforms import DETERMINISTIC, SQUARE_ROOT, STOCHASTIC

EVERYWHERE = Cutoffs(np.inf)
_TRANSFORMS = {"letkf": SQUARE_ROOT, "denkf": DETERMINISTIC, "lenkf": STOCHASTIC, "enkf": STOCHASTIC}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    method: str
    sets: tuple[str, ...]
    """Sorted, so that their order in the call cannot matter. A set's place here is its `source`."""
    cutoffs: tuple[Cutoffs, ...]
    """By source, like `models`."""
    models: tuple[ErrorModel, ...]
    correlated: bool
    """Whether any errors reach the solvers still correlated."""
    groups: tuple[tuple[int, ...], ...]
    """For each group of variables, the sources that may change it."""
    turns: tuple[float | None, ...]
    """By source, a full turn if the set measures a direction."""
    surveyed: tuple[str, ...]
    """The sets whose H(x) is searched for a member far from the rest, since the update never sees it."""
    static_weight: float
    static_cutoffs: Cutoffs
    inflation: float
    adaptive: float
    rtpp: float
    rtps: float
    capped: float
    rotate: bool
    outlier: float | None
    huber: float | None
    seed: int
    analysis_error: bool
    maps: bool

    @property
    def single_state(self) -> bool:
        return self.method == SINGLE_STATE

    def inflation_of(self, group: int) -> float:
        """What no observation may change is not inflated: its spread would grow from cycle to cycle."""
        return self.inflation if self.groups[group] else 1.0

    @cached_property
    def is_global(self) -> bool:
        return set(self.cutoffs) == {EVERYWHERE}

    @property
    def in_observation_space(self) -> bool:
        """Whether the mean comes from one sparse solve. Without a taper, the ensemble's space will do."""
        return self.single_state or self.static_weight > 0 or (self.method == "enkf" and not self.is_global)

    @property
    def transform(self) -> int | None:
        """The solve in the ensemble's space, unless that in observation space does everything."""
        if self.single_state or (self.method == "enkf" and self.in_observation_space):
            return None
        return _TRANSFORMS[self.method]

    @property
    def maps_solves(self) -> bool:
        """Whether there are solves in the ensemble's space whose information is wanted."""
        return self.maps and not self.in_observation_space

    @property
    def perturbs(self) -> bool:
        return _TRANSFORMS.get(self.method) == STOCHASTIC

    @property
    def km(self) -> float:
        """The furthest that any observation reaches."""
        static = [self.static_cutoffs] * (self.static_weight > 0)
        own = self.cutoffs if self.static_weight < 1 or self.transform is not None else ()
        return max(each.horizontal_km for each in (*own, *static))

    @property
    def feedback_columns(self) -> tuple[str, ...]:
        moments = "prior_mean", "prior_spread", "analysis_mean", "analysis_spread"
        costs = ("cost_background", "cost_observations") * (
            self.in_observation_space and len(self.groups) == 1
        )
        scores = ("prior_crps", "prior_rank", "analysis_crps", "analysis_rank") * (not self.single_state)
        return (*moments, *scores, *["huber_weight"] * (self.huber is not None), *costs)
