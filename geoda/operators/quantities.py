"""From a state variable to the quantity observed.

The descriptions of the two decide how they are compared: as classes, as directions, as quantities of air or
sea water that an equation links, as amounts of a substance, as water by mass and by depth, or by their
units alone.
"""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from geoda.errors import InputError, warn
from geoda.observations.table import ObservationSet
from geoda.operators import physics
from geoda.operators.ancillaries import Ancillaries, Description, Lacking, rescaled
from geoda.operators.base import Quantity, Step, followed_by, unchanged, values_of
from geoda.operators.ground import ELEVATION_OFFSET, ground_of, station_elevation
from geoda.operators.physics import KINDS
from geoda.operators.substances import GAS_IN_NAME, HUMIDITIES, as_substance
from geoda.state.horizontal.vectors import Component
from geoda.state.layout import Layout
from geoda.state.model import Field, Formula, Term
from geoda.units import (
    as_fraction,
    cf_spelling,
    conversion,
    convertible,
    is_percent,
    is_temperature,
    turn,
)

_WATER = (
    r"lwe|water|precip\w*|rain\w*|snowfall|snow amount|(snow)?melt|\w*evapo\w*|runoff|moisture"
    r"|pr|prc|prw|prcp|prate|prec[clt]?|prectot\w*|tp|cp|lsp|[an]?a?cpcp|apcp|swe|snw|sdwe|tcwv?|pwat|tqv"
)
_WATER_DENSITY = 1000.0  # kg m-3
_COLDEST_AIR = 150.0  # K
_BY_THERMOMETER = {
    "air_potential_temperature": "air_temperature",
    "sea_water_potential_temperature": "sea_water_temperature",
    "sea_water_conservative_temperature": "sea_water_temperature",
}
_DEEP = 500.0  # m or dbar, at which compression has warmed sea water by about 0.05 K
# Further from the model's ground than this, a barometer says more about the air between than about the model.
_FURTHEST_FROM_GROUND = 500.0  # m


def stored_quantity(field: Field, state: xr.Dataset, full_turn: float | None = None) -> Quantity:
    """The variable in its own units. A direction is interpolated as a unit vector."""
    values, full_turn = values_of(field, state), full_turn or field.turn
    if not full_turn:
        return Quantity(values)
    sine, cosine = (followed_by(values, partial(_component, each, full_turn)) for each in (np.sin, np.cos))
    step = Step(_direction, ("values", "cosine", "negative", full_turn))
    return Quantity(
        sine, step=step, ancillaries={"cosine": cosine, "negative": followed_by(values, _negative)}
    )


def _negative(direction: np.ndarray) -> np.ndarray:
    return np.minimum(direction, 0.0)


def _component(function: np.ufunc, full_turn: float, direction: np.ndarray) -> np.ndarray:
    return function(direction * (2 * np.pi / full_turn))


def _direction(sine: np.ndarray, cosine: np.ndarray, negative: np.ndarray, full_turn: float) -> np.ndarray:
    """From zero to a full turn, or about zero beside `negative` ones. NaN where opposites cancel."""
    turns = np.arctan2(sine, cosine) / (2 * np.pi)
    turns = np.where(negative < 0, turns, np.where(turns < -1e-12, turns + 1, np.maximum(turns, 0)))
    return np.where(np.hypot(sine, cosine) > 1e-6, turns * full_turn, np.nan)


def observed_turn(observations: ObservationSet, field: Field | None = None) -> float | None:
    """A full turn in the set's units, if it or the variable that it observes is a direction."""
    own = Description.of_set(observations, observations.units)
    found = turn(own.units, own.standard_name, f"{observations.variable} {own.long_name}")
    if found or field is None or not field.turn:
        return found
    return turn(own.units, None, "direction") if own.units else field.turn


def computed_turn(observations: ObservationSet) -> float | None:
    """The same where H is the user's. Any unnamed angle counts: one that never goes round takes no harm."""
    is_unnamed = not Description.of_set(observations, None).standard_name
    return observed_turn(observations) or (
        turn(observations.units, None, "direction") if is_unnamed else None
    )


def observed_quantity(
    field: Field, observations: ObservationSet, units: str | None, state: xr.Dataset, layout: Layout
) -> Quantity:
    """How the variable becomes what the set measures, in `units`."""
    stored, wanted = Description.of_field(field, layout), Description.of_set(observations, units)
    # Salinity often comes without units, and is about 35 all the same.
    is_salinity = str(stored.kind("sea")).endswith("salinity") and convertible(units or "1", "1")
    if units and not field.units and not is_salinity:
        raise InputError(
            f"The observations {observations.name!r} are in {units!r}, but the state's {field.name!r} has no "
            f"units. Say what they are: geoda.annotate(state, units={{{field.name!r}: {units!r}}})."
        )
    if field.units and not units and not is_salinity:
        raise InputError(
            f"The state's {field.name!r} is in {field.units!r}, but the observations {observations.name!r} "
            f"have no units. Say what they are with units= when opening them."
        )
    if not field.units and not units and not is_salinity:
        return stored_quantity(field, state, observed_turn(observations))
    try:
        if observed_turn(observations, field):
            return _as_direction(stored, wanted, field, state)
        beside = Ancillaries(field, observations, state, layout)
        for compare in (_by_equation, as_substance, _as_water):
            if quantity := compare(stored, wanted, beside):
                return quantity
        return Quantity(beside.formulas["values"], *conversion(str(field.units), str(units)))
    except InputError as error:
        raise InputError(
            f"The state's {field.name!r} cannot be compared with the observations "
            f"{observations.name!r}: {str(error).rstrip('.')}."
        ) from None


def _as_direction(stored: Description, wanted: Description, field: Field, state: xr.Dataset) -> Quantity:
    scale = conversion(str(stored.units), str(wanted.units))[0]
    full_turn = 360 * conversion("degree", str(stored.units))[0]
    quantity = stored_quantity(field, state, full_turn)
    senses = {
        sense for each in (stored, wanted) for sense in re.findall("_(from|to)_direction", each.standard_name)
    }
    if len(senses) > 1:
        opposite = tuple(Step(np.negative, (role,)) for role in ("values", "cosine"))
        quantity = replace(quantity, step=Step(_direction, (*opposite, "negative", full_turn)))
    return replace(quantity, scale=scale)


def _by_equation(stored: Description, wanted: Description, beside: Ancillaries) -> Quantity | None:
    """Temperatures, humidities, salinities and pressures; None if their units say all."""
    target = wanted.kind() if wanted.standard_name else None
    source = stored.kind(KINDS[target].medium if target else None)
    if source and not wanted.standard_name:
        target = _presumed(source, stored, wanted, beside.observations)
    if source == "surface_air_pressure" and target in (source, "air_pressure"):
        return _at_stations(stored, wanted, beside)
    links = physics.route(source, target) if source and target else None
    if not source or not target or links is None:
        _refuse_relative_humidity(stored, wanted, target)
        _warn_if_unlike(source or stored.standard_name, target or wanted.standard_name, beside)
        return None
    if not links and not stored.reference_value and not source.endswith("salinity"):
        return None
    before, after = stored.to_units_of(source), wanted.to_units_of(target)
    if not links:
        return Quantity(beside.formulas["values"], before[0] / after[0], (before[1] - after[1]) / after[0])
    try:
        value = beside.converted(Step(rescaled, ("values", *before)), links)
    except Lacking as lack:
        raise InputError(f"to turn {source} into {target.replace('_', ' ')}, {lack}") from None
    return beside.quantity(value, 1 / after[0], -after[1] / after[0])


def _presumed(source: str, stored: Description, wanted: Description, own: ObservationSet) -> str | None:
    """What a set without a standard name measures: the variable's own quantity, unless it shows otherwise."""
    units, hinted = str(wanted.units), wanted.kind(KINDS[source].medium)
    if hinted and physics.route(source, hinted) is not None:
        return hinted
    if stored.reference_value and is_temperature(units):
        scale, offset = conversion(units, "K")
        values = own.value[own.good & np.isfinite(own.value)] * scale + offset
        if not offset and not (values.size and np.median(values) > _COLDEST_AIR):
            return None  # departures from the reference, like the variable's own
        if not offset:
            warn(
                f"{stored.name!r} is a potential temperature less {stored.reference_value:g} K, and the "
                f"observations {own.name!r} are taken to be a thermometer's. Open them with "
                "standard_name='air_temperature' to confirm that, or with 'air_potential_temperature'."
            )
        return "air_temperature"
    if source == "sea_water_absolute_salinity" and cf_spelling(units) == "1":
        return "sea_water_practical_salinity"  # the only one that is a pure number
    if source in _BY_THERMOMETER and _looks_measured(source, stored, wanted, own):
        warn(
            f"The observations {own.name!r} are compared with {stored.name!r} as a {source}, which a "
            f"thermometer does not read. Open them with standard_name={_BY_THERMOMETER[source]!r} if they "
            f"are a thermometer's, or else with {source!r}."
        )
    if physics.route(source, "relative_humidity") is None:
        return source
    if is_percent(units):
        return "relative_humidity"
    fraction = as_fraction(units)
    if fraction and fraction.of == "mass" and source not in HUMIDITIES:
        choices = " or ".join(map(repr, HUMIDITIES))
    elif is_temperature(units) and not is_temperature(stored.units):
        choices = "'dew_point_temperature' or 'dew_point_depression'"
    else:
        return source
    raise InputError(
        f"it is a {source}, and they are in {units!r}. Say what they measure with standard_name=, "
        f"such as {choices}"
    )


def _looks_measured(source: str, stored: Description, wanted: Description, own: ObservationSet) -> bool:
    """Whether temperatures are deep in the sea, or on a scale unusual for the air's potential one."""
    if KINDS[source].medium == "air":
        return is_temperature(wanted.units) and conversion(str(stored.units), str(wanted.units))[1] != 0
    deep = {"depth": _DEEP, "altitude": _DEEP, "pressure": 1e4 * _DEEP}.get(str(own.vertical_kind))
    return bool(deep and own.vertical is not None and (np.abs(own.vertical) > deep).any())


def _refuse_relative_humidity(stored: Description, wanted: Description, target: str | None) -> None:
    """Against a variable that is not known to be a humidity. To UDUNITS, 50% is 0.5 kg/kg."""
    fraction = as_fraction(str(stored.units))
    if (
        fraction
        and fraction.of == "mass"
        and (target == "relative_humidity" or is_percent(str(wanted.units)))
    ):
        raise InputError(
            f"they look like a relative humidity, but it is a mass fraction, in {stored.units!r}. "
            "Give it the standard_name 'specific_humidity' if it is that. If they are per cent by mass, "
            "say units='0.01'"
        )
    if target in HUMIDITIES and is_percent(str(stored.units)):
        raise InputError(
            f"they are a {target}, but it is in %. "
            "Give it the standard_name 'relative_humidity' if it is that"
        )


def _warn_if_unlike(source: str, target: str, beside: Ancillaries) -> None:
    """Of quantities that share their units, and that no equation links."""
    names = source, target
    gases = {gas[1] for name in names if (gas := GAS_IN_NAME.search(name))}
    is_speed_and_component = any(map(Component.named, names)) and any(
        name.endswith("_speed") for name in names
    )
    is_known = all(name in KINDS and name != "air_pressure" for name in names)
    if (
        (is_known and convertible(KINDS[source].units, KINDS[target].units))
        or len(gases) > 1
        or is_speed_and_component
    ):
        warn(
            f"The observations {beside.observations.name!r} are of {target}, but {beside.field.name!r} is "
            f"{source}, and they are compared as they are. Check variable=, or relate them with operators=."
        )


def _at_stations(stored: Description, wanted: Description, beside: Ancillaries) -> Quantity | None:
    """Surface pressure at the stations' own elevation; None if the set does not give one."""
    own, catalogue = beside.observations, beside.layout.catalogue
    elevation = station_elevation(own)
    if elevation is None or np.isnan(elevation).all() or ELEVATION_OFFSET in own.dataset.variables:
        return None
    field, cause = (
        beside.field,
        "The state lacks the altitude of its ground. Add it, and name it with surface_altitude=.",
    )
    try:
        ground = ground_of(beside.layout)
    except InputError as fault:
        ground, cause = None, str(fault)
    dims = {beside.layout.member_dim, field.time and field.time.dim, *field.horizontal.dims}
    if ground is None or any(
        dim not in dims and catalogue.sizes[dim] > 1 for dim in catalogue.dims[ground[0]]
    ):
        warn(
            f"The pressures {own.name!r} are compared with {field.name!r} as they are, although 8 m of "
            f"elevation make 1 hPa. {cause}"
        )
        return None
    beside.formulas["ground"], beside.records["elevation"] = Formula((Term(ground[0]),), unchanged), elevation
    altitude = Step(np.multiply, ("ground", ground[1]))
    descent = Step(_descent, (altitude, "elevation"))
    try:
        temperature = beside.find("air_temperature")
        with suppress(Lacking):
            temperature = beside.find("virtual_temperature")
    except Lacking as lack:
        warn(
            f"To bring {field.name!r} to the elevation of the stations {own.name!r}, {lack}. The standard "
            "atmosphere's is assumed, which can be wrong by 1 hPa in 100 m."
        )
        temperature = Step(physics.standard_temperature, (altitude,))
    value = Step(physics.pressure_below, ("values", temperature, descent))
    quantity = beside.quantity(value, *conversion(str(stored.units), str(wanted.units)))
    return replace(quantity, out_of_reach=Step(np.greater, (Step(np.abs, (descent,)), _FURTHEST_FROM_GROUND)))


def _descent(ground: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(elevation), 0.0, ground - elevation)


def _as_water(stored: Description, wanted: Description, beside: Ancillaries) -> Quantity | None:
    """Water by mass against water by depth, as amounts or as rates; None for anything else."""
    sides = stored, wanted
    is_solid = [
        each.mentions("(snow|ice) (thickness|depth|height)") and not _is_melted(each) for each in sides
    ]
    if any(is_solid) and any(_is_melted(each) or each.mentions("amount") for each in sides):
        raise InputError(
            "one is the depth of snow or ice and the other its water equivalent; relate them by a density, "
            "with operators="
        )
    for mass, depth, factor in ((stored, wanted, 1 / _WATER_DENSITY), (wanted, stored, _WATER_DENSITY)):
        in_mass, in_depth = cf_spelling(mass.units), cf_spelling(depth.units)
        for per in ("", " s-1"):
            if convertible(str(in_mass), f"kg m-2{per}") and convertible(str(in_depth), f"m{per}"):
                if any(is_solid) or not any(each.mentions(_WATER) or _is_melted(each) for each in sides):
                    raise InputError(
                        f"{mass.units!r} is a mass and {depth.units!r} a depth, which convert only for "
                        "water. Say that they are with a standard_name= such as "
                        "'lwe_thickness_of_precipitation_amount'"
                    )
                _warn_of_snow(stored, wanted, beside)
                sizes = conversion(str(in_mass), f"kg m-2{per}")[0], conversion(str(in_depth), f"m{per}")[0]
                ratio = sizes[0] / sizes[1] if mass is stored else sizes[1] / sizes[0]
                return Quantity(beside.formulas["values"], factor * ratio)
    if convertible(str(stored.units), "m") and _is_melted(stored):
        _warn_of_snow(stored, wanted, beside)
    return None


def _is_melted(described: Description) -> bool:
    """Whether it is said to be a depth of liquid water."""
    in_units = re.search(
        r"water|w\.? ?e\b", str(described.attrs.get("original_units", described.units)).lower()
    )
    return bool(in_units) or described.mentions("lwe|swe|water equivalent")


def _warn_of_snow(stored: Description, wanted: Description, beside: Ancillaries) -> None:
    """Snow is measured with a ruler in cm or inches, and its water in mm."""
    is_unsaid = not wanted.standard_name and not _is_melted(wanted)
    if (
        is_unsaid
        and stored.mentions("snow|snw|swe")
        and cf_spelling(wanted.units) in ("cm", "in", "inch", "inches")
    ):
        warn(
            f"{stored.name!r} is the water in snow, and the observations {beside.observations.name!r} "
            "are taken to be that too, not the snow's depth. Confirm that with "
            "standard_name='lwe_thickness_of_surface_snow_amount'."
        )
