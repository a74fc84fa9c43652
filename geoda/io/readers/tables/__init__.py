"""Point observations in tables: text files, spreadsheets, Parquet and DataFrames."""

from geoda.io.readers.base import Reader
from geoda.io.readers.tables import csv_table, frames, icos, igra, noaa, workbooks

READERS: tuple[Reader, ...] = (
    workbooks.READER,
    frames.PARQUET_READER,
    igra.READER,
    icos.READER,
    noaa.READER,
    csv_table.READER,
)
