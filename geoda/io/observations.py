"""Opens observation files of any known format as one set."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError, suggestion, warn
from geoda.io.paths import PathLike, Paths, expand_paths, file_kind, require_whole
from geoda.io.readers.base import PERIOD_DOUBT, PLACE_OPTIONS, Options, Reader, Source
from geoda.io.readers.fixed_position import for_reader, name_or_number, place, with_numbers
from geoda.io.readers.registry import all_readers, plugin_readers
from geoda.io.readers.tables.formats import FRAME_OPTIONS, frame_names, read_frame
from geoda.observations.combine import concatenate
from geoda.observations.metadata import IN_VALUE_UNITS, axes_attribute, labelled, set_units
from geoda.observations.periods import with_period
from geoda.observations.table import read_set
from geoda.state.conventions import cf_standard_names
from geoda.state.distances import number_and_unit
from geoda.units import cf_spelling, conversion, convertible, error_scale

Inputs: TypeAlias = Paths | pd.DataFrame | Sequence[PathLike | pd.DataFrame]


def open_observations(
    paths: Inputs,
    *,
    variable: str,
    value: str | None = None,
    units: str | None = None,
    standard_name: str | None = None,
    error: float | str | None = None,
    name: str | None = None,
    withheld: Inputs | None = None,
    axes: str | None = None,
    molar_mass: float | None = None,
    latitude: str | float | None = None,
    longitude: str | float | None = None,
    time: str | Sequence[str] | bool | None = None,
    pressure: str | float | None = None,
    altitude: str | float | None = None,
    height: str | float | None = None,
    depth: str | float | None = None,
    level_index: str | float | None = None,
    vertical_units: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    period: Sequence[str] | str | None = None,
    statistic: str | None = None,
    month_weights: Sequence[float] | None = None,
) -> xr.Dataset:
    """One observation set from a file, a glob, a DataFrame or a list. The content tells the format.

    `variable` is the state variable observed, and `value` the file's column or variable where there is
    a choice. `units` says what the values are in; it converts nothing. `error` replaces the file's own:
    a standard deviation in the values' units or like "15 ppb", or a column's name. `name` labels the set.
    `standard_name` is the CF name of what was measured, such as "dew_point_temperature", for converting it.
    `withheld` names more files of the set, whose records are scored but not assimilated (`use=False`).
    `axes` is "earth" for an eastward or northward component, and "grid" for one along the model's grid.
    `molar_mass` is the gas's, in g/mol, for comparing a mole fraction with a mass fraction.

    With `period=(before, after)`, such as `("0 h", "24 h")`, each value stands for `time + before` to
    `time + after`, whatever the file says; `period="none"` makes instants. `statistic` is "mean", "sum",
    "minimum" or "maximum". `month_weights` are twelve numbers from January on, by which the months count.

    The rest is for tables, where they leave it unclear. `latitude`, `longitude`, `time` (a name,
    several, or False for none) and one of `pressure`, `altitude`, `height`, `depth` and `level_index` name
    columns. In any format, a number instead of a name puts all records there, as in `latitude=48.1`,
    `height=2` (metres, or `vertical_units`), `pressure="850 hPa"` or `level_index=0`.
    `missing` lists the codes for a missing number. `date_format` is a strptime format or "days since ...".
    Times are UTC unless they or `timezone` say otherwise. `sheet` names one of a workbook's sheets.

    Records that fail the provider's screen, and rows that cannot be read, have `good=False`.
    """
    if not isinstance(variable, str) or not variable:
        raise InputError(f"variable= must be the name of a state variable, found {variable!r}")
    stated = axes_attribute(axes) | _molar_mass_attribute(molar_mass) | _name_attribute(standard_name)
    places = (latitude, longitude, pressure, altitude, height, depth, level_index)
    options = Options(
        variable=variable, value=value, units=units, error=_checked_error(error), time=time,
        vertical_units=vertical_units, encoding=encoding, separator=separator, decimal=decimal,
        missing=missing, date_format=date_format, dayfirst=dayfirst, timezone=timezone, sheet=sheet,
        **{key: name_or_number(key, given) for key, given in zip(PLACE_OPTIONS, places, strict=True)},
    )  # fmt: skip
    offered, held = _expanded(paths), _withheld(withheld)
    require_apart(offered, held)
    inputs = [*offered, *held]
    files = [each for each in inputs if isinstance(each, Path)]
    if len({path.resolve() for path in files}) < len(files):
        warn("a file is named twice, so its observations count twice")
    sources = [
        str(each) if isinstance(each, Path) else f"DataFrame {at + 1}" if len(inputs) > 1 else "the DataFrame"
        for at, each in enumerate(inputs)
    ]
    parts = [_read(each, label, options) for each, label in zip(inputs, sources, strict=True)]
    doubts = {part.encoding.pop(PERIOD_DOUBT, ""): label for part, label in zip(parts, sources, strict=True)}
    for doubt, label in doubts.items():
        if doubt and period is None and not (statistic and doubt.endswith("statistic=")):
            warn(f"{label}: the values {doubt}.")
    if period is not None or statistic is not None:  # before joining, since the files may disagree
        for at, label in enumerate(sources):
            with _naming(label):
                parts[at] = with_period(parts[at], period, statistic)
    for part in parts:
        part.variables["value"].attrs.update(stated)
    for part in parts[len(offered) :]:
        part["use"] = labelled("use", np.zeros(part.sizes["obs"], dtype=bool), None)
    if isinstance(options.error, float):
        require_same_units(parts, sources)
    dataset = with_period(concatenate(parts, sources), None, None, month_weights)
    if name is not None:
        dataset.attrs["name"] = name
    dataset.encoding["sources"] = [str(path) for path in files]
    return dataset


def describe_observations(path: PathLike) -> str | None:
    """A few lines on what a file holds and what opening it needs; None if it is not observations."""
    source = _source(Path(path))
    with _naming(source.path):
        reader = _reader(source, Options())
        lines = reader.describe(source) if reader else []
    return "\n".join([f"observations: {reader.name}", *lines]) if reader and lines else None


def _expanded(paths: Any) -> list[Path | pd.DataFrame]:
    given = paths if isinstance(paths, list | tuple) else [paths]
    if not any(isinstance(each, pd.DataFrame) for each in given):
        return list(expand_paths(paths))
    return [
        one for each in given for one in ([each] if isinstance(each, pd.DataFrame) else expand_paths(each))
    ]


def _withheld(given: Any) -> list[Path | pd.DataFrame]:
    if isinstance(given, Real) or getattr(given, "dtype", None) == np.dtype(bool):
        raise InputError(
            f"withheld= names files or DataFrames, found {type(given).__name__}. To withhold some of the "
            "records, use geoda.prepare.withhold or assign to the opened set's `use`."
        )
    with _naming("withheld="):
        return [] if given is None else _expanded(given)


def require_apart(offered: Sequence[Path | pd.DataFrame], held: Sequence[Path | pd.DataFrame]) -> None:
    """Refuse a file or DataFrame that is both offered for assimilation and withheld."""

    def identity(given: Path | pd.DataFrame) -> Path | int:
        return given.resolve() if isinstance(given, Path) else id(given)

    assimilated = set(map(identity, offered))
    for both in (each for each in held if identity(each) in assimilated):
        raise InputError(
            f"{both if isinstance(both, Path) else 'A DataFrame'} is among both the observations and "
            "withheld=, so its scores would not be independent. Leave it out of one of them."
        )


def _molar_mass_attribute(mass: Any) -> dict[str, float]:
    if mass is None:
        return {}
    if isinstance(mass, bool) or not isinstance(mass, Real) or not 1 <= float(mass) < 1000:
        raise InputError(f"molar_mass= must be a number in g/mol, such as 16.04, found {mass!r}")
    return {"molar_mass": float(mass)}


def _name_attribute(name: Any) -> dict[str, str]:
    if name is None:
        return {}
    if not isinstance(name, str) or not re.fullmatch(r"[a-z]\w*", name, re.ASCII):
        raise InputError(f"standard_name= must be a CF name such as 'air_temperature', found {name!r}")
    if name not in (known := cf_standard_names()):
        # Only a warning, since CF's table grows.
        warn(f"standard_name={name!r} is not in CF's table.{suggestion(name, known)}")
    return {"standard_name": name}


def _checked_error(error: Any) -> float | str | None:
    if error is None:
        return None
    try:
        number = float(error)
    except (TypeError, ValueError):
        if isinstance(error, str):
            return error
        raise InputError(
            f"error= must be one number or a column's name, found {type(error).__name__}; "
            "for an error per observation, assign to the opened set's `error`"
        ) from None
    if not (math.isfinite(number) and number > 0):
        raise InputError(f"error= must be a standard deviation above zero, found {error}")
    return number


def _source(path: Path) -> Source:
    require_whole(path)
    if path.is_dir() and file_kind(path) != "zarr":
        raise InputError(f"{path} is a folder; name its files with a pattern such as {str(path / '*')!r}")
    return Source(path, file_kind(path))


def _reader(source: Source, options: Options) -> Reader | None:
    return next((reader for reader in all_readers() if reader.recognises(source, options)), None)


@contextmanager
def _naming(label: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from error.__cause__


def _applicable(options: Options, applicable: frozenset[str], format_name: str) -> Options:
    """The options to pass to a reader. Any that it would ignore is refused."""
    options = for_reader(options, applicable)
    given = [key for key, setting in vars(options).items() if setting is not None]
    if unused := [f"{key}=" for key in given if key not in applicable]:
        raise InputError(f"{', '.join(unused)} does not apply to its format ({format_name}); leave it out")
    return options


def _read(given: Path | pd.DataFrame, label: str, options: Options) -> xr.Dataset:
    source = _source(given) if isinstance(given, Path) else None
    size, unit = number_and_unit(options.error) or (0.0, "")
    if has_unit := cf_spelling(unit or None) is not None:
        options = replace(options, error=_checked_error(size))
    with _naming(label):
        if source is None:
            options = with_numbers(options, lambda _: frame_names(given))
            dataset = read_frame(given, _applicable(options, FRAME_OPTIONS, "DataFrame"), label)
        elif reader := _reader(source, options):
            options = with_numbers(options, partial(reader.names, source))
            dataset = reader.read(source, _applicable(options, reader.options, reader.name))
        else:
            raise InputError(_unrecognised(source))
        doubt = dataset.encoding.get(PERIOD_DOUBT, "")
        dataset = place(dataset, options, label)
        if options.units is not None:
            _relabel(dataset, options.units, label)
        if isinstance(options.error, float):
            errors = np.full(dataset.sizes.get("obs", 1), options.error)
            if has_unit:
                if not (own := dataset["value"].attrs.get("units")):
                    raise InputError(f"error= is in {unit!r}, but the values have no units; give units=")
                errors *= error_scale(f"{size:g} {unit}", unit, own)
            dataset["error"] = labelled("error", errors, dataset["value"].attrs.get("units"))
        elif "error" not in dataset.variables:
            raise InputError(
                "it has no observation errors; give error=, one standard deviation in the values' units"
            )
        read_set(dataset)
    dataset.encoding[PERIOD_DOUBT] = doubt
    return dataset


def _unrecognised(source: Source) -> str:
    found = {
        "netcdf": f"NetCDF with the variables {', '.join(sorted(source.names)[:12]) or '(none in its root)'}",
        "grib": "GRIB",
        "zarr": "a Zarr store",
    }.get(source.kind, "in no known format (if it is an archive, unpack it)")
    added = "".join(f", {reader.name}" for reader in plugin_readers())
    return (
        f"expected observations, but it is {found}. geoda reads tables (text, Excel, Parquet), IGRA, BUFR, "
        f"satellite products, in-situ and gridded NetCDF, DART and IODA files{added} and its own saved sets "
        "(see docs/observations.md). Pass other layouts as a DataFrame, or as arrays to "
        "geoda.point_observations or geoda.column_observations"
    )


def _same_units(a: str, b: str) -> bool:
    return convertible(a, b) and conversion(a, b) == (1.0, 0.0)


def _relabel(dataset: xr.Dataset, units: str, label: str) -> None:
    own = dataset["value"].attrs.get("units")
    if own and cf_spelling(own) and not _same_units(own, units):
        warn(
            f"{label} states its units as {own!r}; the same numbers are now taken to be in {units!r}. "
            "Leave out units= if the file is right: conversion to the state's units is automatic"
        )
    for key in IN_VALUE_UNITS:
        if key in dataset.variables and dataset.variables[key].attrs.get("units") in (own, None):
            set_units(dataset.variables[key], key, units)


def require_same_units(parts: Sequence[xr.Dataset], sources: Sequence[str]) -> None:
    """Refuse parts of a set whose units differ in scale, which one number as `error=` cannot serve."""
    first, *others = (part["value"].attrs.get("units") for part in parts)
    for units, source in zip(others, sources[1:], strict=True):
        if first and units and convertible(units, first) and conversion(units, first)[0] != 1:
            raise InputError(
                f"{sources[0]} is in {first!r} and {source} in {units!r}, so one error= cannot serve both; "
                "open them as separate sets"
            )
