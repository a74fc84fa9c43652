"""Measurements made on the spot, and gridded products."""

from geoda.io.readers.base import Reader
from geoda.io.readers.in_situ import argo, bufr, features, gridded, obspack

READERS: tuple[Reader, ...] = (bufr.READER, argo.READER, obspack.READER, features.READER, gridded.READER)
