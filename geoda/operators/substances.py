"""Amounts of a substance: by mass or by moles, as a share of air or sea water or per volume."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geoda.errors import InputError, note, warn
from geoda.observations.gases import GASES
from geoda.operators import physics
from geoda.operators.ancillaries import Ancillaries, Description, Lacking
from geoda.operators.base import Quantity, Step, Value
from geoda.state.blocks import own_term
from geoda.state.layout import Layout
from geoda.state.model import Field, Formula
from geoda.units import (
    AIR_MOLAR_MASS,
    Fraction,
    as_fraction,
    conversion,
    convertible,
)

_MOLAR_MASSES = dict(GASES.values())
GAS_IN_NAME = re.compile(rf"_of_({'|'.join(_MOLAR_MASSES)})(_in_(dry_)?air)?$")
# What models put around a gas's formula. Any other word may make it another substance, as in so4_from_so2.
_AROUND_FORMULA = re.compile(r"^(speciesconc(vv)?_|speciesrst_|spc_|tc|g(?=o3))|_?(conc|vmr|mmr|mr)$")
_IN_THE_SEA = "sea ?water|dissolved|chla?|chlorophyll"
_BARE_NUMBER = re.compile(r"1(\.0*)?([eE]-0?[69])?")
HUMIDITIES = ("specific_humidity", "humidity_mixing_ratio")
_CONCENTRATIONS = {
    "kg m-3": ("mass", "volume"),
    "mol m-3": ("moles", "volume"),
    "mol kg-1": ("moles", "mass"),
    "kg m-2": ("mass", "area"),
    "mol m-2": ("moles", "area"),
}


class _Amount(NamedTuple):
    """Units of so much of a substance in so much air or water."""

    of: str  # "mass" or "moles"
    per: str  # "mass", "moles", "volume" or "area"
    air: str | None  # "dry" or "wet", where that is said
    size: float  # in kg, mol and m3


def _amount(described: Description) -> _Amount | None:
    units = str(described.units)
    if fraction := _fraction(units, described.attrs):
        return _Amount(fraction.of, fraction.of, fraction.air, fraction.size)
    base = next((each for each in _CONCENTRATIONS if convertible(units, each)), None)
    return _Amount(*_CONCENTRATIONS[base], None, conversion(units, base)[0]) if base else None


def as_substance(stored: Description, wanted: Description, beside: Ancillaries) -> Quantity | None:
    """Fractions and concentrations; None if their units say all."""
    have, want = _amount(stored), _amount(wanted)
    if have is None or want is None or (have.per == "area") != (want.per == "area"):
        return None
    if have.of == have.per and want.of == want.per:
        return _between_fractions(stored, wanted, beside)
    if (have.of, have.per) == (want.of, want.per) or any(each.mentions("soil") for each in (stored, wanted)):
        return None
    scale = have.size / want.size
    if have.of != want.of:
        scale *= (_molar_mass(stored, wanted) / 1e3) ** (1 if have.of == "moles" else -1)
    if have.per == want.per:
        return Quantity(beside.formulas["values"], scale)
    levels = beside.field.vertical.levels if beside.field.vertical else {}
    in_sea = (
        "depth" in levels
        or "sea_pressure" in levels
        or any(each.mentions(_IN_THE_SEA) for each in (stored, wanted))
    )
    try:
        carriers = [_sea_water(each, beside) if in_sea else _air(each, beside) for each in (have, want)]
    except Lacking as lack:
        raise InputError(f"to turn {stored.units!r} into {wanted.units!r}, {lack}") from None
    return beside.quantity(Step(np.divide, (Step(np.multiply, ("values", carriers[0])), carriers[1])), scale)


def _air(amount: _Amount, beside: Ancillaries) -> Value:
    """How much air a cubic metre holds, in the measure that the amount is per."""
    if amount.per == "volume":
        return 1.0
    try:
        density: Value = Step(
            physics.air_density, (beside.find("air_pressure"), beside.find("air_temperature"))
        )
    except Lacking as lack:
        try:
            density = beside.find("air_density")
        except Lacking:
            raise Lacking(f"{str(lack).rstrip('.')}. One with 'air_density' would serve too") from None
    else:
        # A state without humidity is taken to have none, and a fraction that names no air to neglect it.
        with suppress(Lacking):
            if amount.air:
                water = beside.find("humidity_mixing_ratio")
                share = Step(partial(physics.share_of_air, amount.per, amount.air), (water,))
                density = Step(np.multiply, (density, share))
    return density if amount.per == "mass" else Step(np.multiply, (density, 1e3 / AIR_MOLAR_MASS))


def _sea_water(amount: _Amount, beside: Ancillaries) -> Value:
    """The same for sea water, by its potential density, since samples are weighed at the surface."""
    if amount.per == "moles":
        raise InputError("a share of sea water must be by mass; say so with units= such as 'ug kg-1'")
    if amount.per == "volume":
        return 1.0
    water = (beside.find(f"sea_water_{each}") for each in ("absolute_salinity", "conservative_temperature"))
    return Step(partial(physics.teos, "rho"), (*water, 0.0))


def _between_fractions(have: Description, want: Description, beside: Ancillaries) -> Quantity | None:
    """By mass or by moles, and of wet or dry air."""
    stored, wanted = (_fraction(str(each.units), each.attrs) for each in (have, want))
    assert stored is not None
    assert wanted is not None
    values, field, layout = beside.formulas["values"], beside.field, beside.layout
    retrieval = beside.observations.retrieval
    by_weight = bool(stored.air and retrieval and retrieval.weighs_water)
    if stored.of == wanted.of and "wet" not in (stored.air, wanted.air) and not by_weight:
        return None
    scale = stored.size / wanted.size
    if stored.of != wanted.of:
        scale *= (AIR_MOLAR_MASS / _molar_mass(have, want)) ** (1 if stored.of == "mass" else -1)
    if by_weight:
        return Quantity(_per_mass_of_moist_air(values, stored, field, layout), scale)
    return Quantity(
        _in_wanted_air(values, stored, wanted, field, layout, retrieved=retrieval is not None), scale
    )


def _fraction(units: str, attrs: Mapping[Any, Any]) -> Fraction | None:
    """The units, with what the attributes add about the air and about a bare number such as 1e-9."""
    fraction, name = as_fraction(units), str(attrs.get("standard_name", ""))
    if "_fraction_of_" in name and _BARE_NUMBER.fullmatch(units.strip()):
        fraction = Fraction("mass" if "mass_fraction" in name else "moles", None, float(units))
    if fraction is None or fraction.air:
        return fraction
    # CF has no spelling for "mol mol-1 dry", so geoda's own files say it only there.
    original = as_fraction(str(attrs.get("original_units", "")))
    if original and original.air and "air" not in attrs:
        return fraction._replace(air=original.air)
    return fraction._replace(air=attrs.get("air", "dry" if re.search("^dry_|_dry_air", name) else None))


def _molar_mass(*sides: Description) -> float:
    for attrs in (each.attrs for each in sides):
        for key in ("molar_mass", "MW_g"):
            if key in attrs:
                mass = np.ravel(attrs[key])[0]
                if isinstance(mass, str) or not 1 <= mass < 1000:
                    raise InputError(f"{key} must be a number in g/mol, such as 16.04, found {mass}")
                return float(mass)
    # A mass that is expressed as carbon or nitrogen is not that of the gas.
    if not any(each.mentions("expressed as|as (c|n|s|carbon|nitrogen|sul(f|ph)ur)") for each in sides):
        for each in sides:
            if gas := GAS_IN_NAME.search(each.standard_name):
                return _MOLAR_MASSES[gas[1]]
        name = str(sides[0].name)
        formula = _AROUND_FORMULA.sub("", name.lower()).replace("hcho", "ch2o")
        known = GASES[formula].name if formula in GASES else formula
        if known in _MOLAR_MASSES and not any("_of_" in each.standard_name for each in sides):
            note(f"{name!r} is taken for {known}, of {_MOLAR_MASSES[known]:g} g/mol; see molar_mass=.")
            return _MOLAR_MASSES[known]
    raise InputError(
        "one is by mass and the other by moles, and the gas is not known; "
        "give its molar_mass= in g/mol when opening the observations"
    )


def _in_wanted_air(
    values: Formula, stored: Fraction, wanted: Fraction, field: Field, layout: Layout, *, retrieved: bool
) -> Formula:
    if "wet" not in (stored.air, wanted.air) or (stored.air == wanted.air and stored.of == wanted.of):
        return values
    if None in (stored.air, wanted.air):
        warn(
            f"Of {field.name!r} and its observations, one is a fraction of wet air and the other does not "
            "say, so no water is allowed for. Add 'dry' or 'wet' to its units=."
        )
        return values
    if converted := _by_humidity(values, stored, wanted, field, layout):
        return converted
    humidity = f"a variable on the same levels with the standard_name {' or '.join(HUMIDITIES)}"
    if not retrieved:
        raise InputError(f"one refers to dry air and the other to wet air, so the state needs {humidity}")
    # Water is a small part of a retrieval's air, most of which lies above the humid layers.
    warn(
        f"{field.name!r} is a fraction of {stored.air} air and its retrievals of {wanted.air} air. Water, "
        f"up to 3% of the air near the ground, is neglected. To allow for it, give the state {humidity}."
    )
    return values


def _per_mass_of_moist_air(values: Formula, stored: Fraction, field: Field, layout: Layout) -> Formula:
    """A layer's pressure thickness weighs its water too. A state without humidity is taken to have none."""
    if (stored.of, stored.air) == ("mass", "wet"):
        return values
    return _by_humidity(values, stored, Fraction("mass", "wet", 1.0), field, layout) or values


def _by_humidity(
    values: Formula, stored: Fraction, wanted: Fraction, field: Field, layout: Layout
) -> Formula | None:
    for name in HUMIDITIES:
        for other in layout.fields.values():
            alike = other.horizontal is field.horizontal and other.vertical is field.vertical
            if alike and layout.catalogue.text(other.name, "standard_name") == name:
                scale = conversion(other.units or "1", "kg kg-1")[0]
                convert = partial(_with_water, values, stored, wanted, name == "specific_humidity", scale)
                return Formula((*values.terms, own_term(other)), convert)
    return None


def _with_water(
    values: Formula, stored: Fraction, wanted: Fraction, specific: bool, scale: float, *blocks: np.ndarray
) -> np.ndarray:
    humidity = blocks[-1] * scale
    by_mass = humidity / (1 - humidity) if specific else humidity  # water per dry air
    water = {"mass": by_mass, "moles": by_mass * AIR_MOLAR_MASS / _MOLAR_MASSES["water_vapor"]}
    result = values.evaluate(*blocks[:-1])
    if stored.air == "wet":
        result = result * (1 + water[stored.of])
    return result / (1 + water[wanted.of]) if wanted.air == "wet" else result
