"""From arrays on several dimensions, or ragged ones (CF section 9.3), to one row per observation."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geoda.errors import InputError
from geoda.io.readers.netcdf import Contents, FileVariable

# Copernicus and OceanSITES files give each position's variable a dimension as long as that of time.
_TWINS_OF_TIME = ("LATITUDE", "LONGITUDE", "POSITION")


class _Link(NamedTuple):
    """Each index along `start` has one along `end`, or -1."""

    start: str
    end: str
    indices: Callable[[], np.ndarray]


class AlignedVariables:
    """The variables that have one element for each element of `value`.

    They lie on `dims`: the value's own dimensions, and those that a ragged array links to them.
    """

    def __init__(self, contents: Contents, value: FileVariable) -> None:
        self.contents, self.value = contents, value
        self.links: dict[str, _Link] = {}
        links = list(_links(contents))
        self.dims = list(value.dims)
        for dim in self.dims:  # grows as it goes
            for link in links:
                if link.start == dim and link.end not in self.dims:
                    self.links[link.end] = link
                    self.dims.append(link.end)

    def covers(self, other: FileVariable) -> bool:
        """Whether another variable has one element for each of the value's."""
        return all(dim in self.dims or size == 1 for dim, size in zip(other.dims, other.shape, strict=True))

    def others(self) -> list[FileVariable]:
        """All the aligned variables but the value."""
        return [v for v in self.contents.variables.values() if v is not self.value and self.covers(v)]

    def named(self, keyword: str, name: object) -> FileVariable:
        """The variable that the caller named with `keyword`, which must be aligned."""
        found = self.contents.named(keyword, name)
        if not self.covers(found):
            raise InputError(
                f"{keyword}={name!r} has the dimensions {found.dims}, which do not fit those of "
                f"{self.value.name!r}, {self.value.dims}; name another variable"
            )
        return found

    def origin(self, dim: str) -> str:
        """The dimension of `value` from which this one is reached."""
        return self.origin(self.links[dim].start) if dim in self.links else dim


class RowIndex:
    """The elements of a variable that become observations, in their stored order.

    A plain list of records is kept whole. In an array of more dimensions, an empty element is padding.
    """

    def __init__(self, aligned: AlignedVariables, present: np.ndarray, *, keep_empty: bool = True) -> None:
        self.aligned = aligned
        value = aligned.value
        self._present = present
        kept = present | (keep_empty and sum(size > 1 for size in value.shape) <= 1)
        self._indices = dict(zip(value.dims, np.nonzero(np.atleast_1d(kept)), strict=False))
        self.size = int(np.count_nonzero(kept))

    def index(self, dim: str) -> np.ndarray:
        """Each row's index along a dimension, or -1 if it belongs to no feature there."""
        if dim not in self._indices:
            link = self.aligned.links.get(dim)
            self._indices[dim] = (
                np.append(link.indices(), -1)[self.index(link.start)] if link else np.zeros(self.size, int)
            )
        return self._indices[dim]

    def spread(self, values: np.ndarray, dims: Sequence[str], blank: Any = np.nan) -> np.ndarray:
        """An array on `dims` at each row; `blank` where a row belongs to no feature."""
        if not values.size or not dims:
            return np.full(self.size, values.flat[0] if values.size else blank, dtype=values.dtype)
        indices = tuple(map(self.index, dims))
        spread = values[indices]
        for dim, index in zip(dims, indices, strict=True):
            if dim in self.aligned.links:
                spread[index < 0] = blank
        return spread

    def labels(self, variable: FileVariable) -> np.ndarray:
        """An aligned variable's text at each row."""
        labels = self.spread(variable.labels(), variable.dims, "")
        return labels if self.size else labels.astype(str)  # xarray cannot save no objects

    def numbers(self, variable: FileVariable, missing: list[float] | None = None) -> np.ndarray:
        """An aligned variable's number at each row, with NaN for the `missing` codes."""
        return self.spread(variable.numbers(missing), variable.dims)

    def require_counted(self) -> None:
        """Refuse values beyond the last feature: then the counts, and so all positions, are wrong."""
        value = self.aligned.value
        for counts in self.aligned.contents.variables.values():
            if (sample := counts.text("sample_dimension")) in value.dims:
                total = int(_counts(counts, self.aligned.contents).sum())
                if np.moveaxis(self._present, value.dims.index(sample), 0)[total:].any():
                    raise InputError(
                        f"the counts in {counts.name!r} add up to {total:,}, but {value.name!r} has values "
                        "beyond that, so they cannot be placed; the file is damaged"
                    )


def is_link(variable: FileVariable) -> bool:
    """Whether a variable holds the counts or the indices of a ragged array."""
    return "sample_dimension" in variable.attrs or "instance_dimension" in variable.attrs


def _links(contents: Contents) -> Iterator[_Link]:
    counted = []
    for variable in filter(is_link, contents.variables.values()):
        key = "sample_dimension" if "sample_dimension" in variable.attrs else "instance_dimension"
        other = variable.text(key)
        if other not in contents.sizes or len(variable.dims) > 1 or other in variable.dims:
            raise InputError(
                f"{variable.name!r} on {variable.dims} has the {key} {other!r}; expected it to have one "
                f"dimension and to name another of {', '.join(contents.sizes)}"
            )
        if not variable.dims:
            continue  # a single feature, whose variables are scalars
        if key == "instance_dimension":
            yield _Link(variable.dims[0], other, partial(_indexed, variable, contents.sizes[other]))
        else:
            counted.append((other, variable))
            yield _Link(other, variable.dims[0], partial(_contiguous, variable, contents))
    # The World Ocean Database gives each quantity, and depth, a sample dimension of its own.
    for start, own in counted:
        for end, theirs in counted:
            if start != end and own.dims == theirs.dims:
                yield _Link(start, end, partial(_alongside, own, theirs, contents))
    for twin in _TWINS_OF_TIME:
        if twin in contents.sizes and contents.sizes[twin] == contents.sizes.get("TIME"):
            yield _Link("TIME", twin, partial(np.arange, contents.sizes[twin]))


def _indexed(variable: FileVariable, features: int) -> np.ndarray:
    index = variable.codes()
    if index.size and np.fmin.reduce(index) == 1 and np.fmax.reduce(index) == features:
        raise InputError(
            f"the indices in {variable.name!r} run from 1 to {features}, expected 0 to {features - 1}; "
            "subtract one from them"
        )
    return np.where((index >= 0) & (index < features) & (index % 1 == 0), index, -1).astype(np.int64)


def _counts(variable: FileVariable, contents: Contents) -> np.ndarray:
    counts, sample = np.nan_to_num(variable.codes()), variable.text("sample_dimension")
    if (counts < 0).any() or (counts % 1).any() or counts.sum() > contents.sizes[sample]:
        raise InputError(
            f"the counts in {variable.name!r} run from {counts.min():g} to {counts.max():g} and add up to "
            f"{counts.sum():g}, expected whole numbers that fit the {contents.sizes[sample]:,} elements of "
            f"{sample!r}; the file is damaged"
        )
    return counts.astype(np.int64)


def _contiguous(variable: FileVariable, contents: Contents) -> np.ndarray:
    counts = _counts(variable, contents)
    unused = contents.sizes[variable.text("sample_dimension")] - counts.sum()
    return np.repeat(np.append(np.arange(counts.size), -1), np.append(counts, unused))


def _alongside(own: FileVariable, theirs: FileVariable, contents: Contents) -> np.ndarray:
    """The same element of the same feature, if the feature is equally long in both."""
    feature = _contiguous(own, contents)
    ours, others = _counts(own, contents), _counts(theirs, contents)
    shift = np.append(others.cumsum() - ours.cumsum(), 0)[feature]
    return np.where(np.append(ours == others, False)[feature], np.arange(feature.size) + shift, -1)
