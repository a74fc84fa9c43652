"""Which one of a file's pressures, altitudes, heights and depths places its observations."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geoda.errors import InputError, note
from geoda.io.readers.base import Options
from geoda.io.readers.in_situ.coordinates import is_declared, is_elevation, only_best
from geoda.io.readers.in_situ.rows import AlignedVariables
from geoda.io.readers.netcdf import FileVariable
from geoda.state.conventions import VERTICAL_NAMES, VERTICAL_PHRASES, VERTICAL_STANDARD_NAMES, is_sea_pressure
from geoda.units import convertible

KINDS = ("depth", "pressure", "altitude", "height")  # in order of preference
_MORE_NAMES = {"deph": "depth", "press": "pressure", "prs": "pressure", "p": "pressure", "gpsalt": "altitude"}
_OF_SOMETHING_ELSE = re.compile(
    r"bottom|floor|bathym|water depth|wave|snow|cloud|mix|boundary|vapou?r|sea.?level pr|surface pr|partial"
)
_FROM_ELSEWHERE = re.compile(r"(above|from).(the.)?(sensor|instrument|transducer|bottom|sea.?(floor|bed))")
_WIDER_THAN_WEATHER = 2.2  # the ratio of surface pressures between the coast and the highest stations


class Vertical(NamedTuple):
    """A variable that places the observations, which of `KINDS` it measures, and in which units."""

    kind: str
    variable: FileVariable
    units: str

    @property
    def is_sea_pressure(self) -> bool:
        return self.kind == "pressure" and is_sea_pressure(self.units, self.variable.text("standard_name"))


def kind_of(variable: FileVariable) -> str | None:
    """What a variable would measure as a vertical coordinate."""
    standard_name, units = variable.text("standard_name"), variable.text("units")
    words = variable.text("long_name").lower()
    marked = variable.text("axis") == "Z" or "positive" in variable.attrs or variable.dims == (variable.name,)
    if not variable.is_numeric or (is_elevation(variable) and not marked):
        return None
    if re.search("satellite|spacecraft|orbit", words) or _FROM_ELSEWHERE.search(_words(variable)):
        return None
    kind: str | None = VERTICAL_STANDARD_NAMES.get(standard_name)
    if kind is None and not marked and (standard_name or _OF_SOMETHING_ELSE.search(words)):
        return None
    if marked and convertible(units, "Pa"):
        return "pressure"
    if variable.text("positive").lower() == "down" and convertible(units, "m"):
        return "depth"
    named: str | None = VERTICAL_NAMES.get(variable.name.lower()) or _MORE_NAMES.get(variable.name.lower())
    if kind is None and (marked or named):
        phrased = (meant for phrase, meant in VERTICAL_PHRASES.items() if phrase in words)
        kind = named if named == "pressure" else next(phrased, None) or named
    if kind is None and (is_elevation(variable) or standard_name == "geopotential_height"):
        kind = "altitude" if standard_name != "surface_altitude" else None
    return kind if not units or convertible(units, "Pa" if kind == "pressure" else "m") else None


def find_vertical(aligned: AlignedVariables, options: Options) -> Vertical | None:
    """The value's vertical coordinate: what the caller named, or else the one that fits best, if any."""
    if named := options.named_vertical():
        return _with_units(named[0], aligned.named(*named), options)
    if from_sensor := _depth_from_sensor(aligned):
        return _with_units("depth", from_sensor, options)
    kinds = {each: own for each in aligned.others() if (own := kind_of(each) or _in_the_sea(each, aligned))}
    usable = [each for each, kind in kinds.items() if kind != "pressure" or _places(each, kinds, aligned)]

    def rank(each: FileVariable) -> tuple[int, ...]:
        marked = each.text("axis") == "Z"
        preference = -KINDS.index(kinds[each])
        return (
            each.size > 1,
            is_declared(each, aligned.value),
            marked,
            preference,
            "standard_name" in each.attrs,
        )

    if not usable:
        if options.vertical_units:
            raise InputError(
                "vertical_units= is given, but no vertical coordinate was found; name it with pressure=, "
                "altitude=, height= or depth="
            )
        return None
    kind = kinds[max(usable, key=rank)]
    best = only_best(usable, rank, kind)
    assert best is not None
    if kind == "depth" and re.match(
        "(air|wind|(east|north)ward_wind|dew|relative)_?", aligned.value.text("standard_name")
    ):
        depths = best.numbers()
        if best.text("positive").lower() == "down" and (depths < 0).any():  # a buoy's mast
            note(f"The negative depths in {best.name!r} are taken as heights above the sea.")
            return _with_units("height", _computed(best, best.dims, -depths), options)
    if kind == "height" and "sea_water" in aligned.value.text("standard_name"):
        kind = "altitude"  # its surface is that of the sea
    return _with_units(kind, best, options)


def _computed(like: FileVariable, dims: tuple[str, ...], values: np.ndarray) -> FileVariable:
    """A coordinate derived from `like`, in its units and with its flags."""
    attrs = {key: like.attrs[key] for key in ("units", "ancillary_variables") if key in like.attrs}
    return replace(like, dims=dims, shape=values.shape, kind="f", attrs=attrs, load=values.copy)


def _depth_from_sensor(aligned: AlignedVariables) -> FileVariable | None:
    """The depths of a moored current profiler's cells, which its file gives as heights above the sensor."""
    cells = [
        each for each in aligned.others() if re.search(r"height.above.(sensor|instrument)", _words(each))
    ]
    depths = [each for each in aligned.others() if each.text("standard_name") == "depth"]
    if len(cells) != 1 or not depths or not convertible(cells[0].text("units"), "m"):
        return None
    cell, depth = cells[0], max(depths, key=lambda each: each.size)
    if cell.size == 1 or set(cell.dims) & set(depth.dims) or cell.text("units") != depth.text("units"):
        return None
    note(f"The depth of each cell is {depth.name!r} less {cell.name!r}.")
    return _computed(depth, depth.dims + cell.dims, np.subtract.outer(depth.numbers(), cell.numbers()))


def _words(variable: FileVariable) -> str:
    return " ".join([variable.name, variable.text("long_name"), variable.text("standard_name")]).lower()


def _in_the_sea(variable: FileVariable, aligned: AlignedVariables) -> str | None:
    """An upward length that says no more can only count from the surface, if the value is of the sea."""
    upward = variable.text("positive").lower() == "up" and convertible(variable.text("units"), "m")
    upward = upward and not _FROM_ELSEWHERE.search(_words(variable))
    return "altitude" if upward and "sea_water" in aligned.value.text("standard_name") else None


def _places(pressure: FileVariable, kinds: dict[FileVariable, str], aligned: AlignedVariables) -> bool:
    """Whether a pressure is the instrument's position, rather than a barometer's reading at the ground."""
    if is_declared(pressure, aligned.value) or pressure.text("axis") == "Z":
        return True
    if is_sea_pressure(pressure.text("units"), pressure.text("standard_name")):
        return True
    if "profile" in aligned.contents.text("featureType").lower():
        return pressure.dims == aligned.value.dims
    if any(kind != "pressure" and each.dims == pressure.dims for each, kind in kinds.items()):
        return bool(pressure.text("units"))
    values = pressure.numbers(doubtful=True)
    values = values[values > 0]
    return bool(values.size and np.divide(*np.percentile(values, [99, 1])) > _WIDER_THAN_WEATHER)


def _with_units(kind: str, variable: FileVariable, options: Options) -> Vertical:
    units = options.vertical_units or variable.text("units") or "m"
    if not convertible(units, "Pa" if kind == "pressure" else "m"):
        example = "'hPa' or 'dbar'" if kind == "pressure" else "'m' or 'ft'"
        found = options.vertical_units or variable.text("units")
        raise InputError(
            f"{variable.name!r} has the units {found!r}, expected those of {kind}; "
            f"give vertical_units={example}"
        )
    return Vertical(kind, variable, units)
