"""The likelihood of a covariance, given the innovations, and its maximum.

Each innovation is weighed given those before it in a random order: all of them, or for many observations the
nearest, which is Vecchia's approximation. Fisher scoring finds the maximum, as in Guinness (2021), Statistics
and Computing 31, 25.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geoda.engine.runners import one_blas_thread
from geoda.errors import InputError
from geoda.kernels.table import EVERYWHERE, Cutoffs, ObservationTable
from geoda.methods.correlations import Correlation, GridCorrelation, Matern, Points, Trend
from geoda.methods.covariates import ELEVATION
from geoda.methods.kriging import FEW_NEIGHBOURS, Kriging, Search, Sites, Whitened, points_of

MOST_EXACT_FIT, _MOST_WEIGHED = 600, 3000
_GUESS_SPREAD = 1.5  # of the logarithm of each number about its first guess. It steadies a small network.
_HEAVY_TAIL = 3.5  # Beyond so many standard deviations the loss grows only as a logarithm.
_STEP, _LONGEST_STEP, _MOST_STEPS, _SETTLED = 1e-4, 1.5, 20, 0.1


@dataclass(frozen=True)
class Model:
    """A form of covariance, with the logarithms of its numbers.

    Those are, by name and by the number of the scale or set: a variance in the variable's units, a length in
    km, scales in elevation (m) and time (h), the stretch along two diagonals, and a factor on a set's errors.
    An ensemble adds a factor on its covariance, and its cutoffs.
    """

    smoothness: tuple[float, ...]
    """Of each scale. Empty for a single Gaspari-Cohn function, whose length is its cutoff."""
    logs: Mapping[tuple[str, int], float]
    guesses: Mapping[tuple[str, int], float]
    trend: Trend | None = None

    def number(self, name: str, index: int = 0, absent: float = 0.0) -> float:
        return float(np.exp(self.logs[name, index])) if (name, index) in self.logs else absent

    def including(self, index: int = 0, **numbers: float) -> "Model":
        """With these numbers added, or guessed anew."""
        new = {(name, index): float(np.log(each)) for name, each in numbers.items()}
        return replace(self, logs={**self.logs, **new}, guesses={**self.guesses, **new})

    @property
    def variance(self) -> float:
        """Of all the scales together."""
        return sum(self.number("variance", n) for n in range(len(self.smoothness) or 1))

    def correlation(self, unit: float = 1.0, digits: int = 17) -> Correlation:
        """For a background error whose square is `unit`."""

        def short(value: float) -> float:
            return float(f"{value:.{digits}g}")

        def text(value: float, unit: str) -> str:
            return f"{str(short(value)).removesuffix('.0')} {unit}"

        x, y = (self.logs.get(("stretch", n), 0.0) for n in (0, 1))
        stretch, terms = np.exp(np.hypot(x, y)), list[Correlation]()
        for n, smoothness in enumerate(self.smoothness):
            km, hours, metres = (self.number(name, n) for name in ("length", "time", ELEVATION))
            terms.append(
                Matern(
                    length=text(km * stretch, "km"),
                    smoothness=smoothness,
                    share=short(self.number("variance", n) / unit),
                    across=text(km / stretch, "km") if stretch > 1 else None,
                    bearing=short(np.degrees(np.arctan2(y, x)) / 2 % 180),
                    time=text(hours, "h") if hours else None,
                    fields={ELEVATION: short(metres)} if metres else {},
                )
            )
        if self.trend:
            own = self.trend.fields.items()
            fields = {name: (centre, short(scale * unit**0.5)) for name, (centre, scale) in own}
            terms.append(Trend(share=short(self.trend.share / unit), fields=fields))
        return sum(terms[1:], terms[0])


@dataclass(frozen=True, eq=False)
class Innovations:
    """The observations of one variable, in a random order."""

    table: ObservationTable
    """Its `static` is the response to one unit of the variable."""
    set_of: np.ndarray
    fields: Mapping[str, np.ndarray]
    centre: tuple[float, float] | None

    def take(self, rows: np.ndarray) -> "Innovations":
        fields = {name: each[rows] for name, each in self.fields.items()}
        return Innovations(self.table.take(rows), self.set_of[rows], fields, self.centre)

    @cached_property
    def values(self) -> np.ndarray:
        """In the variable's units."""
        return np.asarray(self.table.innovation / self.table.static[:, 0])

    @cached_property
    def _points(self) -> Points:
        return points_of(self.table)

    def under(self, model: Model) -> tuple[Sites, np.ndarray, np.ndarray]:
        """The sites, the innovations over the model's errors, and the factors on the stated errors."""
        factors = np.array([model.number("error", n, 1.0) for n in range(self.set_of.max() + 1)])[self.set_of]
        correlation: GridCorrelation | Cutoffs = Cutoffs(model.number("length"))
        if model.smoothness:
            correlation = GridCorrelation(model.correlation(), self.centre or (0.0, 0.0))
        weight, taper, ensemble = 1.0, EVERYWHERE, model.number("ensemble")
        if ensemble:
            weight, taper = (
                0.5,
                Cutoffs(model.number("cutoff"), time=3600 * model.number("duration", 0, np.inf)),
            )
        kriging, table = Kriging(correlation, weight, taper), self.table
        covariates = np.column_stack(
            [np.empty((len(table), 0)), *(self.fields[name] for name in kriging.fields)]
        )
        error = np.sqrt((1.0 if model.smoothness else model.variance) / weight)
        sites = kriging.sites(
            self._points._replace(covariates=covariates),
            table.static * (error / factors[:, None]),
            table.anomalies * (np.sqrt(2 * ensemble) / factors[:, None]),
        )
        return sites, table.innovation / factors, factors


class _Weighed(NamedTuple):
    loss: float
    residual: np.ndarray
    deviation: np.ndarray


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of some innovations. Many are weighed by a sample, given the neighbours that one model gave them."""

    innovations: Innovations
    rows: np.ndarray | None = None
    picks: np.ndarray | None = None

    @classmethod
    def of(cls, innovations: Innovations, model: Model) -> "Likelihood":
        size = len(innovations.table)
        if size <= MOST_EXACT_FIT:
            return cls(innovations)
        # The early ones lie far apart and the late ones close, so this sample weighs all distances alike.
        spread = np.geomspace(_MOST_WEIGHED / 6, size - 1, _MOST_WEIGHED * 5 // 6).astype(int)
        rows = np.union1d(np.arange(size if size <= _MOST_WEIGHED else _MOST_WEIGHED // 6), spread)
        picks = Search(innovations.under(model)[0]).before(rows, FEW_NEIGHBOURS)
        used = np.union1d(rows, picks[picks >= 0])
        picks = np.where(picks < 0, -1, np.searchsorted(used, picks))
        return cls(innovations.take(used), np.searchsorted(used, rows), picks)

    def whitened(self, model: Model) -> tuple[Whitened, np.ndarray]:
        """That, and the factors on the errors of those that are weighed."""
        sites, d, factors = self.innovations.under(model)
        if self.rows is None or self.picks is None:
            return Whitened.exactly(sites, d[:, None])[0], factors
        return Whitened.given(self.picks, self.rows, sites, d[:, None]), factors[self.rows]

    def _weighed(self, model: Model) -> _Weighed:
        try:
            whitened, factors = self.whitened(model)
        except InputError:  # singular
            return _Weighed(np.inf, np.empty(0), np.empty(0))
        (b, covariance), deviation = whitened.trend(1), whitened.deviation * factors
        z = whitened.right[:, 0] - (whitened.right[:, 1:] * b.T).sum(axis=1)
        tail = np.maximum(np.abs(z) / _HEAVY_TAIL, 1.0)
        loss = (np.square(z / tail) / 2 + _HEAVY_TAIL**2 * np.log(tail) + np.log(deviation)).sum()
        loss += (np.square(b).sum() - np.linalg.slogdet(covariance)[1]) / 2
        loss += (
            sum((each - model.guesses[key]) ** 2 for key, each in model.logs.items()) / 2 / _GUESS_SPREAD**2
        )
        return _Weighed(float(loss), z / tail * deviation, deviation)

    def loss(self, model: Model) -> float:
        """Minus the logarithm of the likelihood, but for a constant."""
        return self._weighed(model).loss

    def maximised(self, model: Model, to_beat: float = np.inf) -> tuple[Model, float]:
        """The best model of this form, and its loss. It gives up once `to_beat` is out of reach."""

        def moved(step: np.ndarray) -> Model:
            return replace(
                model, logs={key: each + step[n] for n, (key, each) in enumerate(model.logs.items())}
            )

        now, size = self._weighed(model), len(model.logs)
        for _ in range(_MOST_STEPS):
            near = [self._weighed(moved(step)) for step in _STEP * np.eye(size)]
            if not np.isfinite([each.loss for each in (now, *near)]).all():
                break
            gradient = np.array([each.loss - now.loss for each in near]) / _STEP
            of_mean = np.array([(each.residual - now.residual) / now.deviation for each in near]) / _STEP
            of_spread = np.array([np.log(each.deviation / now.deviation) for each in near]) / _STEP
            with one_blas_thread():
                information = (
                    of_mean @ of_mean.T + 2 * of_spread @ of_spread.T + np.eye(size) / _GUESS_SPREAD**2
                )
                step = -np.linalg.solve(information, gradient)
            if (promised := -(gradient * step).sum() / 2) < _SETTLED or now.loss - 4 * promised - 2 > to_beat:
                break
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
            trials = (moved(step / 3**shrinking) for shrinking in range(4))
            better = next(
                ((each, own) for each in trials if (own := self._weighed(each)).loss < now.loss), None
            )
            if better is None:
                break
            gain, (model, now) = now.loss - better[1].loss, better
            if gain < _SETTLED:
                break
        return model, now.loss
