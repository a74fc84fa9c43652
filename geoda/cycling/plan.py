"""A configuration made ready to run: its windows, its sources, and the analysis that each window gets."""

import inspect
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks, models
from geoda.analysis import Totals, assimilate, optimal_interpolation
from geoda.cycling import states, totals, values
from geoda.cycling.config import under
from geoda.cycling.inputs import reach
from geoda.cycling.inputs.observations import SetSource
from geoda.cycling.inputs.priors import PriorSource
from geoda.cycling.schema import BY_SET, Config, Prior
from geoda.cycling.windows import Window, windows_of
from geoda.errors import InputError, warn
from geoda.io.paths import unused_name
from geoda.io.totals import read_covariance, read_totals
from geoda.methods.choice import METHODS, SINGLE_STATE, checked_method
from geoda.methods.gains import Gains
from geoda.methods.inflation import Inflation
from geoda.methods.variables import updated_fields
from geoda.observations.status import Status
from geoda.observations.table import read_set
from geoda.operators.functions import parameters_read
from geoda.result import Result
from geoda.state.layout import describe
from geoda.state.parameters import with_parameters


@dataclass(frozen=True)
class Plan:
    """A checked configuration, with the sources of its inputs and the keywords of its analyses."""

    config: Config
    base: Path
    prior: PriorSource
    ensemble: PriorSource | None
    sets: dict[str, SetSource]
    keywords: dict[str, Any]  # of the analysis; those by set may name sets that a window lacks
    inflation: Inflation
    twin: Any
    gains: Gains = field(default_factory=Gains, compare=False)

    @classmethod
    def of(cls, config: Config, base: Path) -> tuple["Plan", list[Window]]:
        """The plan and its windows. `base` is the folder that paths start from."""
        cycled = config.model is not None or config.twin is not None
        windows = windows_of(config.period, cycled=cycled) if config.period else []
        _require_coherent(config)
        analysis, twin, prior = config.analysis, None, config.prior
        if config.twin is not None:
            known = [name for name in inspect.signature(models.tracer_twin).parameters if name != "start"]
            checks.require_known("twin", config.twin, known, "its keys")
            with under("twin"):
                twin = models.tracer_twin(start=windows[0].start, **config.twin)
            prior = prior or Prior(state=twin.prior)
        assert prior is not None
        padded = windows_of(config.period, padded=True, cycled=cycled) if config.period else []
        sources = [
            SetSource(table, base, n, twin, padded, cycled) for n, table in enumerate(config.observations, 1)
        ]
        names, sets = [source.name for source in sources], dict[str, SetSource]()
        for name, source in zip(names, sources, strict=True):
            sets[unused_name(name, [*names, *sets]) if name in sets else name] = source
        seed = analysis.seed or 0
        ensemble = analysis.ensemble and PriorSource(analysis.ensemble, base, seed, "analysis.ensemble")
        with under("analysis.inflation"):
            inflation = values.built(analysis.inflation, base) if analysis.inflation else Inflation()
        keywords = _keywords(config, base, sets)
        priors = PriorSource(prior, base, seed, first=windows[0] if windows else None)
        return cls(config, base, priors, ensemble, sets, keywords, inflation, twin), windows

    @property
    def cycles(self) -> bool:
        """Whether a model carries each analysis to the next window."""
        return self.config.model is not None or self.twin is not None

    def observations(self, window: Window | None, state: xr.Dataset) -> list[xr.Dataset]:
        """The prepared sets that have records in a window."""
        sets = []
        for name, source in self.sets.items():
            if absent := list(source.missing(window)):
                more = f" and {len(absent) - 1} more" if len(absent) > 1 else ""
                warn(f"The observations {name!r} lack {absent[0]}{more}.")
            if (own := source.of_window(window)) is None or not own.sizes.get("obs", 1):
                continue
            if source.footprints is not None:
                with under(f"{source.key}.footprints"):
                    own = source.footprints.joined(own.assign_attrs(name=name), state)
            if source.table.prepare is not None:
                with under(f"{source.key}.prepare"):
                    steps = values.built(source.table.prepare, self.base)
                    own = steps.apply(
                        own, state, window=self.keywords.get("window"), operators=self._operators([own])
                    )
            sets.append(own.assign_attrs(name=name))
        return sets

    def analyse(
        self,
        window: Window | None,
        prior: xr.Dataset,
        sets: Sequence[xr.Dataset],
        inflation: Inflation | None = None,
        parameters: Collection[str] = (),
    ) -> Result:
        """One window's analysis of its `sets`.

        `inflation` replaces the configuration's, as an adapted one does. The `parameters` are updated even
        if no set reads them.
        """
        given = dict(self.keywords)
        present = [each.attrs["name"] for each in sets]
        for key in BY_SET:
            if isinstance(given.get(key), dict):
                given[key] = {name: given[key][name] for name in present if name in given[key]}
        if not sets and isinstance(given.get("localization"), dict):
            given["localization"] = next(iter(self.keywords["localization"].values()))
        if "operators" in given:
            given["operators"] = self._operators(sets)
        if window is not None:
            given["window"] = _holding(window, sets)
        with under("analysis"):
            if "totals" in given:
                given["totals"] = (
                    totals.of_window(self.totals(prior), prior, window, at_end=self.cycles)
                    if window
                    else read_totals(given["totals"], prior, self.base)
                )
            if given.get("method", SINGLE_STATE) == SINGLE_STATE and describe(prior).member_dim is None:
                return self._interpolate(window, prior, sets, given)
            if "localization" not in given:
                raise InputError(
                    'needs a localization, such as {cutoff = "1000 km"}, or "none" for a global one.'
                )
            _require_keys_of(assimilate, given | ({"ensemble": True} if self.ensemble else {}), "an ensemble")
            if window is not None:
                given["seed"] = values.seed_for(given.get("seed"), "analysis", window.number)
            if parameters and "variables" not in given:
                given["variables"] = _variables(prior, parameters, sets, given.get("operators", {}))
            return assimilate(prior, sets, **given, inflation=inflation or self.inflation)

    def totals(self, state: xr.Dataset) -> Totals:
        """The weights that analysis.totals gives, for one time of a state like this."""
        given = self.keywords.get("totals")
        return read_totals(given, states.timeless(state), self.base) if given else {}

    def warn_of_uncovered(self, window: Window, sets: Sequence[xr.Dataset], result: Result) -> None:
        """Say how to cover the periods and sensitivities that the window's states did not."""
        lag = self.config.analysis.lag if self.cycles else None
        for each in filter(reach.reaches_back, sets):
            status = result.feedback[each.attrs["name"]]["status"].values
            if (rows := np.flatnonzero(status == Status.OUTSIDE_TIMES)).size:
                warn(reach.advice(each, rows, window, lag))

    def _interpolate(
        self, window: Window | None, background: xr.Dataset, sets: Sequence[xr.Dataset], given: dict[str, Any]
    ) -> Result:
        given = {key: value for key, value in given.items() if key not in ("method", "seed")}
        if self.ensemble is None and not given.keys() & {"background_error", "correlation", "covariance"}:
            raise InputError(
                "The prior has no members. Give prior.files a file for each, name their dimension with "
                "prior.member_dim, or make some with prior.perturb. To analyse the one state, set "
                "background_error and correlation."
            )
        _require_keys_of(optimal_interpolation, given, "a single state")
        if self.ensemble is not None:
            given["ensemble"] = self.ensemble.perturbed(
                self.ensemble.opened(window.dates if window else {}), 0
            )
        if (table := self.config.analysis.inflation) is not None:
            given["inflation"] = table.factor if table.model_fields_set == {"factor"} else self.inflation
        return optimal_interpolation(background, sets, **given)

    def _operators(self, sets: Sequence[xr.Dataset]) -> dict[str, Any]:
        observed = {str(name) for each in sets for name in each["variable"].values.ravel()[:1]}
        return {name: each for name, each in self.keywords.get("operators", {}).items() if name in observed}


def _holding(window: Window, sets: Sequence[xr.Dataset]) -> tuple[np.datetime64, np.datetime64]:
    """The window's limits, widened for periods that belong to it but are stamped with a time outside."""
    start, end = window.start, window.end
    for each in map(read_set, sets):
        if each.periods and each.time is not None:
            tick, times = np.timedelta64(1, "s"), each.time[~np.isnat(each.time) & ~each.within(start, end)]
            start, end = min([start, *(times - tick)]), max([end, *(times + tick)])
    return start, end


def _variables(
    prior: xr.Dataset, parameters: Collection[str], sets: Sequence[xr.Dataset], operators: dict[str, Any]
) -> list[str] | None:
    """What is updated by default, and these parameters. None if they add nothing."""
    layout = describe(prior)
    if layout.fields.keys() >= {*parameters}:
        return None
    checked = [read_set(each) for each in sets]
    read = [*(name for each in checked for name in each.sensitivities), *parameters_read(operators, checked)]
    layout = with_parameters(layout, sorted({*parameters, *read}))
    return [field.name for field in updated_fields(prior, layout, None)]


def _require_keys_of(call: Any, given: dict[str, Any], prior: str) -> None:
    if unknown := given.keys() - inspect.signature(call).parameters.keys():
        raise InputError(f"{min(unknown)} does not apply when the prior is {prior}. Leave it out.")


def _require_coherent(config: Config) -> None:
    cycles, period = config.model is not None or config.twin is not None, config.period
    faults = {
        "[prior] is missing. Give its files.": config.prior is None and config.twin is None,
        "A model needs a [period] with start, end and window.": cycles and period is None,
        "period.centred is for offline runs: a model's analysis comes at the end of its window.": cycles
        and period is not None
        and period.centred,
        "analysis.lag needs a [model], since offline windows are independent.": config.analysis.lag
        and not cycles,
        "[parameters] need a [model]. Offline, update them as variables, with log_space.": config.parameters
        and not cycles,
        "analysis.window is for a single analysis; the [period] sets each window.": period is not None
        and config.analysis.window is not None,
        "output.restarts is for runs without a model, whose checkpoint holds its restarts.": cycles
        and config.output.restarts,
    }
    for message, found in faults.items():
        if found:
            raise InputError(message)


def _keywords(config: Config, base: Path, sets: dict[str, SetSource]) -> dict[str, Any]:
    analysis = config.analysis
    method = analysis.given().get("method", SINGLE_STATE)
    is_own = callable(method) or ":" in str(method)
    if not is_own and method not in (*METHODS, SINGLE_STATE):
        raise InputError(
            f"analysis.method must be one of {', '.join((*METHODS, SINGLE_STATE))}, or a function as "
            f"'file.py:name'; found {method!r}."
        )
    with under("analysis"):
        given = values.arguments(analysis, base, without=("lag", "inflation", "ensemble"))
        if "covariance" in given:
            given["covariance"] = read_covariance(given["covariance"], base)
        if is_own:
            given["method"] = checked_method(values.function_named(method, base))
        if positive := [name for name, each in config.parameters.items() if each.positive]:
            given["log_space"] = [*checks.names("log_space", given.get("log_space") or []), *positive]
        if "variables" in given:
            given["variables"] = [*checks.names("variables", given["variables"]), *config.parameters]
        given |= {
            key: checks.by_set(key, given[key], sets) for key in given.keys() & {"affects", "error_factor"}
        }

    own: dict[str, dict[str, Any]] = {key: {} for key in BY_SET}
    for name, source in sets.items():
        with under(source.key):
            # Building its preparation too finds a fault there before the run starts.
            others = source.table.model_fields_set - {*BY_SET, "prepare"}
            for key, each in values.arguments(source.table, base, without=others).items():
                if key in BY_SET and (each is not None or key == "localization"):
                    own[key][name] = each
    for key, by_set in own.items():
        if by_set:
            given[key] = (checks.by_set(key, given[key], sets) if key in given else {}) | by_set
    return given
