"""Units as files and people spell them, converted through UDUNITS."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from geoda.errors import InputError

AIR_MOLAR_MASS = 28.9644  # g/mol, dry
GRAVITY = 9.80665  # m s-2, standard

# Whole spellings, in lower case, that UDUNITS rejects or reads as something else: C is its coulomb.
_SPELLINGS = {
    typed: meant
    for meant, spellings in {
        "1": "-|none|unitless|dimensionless|fraction|(0 - 1)|0-1|0..1|1/1",
        "1e-3": "psu|pss|pss-78|pss78|practical salinity units|practical_salinity_units|‰|permil|permille"
        "|parts per thousand|ppth|o/oo|0/00|p.s.u.",
        "%": "%rh|% rh|per cent|pct",
        "W m-2": "wm-2|w/m2|w m-2",
        "kg m-2": "kgm-2",
        "mm h-1": "mmh-1",
        "degree": "deg|degs|deg.|degree true|degrees true|deg true|degt|deg t|deg_true"
        "|degrees_true|degrees from north|degrees compass|compass degrees|angular_degree|angular degrees",
        "kg kg-1": "kgkg-1|mmr",
        "g kg-1": "gkg-1",
        "mg kg-1": "ppmm|ppmw",
        "ug kg-1": "ppbm|ppbw",
        "mol mol-1": "v/v|v v-1|vmr|molmol-1|mole fraction|mole_fraction|ppv",
        "ppm": "parts per million",
        "ppb": "parts per billion",
        "m s-1": "ms-1|ms^-1|ms**-1|m/s|mps",
        "km h-1": "kph|kmh|kmh-1|kmph|km/h",
        "mile h-1": "mph",
        "m": "m|masl|m asl|m a.s.l.|magl|m agl|m a.g.l.|m amsl|m msl|mamsl|m ü. m.|m ü. nn",
        "molecule cm-2": "molec/cm2|molec/cm^2|molec cm-2|molec.cm-2|molec. cm-2|molec./cm2",
        "ug m-3": "ug/m3|ugm-3|ug m-3|ug/m^3|ug/m**3|micrograms/cubic meter|micrograms per cubic meter",
        "molecule cm-3": "molec/cm3|molec/cm^3|molec cm-3|molec.cm-3",
        "hPa": "h pa",
        "DU": "du|dobson unit|dobson units",
    }.items()
    for typed in spellings.split("|")
}
# The same for single words inside a product: mb is UDUNITS' millibarn.
_WORDS = {
    "mb": "hPa", "mbar": "mbar", "mbs": "hPa", "hpa": "hPa", "kpa": "kPa", "pa": "Pa", "db": "dbar",
    "dbar": "dbar", "ft": "ft", "gpm": "m", "gpdm": "dam", "km": "km", "kg": "kg",
    "kn": "knot", "kt": "knot", "kts": "knot",
    "ppm": "ppm", "ppb": "ppb", "ppt": "ppt", "ppmv": "ppmv", "ppbv": "ppbv", "pptv": "pptv",
}  # fmt: skip
_CASE_MATTERS = {"dB", "fT", "kN", "kT", "MB"}
_TEMPERATURE = re.compile(
    r"(?:°|o(?=[cf])|deg(?:ree)?s?\.?)?[ _]*(?:(?P<degC>c|celsius|celcius|centigrade)|(?P<degF>f|fahrenheit)"
    r"|(?P<K>k|kelvins?))",
    re.IGNORECASE,
)
_FACTOR = r"(?P<factor>1/10+|\d*\.?\d+(?:e-?\d+)?|(?:tenths?|hundredths?)(?: of(?: a)?)?)"
_SCALED = re.compile(
    rf"{_FACTOR}(?: ?[*.] ?| ?)(?P<unit>[^\d\s*].*)|(?P<divided>.+?) ?/ ?(?P<by>10+)(?:\.0*)?", re.IGNORECASE
)
# Words that say what is measured, and leave the unit as it is. LC is the US EPA's "local conditions".
_REMARK = re.compile(
    r"(?<=[mn])[ _]?\(?(?:of )?(?:(?:liquid )?water(?:[ _]equivalent)?|w\.? ?e\.?(?:q\.?)?|lwe|swe)\)?"
    r"(?= |/|$)|(?<=3) \(?LC\)?$",
    re.IGNORECASE,
)
_RATE = re.compile(r"(.+?) ?(/.+| [A-Za-z]+(?:\^|\*\*)?-1)")
_PER_SEVERAL = re.compile(r"(?<=[A-Za-z]) ?/ ?(\d+ ?[A-Za-z]+)$")
_AIR = re.compile(r"[ _,(-]+(dry|wet|moist)(?:[ _-]?air)?\)?$", re.IGNORECASE)
_PER_AIR = re.compile(r"\((\w+) (?:of )?(dry|wet|moist) air\)\^?-1$", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans(
    {"º": "°", "˚": "°", "℃": "°C", "℉": "°F", "−": "-", "–": "-", "⁻": "-", "µ": "u", "μ": "u", "·": " "}
    | dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789", strict=True))
)

# Matched against names in lower case, with underscores between and around their words.
_DIRECTION = re.compile(
    r"direction_|_(wi?nd|wave|swell|curr?(ent)?|mean|peak|[a-z]{1,2})?dir(ec)?\d*m?_|_(\d*wd|dd|mwd)\d*m?_"
    r"|_(drct|azimuth|bearing|heading|course|orientation|yaw|phase|aspect|windrichtung|vmdr|vped)_"
)
_OTHER_ANGLE = re.compile(
    r"_(spread|spreading|std|stdev|stddev|sd|sigma|deviation|error|uncertainty|width|difference|shear"
    r"|bias(?!_corrected|_adjusted)|unwrapped|differential|cumulative|nadir|[xyz]_dir(ection)?)_"
)
_CLASS_NAME = re.compile(
    r"(^|_)(type|flag|classification|category|binary_mask|region)$|^land_cover|^beaufort_wind_force$"
    r"|^thermodynamic_phase_of|^surface_type"
)
_MEASURED_NAME = re.compile(
    r"_fraction|(^|_)(area_index|vegetation_index|salinity|albedo|emissivity|thickness|ratio|humidity)(_|$)"
)
_CLASS_UNITS = re.compile(r"(code|flag)[ _]table|^(category|categorical|class|code|flag|boolean)$")


@dataclass(frozen=True)
class _Parsed:
    spelling: str
    unit: Any  # a cf_units.Unit
    ratio_of: str | None  # "mass", "moles", "salinity" or "angle": what UDUNITS forgets in a pure number
    air: str | None  # "dry" or "wet", where the spelling says so


class Fraction(NamedTuple):
    """What a unit such as ppb or kg kg-1 says about a gas's share of the air."""

    of: str  # "mass" or "moles"
    air: str | None  # "dry" or "wet", where that is said
    size: float  # 1e-9 for ppb


@lru_cache(maxsize=1024)
def as_fraction(units: str) -> Fraction | None:
    """Read units as a mass or mole fraction; None if they are neither."""
    parsed = _parse(units.strip())
    if parsed is None or parsed.ratio_of not in ("mass", "moles"):
        return None
    return Fraction(
        parsed.ratio_of, parsed.air, _without_rounding_noise(float(parsed.unit.convert(1.0, "1")))
    )


def conversion(source: str, target: str) -> tuple[float, float]:
    """The scale and offset with target = source * scale + offset. Differences take the scale alone."""
    found = _conversion(str(source).strip(), str(target).strip())
    if isinstance(found, str):
        raise InputError(f"cannot convert units {source!r} to {target!r}: {found}")
    return found


def error_scale(name: str, own: str | None, of_values: str | None, relabelled: str | None = None) -> float:
    """What turns the errors `name` into standard deviations of the values; they take no offset.

    `relabelled` overrules the values' units, and with them those of errors that state the same.
    """
    target = relabelled or of_values
    if not own or not target or own == of_values:
        return 1.0
    # UDUNITS would turn a relative error of 1% into 10,000 ppm.
    is_relative = is_percent(own) and not is_percent(target)
    if is_relative or not convertible(own, target):
        raise InputError(
            f"the errors in {name!r} are in {own!r}, expected a standard deviation in {target!r}; "
            "convert them, or give others with error="
        )
    return conversion(own, target)[0]


def is_percent(units: str) -> bool:
    """Whether the units are per cent, in any spelling."""
    return cf_spelling(units) in ("%", "percent")


def convertible(a: str, b: str) -> bool:
    """Whether values in the units `a` can be converted to `b` by a scale and an offset."""
    return not isinstance(_conversion(str(a).strip(), str(b).strip()), str)


def cf_spelling(units: str | None) -> str | None:
    """A spelling that UDUNITS reads as what was meant, or None for unknown units."""
    parsed = None if units is None else _parse(str(units))
    return parsed.spelling if parsed else None


def product_of_units(factors: Sequence[str | None]) -> str | None:
    """The units of a product, in its factors' own symbols: "mol/m2/s" and "m2" give "mol s-1".

    None if those of any factor are unknown.
    """
    if not all(factors):
        return None
    kept = [str(each) for each in factors if cf_spelling(each) != "1"]
    if len(kept) < 2:
        return kept[0] if kept else "1"
    kept, powers = [cf_spelling(each) or each for each in kept], Counter[str]()
    term = r"(/ ?|[ .*]|^)([A-Za-z_%]+)(?:\^|\*\*)?(-?\d+)?(?: (?=/))?"
    for each in kept:
        if re.sub(term, "", each):
            return " ".join(f"({each})" for each in kept)
        for sign, symbol, power in re.findall(term, each):
            powers[symbol] += int(power or 1) * (-1 if "/" in sign else 1)
    ordered = sorted(powers.items(), key=lambda item: item[1] < 0)
    return " ".join(f"{symbol}{power if power != 1 else ''}" for symbol, power in ordered if power) or "1"


def is_temperature(units: str | None) -> bool:
    """Whether these are units of temperature, on any scale."""
    return units is not None and convertible(units, "K")


def turn(units: str | None, standard_name: str | None, name: str = "") -> float | None:
    """The full turn, such as 360 or 2π, of a quantity that is a direction; None for any other.

    Without a standard name, units of angle and a `name` such as "wdir" or "10 m wind direction" decide.
    """
    parsed = _parse(units.strip()) if units else None
    is_angle = parsed is not None and parsed.ratio_of == "angle"
    words = re.sub(r"[^a-z0-9]+", "_", f"_{standard_name or name}_".lower())
    if _OTHER_ANGLE.search(words):
        return None
    is_compass = is_angle and bool(re.search("true|compass|from north|deg ?t$", str(units).lower()))
    if not (_DIRECTION.search(words) or (is_compass and not standard_name)):
        return None
    if parsed is not None and is_angle:
        return _without_rounding_noise(360 * conversion("degree", parsed.spelling)[0])
    return 360.0 if not units and words.endswith(("_from_direction_", "_to_direction_")) else None


def is_categorical(attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable with these attributes holds classes or bit fields, which have no average."""
    units, standard_name = (str(attrs.get(key, "")).strip() for key in ("units", "standard_name"))
    if _CLASS_UNITS.search(units.lower()) or standard_name.endswith("_flag"):
        return True
    parsed = _parse(units) if units else None
    if (parsed is not None and parsed.spelling != "1") or _MEASURED_NAME.search(standard_name):
        return False
    if _CLASS_NAME.search(standard_name) or "flag_masks" in attrs:
        return True
    # A measured quantity may list a few special values, as sea ice does for land and the hole at the pole.
    codes = np.ravel(attrs.get("flag_values", ()))
    valid = np.ravel(
        attrs.get("valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)))
    )
    if codes.size and codes.dtype.kind in "iuf" and valid.dtype.kind in "iuf" and valid.size == 2:
        is_packed = np.any(attrs.get("scale_factor", 1) != 1)
        return not is_packed and bool(((codes >= valid[0]) & (codes <= valid[1])).any())
    return "flag_values" in attrs or "flag_meanings" in attrs


@lru_cache(maxsize=1024)
def _conversion(source: str, target: str) -> tuple[float, float] | str:
    """Scale and offset, or the reason that there are none."""
    if source == target:
        return 1.0, 0.0
    a, b = _parse(source), _parse(target)
    if a is None or b is None:
        unknown = source if a is None else target
        return f"{unknown!r} is not a known unit; give a UDUNITS spelling, such as 'm s-1', with units="
    ratios, spellings = {a.ratio_of, b.ratio_of}, {a.spelling, b.spelling}
    if ratios == {"mass", "moles"}:
        return (
            "one is a mass fraction and the other a mole fraction, which differ by the ratio of molar "
            "masses; convert one of them first"
        )
    if {a.air, b.air} == {"dry", "wet"}:
        return "one refers to dry air and the other to wet air; convert one of them first"
    if "salinity" in ratios and spellings & {"1", "ppt"}:
        return 1.0, 0.0  # practical salinity is about 35 under each of these labels
    if "ppt" in spellings and spellings & {"1e-3", "0.001"}:
        return "'ppt' may be parts per trillion or per thousand; say '1e-12' or '1e-3' with units="
    if not a.unit.is_convertible(b.unit) or (a.ratio_of == "angle") != (b.ratio_of == "angle"):
        return "they measure different things; correct the wrong one with units="
    far = 2.0**60  # so far out that the offset does not disturb the slope
    offset, at_two, at_far = (float(a.unit.convert(x, b.unit)) for x in (0.0, 2.0, far))
    scale = (at_far - offset) / far
    # UDUNITS also converts reciprocals and logarithms.
    if not (math.isfinite(scale) and scale and math.isclose(at_two, 2 * scale + offset, rel_tol=1e-9)):
        return "they are not related by a scale and an offset; convert the values first"
    return _without_rounding_noise(scale), _without_rounding_noise(offset)


def _without_rounding_noise(number: float) -> float:
    short = float(f"{number:.10g}")
    return short if math.isclose(short, number, rel_tol=1e-14) else number


@lru_cache(maxsize=1024)
def _parse(typed: str) -> _Parsed | None:
    text = " ".join(typed.translate(_TYPOGRAPHY).split()).strip("[]")
    air, text = None, _REMARK.sub("", _PER_AIR.sub(r"\1-1 \2", text))
    if qualifier := _AIR.search(text):
        text, air = text[: qualifier.start()], "dry" if qualifier[1].lower() == "dry" else "wet"
    if temperature := _TEMPERATURE.fullmatch(text):
        spelling = str(temperature.lastgroup)
    elif scaled := _scaled_temperature(text):
        return scaled
    elif re.search(r"(?i)(°|deg\w* ?|\b)[cf] ?[*x×] ?10+$", text):
        return None  # UDUNITS reads tens of degrees, where people mean degrees times ten
    else:
        spelling = _SPELLINGS.get(text.lower()) or _respelled_product(text)
    unit = _udunits(spelling)
    if unit is None:
        return None
    salinity = text.lower().startswith(("psu", "pss", "practical"))
    return _Parsed(spelling, unit, "salinity" if salinity else _ratio_of(spelling, unit), air)


def _scaled_temperature(text: str) -> _Parsed | None:
    """Such as tenths of a degree Celsius, whose zero UDUNITS would move to absolute zero."""
    text = re.sub(r"\b10(?:\^|\*\*)?(-\d)\b", r"1e\1", text)
    factor_first = re.sub(r"^(.+?) ?[* ] ?(0?\.\d+|1[eE]-\d+)$", r"\2 \1", text)
    scaled = _SCALED.fullmatch(factor_first)
    temperature = scaled and _TEMPERATURE.fullmatch(scaled["unit"] or scaled["divided"])
    if not scaled or not temperature:
        return None
    typed = (scaled["factor"] or f"1/{scaled['by']}").lower()
    factor = {"t": 0.1, "h": 0.01}.get(typed[0]) or (1 / float(typed[2:]) if "/" in typed else float(typed))
    degree, zero = {"K": (1, 0), "degC": (1, 273.15), "degF": (5 / 9, 459.67)}[str(temperature.lastgroup)]
    unit = _udunits(f"({factor * degree!r} K) @ {zero / factor!r}") if factor else None
    return None if unit is None else _Parsed(f"{factor:g} {temperature.lastgroup}", unit, None, None)


def _respelled_product(text: str) -> str:
    text = re.sub(r"(?i)^tenths? of (an? )?", "0.1 ", text)
    if (rate := _RATE.fullmatch(text)) and (temperature := _TEMPERATURE.fullmatch(rate[1])):
        text = f"{temperature.lastgroup}{rate[2]}"
    # UDUNITS reads K/100 m as (K/100) m.
    return re.sub(r"[A-Za-z]+", _respell_word, _PER_SEVERAL.sub(r"/(\1)", text))


def _respell_word(word: re.Match[str]) -> str:
    return word[0] if word[0] in _CASE_MATTERS else _WORDS.get(word[0].lower(), word[0])


def _udunits(spelling: str) -> Any:
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(spelling)
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def _ratio_of(spelling: str, unit: Any) -> str | None:
    if not unit.is_dimensionless():
        return None
    if unit.definition.endswith("rad"):
        return "angle"
    words = re.findall(r"[A-Za-z]+", re.sub(r"\d[eE][-+]?\d+|\bper\b", " ", spelling))
    if not words:
        # CF spells ppm, ppb and ppt as bare numbers.
        size = unit.convert(1.0, "1")
        return "moles" if any(math.isclose(size, parts) for parts in (1e-6, 1e-9, 1e-12)) else None
    if re.fullmatch(r"pp[mbtq]v?", words[0]):
        return "moles"
    part = _udunits(words[0])
    if part is not None and part.is_convertible("kg"):
        return "mass"
    # A volume fraction of a gas is its mole fraction.
    if part is not None and any(part.is_convertible(base) for base in ("mol", "m3", "m")):
        return "moles"
    return None
