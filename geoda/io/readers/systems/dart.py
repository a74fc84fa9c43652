"""One observation type of a DART `obs_seq` file as a set.

A sequence states no units, so they and the quantity are taken from the name of the type.
"""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.io.readers.base import Options, Reader, Source, choose, choose_vertical
from geoda.io.readers.faults import usual_faults, without_faults
from geoda.io.readers.systems import obs_seq
from geoda.io.readers.systems.obs_seq import IDENTITY, ObsRecord, ObsSequence
from geoda.observations.metadata import assemble_set, axes_attribute, set_units
from geoda.observations.times import LATEST

_VERTICALS = {-2: "undefined", -1: "surface", 1: "level", 2: "pressure", 3: "height", 4: "scale_height"}
_UNITS = {"pressure": "Pa", "altitude": "m", "depth": "m", "elevation": "m", "model_day": "day"}
_EPOCH = np.datetime64("1601-01-01", "s")
_FIRST_REAL = np.datetime64("1678-01-01")  # Smaller counts are those of a model without a calendar.
_WORST_INCOMING_QC = 3  # DART's default input_qc_threshold
_ASSIMILATED, _EVALUATED, _REJECTED = (0, 2), (1, 3), (4, 5, 6, 7, 8)

_AIR = re.compile(
    r"(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|MARINE_SFC|LAND_SFC|METAR|SYNOP|AIRS|ATOV|SAT|PROFILER)_"
)
_SEA = re.compile(
    r"(ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[TX]?CTD|STD|[MXD]BT|APB|FERRY|FERRYBOX|HFRADAR|OCEAN)_"
    r"|.*(SEA_SURFACE_|(SALINITY|CURRENT_COMPONENT|_SS[THS])$)"
)
_COMPONENT = re.compile(r"(^|_)[UV]_(WIND_COMPONENT|CURRENT_COMPONENT|10_METER_WIND)$")
# Relative humidity and salinity are absent because converters differ on them.
_AIR_UNITS = {
    r"_(TEMPERATURE|DEWPOINT)(_2_METER)?$": "K",
    r"_SPECIFIC_HUMIDITY(_2_METER)?$": "kg kg-1",
    r"_ALTIMETER$": "hPa",
    r"_(SFC|SURFACE)_PRESSURE$": "Pa",
    r"_GEOPOTENTIAL_HGT$": "m",
}
_AIR_NAMES = {
    r"_TEMPERATURE(_2_METER)?$": "air_temperature",
    r"_DEWPOINT(_2_METER)?$": "dew_point_temperature",
    r"_SPECIFIC_HUMIDITY(_2_METER)?$": "specific_humidity",
    r"_RELATIVE_HUMIDITY(_2_METER)?$": "relative_humidity",
    r"_(SFC|SURFACE)_PRESSURE$": "surface_air_pressure",
}


def _recognises(source: Source, options: Options) -> bool:
    if source.kind not in ("text", "unknown") or not source.path.is_file():
        return False
    return obs_seq.is_binary(source.path) or obs_seq.text_encoding(source.path) is not None


def _open(path: Path) -> ObsSequence:
    if obs_seq.is_binary(path):
        raise InputError(
            "it is a binary DART obs_seq, and only the text form can be read; convert it with DART's "
            "obs_sequence_tool, with write_binary_obs_sequence = .false. in &obs_sequence_nml"
        )
    return obs_seq.read_sequence(path)


def _read(source: Source, options: Options) -> xr.Dataset:
    if isinstance(options.error, str):
        raise InputError(f"error={options.error!r} must be a number: an obs_seq has one error per record")
    sequence = _open(source.path)
    rows = _select(sequence, options)
    records = [sequence.records[row] for row in rows]
    name = records[0].type.upper()
    columns, members = _copies(sequence, records)
    words = [word for record in records for word in record.place_time_variance]
    longitude, latitude, vertical, seconds, days, variance = obs_seq.numbers(words).reshape(-1, 6).T
    with np.errstate(over="ignore"):
        columns |= {"latitude": _latitude(latitude), "longitude": np.degrees(longitude)}
    if (variance > 0).any():
        columns["error"] = np.sqrt(np.where(variance >= 0, variance, np.nan))
    columns |= _vertical(sequence, records[0], vertical.copy(), source.path)
    columns |= _time(seconds, days, source.path)
    columns["record"] = np.array([record.key for record in records])

    passed, faults = _screen(columns)
    faults["no value"] = np.isnan(columns["value"])
    faults["no place in the file's linked list"] = np.array(rows) >= sequence.linked
    faults |= usual_faults(columns, options)
    columns["good"] = without_faults(passed, faults, columns["record"], "OBS", source.path)
    if "dart_qc" in columns:
        columns["use"] = ~np.isin(columns["dart_qc"], _EVALUATED)

    if (units := _type_units(name)) and not options.units:
        note(f"{name} is taken to be in {units}, by DART's convention.")
    dataset = assemble_set(
        columns,
        variable=options.variable,
        units=_UNITS | {"value": units, "truth": options.units or units},
        name=None,
    )
    dataset.variables["value"].attrs.update(axes_attribute("earth" if _is_component(name) else None))
    dataset.variables["value"].attrs["long_name"] = name
    if standard_name := _type_standard_name(name):
        dataset.variables["value"].attrs["standard_name"] = standard_name
    external = _external_members(records, source.path)
    if (members := members if members.size else external).size:
        column = xr.Variable(("obs", "member"), members, {"long_name": "H(x) of DART's prior members"})
        set_units(column, "prior_members", options.units or units)
        dataset["prior_members"] = column
    return dataset


def _vertical_name(code: int) -> str:
    return _VERTICALS.get(code, f"code{code}")


def _select(sequence: ObsSequence, options: Options) -> list[int]:
    """The rows that `value=` means: a type, or `TYPE:vertical` where it has several."""
    wanted, _, vertical = str(options.value or "").partition(":")
    counts = Counter(record.type for record in sequence.records)
    name = choose(wanted or None, options.variable, counts, (f"{key} ({n:,})" for key, n in counts.items()))
    if name == IDENTITY:
        raise InputError(
            "identity observations (negative type numbers) point into DART's own state vector and name no "
            "quantity; give them a type in DART, or build the set with geoda.point_observations"
        )
    by_vertical: dict[str, list[int]] = {}
    for row, record in enumerate(sequence.records):
        if record.type == name:
            by_vertical.setdefault(_vertical_name(record.vertical_code), []).append(row)
    sizes = {kind: len(rows) for kind, rows in by_vertical.items()}
    return by_vertical[choose_vertical(name, vertical.strip().lower(), sizes)]


def _observed_copy(names: list[str]) -> int:
    observed = [i for i, name in enumerate(names) if "observation" in name]
    if not observed and len(names) != 1:
        raise InputError(
            f"none of its copies ({', '.join(names[:6]) or 'it has none'}) is named 'observation'; "
            "an obs_seq.in gets its values from DART's perfect_model_obs"
        )
    return observed[0] if observed else 0


def _copies(sequence: ObsSequence, records: list[ObsRecord]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The value, truth and QC columns, and the prior members. DART too finds them by name."""
    names = sequence.copy_names
    places = {"value": _observed_copy(names)}
    if "truth" in names:
        places["truth"] = names.index("truth")
    for i, name in enumerate(sequence.qc_names, len(names)):
        places.setdefault("dart_qc" if name.startswith("dart quality control") else "qc", i)
    members = [i for i, name in enumerate(names) if name.startswith("prior ensemble member")]
    values = obs_seq.copy_values(sequence, records, [*places.values(), *members])
    return {name: values[:, i].copy() for i, name in enumerate(places)}, values[:, len(places) :]


def _screen(columns: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which records DART does not reject, and those whose QC says nothing."""
    if "dart_qc" in columns:
        known = np.isin(columns["dart_qc"], (*_ASSIMILATED, *_EVALUATED, *_REJECTED))
        return ~np.isin(columns["dart_qc"], _REJECTED), {"an unknown DART QC": ~known}
    incoming = columns.get("qc", np.zeros(len(columns["value"])))
    return ~(incoming > _WORST_INCOMING_QC), {"no QC value": np.isnan(incoming)}


def _latitude(radians: np.ndarray) -> np.ndarray:
    degrees = np.degrees(radians)
    # Rounding puts a pole just beyond 90.
    return np.where(np.abs(degrees) < 90.001, np.clip(degrees, -90, 90), degrees)


def _vertical(
    sequence: ObsSequence, record: ObsRecord, values: np.ndarray, path: Path
) -> dict[str, np.ndarray]:
    match _vertical_name(record.vertical_code):
        case "undefined":
            return {}
        case "surface":
            return {"elevation": values}
        case "level":
            return {"level_index": values - 1}
        case "pressure":
            return {"pressure": values}
        case "height":
            below = _is_below_surface(record.type.upper(), {each.type.upper() for each in sequence.records})
            note(f"DART's height of {record.type} is taken as {'a depth' if below else 'an altitude'}.")
            if below is None:
                warn(
                    f"{path}: nothing tells whether {record.type} is of the air or the sea, and its height "
                    "is taken as an altitude; for the sea, use the set's .rename(altitude='depth')"
                )
            # Ocean models differ in the sign of a depth.
            return {"depth": np.abs(values)} if below else {"altitude": values}
        case "scale_height":
            warn(f"{path}: scale heights depend on DART's model; assign a `pressure` from `scale_height`")
            return {"scale_height": values}
    raise InputError(
        f"OBS {record.key} has the vertical code {record.vertical_code}; expected one of {list(_VERTICALS)}"
    )


def _time(seconds: np.ndarray, days: np.ndarray, path: Path) -> dict[str, np.ndarray]:
    whole = (seconds % 1 == 0) & (days % 1 == 0) & (np.minimum(seconds, days) >= 0)
    whole &= np.maximum(seconds, days) < 1e9
    elapsed = np.where(whole, days, 0) * 86400 + np.where(whole, seconds, 0)
    times = _EPOCH + elapsed.astype("timedelta64[s]")
    if whole.all() and (times < _FIRST_REAL).all():
        warn(
            f"{path}: its times precede 1678, as in a model without a calendar; they are kept as `model_day`"
        )
        return {"model_day": elapsed / 86400}
    times[~whole | (times < _FIRST_REAL) | (times >= LATEST)] = np.datetime64("NaT", "s")
    return {"time": times.astype("datetime64[us]")}


def _external_members(records: list[ObsRecord], path: Path) -> np.ndarray:
    """H(x) from `external_FO` blocks, NaN for records without one. Warns of any other block."""
    rows, skipped = {}, 0
    for row, record in enumerate(records):
        other, _, block = record.extra.partition("external_FO")
        words = block.split()  # the number of members, a key, and the values
        if len(words) > 2 and words[0].isdecimal() and len(words[0]) < 9 and int(words[0]) + 2 <= len(words):
            end = int(words[0]) + 2
            rows[row], words = obs_seq.numbers(words[2:end]), words[end:]
        skipped += bool(words or other.strip())
    if skipped:
        warn(
            f"{path}: {skipped:,} records of {records[0].type} have lines for DART's own forward operator, "
            "which are not read; unless a point value is meant, supply H(x) as `simulated`",
        )
    members = np.full((len(records), max(map(len, rows.values()), default=0)), np.nan)
    for row, values in rows.items():
        members[row, : len(values)] = values
    return members


def _describe(source: Source) -> list[str]:
    sequence = _open(source.path)
    counts = Counter((record.type, record.vertical_code) for record in sequence.records)
    verticals = Counter(name for name, _ in counts)
    members = sum(name.startswith("prior ensemble member") for name in sequence.copy_names)
    lines = [f"{len(sequence.records):,} records" + (f", with {members} prior members" if members else "")]
    for (name, code), count in sorted(counts.items()):
        label = f"{name}:{_vertical_name(code)}" if verticals[name] > 1 else name
        facts = f"{_type_units(name.upper()) or 'units unknown'}, vertical: {_vertical_name(code)}"
        lines.append(f"value: {label}, {count:,} ({'cannot be read' if name == IDENTITY else facts})")
    if not sequence.copy_names:
        return [*lines, "it has no values yet: DART's perfect_model_obs adds them"]
    unknown = any(_type_units(name.upper()) is None for name in verticals)
    return [*lines, "needs: variable=" + ", value=" * (len(counts) > 1) + ", units= where unknown" * unknown]


def _type_standard_name(name: str) -> str | None:
    """What CF calls the quantity. Ocean converters differ between in-situ and potential temperature."""
    names = _AIR_NAMES if _AIR.match(name) and not re.search("VIRTUAL|POTENTIAL|BRIGHTNESS", name) else {}
    return next((standard for ending, standard in names.items() if re.search(ending, name)), None)


def _type_units(name: str) -> str | None:
    """The units that DART's convention fixes, if it does."""
    if _is_component(name):
        return "m s-1"
    if _SEA.match(name):
        return "degC" if name.endswith(("_TEMPERATURE", "_SST")) else None
    if _AIR.match(name):
        return next((units for ending, units in _AIR_UNITS.items() if re.search(ending, name)), None)
    return None


def _is_component(name: str) -> bool:
    """Whether it is an eastward or northward wind or current."""
    return bool(_COMPONENT.search(name))


def _is_below_surface(name: str, types: Collection[str]) -> bool | None:
    """Whether what DART calls its height is a depth, given all the file's `types`. None if nothing tells."""
    if _SEA.match(name) or name.startswith("SOIL_"):
        return True
    in_air, in_sea = (any(map(medium.match, types)) for medium in (_AIR, _SEA))
    if in_air == in_sea and name == "TEMPERATURE":  # DART defines it for the ocean and for the air
        return None
    return in_sea and not in_air and name.endswith("TEMPERATURE")


READER = Reader("DART obs_seq", _recognises, _read, _describe)
