"""Ensemble data assimilation for xarray."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geoda._version import __version__
from geoda.errors import GeodaError, GeodaWarning, InputError

if TYPE_CHECKING:
    from geoda import diagnostics, kalman, models, plots, prepare
    from geoda.analysis import assimilate, optimal_interpolation
    from geoda.cycling.loop.running import Run, run
    from geoda.cycling.storage.opening import open_run
    from geoda.io.footprints import open_footprints
    from geoda.io.observations import open_observations
    from geoda.io.states.ensembles import open_ensemble
    from geoda.methods.correlations import Matern, Trend
    from geoda.methods.inflation import Inflation
    from geoda.methods.localization import GaspariCohn
    from geoda.methods.observation_errors import ErrorCorrelation
    from geoda.methods.perturbation import perturb
    from geoda.observation_impact import Impact, impact
    from geoda.observations.constructors import (
        column_observations,
        linear_observations,
        point_observations,
        profile_observations,
    )
    from geoda.observations.status import Status
    from geoda.operators.observe import observe
    from geoda.report.page import write_report
    from geoda.result import Result
    from geoda.state.annotations import annotate
    from geoda.state.areas import area_weights
    from geoda.tuning.result import Tuning
    from geoda.tuning.tuner import tune

# Imported on first use, so that `geoda --help` does not wait for xarray and numba.
_HOMES = {
    "ErrorCorrelation": "methods.observation_errors",
    "GaspariCohn": "methods.localization",
    "Impact": "observation_impact",
    "Inflation": "methods.inflation",
    "Matern": "methods.correlations",
    "Result": "result",
    "Run": "cycling.loop.running",
    "Status": "observations.status",
    "Trend": "methods.correlations",
    "Tuning": "tuning.result",
    "annotate": "state.annotations",
    "area_weights": "state.areas",
    "assimilate": "analysis",
    "column_observations": "observations.constructors",
    "impact": "observation_impact",
    "linear_observations": "observations.constructors",
    "observe": "operators.observe",
    "open_ensemble": "io.states.ensembles",
    "open_footprints": "io.footprints",
    "open_observations": "io.observations",
    "open_run": "cycling.storage.opening",
    "optimal_interpolation": "analysis",
    "perturb": "methods.perturbation",
    "point_observations": "observations.constructors",
    "profile_observations": "observations.constructors",
    "run": "cycling.loop.running",
    "tune": "tuning.tuner",
    "write_report": "report.page",
}

__all__ = [
    "ErrorCorrelation",
    "GaspariCohn",
    "GeodaError",
    "GeodaWarning",
    "Impact",
    "Inflation",
    "InputError",
    "Matern",
    "Result",
    "Run",
    "Status",
    "Trend",
    "Tuning",
    "__version__",
    "annotate",
    "area_weights",
    "assimilate",
    "column_observations",
    "diagnostics",
    "impact",
    "kalman",
    "linear_observations",
    "models",
    "observe",
    "open_ensemble",
    "open_footprints",
    "open_observations",
    "open_run",
    "optimal_interpolation",
    "perturb",
    "plots",
    "point_observations",
    "prepare",
    "profile_observations",
    "run",
    "tune",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in ("diagnostics", "kalman", "models", "plots", "prepare"):
        return import_module(f"geoda.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'geoda' has no attribute {name!r}")
    found = globals()[name] = getattr(import_module(f"geoda.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return list(__all__)
