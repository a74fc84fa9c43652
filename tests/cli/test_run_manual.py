"""The manual of `geoda run` keeps up with the schema, and its reader names what is wrong with a file."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest

from geoda import InputError
from geoda.cycling import schema
from geoda.cycling.config import read_config
from geoda.models.transport_twin import tracer_twin

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/configuration.md").read_text("utf-8")
SECTIONS = dict(re.findall(r"^##+ `?\[*([\w ]+).*?\n(.*?)(?=^##|\Z)", MANUAL, re.MULTILINE | re.DOTALL))
HEADINGS = {
    "Parameter": "parameters",
    "PeriodTable": "period",
    "OutputTable": "output",
    "TaperTable": "Tapers",
    "NoiseTable": "Noise",
    "Footprints": "Footprints",
    "InflationTable": "Inflation",
    "PreparationTable": "Preparation",
    "ErrorCorrelationTable": "Error correlation",
}
KEYS = {
    HEADINGS.get(name, name.lower()): set(table.model_fields)
    for name, table in vars(schema).items()
    if inspect.isclass(table) and issubclass(table, schema.Table) and name not in ("Table", "Config")
} | {"twin": set(inspect.signature(tracer_twin).parameters) - {"start"}}


@pytest.mark.parametrize("heading", sorted({*KEYS, *schema.Config.model_fields}))
def test_every_key_is_documented_under_its_table(heading):
    assert KEYS[heading] - set(re.findall(r"`(\w+)`", SECTIONS[heading])) == set()


def test_the_tables_of_the_how_to_fit_the_schema():
    page = (ROOT / "docs/reanalysis.md").read_text("utf-8")
    blocks = re.findall(r"^```toml\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    assert blocks
    for block in map(tomllib.loads, blocks):
        assert read_config(block, {})[0].model_fields_set == block.keys()


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_a_file_saved_elsewhere_reads_the_same(tmp_path, encoding, newline):
    original = ROOT / "data/offline.toml"
    (tmp_path / "a.toml").write_text(original.read_text("utf-8"), encoding, newline=newline)
    assert read_config(tmp_path / "a.toml", {})[0] == read_config(original, {})[0]


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        (b"", "holds no settings"),
        ("[prior]\nfiles = 'é.nc'".encode("cp1252"), "not UTF-8 text, at line 2"),
        ("[prior]\nfiles =\N{NO-BREAK SPACE}'a.nc'".encode(), r"files =\\xa0"),
        (b"model.steps = '2'", "model.steps must be a whole number, without quotes"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, contents, expected):
    (tmp_path / "a.toml").write_bytes(contents)
    with pytest.raises(InputError, match=expected):
        read_config(tmp_path / "a.toml", {})
