"""`geoda run`, on the example configurations in data/."""

import io
import re
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoda as library
from geoda.cli import terminal
from geoda.cli.wording import in_flags, wording
from geoda.cycling.loop.journal import Journal
from tests.cli.conftest import SAMPLE


@pytest.fixture
def examples(geoda):
    shutil.copytree(SAMPLE, "data", ignore=shutil.ignore_patterns("output"))
    return geoda


def edit(name, *replacements):
    text = Path(name).read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    Path(name).write_text(text)


def test_the_offline_example_is_interrupted_resumed_and_inspected(examples, monkeypatch):
    committed = Journal.committed

    def interrupt(*arguments):
        committed(*arguments)
        signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "committed", interrupt)
        stopped = examples("run data/offline.toml -o out")
    assert stopped.status == 143
    assert Path("out/run.log").read_text().endswith("stopped by SIGTERM\n")
    assert stopped.err.endswith("Finished cycles are kept, and the same command resumes.\n")
    assert "3 cycles, 1 already done" in examples("run data/offline.toml -o out --dry-run").out

    ran = examples("run data/offline.toml -o out")
    assert re.search(r"^\[2/3, 0:\d\d:\d\d left\] cycle 2 ", ran.err, re.MULTILINE)
    assert "cycle 1 " not in ran.err
    assert "warning" not in stopped.err + ran.err
    feedback = pd.concat(xr.load_dataset(each).to_dataframe() for each in Path("out").rglob("*.feedback.*"))
    used = feedback[feedback.status == 0]
    assert (ran.numbers("observations"), ran.numbers("used")) == ([240], [len(used)])
    rms = np.sqrt(((used.value - used.prior_mean) ** 2).mean())
    assert ran.numbers("O-B RMS") == pytest.approx([rms], abs=0.005)
    assert eval(re.search(r"geoda\.open_run\(.*\)", ran.out)[0], {"geoda": library}).sizes["time"] == 3
    assert not Path("data/output").exists()

    inspected = examples("inspect out")
    assert "analysis.localization.cutoff = 1000 km" in inspected.out
    assert inspected.row("O-A RMS") == ran.row("O-A RMS")


def test_the_external_example_runs_its_program(examples):
    edit("data/external.toml", ("members = 12", "members = 3"), ("end = 2024-01-18", "end = 2024-01-16"))
    ran = examples("run data/external.toml")
    assert ran.numbers("O-A RMS") < ran.numbers("O-B RMS")
    logs = Path("data/output/external/logs").rglob("*.log")
    assert ["4 cells east" in each.read_text() for each in logs] == [True] * 3


def test_a_single_analysis_ends_with_the_table_of_assimilate(geoda):
    Path("one.toml").write_text(
        'prior = "forecast.nc"\noutput = "out"\nanalysis.localization = "1000 km"\n[[observations]]\n'
        'files = "stations.csv"\nvariable = "t2m"\nvalue = "temp"\nunits = "degC"\nerror = 0.5\n'
    )
    ran = geoda("run one.toml")
    assert (ran.row("used"), ran.row("O-A RMS")) == (["150"], ["0.397"])  # as in the README


def test_a_dry_run_lists_every_missing_input_and_writes_nothing(examples):
    assert examples("run data/external.toml --dry-run").status == 0
    edit("data/offline.toml", ("end = 2024-01-18", "end = 2024-01-25"))
    gaps = examples("run data/offline.toml --dry-run")
    assert (gaps.status, gaps.out.count("passed with a warning")) == (0, 7)
    edit("data/offline.toml", ('"external/restart.nc"', '"prior_{time:%d}.nc"'))
    ran = examples("run data/offline.toml --dry-run")
    assert ran.status == 1
    assert re.findall(r"missing: .*prior_(\d+)", ran.out) == [str(day) for day in range(16, 26)]
    assert not Path("data/output").exists()


def test_the_slurm_example_shows_its_script_and_flags_replace_it(examples, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent))
    ran = examples("run data/slurm.toml --dry-run")
    assert f"#SBATCH -o {Path.cwd()}/data/output/slurm-jobs/" in ran.out
    assert (ran.status, "missing: the command sbatch" in ran.out) == (1, True)
    local = examples("run data/slurm.toml --dry-run --workers 1")
    assert (local.status, "SBATCH" in local.out) == (0, False)
    assert not Path("data/output").exists()


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("error = 0.5", "eror = 0.5", "observations[1].eror is not a key. Did you mean 'error'"),
        ('units = "degC"', "", "units"),
        ('"1000 km"', '"1000"', "cutoff"),
        ("[output]", "[cluster]\nmemory_limit = '1GB'\n[output]", "say how many with workers."),
        ("[analysis]", "[analysis]\ninflation = {additive = 1.0}", "such as {cutoff = '1000 km'}"),
    ],
)
def test_errors_name_keys(examples, old, new, expected):
    edit("data/offline.toml", (old, new))
    ran = examples("run data/offline.toml --dry-run")
    assert (ran.status, expected in ran.err) == (1, True), ran.err
    assert not re.search(r" --[a-z]|\w=", ran.err)


def test_an_error_in_a_flag_names_the_flag(examples):
    assert "--workers takes a whole number" in examples("run data/offline.toml --workers 0").err


def test_keywords_become_keys():
    with wording({}, in_keys=True):
        assert (
            in_flags(
                "give time=False, outlier=None or geoda.annotate(state, units={'t': 'K'}) for a/seed=1/b"
            )
            == "give time = false, outlier = \"none\" or prior.units = {t = 'K'} for a/seed=1/b"
        )


def test_a_terminal_gets_a_bar_with_the_time_left_of_a_resumed_run(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    class Clock:
        now = 0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(terminal, "time", clock := Clock())
    with terminal.cycle_progress() as tell:
        tell(4, 10, "a line for the log")
        clock.now = 1200
        tell(6, 10, "a line for the log")
    assert "6/10" in screen.getvalue()
    assert "0:40:00 left" in screen.getvalue()
    assert "for the log" not in screen.getvalue()


def test_a_slow_first_cycle_does_not_count_in_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=iter([0, 100, 102, 104]).__next__))
    with terminal.cycle_progress() as tell:
        for done in range(4):
            tell(done, 13, "")
    assert "[3/13, 0:00:20 left]" in capsys.readouterr().err


def test_the_last_table_counts_the_cycles_without_observations(examples):
    edit(
        "data/offline.toml",
        ("start = 2024-01-16", "start = 2024-01-18"),
        ("end = 2024-01-18", "end = 2024-01-19"),
        ("members = 30", "members = 4"),
    )
    assert examples("run data/offline.toml").numbers("cycles with none used") == [1]
