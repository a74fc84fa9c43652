"""What became of an observation."""

from enum import IntEnum

import numpy as np
import xarray as xr


class Status(IntEnum):
    """For tests such as ``feedback.status == Status.OUTLIER``. Files store the numbers, for good."""

    ASSIMILATED = 0
    WITHHELD = 1
    FAILED_SCREEN = 2
    INCOMPLETE = 3
    OUTSIDE_WINDOW = 4
    OUTSIDE_TIMES = 5
    OUTSIDE_GRID = 6
    OUTSIDE_LEVELS = 7
    MASKED = 8
    NO_SPREAD = 9
    OUTLIER = 10
    CONTRADICTED = 11


STATUS_NAMES = tuple(status.name.lower() for status in Status)

# Each completes "12 ...".
REASONS = {
    Status.WITHHELD: "are withheld (use is False)",
    Status.FAILED_SCREEN: "failed the provider's screen (good is False)",
    Status.INCOMPLETE: "lack a value, an error, a position, a time or part of their kernel",
    Status.OUTSIDE_WINDOW: "lie outside the window (which excludes its start)",
    Status.OUTSIDE_TIMES: "lie outside the prior's times",
    Status.OUTSIDE_GRID: "lie outside the grid",
    Status.OUTSIDE_LEVELS: "lie above or below the prior's levels",
    Status.MASKED: "lie where the prior is masked or missing",
    Status.NO_SPREAD: "lie where the ensemble has zero spread",
    Status.OUTLIER: "were rejected as outliers (check their units, or change outlier=)",
    Status.CONTRADICTED: "are contradicted by their neighbours (change buddy= to keep them)",
}


def flag(status: np.ndarray, where: np.ndarray, reason: Status) -> None:
    """Give a reason to those that have none yet: the first reason found is the one kept."""
    status[where & (status == Status.ASSIMILATED)] = reason


def flag_attributes() -> dict[str, object]:
    return {
        "long_name": "what became of the observation",
        "flag_values": np.array(list(Status), dtype=np.int8),
        "flag_meanings": " ".join(STATUS_NAMES),
    }


def is_feedback(observations: xr.Dataset) -> bool:
    """Whether a set has been through an analysis, and does not only have a column called status."""
    columns = observations.variables
    return "prior_spread" in columns and "status" in columns and "flag_meanings" in columns["status"].attrs
