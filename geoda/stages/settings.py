"""The settings of one analysis, checked as far as they can be without its inputs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks
from geoda.errors import InputError
from geoda.kernels.table import EVERYWHERE, Cutoffs
from geoda.methods.choice import SINGLE_STATE
from geoda.methods.correlations import from_text, scales_of
from geoda.methods.inflation import Inflation, factor_varies
from geoda.methods.local import Transform, function_name
from geoda.methods.localization import GaspariCohn, cutoffs_of
from geoda.observations.times import as_times, iso

NEEDS_BOTH = (
    "A static covariance needs both background_error=, a standard deviation, and correlation=, such "
    "as geoda.GaspariCohn(cutoff='500 km')."
)


@dataclass(kw_only=True)
class Settings:
    """The keywords of `assimilate` and `optimal_interpolation`, which document them.

    They are checked when the settings are made, and those with a comment then take the form that it gives.
    """

    method: str | Transform
    localization: GaspariCohn | Mapping[str, GaspariCohn | None] | None = None
    variables: str | Iterable[str] | None = None
    inflation: Any = None  # an Inflation
    outlier: float | None = None
    window: Any = None  # None, or a start and an end as datetime64
    seed: int = 0
    huber: float | None = None
    operators: Any = None
    affects: Any = None  # a mapping, which may be empty
    error_factor: float | Mapping[str, float] = 1.0
    error_correlation: Any = None
    bounds: Any = None  # a mapping to pairs of floats, which may be infinite
    log_space: Any = None  # a tuple of names
    rotate: bool = False
    maps: bool = False
    background_error: Any = None
    correlation: Any = None  # None, a GaspariCohn or a Correlation
    neighbours: int | None = None
    buddy: float | None = None
    static_weight: Any = None  # a float: 0 without a static covariance, and 1 with nothing else
    covariance: Any = None  # a mapping, which may be empty
    totals: Any = None  # a mapping of mappings, which may be empty
    analysis_error: bool = False
    ensemble: Any = None

    def __post_init__(self) -> None:
        for each in (
            self.localization.values() if isinstance(self.localization, Mapping) else [self.localization]
        ):
            cutoffs_of(each, "localization")
        if not isinstance(self.inflation, Inflation):
            factor, meaning = (
                1.0 if self.inflation is None else self.inflation,
                "a geoda.Inflation, or a covariance factor such as 1.1",
            )
            self.inflation = Inflation(factor=checks.positive("inflation", factor, meaning))
        if self.outlier is not None:
            self.outlier = checks.positive("outlier", self.outlier, "a number of standard deviations")
        if self.buddy is not None:
            self.buddy = checks.positive("buddy", self.buddy, "a number of standard deviations")
        if self.neighbours is not None:
            self.neighbours = checks.whole("neighbours", self.neighbours, 4)
        self.correlation = from_text(self.correlation)
        if self.huber is not None:
            self.huber = checks.positive("huber", self.huber, "a number of standard deviations")
        self.rotate, self.maps = checks.switch("rotate", self.rotate), checks.switch("maps", self.maps)
        self.analysis_error = checks.switch("analysis_error", self.analysis_error)
        self.analysis_error |= self.single_state and self.maps  # The spread reduction needs it.
        self.affects = self.affects or {}
        if not isinstance(self.affects, Mapping):
            raise InputError(
                f"affects= takes variables by set, such as {{'stations': ['t2m']}}; found {self.affects!r}."
            )
        self.window = None if self.window is None else _window(self.window)
        self.seed = checks.whole("seed", self.seed)
        self.bounds = _bounds({} if self.bounds is None else self.bounds)
        self.log_space = tuple(checks.names("log_space", self.log_space or []))
        self.covariance, self.totals = (
            {} if self.covariance is None else self.covariance,
            _totals(self.totals),
        )
        if not isinstance(self.covariance, Mapping):
            raise InputError(
                f"covariance= takes a matrix by parameter, such as {{'scale': matrix}}; found "
                f"{type(self.covariance).__name__}."
            )
        self.static_weight = self._checked_static_weight()
        self.error_factor = _error_factor(self.error_factor)

    @property
    def single_state(self) -> bool:
        return self.method == SINGLE_STATE

    @property
    def uniform_inflation(self) -> float:
        """The factor if it is one number, which the solvers apply. Any other is applied to the prior."""
        return 1.0 if factor_varies(self.inflation) else float(self.inflation.factor)

    @property
    def static_cutoffs(self) -> Cutoffs:
        return scales_of(self.correlation) if self.static_weight and self.correlation else EVERYWHERE

    def _checked_static_weight(self) -> float:
        static, weight = self.background_error is not None or bool(self.covariance), self.static_weight
        ensemble = not self.single_state or self.ensemble is not None
        if (self.correlation is not None and not static) or not (static or ensemble):
            raise InputError(NEEDS_BOTH)
        if self.correlation is not None:
            scales_of(self.correlation)
        if static and ensemble:
            return 0.5 if weight is None else checks.share("static_weight", weight)
        if weight is not None and checks.share("static_weight", weight) != static:
            lacking = "ensemble=" if static else "background_error= and correlation="
            raise InputError(
                f"static_weight= blends a static covariance with an ensemble's, so it needs {lacking}."
            )
        return float(static)

    def recorded(self) -> dict[str, str | float | None]:
        """As attributes of an output file. None is left out."""
        inflation = self.inflation
        tapers = {name: getattr(self.localization, name, None) for name in ("cutoff", "vertical", "time")}
        return {
            "method": function_name(self.method) if callable(self.method) else self.method,
            "cutoff": tapers["cutoff"],
            "vertical_cutoff": tapers["vertical"],
            "time_cutoff": _text(tapers["time"]),
            "localization": str(dict(self.localization)) if isinstance(self.localization, Mapping) else None,
            "inflation": _amounts(inflation.factor),
            "additive_inflation": _amounts(inflation.additive),
            "additive_correlation": _text(inflation.additive_correlation),
            "adaptive_inflation": inflation.adaptive or None,
            "rtpp": inflation.rtpp or None,
            "rtps": inflation.rtps or None,
            "capped_inflation": None if inflation.capped == 1 else inflation.capped,
            "rotate": "true" if self.rotate else None,
            "background_error": _amounts(self.background_error),
            "covariance": " ".join(self.covariance) or None,
            "correlation": _text(self.correlation),
            "static_weight": None
            if self.correlation is None and not self.static_weight
            else self.static_weight,
            "error_factor": None if self.error_factor == 1 else _amounts(self.error_factor),
            "error_correlation": _text(self.error_correlation),
            "affects": _text(self.affects),
            "bounds": _text(self.bounds),
            "log_space": " ".join(self.log_space) or None,
            "outlier": self.outlier,
            "buddy": self.buddy,
            "neighbours": self.neighbours,
            "huber": self.huber,
            "window": self.window and "/".join(iso(end) for end in self.window),
            "seed": self.seed,
        }


def _text(setting: Any) -> str | None:
    return str(setting) if setting else None


def _amounts(given: Any) -> str | float | None:
    if isinstance(given, Mapping):
        return "; ".join(f"{name}: {_amounts(each)}" for name, each in given.items())
    if given is None or isinstance(given, str):
        return given
    return float(given) if isinstance(given, Real) else "a field"


def _totals(given: Any) -> dict[str, dict[str, Any]]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(each, Mapping) and len(each) for each in given.values()
    ):
        raise InputError(
            "totals= takes, by each total's name, the weights of its variables, such as "
            "{'UK': {'flux': area * in_uk}}."
        )
    for name, weights in ((name, each) for name, own in given.items() for each in own.values()):
        if not isinstance(weights, Real | xr.DataArray):
            raise InputError(
                f"The weights of the total {name!r} must be a number or a DataArray, whose dimensions have "
                f"names; found {type(weights).__name__}."
            )
    return {str(name): dict(each) for name, each in given.items()}


def _error_factor(given: Any) -> float | dict[str, float]:
    checked = partial(checks.positive, "error_factor", meaning="a factor on the observations' errors")
    return (
        {name: checked(each) for name, each in given.items()}
        if isinstance(given, Mapping)
        else checked(given)
    )


def _bounds(given: Any) -> dict[str, tuple[float, float]]:
    try:
        bounds = {
            name: (-np.inf if low is None else float(low), np.inf if high is None else float(high))
            for name, (low, high) in given.items()
        }
    except (AttributeError, TypeError, ValueError):
        bounds = None
    if bounds is None or not all(low < high for low, high in bounds.values()):
        raise InputError(
            f"bounds= takes two limits by variable, such as {{'ch4': (0, None)}}; found {given!r}."
        )
    return bounds


def _window(given: Any) -> tuple[np.datetime64, np.datetime64]:
    try:
        start, end = map(instant, given)
    except (TypeError, ValueError):
        raise InputError(
            "window= takes a start and an end, year first, such as ('2024-01-31T21:00', '2024-02-01T03:00'); "
            f"found {given!r}."
        ) from None
    if not start < end:
        raise InputError(f"window= must start before it ends; found {given!r}.")
    return start, end


def instant(given: Any) -> np.datetime64:
    """In UTC. Text is read as ISO 8601 only, since 01/02/2024 has two meanings."""
    if hasattr(given, "values"):
        given = given.values[()]
    if isinstance(given, Real) and not isinstance(given, np.datetime64):
        raise TypeError(given)
    try:
        return as_times([given])[0]
    except InputError:
        raise ValueError(given) from None
