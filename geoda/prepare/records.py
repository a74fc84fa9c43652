"""What every step needs of a set: which records count, their fixed order, and how a result is made."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from geoda._version import FORMAT_VERSION
from geoda.errors import listing, suggestion
from geoda.observations.columns import Columns, converted
from geoda.observations.metadata import labelled
from geoda.observations.table import read_set
from geoda.operators.column import retrieval_records
from geoda.operators.quantities import observed_turn
from geoda.prepare.keys import fingerprints, group_numbers, place_keys
from geoda.units import is_categorical

Names = str | Sequence[str] | None
_PACKING = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range", "actual_range")


class Records:
    """A checked set. `dataset` is a shallow copy, in which a step may replace columns."""

    def __init__(self, observations: xr.Dataset) -> None:
        dataset = Columns(observations).dataset.compute()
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
        content = fingerprints(*(column.values for _, column in columns if "obs" in column.dims))[rows]
        error, where = self.set.error[rows], fingerprints(self.places, self.instants)[rows]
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
    return [names] if isinstance(names, str) else list(names or ())


def unpacked(column: xr.Variable) -> dict:
    """A column's attributes, without those that describe only its old numbers."""
    return {key: value for key, value in column.attrs.items() if key not in _PACKING}


def left_alone(count: int, why: str = "bad, incomplete or withheld") -> str:
    """The end of a line of history."""
    return f"; {count:,} left as they were ({why})" if count else ""
