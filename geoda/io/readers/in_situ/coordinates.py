"""Which variables say where, when and by whom a value was measured, and the dates that they hold."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import timedelta, tzinfo
from typing import Any

import cftime
import numpy as np
import pandas as pd

from geoda.errors import InputError, listing, note
from geoda.io.readers.base import Options
from geoda.io.readers.dates import calendar_periods, find_zone, parse_dates, times_after
from geoda.io.readers.faults import missing_codes
from geoda.io.readers.in_situ.rows import AlignedVariables
from geoda.io.readers.netcdf import Contents, FileVariable, attribute_text, constant
from geoda.io.readers.numbers import parse_angle
from geoda.io.readers.tables.headings import PLACE_WORDS
from geoda.observations.times import parse_iso, to_utc
from geoda.state.conventions import LATITUDE, LONGITUDE, Bearing

_TIME_NAMES = ("time", "datetime", "date_time", "timestamp", "time_utc", "obs_time", "timeobs")
_TIME_NAMES_TOO = ("observation_time", "observationtime", "valid_time", "times")
_ROLES = ("timeseries_id", "trajectory_id", "profile_id")
_STATION_NAMES = (
    "station", "station_id", "stationid", "station_name", "stationname", "stid", "stn", "stn_id", "site",
    "site_id", "site_code", "platform_code", "platform_id", "platform_number", "wmo_id", "id",
)  # fmt: skip
_STATION_ATTRIBUTES = ("platform_code", "station_id", "station", "site_code", "facility_id", "site_id")
_ELEVATION_NAMES = ("elevation", "elev", "station_elevation", "station_altitude", "station_height")
_OF_A_STATION = (
    r"\w*(inlet|site|station|platform|location|position|sampling|measurement|instrument|sensor|nominal"
    r"|deployment|mooring|tower|buoy|geospatial|observatory|observation|radar|lidar|gps|stn|float|anchor)"
)
_ELEVATION_KEY = re.compile(
    r"(inletbase|\w*site|\w*station)?elevation(m|masl)?|\w*(site|station)(altitude(m|masl)?|heightmasl)"
)
_ONE_PLACE = 0.02  # degrees, about the swing of a moored buoy

_FARTHEST, _REFORM = 1e15, -12219292800e3  # in ms since 1970: 30,000 years; 15 October 1582
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# cftime passes over a zone that it does not know, such as the -6:00 of CF's own example.
_ORIGIN = re.compile(
    r"(?P<date>-?\d+-\d\d?(?:-\d\d?)?)(?:[T ]+(?P<clock>\d\d?(?::\d\d?){0,2}(?:\.\d*)?))? *(?P<zone>.*)"
)
_TIME_REMEDY = "name another variable with time=, or give date_format='days since 2000-01-01' or time=False"


def is_bearing(variable: FileVariable, bearing: Bearing) -> bool:
    """Whether a variable is the latitude or longitude that `bearing` describes, by its name or attributes."""
    standard_name = variable.text("standard_name")
    if standard_name == bearing.role or standard_name.startswith(("grid_", "projection_")):
        return variable.is_numeric and standard_name == bearing.role
    marked = variable.text("units").lower() in bearing.units
    return variable.is_numeric and (marked or variable.short_name in bearing.names)


def is_time(variable: FileVariable) -> bool:
    """Whether a variable holds times, by its name or attributes."""
    if variable.short_name in _TIME_NAMES + _TIME_NAMES_TOO:
        return True
    marked = variable.text("standard_name") == "time" or variable.text("axis") == "T"
    return marked or " since " in variable.text("units").lower()


def is_declared(variable: FileVariable, value: FileVariable) -> bool:
    """Whether it is a coordinate of `value` by CF's rules."""
    listed = [name.rpartition("/")[2].lower() for name in value.listed("coordinates")]
    return variable.short_name in listed or variable.dims == (variable.name,)


def with_fixed_position(contents: Contents, options: Options, value: FileVariable | None = None) -> Contents:
    """The contents with a station's position as variables, where only attributes or the caller give it.

    The attributes of `value` come first, then the global ones, then those on which other variables agree.
    Without a `value`, any variable's will do: that only tells whether the file is of a station.
    """
    variables = dict(contents.variables)
    if any("grid_mapping_name" in each.attrs for each in variables.values()):
        return contents
    holders = [each.attrs for each in contents.variables.values()]
    sources = [[value.attrs], [contents.attrs], holders] if value else [[contents.attrs], *zip(holders)]
    for bearing in (LATITUDE, LONGITUDE):
        if any(is_bearing(each, bearing) for each in contents.variables.values()):
            continue
        if isinstance(given := getattr(options, bearing.role), float):
            variables[bearing.role] = constant(bearing.role, given)
            continue
        for source in sources:
            stated = dict(filter(None, (_stated_degrees(attrs, bearing) for attrs in source)))
            if len(stated) == 1:
                ((degrees, key),) = stated.items()
                variables.setdefault(bearing.role, constant(bearing.role, degrees))
                if value:
                    note(f"The {bearing.role}, {degrees:g}, is taken from the attribute {key}.")
                break
    is_fixed = len(variables) > len(contents.variables)
    if is_fixed and not any(map(is_elevation, variables.values())):
        for key in filter(lambda key: _ELEVATION_KEY.fullmatch(_squashed(key)), contents.attrs):
            number, _, units = contents.text(key).partition(" ")
            if re.fullmatch(r"-?\d+(\.\d*)?", number):
                units = units or contents.text(f"{key}_unit") or contents.text(f"{key}_units") or "m"
                variables.setdefault("elevation", constant("elevation", float(number), units=units))
    return Contents(variables, contents.sizes, contents.attrs)


def _squashed(key: str) -> str:
    return re.sub(r"[^a-z0-9]", "", key.lower())


def _stated_degrees(attrs: Mapping[str, Any], bearing: Bearing) -> tuple[float, str] | None:
    """The one latitude or longitude that attributes state, and the name of the attribute."""
    word, hemispheres = ("lat(itude)?", "NS") if bearing is LATITUDE else ("lon(g|gitude)?", "EW")
    points: list[tuple[float, str]] = []
    ends: list[tuple[float, str]] = []
    for key in attrs:
        is_point = re.fullmatch(
            rf"({_OF_A_STATION})?{word}({PLACE_WORDS})*(n|e|north|east|(?P<away>south|west))?", _squashed(key)
        )
        is_end = re.fullmatch(rf"geospatial{word}(min|max)|\w+most{word}", _squashed(key))
        if is_point or is_end:
            degrees = parse_angle(re.sub(r"(?i) ?deg(ree)?s?_?", "", attribute_text(attrs, key)), hemispheres)
            degrees = -abs(degrees) if is_point and is_point["away"] else degrees
            if abs(degrees) <= 360:
                (points if is_point else ends).append((degrees, key))
    if points:  # an inlet may stand a little way from its station
        return min(points, key=lambda point: "inlet" not in point[1].lower())
    return ends[0] if len(ends) > 1 and max(ends)[0] - min(ends)[0] <= _ONE_PLACE else None


def find_bearing(aligned: AlignedVariables, bearing: Bearing, options: Options) -> FileVariable:
    """The value's latitude or longitude: what the caller gave, or else the variable that fits best."""
    given = getattr(options, bearing.role)
    if isinstance(given, str):
        return aligned.named(bearing.role, given)
    found = _best(aligned, bearing.role, lambda each: is_bearing(each, bearing), bearing.names)
    if given is not None and (found is None or found.size == 1):
        return constant(bearing.role, given)
    if found is None:
        raise InputError(
            f"no {bearing.role} fits the dimensions {aligned.value.dims} of {aligned.value.name!r}; name its "
            f"variable with {bearing.role}=, or choose another value="
        )
    return found


def find_time(aligned: AlignedVariables, options: Options) -> FileVariable | None:
    """The value's time: what the caller named, or else the variable that fits best, if any."""
    if options.time is False:
        return None
    if options.time not in (None, True):
        names = options.time if isinstance(options.time, list | tuple) else [options.time]
        return aligned.named("time", names[0] if len(names) == 1 else names)
    found = _best(aligned, "time", is_time, _TIME_NAMES + _TIME_NAMES_TOO)
    if found or any(each.short_name in ("month", "day", "doy") for each in aligned.others()):
        return found
    return _best(aligned, "time", lambda each: holds_years(each, options) and each.short_name == "year", ())


def holds_years(variable: FileVariable, options: Options) -> bool:
    """Whether a variable's numbers are years of the common era, by its name or units, or by date_format=."""
    units = (options.date_format or variable.text("units")).lower().strip()
    if re.fullmatch(r"%y|(years?|yr)?[ _(]*(ce|ad|a\.d\.)\)?", units):
        return variable.is_numeric
    return variable.is_numeric and variable.short_name == "year" and units in ("", "1", "year", "years", "yr")


def _best(
    aligned: AlignedVariables, role: str, fits: Callable[[FileVariable], bool], names: Collection[str]
) -> FileVariable | None:
    """Of a nominal and a precise position, CF marks the one to prefer with `axis`."""

    def rank(each: FileVariable) -> tuple[int, ...]:
        return (
            "reference" not in (each.text("long_name") + each.text("standard_name")).lower(),
            is_declared(each, aligned.value),
            "axis" in each.attrs,
            each.short_name in names,
            each.text("standard_name") == role,
            each.is_numeric,
            each.size,
            each.name.lower() == role,
        )

    return only_best([each for each in aligned.others() if fits(each)], rank, role)


def only_best(
    found: Sequence[FileVariable], rank: Callable[[FileVariable], tuple[int, ...]], role: str
) -> FileVariable | None:
    """The variable of the highest rank, or None if there are none. A tie is an InputError."""
    highest = max(map(rank, found), default=None)
    best = [each for each in found if rank(each) == highest]
    if len(best) > 1:
        raise InputError(f"{listing(v.name for v in best)} could each be the {role}; choose with {role}=")
    return best[0] if best else None


def find_labels(aligned: AlignedVariables) -> dict[str, FileVariable]:
    """The `station`, which is the platform if there is one, and a `profile` that has its own label."""
    others = [each for each in aligned.others() if each.kind in "Ufiu"]
    by_role = {each.text("cf_role").lower(): each for each in others}
    by_name = {each.name.lower(): each for each in others if each.kind == "U" or each.dims}
    attributes = [text for key in _STATION_ATTRIBUTES if (text := aligned.contents.text(key))]
    stations = [
        *(by_role[role] for role in _ROLES if role in by_role),
        *(each for each in others if each.text("standard_name") in ("platform_id", "platform_name")),
        *(by_name[name] for name in _STATION_NAMES if name in by_name),
        *(constant("station", text) for text in attributes),
    ]
    labels = {"station": stations[0]} if stations else {}
    if "profile_id" in by_role and by_role["profile_id"] is not stations[0]:
        labels["profile"] = by_role["profile_id"]
    return labels


def is_elevation(variable: FileVariable) -> bool:
    """Whether a variable is the altitude of the ground or of a station."""
    is_named = variable.name.lower() in _ELEVATION_NAMES and not variable.text("units").startswith("deg")
    return variable.is_numeric and (variable.text("standard_name") == "surface_altitude" or is_named)


def dates_in(variable: FileVariable, options: Options) -> np.ndarray:
    """A variable's dates, counted or spelled out, as datetime64[us] in UTC; NaT if missing or impossible."""
    zone = find_zone(options.timezone) if options.timezone else None
    if options.timezone and zone is None:
        raise InputError(
            f"timezone={options.timezone!r} is unknown; give one such as 'UTC+1' or 'Asia/Tokyo'"
        )
    units = options.date_format or variable.text("units")
    if holds_years(variable, options):
        times = calendar_periods(variable.numbers(missing_codes(options)).ravel().astype(float))[0]
    elif variable.is_numeric and " since " in units.lower():
        times = _counted(variable, units, zone, missing_codes(options))
    else:
        index, cells = pd.factorize(variable.labels().ravel())
        times = np.full(len(cells), np.datetime64("NaT", "us"))
        if (filled := cells != "").any():
            shares = np.bincount(index)[filled]
            try:
                times[filled] = parse_dates(
                    list(cells[filled]),
                    shares=shares / shares.sum(),
                    date_format=options.date_format,
                    dayfirst=options.dayfirst,
                    zone=zone,
                )
            except InputError as error:
                raise InputError(f"the times in {variable.name!r} are unclear: {error}") from None
            if np.isnat(times).all():
                raise InputError(
                    f"{variable.name!r} holds {cells[filled][0]!r}, expected dates; {_TIME_REMEDY}"
                )
        times = times[index]
    return times.reshape(variable.shape)


def _counted(
    variable: FileVariable, units: str, zone: tzinfo | None, missing: list[float] | None
) -> np.ndarray:
    counts = variable.numbers(missing).ravel()
    calendar = variable.text("calendar").lower() or "standard"
    step, _, start = units.partition(" since " if " since " in units else " SINCE ")
    try:
        origin = _ORIGIN.fullmatch(start.strip())
        if origin is None:
            raise ValueError("no date follows 'since'")
        zone = _zone(origin["zone"]) if origin["zone"] else zone
        date, clock = (origin["date"] + "-1").split("-")[:3], (origin["clock"] or "0").split(":")
        plain = f"{step.strip().lower()} since {'-'.join(date)} {':'.join([*clock, '0', '0'][:3])}"
        epoch = cftime.datetime(1970, 1, 1, calendar=calendar)
        if nanoseconds := plain.startswith(("nanosecond", "ns ")):
            plain = "microseconds since" + plain.partition(" since")[2]
        zero, later = cftime.date2num([epoch, epoch + timedelta(days=36000)], plain, calendar).astype(float)
        milliseconds = (counts / (1000 if nanoseconds else 1) - zero) * (36000 * 864e5 / (later - zero))
    except (ValueError, OverflowError, TypeError, KeyError) as error:
        raise InputError(
            f"{variable.name!r} has the units {units!r} in the {calendar} calendar, which give no dates "
            f"({error}); {_TIME_REMEDY}"
        ) from None
    known = np.abs(milliseconds) < _FARTHEST
    # The standard calendar is Julian before the reform. There, as in a model's, a date keeps its name.
    is_julian = calendar != "proleptic_gregorian" and (milliseconds[known] < _REFORM).any()
    if calendar in _REAL_CALENDARS and not is_julian:
        return times_after(np.datetime64("1970-01-01"), np.where(known, milliseconds, np.nan), "ms", zone)
    distinct, index = np.unique(np.where(known, milliseconds, 0).round(), return_inverse=True)
    local = parse_iso([(epoch + timedelta(milliseconds=each)).isoformat() for each in distinct])[index]
    return to_utc(pd.DatetimeIndex(local).where(known), zone)


def _zone(text: str) -> tzinfo:
    offset = re.fullmatch(r"(?:UTC|GMT|Z)? *([-+]?)(\d\d?):?(\d\d)?", text)
    zone = find_zone(f"UTC{offset[1] or '+'}{offset[2]:0>2}:{offset[3] or '00'}" if offset else text)
    if zone is None:
        raise ValueError(f"{text!r} is no known time zone")
    return zone
