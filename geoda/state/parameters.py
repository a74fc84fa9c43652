"""Parameters: variables of a state that have no horizontal position, such as boundary values and biases.

They are treated as fields on a grid of one column, which every observation reaches.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from geoda.state.layout import A_COORDINATE, Layout
from geoda.state.model import Field, HorizontalGrid, Stencil
from geoda.state.times import TimeFinder


class Nowhere(HorizontalGrid):
    """The grid of all parameters. Its position is only a placeholder, since no taper applies to it."""

    dims, shape = (), (1, 1)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.shape), np.zeros(self.shape)

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        size = len(latitude)
        return Stencil(np.zeros((size, 1), np.int64), np.ones((size, 1)), np.ones(size, bool))

    def summary(self) -> str:
        return "no position"


NOWHERE = Nowhere()


def is_parameter(field: Field) -> bool:
    return isinstance(field.horizontal, Nowhere)


def with_parameters(layout: Layout, names: Iterable[object]) -> Layout:
    """The layout with a field for each of these that is a floating-point variable without a position."""
    catalogue, fields = layout.catalogue, {}
    wanted = [
        name
        for name in dict.fromkeys(map(str, names))
        if layout.unplaced.get(name, A_COORDINATE) != A_COORDINATE
        and catalogue.variables[name].dtype.kind == "f"
    ]
    if not wanted:
        return layout
    times = TimeFinder(catalogue, layout.member_dim)
    for name in wanted:
        dims, time = catalogue.dims[name], times.axis_of(name, ())
        others = tuple(dim for dim in dims if dim not in (layout.member_dim, time and time.dim))
        member_dim = layout.member_dim if layout.member_dim in dims else None
        fields[name] = Field(
            name, catalogue.text(name, "units") or None, member_dim, NOWHERE, None, time, others
        )
    unplaced = {name: reason for name, reason in layout.unplaced.items() if name not in fields}
    return replace(layout, fields={**layout.fields, **fields}, unplaced=unplaced)
