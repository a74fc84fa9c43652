"""The settings that a resumed run must share with the one that it continues, as text by key.

The text is part of the folder's format, so it is spelled out here and owes nothing to a repr. Whatever has
its default is left out, which lets a later release add keys and fields.
"""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Set
from datetime import date, timedelta
from enum import Enum
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoda.cycling.schema import Config, Table
from geoda.cycling.windows import Window, iso, months_in
from geoda.observations.linear import without_sensitivities

# These cannot change a result that is already there.
_FREE = {
    "period",
    "cluster",
    "output.folder",
    "model.time_limit",
    "model.retries",
    "prior.chunks",
    "analysis.ensemble.chunks",
}
# What identifies an observation set. A later reader may give further columns, so this list never grows.
# Periods and sensitivities count too, in the sets that have them.
_OBSERVED = (
    *("variable", "value", "error", "good", "use", "latitude", "longitude", "time"),
    *("pressure", "altitude", "height", "depth", "level_index"),
    *("averaging_kernel", "pressure_weight", "prior_profile", "prior_value"),
    *("pressure_bounds", "pressure_levels", "kernel_space", "simulated"),
    *("sounding", "layer_index", "error_correlation", "station", "elevation"),
)
_PERIODS = ("period_start", "period_end", "month_weights")
_MEANING = ("units", "axes", "molar_mass")


def fingerprint(config: Config, windows: list[Window]) -> dict[str, str]:
    """The settings that decide a run's results, as text by dotted key, such as 'analysis.lag'."""
    settings = dict(_entries("", config))
    # These count even with no key of their own.
    settings |= {f"parameters.{name}": "set" for name in config.parameters}
    settings |= {} if config.twin is None else {"twin": "set"}
    if (period := config.period) is not None:  # By meaning, so that "1 d" may become "24 h".
        first, months = windows[0], months_in(period.window)
        hours = (first.end - first.start) / np.timedelta64(1, "h")
        settings["period.start"] = iso(first.time if period.centred else first.start)
        settings["period.window"] = f"{months} month" if months else f"{hours:.12g} h"
        settings |= {"period.centred": "true"} if period.centred else {}
    return settings


def _entries(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if key in _FREE:
        return
    if isinstance(value, Table):
        fields = type(value).model_fields
        value = {
            name: each
            for name, each in value.given().items()
            # No localization is a choice, and not the same as leaving the key out.
            if name == "localization"
            or _text(each) != _text(fields[name].get_default(call_default_factory=True))
        }
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _entries(f"{key}.{name}".lstrip("."), each)
    elif isinstance(value, list) and value and isinstance(value[0], Table):
        for number, each in enumerate(value, 1):
            yield from _entries(f"{key}[{number}]", each)
    else:
        yield key, _text(value)


def _text(value: Any) -> str:
    match value:
        case None:
            return "none"
        case Enum():
            return value.name
        case bool() | np.bool_():
            return "true" if value else "false"
        case str() | bytes() | os.PathLike():
            return os.fsdecode(value)
        case date() | np.datetime64():
            return iso(value)
        case timedelta() | np.timedelta64():
            return f"{_text(pd.Timedelta(value).total_seconds())} s"
        case Real():
            whole = isinstance(value, Integral) or (float(value).is_integer() and abs(float(value)) < 2**53)
            return json.dumps(int(value) if whole else float(value))  # type: ignore[call-overload]
        case xr.Dataset() | xr.DataArray() | np.ndarray() | pd.Series() | pd.DataFrame():
            return f"data {_digest(value)}"
        case Table():
            return _text(dict(_entries("", value)))
        case Mapping():
            return "{" + ", ".join(sorted(f"{_text(k)} = {_text(each)}" for k, each in value.items())) + "}"
        case list() | tuple() | range():
            return f"[{', '.join(map(_text, value))}]"
        case Set():
            return _text(sorted(map(_text, value)))
        case partial():
            return f"{_text(value.func)} with {_text(value.args)} and {_text(value.keywords)}"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return f"{type(value).__name__} {_text(_not_default(value))}"
    if hasattr(value, "isoformat"):  # a date in a model's calendar, or a time of day
        return str(value.isoformat())
    return str(getattr(value, "__name__", type(value).__name__))


def _not_default(instance: Any) -> dict[str, Any]:
    given = {}
    for field in (each for each in dataclasses.fields(instance) if each.init):
        default = field.default_factory() if callable(field.default_factory) else field.default
        if _text(value := getattr(instance, field.name)) != _text(default):
            given[field.name] = value
    return given


def _digest(data: Any) -> str:
    """Of the names, shapes and values; of lazy data, only the values of the axes."""
    dataset = data if isinstance(data, xr.Dataset) else xr.DataArray(data).to_dataset(name="values")
    variables = {str(name): each for name, each in dataset.variables.items()}
    linear: set[str] = set()
    if is_set := {"variable", "value"} <= variables.keys():
        linear = variables.keys() - without_sensitivities(dataset).variables.keys()
        has_periods = "cell_methods" in variables["value"].attrs and "period_end" in variables
        names = [*_OBSERVED, *([*linear, "offset"] if linear else ()), *(_PERIODS if has_periods else ())]
        variables = {name: variables[name] for name in names if name in variables}
    lazy = any(each.chunks for name, each in variables.items() if name not in linear)
    digest = hashlib.blake2b(digest_size=6)
    if is_set and has_periods:
        digest.update(_text(variables["value"].attrs["cell_methods"]).encode())
    for name in sorted(variables):
        digest.update(f"{name} {_text(variables[name].shape)}".encode())
        if is_set:
            digest.update(_text([variables[name].attrs.get(key) for key in _MEANING]).encode())
        if not (lazy or variables[name].chunks) or name in dataset.indexes:
            digest.update(_as_bytes(variables[name].values))
    return digest.hexdigest()


def _as_bytes(values: np.ndarray) -> bytes:
    """The same for any width of the type, resolution of time, byte order and kind of NaN."""
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[us]").astype("<i8").tobytes()
    if values.dtype.kind in "biuf":
        return np.where(np.isnan(values), np.nan, values.astype(np.float64)).astype("<f8").tobytes()
    if values.dtype.kind == "c":
        return values.astype("<c16").tobytes()
    return json.dumps([_text(each) for each in values.flat]).encode()
