"""What every step needs of a set: which records count, keys that identify them, and means over groups.

Keys follow from what a record holds and sums run in a fixed order, so the order of the records never matters.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from geoda._version import FORMAT_VERSION
from geoda.directions import nearest
from geoda.errors import listing, suggestion
from geoda.kernels.sphere import wrap_longitude
from geoda.observations.columns import Columns, converted
from geoda.observations.linear import without_sensitivities
from geoda.observations.metadata import labelled
from geoda.observations.table import read_set
from geoda.observations.times import as_keys
from geoda.operators.column import retrieval_records
from geoda.operators.quantities import observed_turn
from geoda.units import is_categorical

Names = str | Sequence[str] | None
_PACKING = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range", "actual_range")
_STEPS_PER_DEGREE = 10_000  # 11 m, which absorbs the rounding of single precision
_ROUNDING = 0.5432  # not a half, which positions with five decimals would sit on


class WorkingSet:
    """A checked set that a step works on. `dataset` is a shallow copy, in which it may replace columns."""

    def __init__(self, observations: xr.Dataset) -> None:
        dataset = Columns(observations).dataset
        # Sensitivities may be far larger than memory, and choosing among records does not need them.
        small = without_sensitivities(dataset)
        self.sensitivities = sorted(map(str, dataset.data_vars.keys() - small.data_vars.keys()))
        dataset = dataset.copy()
        for name in small.variables:
            dataset.variables[name].load()
        if len(dataset.xindexes.get_all_coords("obs") if "obs" in dataset.xindexes else ()) > 1:
            dataset = dataset.reset_index("obs")  # left by `stack`, and NetCDF cannot hold it
        if "obs" not in dataset["value"].dims:
            dataset = dataset.drop_vars("obs") if "obs" in dataset.coords.keys() - dataset.dims else dataset
            dataset["value"] = (
                dataset.variables["value"].set_dims({"obs": dataset.sizes.get("obs", 1)}).copy()
            )
        self.dataset = dataset.transpose("obs", ...)
        self.dataset.encoding = dict(observations.encoding)
        self.columns = Columns(self.dataset.copy())
        # Repeated levels of a sounding are an error only in an analysis; here they can still be dropped.
        self.set = read_set(self.dataset.drop_vars("error_correlation", errors="ignore"))
        self.size = self.set.size
        self.has_soundings = {"sounding", "layer_index"} <= self.dataset.variables.keys()

    @cached_property
    def usable(self) -> np.ndarray:
        """Good and complete records."""
        own = self.set
        usable = own.good & np.isfinite(own.value + own.error + own.latitude + own.longitude)
        if "simulated" in self.dataset.variables:
            known = np.isfinite(self.columns.profiles("simulated"))
            usable &= known.any(axis=1) & (known | ~known[usable & own.use].any(axis=0)).all(axis=1)
        if own.retrieval is not None and self.size:
            usable &= retrieval_records(own.retrieval)[1]
        return np.asarray(usable)

    @property
    def active(self) -> np.ndarray:
        """The records that may have a say about others."""
        return np.asarray(self.usable & self.set.use)

    @cached_property
    def turn(self) -> float | None:
        """A full turn in the values' units, if the set says that they are directions."""
        return observed_turn(self.set)

    def refuse_classes(self, lacking: str) -> None:
        """Raises InputError for classes, completing "which have no ..."."""
        if is_categorical(self.dataset.variables["value"].attrs):
            self.columns.fail(f"its values are classes, which have no {lacking}")

    @cached_property
    def places(self) -> np.ndarray:
        return place_keys(self.set.latitude, self.set.longitude)

    @property
    def instants(self) -> np.ndarray:
        return np.zeros(self.size, np.int64) if self.set.time is None else self.set.time.view(np.int64)

    @cached_property
    def periods(self) -> np.ndarray:
        """Equal for records that stand for the same period with the same weights, and for all instants."""
        if (periods := self.set.periods) is None:
            return np.zeros(self.size, np.int64)
        weights = [] if periods.month_weights is None else [fingerprints(periods.month_weights)]
        return group_numbers(periods.start.view(np.int64), periods.end.view(np.int64), *weights)

    @cached_property
    def soundings(self) -> np.ndarray:
        """Equal for the levels of one profile retrieval. Any other record is alone."""
        if not self.has_soundings:
            return np.arange(self.size)
        return group_numbers(self.columns.values("sounding"), self.places, self.instants)

    def labels(self, names: Names, keyword: str) -> list[np.ndarray]:
        """The columns that a `by=` names."""
        known = [
            str(name) for name, column in self.dataset.variables.items() if column.dims in ((), ("obs",))
        ]
        names = as_names(names)
        for name in names:
            if name not in known:
                self.columns.fail(
                    f"{keyword}={name!r} is not a column.{suggestion(name, known)} It has {listing(known)}"
                )
        return [self.columns.values(name) for name in names]

    def best_first(self, chosen: np.ndarray) -> np.ndarray:
        """The indices of the chosen records by rising error; the levels of a sounding stay together.

        Ties are settled by place and time, and by the other columns only where those are equal too.
        """
        rows = np.flatnonzero(chosen)
        columns = sorted(self.columns.columns.items(), key=lambda item: str(item[0]))
        columns = [(name, column) for name, column in columns if name not in self.sensitivities]
        content = fingerprints(*(column.values for _, column in columns if "obs" in column.dims))[rows]
        error, where = (
            self.set.error[rows],
            fingerprints(self.places, as_keys(self.instants.view("M8[us]")))[rows],
        )
        if self.has_soundings:
            order = np.argsort(content)
            rows, sounding = rows[order], group_numbers(self.soundings[rows[order]])
            error = (np.bincount(sounding, error[order]) / np.bincount(sounding))[sounding]
            shared = np.zeros(len(rows), np.uint64)
            np.add.at(shared, sounding, content[order])
            content, where = shared[sounding], where[order]
        return rows[np.lexsort((content, where, error))]

    def replace(self, name: str, values: np.ndarray) -> None:
        """Put new numbers in a column. Those of `error` and `prior_value` are in the values' units."""
        in_value_units = name in ("error", "prior_value") and self.set.units
        column = labelled(name, values, self.set.units if in_value_units else None)
        if name in self.dataset.variables:
            old = self.dataset.variables[name]
            dims = ("obs", *(dim for dim in old.dims if dim != "obs"))
            column = xr.Variable(dims, values, unpacked(old) | (column.attrs if in_value_units else {}))
        self.dataset[name] = column

    def subtract(self, name: str, offset: np.ndarray, long_name: str) -> None:
        """Take an offset from the values, and add it to the column `name`."""
        self.replace("value", self.set.value - offset)
        if name in self.dataset.variables:
            scale = self.columns.to_value_units(name)[0]
            offset = offset + np.nan_to_num(converted(self.columns.numbers(name), (scale, 0.0)))
        self.dataset[name] = labelled("error", offset, self.set.units)  # a difference, like an error
        self.dataset.variables[name].attrs["long_name"] = long_name

    def result(self, line: str, *, keep: np.ndarray | None = None) -> xr.Dataset:
        """The set, with a line of history."""
        result = self.dataset.copy() if keep is None else self.dataset.isel(obs=np.flatnonzero(keep))
        history = "\n".join(map(str, np.ravel(result.attrs.get("history", ""))))
        result.attrs = result.attrs | {
            "history": f"{history.rstrip()}\n{line}".strip(),
            "geoda_format_version": FORMAT_VERSION,
        }
        return result


def as_names(names: Names) -> list[str]:
    """None, one name or several, as a list."""
    return [names] if isinstance(names, str) else list(names or ())


def unpacked(column: xr.Variable) -> dict:
    """A column's attributes, without those that describe only its old numbers."""
    return {key: value for key, value in column.attrs.items() if key not in _PACKING}


def left_alone(count: int, why: str = "bad, incomplete or withheld") -> str:
    """The end of a line of history."""
    return f"; {count:,} left as they were ({why})" if count else ""


def place_keys(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """One integer per place, the same in any longitude convention and all around a pole."""
    north, east = (
        np.floor(np.nan_to_num(degrees) * _STEPS_PER_DEGREE + _ROUNDING).astype(np.int64)
        for degrees in (np.clip(latitude, -90, 90), wrap_longitude(longitude))
    )
    turn = 360 * _STEPS_PER_DEGREE
    return north * turn + np.where(np.abs(north) == 90 * _STEPS_PER_DEGREE, 0, east % turn)


def group_numbers(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """0, 1, 2... for the distinct combinations of keys, in sorted order. Missing keys are equal."""
    numbers = pd.factorize(first, sort=True, use_na_sentinel=False)[0]
    for key in others:
        numbers = group_numbers(numbers * len(key) + group_numbers(key))
    return np.asarray(numbers, np.int64)


def scrambled(bits: np.ndarray) -> np.ndarray:
    """One step of the SplitMix64 generator. Seeded choices rest on it, so it never changes."""
    bits = bits.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def fingerprints(*columns: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each record's entries in these arrays, whose first axis is the records'."""
    total = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        if column.dtype.kind == "f":
            bits = np.where(np.isnan(column), np.nan, column + 0.0).astype(np.float64).view(np.uint64)
        elif column.dtype.kind in "biumM":
            bits = column.astype(np.int64).view(np.uint64)
        else:
            codes, labels = pd.factorize(column.ravel(), use_na_sentinel=False)
            texts = np.array([ascii(label) for label in labels.tolist()], object)
            bits = pd.util.hash_array(texts, categorize=False)[codes].reshape(column.shape)
        if bits.ndim > 1:
            bits = bits.reshape(len(bits), int(np.prod(bits.shape[1:])))
            # Folding first brings the low bits of round numbers into play.
            bits = (bits ^ (bits >> np.uint64(32))) @ (scrambled(np.arange(bits.shape[1])) | np.uint64(1))
        total = scrambled(total ^ bits)
    return total


class Groups:
    """Sums and means over groups of records, always taken in the same order.

    `rows` lists the records group by group. Methods take arrays in that order: `column[groups.rows]`.
    """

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
