"""What the readers of retrievals share: recognising a product, choosing its value, and making its set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.io.readers.base import Arrays, Options, Reader, Source
from geoda.io.readers.satellites.pixels import Pixels, Variables, all_variables, whole_array
from geoda.observations.columns import is_placed
from geoda.observations.gases import GASES, gases_named
from geoda.observations.metadata import assemble_set, labelled
from geoda.observations.retrieval import pressure_faults
from geoda.units import cf_spelling, convertible, error_scale

_PARTS = {"1e-6": "ppm", "1e-9": "ppb", "1e-12": "ppt"}  # as CF spells them, and as people do


@dataclass(frozen=True)
class Product:
    """A retrieval product, whose function `soundings` makes a set from a file's variables.

    A file is of this product if it has one of `values` and one of `marks`, and none of `unless`. Several
    marks let a file that lacks one variable be recognised, and so be told what it lacks.
    """

    name: str
    values: Mapping[str, str]  # what `value=` may name, the preferred first, and the gas of each
    marks: tuple[str, ...]
    soundings: Callable[[Variables, str, Options], xr.Dataset]
    screen: str
    errors: str  # what the file's own errors cover
    unless: tuple[str, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)

    def reader(self) -> Reader:
        """The product as a format that `open_observations` can offer a file to."""
        return Reader(self.name, self._recognises, self._read, self._describe)

    def _recognises(self, source: Source, options: Options) -> bool:
        if source.kind != "netcdf":
            return False
        names = _names(source)
        return bool(names & set(self.values) and names & set(self.marks)) and names.isdisjoint(self.unless)

    def _read(self, source: Source, options: Options) -> xr.Dataset:
        # Damaged numbers overflow or divide by zero, and their soundings then fail the screen.
        with source.netcdf() as file, np.errstate(all="ignore"):
            variables = all_variables(file)
            value = self._choice(variables, options, source)
            dataset = self.soundings(variables, value, options)
        note(f"{value} is read, with the screen: {self.screen}.")
        attrs = dataset.variables["value"].attrs
        attrs |= {"long_name": value, "molar_mass": GASES[self.values[value]].molar_mass}
        return dataset

    def _choice(self, variables: Variables, options: Options, source: Source) -> str:
        choices = [name for name in self.values if name in variables]
        if options.value is not None:
            value = self.aliases.get(options.value.lower(), options.value).lower()
            for choice in choices:
                if choice.lower() == value:
                    return choice
            raise InputError(
                f"value={options.value!r} is no retrieval here; choose from {', '.join(choices)}"
            )
        gases, named = {self.values[name] for name in choices}, gases_named(options.variable)
        if len(gases) > 1:
            if len(named & gases) != 1:
                raise InputError(
                    f"it holds several gases, and variable={options.variable!r} does not say which is meant; "
                    f"give value=, one of {', '.join(choices)}"
                )
            choices = [name for name in choices if self.values[name] in named]
        elif named and not named & gases:
            _warn(source, f"it holds {choices[0]}, but variable={options.variable!r} names another gas")
        # Some streams of a product leave the corrected value unfilled.
        filled = (name for name in choices if np.isfinite(whole_array(variables[name])).any())
        value = next(filled, choices[0]) if len(choices) > 1 else choices[0]
        if value != choices[0]:
            _warn(source, f"{choices[0]} is empty, so {value} is read")
        return value

    def _describe(self, source: Source) -> list[str]:
        choices = [name for name in self.values if name in _names(source)]
        soundings = self._read(source, Options(variable=self.values[choices[0]]))
        shown = soundings["value"].attrs["long_name"]
        several = len({self.values[name] for name in choices}) > 1
        listed = [name + " (default)" * (name == shown and not several) for name in choices]
        good = soundings["good"].values
        lines = [
            f"{good.size:,} soundings on {soundings.sizes['layer']} "
            f"{'levels' if 'pressure_levels' in soundings else 'layers'}, {good.sum():,} of them good",
            f"screen: {self.screen}",
            f"value: {', '.join(listed)}",
        ]
        if good.any():
            mean, units = soundings["value"].values[good].mean(), soundings["value"].attrs["units"]
            lines.append(f"mean of the good {shown}: {mean:.6g} {_PARTS.get(units, units)}")
        if "time" in soundings and (times := soundings["time"].dropna("obs").values).size:
            lines.append("time: {} to {}".format(*np.datetime_as_string([times.min(), times.max()], "s")))
        needs = "variable=" + ", and value= unless that names the gas" * several
        needs += f"; error= replaces the file's own, {self.errors}" if "error" in soundings else ", error="
        return [*lines, f"needs: {needs}"]


def _warn(source: Source, doubt: str) -> None:
    warn(f"{source.path}: {doubt}; give value= if that is meant")


def _names(source: Source) -> frozenset[str]:
    status = source.path.stat()
    return _names_when(source, status.st_ino, status.st_ctime_ns, status.st_size)


@lru_cache(maxsize=1)
def _names_when(source: Source, *version: int) -> frozenset[str]:
    """Every product asks in turn, and opening a file with many groups is slow."""
    with source.netcdf() as file:
        return frozenset(all_variables(file))


def file_errors(pixels: Pixels, options: Options, name: str, units: str | None) -> Arrays:
    """The column `error`, unless the file has none or a number replaces it."""
    if isinstance(options.error, str):
        if options.error not in pixels.variables:
            raise InputError(
                f"error={options.error!r} is not in the file; give a number or a variable's name"
            )
        name = options.error
        error_scale(name, pixels.variables[name].stated_units or None, units)  # refuses a relative error
    elif options.error is not None or name not in pixels.variables:
        return {}
    return {"error": pixels.numbers(name, units=units)}


def column_set(
    columns: Arrays, passed: np.ndarray, options: Options, units: Mapping[str, str], *, air: str | None
) -> xr.Dataset:
    """A set of column retrievals from arrays on (sounding, ...), of which those that `passed` may be good.

    Pressures are in Pa. A layer whose weight is NaN is padding; any other gap fails the sounding.
    """
    gaps = ~np.isfinite(columns["averaging_kernel"])
    if "prior_profile" in columns:
        gaps |= ~np.isfinite(columns["prior_profile"])
    grid = "pressure_levels" if "pressure_levels" in columns else "pressure_bounds"
    pressures = columns[grid]
    if grid == "pressure_levels":
        gaps |= np.isnan(pressures)
    else:
        gaps |= ~((pressures[:, 1:] > pressures[:, :-1]) | (pressures[:, 1:] < pressures[:, :-1]))
    if "pressure_weight" in columns:
        padding = np.isnan(columns["pressure_weight"]) | (columns["pressure_weight"] == 0)
        gaps = (gaps & ~padding) | padding.all(axis=1, keepdims=True)
    good = (
        passed
        & is_placed(columns["latitude"], columns["longitude"])
        & ~gaps.any(axis=1)
        & ~pressure_faults(pressures)
    )
    if "error" in columns:
        good &= columns["error"] > 0
    units = {grid: "Pa", **units}
    dataset = assemble_set(columns | {"good": good}, variable=options.variable, units=units, name=None)
    if air:
        dataset.variables["value"].attrs["air"] = air
    return dataset


def with_columns(
    dataset: xr.Dataset, pixels: Pixels, names: Mapping[str, str], rows: np.ndarray | slice = slice(None)
) -> xr.Dataset:
    """Adds those of the file's variables `names` that it has, for filtering, under the names they map to."""
    added = {}
    for name, key in names.items():
        if pixels.has_one_each(name):
            variable, values = pixels.variables[name], pixels.numbers(name)[rows]
            units = cf_spelling(variable.stated_units or None)
            # Flags and labels stay integers, which superobservations do not average.
            is_label = variable.kind in "iu" and units in (None, "1")
            if is_label and "scale_factor" not in variable.attrs and (values == np.rint(values)).all():
                values = values.astype(np.int64)
            added[key] = labelled(key, values, units)
    return dataset.assign(added)


def unchanged(*names: str) -> dict[str, str]:
    """For `with_columns`, the variables that keep their names."""
    return {name: name for name in names}


def value_units(pixels: Pixels, name: str, usual: str) -> str:
    """The units of a variable, which must convert to the `usual` ones and are those if it has none."""
    units = pixels.variables[name].stated_units or usual
    if not convertible(units, usual):
        raise InputError(f"{name} should be in {usual!r} or the like, found {units!r}")
    return units
