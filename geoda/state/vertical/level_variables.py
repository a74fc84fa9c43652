"""The variables that mark levels: recognising them, and reading the levels that one holds outright."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from geoda.errors import InputError, listing
from geoda.state import conventions
from geoda.state.catalogue import Catalogue, scale_to, units_of
from geoda.state.conventions import SI_UNITS, is_sea_pressure
from geoda.state.model import Coordinate, Term, VerticalKind
from geoda.state.vertical.formulas import (
    downward,
    edge_order,
    encloses,
    fixed,
    flipped,
    is_monotonic,
    layers_between,
    scaled,
)
from geoda.state.vertical.parametric import formula_terms
from geoda.units import convertible

_THICKNESS_STANDARD_NAMES = ("cell_thickness", "sea_water_cell_thickness", "air_pressure_thickness")


def _names_edges(edges: str, levels: str) -> bool:
    """As ilev does for lev, or bottom_top_stag for bottom_top."""
    name = re.escape(levels)
    return bool(re.fullmatch(f"i{name}|{name}_?(i|w|p1|stag|half|edges?|interfaces?)", edges, re.IGNORECASE))


class LevelVariables:
    """What attributes and names say about the vertical, before any annotation.

    `markers` are all the variables that mark levels. Of those, `kinds` hold positions and `parametric` name
    a formula. `thicknesses` hold the thicknesses of layers, and `grounds` the altitude of the ground.
    """

    def __init__(self, catalogue: Catalogue, surface_dims: Collection[str | None]) -> None:
        self._catalogue = catalogue
        self.surface_dims = surface_dims  # members, times and horizontal dimensions
        names = [name for name in catalogue.variables if name not in catalogue.bounds]
        self.parametric = {name for name in names if self._is_parametric(name)}
        terms = {term for name in self.parametric for term in formula_terms(catalogue, name).values()}
        kinds = {
            name: self._kind(name) for name in names if name not in terms and name not in self.parametric
        }
        self.kinds = {name: kind for name, kind in kinds.items() if kind}
        self.markers = [n for n in names if n in self.kinds or n in self.parametric or self._is_marked(n)]
        standard_names = {name: catalogue.text(name, "standard_name") for name in catalogue.variables}
        self.thicknesses = [n for n, own in standard_names.items() if own in _THICKNESS_STANDARD_NAMES]
        self.grounds = [n for n, own in standard_names.items() if own == "surface_altitude"]

    def level_dims(self, name: str) -> list[str]:
        """The dimensions of a variable that could be levels."""
        return [dim for dim in self._catalogue.dims.get(name, ()) if dim not in self.surface_dims]

    def layers_within(self, dim: str) -> list[str]:
        """The dimensions whose edges lie along `dim`, by one fewer level and by names or labels."""
        sizes = self._catalogue.sizes
        return [
            inner
            for inner, size in sizes.items()
            if size + 1 == sizes[dim]
            and inner not in self.surface_dims
            and (_names_edges(str(dim), str(inner)) or self._interleave(dim, inner))
        ]

    def _interleave(self, edges: str, levels: str) -> bool:
        catalogue = self._catalogue
        if not catalogue.has_labels(edges, levels):
            return False
        outer, inner = (catalogue.values(d, (d,)) for d in (edges, levels))
        return bool(((outer[:-1] - inner) * (outer[1:] - inner) < 0).all())

    def _is_profile(self, name: str) -> bool:
        """Whether the variable is a coordinate of levels alone."""
        dims = self._catalogue.dims[name]
        return name in self._catalogue.coordinates and len(dims) == len(self.level_dims(name)) <= 1

    def _is_parametric(self, name: str) -> bool:
        catalogue, text = self._catalogue, self._catalogue.text
        if len(catalogue.dims[name]) != len(self.level_dims(name)):
            return False
        standard_name = text(name, "standard_name")
        if text(name, "formula_terms") or standard_name.startswith(("atmosphere_", "ocean_")):
            return bool(text(name, "formula_terms")) or "_coordinate" in standard_name
        described = f"{text(name, 'long_name')} {text(name, 'units')}".lower()
        is_axis = name in catalogue.sizes or (name in catalogue.coordinates and not catalogue.dims[name])
        return is_axis and any(phrase in described for phrase in conventions.NOMINAL_PHRASES)

    def _is_marked(self, name: str) -> bool:
        text = self._catalogue.text
        return self._is_profile(name) and bool(
            text(name, "axis") == "Z"
            or text(name, "positive")
            or text(name, "standard_name") == "model_level_number"
        )

    def _kind(self, name: str) -> VerticalKind | None:
        """What the variable measures, if it is a vertical position."""
        catalogue, text = self._catalogue, self._catalogue.text
        profile = self._is_profile(name)
        if not (profile or self.level_dims(name)) or not catalogue.is_numeric(name):
            return None
        standard_name, long_name = text(name, "standard_name"), text(name, "long_name").lower()
        if kind := conventions.VERTICAL_STANDARD_NAMES.get(standard_name):
            upward = text(name, "positive").lower() != "down"
            return "depth" if kind == "height" and profile and upward and self._is_negative(name) else kind
        if standard_name in conventions.OTHER_DATUMS:
            return None
        if not profile and (standard_name or "geopotential" in long_name or "perturbation" in long_name):
            return None
        lower, units = str(name).lower(), units_of(catalogue, name)
        named = conventions.VERTICAL_NAMES.get(lower)
        if profile and not named:
            named = conventions.VERTICAL_NAMES.get(long_name)
        if not units:
            return named
        positive = text(name, "positive").lower()
        marked = named or (profile and (self._is_marked(name) or lower in conventions.LEVEL_NAMES))
        marked = marked or (name in catalogue.coordinates and positive in ("up", "down"))
        if (marked or name in catalogue.sizes) and convertible(units, SI_UNITS["pressure"]):
            return "pressure"
        if not marked or not convertible(units, SI_UNITS["height"]):
            return None
        if positive == "down":
            return "depth"
        described = next(
            (k for phrase, k in conventions.VERTICAL_PHRASES.items() if phrase in long_name), named
        )
        if described in (None, "height") and profile and self._is_negative(name):
            return "depth"
        return described

    def _is_negative(self, name: str) -> bool:
        values = self._catalogue.variables[name].values
        return bool((values <= 0).all() and (values < 0).any())

    def are_edges(self, name: str, dim: str) -> bool:
        """Whether the variable has one level more than `dim`, as the edges of its layers would."""
        sizes = self._catalogue.sizes
        return [sizes[d] for d in self.level_dims(name)] == [sizes[dim] + 1]

    def check_dims(self, name: str, column: tuple[str, ...], level_dims: list[str]) -> None:
        """Raise InputError unless the variable holds numbers along `level_dims`, within the `column`."""
        catalogue = self._catalogue
        if name not in catalogue.variables:
            raise InputError(f"{name!r} is no longer in the state; keep it when selecting variables")
        if self.level_dims(name) != level_dims or not catalogue.spans(name, (*column, *level_dims)):
            raise InputError(
                f"{name!r} has the dimensions {catalogue.dims[name]}, expected "
                f"{f'{level_dims[0]!r} and ' if level_dims else ''}none but {column}"
            )
        if not catalogue.is_numeric(name):
            raise InputError(f"{name!r} holds {catalogue.variables[name].dtype} values, expected numbers")

    def coordinate(
        self, name: str, kind: VerticalKind, dim: str | None, column: tuple[str, ...]
    ) -> Coordinate:
        """The levels that the variable holds, as a profile or in every column, converted to Pa or m."""
        catalogue, dims = self._catalogue, () if dim is None else (dim,)
        self.check_dims(name, column, list(dims))
        scale = scale_to(catalogue, name, SI_UNITS[kind])
        kind = self._in_medium(name, kind)
        positive, label = catalogue.text(name, "positive").lower(), kind.replace("_", " ")
        if catalogue.dims[name] != dims:
            levels = (downward if kind == "depth" else scaled)(Term(name, dim), scale)
            return Coordinate(kind, levels, None, None, f"{label} from {name!r}")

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
        sides = [d for d in self.level_dims(bounds_name) if d not in dims]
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
        self.check_dims(name, column, self.level_dims(name))
        (edge_dim,) = self.level_dims(name)
        interfaces = self.coordinate(name, kind, edge_dim, column)
        edges, surface_first = interfaces.levels, interfaces.surface_first
        if self.run_opposite(edge_dim, dim):
            edges, surface_first = flipped(edges), None if surface_first is None else not surface_first
        if len(centres) == 1:
            return replace(self.coordinate(centres[0], kind, dim, column), edges=edges)
        summary = f"{interfaces.kind.replace('_', ' ')} from {name!r}"
        return layers_between(interfaces.kind, edges, surface_first, summary)

    def run_opposite(self, edge_dim: str, dim: str) -> bool:
        """Whether the labels show that just one of the two dimensions has been flipped."""
        catalogue = self._catalogue
        if not catalogue.has_labels(edge_dim, dim):
            return False
        edges, levels = catalogue.values(edge_dim, (edge_dim,)), catalogue.values(dim, (dim,))
        return encloses(edges[::-1], levels) and not encloses(edges, levels)
