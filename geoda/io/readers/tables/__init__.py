"""Point observations in tables: text files, spreadsheets, Parquet and DataFrames."""

from geoda.io.readers.base import Reader
from geoda.io.readers.tables import formats, gas_records, igra

READERS: tuple[Reader, ...] = (
    formats.WORKBOOK,
    formats.PARQUET,
    igra.READER,
    gas_records.ICOS,
    gas_records.NOAA,
    formats.TEXT,
)
