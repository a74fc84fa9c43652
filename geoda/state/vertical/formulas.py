"""Small picklable functions from blocks of state variables to vertical positions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geoda.errors import InputError
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import UNITS_IN_NAME
from geoda.state.model import Formula
from geoda.units import conversion

LEVEL_AXIS = 2  # of a block


def profile(values: tuple[float, ...]) -> np.ndarray:
    return np.array(values, dtype=np.float64).reshape(1, 1, -1, 1, 1)


@dataclass(frozen=True)
class Fixed:
    """The same levels in every column."""

    values: tuple[float, ...]

    def __call__(self) -> np.ndarray:
        return profile(self.values)


@dataclass(frozen=True)
class Scaled:
    """A field in other units, perhaps with its levels reversed."""

    scale: float
    reverse: bool = False

    def __call__(self, field: np.ndarray) -> np.ndarray:
        return self.scale * (np.flip(field, LEVEL_AXIS) if self.reverse else field)


@dataclass(frozen=True)
class Downward:
    """Depths from a field of either sign: a column lies mostly below the surface."""

    scale: float

    def __call__(self, field: np.ndarray) -> np.ndarray:
        upward = np.nansum(field, axis=LEVEL_AXIS, keepdims=True) < 0
        return np.where(upward, -self.scale, self.scale) * field


@dataclass(frozen=True)
class Stacked:
    """The edges of layers stacked from `start`, or taken away from a surface pressure."""

    scale: float
    from_first: bool
    start: float = 0.0
    surface_scale: float = 1.0

    def __call__(self, thickness: np.ndarray, surface: np.ndarray | None = None) -> np.ndarray:
        order = slice(None, None, 1 if self.from_first else -1)
        sums = self.scale * np.cumsum(np.abs(thickness[:, :, order]), axis=LEVEL_AXIS)
        edges = np.concatenate([0 * sums[:, :, :1], sums], axis=LEVEL_AXIS)[:, :, order]
        return self.start + edges if surface is None else np.maximum(self.surface_scale * surface - edges, 0)


@dataclass(frozen=True)
class _Midpoints:
    edges: Callable[..., np.ndarray]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        edges = self.edges(*blocks)
        return 0.5 * (edges[:, :, :-1] + edges[:, :, 1:])


@dataclass(frozen=True)
class _Flipped:
    levels: Callable[..., np.ndarray]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        return np.flip(self.levels(*blocks), LEVEL_AXIS)


def flipped(levels: Formula) -> Formula:
    """The same levels in the opposite order."""
    return Formula(levels.terms, _Flipped(levels.evaluate))


def fixed(values: np.ndarray) -> Formula:
    return Formula((), Fixed(tuple(values.ravel().tolist())))


def midpoints(edges: Formula) -> Formula:
    """Halfway between each pair of edges."""
    return Formula(edges.terms, _Midpoints(edges.evaluate))


def units_of(catalogue: Catalogue, name: str) -> str:
    """A variable's own units; else, for bounds, those of what they bound, as in CF."""
    bounded = (other for other in catalogue.variables if catalogue.text(other, "bounds") == name)
    own = catalogue.text(name, "units") or catalogue.text(next(bounded, ""), "units")
    return own or UNITS_IN_NAME.get(str(name).lower(), "")


def scale_to(catalogue: Catalogue, name: str, target: str) -> float:
    """The factor from a variable's units to Pa or m."""
    units = units_of(catalogue, name)
    try:
        if units:
            return float(conversion(units, target)[0])
    except InputError:
        pass
    found = f"the units {units!r}" if units else "no units"
    raise InputError(f"{name!r} has {found}, expected units that convert to {target}; give them with units=")


def is_monotonic(values: np.ndarray) -> bool:
    steps = values[1:] - values[:-1]
    return bool((steps > 0).all() or (steps < 0).all())


def encloses(edges: np.ndarray, levels: np.ndarray) -> bool:
    """Whether each level lies between its two edges."""
    return edges.size == levels.size + 1 and bool(((edges[:-1] - levels) * (edges[1:] - levels) <= 0).all())


def edge_order(bounds: np.ndarray, levels: np.ndarray) -> np.ndarray | None:
    """Flat indices that turn (n, 2) bounds into n + 1 edges in the levels' order; None if there are gaps."""
    if bounds.shape != (levels.size, 2):
        return None
    pairs = np.argsort(bounds, axis=1) + 2 * np.arange(levels.size)[:, None]
    if levels[0] > levels[-1]:
        pairs = pairs[:, ::-1]
    flat = bounds.ravel()
    order = np.append(pairs[:, 0], pairs[-1, 1])
    touching = np.allclose(flat[pairs[1:, 0]], flat[pairs[:-1, 1]], rtol=1e-5, atol=0)
    return order if touching and encloses(flat[order], levels) else None
