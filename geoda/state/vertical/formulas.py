"""The arithmetic of vertical positions: from state variables to levels, and from one measure to another.

A block is an array of (member, time, level, y, x).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geoda.state.model import Coordinate, Formula, Term, VerticalKind

LEVEL_AXIS = 2  # of a block

_DECIBAR = 1e4  # Pa


def profile(values: tuple[float, ...]) -> np.ndarray:
    """One value for each level as a block of shape (1, 1, level, 1, 1)."""
    return np.array(values, dtype=np.float64).reshape(1, 1, -1, 1, 1)


@dataclass(frozen=True)
class Bound:
    """A function of blocks with its first arguments given, as the `evaluate` of a `Formula`.

    Unlike a partial it is equal to another with the same numbers, so that variables can share an axis.
    """

    function: Callable[..., np.ndarray]
    arguments: tuple[object, ...]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        return self.function(*self.arguments, *blocks)


def fixed(values: np.ndarray) -> Formula:
    """The formula of levels that are the same in every column."""
    return Formula((), Bound(profile, (tuple(values.ravel().tolist()),)))


def scaled(term: Term, scale: float) -> Formula:
    """The formula of a state variable in other units."""
    return Formula((term,), Bound(np.multiply, (scale,)))


def downward(term: Term, scale: float) -> Formula:
    """The formula of depths from a variable of either sign: a column lies mostly below the surface."""
    return Formula((term,), Bound(_downward, (scale,)))


def _downward(scale: float, field: np.ndarray) -> np.ndarray:
    upward = np.nansum(field, axis=LEVEL_AXIS, keepdims=True) < 0
    return np.where(upward, -scale, scale) * field


@dataclass(frozen=True)
class Stacked:
    """The n + 1 edges of n layers, from a block of their thicknesses times `scale`.

    They are stacked on `start`, or taken away from a block of surface pressures if one is given.
    """

    scale: float
    from_first: bool
    start: float = 0.0
    surface_scale: float = 1.0

    def __call__(self, thickness: np.ndarray, surface: np.ndarray | None = None) -> np.ndarray:
        order = slice(None, None, 1 if self.from_first else -1)
        sums = self.scale * np.cumsum(np.abs(thickness[:, :, order]), axis=LEVEL_AXIS)
        edges = np.concatenate([0 * sums[:, :, :1], sums], axis=LEVEL_AXIS)[:, :, order]
        return self.start + edges if surface is None else np.maximum(self.surface_scale * surface - edges, 0)


def hybrid_pressure(surface: Term, a: np.ndarray, b: np.ndarray, *, logarithmic: bool = False) -> Formula:
    """The formula a + b ps, with an a in Pa and a b for each level. `surface` holds ps, or else ln ps."""
    return Formula((surface,), Bound(_hybrid, (tuple(a.tolist()), tuple(b.tolist()), logarithmic)))


def _hybrid(a: tuple[float, ...], b: tuple[float, ...], logarithmic: bool, surface: np.ndarray) -> np.ndarray:
    return profile(a) + profile(b) * (np.exp(surface) if logarithmic else surface)


def flipped(levels: Formula) -> Formula:
    """The formula of the same levels in the opposite order."""
    return Formula(levels.terms, Bound(_flipped, (levels.evaluate,)))


def _flipped(evaluate: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    return np.flip(evaluate(*blocks), LEVEL_AXIS)


def midpoints(edges: Formula) -> Formula:
    """The formula of the n levels that lie halfway between n + 1 edges."""
    return Formula(edges.terms, Bound(_midpoints, (edges.evaluate,)))


def _midpoints(evaluate: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    edges = evaluate(*blocks)
    return 0.5 * (edges[:, :, :-1] + edges[:, :, 1:])


def edge_pressures(pressure: Formula, heights: Formula) -> Formula:
    """The formula of the n + 1 pressures around n layers, from those within and the `heights` of the edges.

    ln p is linear in height through the two nearest levels, also at the ground and the lid.
    """
    return Formula(pressure.terms + heights.terms, Bound(_edge_pressures, (pressure, heights)))


def _edge_pressures(pressure: Formula, heights: Formula, *blocks: np.ndarray) -> np.ndarray:
    count = len(pressure.terms)
    log_p, edges = np.log(pressure.evaluate(*blocks[:count])), heights.evaluate(*blocks[count:])
    levels = 0.5 * (edges[:, :, :-1] + edges[:, :, 1:])
    lower = np.clip(np.arange(edges.shape[2]) - 1, 0, levels.shape[2] - 2)
    share = (edges - levels[:, :, lower]) / (levels[:, :, lower + 1] - levels[:, :, lower])
    return np.exp(log_p[:, :, lower] * (1 - share) + log_p[:, :, lower + 1] * share)


def layers_between(
    kind: VerticalKind, edges: Formula, surface_first: bool | None, summary: str
) -> Coordinate:
    """The coordinate of layers that are known by their edges alone, with the levels halfway between."""
    return Coordinate(kind, midpoints(edges), edges, surface_first, summary)


def is_monotonic(values: np.ndarray) -> bool:
    """Whether a one-dimensional array rises or falls at every step."""
    steps = values[1:] - values[:-1]
    return bool((steps > 0).all() or (steps < 0).all())


def encloses(edges: np.ndarray, levels: np.ndarray) -> bool:
    """Whether there are n + 1 edges for the n levels, and each level lies between its two."""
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


def depth_at(pressure: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The depth in metres of a sea pressure in Pa, which is zero at the surface, at a latitude in degrees.

    The ocean is the standard one (0 °C, salinity 35) of Fofonoff and Millard (1983), UNESCO Technical
    Papers in Marine Science 44.
    """
    p, x = pressure / _DECIBAR, np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * p
    return (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.72659) * p / gravity


def pressure_at(depth: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The inverse of `depth_at`. A metre is a decibar within 6%, so each step gains over a digit."""
    pressure = depth * _DECIBAR
    for _ in range(12):
        pressure = pressure + (depth - depth_at(pressure, latitude)) * _DECIBAR
    return pressure
