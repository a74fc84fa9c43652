"""One element of the land, marine, sounding and aircraft reports in a WMO BUFR file as a set."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError, listing, note, warn
from geoda.io.readers.base import Arrays, FilePeriods, Options, Reader, Source, choose_vertical, plain
from geoda.io.readers.faults import usual_faults, without_faults
from geoda.io.readers.in_situ.bufr_messages import SYNONYMS, Message, height_in_name, messages
from geoda.observations.columns import ground_metres
from geoda.observations.metadata import assemble_set, axes_attribute
from geoda.observations.times import to_utc
from geoda.units import cf_spelling, conversion, convertible

# The data categories of BUFR's table A that are read.
_CATEGORIES = {0: "land stations", 1: "ships and buoys", 2: "soundings", 4: "aircraft", 31: "the ocean"}
_SOUNDINGS, _AIRCRAFT = 2, 4
# By ecCodes' name, the CF standard name and the units of what is measured at an instant.
_QUANTITIES = {
    "airTemperature": ("air_temperature", "K"),
    "dewpointTemperature": ("dew_point_temperature", "K"),
    "wetBulbTemperature": ("wet_bulb_temperature", "K"),
    "virtualTemperature": ("virtual_temperature", "K"),
    "relativeHumidity": ("relative_humidity", "%"),
    "specificHumidity": ("specific_humidity", "kg kg-1"),
    "mixingRatio": ("humidity_mixing_ratio", "kg kg-1"),
    "nonCoordinatePressure": ("surface_air_pressure", "Pa"),
    "pressureReducedToMeanSeaLevel": ("air_pressure_at_mean_sea_level", "Pa"),
    "nonCoordinateGeopotential": ("geopotential", "m2 s-2"),
    "nonCoordinateGeopotentialHeight": ("geopotential_height", "m"),
    "windSpeed": ("wind_speed", "m s-1"),
    "windDirection": ("wind_from_direction", "degree"),
    "u": ("eastward_wind", "m s-1"),
    "v": ("northward_wind", "m s-1"),
    "horizontalVisibility": ("visibility_in_air", "m"),
    "totalSnowDepth": ("surface_snow_thickness", "m"),
    "soilTemperature": ("soil_temperature", "K"),
    "oceanographicWaterTemperature": ("sea_water_temperature", "K"),
    "salinity": ("sea_water_practical_salinity", "1e-3"),
    "significantWaveHeight": ("sea_surface_wave_significant_height", "m"),
}
_SPELLINGS = {
    "C": "degC", "Celsius": "degC", "kt": "knot", "deg": "degree", "degree true": "degree", "gpm": "m",
    "0/00": "1e-3", "Numeric": "1", "CODE TABLE": "", "FLAG TABLE": "",
}  # fmt: skip
_COLUMN_UNITS = {
    "pressure": "Pa", "altitude": "m", "depth": "m", "elevation": "m", "sensor_height": "m", "period": "s",
}  # fmt: skip
_IN_WATER = re.compile(r"oceanographicWaterTemperature|salinity|.*(Current|[dD]issolved).*")
_OVER_A_PERIOD = re.compile(r"(?i).*(total(prec|sun)|overPeriod|maximum|minimum|evaporation)(?!.*Past).*")
_STATISTICS = {"maximum": "maximum", "minimum": "minimum", "total": "sum", "evaporation": "sum"}
_DEPTHS = ("depthBelowWaterSurface", "depthBelowSeaSurface", "depthBelowLandSurface", "waterPressure")
_ALTITUDES = ("geopotentialHeight", "height", "geopotential", "flightLevel")
_SENSOR_HEIGHTS = ("heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform", "heightAboveStation")
_ELEVATIONS = ("heightOfStationGroundAboveMeanSeaLevel", "heightOfStation")
_IDENTIFIERS = (
    "shipOrMobileLandStationIdentifier", "icaoLocationIndicator", "marineObservingPlatformIdentifier",
    "buoyOrPlatformIdentifier", "aircraftRegistrationNumberOrOtherIdentification", "aircraftFlightNumber",
    "wigosLocalIdentifierCharacter", "stationOrSiteName", "longStationName", "shortStationName",
)  # fmt: skip
_DATE = ("year", "month", "day", "hour", "minute", "second")
_LAST_KNOWN_POSITION = 26  # in code table 0 08 021, the significance of a time
# By the significance of an associated field (code table 0 31 021), its codes for suspect and bad values.
_FAILING_FIELDS = {1: (1,), 2: (1, 2, 3), 6: (3, 4), 8: (1,), 9: (1,)}
_GRAVITY = 9.80665  # m s-2
_DESCRIBED_MESSAGES = 200


def _decoded(source: Source, skipped: Counter[str], limit: int | None = None) -> Iterator[Message]:
    """The messages of observed reports. The others are counted in `skipped`, by cause."""
    for message in islice(messages(source.path), limit):
        if message.category == 11:
            raise InputError(
                "it carries its own tables, as NCEP's PREPBUFR does, which ecCodes does not read; convert "
                "it to IODA or to a DART obs_seq"
            )
        if message.category not in _CATEGORIES:
            skipped[f"of data category {message.category}"] += 1
        elif not message.unpack():
            skipped["that ecCodes cannot decode (damaged, or in need of a centre's local tables)"] += 1
        elif "ensembleMemberNumber" in message.by_name:
            skipped["of forecasts"] += 1
        else:
            yield message


def _counted(skipped: Counter[str]) -> str:
    return " and ".join(f"{count:,} messages {cause}" for cause, count in skipped.items())


def _read(source: Source, options: Options) -> xr.Dataset:
    if isinstance(options.error, str):
        raise InputError(f"error={options.error!r} must be a number: BUFR reports carry no errors")
    typed, _, placed_by = (options.value or options.variable).partition(":")
    typed, old_height = height_in_name(typed)
    typed = next((usual for other, usual in SYNONYMS.items() if plain(other) == plain(typed)), typed)
    standard = (name for name, (cf, _) in _QUANTITIES.items() if plain(typed) in (plain(cf), plain(name)))
    name = next(standard, typed)
    parts: dict[str, list[Arrays]] = defaultdict(list)
    skipped: Counter[str] = Counter()
    units = _QUANTITIES.get(name, ("", None))[1]
    for message in _decoded(source, skipped):
        name = next((own for own in message.by_name if plain(own) == plain(name)), name)
        at, columns, units = _values(message, name, units)
        if not (present := ~np.isnan(columns["value"])).any():
            continue
        columns |= _whereabouts(message, at, name)
        for kind, rows, vertical in _verticals(message, at, name):
            if (rows := rows & present).any():
                parts[kind].append({key: each[rows] for key, each in (columns | vertical).items()})
    if not parts:
        offered = _survey(source)[1]
        problem = (
            f"value={options.value!r} has no values in it" if options.value else "it observes many things"
        )
        raise InputError(f"{problem}; choose with value=, from {listing(offered, limit=60)}")
    if skipped:
        warn(f"{source.path}: {_counted(skipped)} are left out")
    kind = _chosen(parts, name, placed_by.strip().lower() or "surface" * (not np.isnan(old_height)), source)
    return _as_set(parts[kind], name, units, source, options)


def _chosen(parts: dict[str, list[Arrays]], name: str, kind: str, source: Source) -> str:
    counts = {key: sum(len(part["value"]) for part in each) for key, each in parts.items()}
    if not kind and parts.keys() == {"pressure", "altitude"}:  # as in any day's soundings
        left = f"{counts['altitude']:,} values without a pressure are left out"
        warn(f"{source.path}: {left}; value='{name}:altitude' opens those, and '{name}:pressure' the rest")
        return "pressure"
    return choose_vertical(name, kind, counts)


def _values(message: Message, name: str, units: str | None) -> tuple[np.ndarray, Arrays, str | None]:
    """The positions of an element, its values and flags there, and their units: `units`, if known yet."""
    if name in ("u", "v") and name not in message.by_name:
        return (*_wind_component(message, name), units)
    at = message.positions(name)
    is_profile = message.category in (_SOUNDINGS, _AIRCRAFT) or _has_depth(name)
    if name in _QUANTITIES and not is_profile:
        # A later mention is of another sensor or time, unless it follows at once, in other units.
        first = message.after(message.start(at), at)
        at = at[at - first == np.arange(at.size) - np.searchsorted(at, first)]
    values = message.numbers(at)
    filled = np.flatnonzero(~np.isnan(values).all(axis=1))
    # Asking for the units of each of a sounding's thousands of levels would be slow.
    for rows in [filled] * bool(filled.size) if filled.size > 100 and is_profile else filled[:, None]:
        own = message.units(at[rows[0]])
        own = _SPELLINGS.get(own, own)
        units = own if units is None else units
        if own != units:
            scale, offset = conversion(own, units) if convertible(own, units) else (np.nan, np.nan)
            values[rows] = values[rows] * scale + offset
    if name in _QUANTITIES and not is_profile:
        for row in np.flatnonzero(np.diff(at) == 1)[::-1]:  # keep the last spelling that has a value
            values[row] = np.where(np.isnan(values[row + 1]), values[row], values[row + 1])
            values[row + 1] = np.nan
    if name == "windDirection":
        values[values == 0] = np.nan  # calm or variable: north is 360
    return at, {"value": values} | _flags(message, at), units


def _wind_component(message: Message, name: str) -> tuple[np.ndarray, Arrays]:
    at, columns, _ = _values(message, "windSpeed", "m s-1")
    directions = message.positions("windDirection")
    # Templates give the direction first. METAR's puts up to six elements between the two.
    earlier = message.before(at, directions)
    beside = np.where((earlier >= 0) & (at - earlier <= 7), earlier, message.after(at, directions, 1))
    direction, speed = message.numbers(beside), columns["value"]
    along = (np.sin if name == "u" else np.cos)(np.radians(np.where(direction == 0, np.nan, direction)))
    columns["failed"] |= _flags(message, beside)["failed"]
    note(f"{name} is computed from windSpeed and windDirection; variable winds are left out.")
    return at, columns | {"value": np.where(speed == 0, 0.0, -speed * along)}


def _flags(message: Message, at: np.ndarray) -> Arrays:
    field = message.numbers(at, "->associatedField")
    significance = message.numbers(at, "->associatedField->associatedFieldSignificance")
    gtspp = message.numbers(message.after(at, message.positions("globalGtsppQualityFlag"), 2))
    failed = (gtspp == 3) | (gtspp == 4) | (message.of_report(at, "qualityOfBuoyLocation") == 2)
    unexplained = field > 0
    for meaning, codes in _FAILING_FIELDS.items():
        if (rows := significance == meaning).any():
            failed |= rows & np.isin(field, codes)
            unexplained &= ~rows
    confidence = np.where(significance == 7, field, message.numbers(at, "->percentConfidence"))
    return {
        "failed": failed,
        "doubted": (unexplained & (significance != 7) & ~np.isnan(significance)) | (confidence < 50),
        "qc": np.where(np.isnan(gtspp), field, gtspp),
        "percent_confidence": confidence,
    }


def _has_depth(name: str) -> bool:
    return bool(_IN_WATER.fullmatch(name)) or name.startswith("soil")


def _whereabouts(message: Message, at: np.ndarray, name: str) -> Arrays:
    """The position, the parts of the date, the station and its elevation, for the values `at`."""
    columns = {}
    for key in ("latitude", "longitude"):
        degrees = message.in_force(at, key)
        columns[key] = np.where(np.isnan(degrees), message.of_report(at, key), degrees).round(7)
    years = message.positions("year")
    significance = message.after(years - 1, message.positions("timeSignificance"), 0)
    observed = years[message.numbers(significance)[:, 0] != _LAST_KNOWN_POSITION]
    year = message.before(at, observed)
    year = np.where(year < 0, message.after(message.start(at), observed if observed.size else years), year)
    for key in _DATE:
        columns[key] = message.numbers(message.after(year, message.positions(key), 6))
    columns["second"] = np.nan_to_num(columns["second"]) + 60 * np.nan_to_num(columns.pop("minute"))
    if message.category == _SOUNDINGS and "latitudeDisplacement" in message.by_name:
        note("The levels of a sounding are placed where and when the balloon reached them.")
        level = message.before(at, message.positions("pressure", "geopotentialHeight"))
        for key in ("latitude", "longitude"):
            drift = message.numbers(message.after(level, message.positions(f"{key}Displacement"), 3))
            columns[key] = columns[key] + np.nan_to_num(drift)
        elapsed = message.before(at, message.positions("timePeriod"))
        columns["second"] += np.nan_to_num(message.numbers(np.where(abs(level - elapsed) <= 3, elapsed, -1)))
    if message.category != _AIRCRAFT:
        barometer = ["heightOfBarometerAboveMeanSeaLevel"] * (name == "nonCoordinatePressure")
        columns["elevation"] = ground_metres(message.of_report(at, *barometer, *_ELEVATIONS), "m")
    if name not in _QUANTITIES and _OVER_A_PERIOD.fullmatch(name):
        columns["period"], columns["period_lag"] = _period(message, at)
    return columns | {"station": _stations(message, at)}


def _period(message: Message, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The seconds over which a sum or an extreme was taken, and from their end to the report.

    Two periods in a row are its start and end.
    """
    periods = message.positions("timePeriod")
    last = message.before(at, periods)
    ends = []
    for each in (last, message.after(last - 1, periods, 0)):
        seconds = [conversion(message.units(one), "s")[0] if one >= 0 else np.nan for one in each]
        ends.append(message.numbers(each) * np.array(seconds)[:, None])
    return np.abs(ends[0] - np.nan_to_num(ends[1])), np.nan_to_num(np.minimum(*np.abs(ends)))


def _with_periods(dataset: xr.Dataset, name: str, lag: np.ndarray | float) -> xr.Dataset:
    """Sums and extremes with their periods, which older elements have in their names."""
    statistic = next((each for word, each in _STATISTICS.items() if word in name.lower()), None)
    seconds = dataset["period"].values if "period" in dataset else None
    if hours := re.search(r"Past(\d+)Hours?$", name):
        seconds = np.full(dataset.sizes["obs"], 3600.0 * int(hours[1]))
    if statistic is None or seconds is None:
        return dataset
    end = dataset["time"].values - np.round(np.nan_to_num(lag)).astype("timedelta64[s]")
    return FilePeriods(end - np.round(seconds).astype("timedelta64[s]"), end, statistic).given_to(dataset)


def _stations(message: Message, at: np.ndarray) -> np.ndarray:
    number = 1000 * message.of_report(at, "blockNumber") + message.of_report(at, "stationNumber")
    if "wmoRegionSubArea" in message.by_name:  # a buoy's number may be split into its area and the rest
        parts = [message.of_report(at, key) for key in ("regionNumber", "wmoRegionSubArea", _IDENTIFIERS[3])]
        number = np.where(parts[2] < 1000, 10000 * parts[0] + 1000 * parts[1] + parts[2], number)
    distinct, index = np.unique(number, return_inverse=True)
    stations = np.array(["" if np.isnan(n) else f"{n:05.0f}" for n in distinct], object)[index]
    stations = stations.reshape(number.shape)
    for name in filter(message.by_name.__contains__, _IDENTIFIERS):
        if (unnamed := stations == "").any():
            stations[unnamed] = message.texts(at, name)[unnamed]
    return stations


def _verticals(message: Message, at: np.ndarray, name: str) -> Iterator[tuple[str, np.ndarray, Arrays]]:
    """For each kind of vertical coordinate, which values it places, and its columns."""
    every = np.ones((len(at), message.width), bool)
    if _has_depth(name):
        level = message.before(at, message.positions(*_DEPTHS))
        by_pressure = every & np.isin(level, message.positions("waterPressure"))[:, None]
        depth = message.numbers(level)
        yield "sea_pressure", by_pressure, {"sea_pressure": depth / 1e4}
        # Ships and buoys seldom say how deep their sensor is.
        at_surface = np.isnan(depth) & (message.category < _SOUNDINGS or level[:, None] < 0)
        yield "depth", ~by_pressure, {"depth": np.where(at_surface & (name[:4] != "soil"), 0.0, depth)}
    elif message.category == _AIRCRAFT:
        pressure = message.in_force(at, "pressure")
        if np.isnan(pressure).any():
            note("An aircraft's flight level is turned into the pressure of the ICAO standard atmosphere.")
        standard = _standard_pressure(message.in_force(at, "flightLevel", "height"))
        yield "pressure", every, {"pressure": np.where(np.isnan(pressure), standard, pressure)}
    elif message.category == _SOUNDINGS or name.startswith("nonCoordinateGeopotential"):
        level = message.before(at, message.positions("pressure", *_ALTITUDES))
        by_altitude = every & np.isin(level, message.positions(*_ALTITUDES))[:, None]
        # A level without a pressure may still have a height, as in ECMWF's PILOT reports.
        heights = message.positions("nonCoordinateGeopotential", "nonCoordinateGeopotentialHeight")
        values, altitude = message.numbers(level), _metres(message, message.after(level, heights, 2))
        altitude = np.where(by_altitude, _metres(message, level), altitude)
        by_altitude |= np.isnan(values) & ~np.isnan(altitude)
        yield "pressure", ~by_altitude, {"pressure": values}
        yield "altitude", by_altitude, {"altitude": altitude}
    else:
        heights = np.array([height_in_name(message.name(each))[1] for each in at])[:, None] * every
        if name.startswith(("wind", "air", "dewpoint", "wetBulb", "relativeHumidity")) or name in ("u", "v"):
            for names in (("heightOfSensorAboveWaterSurface",), _SENSOR_HEIGHTS):
                heights = np.where(np.isnan(heights), message.in_force(at, *names), heights)
        yield "surface", every, {"sensor_height": heights}


def _metres(message: Message, at: np.ndarray) -> np.ndarray:
    is_geopotential = np.isin(at, message.positions("geopotential", "nonCoordinateGeopotential"))
    return np.asarray(message.numbers(at) / np.where(is_geopotential, _GRAVITY, 1.0)[:, None])


def _standard_pressure(altitude: np.ndarray) -> np.ndarray:
    """In Pa, at a pressure altitude in m, up to 20 km."""
    troposphere = 101325 * (1 - 0.0065 * np.minimum(altitude, 11000) / 288.15) ** 5.25588
    return np.asarray(troposphere * np.exp(-np.maximum(altitude - 11000, 0) / 6341.62))


def _as_set(
    parts: list[Arrays], name: str, units: str | None, source: Source, options: Options
) -> xr.Dataset:
    keys = dict.fromkeys(key for part in parts for key in part)
    columns = {key: np.concatenate([part.get(key, part["value"] * np.nan) for part in parts]) for key in keys}
    year, month, day, hour, second = (columns.pop(key) for key in _DATE if key != "minute")
    stamps = np.nan_to_num(year * 10000 + month * 100 + day).astype(np.int64).astype(str)
    days = pd.to_datetime(stamps, format="%Y%m%d", errors="coerce").where((year > 1000) & (hour <= 24))
    columns["time"] = to_utc(days + pd.to_timedelta(3600 * hour + second, unit="s"), None)
    for key in ("qc", "percent_confidence", "elevation", "sensor_height", "period"):
        if key in columns and np.isnan(columns[key]).all():
            del columns[key]
    failed, doubted, lag = columns.pop("failed"), columns.pop("doubted"), columns.pop("period_lag", 0.0)
    if failed.any():
        note(f"The reports' quality flags are applied, and fail {failed.sum():,} records.")
    if failed.all():
        warn(f"{source.path}: the reports flag every value of {name} as suspect or bad; see the column `qc`")
    faults = usual_faults(columns, options)
    if name in _QUANTITIES and "sensor_height" in columns:  # national reports use the same elements at 5 cm
        heights = columns["sensor_height"]
        faults["a sensor within 0.5 m of the ground"] = (heights > 0) & (heights < 0.5)
    column_units: dict[str, str | None] = {
        **_COLUMN_UNITS,
        "value": units if cf_spelling(units or None) else None,
    }
    if "sea_pressure" in columns:
        columns["pressure"], column_units["pressure"] = columns.pop("sea_pressure"), "dbar"
    good = columns["good"] = without_faults(~failed, faults, columns["station"], "station", source.path)
    if count := np.count_nonzero(doubted & good):
        warn(
            f"{source.path}: {count:,} good records have a confidence below 50% or an unknown flag; "
            "these are not applied, only kept as the columns `percent_confidence` and `qc`"
        )
    if name not in _QUANTITIES:
        _warn_if_unlike(columns, name, source)
    dataset = assemble_set(columns, variable=options.variable, units=column_units, name=None)
    attrs = dataset.variables["value"].attrs
    attrs.update(axes_attribute("earth" if name in ("u", "v") else None), long_name=name)
    if name in _QUANTITIES:
        is_aloft = name == "nonCoordinatePressure" and "sensor_height" not in keys
        attrs["standard_name"] = "air_pressure" if is_aloft else _QUANTITIES[name][0]
    if column_units["pressure"] == "dbar":
        dataset.variables["pressure"].attrs["standard_name"] = "sea_water_pressure_due_to_sea_water"
    return _with_periods(dataset, name, lag)


def _warn_if_unlike(columns: Arrays, name: str, source: Source) -> None:
    """One element serves for sums over any period, and for each of several cloud layers or sensors."""
    keys = ("station", "time", "latitude", "longitude", "pressure", "altitude", "depth")
    places = pd.DataFrame({key: columns[key] for key in keys if key in columns})
    if "period" in columns and (periods := np.unique(columns["period"])).size > 1:
        hours = ", ".join(f"{period / 3600:.3g}" for period in periods)
        warn(f"{source.path}: {name} covers unlike periods ({hours} h); select by the column `period`")
    elif repeated := places.duplicated().sum():
        warn(f"{source.path}: {repeated:,} values of {name} repeat a place and time, as cloud layers do")


def _survey(source: Source) -> tuple[Counter[str], dict[str, str]]:
    """The reports of the first messages by category, and the units of the measurements that have values."""
    reports: Counter[str] = Counter()
    skipped: Counter[str] = Counter()
    found: dict[str, str] = {}
    for message in _decoded(source, skipped, _DESCRIBED_MESSAGES):
        reports[_CATEGORIES[message.category]] += message.reports
        for name in message.by_name.keys() - found.keys():
            at = message.positions(name)[:50]
            if name in _QUANTITIES or re.search(r"(?i)precipitation|wave|cloudCover|gust|altimeter", name):
                units = _QUANTITIES[name][1] if name in _QUANTITIES else message.units(at[0])
                if "TABLE" not in units and np.isfinite(message.numbers(at)).any():
                    found[name] = units
    if not reports:
        raise InputError(
            f"it holds only {_counted(skipped) or 'damaged messages'}, and geoda reads the BUFR reports of "
            f"{', '.join(_CATEGORIES.values())}; decode others with pdbufr, and pass the DataFrame"
        )
    if {"windSpeed", "windDirection"} <= found.keys():
        found |= {"u": "m s-1", "v": "m s-1"}
    return reports, {name: found[name] for name in [*_QUANTITIES, *sorted(found)] if name in found}


def _describe(source: Source) -> list[str]:
    reports, offered = _survey(source)
    total = sum(1 for _ in messages(source.path))
    counts = ", ".join(f"{count:,} of {category}" for category, count in reports.items())
    scope = f" in the first {_DESCRIBED_MESSAGES}" * (total > _DESCRIBED_MESSAGES)
    return [
        f"messages: {total:,}; reports{scope}: {counts}",
        f"value: {', '.join(f'{name} [{units}]' for name, units in offered.items()) or 'none found'}",
        "needs: variable=, value=, error=",
    ]


READER = Reader("WMO BUFR", lambda source, options: source.kind == "bufr", _read, _describe)
