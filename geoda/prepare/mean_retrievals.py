"""The retrieval whose H(x) stands for the mean of several.

Its priors, weights and pressures are means, layer by layer. Its prior value and kernel are then chosen so
that, at that mean prior, it has the mean of the members' H(x) and the mean of their gradients.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from geoda.observations.columns import Columns
from geoda.observations.retrieval import read_retrieval
from geoda.prepare.working_set import Groups, WorkingSet, fingerprints


class Layers:
    """Lines up the layers of retrievals that are stored in either order and padded at either end.

    Aligned arrays (record, layer) run from the top down, and start at each record's first pressure.
    """

    def __init__(self, records: WorkingSet) -> None:
        retrieval = records.set.retrieval
        assert retrieval is not None
        on_bounds = retrieval.pressure_bounds is not None
        self.pressure_name = "pressure_bounds" if on_bounds else "pressure_levels"
        pressure = getattr(retrieval, self.pressure_name)
        self.count = retrieval.averaging_kernel.shape[1]
        self.dims: set[Hashable] = {
            dim for name in ("averaging_kernel", self.pressure_name) for dim in records.dataset[name].dims
        } - {"obs"}

        known, everyone = ~np.isnan(pressure), np.arange(records.size)
        before, after = known.argmax(axis=1), known[:, ::-1].argmax(axis=1)
        self._flipped = pressure[everyone, before] > pressure[everyone, -1 - after]
        self._skipped = np.where(self._flipped, after, before)
        # Only records with pressures in the same aligned places can be averaged layer by layer.
        self.pattern = fingerprints(self.aligned(known, everyone))

    def aligned(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`values` belong to the records `rows`, and are on layers or on edges."""
        flipped, skipped = self._flipped[rows], self._skipped[rows]
        if not skipped.any() and flipped.all() == flipped.any():
            return values[:, ::-1] if flipped.any() else values
        return np.take_along_axis(values, self._stored_index(rows, values.shape[1]), axis=1)

    def stored(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The inverse of `aligned`."""
        result = np.empty_like(values)
        np.put_along_axis(result, self._stored_index(rows, values.shape[1]), values, axis=1)
        return result

    def aligned_index(self, layer_index: np.ndarray) -> np.ndarray:
        index = np.nan_to_num(layer_index).astype(np.int64)
        return np.asarray(
            (np.where(self._flipped, self.count - 1 - index, index) - self._skipped) % self.count
        )

    def _stored_index(self, rows: np.ndarray, size: int) -> np.ndarray:
        index = (np.arange(size) + self._skipped[rows, None]) % size
        return np.where(self._flipped[rows, None], size - 1 - index, index)


def mean_retrievals(records: WorkingSet, groups: Groups, layers: Layers) -> dict[str, np.ndarray]:
    """The columns that make up the operator, in the units of the set and the layout of each leader."""
    members, rows = records.set.retrieval, groups.rows
    assert members is not None

    def aligned(values: np.ndarray) -> np.ndarray:
        return layers.aligned(values[rows], rows)

    gains = aligned(members.pressure_weight * members.averaging_kernel)
    unused = np.isnan(gains)
    means = {layers.pressure_name: groups.mean(aligned(records.columns.profiles(layers.pressure_name)))}
    for name in ("averaging_kernel", "prior_profile", "pressure_weight"):
        if name in records.dataset.variables:
            values = np.where(unused, np.nan, aligned(records.columns.profiles(name)))
            means[name] = groups.mean_of_known(values)
            if name == "pressure_weight":  # a layer that a member lacks has no weight in it
                means[name] *= groups.mean(1.0 * ~unused)
    weight, prior = _weight_and_prior(records, groups, means)

    gains = np.nan_to_num(gains)
    own_prior, prior_value = aligned(members.prior_profile), members.prior_value[rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        if members.log_base is None:
            change = prior[groups.number] - own_prior
        else:
            change = np.log(prior[groups.number] / own_prior) / np.log(members.log_base)
        response = np.where(gains == 0, 0.0, gains * change).sum(axis=1)
    if members.log_base is not None and members.log_value:
        at_prior = prior_value * members.log_base**response
        gains *= (at_prior / groups.mean(at_prior)[groups.number])[:, None]
    else:
        at_prior = prior_value + response
    np.divide(groups.mean(gains), weight, out=means["averaging_kernel"], where=np.abs(weight) > 0)
    stored = {name: layers.stored(values, groups.leaders) for name, values in means.items()}
    return stored | {"prior_value": groups.mean(at_prior)}


def _weight_and_prior(
    records: WorkingSet, groups: Groups, means: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """h and x_a as the operator will derive them from the mean columns, whose units may be amounts."""
    given = records.dataset.variables
    columns = {
        name: (("obs", f"{name}_layer"), values, {"units": records.columns.units(name) or ""})
        for name, values in means.items()
    }
    scalars = {name: ((), 1.0, {"units": records.set.units or ""}) for name in ("value", "prior_value")}
    draft = xr.Dataset(columns | scalars).assign(error=1.0, latitude=0.0, longitude=0.0, variable="mean")
    if "kernel_space" in given:
        draft["kernel_space"] = (records.columns.labels("kernel_space") or {"linear"}).pop()
    mean = read_retrieval(Columns(draft), np.zeros(len(groups.count), bool))
    assert mean is not None
    return mean.pressure_weight, mean.prior_profile


def mean_error_correlation(records: WorkingSet, groups: Groups, layers: Layers) -> np.ndarray:
    """The correlations between the levels of a sounding that the sum of its members' covariances has."""
    rows, error = groups.rows, records.set.error[groups.rows]
    sounding, layer = (
        records.soundings[rows],
        layers.aligned_index(records.columns.numbers("layer_index"))[rows],
    )
    errors = np.zeros((sounding.max() + 1, layers.count))
    errors[sounding, layer] = error
    correlation = layers.aligned(records.columns.profiles("error_correlation")[rows], rows)
    covariance = groups.sum(correlation * error[:, None] * errors[sounding])
    scale = np.sqrt(groups.sum(error**2)[:, None] * groups.sum(errors[sounding] ** 2))
    return layers.stored(covariance / np.where(scale > 0, scale, np.nan), groups.leaders)
