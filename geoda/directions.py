"""Arithmetic on directions, which repeat after a full turn such as 360 degrees.

Directions that lie within half a turn of each other can be added and averaged as plain numbers. So they
are unwrapped first, treated like any other quantity, and wrapped again at the end.
"""

import numpy as np


def nearest(direction: np.ndarray, reference: np.ndarray | float, turn: float) -> np.ndarray:
    """The same direction, within half a turn of the reference. One that is so already keeps its bits."""
    return direction - turn * np.nan_to_num(np.round((direction - reference) / turn))


def unwrapped(members: np.ndarray, turn: float) -> np.ndarray:
    """The members (first axis) in float64, each within half a turn of the mean of their unit vectors."""
    members = np.asarray(members, np.float64)
    east, north = np.zeros((2, *members.shape[1:]))
    for member in members:  # one by one, so that the sums round alike in any chunks
        angle = np.ascontiguousarray(member * (2 * np.pi / turn)).reshape(member.shape)
        east += np.nan_to_num(np.sin(angle))
        north += np.nan_to_num(np.cos(angle))
    return nearest(members, wrapped(np.arctan2(east, north) * (turn / (2 * np.pi)), turn, members), turn)


def wrapped(direction: np.ndarray, turn: float, like: np.ndarray) -> np.ndarray:
    """The direction from zero to a full turn, or within half a turn of zero where `like` is negative.

    `like` holds the members (first axis) that the direction was computed from.
    """
    return nearest(direction, np.where((like < 0).any(axis=0), 0.0, turn / 2), turn)
