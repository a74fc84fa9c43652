"""The formulas of the parametric vertical coordinates in CF's appendix D."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from geoda.state.model import VerticalKind
from geoda.state.vertical.formulas import profile

Terms = Mapping[str, np.ndarray]


def _sigma(t: Terms) -> np.ndarray:
    return t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"])


def _hybrid_ap(t: Terms) -> np.ndarray:
    return t["ap"] + t["b"] * t["ps"]


def _hybrid_a(t: Terms) -> np.ndarray:
    return t["a"] * t.get("p0", 1.0) + t["b"] * t["ps"]


def _ln_pressure(t: Terms) -> np.ndarray:
    return t["p0"] * np.exp(-t["lev"])


def _hybrid_height(t: Terms) -> np.ndarray:
    return t["a"] + t["b"] * t["orog"]


def _sleve(t: Terms) -> np.ndarray:
    return t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"]


def _ocean_sigma(t: Terms) -> np.ndarray:
    return t["eta"] + t["sigma"] * (t["depth"] + t["eta"])


def _ocean_s(t: Terms) -> np.ndarray:
    s, b = t["s"], t["b"]
    a = np.maximum(t["a"], 1e-8)  # without stretching, the limit is s
    stretching = (1 - b) * np.sinh(a * s) / np.sinh(a)
    stretching = stretching + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * stretching


def _ocean_s_g1(t: Terms) -> np.ndarray:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return at_rest + t["eta"] * (1 + at_rest / t["depth"])


def _ocean_s_g2(t: Terms) -> np.ndarray:
    fraction = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * fraction


def _ocean_sigma_z(t: Terms) -> np.ndarray:
    upper = t["eta"] + t["sigma"] * (np.minimum(t["depth_c"], t["depth"]) + t["eta"])
    return np.where(np.isnan(t["sigma"]), -np.abs(t["zlev"]), upper)


def _ocean_double_sigma(t: Terms) -> np.ndarray:
    """Sigma passes 1 at the interface: that is level k_c, also after a selection of levels."""
    sigma, span = t["sigma"], t["z1"] - t["z2"]
    interface = (t["z1"] + t["z2"]) / 2 + span / 2 * np.tanh(2 * t["a"] / span * (t["depth"] - t["href"]))
    return -np.abs(
        np.where(sigma <= 1, sigma * interface, interface + (sigma - 1) * (t["depth"] - interface))
    )


@dataclass(frozen=True)
class Scheme:
    """A formula for pressure or altitude. Its terms are listed with their units, "" for pure numbers."""

    label: str
    function: Callable[[Terms], np.ndarray]
    profiles: Mapping[str, str]
    surfaces: Mapping[str, str] = field(default_factory=dict)
    constants: Mapping[str, str] = field(default_factory=dict)
    kinds: tuple[VerticalKind, ...] = ("depth", "altitude")


_SEA = {"eta": "m", "depth": "m"}
_OVER_LAND: tuple[VerticalKind, ...] = ("altitude", "height")
HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
SCHEMES = {
    HYBRID: Scheme(
        "hybrid sigma-pressure", _hybrid_ap, {"ap": "Pa", "b": ""}, {"ps": "Pa"}, {}, ("pressure",)
    ),
    "atmosphere_sigma_coordinate": Scheme(
        "sigma", _sigma, {"sigma": ""}, {"ps": "Pa"}, {"ptop": "Pa"}, ("pressure",)
    ),
    "atmosphere_ln_pressure_coordinate": Scheme(
        "ln pressure", _ln_pressure, {"lev": ""}, {}, {"p0": "Pa"}, ("pressure",)
    ),
    "atmosphere_hybrid_height_coordinate": Scheme(
        "hybrid height", _hybrid_height, {"a": "m", "b": ""}, {"orog": "m"}, {}, _OVER_LAND
    ),
    "atmosphere_sleve_coordinate": Scheme(
        "SLEVE",
        _sleve,
        {"a": "", "b1": "", "b2": ""},
        {"zsurf1": "m", "zsurf2": "m"},
        {"ztop": "m"},
        _OVER_LAND,
    ),
    "ocean_sigma_coordinate": Scheme("ocean sigma", _ocean_sigma, {"sigma": ""}, _SEA),
    "ocean_s_coordinate": Scheme("ocean s", _ocean_s, {"s": ""}, _SEA, {"a": "", "b": "", "depth_c": "m"}),
    "ocean_s_coordinate_g1": Scheme("ocean s (g1)", _ocean_s_g1, {"s": "", "c": ""}, _SEA, {"depth_c": "m"}),
    "ocean_s_coordinate_g2": Scheme("ocean s (g2)", _ocean_s_g2, {"s": "", "c": ""}, _SEA, {"depth_c": "m"}),
    "ocean_sigma_z_coordinate": Scheme(
        "ocean sigma over z", _ocean_sigma_z, {"sigma": "", "zlev": "m"}, _SEA, {"depth_c": "m"}
    ),
    "ocean_double_sigma_coordinate": Scheme(
        "ocean double sigma",
        _ocean_double_sigma,
        {"sigma": ""},
        {"depth": "m"},
        {"z1": "m", "z2": "m", "a": "", "href": "m"},
    ),
}
HYBRID_OF_FRACTIONS = replace(
    SCHEMES[HYBRID], function=_hybrid_a, profiles={"a": "", "b": ""}, constants={"p0": "Pa"}
)
# Some files give a pressure as `a`, where CF wants a fraction of p0.
HYBRID_OF_PRESSURES = replace(SCHEMES[HYBRID], function=_hybrid_a, profiles={"a": "Pa", "b": ""})
_SURFACE_ALTITUDE = ("orog", "zsurf1", "zsurf2", "eta")


@dataclass(frozen=True)
class Parametric:
    """A scheme with its coefficients bound. It takes one block for each of `scales`."""

    function: Callable[[Terms], np.ndarray]
    kind: VerticalKind
    coefficients: tuple[tuple[str, tuple[float, ...]], ...]
    scales: tuple[tuple[str, float], ...]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        terms = {term: profile(values) for term, values in self.coefficients}
        terms |= {term: scale * block for (term, scale), block in zip(self.scales, blocks, strict=True)}
        with np.errstate(divide="ignore", invalid="ignore"):  # land may have no depth
            position = self.function(terms)
        if self.kind in ("pressure", "altitude"):
            return position
        above = position - sum(terms[term] for term in _SURFACE_ALTITUDE if term in terms)
        return above if self.kind == "height" else -above
