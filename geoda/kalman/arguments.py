"""From what a caller passes to plain float64 arrays, and from results back to the caller's labels.

Vectors and matrices may be numbers, arrays, DataArrays, pandas objects or sparse matrices, and a matrix may
be given by its diagonal. No equation is here.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import permutations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from geoda.errors import InputError
from geoda.kalman.square_roots import (
    deviations,
    symmetric,
)

Values = Any  # a number, an array or a DataArray; results follow the arguments
DATES = (pd.DatetimeIndex, xr.CFTimeIndex)
_UNNAMED = ("<rows>", "<columns>")  # stand in for pandas axes without a name
ROUNDING = 1e-6  # how far off a correlation may be; many a float64 matrix was once stored in float32


@dataclass
class Dimension:
    """The state, the observations or time, as one call knows it.

    The first argument that has a size or labels for it sets them.
    """

    dim: Hashable
    size: int = 0
    sized_by: str = ""
    scalar: bool = False  # given as a bare number, so results leave the dimension out
    named: bool = False
    index: pd.Index | None = None
    labelled_by: str = ""
    coords: dict[Hashable, xr.Variable] = field(default_factory=dict)

    def resize(self, size: int, name: str, *, scalar: bool = False) -> None:
        """Take this size from the argument `name`, unless an earlier one has set it."""
        if not self.sized_by:
            self.size, self.sized_by, self.scalar = size, name, scalar

    def resemblance(self, array: xr.DataArray, dim: Hashable) -> int:
        """How well `dim` of the array fits, from 0 to 3: its name counts 2 and its labels 1."""
        index = array.indexes.get(dim)
        if index is not None and self.index is not None:
            alike = set(index) == set(self.index)
        else:
            alike = self.dim == "time" and isinstance(index, DATES)
        return 2 * (dim == self.dim) + alike

    def align(self, name: str, array: xr.DataArray, dim: Hashable) -> xr.DataArray:
        """The array with `dim` in this axis's order."""
        index = array.indexes.get(dim)
        if not self.named:
            self.dim, self.named = self.dim if dim in _UNNAMED else dim, True
        if index is None:
            return array
        if self.index is None:
            self.index, self.labelled_by = index, name
            self.coords = {key: each.variable for key, each in array.coords.items() if each.dims == (dim,)}
        if index.equals(self.index):
            return array
        if not (index.is_unique and self.index.is_unique):
            raise InputError(
                f"`{name}` and `{self.labelled_by}` cannot be aligned along {dim!r}: expected distinct "
                "labels, or the same ones in the same order, found repeats."
            )
        order = index.get_indexer(self.index)
        if (order < 0).any():
            raise InputError(
                f"`{name}` has other labels along {dim!r} than `{self.labelled_by}`: expected "
                f"{self.index[order < 0][:4].tolist()}, found {index[~index.isin(self.index)][:4].tolist()}."
            )
        if self.labelled_by != self.sized_by:
            raise InputError(
                f"`{self.sized_by}` has no labels, so it could follow `{self.labelled_by}` or `{name}`: "
                f"expected them in one order along {dim!r}, found two. Label `{self.sized_by}`."
            )
        return array.isel({dim: order})

    def coordinates(self, dim: Hashable) -> Any:
        """The labels under the name `dim`; the second use of an axis in a matrix has a name of its own."""
        if isinstance(self.index, pd.MultiIndex):
            levels = [level if dim == self.dim else f"{level}_2" for level in self.index.names]
            return xr.Coordinates.from_pandas_multiindex(self.index.set_names(levels), dim)
        if dim == self.dim and dim in self.coords:
            return self.coords
        return {} if self.index is None else {dim: self.index.rename(dim)}


class Arguments:
    """Reads the arguments of one call against its three dimensions, and labels its results.

    With `timed`, a matrix comes back as (time, row, column), with one entry for each step.
    """

    def __init__(self) -> None:
        self.state, self.obs, self.time = Dimension("state"), Dimension("obs"), Dimension("time")

    def read(self, name: str, value: Values, *axes: Dimension, missing: bool = False) -> np.ndarray:
        """The argument in float64 with one dimension for each axis, in the axes' order of labels."""
        array = as_array(name, value)
        if array.ndim != len(axes):
            raise shape_error(name, array.shape, axes)
        if isinstance(array, xr.DataArray):
            array = _oriented(array, axes)
        check_shape(name, array.shape, axes)
        if isinstance(array, xr.DataArray):
            for axis, dim in zip(axes, array.dims, strict=True):
                array = axis.align(name, array, dim)
        numbers = np.array(array, dtype=np.float64)
        check_finite(name, numbers, missing=missing)
        return numbers

    def label(self, values: np.ndarray, *axes: Dimension, like: Values = None) -> Values:
        """A result: a DataArray if any argument was one, with the name and attributes of `like`."""
        kept = [axis for axis in axes if not axis.scalar]
        values = values.reshape([axis.size for axis in kept])
        if not kept:
            return float(values)
        if not (self.state.named or self.obs.named or self.time.named):
            return values
        dims: list[Hashable] = []
        for axis in kept:
            dims.append(f"{axis.dim}_2" if axis.dim in dims else axis.dim)
        result = xr.DataArray(values, dims=dims)
        for axis, dim in reversed(list(zip(kept, dims, strict=True))):
            result = result.assign_coords(axis.coordinates(dim))
        if isinstance(like, xr.DataArray):
            result.name, result.attrs = like.name, dict(like.attrs)
        return result

    def vector(self, name: str, value: Values, axis: Dimension, *, missing: bool = False) -> np.ndarray:
        """A number or a one-dimensional array, as a vector along `axis`."""
        array = as_array(name, value)
        if array.ndim == 0:
            axis.resize(1, name, scalar=True)
            array = np.reshape(np.asarray(array), 1)
        return self.read(name, array, axis, missing=missing)

    def series(self, observations: Values) -> np.ndarray:
        """(time, obs); a 1-D series has one observation at each time."""
        array = as_array("observations", observations)
        if array.ndim == 1:
            self.obs.resize(1, "observations", scalar=True)
        y = self.read("observations", array, self.time, *[self.obs] * (array.ndim != 1), missing=True)
        dates = self.time.index
        if isinstance(dates, DATES) and not dates.is_monotonic_increasing:
            raise InputError(
                f"`observations`: expected rising dates along {self.time.dim!r}, found them out of order. "
                "Sort them first."
            )
        return y.reshape(self.time.size, -1)

    def square(self, name: str, value: Values, axis: Dimension, *, timed: bool = False) -> np.ndarray:
        """A matrix, its diagonal, or a multiple of the identity."""
        return self._each_step(self._square(name, value, axis, timed), timed)

    def covariance(self, name: str, value: Values, axis: Dimension, *, timed: bool = False) -> np.ndarray:
        """As `square`, and checked to be symmetric and positive semidefinite."""
        matrix = self._square(name, value, axis, timed)
        if matrix.ndim == 2:
            return self._each_step(checked_covariance(f"`{name}`", matrix), timed)
        steps = enumerate(matrix)
        return np.array([checked_covariance(f"`{name}` at step {n}", each) for n, each in steps])

    def operator(self, value: Values, *, timed: bool = False) -> np.ndarray:
        """H as a matrix, its only row or column, or a multiple of the identity."""
        array = as_array("operator", value)
        lead = self._time_axis(array, timed, single=self.obs.size == self.state.size == 1)
        if timed and self.obs.size == 1 and array.ndim == 2 and 1 not in array.shape:
            lead = [self.time]  # the only row, at each step
        if array.ndim == len(lead):
            matrix = self.read("operator", array, *lead)[..., None, None] * self._identity().toarray()
        elif array.ndim == len(lead) + 1 and self.obs.size == 1:
            matrix = self.read("operator", array, *lead, self.state)[..., None, :]
        elif array.ndim == len(lead) + 1 and self.state.size == 1:
            matrix = self.read("operator", array, *lead, self.obs)[..., None]
        else:
            matrix = self.read("operator", array, *lead, self.obs, self.state)
        return self._each_step(matrix, timed)

    def sparse_operator(self, value: Values) -> sparse.csr_array:
        """H as a sparse (obs, state), without a dense copy if it is sparse or a number."""
        if sparse.issparse(value):
            return self.sparse_matrix("operator", value, self.obs, self.state)
        if as_array("operator", value).ndim == 0:
            return float(self.read("operator", value)) * self._identity()
        return sparse.csr_array(self.operator(value))

    def sparse_matrix(self, name: str, value: Any, rows: Dimension, columns: Dimension) -> sparse.csr_array:
        """A sparse argument in float64, checked for its shape and for finite entries."""
        check_shape(name, value.shape, (rows, columns))
        check_finite(name, as_array(name, value.tocoo().data))
        return sparse.csr_array(value, dtype=np.float64)

    def settle_sizes(self, operator: Values, *squares: tuple[str, Values, Dimension]) -> None:
        """Settles the sizes in a call that has no mean and no observations to give them."""
        for name, value, axis in squares:
            if ndim := as_array(name, value).ndim:
                self.read(name, value, *[axis] * min(ndim, 2))
        ndim = as_array("operator", operator).ndim
        if ndim > 1:
            self.read("operator", operator, self.obs, self.state)
        elif ndim == 1 and self.obs.size <= 1:
            self.read("operator", operator, self.state)
            self.obs.resize(1, "operator", scalar=True)
        elif ndim == 1:
            self.state.resize(1, "operator", scalar=True)
        size = max(self.state.size, self.obs.size)
        for axis in (self.state, self.obs):
            axis.resize(size or 1, "operator", scalar=not size)

    def _square(self, name: str, value: Values, axis: Dimension, timed: bool) -> np.ndarray:
        array = as_array(name, value)
        lead = self._time_axis(array, timed, single=axis.size == 1)
        rank = min(array.ndim - len(lead), 2)
        numbers = self.read(name, array, *lead, *[axis] * rank)
        if rank == 2:
            return numbers
        return (numbers[..., None] if rank else numbers[..., None, None]) * np.eye(axis.size)

    def _time_axis(self, array: Any, timed: bool, *, single: bool) -> list[Dimension]:
        """[time] if the argument changes from step to step; `single` says that its matrix is 1 x 1."""
        named = isinstance(array, xr.DataArray) and self.time.dim in array.dims
        series = single and array.ndim == 1 and array.size > 1
        return [self.time] if timed and (array.ndim > 2 or named or series) else []

    def _each_step(self, matrix: np.ndarray, timed: bool) -> np.ndarray:
        return np.broadcast_to(matrix, (self.time.size, *matrix.shape[-2:])) if timed else matrix

    def _identity(self) -> sparse.csr_array:
        """Each observation sees the state value of its label, or else the one in its position."""
        state, obs = self.state, self.obs
        identity = sparse.eye_array(state.size, format="csr")
        if state.index is not None and obs.index is not None and not obs.index.equals(state.index):
            if state.index.is_unique and (found := state.index.get_indexer(obs.index)).min() >= 0:
                return identity[found]
            raise InputError(
                "`operator` is a number, so observations are matched to the state by label: expected each "
                f"once among {state.index[:4].tolist()}, found {obs.index[:4].tolist()}. Give a matrix."
            )
        if obs.size != state.size:
            raise InputError(
                f"`operator` is a number, which observes the whole state: expected {state.size} "
                f"observations, found {obs.size}. Give a matrix of shape ({obs.size}, {state.size})."
            )
        return identity


def as_array(name: str, value: Values) -> Any:
    """A dense array of real numbers, labelled if the value is. Masked entries become NaN."""
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, pd.Series | pd.DataFrame):
        dims = [index.name or unnamed for index, unnamed in zip(value.axes, _UNNAMED, strict=False)]
        if len(set(dims)) < len(dims):
            dims[1] = f"{dims[1]}_2"
        coords = {dim: index.to_flat_index().rename(dim) for dim, index in zip(dims, value.axes, strict=True)}
        value = xr.DataArray(value.to_numpy(), dims=dims, coords=coords)
    try:
        array = value if isinstance(value, xr.DataArray) else np.asanyarray(value)
        if array.dtype.kind == "O" and array.ndim:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` is no array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        found = type(value).__name__ if array.dtype.kind == "O" else array.dtype
        raise InputError(f"`{name}` has the wrong type: expected real numbers, found {found}.")
    if isinstance(array, xr.DataArray):
        if len(set(array.dims)) < array.ndim:
            raise InputError(f"`{name}` repeats a dimension: expected distinct names, found {array.dims}.")
        return array
    return np.where(array.mask, np.nan, array.data) if np.ma.isMaskedArray(array) else np.asarray(array)


def check_shape(name: str, shape: tuple[int, ...], axes: tuple[Dimension, ...]) -> None:
    """Refuse a shape that contradicts earlier arguments. Sizes that are still open are taken from it."""
    if 0 in shape:
        raise InputError(f"`{name}` is empty: expected at least one value, found the shape {shape}.")
    for axis, size in zip(axes, shape, strict=False):
        axis.resize(size, name)
    if shape != tuple(axis.size for axis in axes):
        raise shape_error(name, shape, axes)


def shape_error(name: str, shape: tuple[int, ...], axes: tuple[Dimension, ...]) -> InputError:
    expected = ", ".join(f"{axis.dim}: {axis.size}" if axis.sized_by else str(axis.dim) for axis in axes)
    sources = sorted({f"`{axis.sized_by}`" for axis in axes if axis.sized_by not in ("", name)})
    reason = f" to match {' and '.join(sources)}" if sources else ""
    return InputError(f"`{name}` has the wrong shape: expected ({expected}){reason}, found {shape}.")


def check_finite(name: str, numbers: np.ndarray, *, missing: bool = False) -> None:
    """Refuse infinities, and also NaN unless values may be `missing`."""
    bad = np.isinf(numbers) if missing else ~np.isfinite(numbers)
    if bad.any():
        expected = "finite numbers or NaN" if missing else "finite numbers"
        raise InputError(f"`{name}` holds {numbers[bad][0]}, expected {expected}.")


def _oriented(array: xr.DataArray, axes: tuple[Dimension, ...]) -> xr.DataArray:
    """Transposed so that names and labels fit the axes best. Where they do not decide, the order stands."""

    def fit(dims: tuple[Hashable, ...]) -> int:
        return sum(axis.resemblance(array, dim) for axis, dim in zip(axes, dims, strict=True))

    return array.transpose(*max(permutations(array.dims), key=fit))


def checked_covariance(subject: str, matrix: np.ndarray) -> np.ndarray:
    """The matrix made exactly symmetric, if it is symmetric positive semidefinite to rounding."""
    check_variances(subject, np.diag(matrix))
    scale = deviations(np.diag(matrix))
    correlation = matrix / scale / scale[:, None]
    skew = abs(correlation - correlation.T)
    if skew.max() > ROUNDING:
        raise asymmetry_error(subject, matrix, *divmod(int(skew.argmax()), len(matrix)))
    eigenvalues = np.linalg.eigvalsh(correlation)
    if eigenvalues[0] < -ROUNDING * eigenvalues[-1]:
        raise InputError(
            f"{subject} is not positive semidefinite: expected no negative eigenvalue, found "
            f"{eigenvalues[0]:.3g} after scaling its diagonal to 1."
        )
    return symmetric(matrix)


def check_variances(subject: str, variances: np.ndarray) -> None:
    """Refuse a diagonal with a negative value."""
    if variances.min() < 0:
        raise InputError(
            f"{subject} is not positive semidefinite: expected no negative value on its diagonal, found "
            f"{variances.min():g} at position {variances.argmin()}."
        )


def asymmetry_error(subject: str, matrix: Any, row: int, column: int) -> InputError:
    """The error for a matrix that differs from its transpose at this entry."""
    return InputError(
        f"{subject} is not symmetric: expected equal entries at [{row}, {column}] and [{column}, {row}], "
        f"found {matrix[row, column]:.9g} and {matrix[column, row]:.9g}."
    )


def check_form(form: str, forms: tuple[str, ...], given: str = "") -> None:
    """Refuse a `form` that is none of `forms`. `given` says what has narrowed the choice."""
    if form not in forms:
        raise InputError(f"`form` is {form!r}, expected one of {', '.join(map(repr, forms))}{given}.")


def positive_number(name: str, value: Any) -> float:
    """The argument as a float, if it is finite and above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"`{name}` is {value!r}, expected a positive number.")
    return float(value)
