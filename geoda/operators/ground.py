"""The altitude of a model's ground, and that of the stations which stand on the real one."""

import numpy as np

from geoda.errors import InputError, listing
from geoda.observations.columns import Columns, ground_metres
from geoda.observations.table import ObservationSet
from geoda.state.layout import Layout
from geoda.units import GRAVITY, conversion, convertible

ELEVATION_OFFSET = "elevation_offset"  # the column of a set whose values were brought to the model's ground
_LOWEST_LAND = -500.0  # m; below it lie only codes for "unknown"
_STANDARD_NAMES = ("surface_altitude", "surface_geopotential")
_USUAL_NAMES = ("orog", "orography", "HGT", "HSURF", "PHIS")


def ground_of(layout: Layout) -> tuple[str, float] | None:
    """The variable that holds the ground's altitude, and the factor that brings it to metres."""
    catalogue = layout.catalogue
    names = list(catalogue.variables)
    choices = [
        catalogue.annotations("surface_altitude"),
        *(
            [name for name in names if catalogue.text(name, "standard_name") == each]
            for each in _STANDARD_NAMES
        ),
        [name for name in names if name in _USUAL_NAMES],
    ]
    found = next(filter(None, choices), [])
    if not found:
        return None
    if len(found) > 1:
        raise InputError(
            f"Expected one altitude of the ground in {layout.origin}, found {listing(found)}. "
            "Name it with surface_altitude=."
        )
    name, units = found[0], catalogue.text(found[0], "units")
    for wanted, scale in ("m", 1.0), ("m2 s-2", 1 / GRAVITY):
        if convertible(units, wanted):
            return name, scale * conversion(units, wanted)[0]
    raise InputError(
        f"The ground {name!r} must be in a length or a geopotential, found the units {units!r}. "
        f"Say what they are: geoda.annotate(state, units={{{name!r}: 'm'}})."
    )


def station_elevation(observations: ObservationSet) -> np.ndarray | None:
    """Each station's metres above sea level, NaN where unknown; None if the set has no such column."""
    name = next(
        (name for name in ("elevation", "altitude", "alt") if name in observations.dataset.variables), None
    )
    if name is None:
        return None
    columns = Columns(observations.dataset)
    units = columns.units(name) or "m"
    if not convertible(units, "m"):
        columns.fail(f"{name} must be a length, found the units {units!r}; correct that attribute")
    metres = ground_metres(columns.numbers(name), units)
    return np.where(metres > _LOWEST_LAND, metres, np.nan)
