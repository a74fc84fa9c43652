"""The space in which a variable is analysed, where that is not its own; and clipping to its bounds.

Every array here has the members on its first axis.
"""

from dataclasses import dataclass

import numpy as np

from geoda import directions
from geoda.errors import InputError
from geoda.state.model import Field
from geoda.state.moments import mean_and_deviation


@dataclass(frozen=True)
class Logarithm:
    """A positive variable is analysed as its logarithm, and so stays positive."""

    name: str

    def forward(self, prior: np.ndarray) -> np.ndarray:
        """The logarithm. Where every member is zero there is nothing to scale, and it is NaN."""
        values = np.ascontiguousarray(prior, np.float64)
        if (faulty := (values <= 0) & (np.nan_to_num(values) != 0).any(axis=0)).any():
            raise InputError(
                f"log_space= needs {self.name!r} above zero, or zero in all members, but found "
                f"{values[faulty].min():g}. Raise such values to a small positive one, or use bounds= "
                "instead."
            )
        return np.log(np.where(values > 0, values, np.nan))

    def back(self, analysed: np.ndarray, before: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """The values of `analysed`. Where it equals `before`, the prior's logarithm, they keep their bits."""
        unchanged = np.isnan(before) | (analysed == before)
        return np.where(unchanged, prior, np.exp(np.ascontiguousarray(analysed)))

    def moments(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean_and_deviation(members)

    def increment(self, analysis: np.ndarray, prior: np.ndarray) -> np.ndarray:
        return np.asarray(analysis - prior)


@dataclass(frozen=True)
class Direction:
    """A direction is analysed unwrapped: members at 350 and 10 degrees are 20 apart, not 340."""

    turn: float

    def forward(self, prior: np.ndarray) -> np.ndarray:
        return directions.unwrapped(prior, self.turn)

    def back(self, analysed: np.ndarray, before: np.ndarray, prior: np.ndarray) -> np.ndarray:
        return np.where(analysed == before, prior, directions.wrapped(analysed, self.turn, prior))

    def moments(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = mean_and_deviation(self.forward(members))
        return directions.wrapped(mean, self.turn, members), spread

    def increment(self, analysis: np.ndarray, prior: np.ndarray) -> np.ndarray:
        return directions.nearest(analysis - prior, 0.0, self.turn)


VariableTransform = Logarithm | Direction


def transform_of(field: Field, *, logarithmic: bool) -> VariableTransform | None:
    if field.turn and logarithmic:
        raise InputError(
            f"{field.name!r} is a direction, which has no logarithm. Leave it out of log_space=."
        )
    return Logarithm(field.name) if logarithmic else Direction(field.turn) if field.turn else None


def clip(analysis: np.ndarray, low: float, high: float) -> tuple[np.ndarray, int]:
    """Clip the members in place. Returns the change of their mean, and the values changed."""
    limits = np.array([low, high]).astype(analysis.dtype)
    rounded_outward = np.array([float(limits[0]) < low, float(limits[1]) > high])
    lowest, highest = np.where(rounded_outward, np.nextafter(limits, limits[::-1]), limits)
    change, count = np.zeros(analysis.shape[1:]), 0
    for member in analysis:
        outside = (member < lowest) | (member > highest)
        clipped = np.clip(member[outside], lowest, highest)
        change[outside] += clipped.astype(np.float64) - member[outside]
        member[outside], count = clipped, count + len(clipped)
    return change / len(analysis), count
