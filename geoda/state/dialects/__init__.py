"""All that geoda knows of particular models: one small adapter each, listed here."""

from geoda.state.dialects.base import Dialect
from geoda.state.dialects.cam import Cam
from geoda.state.dialects.cdo import AbsoluteTime
from geoda.state.dialects.cmaq import Cmaq
from geoda.state.dialects.cubed_spheres import Fv3, Geos
from geoda.state.dialects.ecmwf import ModelLevels
from geoda.state.dialects.geos_chem import GeosChem
from geoda.state.dialects.grib import GribWinds
from geoda.state.dialects.icon import Icon
from geoda.state.dialects.mpas import Mpas
from geoda.state.dialects.oceans import OCEAN_DIALECTS
from geoda.state.dialects.wrf import Wrf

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
