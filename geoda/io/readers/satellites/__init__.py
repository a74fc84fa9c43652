"""Column and profile retrievals, from orbit and from the ground."""

from geoda.io.readers.base import Reader
from geoda.io.readers.satellites import mopitt, tropomi
from geoda.io.readers.satellites.greenhouse_gases import CCI, OCO, TCCON

# A Lite file has every name of the CCI layout, so it is tried first.
READERS: tuple[Reader, ...] = tuple(
    product.reader() for product in (tropomi.CH4, tropomi.NO2, tropomi.CO, OCO, CCI, TCCON, mopitt.CO)
)
