"""Recognising the variables that mark levels, and what they measure."""

import re
from collections.abc import Collection

from geoda.state import conventions
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import SI_UNITS
from geoda.state.model import VerticalKind
from geoda.state.vertical.formulas import units_of
from geoda.state.vertical.parametric import formula_terms
from geoda.units import convertible

_THICKNESS_STANDARD_NAMES = ("cell_thickness", "sea_water_cell_thickness", "air_pressure_thickness")


def _names_edges(edges: str, levels: str) -> bool:
    """As ilev does for lev, or bottom_top_stag for bottom_top."""
    name = re.escape(levels)
    return bool(re.fullmatch(f"i{name}|{name}_?(i|w|p1|stag|half|edges?|interfaces?)", edges, re.IGNORECASE))


class LevelSigns:
    """What attributes and names say about the vertical, before any annotation."""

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
        if not all(catalogue.dims.get(d) == (d,) and catalogue.is_numeric(d) for d in (edges, levels)):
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
