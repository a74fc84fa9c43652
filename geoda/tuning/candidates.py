"""The settings to try: those given, or ladders that follow from the observations."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from geoda import checks
from geoda.errors import InputError
from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.methods.amounts import deviations
from geoda.methods.localization import kilometres
from geoda.tuning.sample import Sample

MOST_FOR_HYBRID = 3000
"""With more observations a hybrid is tried only on request, since each fold solves for them all."""
_MOST_NEIGHBOURS, _MOST_PAIRS, _USUAL_NEIGHBOURS, _PROBES = 3000, 10_000_000, 30, 200
_RATIOS = 2.0 ** np.arange(-7, 13)  # of the background's variance to the observations'
_USUAL_RATIO = 2.0
_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)
_DECADE = (1.0, 1.5, 2.0, 3.0, 4.0, 5.5, 7.5)

Values = Mapping[str, tuple[float, ...]]


class Candidate(NamedTuple):
    """Distances are in km. What a method does not have is zero."""

    cutoff: float = 0.0
    inflation: float = 0.0
    static_weight: float = 0.0
    background_error: float = 0.0
    """Zero in a hybrid stands for the spread of the inflated ensemble."""
    correlation: float = 0.0
    error_factor: float = 1.0

    def scaled(self, factor: float) -> "Candidate":
        """With every standard deviation multiplied, which leaves the analysis mean as it is."""
        return self._replace(
            inflation=self.inflation * factor**2,
            background_error=self.background_error * factor,
            error_factor=self.error_factor * factor,
        )

    def static_errors(self, sample: Sample) -> np.ndarray:
        """The static background error of each of the sample's variables."""
        if self.background_error:
            return np.full(len(sample.variables), self.background_error)
        return np.asarray(np.sqrt(self.inflation) * sample.spreads)


class Space(NamedTuple):
    """The values that each setting may take, and the candidate from which the search starts."""

    axes: Values
    start: Candidate
    free_scale: bool
    """Whether all errors may be scaled together, since none was given."""


def given_values(**given: Any) -> Values:
    """Each keyword's candidates as rising numbers. Those that are None are left out."""
    values = {}
    for keyword, entries in given.items():
        if entries is None:
            continue
        read: Callable[[Any], float] = partial(checks.positive, keyword, meaning="a number or several")
        if keyword in ("cutoff", "correlation"):
            read = partial(distance, keyword)
        elif keyword == "static_weight":
            read = partial(checks.share, keyword)
        values[keyword] = tuple(sorted(set(map(read, _listed(keyword, entries)))))
    return values


def background_errors(entries: Any, sample: Sample) -> Values:
    """As `given_values`, in the units of the observed variable."""
    problem = sample.problem
    field = problem.layout.field(sample.variables[0]) if sample.variables else problem.sets[0].field

    def number(entry: Any) -> Any:
        if not isinstance(entry, str | Real):
            return entry
        by_name = deviations("background_error", entry, [field], problem.prior, role="observed")
        return by_name[field.name].values.flat[0]

    return given_values(background_error=list(map(number, _listed("background_error", entries))))


def _listed(keyword: str, entries: Any) -> list[Any]:
    several = isinstance(entries, Iterable) and not isinstance(entries, str | Mapping)
    listed = list(entries) if several and getattr(entries, "ndim", 1) == 1 else [entries]
    if not listed:
        raise InputError(f"{keyword}= is empty. Give one or more values to try, or leave it out.")
    return listed


def distance(keyword: str, given: Any) -> float:
    """A length such as "300 km" as a number of km. An error names the `keyword`."""
    try:
        return kilometres(given)
    except InputError:
        raise InputError(
            f"{keyword}= needs a length above zero, such as '300 km'; found {given!r}."
        ) from None


def space_for(sample: Sample, given: Values) -> Space:
    """The values given, with a ladder that suits the sample for each other setting."""
    _require_suited(sample, given)
    weights = given.get("static_weight")
    if weights is None:
        asked = bool(given.keys() & {"background_error", "correlation"})
        affordable = bool(sample.variables) and len(sample.table) <= MOST_FOR_HYBRID
        weights = (1.0,) if sample.single_state else _WEIGHTS if asked or affordable else (0.0,)
    static = max(weights) > 0
    lengths, usual = _lengths(sample, all_pairs=static or sample.problem.settings.method == "enkf")
    axes, start = {"static_weight": weights}, {"static_weight": 0.5}
    for name in ["cutoff"] * (not sample.single_state) + ["correlation"] * static:
        axes[name], start[name] = given.get(name, lengths), usual

    # Each amount, as a function of the background's variance in units of the stated errors.
    amounts: dict[str, tuple[float, float]] = {}
    if not sample.single_state:
        amounts["inflation"] = float(sample.variance.mean()), 1.0
    if sample.single_state or "background_error" in given:
        amounts["background_error"] = float(np.square(sample.table.static).sum(axis=1).mean()), 0.5
    if not all(unit > 0 for unit, _ in amounts.values()):
        raise InputError(
            "The prior has no spread at any of the observations, so there is nothing to tune. If its members "
            "are all alike, select one, to tune optimal interpolation."
        )
    stated = [
        unit * _middle(given[name]) ** (1 / power) for name, (unit, power) in amounts.items() if name in given
    ]
    if "error_factor" in given or not stated:
        axes["error_factor"] = given.get("error_factor", (1.0,))
        start["error_factor"] = _middle(axes["error_factor"])
    else:
        axes["error_factor"] = tuple(map(rounded, np.sqrt(stated[0] / _RATIOS[::-1])))
        start["error_factor"] = float(np.sqrt(stated[0] / _USUAL_RATIO))
    for name, (unit, power) in amounts.items():
        usual_variance = start["error_factor"] ** 2 / unit
        axes[name] = given.get(name) or tuple(map(rounded, (_RATIOS * usual_variance) ** power))
        start[name] = (_USUAL_RATIO * usual_variance) ** power
    return Space(axes, nearest(Candidate(**start), axes), not stated and "error_factor" not in given)


def nearest(candidate: Candidate, axes: Values) -> Candidate:
    """The candidate with each setting moved to the relatively nearest value on its axis."""

    def snapped(name: str, values: tuple[float, ...]) -> float:
        wanted = getattr(candidate, name)
        return min(values, key=lambda value: abs(value - wanted) / (value + wanted or 1))

    return candidate._replace(**{name: snapped(name, values) for name, values in axes.items()})


def rounded(value: float) -> float:
    """The value to three significant digits."""
    return float(f"{value:.3g}")


def _middle(values: tuple[float, ...]) -> float:
    return values[len(values) // 2]


def _require_suited(sample: Sample, given: Values) -> None:
    if sample.single_state and (unfit := sorted(given.keys() & {"cutoff", "inflation", "static_weight"})):
        raise InputError(
            f"The prior is a single field, which takes no {unfit[0]}=. Give candidates for correlation= and "
            "background_error=, or name its members with member_dim=."
        )
    if given.get("static_weight") == (0.0,) and (
        unused := given.keys() & {"background_error", "correlation"}
    ):
        raise InputError(f"With static_weight=0 there is no use for {min(unused)}=. Leave one of them out.")
    if len(sample.variables) > 1 and (sample.single_state or "background_error" in given):
        raise InputError(
            f"One static error cannot be tuned for {', '.join(map(repr, sample.variables))} together. "
            "Tune each variable's sets on their own"
            f"{'' if sample.single_state else ', or leave background_error= out'}."
        )


def _lengths(sample: Sample, *, all_pairs: bool) -> tuple[tuple[float, ...], float]:
    """Round distances from the spacing of the places to beyond their extent, and one to start from."""
    from scipy.spatial import KDTree

    rows = unit_vectors(sample.table.latitude, sample.table.longitude)
    places = np.unique(rows, axis=0)
    if len(places) < 2:
        raise InputError("All the usable observations are at one place. Tuning needs them at many.")
    probes = places[:: max(len(places) // _PROBES, 1)]

    def reach(points: np.ndarray, neighbours: int) -> float:
        chords = KDTree(points).query(probes, [min(neighbours + 1, len(points))])[0]
        return float(2 * EARTH_RADIUS_KM * np.arcsin(min(np.median(chords) / 2, 1)))

    most = min(_MOST_NEIGHBOURS, _MOST_PAIRS // len(rows)) if all_pairs else _MOST_NEIGHBOURS
    spacing = max(reach(places, 1), 0.001)
    longest = max(reach(rows, most) * (4 if most >= len(rows) else 1), 4 * spacing)
    ladder = [rounded(step * 10.0**power) for power in range(-3, 5) for step in _DECADE]
    ladder = [km for km in ladder if km <= np.pi * EARTH_RADIUS_KM]
    lengths = tuple(km for km in ladder if spacing <= km <= longest) or (ladder[-1],)
    return lengths, 2 * reach(places, _USUAL_NEIGHBOURS)
