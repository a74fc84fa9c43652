"""Levels and edges that a variable of the state holds outright."""

from dataclasses import replace

import numpy as np

from geoda.errors import InputError, listing
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import SI_UNITS
from geoda.state.model import Coordinate, Formula, Term, VerticalKind
from geoda.state.vertical.formulas import (
    Downward,
    Scaled,
    edge_order,
    encloses,
    fixed,
    flipped,
    is_monotonic,
    midpoints,
    scale_to,
    units_of,
)
from geoda.state.vertical.level_signs import LevelSigns
from geoda.state.vertical.sea_pressure import is_sea_pressure


class StoredLevels:
    """Checks a variable, and makes a Coordinate of it."""

    def __init__(self, catalogue: Catalogue, signs: LevelSigns) -> None:
        self._catalogue, self._level_dims = catalogue, signs.level_dims

    def are_edges(self, name: str, dim: str) -> bool:
        sizes = self._catalogue.sizes
        return [sizes[d] for d in self._level_dims(name)] == [sizes[dim] + 1]

    def check_dims(self, name: str, column: tuple[str, ...], level_dims: list[str]) -> None:
        catalogue = self._catalogue
        if name not in catalogue.variables:
            raise InputError(f"{name!r} is no longer in the state; keep it when selecting variables")
        if self._level_dims(name) != level_dims or not catalogue.spans(name, (*column, *level_dims)):
            raise InputError(
                f"{name!r} has the dimensions {catalogue.dims[name]}, expected "
                f"{f'{level_dims[0]!r} and ' if level_dims else ''}none but {column}"
            )
        if not catalogue.is_numeric(name):
            raise InputError(f"{name!r} holds {catalogue.variables[name].dtype} values, expected numbers")

    def coordinate(
        self, name: str, kind: VerticalKind, dim: str | None, column: tuple[str, ...]
    ) -> Coordinate:
        catalogue, dims = self._catalogue, () if dim is None else (dim,)
        self.check_dims(name, column, list(dims))
        scale = scale_to(catalogue, name, SI_UNITS[kind])
        kind = self._in_medium(name, kind)
        positive, label = catalogue.text(name, "positive").lower(), kind.replace("_", " ")
        if catalogue.dims[name] != dims:
            evaluate = Downward(scale) if kind == "depth" else Scaled(scale)
            return Coordinate(
                kind, Formula((Term(name, dim),), evaluate), None, None, f"{label} from {name!r}"
            )

        stored = catalogue.values(name, dims).ravel()
        if not np.isfinite(stored).all() or not is_monotonic(stored):
            raise InputError(
                f"{name!r} holds {listing(stored.tolist(), limit=8)}, expected values in order; sort them"
            )
        mostly_negative = stored.min() + stored.max() < 0
        if mostly_negative and (kind == "depth" or (kind in ("altitude", "height") and positive == "down")):
            scale = -scale
        values, units = stored * scale, units_of(catalogue, name)
        if kind == "pressure" and values.min() < 0:
            raise InputError(f"{name!r} holds {stored.min():g}, expected no negative pressure")
        is_below_sea = kind == "altitude" and values.max() <= 0
        away = -values if kind == "pressure" or is_below_sea else values  # from the surface
        extent = f"{stored[0]:g}" if stored.size == 1 else f"from {stored[0]:g} to {stored[-1]:g}"
        edges = self._edges_from_bounds(name, dims, stored)
        return Coordinate(
            kind,
            fixed(values),
            None if edges is None else fixed(edges * scale),
            bool(away[0] <= away[-1]),
            f"{label} {extent} {units}",
        )

    def _in_medium(self, name: str, kind: VerticalKind) -> VerticalKind:
        labels = units_of(self._catalogue, name), self._catalogue.text(name, "standard_name")
        return "sea_pressure" if kind == "pressure" and is_sea_pressure(*labels) else kind

    def _edges_from_bounds(self, name: str, dims: tuple[str, ...], levels: np.ndarray) -> np.ndarray | None:
        catalogue = self._catalogue
        bounds_name = catalogue.text(name, "bounds")
        sides = [d for d in self._level_dims(bounds_name) if d not in dims]
        if len(sides) != 1 or not set(dims) <= set(catalogue.dims[bounds_name]):
            return None
        bounds = catalogue.values(bounds_name, (*dims, *sides)).reshape(levels.size, -1)
        order = edge_order(bounds, levels)
        return None if order is None else bounds.ravel()[order]

    def from_edges(
        self, name: str, kind: VerticalKind, centres: list[str], dim: str | None, column: tuple[str, ...]
    ) -> Coordinate:
        """Layers between the interfaces in `name`. They lie halfway, unless one of `centres` places them."""
        catalogue = self._catalogue
        assert dim is not None
        if name in catalogue.variables and not self.are_edges(name, dim):
            raise InputError(
                f"{name!r} has the shape {dict(catalogue.variables[name].sizes)}, expected "
                f"{catalogue.sizes[dim] + 1} edges around the {catalogue.sizes[dim]} levels of {dim!r}"
            )
        self.check_dims(name, column, self._level_dims(name))
        (edge_dim,) = self._level_dims(name)
        interfaces = self.coordinate(name, kind, edge_dim, column)
        edges, surface_first = interfaces.levels, interfaces.surface_first
        if self.run_opposite(edge_dim, dim):
            edges, surface_first = flipped(edges), None if surface_first is None else not surface_first
        if len(centres) == 1:
            return replace(self.coordinate(centres[0], kind, dim, column), edges=edges)
        summary = f"{interfaces.kind.replace('_', ' ')} from {name!r}"
        return Coordinate(interfaces.kind, midpoints(edges), edges, surface_first, summary)

    def run_opposite(self, edge_dim: str, dim: str) -> bool:
        """Whether the labels show that just one of the two dimensions has been flipped."""
        catalogue = self._catalogue
        if not all(catalogue.dims.get(d) == (d,) and catalogue.is_numeric(d) for d in (edge_dim, dim)):
            return False
        edges, levels = catalogue.values(edge_dim, (edge_dim,)), catalogue.values(dim, (dim,))
        return encloses(edges[::-1], levels) and not encloses(edges, levels)
