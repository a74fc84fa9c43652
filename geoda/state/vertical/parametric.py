"""The parametric vertical coordinates of CF's appendix D: their formulas, and reading `formula_terms`."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from geoda.errors import InputError
from geoda.state.catalogue import Catalogue, scale_to, units_of
from geoda.state.model import Coordinate, Formula, Term, VerticalKind
from geoda.state.vertical.formulas import edge_order, encloses, is_monotonic, profile
from geoda.units import convertible

Terms = Mapping[str, np.ndarray]

# CF takes a term that is left out for zero. Without any other than these, the levels would be nonsense.
_OPTIONAL = ("a", "ap", "b", "b1", "b2", "depth_c", "eta", "ptop")
_FACTORS = {"ps": "b", "orog": "b", "zsurf1": "b1", "zsurf2": "b2"}  # a field may go if its factor does
_NOT_NEEDED = ("k_c", "nsigma", "p0")
# A column that orders and checks the coefficients without reading a field; other surface terms are zero.
_TYPICAL = {"ps": 1e5, "depth": 1e4}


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
    """A formula for pressure or altitude. Its terms are listed with their units, "" for pure numbers.

    `profiles` have a value for each level, `surfaces` one for each column, and `constants` one in all.
    """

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


def formula_terms(catalogue: Catalogue, name: str) -> dict[str, str]:
    """The variable that a coordinate's `formula_terms` names for each term, with the terms in lower case."""
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", catalogue.text(name, "formula_terms"))
    return {term.lower(): variable for term, variable in pairs}


def decode(catalogue: Catalogue, name: str, dim: str | None, column: Collection[str]) -> list[Coordinate]:
    """The levels of the parametric coordinate `name`, in each kind that its formula gives."""
    terms = formula_terms(catalogue, name)
    # No other formula has both b and ps.
    standard_name = HYBRID if {"b", "ps"} <= terms.keys() else catalogue.text(name, "standard_name")
    if standard_name not in SCHEMES or not terms:
        raise InputError(f"{name!r} follows the terrain, without a formula that geoda can evaluate")
    try:
        scheme = _hybrid_form(catalogue, terms) if standard_name == HYBRID else SCHEMES[standard_name]
        return _coordinates(catalogue, name, scheme, dim, column)
    except InputError as fault:
        raise InputError(f"The formula_terms of {name!r} cannot be used: {fault}") from None


def _hybrid_form(catalogue: Catalogue, terms: Mapping[str, str]) -> Scheme:
    if "ap" in terms or "a" not in terms:
        return SCHEMES[HYBRID]
    name = _variable(catalogue, terms, "a")
    units = units_of(catalogue, name)
    if not (units and convertible(units, "Pa")):
        return HYBRID_OF_FRACTIONS
    if 0 < catalogue.values(name, catalogue.dims[name]).max() <= 1:
        raise InputError(f"{name!r} has the units {units!r} but the values of a fraction")
    return HYBRID_OF_PRESSURES


def _coordinates(
    catalogue: Catalogue, name: str, scheme: Scheme, dim: str | None, column: Collection[str]
) -> list[Coordinate]:
    terms = formula_terms(catalogue, name)
    omitted = _omitted(scheme, terms)
    of_surfaces, of_constants, of_profiles = (
        {term: unit for term, unit in part.items() if term not in omitted}
        for part in (scheme.surfaces, scheme.constants, scheme.profiles)
    )
    surfaces = {term: _surface(catalogue, terms, term, column) for term in of_surfaces}
    scales = tuple((term, scale_to(catalogue, surfaces[term], unit)) for term, unit in of_surfaces.items())
    constants = {term: np.zeros(1) for term in omitted} | _read(catalogue, terms, of_constants, ())

    def typical(profiles: Terms) -> np.ndarray:
        usual = {term: np.array(_TYPICAL.get(term, 0.0)) for term in surfaces}
        with np.errstate(all="ignore"):
            return scheme.function({**usual, **constants, **profiles})

    def formula(kind: VerticalKind, profiles: Terms) -> Formula:
        bound = tuple((t, tuple(v.ravel().tolist())) for t, v in {**constants, **profiles}.items())
        return Formula(tuple(map(Term, surfaces.values())), Parametric(scheme.function, kind, bound, scales))

    profiles = _read(catalogue, terms, of_profiles, () if dim is None else (dim,))
    if "zlev" in profiles:
        profiles["sigma"] = _sigma_levels(catalogue, terms, profiles)
    levels = typical(profiles).ravel()
    _check_order(scheme, levels)
    edges = None if dim is None else _edges(catalogue, name, dim, of_profiles, surfaces, levels, typical)
    away = levels if "height" in scheme.kinds else -levels
    first = scheme.kinds[0]
    summary = scheme.label if scheme.label.endswith("pressure") else f"{first} from {scheme.label}"
    summary += f" on {' and '.join(map(repr, surfaces.values()))}" if surfaces else ""
    return [
        Coordinate(
            kind,
            formula(kind, profiles),
            None if edges is None else formula(kind, edges),
            bool(away[0] <= away[-1]),
            summary if kind == first else kind,
        )
        for kind in scheme.kinds
    ]


def _omitted(scheme: Scheme, terms: Mapping[str, str]) -> list[str]:
    """The terms that count as zero. Beside a term that the scheme lacks none does: it may be misspelt."""
    known = [*scheme.profiles, *scheme.surfaces, *scheme.constants]
    if terms.keys().isdisjoint(scheme.profiles) or (terms.keys() - {*known, *_NOT_NEEDED}):
        return []
    zero = [term for term in known if term in _OPTIONAL and term not in terms]
    return zero + [term for term in scheme.surfaces if term not in terms and _FACTORS.get(term) in zero]


def _variable(catalogue: Catalogue, terms: Mapping[str, str], term: str) -> str:
    if term not in terms:
        raise InputError(f"the term {term!r} is not given")
    if terms[term] not in catalogue.variables:
        raise InputError(f"the term {term!r} is {terms[term]!r}, which is not in the state; keep or merge it")
    return terms[term]


def _surface(catalogue: Catalogue, terms: Mapping[str, str], term: str, column: Collection[str]) -> str:
    """The variable of a term that has one value per column."""
    name = _variable(catalogue, terms, term)
    if not catalogue.spans(name, column):
        raise InputError(f"{name!r} has the dimensions {catalogue.dims[name]}, expected only {tuple(column)}")
    return name


def _check_order(scheme: Scheme, levels: np.ndarray) -> None:
    if "pressure" in scheme.kinds:
        column, unit, low, high = "over a surface at 1000 hPa", "Pa", 0.0, 1.1e5
    elif "depth" in scheme.kinds:
        column, unit, low, high = "in a sea 10000 m deep", "m", -1.1e4, 1.0
    else:
        column, unit, low, high = "over ground at sea level", "m", -np.inf, np.inf
    if not (is_monotonic(levels) and low <= levels.min() and levels.max() <= high):
        raise InputError(
            f"{column} they give {levels[0]:g} to {levels[-1]:g} {unit}, "
            f"expected {scheme.kinds[0]}s in order within the column"
        )


def _read(
    catalogue: Catalogue,
    terms: Mapping[str, str],
    wanted: Mapping[str, str],
    dims: tuple[str, ...],
    of_levels: Mapping[str, str] | None = None,
) -> dict[str, np.ndarray]:
    """Coefficients in SI units. Those at the edges that lack units have the units of `of_levels`."""
    values = {}
    for term, unit in wanted.items():
        variable = _variable(catalogue, terms, term)
        labelled = of_levels[term] if of_levels and not units_of(catalogue, variable) else variable
        values[term] = catalogue.values(variable, dims) * (scale_to(catalogue, labelled, unit) if unit else 1)
    return values


def _sigma_levels(catalogue: Catalogue, terms: Mapping[str, str], profiles: Terms) -> np.ndarray:
    """Sigma, missing on the z levels. Before CF 1.9 it was `nsigma` that told the two apart."""
    sigma, zlev = np.atleast_1d(profiles["sigma"], profiles["zlev"])
    if not (np.isfinite(sigma) & np.isfinite(zlev)).any():
        return sigma
    count = catalogue.values(_variable(catalogue, terms, "nsigma"), ())
    from_top = np.arange(sigma.size)[:: -1 if abs(zlev[0]) > abs(zlev[-1]) or np.isnan(sigma[0]) else 1]
    return np.where(from_top < count, sigma, np.nan)


def _edges(
    catalogue: Catalogue,
    name: str,
    dim: str,
    wanted: Mapping[str, str],
    surfaces: Mapping[str, str],
    levels: np.ndarray,
    typical: Callable[[Terms], np.ndarray],
) -> Terms | None:
    """Coefficients at the edges: from the bounds, or from a twin coordinate with one more level."""
    terms = formula_terms(catalogue, name)
    # Since CF 1.7 the bounds have formula_terms of their own; before, each term named its bounds.
    of_bounds = formula_terms(catalogue, catalogue.text(name, "bounds")) or {
        term: catalogue.text(variable, "bounds") for term, variable in terms.items()
    }
    first = next(iter(wanted))
    sides = [
        d for d in catalogue.dims.get(of_bounds.get(first, ""), ()) if d not in catalogue.dims[terms[first]]
    ]

    def along(given: Mapping[str, str], side: str) -> bool:
        return all(side in catalogue.dims.get(given.get(term, ""), ()) for term in wanted)

    # A selection often drops the bounds; the levels stand without them.
    if sides and along(of_bounds, sides[-1]):
        bounds = _read(catalogue, of_bounds, wanted, (dim, sides[-1]), terms)
        order = edge_order(typical(bounds), levels)
        return None if order is None else {term: values.ravel()[order] for term, values in bounds.items()}
    for twin, size in catalogue.sizes.items():
        given = formula_terms(catalogue, twin)
        if size == levels.size + 1 and surfaces.items() <= given.items() and along(given, twin):
            edges = _read(catalogue, given, wanted, (twin,), terms)
            for ordered in (edges, {term: values[::-1] for term, values in edges.items()}):
                if encloses(typical(ordered), levels):
                    return ordered
    return None
