"""Measurements made on the spot, and gridded products."""

from geoda.io.readers.base import Reader
from geoda.io.readers.in_situ import bufr, features, gridded, networks

READERS: tuple[Reader, ...] = (bufr.READER, networks.ARGO, networks.OBSPACK, features.READER, gridded.READER)
