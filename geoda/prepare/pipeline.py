"""All the steps in their fixed order, from settings that a command line or a file can give."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import xarray as xr

from geoda import checks
from geoda.errors import InputError
from geoda.observations.times import as_times
from geoda.operators.functions import Functions
from geoda.prepare.corrections import (
    MIN_COUNT,
    add_error,
    checked_error,
    checked_lapse_rate,
    correct_elevation,
    debiased,
)
from geoda.prepare.selecting import drop_duplicates, thinned, withhold
from geoda.prepare.spacing import Spacing
from geoda.prepare.superobservations import superobserved
from geoda.prepare.working_set import Names, WorkingSet
from geoda.state.distances import Duration

Step = Callable[[xr.Dataset], xr.Dataset]
_STEPS = {"withhold": "withhold_fraction", "bias": "bias", "thin": "thin", "superob": "superob"}
_SET_ASIDE = "geoda_set_aside"


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """Settings for the steps of `geoda.prepare`, which run in this order. A step left at None is skipped.

    Parameters
    ----------
    duplicates
        ``"drop"`` or ``"keep"``.
    withhold_fraction, withhold_seed
        See `withhold`. It comes early, so that withheld records enter no estimate and no mean.
    lapse_rate
        See `correct_elevation`.
    bias, bias_min_count
        See `remove_bias`: the columns that define its groups, or ``"all"`` for one offset.
    thin, thin_time, thin_vertical, thin_by
        See `thin`; the first is its spacing.
    superob, superob_correlation, superob_time, superob_vertical, superob_by
        See `superobserve`; the first is its spacing, or ``"grid"`` for the state's.
    representativeness
        See `add_error`. It comes last, so that averaging does not reduce it.
    """

    duplicates: str | None = None
    withhold_fraction: float | None = None
    withhold_seed: int | None = None
    lapse_rate: str | None = None
    bias: Names = None
    bias_min_count: int | None = None
    thin: str | None = None
    thin_time: Duration | None = None
    thin_vertical: str | None = None
    thin_by: Names = None
    superob: str | None = None
    superob_correlation: float | None = None
    superob_time: Duration | None = None
    superob_vertical: str | None = None
    superob_by: Names = None
    representativeness: float | str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            step = _STEPS.get(field.name.partition("_")[0])
            if step and getattr(self, step) is None and getattr(self, field.name) is not None:
                raise InputError(f"{field.name}= has no effect without {step}=; give both or neither")
        if self.superob is not None and self.superob_correlation is None:
            raise InputError(
                "superob= needs superob_correlation=, that between the errors of the records averaged: from "
                "0, where the error falls with the root of their number, to 1, where it does not fall"
            )
        self._steps(None, None)

    def apply(
        self,
        observations: xr.Dataset,
        state: xr.Dataset | xr.DataArray | None = None,
        *,
        window: tuple[Any, Any] | None = None,
        operators: Functions | None = None,
    ) -> xr.Dataset:
        """The prepared set. `lapse_rate`, `bias` and `superob="grid"` need the state.

        Records outside `window`, that of the analysis to come, have no say in a bias, thinning or mean.
        """
        needs = {"lapse_rate=": self.lapse_rate, "bias=": self.bias, "superob='grid'": self._on_grid or None}
        if state is None and (asked := [name for name, setting in needs.items() if setting is not None]):
            raise InputError(f"{' and '.join(asked)} cannot do without the model's state; give state=")
        for step, compares_records in self._steps(state, operators):
            if compares_records and window is not None:
                observations = _within(window, step, observations)
            else:
                observations = step(observations)
        return observations

    @property
    def _on_grid(self) -> bool:
        return str(self.superob).lower() == "grid"

    def _steps(self, state: Any, operators: Functions | None) -> list[tuple[Step, bool]]:
        """Checks the settings. With each step comes whether records outside a window could sway it."""
        steps: list[tuple[Step, bool]] = []
        if self.duplicates not in (None, "drop", "keep"):
            raise InputError(f"duplicates= must be 'drop' or 'keep', found {self.duplicates!r}")
        if self.duplicates == "drop":
            steps.append((drop_duplicates, False))
        if self.withhold_fraction is not None:
            fraction = checks.share("withhold_fraction", self.withhold_fraction, text=True)
            seed = checks.whole("withhold_seed", self.withhold_seed or 0, 0, text=True)
            steps.append((partial(withhold, fraction=fraction, seed=seed), False))
        if self.lapse_rate is not None:
            checked_lapse_rate(self.lapse_rate)
            steps.append((partial(correct_elevation, state=state, lapse_rate=self.lapse_rate), False))
        if self.bias is not None:
            given = MIN_COUNT if self.bias_min_count is None else self.bias_min_count
            least, by = (
                checks.whole("bias_min_count", given, 1, text=True),
                None if self.bias == "all" else self.bias,
            )
            steps.append((lambda each: debiased(WorkingSet(each), state, by, least, operators, "bias"), True))
        if self.thin is not None:
            apart = Spacing.checked(self.thin, self.thin_time, self.thin_vertical, self.thin_by, "thin")
            steps.append((lambda each: thinned(WorkingSet(each), apart), True))
        if self.superob is not None:
            width, grid = (None, state) if self._on_grid else (self.superob, None)
            cells = Spacing.checked(
                width, self.superob_time, self.superob_vertical, self.superob_by, "superob"
            )
            correlation = checks.share("superob_correlation", self.superob_correlation, text=True)
            steps.append((lambda each: superobserved(WorkingSet(each), cells, grid, correlation), True))
        if self.representativeness is not None:
            checked_error(self.representativeness)
            steps.append((partial(add_error, representativeness=self.representativeness), False))
        return steps


def _within(window: tuple[Any, Any], step: Step, observations: xr.Dataset) -> xr.Dataset:
    """Run a step while the records outside the window count as withheld."""
    records = WorkingSet(observations)
    if records.set.time is None:
        return step(observations)
    try:
        start, end = (as_times(limit).ravel()[0] for limit in window)
    except (TypeError, ValueError):
        raise InputError(f"window= takes two times such as '2024-01-31T21:00', found {window!r}") from None
    aside = records.set.use & ~records.set.within(start, end)
    records.replace("use", records.set.use & ~aside)
    result = step(records.dataset.assign({_SET_ASIDE: ("obs", aside)}))
    result["use"] = result["use"].copy(data=result["use"].values | result[_SET_ASIDE].values)
    if aside.any():
        result.attrs["history"] += f"; {aside.sum():,} outside the window counted as withheld"
    return result.drop_vars([_SET_ASIDE] + ["use"] * ("use" not in observations.variables))
