"""Levels that follow from other quantities: layer thicknesses, and the altitude of the ground."""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from geoda.errors import InputError, listing
from geoda.state.catalogue import Catalogue, scale_to, units_of
from geoda.state.model import Coordinate, Formula, Term, VerticalKind
from geoda.state.vertical.formulas import LEVEL_AXIS, Bound, Stacked, is_monotonic, layers_between
from geoda.state.vertical.staggering import Thickness
from geoda.units import GRAVITY, convertible

_SURFACE_PRESSURE_NAMES = ("ps", "sp", "psfc", "surface_pressure")
# In metres. MOM6 leaves a collapsed layer 1 mm by default, and its dynamics may add a little.
_VANISHED = 0.01
_METRES_OF_WATER = {"m": 1.0, "kg m-2": 1e3, "Pa": 1e4}  # roughly one, in each measure of thickness


def within_water(edges: np.ndarray, wet: np.ndarray) -> np.ndarray:
    """The n + 1 edges of a block, missing before the first and after the last of n layers that is `wet`."""
    none = np.zeros_like(wet[:, :, :1])
    ends = np.concatenate([none, wet], LEVEL_AXIS) | np.concatenate([wet, none], LEVEL_AXIS)
    begun = np.logical_or.accumulate(ends, LEVEL_AXIS)
    unfinished = np.flip(np.logical_or.accumulate(np.flip(ends, LEVEL_AXIS), LEVEL_AXIS), LEVEL_AXIS)
    return np.where(begun & unfinished, edges, np.nan)


def _water_column(stacked: Stacked, thinnest: float, thickness: np.ndarray) -> np.ndarray:
    """Stacked edges, less those of the layers that have collapsed onto the surface or the floor."""
    return within_water(stacked(thickness), np.abs(thickness) > thinnest)


def vanished_below(catalogue: Catalogue, name: str) -> float:
    """The thickness, in the units of `name`, up to which a layer of the sea holds no water."""
    measure = _measure(catalogue, name)
    return _VANISHED * _METRES_OF_WATER[measure] / scale_to(catalogue, name, measure)


def _measure(catalogue: Catalogue, name: str) -> str:
    units = units_of(catalogue, name)
    return next((measure for measure in _METRES_OF_WATER if units and convertible(units, measure)), "m")


def from_thickness(
    catalogue: Catalogue,
    name: str,
    dim: str,
    column: Collection[str],
    known: Mapping[VerticalKind, Coordinate],
) -> Coordinate:
    """Edges by summing the thicknesses, and levels halfway between. `known` may tell which end is up."""
    measure, top_first = _measure(catalogue, name), _top_first(catalogue, dim, known)
    in_the_sea = _in_the_sea(catalogue, dim, known, by_default=measure == "m")
    if measure == "kg m-2" and not in_the_sea:
        measure = "m"  # which is refused
    scale, terms = scale_to(catalogue, name, measure), (Term(name, dim),)
    kind: VerticalKind
    if in_the_sea:
        kind, surface_first = "depth" if measure == "m" else "sea_pressure", top_first
        stacked = Stacked(scale * (GRAVITY if measure == "kg m-2" else 1), top_first)
        edges, start = Formula(terms, stacked), "the surface"
        if _holds_sea_water(catalogue, dim):  # layers of soil may be thinner still
            thinnest = vanished_below(catalogue, name)
            thickness = Thickness(name, dim, thinnest=thinnest)
            edges = Formula((thickness,), Bound(_water_column, (stacked, thinnest)))
    elif measure == "m":
        kind, surface_first = "height", not top_first
        edges, start = Formula(terms, Stacked(scale, surface_first)), "the surface"
    else:
        kind, surface_first = "pressure", not top_first
        edges, start = Formula(terms, Stacked(scale, top_first)), "zero at the top"
        if surface := _surface_pressure(catalogue, column):
            stacked = Stacked(scale, surface_first, surface_scale=scale_to(catalogue, surface, "Pa"))
            edges, start = Formula((*terms, Term(surface)), stacked), repr(surface)
    return layers_between(kind, edges, surface_first, f"{kind} by summing {name!r} from {start}")


def _top_first(catalogue: Catalogue, dim: str, known: Mapping[VerticalKind, Coordinate]) -> bool:
    for kind, coordinate in known.items():
        if coordinate.surface_first is not None:
            return coordinate.surface_first == (kind in ("depth", "sea_pressure"))
    positive = catalogue.text(dim, "positive").lower()
    if positive in ("up", "down") and is_monotonic(labels := catalogue.values(dim, (dim,))):
        return bool(labels[0] <= labels[-1]) == (positive == "down")
    raise InputError(
        f"nothing tells which end of {dim!r} is the top; number the levels and say which way the numbers "
        f"grow, as in assign_coords({dim}=({dim!r}, range({catalogue.sizes[dim]}), {{'positive': 'down'}}))"
    )


def _in_the_sea(
    catalogue: Catalogue, dim: str, known: Mapping[VerticalKind, Coordinate], *, by_default: bool = True
) -> bool:
    if known:
        return "depth" in known or "sea_pressure" in known
    if _holds_sea_water(catalogue, dim):
        return True
    names = _standard_names(catalogue, dim)
    in_air = any("air" in name.split("_") or name.startswith("atmosphere_") for name in names)
    return by_default and not in_air and catalogue.text(dim, "positive").lower() == "down"


def _holds_sea_water(catalogue: Catalogue, dim: str) -> bool:
    return any("sea_water" in name or name.startswith("ocean_") for name in _standard_names(catalogue, dim))


def _standard_names(catalogue: Catalogue, dim: str) -> list[str]:
    return [catalogue.text(name, "standard_name") for name, dims in catalogue.dims.items() if dim in dims]


def _surface_pressure(catalogue: Catalogue, column: Collection[str]) -> str | None:
    flat = [name for name in catalogue.variables if catalogue.spans(name, column)]
    found = [name for name in flat if catalogue.text(name, "standard_name") == "surface_air_pressure"]
    found = found or [name for name in flat if str(name).lower() in _SURFACE_PRESSURE_NAMES]
    if len(found) > 1:
        raise InputError(f"the surface pressure could be any of {listing(found)}; keep one")
    return found[0] if found else None


def over_ground(catalogue: Catalogue, known: Coordinate, ground: str) -> Coordinate:
    """Altitudes from heights above the ground, or the reverse."""
    factor = scale_to(catalogue, ground, "m") * (1 if known.kind == "height" else -1)
    kind: VerticalKind = "altitude" if known.kind == "height" else "height"

    def shifted(formula: Formula) -> Formula:
        return Formula((*formula.terms, Term(ground)), Bound(_shifted, (formula.evaluate, factor)))

    edges = known.edges and shifted(known.edges)
    return Coordinate(kind, shifted(known.levels), edges, known.surface_first, f"{kind} by {ground!r}")


def _shifted(evaluate: Callable[..., np.ndarray], factor: float, *blocks: np.ndarray) -> np.ndarray:
    """Levels plus a multiple of the last block."""
    return evaluate(*blocks[:-1]) + factor * blocks[-1]
