"""R: how the errors of observations correlate, how to whiten them, and how to draw noise like them."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import pandas as pd

from geoda import checks
from geoda.engine.runners import one_blas_thread
from geoda.errors import InputError
from geoda.kernels import waves
from geoda.kernels.correlated import ErrorModel
from geoda.kernels.sphere import wrap_longitude
from geoda.kernels.table import ObservationTable
from geoda.methods.localization import kilometres, require_definite, seconds
from geoda.observations.table import ObservationSet

_THREADED_SIZE = 32  # From this size on, LAPACK may use several threads for one factor.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, kw_only=True)
class ErrorCorrelation:
    """How the errors within one observation set correlate. With both scales, their factors multiply.

    Parameters
    ----------
    cutoff
        The distance at which a Gaspari-Cohn correlation reaches zero, such as ``"100 km"``.
        None: only within a station, which is the column `station` or else the place, and one level.
    time
        The e-folding time of an AR(1) process, such as ``"6 h"``. None: all times alike.
    independent
        The share of each error's variance that correlates with nothing.
    """

    cutoff: str | None = None
    time: str | timedelta | np.timedelta64 | None = None
    independent: float = 0.0
    _model: ErrorModel = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.cutoff is None and self.time is None:
            raise InputError(
                "ErrorCorrelation needs cutoff= (such as '100 km'), time= (such as '6 h') or both."
            )
        km = np.inf if self.cutoff is None else kilometres(self.cutoff)
        if self.cutoff is not None:
            require_definite("The cutoff= of an error correlation", km)
        duration = np.inf if self.time is None else seconds(self.time)
        object.__setattr__(
            self, "_model", ErrorModel(km, duration, checks.share("independent", self.independent))
        )


def error_model(given: object, observations: ObservationSet) -> ErrorModel:
    """The numbers of an `ErrorCorrelation`, or of None, checked against the set."""
    if given is None:
        return ErrorModel()
    if not isinstance(given, ErrorCorrelation):
        raise InputError(
            "error_correlation= takes geoda.ErrorCorrelation(cutoff='100 km'), or those by the names of the "
            f"sets; found {given!r}."
        )
    if observations.soundings:
        raise InputError(
            f"The observations {observations.name!r} have an error_correlation of their own, between levels. "
            "Drop that variable, or leave the set out of error_correlation=."
        )
    if given.time is not None and observations.time is None:
        raise InputError(
            f"An error correlation in time needs times, but the set {observations.name!r} has none. "
            "Give it a time, or name only the other sets in error_correlation=."
        )
    return given._model if given.independent < 1 else ErrorModel()


def error_groups(observations: ObservationSet, model: ErrorModel) -> tuple[np.ndarray, np.ndarray]:
    """For each observation, a hash of what errors must share to be correlated; and its time in seconds."""
    moment = np.zeros(observations.size)
    if model.independent == 1:
        return np.zeros(observations.size, np.int64), moment
    if observations.time is not None and model.seconds < np.inf:
        moment = (observations.time - np.datetime64("2000-01-01")) / np.timedelta64(1, "s")
    if model.km < np.inf:
        return np.ones(observations.size, np.int64), moment
    place = pd.DataFrame(
        {"north": observations.latitude + 0.0, "east": wrap_longitude(observations.longitude) + 0.0}
    )
    station = pd.util.hash_pandas_object(place, index=False).to_numpy()
    if "station" in observations.dataset.variables:
        labels = pd.Series(
            np.broadcast_to(observations.dataset.variables["station"].values, observations.size)
        )
        station = np.where(
            labels.isna() | (labels == ""), station, pd.util.hash_array(labels.astype(str).to_numpy(object))
        )
    level = np.nan if observations.vertical is None else observations.vertical + 0.0
    series = pd.util.hash_pandas_object(pd.DataFrame({"station": station, "level": level}), index=False)
    # 52 bits: they are compared as floats, and the set's number is put beside them.
    return 1 + (series.to_numpy() >> np.uint64(12)).astype(np.int64), moment


def whiten(rows: np.ndarray, number: np.ndarray, layer: np.ndarray, correlation: np.ndarray) -> None:
    """Replace each sounding's rows by L⁻¹ rows, with L Lᵀ the correlation among those present.

    That may come before the local solves only where a sounding's observations share one taper weight.
    """
    for members, factors in sounding_factors(number, layer, correlation):
        whitened = rows[members]
        for i in range(
            members.shape[1]
        ):  # in plain loops, so that no sum depends on how many soundings are here
            for j in range(i):
                whitened[:, i] -= factors[:, i, j, None] * whitened[:, j]
            whitened[:, i] /= factors[:, i, i, None]
        rows[members] = whitened


def sounding_factors(
    number: np.ndarray, layer: np.ndarray, correlation: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For the soundings of each size: their rows (sounding, level), and L."""
    order = np.lexsort((layer, number))
    _, starts, sizes = np.unique(number[order], return_index=True, return_counts=True)
    for size in np.unique(sizes[sizes > 1]):
        members = order[starts[sizes == size, None] + np.arange(size)]
        yield members, _cholesky(correlation[members[:, :, None], layer[members][:, None, :]])


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    unit_diagonal = np.allclose(np.diagonal(matrices, axis1=1, axis2=2), 1, atol=1e-4)
    if unit_diagonal and np.allclose(matrices, matrices.swapaxes(1, 2), atol=1e-4):
        # Setting the limit takes longer than small factors do, and those run on one thread anyway.
        limit = one_blas_thread() if matrices.shape[1] >= _THREADED_SIZE else nullcontext()
        with suppress(np.linalg.LinAlgError), limit:
            return np.linalg.cholesky(matrices)
    raise InputError(
        "Expected each sounding's error_correlation to be symmetric and positive definite, with ones on its "
        "diagonal, and found one that is not. Keep fewer of its levels, or drop error_correlation."
    )


def label_key(label: str) -> int:
    """A seed that depends on the text alone, in any process."""
    return int.from_bytes(hashlib.blake2b(label.encode(errors="replace"), digest_size=8).digest(), "big")


def _mixed(counter: np.ndarray) -> np.ndarray:
    """SplitMix64's output function. NumPy's counter-based generators take only one key at a time."""
    counter = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ (counter >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter ^ (counter >> np.uint64(31))


def perturbations(
    seed: int, name: str, table: ObservationTable, identity: Sequence[np.ndarray], model: ErrorModel
) -> np.ndarray:
    """E over the errors, (observation, member): centred noise that correlates as one set's errors do.

    Each observation's noise depends on the seed and on the columns in `identity`, never on its position.
    """
    alike = np.column_stack(
        [table.anomalies, table.correlation, table.group, table.layer, table.moment, table.static]
    )
    draws = independent_draws(seed, name, identity, alike, table.anomalies.shape[1])
    if model.independent < 1:
        draws = correlated_draws(seed, name, table, model, draws)
    elif table.group.any():
        for rows, factor in sounding_factors(table.group, table.layer, table.correlation):
            white = draws[rows]
            draws[rows] = sum(factor[:, :, j, None] * white[:, None, j] for j in range(rows.shape[1]))
    return np.asarray(draws - draws.mean(axis=1, keepdims=True))


def independent_draws(
    seed: int, name: str, identity: Sequence[np.ndarray], rest: np.ndarray, members: int
) -> np.ndarray:
    """Standard normal (observation, member). The columns of `rest` rank those of the same `identity`."""
    from scipy.special import ndtri

    keys = np.full(len(rest), label_key(f"{seed} {name}"), np.uint64)
    for column in identity:
        keys = _mixed(keys + _GOLDEN + np.nan_to_num(column + 0.0).view(np.uint64))
    if len(np.unique(keys)) < len(keys):
        order = np.lexsort((*rest.T, keys))
        rank = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
        keys[order] = np.where(rank, _mixed(keys[order] ^ rank.astype(np.uint64)), keys[order])
    bits = _mixed(keys[:, None] + _GOLDEN * np.arange(1, members + 1, dtype=np.uint64))
    return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52))


def correlated_draws(
    seed: int, name: str, table: ObservationTable, model: ErrorModel, white: np.ndarray
) -> np.ndarray:
    """Draws with the model's correlation, whose independent part is `white`."""
    place = waves.in_cutoffs(table.latitude, table.longitude, model.km).T
    positions = np.vstack([place, np.zeros(len(white)), table.moment / model.seconds])
    shared, order = np.empty_like(white), np.argsort(table.group)
    groups, starts = np.unique(table.group[order], return_index=True)
    frequencies = np.zeros((waves.WAVES, 5))
    for group, rows in zip(groups.tolist(), np.split(order, starts[1:]), strict=False):
        rng, own = np.random.default_rng([seed, label_key(name), group]), positions[:, rows]
        for member in range(white.shape[1]):
            if model.km < np.inf:
                frequencies[:, :3] = waves.gaspari_cohn_frequencies(rng)
            frequencies[:, 4] = waves.exponential_frequencies(rng)
            shared[rows, member] = waves.sum_waves(own, frequencies, rng)
    return np.sqrt(model.independent) * white + np.sqrt(1 - model.independent) * shared
