"""The LETKF's gains, kept from one analysis for the next with the same prior and the same network.

A reconstruction analyses one prior year after year, mostly with the same proxies. Only the innovations d
differ, and in equations 5 and 6 of the theory page the anomalies x G do not depend on them:

    the mean moves by K d,   K = x G G Yᵀ W / (N − 1)

So two passes of the filter give K, and every later year costs one product. The result agrees with the
filter's to its tolerance, and has the same bits whether the gain was found now or earlier.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geoda.kernels.algebra.dense import scratch
from geoda.kernels.batch import Batch
from geoda.kernels.columns import letkf_solver
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.sphere import great_circle_km
from geoda.kernels.table import Cutoffs, ObservationTable
from geoda.kernels.taper import gaspari_cohn

IN_USE = ContextVar["Gains | None"]("gains", default=None)
_STEEPEST = (
    1e4  # H(x)'s variance over the error's. Beyond it, Y would magnify the rounding of x G G too much.
)


class _Solved(NamedTuple):
    """One batch of columns."""

    inputs: tuple[np.ndarray, ...]
    anomalies: np.ndarray
    changed: np.ndarray
    counts: np.ndarray
    gain: sparse.csr_array


class Gains:
    """Holds the gains of the latest analysis, which are used again only for exactly the same inputs."""

    def __init__(self) -> None:
        self._earlier: dict[Any, _Solved] = {}
        self._latest: dict[Any, _Solved] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Gains, ()  # Another process finds its own.

    @contextmanager
    def used(self) -> Iterator[None]:
        """An LETKF that is posed within this block keeps its gains here."""
        self._earlier, self._latest = self._latest, {}
        token = IN_USE.set(self)
        try:
            yield
        finally:
            IN_USE.reset(token)
            self._earlier = {}

    def solver(self, domain: Domain, table: ObservationTable, cutoffs: Cutoffs) -> Solver:
        """As `letkf_solver`, for a localization that is horizontal only."""
        keys = table.innovation, *table.anomalies[:, :2].T, table.longitude, table.latitude
        table = table.take(np.lexsort(keys))
        network = table.latitude, table.longitude, table.anomalies

        def solver(batch: Batch, columns: slice) -> None:
            rows = domain.rows(columns)
            key = cutoffs, domain.points[columns].tobytes(), batch.x[0].tobytes(), rows
            inputs: tuple[np.ndarray, ...] = (*network, batch.x[:rows], batch.varies[:rows])
            found = self._latest.get(key) or self._earlier.pop(key, None)
            if found is None or not all(map(_same, found.inputs, inputs)):
                inputs = *network, *(each.copy() for each in inputs[3:])
                found = _Solved(inputs, *_solve(domain, table, cutoffs, batch, columns))
            self._latest[key] = found
            batch.x[:rows], batch.changed[:rows] = found.anomalies, found.changed
            batch.shifts[:rows], domain.counts[columns] = found.gain @ table.innovation, found.counts
            if (steep := np.isnan(batch.shifts[:rows])).any():
                direct = batch._replace(x=_scratch_copy(batch.x), shifts=np.zeros_like(batch.shifts))
                direct.x[:rows] = found.inputs[3]
                letkf_solver(domain, table, cutoffs)(direct, columns)
                batch.shifts[:rows][steep] = direct.shifts[:rows][steep]

        return solver


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    """Bit for bit, so that NaN equals NaN."""
    kind = f"u{first.itemsize}"
    return first.shape == second.shape and np.array_equal(first.view(kind), second.view(kind))


def _scratch_copy(x: np.ndarray) -> np.ndarray:
    copy = scratch(*x.shape)
    copy[...] = x
    return copy


def _solve(
    domain: Domain, table: ObservationTable, cutoffs: Cutoffs, batch: Batch, columns: slice
) -> tuple[Any, ...]:
    """x G, which values changed, the counts of observations, and K. It is NaN where it would be inexact."""
    rows, members = domain.rows(columns), len(domain.in_use)
    without_innovations = letkf_solver(domain, replace(table, innovation=np.zeros(len(table))), cutoffs)
    without_innovations(batch, columns)
    anomalies, changed = batch.x[:rows].copy(), batch.changed[:rows].copy()
    without_innovations(batch, columns)
    north, east = (each.ravel()[columns, None] for each in (domain.latitude, domain.longitude))
    tapers = gaspari_cohn(
        great_circle_km(north, east, table.latitude, table.longitude), cutoffs.horizontal_km
    )
    tapers = np.where(batch.varies[:rows, None], np.repeat(tapers, domain.values, axis=0), 0.0)
    # Unlike BLAS, einsum and a sparse product round a row alike in any tile and on any number of threads.
    gain = np.einsum("rm,om->ro", batch.x[:rows, :members], table.anomalies) * tapers / (members - 1)
    gain[:, table.anomalies.var(axis=1) > _STEEPEST] = np.nan
    gain = sparse.csr_array(np.where(tapers > 0, gain, 0.0))
    return anomalies, changed, domain.counts[columns].copy(), gain
