"""A column retrieval: y = y_a + Σ h a (x - x_a), or that in logarithms, with x the model on its grid."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geoda.errors import InputError
from geoda.kernels.interpolate import fractional_levels, sum_at_levels
from geoda.kernels.remap import extend_ends, layer_means, sum_of_layer_means
from geoda.observations.retrieval import Retrieval
from geoda.observations.table import ObservationSet
from geoda.operators.base import (
    Operator,
    Quantity,
    Records,
    Setup,
    Step,
    Support,
    followed_by,
    log_pressure,
)
from geoda.operators.profiles import Profiles
from geoda.state.model import Field


@dataclass(frozen=True)
class ColumnOperator(Operator):
    """Works from the gains h a, and from constants that hold all that does not depend on the model."""

    scale: float
    offset: float
    on_layers: bool
    log_base: float | None
    log_value: bool
    step: Step | None = None
    kind: str | None = "pressure"

    def apply(self, profiles: Profiles, records: Records) -> tuple[np.ndarray, np.ndarray]:
        def read(name: str) -> np.ndarray:
            return profiles[name] if name in profiles else records[name][:, None, None]

        values = np.ascontiguousarray(self.step.evaluate(read)) if self.step else profiles["values"]
        gains, constant = records["gains"], records["constant"][:, None]
        extend_ends(values)
        beyond = np.zeros(len(values), bool)
        # Where the retrieval's layers or levels lie in the model: its edges, or fractional levels.
        if self.on_layers:
            values, where = _with_edges(values, profiles)
        else:
            where = _level_index(values, profiles, records)
        if self.log_base is None:
            total = constant + self.scale * self._weighted_sum(values, where, records)
            for layer, change in self._above_the_lid(values, where, profiles, records):
                total = total + np.where(gains[:, layer, None] == 0, 0.0, gains[:, layer, None] * change)
            return total, beyond
        model = self._on_retrieval_grid(values, where, records) * self.scale + self.offset
        for layer, change in self._above_the_lid(values, where, profiles, records):
            model[:, layer] += change
        total = constant
        for layer in range(gains.shape[1]):
            term = gains[:, layer, None] * _logarithm(model[:, layer], self.log_base)
            total = total + np.where(gains[:, layer, None] == 0, 0.0, term)
        return np.exp(total * np.log(self.log_base)) if self.log_value else total, beyond

    def support(self, records: Records) -> Support:
        pressures = records["pressures"]
        centres = (pressures[:, 1:] + pressures[:, :-1]) / 2 if self.on_layers else pressures
        return Support(centres, np.abs(records.get("sensitivity", records["gains"])))

    def _weighted_sum(self, values: np.ndarray, where: np.ndarray, records: Records) -> np.ndarray:
        if self.on_layers:
            return sum_of_layer_means(values, where, records["pressures"], records["gains"])
        return sum_at_levels(values, where, records["gains"])

    def _on_retrieval_grid(self, values: np.ndarray, where: np.ndarray, records: Records) -> np.ndarray:
        if self.on_layers:
            return layer_means(values, where, records["pressures"])
        return np.stack([_at_level(values, where, level) for level in range(where.shape[1])], axis=1)

    def _above_the_lid(
        self, values: np.ndarray, where: np.ndarray, profiles: Profiles, records: Records
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each layer or level above the model, and its change (observation, member) as the prior fills it.

        Until then it holds the model's top layer, extended to space.
        """
        pressures = records["pressures"]
        if self.on_layers:
            lid = np.minimum(where[:, 0], where[:, -1])
            top = np.where(where[:, 0] < where[:, -1], values[:, 0], values[:, -1])
        else:
            lid = profiles["lid"][:, 0] * (1 - 1e-6)  # a level on the lid is within, in single precision too
        for layer in range(records["gains"].shape[1]):
            upper, prior = pressures[:, layer, None], records["prior"][:, layer, None]
            if not (above := upper < lid).any():
                return
            if self.on_layers:
                share = np.minimum(
                    (lid - upper) / np.maximum(pressures[:, layer + 1, None] - upper, 1e-30), 1
                )
            else:
                share, top = np.ones(()), _at_level(values, where, layer)
            change = share * (prior - (top * self.scale + self.offset))
            yield layer, np.where(above & ~np.isnan(prior), change, 0.0)


def _at_level(values: np.ndarray, index: np.ndarray, level: int) -> np.ndarray:
    return sum_at_levels(values, index[:, [level]].copy(), np.ones((len(values), 1)))


def _with_edges(values: np.ndarray, profiles: Profiles) -> tuple[np.ndarray, np.ndarray]:
    edges = profiles["edges"]
    extend_ends(edges)
    members = max(values.shape[2], edges.shape[2])
    return _for_members(values, members), _for_members(edges, members)


def _level_index(values: np.ndarray, profiles: Profiles, records: Records) -> np.ndarray:
    index = fractional_levels(profiles["coordinate"], log_pressure(records["pressures"]))
    return np.clip(index, 0, values.shape[1] - 1)


def _logarithm(values: np.ndarray, base: float) -> np.ndarray:
    """NaN for what is not positive."""
    return np.log(np.where(values > 0, values, np.nan)) / np.log(base)


def _for_members(profiles: np.ndarray, members: int) -> np.ndarray:
    return profiles if profiles.shape[2] == members else np.repeat(profiles, members, axis=2)


def column_setup(
    observations: ObservationSet, retrieval: Retrieval, field: Field, quantity: Quantity
) -> Setup:
    axis = field.vertical
    if axis is None or axis.size < 2 or "pressure" not in axis.levels:
        found = "has no levels" if axis is None or axis.size < 2 else "has levels of unknown pressure"
        raise InputError(
            f"The column retrievals {observations.name!r} need profiles in pressure, but {field.name!r} "
            f"{found}. {axis.advice if axis else 'Check variable=.'}".strip()
        )
    formulas = {"values": quantity.values, **quantity.ancillaries}
    if retrieval.pressure_bounds is None:
        formulas["coordinate"] = followed_by(axis.levels["pressure"], log_pressure)
        formulas["lid"] = followed_by(axis.edges.get("pressure") or axis.levels["pressure"], _lowest)
    else:
        formulas["edges"] = axis.edges.get("pressure") or followed_by(axis.levels["pressure"], _halfway)
    records, complete = retrieval_records(retrieval, quantity.offset)
    records |= quantity.records
    if soundings := observations.soundings:
        # Whitening mixes the levels of a sounding, so they must share one vertical taper.
        order = np.lexsort((soundings.layer, soundings.number))
        order = order[complete[order]]
        shared = np.zeros((soundings.number.max(initial=0) + 1, records["gains"].shape[1]))
        np.add.at(shared, soundings.number[order], np.abs(records["gains"][order]))
        records["sensitivity"] = shared[soundings.number]
    on_layers = retrieval.pressure_bounds is not None
    operator = ColumnOperator(
        quantity.scale, quantity.offset, on_layers, retrieval.log_base, retrieval.log_value, quantity.step
    )
    return Setup(operator, formulas, records, complete)


def _lowest(pressures: np.ndarray) -> np.ndarray:
    return np.fmin.reduce(pressures, axis=2, keepdims=True)


def _halfway(levels: np.ndarray) -> np.ndarray:
    """Edges for a model that gives none. It ends at its outermost levels."""
    inner = (levels[:, :, 1:] + levels[:, :, :-1]) / 2
    return np.concatenate([levels[:, :, :1], inner, levels[:, :, -1:]], axis=2)


def retrieval_records(retrieval: Retrieval, offset: float = 0.0) -> tuple[Records, np.ndarray]:
    """The retrievals top first, their padding replaced by layers without gain; and which are whole."""
    kernel, weight, prior = retrieval.averaging_kernel, retrieval.pressure_weight, retrieval.prior_profile
    padding = np.isnan(weight) | (weight == 0) | (np.isnan(kernel) & np.isnan(prior))
    gains = np.where(padding, 0.0, weight * kernel)
    base, constant = retrieval.log_base, retrieval.prior_value
    if base is not None and retrieval.log_value:
        constant = _logarithm(constant, base)
    prior = prior - offset if base is None else _logarithm(prior, base)
    constant = constant - np.where(padding, 0.0, gains * prior).sum(axis=1)
    given = retrieval.pressure_levels if retrieval.pressure_bounds is None else retrieval.pressure_bounds
    assert given is not None

    rising = np.diff(given, axis=1)
    surface_first = (rising < 0).sum(axis=1) > (rising > 0).sum(axis=1)
    given, gains, padding = (_reversed_where(surface_first, each) for each in (given, gains, padding))
    pressures = np.fmax.accumulate(np.nan_to_num(given), axis=1)
    placed = pressures == given
    if retrieval.pressure_bounds is not None:
        placed = placed[:, 1:] & placed[:, :-1] & (pressures[:, 1:] > pressures[:, :-1])
    complete = np.isfinite(constant) & (placed | padding).all(axis=1) & ~padding.all(axis=1)
    # A prior of zero throughout is one that the provider did not give, and cannot stand in for anything.
    profile = retrieval.prior_profile
    if (unknown := ~(np.abs(profile) > 0).any(axis=1)).any():
        profile = np.where(unknown[:, None], np.nan, profile)
    records = {"pressures": pressures, "gains": gains, "constant": constant}
    return records | {"prior": _reversed_where(surface_first, profile)}, complete


def _reversed_where(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(rows[:, None], values[:, ::-1], values) if rows.any() else values
