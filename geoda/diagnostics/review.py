"""All the findings on an analysis or a run."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoda.diagnostics import rejections
from geoda.diagnostics.consistency import Consistency
from geoda.diagnostics.contrasts import Judged, relative_biases
from geoda.diagnostics.feedback import read_feedback
from geoda.diagnostics.finding import Finding
from geoda.diagnostics.innovations import split
from geoda.diagnostics.mix_ups import mix_up
from geoda.errors import InputError


def findings(
    feedback: Mapping[str, xr.Dataset], *, settings: Mapping[str, Any] | None = None
) -> list[Finding]:
    """What looks wrong, with the evidence and what to try. Problems come before notes.

    Parameters
    ----------
    feedback
        By set name: that of a result, from files, or joined along `obs` over the cycles of a run.
    settings
        Those of the analysis, such as ``{"members": 30, "inflation": 1.1}``. None: what the files record.
    """
    if not isinstance(settings, Mapping | None):
        raise InputError(f"settings= takes the settings by name; found a {type(settings).__name__}.")
    found: list[Finding] = []
    unbiased = []
    for own in read_feedback(feedback):
        given = recorded_settings(feedback[own.name].attrs) if settings is None else settings
        if slip := mix_up(own, given):
            found += [slip, *rejections.unused(own)]
            continue
        checks = Consistency(own, parts, given, len(feedback) == 1) if (parts := split(own)) else None
        its = list(checks.findings()) if checks else []
        kinds = {finding.kind for finding in its}
        found += [*its, *rejections.outliers(own, given)]
        found += [finding for finding in rejections.unused(own) if finding.kind not in kinds]
        if checks and not checks.correlated and not any(map(_is_sure_bias, its)):
            unbiased.append((own, checks.parts))
    return problems_first(_with_relative_biases(found, unbiased))


def problems_first(found: Iterable[Finding]) -> list[Finding]:
    return sorted(found, key=lambda finding: finding.severity != "problem")


def recorded_settings(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Those in the attributes of a written file. Files have no None, so they spell it."""
    keys = str(attrs.get("geoda_settings", "")).split()
    settings = {
        key.removeprefix("geoda_").removeprefix("setting_"): np.asarray(attrs[key]).tolist()
        for key in keys
        if key in attrs
    }
    names = ("variables", "observation_sets")
    return {key: None if value == "none" and key not in names else value for key, value in settings.items()}


def _is_sure_bias(finding: Finding) -> bool:
    return (finding.kind, finding.severity) == ("bias", "problem")


def _with_relative_biases(found: list[Finding], sets: Sequence[Judged]) -> list[Finding]:
    """Each replaces its set's note of a bias."""
    relative = {finding.set: finding for finding in relative_biases(sets)}
    return [*relative.values(), *(each for each in found if each.kind != "bias" or each.set not in relative)]
