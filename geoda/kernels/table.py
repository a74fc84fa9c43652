"""The observed ensemble: assimilated observations, as every method takes them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Literal

import numpy as np

from geoda.kernels.algebra.dense import padded, scratch
from geoda.kernels.compiled import kernel

_SMALLEST_ERROR = 1e-11
"""In spreads of H(x). With smaller errors, the rounding of the anomalies would pass for information."""


@dataclass(frozen=True)
class Cutoffs:
    """Where the tapers reach zero: in km, in `vertical_unit`, and in seconds."""

    horizontal_km: float
    vertical: float = np.inf
    time: float = np.inf
    vertical_unit: Literal["lnp", "Pa", "m", "levels"] | None = None

    def __post_init__(self) -> None:
        if not (self.horizontal_km > 0 and self.vertical > 0 and self.time > 0):
            raise ValueError(f"Expected positive cutoffs, found {self}.")


EVERYWHERE = Cutoffs(np.inf)


def _no_rows(*width: int, dtype: type = float) -> np.ndarray:
    """The default of a column that only some analyses have. It becomes a zero, or nothing, for each row."""
    return np.zeros((0, *width), dtype)


@dataclass(frozen=True, eq=False)
class ObservationTable:
    """p observations of an ensemble of N members. Each array has a row for each: (p,), unless stated."""

    latitude: np.ndarray
    longitude: np.ndarray
    anomalies: np.ndarray
    """(p, N): Y, which is H(x) minus its mean, inflated, divided by the error."""
    innovation: np.ndarray
    """d, which is the observed value minus the mean of H(x), divided by the error."""
    time: np.ndarray
    """Seconds; NaN for no taper in time."""
    heights: np.ndarray
    """(p, L), with L = 1 for points. NaN in the first layer, or L = 0, for no vertical taper."""
    height_weights: np.ndarray
    """(p, L): the vertical taper at height z is min(1, Σ weight GC(|z - height|)) over the layers."""

    mean: np.ndarray = field(default_factory=_no_rows)
    """The mean of H(x), in the observation's units."""
    error: np.ndarray = field(default_factory=_no_rows)
    """The standard deviation that the rest is divided by, in the same units."""
    source: np.ndarray = field(default_factory=partial(_no_rows, dtype=np.intp))
    """Which set the observation is from, counted in the order of their names."""
    number: np.ndarray = field(default_factory=partial(_no_rows, dtype=np.intp))
    """Its position in that set."""
    static: np.ndarray = field(default_factory=partial(_no_rows, 0))
    """(p, variable): H σ, the response to one static standard deviation, divided by the error."""
    covariates: np.ndarray = field(default_factory=partial(_no_rows, 0))
    """(p, field): the fields that the static correlation depends on, such as the elevation."""
    perturbations: np.ndarray = field(default_factory=partial(_no_rows, 0))
    """(p, N): E, the centred noise of a stochastic filter, divided by the error."""
    anchors: np.ndarray = field(default_factory=partial(_no_rows, 0))
    """(p, 3 A): for a footprint, the latitude, longitude and weight of A places that stand for it.

    Its horizontal taper is then min(1, Σ weight GC(distance)) over those. A latitude of NaN reaches
    everywhere.
    """

    group: np.ndarray = field(default_factory=partial(_no_rows, dtype=np.int64))
    """Errors are correlated within a group of one set. Zero stands for an independent error."""
    moment: np.ndarray = field(default_factory=_no_rows)
    """Seconds, for errors that are correlated in time."""
    layer: np.ndarray = field(default_factory=partial(_no_rows, dtype=np.intp))
    """The observation's level within its sounding."""
    correlation: np.ndarray = field(default_factory=partial(_no_rows, 0))
    """(p, level): the correlation of its error with those of the sounding's levels."""

    weights: np.ndarray = field(default_factory=partial(_no_rows, 0))
    """(p, 1 or 1 + N): [z, Z] of equation 11, once it is solved."""
    costs: np.ndarray = field(default_factory=partial(_no_rows, 0))
    """(p, 2): the observation's parts of J_b and J_o in equation 12."""
    matrix_row: np.ndarray = field(default_factory=partial(_no_rows, dtype=np.intp))
    """Its row of S in that solve."""

    def __post_init__(self) -> None:
        rows = np.size(self.innovation)
        for column in fields(self):
            values = getattr(self, column.name)
            if not callable(column.default_factory):
                values = np.asarray(values, np.float64)
            elif not len(values):
                values = np.zeros((rows, *values.shape[1:]), values.dtype)
            object.__setattr__(self, column.name, values)
        if not (
            self.latitude.shape == self.longitude.shape == self.time.shape == self.innovation.shape == (rows,)
            and self.anomalies.shape[:-1] == self.heights.shape[:-1] == (rows,)
            and self.heights.shape == self.height_weights.shape
        ):
            shapes = {name: values.shape for name, values in vars(self).items()}
            raise ValueError(f"Expected one row per observation in every array, found shapes {shapes}.")

    def __len__(self) -> int:
        return len(self.innovation)

    def take(self, index: np.ndarray | slice) -> "ObservationTable":
        """The rows picked by indices, a mask or a slice."""
        return ObservationTable(*(values[index] for values in vars(self).values()))

    def anchor_list(self) -> tuple[np.ndarray, ...]:
        """The row, latitude, longitude and weight of each anchor that has a weight, row after row."""
        anchors = self.anchors.reshape(len(self), self.anchors.shape[1] // 3, 3)
        row, slot = np.nonzero(anchors[:, :, 2])
        return row, *anchors[row, slot].T

    def from_sources(self, sources: Sequence[int]) -> "ObservationTable":
        """The rows of these sets."""
        wanted = np.isin(self.source, sources)
        return self if wanted.all() else self.take(wanted)

    def members(self, expected: int) -> int:
        """Their number, after the check that the kernels take on trust."""
        if not self.anomalies.shape[1] == expected >= 2:
            raise ValueError(
                f"Expected the observations' {self.anomalies.shape[1]} members (≥ 2), found {expected}."
            )
        return expected

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in vars(self).values())

    @staticmethod
    def concatenate(tables: Sequence["ObservationTable"], members: int = 0) -> "ObservationTable":
        """The rows of all the tables; of none, an empty one of `members`. Missing layers get no weight."""
        if not tables:
            none, no_heights = np.empty(0), np.empty((0, 0))
            return ObservationTable(none, none, np.empty((0, members)), none, none, no_heights, no_heights)
        if len(tables) == 1:
            return tables[0]
        by_column = {name: [getattr(table, name) for table in tables] for name in vars(tables[0])}
        return ObservationTable(
            *(_stacked(parts, np.nan if name == "heights" else 0.0) for name, parts in by_column.items())
        )

    def layers(self) -> tuple[np.ndarray, np.ndarray]:
        """Heights and their weights, with every layer that does not count spelt (0, 0)."""
        counts = np.isfinite(self.heights) & np.isfinite(self.height_weights) & (self.height_weights != 0)
        heights = np.where(counts, self.heights, 0.0)
        heights[:, :1][np.isnan(self.heights[:, :1])] = np.nan
        return heights, np.where(counts, self.height_weights, 0.0)

    def normalised(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Padded anomalies and innovations over √(N - 1), and the variance of H(x), in this order."""
        anomalies, variance = scratch(padded(len(order)), self.anomalies.shape[1]), np.empty(len(order))
        innovation = self.innovation[order]
        source = np.require(self.anomalies, requirements=["C", "A"]).view()
        source.flags.writeable = False  # One compilation serves arrays of both kinds.
        _normalise(anomalies, innovation, variance, source, order)
        if not np.isfinite(variance + innovation).all():
            raise ValueError("Expected finite anomalies and innovations in the observation table.")
        return anomalies, innovation, variance

    def order_by(self, key: np.ndarray) -> np.ndarray:
        """The order that sorts `key`, with ties settled by content and never by position.

        Any two rows come in the same order in every table that holds them both, so sums over
        observations round alike.
        """
        order = np.argsort(key)
        tied = key[order[1:]] == key[order[:-1]]
        if tied.any():
            _settle_ties(order, tied, lambda rows: self.innovation[rows, None])
            tied &= self.innovation[order[1:]] == self.innovation[order[:-1]]
        if tied.any():
            _settle_ties(order, tied, lambda rows: self.take(rows)._content())
        return order

    def _content(self) -> np.ndarray:
        # Layer by layer, so that padding cannot change an order.
        layers = np.stack(self.layers(), axis=-1).reshape(len(self), -1)
        errors = self.group, self.layer, self.moment, self.perturbations, self.source, self.mean, self.error
        rest = self.matrix_row, self.static, self.covariates, self.correlation, layers, self.anchors
        return np.column_stack([self.latitude, self.longitude, self.time, self.anomalies, *errors, *rest])


def _stacked(parts: Sequence[np.ndarray], padding: float) -> np.ndarray:
    if len({part.shape[1:] for part in parts}) > 1:
        widest = max(part.shape[1] for part in parts)
        parts = [
            np.pad(part, ((0, 0), (0, widest - part.shape[1])), constant_values=padding) for part in parts
        ]
    return np.concatenate(parts)


@kernel(allocates=False)
def _normalise(
    out: np.ndarray, innovation: np.ndarray, variance: np.ndarray, anomalies: np.ndarray, order: np.ndarray
) -> None:
    members = anomalies.shape[1]
    for i in range(len(order)):
        row, squares = anomalies[order[i]], 0.0
        for j in range(members):
            squares += row[j] * row[j]
        factor = min(1 / math.sqrt(members - 1), 1 / (_SMALLEST_ERROR * math.sqrt(squares)))
        for j in range(members):
            out[i, j] = factor * row[j]
        innovation[i] *= factor
        variance[i] = factor * factor * squares


def _settle_ties(order: np.ndarray, tied: np.ndarray, keys: Callable[[np.ndarray], np.ndarray]) -> None:
    """Sort each run of `order` whose neighbours are `tied` by the columns of `keys(rows)`."""
    with_previous, with_next = np.append(False, tied), np.append(tied, False)
    places = np.flatnonzero(with_previous | with_next)
    run = np.cumsum(~with_previous[places])
    rows = order[places]
    order[places] = rows[np.lexsort((*keys(rows).T[::-1], run))]
