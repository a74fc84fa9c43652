"""The feedback of an analysis as checked arrays."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.observations.columns import Columns
from geoda.observations.status import Status
from geoda.observations.table import ObservationSet, read_set

_REQUIRED = ("prior_mean", "prior_spread", "analysis_mean", "status")


@dataclass(frozen=True, eq=False)
class Feedback:
    """That of one set."""

    name: str
    observations: ObservationSet
    columns: Columns
    status: np.ndarray
    omb: np.ndarray
    oma: np.ndarray
    spread: np.ndarray

    def optional(self, name: str) -> np.ndarray | None:
        return self.columns.numbers(name) if name in self.columns.columns else None

    def amount(self, number: float) -> str:
        """A number with the set's units."""
        figure = f"{number:.0f}" if 999 < abs(number) < 1e6 else f"{number:.3g}"
        return figure + after_a_number(self.observations.units)


def after_a_number(units: str | None) -> str:
    """Units as they follow a number in a sentence, with their space. CF's "1e-9" would read as a number."""
    spoken = {"1": "", "1e-6": "ppm", "1e-9": "ppb"}.get(units or "1", units or "")
    return f" (in {spoken})" if spoken[:1].isdigit() else f" {spoken}".rstrip()


def read_feedback(feedback: Mapping[str, xr.Dataset]) -> list[Feedback]:
    if isinstance(feedback, xr.Dataset) or not isinstance(feedback, Mapping):
        raise InputError(
            "Expected feedback by set name, such as result.feedback or {'stations': xarray.load_dataset("
            f"'analysis.feedback.stations.nc')}}; found a {type(feedback).__name__}."
        )
    return [_read(name, table) for name, table in feedback.items()]


def _read(name: str, table: xr.Dataset) -> Feedback:
    columns = Columns(table)
    if missing := [column for column in _REQUIRED if column not in table.variables]:
        raise InputError(
            f"The feedback {name!r} lacks {', '.join(missing)}. Expected a set of result.feedback or a "
            "feedback file, rather than the observations that went in."
        )
    own, status = read_set(table), columns.numbers("status")
    if (unknown := ~np.isin(status, list(Status))).any():
        raise InputError(
            f"The feedback {name!r} has the status {status[unknown][0]:g}; expected 0 to {max(Status):d}. "
            "After filtering with where, pass drop=True."
        )
    omb, oma = (own.value - columns.numbers(mean) for mean in ("prior_mean", "analysis_mean"))
    return Feedback(name, own, columns, status.astype(np.intp), omb, oma, columns.numbers("prior_spread"))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
