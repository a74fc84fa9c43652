"""A covariance of `Matern` and `Trend` terms beside that of the innovations, by distance.

Removing a fitted trend also removes some of the Matérn terms' errors, most of all the longest. So the
innovations are compared with what the model expects after the same removal.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from geoda.errors import InputError
from geoda.kernels.sphere import EARTH_RADIUS_KM
from geoda.methods.correlations import (
    Correlation,
    GridCorrelation,
    Points,
    Trend,
    fields_of,
    from_text,
    scales_of,
)
from geoda.methods.covariates import BACKGROUND, ELEVATION, placed_on
from geoda.observations.columns import Columns
from geoda.observations.table import ObservationSet
from geoda.operators.ground import ELEVATION_OFFSET, station_elevation
from geoda.plots.figures import ANALYSIS, MUTED, PRIOR, chart, new_figure, with_units
from geoda.plots.observed import departures, scored
from geoda.plots.sources import Subject
from geoda.state.distances import number_and_unit
from geoda.state.parameters import is_parameter
from geoda.units import conversion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FITTED, _ANCHORS, _NEAREST, _BINS, _FEWEST_PAIRS = 500, 2000, 6, 20, 15
# The vertical scales, each with a coordinate of observations that measures the same.
_SAME_HEIGHTS = {("lnp", "pressure"), ("Pa", "pressure"), ("m", "altitude"), ("m", "depth")}


class Covariances(NamedTuple):
    """Means over the pairs in each bin of distance, in the set's units squared."""

    km: np.ndarray
    empirical: np.ndarray
    model: np.ndarray
    expected: np.ndarray
    """The model's, once the trend is removed."""
    pairs: int
    units: str | None
    has_trend: bool
    omissions: list[str]

    @classmethod
    def of(cls, subject: Subject, name: str) -> "Covariances | None":
        """None if the analysis had no such covariance, or if the feedback cannot show it."""
        own, settings = subject.observed(name)[1], subject.settings
        text, field = str(settings.get("correlation")), subject.layout.fields.get(own.variable)
        if "Matern(" not in text or not settings.get("static_weight") or own.retrieval or own.sensitivities:
            return None
        if field is None or is_parameter(field) or field.turn:
            return None
        correlation = placed_on(from_text(text), field.horizontal)
        rows, points, lacking = _points(own, correlation.correlation, field.units)
        deviation = _deviation(own, rows, correlation, points, lacking, settings, field.units)
        if deviation is None or not len(rows):
            return None
        sample = _Sample(correlation, points, deviation, own.error[rows], departures(own)["prior"][rows])
        pairs = sample.pairs(own.dataset["cycle"].values[rows] if subject.cycles is not None else 0 * rows)
        if pairs.shape[1] < 3 * _FEWEST_PAIRS:
            return None
        means, count = _binned(pairs)
        if len(means) < 3:
            return None
        has_trend = len(correlation.materns) < len(correlation.correlation.terms)
        km, empirical, model, expected = means.T
        omissions = list(_omissions(settings, lacking))
        return cls(km, empirical, model, expected, count, own.units, has_trend, omissions)

    @property
    def caption(self) -> str:
        meaning = (
            "The dots should follow the solid line, which allows for what fitting a trend takes from the "
            "errors."
            if self.has_trend
            else "The dots should follow the line."
        )
        chance = (
            "Few stations scatter them by chance, and a scale near the domain's size shifts them together."
        )
        return " ".join([meaning, chance, *self.omissions])

    def figure(self, name: str) -> "Figure":
        figure, (axes,) = new_figure(f"{name}: covariance of {self.pairs:,} pairs", (7.4, 3.8))
        model = "part of the model" if self.omissions else "model"
        less = ", trend removed" * self.has_trend
        axes.axhline(0, color=MUTED, linewidth=0.8)
        if self.has_trend:
            axes.plot(self.km, self.model, "--", color=ANALYSIS, linewidth=1, label="Matérn terms")
        axes.plot(self.km, self.expected, color=ANALYSIS, label=model + less)
        axes.plot(self.km, self.empirical, "o", color=PRIOR, markersize=5, label="innovations" + less)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(lambda km, _: f"{km:g}")
        is_narrow = bool(self.km[-1] < 30 * self.km[0])
        axes.xaxis.set_minor_formatter(lambda km, _: f"{km:g}" * (is_narrow and f"{km:e}"[0] in "25"))
        squared = f"{self.units} squared" if self.units not in (None, "", "1") else None
        chart(axes, x="distance (km)", y=with_units("covariance", squared))
        return figure


def _omissions(settings: Mapping[str, Any], lacking: list[str]) -> Iterator[str]:
    if (weight := float(settings["static_weight"])) < 1:
        yield f"The model is drawn without the ensemble's share, whose weight is {1 - weight:.2g}."
    if lacking:
        yield (
            f"The feedback lacks {' and '.join(lacking)}, so the model is drawn as if all observations were "
            "alike in that, and the dots keep what depends on it."
        )
    if settings.get("error_correlation"):
        yield "Correlated observation errors are in the dots, but not in the model."


def _conversion(source: str | None, target: str | None) -> tuple[float, float]:
    """NaN for units that only an operator relates."""
    with suppress(InputError):
        return conversion(source, target) if source and target and source != target else (1.0, 0.0)
    return np.nan, np.nan


def _column(own: ObservationSet, name: str, state_units: str | None) -> np.ndarray | None:
    if name in ("latitude", "longitude"):
        return np.asarray(getattr(own, name))
    if name == BACKGROUND:
        scale, offset = _conversion(own.units, state_units)
        return np.asarray(own.dataset["prior_mean"].values * scale + offset)
    if name == ELEVATION:  # A value that was brought to the model's ground is at its elevation.
        return None if ELEVATION_OFFSET in own.dataset.variables else station_elevation(own)
    return Columns(own.dataset).numbers(name) if name in own.dataset.variables else None


def _points(
    own: ObservationSet, correlation: Correlation, state_units: str | None
) -> tuple[np.ndarray, Points, list[str]]:
    """The rows to show and their places, and the names of what most of them lack, which is NaN."""
    scales, names = scales_of(correlation), fields_of(correlation)
    wanted = [(name, _column(own, name, state_units)) for name in names]
    height = seconds = None
    if own.vertical is not None and (scales.vertical_unit, own.vertical_kind) in _SAME_HEIGHTS:
        with np.errstate(invalid="ignore", divide="ignore"):
            height = np.log(own.vertical) if scales.vertical_unit == "lnp" else own.vertical
    if own.time is not None:
        seconds = (own.time - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    wanted += [("height", height), ("time", seconds)]
    matters = [*(True for _ in names), scales.vertical < np.inf, scales.time < np.inf and seconds is not None]
    shown = scored(own, False)[0] & np.isfinite(departures(own)["prior"] + own.latitude + own.longitude)
    columns, lacking, kept = np.full((own.size, len(wanted)), np.nan), [], shown.copy()
    for number in np.flatnonzero(matters):
        name, values = wanted[number]
        if values is None or 2 * np.isfinite(values[shown]).sum() <= shown.sum():
            lacking.append(name)
        else:
            columns[:, number] = values
            kept &= np.isfinite(values)
    rows = np.flatnonzero(kept)
    place = own.latitude[rows], own.longitude[rows], columns[rows, -2], columns[rows, -1]
    return rows, Points.at(*place, columns[rows, :-2]), lacking


def _deviation(
    own: ObservationSet,
    rows: np.ndarray,
    correlation: GridCorrelation,
    points: Points,
    lacking: list[str],
    settings: Mapping[str, Any],
    state_units: str | None,
) -> np.ndarray | None:
    """The static error at each row, weighted and in the set's units. None if it cannot be known."""
    weight, spread = float(settings["static_weight"]), own.dataset["prior_spread"].values[rows]
    unit_spread = np.sqrt(correlation.variance(points.covariates))
    terms = correlation.correlation.terms
    in_trend = {name for term in terms if isinstance(term, Trend) for name in term.fields}
    if weight == 1 and not in_trend.intersection(lacking):
        # The spread is then all static, and has been through H: it serves for a field of errors too.
        return np.asarray(spread / unit_spread)
    if own.variable in str(settings.get("log_space") or "").split():
        return None
    stated = str(settings.get("background_error"))
    by_variable = dict(each.rpartition(": ")[::2] for each in stated.split("; "))
    if not (parsed := number_and_unit(by_variable.get(own.variable) or by_variable.get("", ""))):
        return None
    deviation = np.sqrt(weight) * parsed[0] * abs(_conversion(parsed[1] or state_units, own.units)[0])
    # More than the whole spread tells of an operator that is not a change of units.
    return np.full(len(rows), deviation) if (deviation * unit_spread <= 1.01 * spread).all() else None


class _Sample(NamedTuple):
    """Observations with all that their pairs need. Each array has a row for each."""

    correlation: GridCorrelation
    points: Points
    deviation: np.ndarray
    error: np.ndarray
    innovation: np.ndarray

    def pairs(self, cycles: np.ndarray) -> np.ndarray:
        """(4, pair): the first four of `Covariances`. A pair lies in one cycle, which has its own trend."""
        random = np.random.default_rng(0)
        order = random.permutation(len(cycles))
        order = order[np.argsort(cycles[order], kind="stable")]
        groups = np.split(order, np.unique(cycles[order], return_index=True)[1][1:])
        most = int(np.clip(50_000 * len(groups) // len(order), 10, 200))
        chosen = random.permutation(len(groups))[:most]
        return np.hstack([self._within(groups[each], len(chosen)) for each in chosen])

    def _within(self, rows: np.ndarray, among: int) -> np.ndarray:
        """The pairs of one cycle among several. The rows are in a random order."""
        from scipy.spatial.distance import cdist

        # Pairs far apart in time would hide the decay with distance.
        slices = np.nan_to_num(self.points.seconds[rows] // scales_of(self.correlation.correlation).time)
        pairs = _sampled_pairs(self.points.vectors[rows], slices, among)
        # The trend is fitted to the first rows alone, so that its effect on the model is cheap and exact.
        fitted = min(len(rows), _FITTED)
        used = np.union1d(np.arange(fitted), pairs)
        rows, (i, j) = rows[used], np.searchsorted(used, pairs)
        points, sigma = Points(*(each[rows] for each in self.points)), self.deviation[rows]
        X = sigma[:, None] * self.correlation.trends(points.covariates)
        if fitted < X.shape[1] + 2:
            return np.empty((4, 0))
        fit = np.linalg.pinv(X[:fitted], 1e-10) if X.size else X[:fitted].T
        model, with_fit = np.zeros(len(i)), np.zeros_like(X)  # the second is the covariance with the fit
        with_fit[:fitted] = np.square(self.error[rows[:fitted], None]) * fit.T
        for term, at in zip(self.correlation.materns, self.correlation.coordinates(points), strict=True):
            at = np.nan_to_num(at)
            apart = np.linalg.norm(at[i] - at[j], axis=1)
            model += term.share * sigma[i] * sigma[j] * _matern(apart, term.smoothness)
            for part in np.array_split(np.arange(len(rows)), len(rows) // 1000 + 1) if X.size else ():
                near = _matern(cdist(at[part], at[:fitted]), term.smoothness)
                with_fit[part] += term.share * sigma[part, None] * (near @ (sigma[:fitted] * fit).T)
        half = with_fit - X @ (fit @ with_fit[:fitted]) / 2
        expected = model - (X[i] * half[j] + X[j] * half[i]).sum(axis=1)
        residual = self.innovation[rows] - X @ (fit @ self.innovation[rows[:fitted]])
        km = EARTH_RADIUS_KM * np.linalg.norm(points.vectors[i] - points.vectors[j], axis=1)
        # Those at one place may share an instrument's error.
        return np.array([km, residual[i] * residual[j], model, expected])[:, km > 1e-3]


def _matern(r: np.ndarray, smoothness: float) -> np.ndarray:
    return np.asarray((1 + r * ((smoothness > 1) + r * ((smoothness > 2) / 3))) * np.exp(-r))


def _sampled_pairs(vectors: np.ndarray, slices: np.ndarray, among: int) -> np.ndarray:
    """(2, pair), each in one slice: all among the first, and the nearest in ever thinner samples."""
    from scipy.spatial import KDTree

    count = size = len(vectors)
    first = min(count, int(_FITTED / among**0.5))
    found, at = [np.array(np.triu_indices(first, 1))], np.column_stack([vectors, 4 * slices])
    while size > max(first, _NEAREST):
        tree = KDTree(at[:size], balanced_tree=False)
        nearest = tree.query(at[: min(size, _ANCHORS // among)], _NEAREST + 1)[1]
        found.append(np.sort([np.indices(nearest.shape)[0].ravel(), nearest.ravel()], axis=0))
        size //= 4
    i, j = np.divmod(np.unique(np.array([count, 1]) @ np.hstack(found)), count)
    return np.array([i, j])[:, (i != j) & (slices[i] == slices[j])]


def _binned(pairs: np.ndarray) -> tuple[np.ndarray, int]:
    """The means (bin, 4) and their count of pairs. The few pairs from rim to rim would be mostly noise."""
    km = pairs[0]
    ends = np.quantile(km, [min(0.1, max(0.001, 2 * _FEWEST_PAIRS / len(km))), 0.9])
    bins = int(np.clip(len(km) // (2 * _FEWEST_PAIRS), 4, _BINS))
    which = np.searchsorted(np.geomspace(ends[0], ends[1], bins), km)
    counts = np.bincount(which, minlength=bins)[:bins]
    sums, full = np.array([np.bincount(which, each, bins)[:bins] for each in pairs]), counts >= _FEWEST_PAIRS
    return (sums[:, full] / counts[full]).T, int(counts[full].sum())
