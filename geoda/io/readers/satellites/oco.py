"""The Lite files of OCO-2, OCO-3 and ACOS GOSAT."""

import xarray as xr

from geoda.io.readers.base import Options
from geoda.io.readers.satellites.assembly import unchanged, with_columns
from geoda.io.readers.satellites.cci import RESHAPED, averaged_columns
from geoda.io.readers.satellites.pixels import Pixels, Variables
from geoda.io.readers.satellites.product import Product

_KEPT = unchanged(
    "sounding_id",
    "solar_zenith_angle",
    "sensor_zenith_angle",
    "operation_mode",
    "land_fraction",
    "surface_type",
    "footprint",
    "gain",
) | {"psurf": "surface_pressure"}


def _soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    pixels = Pixels(variables, value)
    dataset = averaged_columns(pixels, value, "co2", options)
    return with_columns(dataset, pixels, _KEPT)


PRODUCT = Product(
    name="OCO-2, OCO-3 or ACOS Lite",
    values=dict.fromkeys(("xco2", "xco2_x2019"), "co2"),
    marks=("xco2_apriori", "sounding_id", RESHAPED),
    unless=("xch4",),  # CCI files of both gases
    soundings=_soundings,
    screen="xco2_quality_flag of 0, where there is one",
    errors="which is noise only",
)
