"""Spreadsheets and Parquet files give what the same table gives as text."""

import datetime as dt
import sys

import pandas as pd
import pytest
import xarray as xr

from geoda import GeodaWarning, InputError, open_observations
from geoda.io.observations import describe_observations

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("python_calamine")
pytest.importorskip("pyarrow")

TEXT = """station,time,lat,lon,t (K)
03772,2004-01-27 06:30,47.5,8.25,272.039
Le Puy,2004-02-03 18:00,47.5,8.25,280.5
"""
NAMES = ["station", "time", "lat", "lon", "t (K)"]
ROWS = [
    ["03772", dt.datetime(2004, 1, 27, 6, 30), 47.5, 8.25, 272.039],
    ["Le Puy", dt.datetime(2004, 2, 3, 18), 47.5, 8.25, 280.5],
]
LAYOUTS = {
    "plain": [NAMES, *ROWS],
    "titles": [
        ["Reports by latitude and longitude"],
        [],
        ["Made", dt.date(2020, 1, 1)],
        NAMES,
        *ROWS,
        [],
        ["Source: us"],
    ],
    "margin": [[], *([None, None, *row] for row in (NAMES, *ROWS))],
    "units row": [[*NAMES[:4], "T"], [None, "UTC", "degrees", "degrees", "K"], *ROWS],
    "date and clock": [
        ["station", "Date", "Time", *NAMES[2:]],
        *([r[0], r[1].date(), r[1].time(), *r[2:]] for r in ROWS),
    ],
    "typed text": [NAMES, ["03772", "27.01.2004 06:30", "47,5", "8,25", 272.039], ROWS[1]],
    "one column": [[line] for line in TEXT.splitlines()],
}


@pytest.fixture
def book(tmp_path):
    def book(merge=None, **sheets):
        made = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = made.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
        made.save(tmp_path / "book.xlsx")
        return (tmp_path / "book.xlsx").read_bytes()

    return book


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_as_the_text_does(read, book, layout):
    xr.testing.assert_identical(read(book(notes=[["Read me"]], data=LAYOUTS[layout])), read(TEXT))


def test_merged_cells_hold_for_their_rows(read, book):
    xr.testing.assert_identical(read(book(merge="C2:C3", data=LAYOUTS["plain"])), read(TEXT))


def test_several_sheets(read, book, tmp_path):
    content = book(raw=[NAMES, ROWS[0]], checked=[NAMES, ROWS[1]], wind=[["lat", "lon", "u"], [1, 2, 3]])
    with pytest.raises(InputError, match="'raw', 'checked' each hold a table; choose with sheet="):
        read(content)
    assert "sheet=" in describe_observations(tmp_path / "book.xlsx")
    assert read(content, sheet="checked")["value"].item() == 280.5
    assert read(content, value="u")["value"].item() == 3
    with pytest.raises(InputError, match="Did you mean 'checked'"):
        read(content, sheet="Checked")
    with pytest.raises(InputError, match="sheet= does not apply"):
        read(TEXT, sheet="raw")


def test_a_bad_cell_is_named_by_its_row(read, book):
    with pytest.warns(GeodaWarning, match="line 5: 'warm'"):
        read(book(data=[["Title"], [], NAMES, ROWS[0], [*ROWS[1][:4], "warm"]]))


def test_parquet(read):
    frame = pd.DataFrame(ROWS, columns=NAMES)
    zoned = frame.assign(time=frame["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    for each in (frame, zoned.set_index("time"), frame.astype({"station": "category"})):
        xr.testing.assert_identical(read(each.to_parquet()), read(TEXT))


def test_damaged_files(read, book):
    with pytest.raises(InputError, match="as Parquet"):
        read(pd.DataFrame(ROWS, columns=NAMES).to_parquet()[:-20])
    with pytest.raises(InputError, match="as a spreadsheet"):
        read(b"\xd0\xcf\x11\xe0" + bytes(range(256)) * 4)


@pytest.mark.parametrize(
    ("module", "package"), [("python_calamine", "python-calamine"), ("pyarrow", "pyarrow")]
)
def test_a_missing_extra_is_named(book, tmp_path, monkeypatch, module, package):
    parquet = pd.DataFrame(ROWS, columns=NAMES).to_parquet()
    (tmp_path / "file").write_bytes(parquet if module == "pyarrow" else book(data=LAYOUTS["plain"]))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"extra: pip install {package}"):
        open_observations(tmp_path / "file", variable="t", error=1)
