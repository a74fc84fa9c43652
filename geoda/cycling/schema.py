"""The tables and keys of a run's configuration.

Keys that stand for a library call are taken from its signature, so the two cannot drift apart.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, ClassVar, Literal

import xarray as xr
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    create_model,
)

from geoda.analysis import assimilate, optimal_interpolation
from geoda.cluster import Resources
from geoda.io.observations import open_observations
from geoda.io.states.ensembles import open_ensemble
from geoda.methods.correlations import Correlation, from_text
from geoda.methods.inflation import Inflation
from geoda.methods.localization import GaspariCohn
from geoda.methods.observation_errors import ErrorCorrelation
from geoda.methods.perturbation import perturb
from geoda.prepare import Preparation

# Keywords of the analysis that a set of observations can give for itself.
BY_SET = ("localization", "affects", "error_factor", "error_correlation")
_PLAIN = (str, int, float, bool, str | None, int | None, float | None, bool | None)


class Table(BaseModel):
    """A table of a configuration. It refuses unknown keys, and remembers which were given."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, arbitrary_types_allowed=True)
    # The library's class whose keywords the keys are, if the table stands for one.
    stands_for: ClassVar[type | None] = None
    # The keys that it needs in all but special cases, which messages list with the required ones.
    usual_keys: ClassVar[tuple[str, ...]] = ()

    def given(self, *, without: Collection[str] = ()) -> dict[str, Any]:
        """The keys that were set; the others keep the library's defaults."""
        return {key: getattr(self, key) for key in sorted(self.model_fields_set) if key not in without}


def _keys_of(*calls: Callable[..., Any], optional: bool = False) -> Any:
    """A table with a key for each keyword-only parameter of the calls."""
    keys: dict[str, Any] = {}
    for call in calls:
        for name, parameter in inspect.signature(call).parameters.items():
            if parameter.kind == parameter.KEYWORD_ONLY:
                default = parameter.default
                if default is parameter.empty:
                    default = None if optional else ...
                kind = parameter.annotation if parameter.annotation in _PLAIN else Any
                keys[name] = kind, default
    table = create_model(calls[0].__name__, __base__=Table, **keys)
    table.stands_for = calls[0] if isinstance(calls[0], type) else None
    return table


def _as_table(shorthand: str | None = None, *kinds: type) -> BeforeValidator:
    """Accepts the library's own object for a table, and a bare value for its one main key."""

    def convert(given: Any) -> Any:
        if isinstance(given, kinds):
            return {
                field.name: value
                for field in dataclasses.fields(given)  # type: ignore[arg-type]
                if field.init and (value := getattr(given, field.name)) is not None
            }
        if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
            return dict(given)
        return given if shorthand is None or given is None else {shorthand: given}

    return BeforeValidator(convert)


def _files_or(key: str) -> BeforeValidator:
    def convert(given: Any) -> Any:
        if isinstance(given, xr.Dataset | xr.DataArray) or callable(given):
            return {key: given}
        return dict(given) if isinstance(given, Mapping) else {"files": given}

    return BeforeValidator(convert)


_OUTLIER = inspect.signature(assimilate).parameters["outlier"].default
_LISTED = BeforeValidator(lambda given: list(given) if isinstance(given, list | tuple) else [given])
_OR_NONE = BeforeValidator(
    lambda given: None if isinstance(given, str) and given.lower() == "none" else given
)


class TaperTable(_keys_of(GaspariCohn)):  # type: ignore[misc]
    """The distances of a localization or a correlation."""


Taper = Annotated[TaperTable, _as_table("cutoff", GaspariCohn)]


def _terms_or_taper(given: Any, as_taper: ValidatorFunctionWrapHandler) -> Any:
    """A sum of `Matern` and `Trend` terms is kept as its text, which the library takes too."""
    return repr(terms) if isinstance(terms := from_text(given), Correlation) else as_taper(given)


TermsOrTaper = Annotated[Taper | None, WrapValidator(_terms_or_taper)]
Localization = Annotated[Taper | None, _OR_NONE]


class ErrorCorrelationTable(_keys_of(ErrorCorrelation)):  # type: ignore[misc]
    """The correlation of a set's errors."""


class PreparationTable(_keys_of(Preparation)):  # type: ignore[misc]
    """The steps of a set's `prepare`."""


class InflationTable(_keys_of(Inflation)):  # type: ignore[misc]
    """The inflation of the ensemble, as `analysis.inflation` gives it."""

    additive_correlation: Taper | None = None


class NoiseTable(_keys_of(perturb)):  # type: ignore[misc]
    """Random perturbations, as `prior.perturb` and `model.noise` add them."""

    usual_keys: ClassVar[tuple[str, ...]] = ("correlation",)
    correlation: TermsOrTaper = None  # Parameters without a position need none.


class PeriodTable(Table):
    """`[period]`: the run's start and end, and the length of its windows."""

    start: Any
    end: Any
    window: Any
    centred: bool = False


class Prior(_keys_of(open_ensemble)):  # type: ignore[misc]
    """`[prior]`, or `analysis.ensemble`: where the states are, and how to open and perturb them."""

    files: Any = None
    state: Any = None
    perturb: Annotated[list[NoiseTable], _LISTED] = Field(default_factory=list)
    ignore_time: bool = False

    def for_opening(self) -> dict[str, Any]:
        """The keys that are keywords of `open_ensemble`."""
        return self.given(without=("files", "state", "perturb", "ignore_time"))


class Model(Table):
    """`[model]`: a Python function or an external program that makes the forecasts."""

    function: Any = None
    options: dict[str, Any] = Field(default_factory=dict)
    batch: bool = False
    command: list[str] | None = None
    input: Annotated[list[str], _LISTED] = Field(default=["restart.nc"])
    output: Annotated[list[str], _LISTED] = Field(default=["forecast.nc"])
    text_files: Annotated[list[str], _LISTED] = Field(default_factory=list)
    time_limit: Any = None
    retries: int = Field(default=0, ge=0)
    steps: int = Field(default=1, ge=1)
    noise: Annotated[list[NoiseTable], _LISTED] = Field(default_factory=list)


class Parameter(Table):
    """One entry of `[parameters]`: how an estimated parameter is treated."""

    positive: bool = True
    relax: float = Field(default=0.0, ge=0, le=1)


class Footprints(Table):
    """A set's `footprints`: the files that give its H, and the variables of the state that they act on."""

    files: Annotated[list[Any], _LISTED]
    variable: str
    flux: Any = None
    boundary: str | None = None
    offset: float | str = 0.0


class Observations(_keys_of(open_observations, optional=True)):  # type: ignore[misc]
    """One `[[observations]]`: a set, with its preparation and its own settings of the analysis."""

    files: Any = None
    withheld: Any = None
    margin: Any = "3 h"
    data: Any = None
    twin: str | None = None
    footprints: Footprints | None = None
    prepare: Annotated[PreparationTable | None, _as_table(None, Preparation)] = None
    localization: Localization = None
    affects: Annotated[list[str], _LISTED] | None = None
    error_factor: float | None = Field(default=None, gt=0)
    error_correlation: Annotated[ErrorCorrelationTable | None, _as_table(None, ErrorCorrelation)] = None


class Analysis(_keys_of(assimilate, optimal_interpolation, optional=True)):  # type: ignore[misc]
    """`[analysis]`: the keywords of `assimilate` or `optimal_interpolation`, and the smoother's lag."""

    localization: Localization = None
    correlation: TermsOrTaper = None
    inflation: Annotated[InflationTable | None, _as_table("factor", Inflation)] = None
    error_correlation: Annotated[ErrorCorrelationTable | None, _as_table(None, ErrorCorrelation)] = None
    ensemble: Annotated[Prior, _files_or("state")] | None = None
    outlier: Annotated[float | None, _OR_NONE] = _OUTLIER
    operators: dict[str, Any] | None = None
    totals: dict[str, dict[str, Any]] | None = None
    lag: int = Field(default=0, ge=0)


class Cluster(_keys_of(Resources.checked)):  # type: ignore[misc]
    """`[cluster]`: where to compute."""


class OutputTable(Table):
    """`[output]`: the run's folder, and what is written there."""

    folder: Any = None
    format: Literal["netcdf", "zarr"] = "netcdf"
    members: bool = True
    compress: bool = False
    restarts: bool = False


class Config(Table):
    """A whole configuration."""

    period: PeriodTable | None = None
    prior: Annotated[Prior, _files_or("state")] | None = None
    model: Annotated[Model | None, _as_table("function")] = None
    twin: dict[str, Any] | None = None
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    observations: Annotated[list[Annotated[Observations, _files_or("data")]], _LISTED] = Field(
        default_factory=list
    )
    analysis: Analysis = Analysis()
    cluster: Cluster = Cluster()
    output: Annotated[OutputTable, _as_table("folder")] = OutputTable()
