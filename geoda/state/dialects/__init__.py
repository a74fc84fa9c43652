"""All that geoda knows of particular models: one small adapter each, listed here."""

from geoda.state.dialects.base import Dialect
from geoda.state.dialects.cam_geos_chem import Cam, GeosChem
from geoda.state.dialects.cmaq import Cmaq
from geoda.state.dialects.cubed_spheres import Fv3, Geos
from geoda.state.dialects.ecmwf import GribWinds, ModelLevels
from geoda.state.dialects.icon import AbsoluteTime, Icon
from geoda.state.dialects.mpas import Mpas
from geoda.state.dialects.nemo import Nemo
from geoda.state.dialects.oceans import Fesom, Mom5, Mom6, Pop
from geoda.state.dialects.roms import Roms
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
    Roms(),
    Nemo(),
    Mom5(),
    Mom6(),
    Pop(),
    Fesom(),
)
