"""The quantities of air and sea water that convert into each other, and the equations between them.

Quantities go by their CF standard names. The functions work element by element on arrays that broadcast,
in the units that `KINDS` gives. Sea water follows TEOS-10, through the `gsw` library.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from geoda.observations.gases import GASES
from geoda.units import AIR_MOLAR_MASS, GRAVITY

Medium = Literal["air", "sea"]

GAS_CONSTANT = 8.314462618  # J mol-1 K-1
_DRY_AIR_CONSTANT = 1e3 * GAS_CONSTANT / AIR_MOLAR_MASS  # J kg-1 K-1
_EPSILON = GASES["h2o"].molar_mass / AIR_MOLAR_MASS
_KAPPA = 2 / 7  # R / c_p of dry air
_FREEZING = 273.15  # K
_LAPSE_RATE = 0.0065  # K m-1, of the standard atmosphere


class Kind(NamedTuple):
    """A quantity, and how files that give no standard name call it."""

    medium: Medium
    units: str
    names: str = ""  # a pattern for the whole of a variable's name, in lower case
    description: str = ""  # a pattern for part of its long name


# Where several descriptions match, the first is meant.
KINDS = {
    "dew_point_depression": Kind("air", "K", "depr|dpdp", "dew ?point depression"),
    "dew_point_temperature": Kind("air", "K", r"d2m|2d|td_?(2m?|ps)?|dpt|t2mdew|dew_?p\w*", "dew ?point"),
    "wet_bulb_temperature": Kind("air", "K", "", "wet bulb temp"),
    "air_equivalent_potential_temperature": Kind("air", "K", "theta_?e", "equivalent potential temp"),
    # Not a name of CF's: θ (1 + r R_v / R_d), which WRF and MPAS integrate.
    "moist_air_potential_temperature": Kind("air", "K"),
    "air_potential_temperature": Kind("air", "K", "theta|th", "^(?!.*(virtual|moist|bulb)).*potential temp"),
    "virtual_temperature": Kind("air", "K", "tv|vtmp", "virtual temp"),
    "air_temperature": Kind(
        "air",
        "K",
        r"(met_)?(t|ta|tas|tmp|temp|temperature|tair|air|trefht|2t)(_?2m?)?",
        r"air temp|2 ?m\w* temp",
    ),
    "relative_humidity": Kind("air", "1", r"(met_)?(rh|r2|hurs?|relhum)(_?2m?)?", "relative humidity"),
    "specific_humidity": Kind(
        "air", "kg kg-1", r"(met_)?(q|huss?|sh2|spfh|sphum?|qv2m)", "specific humidity"
    ),
    "humidity_mixing_ratio": Kind("air", "kg kg-1", "qvapor|mixr", "(vapou?r|humidity) mixing ratio"),
    "mole_fraction_of_water_vapor_in_air": Kind("air", "mol mol-1"),
    "mass_concentration_of_water_vapor_in_air": Kind("air", "kg m-3", "", "absolute humidity"),
    "water_vapor_partial_pressure_in_air": Kind("air", "Pa", "", "vapou?r pressure$"),
    "air_pressure_at_mean_sea_level": Kind("air", "Pa", "mslp?|slp|psl|prmsl|pmsl", "sea level press"),
    "surface_air_pressure": Kind("air", "Pa", "ps|sp|psfc|pressfc", "surface (air )?press|station press"),
    "air_pressure": Kind("air", "Pa"),
    "air_density": Kind("air", "kg m-3", "(met_)?airdens?", "air density|density of air"),
    "sea_water_conservative_temperature": Kind("sea", "degC", "bigthetao", "conservative temp"),
    "sea_water_potential_temperature": Kind("sea", "degC", "thetao|theta|votemper", "potential temp"),
    "sea_surface_temperature": Kind("sea", "degC", "sst|tos", "sea surface temp"),
    "sea_water_temperature": Kind("sea", "degC", "", "in situ temp"),
    "sea_water_absolute_salinity": Kind("sea", "g kg-1", "so_?abs", "absolute salinity"),
    "sea_water_reference_salinity": Kind("sea", "g kg-1", "", "reference salinity"),
    "sea_water_practical_salinity": Kind(
        "sea", "1e-3", r"so|sos|sss|p?sal|salt|salinity|vosaline", "salinity$"
    ),
}
SYNONYMS = {
    "air_pressure_at_sea_level": "air_pressure_at_mean_sea_level",
    "altimeter_setting": "air_pressure_at_mean_sea_level",
    "equivalent_potential_temperature": "air_equivalent_potential_temperature",
    "water_vapor_pressure": "water_vapor_partial_pressure_in_air",
    "sea_surface_foundation_temperature": "sea_surface_temperature",
    "sea_surface_subskin_temperature": "sea_surface_temperature",
    "sea_surface_skin_temperature": "sea_surface_temperature",
    "sea_surface_salinity": "sea_water_practical_salinity",
    "sea_water_salinity": "sea_water_practical_salinity",
}


def saturation_pressure(temperature: np.ndarray) -> np.ndarray:
    """Over liquid water, by Bolton's (1980) equation 10, which is good to 0.1% from -30 to 35 °C."""
    celsius = temperature - _FREEZING
    return 611.2 * np.exp(17.67 * celsius / (celsius + 243.5))


def _dew_point(vapour_pressure: np.ndarray) -> np.ndarray:
    exponent = np.log(vapour_pressure / 611.2)
    return _FREEZING + 243.5 * exponent / (17.67 - exponent)


def _exner(pressure: np.ndarray) -> np.ndarray:
    return (pressure / 1e5) ** _KAPPA


def _moles_per_dry_mole(mixing_ratio: np.ndarray) -> np.ndarray:
    return 1 + mixing_ratio / _EPSILON


def _virtual_factor(mixing_ratio: np.ndarray) -> np.ndarray:
    return _moles_per_dry_mole(mixing_ratio) / (1 + mixing_ratio)


def _specific_humidity(mixing_ratio: np.ndarray) -> np.ndarray:
    return mixing_ratio / (1 + mixing_ratio)


def _mixing_ratio(specific_humidity: np.ndarray) -> np.ndarray:
    return specific_humidity / (1 - specific_humidity)


def _vapour_fraction(mixing_ratio: np.ndarray) -> np.ndarray:
    return mixing_ratio / (_EPSILON + mixing_ratio)


def _mixing_ratio_of_fraction(mole_fraction: np.ndarray) -> np.ndarray:
    return _EPSILON * mole_fraction / (1 - mole_fraction)


def _vapour_pressure_per_density(temperature: np.ndarray) -> np.ndarray:
    return temperature * _DRY_AIR_CONSTANT / _EPSILON


def _subtracted_from(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return whole - part


def _times(factor: Callable[..., np.ndarray], values: np.ndarray, argument: np.ndarray) -> np.ndarray:
    return values * factor(argument)


def _over(factor: Callable[..., np.ndarray], values: np.ndarray, argument: np.ndarray) -> np.ndarray:
    return values / factor(argument)


def teos(function: str, *arguments: np.ndarray) -> np.ndarray:
    """The function of that name in `gsw`, which is imported only for the sea."""
    import gsw

    return np.asarray(getattr(gsw, function)(*arguments))


def _potential_temperature(in_situ: np.ndarray, salinity: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return teos("pt0_from_t", salinity, in_situ, pressure)


def _in_situ_temperature(potential: np.ndarray, salinity: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return teos("pt_from_t", salinity, potential, np.zeros(()), pressure)


def _salinity_first(function: str, temperature: np.ndarray, salinity: np.ndarray) -> np.ndarray:
    return teos(function, salinity, temperature)


class Link(NamedTuple):
    """`forward(first, *needs)` gives `second`, and `backward(second, *needs)` gives `first`."""

    first: str
    second: str
    forward: Callable[..., np.ndarray]
    backward: Callable[..., np.ndarray]
    needs: tuple[str, ...] = ()  # kinds, or "sea_pressure" in dbar, "longitude" and "latitude"


def _by_factor(first: str, second: str, factor: Callable[..., np.ndarray], need: str) -> Link:
    return Link(first, second, partial(_times, factor), partial(_over, factor), (need,))


_T, _THETA, _P = "air_temperature", "air_potential_temperature", "air_pressure"
_R, _X = "humidity_mixing_ratio", "mole_fraction_of_water_vapor_in_air"
_E, _DEW = "water_vapor_partial_pressure_in_air", "dew_point_temperature"
_IN_SITU, _POTENTIAL = "sea_water_temperature", "sea_water_potential_temperature"
_SP, _SA = "sea_water_practical_salinity", "sea_water_absolute_salinity"
_LINKS = (
    _by_factor(_THETA, _T, _exner, _P),
    _by_factor(_THETA, "moist_air_potential_temperature", _moles_per_dry_mole, _R),
    _by_factor(_T, "virtual_temperature", _virtual_factor, _R),
    Link(_R, "specific_humidity", _specific_humidity, _mixing_ratio),
    Link(_R, _X, _vapour_fraction, _mixing_ratio_of_fraction),
    Link(_X, _E, np.multiply, np.divide, (_P,)),
    _by_factor("relative_humidity", _E, saturation_pressure, _T),
    _by_factor("mass_concentration_of_water_vapor_in_air", _E, _vapour_pressure_per_density, _T),
    Link(_DEW, _E, saturation_pressure, _dew_point),
    Link(_DEW, "dew_point_depression", _subtracted_from, _subtracted_from, (_T,)),
    Link(_IN_SITU, _POTENTIAL, _potential_temperature, _in_situ_temperature, (_SA, "sea_pressure")),
    Link(_POTENTIAL, "sea_surface_temperature", np.positive, np.positive),
    Link(_IN_SITU, "sea_surface_temperature", np.positive, np.positive),
    Link(
        _POTENTIAL,
        "sea_water_conservative_temperature",
        partial(_salinity_first, "CT_from_pt"),
        partial(_salinity_first, "pt_from_CT"),
        (_SA,),
    ),
    Link(
        _SP,
        _SA,
        partial(teos, "SA_from_SP"),
        partial(teos, "SP_from_SA"),
        ("sea_pressure", "longitude", "latitude"),
    ),
    Link(_SP, "sea_water_reference_salinity", partial(teos, "SR_from_SP"), partial(teos, "SP_from_SR")),
)


def route(source: str, target: str) -> list[Link] | None:
    """The fewest links whose `forward` functions lead from one kind to another; None if none do."""
    links = [*_LINKS, *(Link(b, a, back, forth, needs) for a, b, forth, back, needs in _LINKS)]
    routes: dict[str, list[Link]] = {source: []}
    reached = [source]
    for kind in reached:
        for link in links:
            if link.first == kind and link.second not in routes:
                routes[link.second] = [*routes[kind], link]
                reached.append(link.second)
    return routes.get(target)


def air_density(pressure: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """In kg m-3, as if all the air's molecules were those of dry air."""
    return pressure / (_DRY_AIR_CONSTANT * temperature)


def share_of_air(of: str, air: str, mixing_ratio: np.ndarray) -> np.ndarray:
    """What turns `air_density` into the "mass" or "moles" of "dry" or "wet" air, on dry air's scale."""
    moles = _moles_per_dry_mole(mixing_ratio)
    return (1 if air == "dry" else moles if of == "moles" else 1 + mixing_ratio) / moles


def standard_temperature(altitude: np.ndarray) -> np.ndarray:
    """That of the standard atmosphere, in K at an altitude in m."""
    return 288.15 - _LAPSE_RATE * altitude


def pressure_below(pressure: np.ndarray, temperature: np.ndarray, descent: np.ndarray) -> np.ndarray:
    """The hydrostatic pressure `descent` metres lower down, in air that warms at the standard lapse rate."""
    return pressure * (1 + _LAPSE_RATE * descent / temperature) ** (
        GRAVITY / (_DRY_AIR_CONSTANT * _LAPSE_RATE)
    )
