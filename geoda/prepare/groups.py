"""Sums and means over groups of records, always taken in the same order."""

import numpy as np
import pandas as pd

from geoda.directions import nearest


class Groups:
    """`rows` lists the members group by group. Methods take arrays in that order: `column[groups.rows]`."""

    def __init__(self, rows: np.ndarray, numbers: np.ndarray) -> None:
        """`numbers` are 0, 1, 2..., one for each of `rows`, whose order is kept within a group."""
        order = np.argsort(numbers, kind="stable")
        self.rows, self.number = rows[order], numbers[order]
        self.count = np.bincount(numbers)
        self.starts = np.cumsum(self.count) - self.count
        self.leaders = self.rows[self.starts]

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=0, dtype=np.float64)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """NaN if any member is. Members that agree give their very number."""
        first = values[self.starts].astype(np.float64)
        with np.errstate(invalid="ignore"):
            return first + (self.sum(values - first[self.number]).T / self.count).T

    def mean_direction(self, values: np.ndarray, turn: float, signed: bool) -> np.ndarray:
        """The mean of the members, each taken within half a turn of the mean of their unit vectors.

        It lies within half a turn of zero if `signed`, and otherwise from zero to a full turn.
        """
        angle = values * (2 * np.pi / turn)
        centre = np.arctan2(self.sum(np.sin(angle)), self.sum(np.cos(angle))) * (turn / (2 * np.pi))
        first = values[self.starts]
        mean = self.mean(nearest(values, nearest(centre, first, turn)[self.number], turn))
        return nearest(mean, 0.0 if signed else turn / 2, turn)

    def mean_of_known(self, values: np.ndarray) -> np.ndarray:
        known = self.sum(~np.isnan(values))
        return self.sum(np.nan_to_num(values)) / np.where(known > 0, known, np.nan)

    def mean_time(self, times: np.ndarray) -> np.ndarray:
        first = times[self.starts]
        since = (times - first[self.number]) / np.timedelta64(1, "us")
        return np.asarray(first + np.round(self.mean(since)).astype("timedelta64[us]")).astype(times.dtype)

    def agree(self, values: np.ndarray) -> np.ndarray:
        codes = pd.factorize(values.ravel())[0].reshape(values.shape)
        return np.logical_and.reduceat(codes == codes[self.starts][self.number], self.starts, axis=0)
