"""H(x) that was computed elsewhere, and comes with the observations as `simulated`."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.observations.columns import Columns, converted
from geoda.observations.table import ObservationSet
from geoda.operators.base import Operator, Records, Setup, Support
from geoda.operators.profiles import Profiles
from geoda.state.layout import Layout
from geoda.state.model import Field


@dataclass(frozen=True)
class SuppliedOperator(Operator):
    """It lends the place in the vertical from the operator that the set would otherwise have."""

    placing: Operator
    kind: str | None
    known: bool = True
    needs_few_levels = True

    def apply(self, profiles: Profiles, records: Records) -> tuple[np.ndarray, np.ndarray]:
        values = records["simulated"]
        return values if self.known else np.full_like(values, np.nan), np.zeros(len(values), bool)

    def support(self, records: Records) -> Support:
        return self.placing.support(records)

    def for_analysis(self) -> Operator:
        return replace(self, known=False)


def stand_in(observations: ObservationSet, layout: Layout) -> tuple[Field, ObservationSet]:
    """The field on whose grid the observations are placed, and the set as points on it."""
    fields = [field for field in layout.fields.values() if field.member_dim and not field.other_dims]
    if not fields:
        raise InputError(
            f"The observations {observations.name!r} come with H(x) for an ensemble, but the state has none."
        )
    kind = observations.vertical_kind

    def suitability(field: Field) -> tuple[bool, ...]:
        axis = field.vertical
        return (
            field.name == observations.variable,
            bool(axis and kind in axis.levels),
            bool(axis and axis.size > 1),
        )

    field = max(fields, key=suitability)
    points = replace(observations, retrieval=None)
    if kind is None:  # no place in the vertical, so no vertical taper
        points = replace(points, vertical_kind="level_index", vertical=np.full(observations.size, np.nan))
    return field, points


def supplied_setup(placing: Setup, observations: ObservationSet, state: xr.Dataset, member_dim: str) -> Setup:
    table = Columns(observations.dataset)
    values = converted(table.profiles("simulated"), table.to_value_units("simulated"))
    if values.shape[1] != state.sizes[member_dim]:
        table.fail(f"simulated has {values.shape[1]} members, and the state {state.sizes[member_dim]}")
    (dim,) = set(table.columns["simulated"].dims) - {"obs"}
    if dim in observations.dataset.indexes and member_dim in state.indexes:
        own, wanted = observations.dataset.indexes[dim], state.indexes[member_dim]
        if not own.equals(wanted):
            if not (own.is_unique and wanted.is_unique and own.isin(wanted).all()):
                table.fail(
                    f"simulated is labelled {own[:4].tolist()}..., and the state's members "
                    f"{wanted[:4].tolist()}...; label them alike, or drop_vars({dim!r}) to go by order"
                )
            values = values.take(own.get_indexer(wanted), axis=1)
    operator = SuppliedOperator(placing.operator, placing.operator.kind)
    return Setup(
        operator, placing.formulas, placing.records | {"simulated": values}, np.isfinite(values).any(axis=1)
    )
