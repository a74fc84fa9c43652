"""A position that the caller gives as numbers, for all the records of a file in any format."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.io.readers.base import PLACE_OPTIONS, Options
from geoda.io.readers.numbers import AXES, parse_angle
from geoda.observations.metadata import labelled
from geoda.observations.table import VERTICAL_UNITS
from geoda.state.distances import number_and_unit
from geoda.units import convertible

_ONE_PLACE = 0.1  # degrees


def name_or_number(key: str, given: Any) -> str | float | None:
    """The setting of a keyword such as `latitude`, in the form that `Options` holds."""
    if given is None or isinstance(given, str):
        return given
    if getattr(given, "ndim", None) == 0:
        given = given.item()
    if isinstance(given, bool) or not isinstance(given, Real):
        raise InputError(f"{key}= must be one number or a column's name, found {given!r:.80}")
    return float(given)


def with_numbers(options: Options, names: Callable[[Options], Collection[str]]) -> Options:
    """Text such as "48.1 N" or "850 hPa" becomes a number, unless it is among the file's `names`."""
    options.named_vertical()  # refuses a second one
    changes = {
        key: change
        for key in PLACE_OPTIONS
        if isinstance(text := getattr(options, key), str) and (change := _as_number(key, text))
    }
    if changes:
        taken = names(replace(options, **{key: change[key] for key, change in changes.items()}))
        for key, change in changes.items():
            if key == "level_index" or getattr(options, key) not in taken:
                options = replace(options, **change)
    _require_possible(options)
    return options


def _as_number(key: str, text: str) -> dict[str, Any]:
    """The options that spell the text as a number; none if it can only be a name."""
    if key in AXES:
        degrees = parse_angle(text.strip(), AXES[key])
        return {} if math.isnan(degrees) else {key: degrees}
    try:
        return {key: float(text)}
    except ValueError:
        size, unit = number_and_unit(text) or (0.0, "")
    base = VERTICAL_UNITS[key]  # type: ignore[index]
    return {key: size, "vertical_units": unit} if unit and base and convertible(unit, base) else {}


def _require_possible(options: Options) -> None:
    for key, number in options.fixed().items():
        if key == "level_index":
            if not 0 <= number < math.inf:
                raise InputError(
                    "level_index= counts the state's stored levels from 0, or names a column; "
                    f"found {number:g}"
                )
        elif key in AXES:
            if not abs(number) <= (limit := 90 if key == "latitude" else 360):
                raise InputError(f"{key}= must be in degrees from -{limit} to {limit}, found {number:g}")
        elif not math.isfinite(number) or (key == "pressure" and number <= 0):
            raise InputError(f"{key}={number:g} is no possible {key}")
        elif not convertible(options.vertical_units or "m", "Pa" if key == "pressure" else "m"):
            example = "'hPa' or 'Pa'" if key == "pressure" else "'m' or 'ft'"
            raise InputError(f"{key}={number:g} needs units of {key}; give vertical_units={example}")


def for_reader(options: Options, applicable: frozenset[str]) -> Options:
    """The options without the numbers that a reader would refuse, since `place` applies them."""
    fixed = options.fixed()
    unused = [key for key in fixed if key not in applicable]
    unused += ["vertical_units"] * any(key in VERTICAL_UNITS for key in fixed)
    return replace(options, **dict.fromkeys(unused, None))  # type: ignore[arg-type]


def place(dataset: xr.Dataset, options: Options, label: str) -> xr.Dataset:
    """The set with the caller's numbers in place of its own position. `label` names it in warnings."""
    for key, number in options.fixed().items():
        units = None
        if key in VERTICAL_UNITS:
            if "averaging_kernel" in dataset.variables:
                raise InputError(
                    f"{key}= does not apply to retrievals, which have their own layers; leave it out"
                )
            units = None if key == "level_index" else options.vertical_units or "m"
            dataset = dataset.drop_vars(list(VERTICAL_UNITS), errors="ignore")
        elif key in dataset.variables:
            _warn_if_scattered(label, key, dataset[key].values)
        note(f"All records are placed at the {key} given, {number:g} {units or ''}".strip() + ".")
        column = labelled(key, np.full(dataset.sizes.get("obs", 1), number), units)
        dataset = dataset.drop_vars(key, errors="ignore").assign_coords({key: column})
    return dataset


def _warn_if_scattered(label: str, key: str, degrees: np.ndarray) -> None:
    """One position suits one station, but hardly a network or a track."""
    known = degrees[np.abs(degrees) <= 360]
    if known.size and np.ptp(known) > _ONE_PLACE:
        warn(
            f"{label} has its own {key}s, from {known.min():g} to {known.max():g}, and {key}= replaces them "
            "all by one; leave it out to keep them"
        )
