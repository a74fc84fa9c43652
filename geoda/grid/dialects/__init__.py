"""All that geoda knows of particular models: one small adapter each, listed here."""

from geoda.grid.dialects.base import Dialect
from geoda.grid.dialects.cam import Cam
from geoda.grid.dialects.cdo import AbsoluteTime
from geoda.grid.dialects.cmaq import Cmaq
from geoda.grid.dialects.cubed_spheres import Fv3, Geos
from geoda.grid.dialects.ecmwf import ModelLevels
from geoda.grid.dialects.geos_chem import GeosChem
from geoda.grid.dialects.grib import GribWinds
from geoda.grid.dialects.icon import Icon
from geoda.grid.dialects.mpas import Mpas
from geoda.grid.dialects.oceans import OCEAN_DIALECTS
from geoda.grid.dialects.wrf import Wrf

DIALECTS: tuple[Dialect, ...] = (
    Wrf(),
    Mpas(),
    Cmaq(),
    Fv3(),
    Geos(),
    GeosChem(),
    Cam(),
    ModelLevels(),
    GribWinds(),
    Icon(),
    AbsoluteTime(),
    *OCEAN_DIALECTS,
)
