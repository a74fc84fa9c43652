"""What only shows in a process of its own, or on a terminal."""

import io
import logging
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from geoda import __version__
from geoda.cli import terminal
from geoda.cli.terminal import reporting
from tests.cli.running import GOOD, folder_contents


def test_help_loads_no_heavy_library():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "geoda", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(command in ran.stdout for command in ("assimilate", "prepare", "perturb", "inspect", "demo"))
    loaded = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "xarray", "dask", "numba", "pandas", "rich.console"}


def test_version(geoda):
    assert geoda("--version") == (0, f"geoda {__version__}\n", "")


def test_every_flag_is_in_the_manual(geoda):
    manual = set(
        (Path(__file__).parents[2] / "docs/commands.md").read_text("utf-8").replace("`", " ").split()
    )
    for command in ("assimilate", "run", "prepare", "perturb", "inspect", "demo"):
        flags = {word for word in geoda(f"{command} --help").out.split() if word.startswith("--")}
        assert {flag.rstrip(".,") for flag in flags} - manual == set()


# The real program, which signals itself once the first chunk is in the draft file.
SIGNALLED = """
import contextlib, os, sys, time
import geoda.cli.assimilate as command

def advance(done, total):
    if done == 1:
        assert any(name.endswith(".partial") for name in os.listdir())
        os.kill(os.getpid(), int(sys.argv[1]))
        time.sleep(0.2)

command.progress = lambda label: contextlib.nullcontext(advance)
from geoda.cli import main
main(sys.argv[2:])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.usefixtures("geoda")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interruption_leaves_no_partial_file(number):
    Path("analysis.nc").write_text("an earlier analysis")
    before = folder_contents()
    ran = subprocess.run(
        [sys.executable, "-c", SIGNALLED, str(int(number)), *shlex.split(GOOD), "--chunks", "lat=4"],
        capture_output=True,
        text=True,
        timeout=600,
        # A test run started in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )
    assert ran.returncode == 128 + number, ran.stderr
    assert ran.stderr.splitlines()[-1] == f"Stopped by {number.name}."
    assert "Traceback" not in ran.stderr
    assert folder_contents() == before


def test_info_lines_are_shown(capsys):
    with reporting([]):
        logging.getLogger("geoda.kernels").info("Compiling [this]")
        logging.getLogger("geoda").debug("detail")
    assert capsys.readouterr().err == "Compiling [this]\n"


def test_progress_is_plain_lines_in_a_log(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "SECONDS_BETWEEN_LINES", 0.0)
    with terminal.progress("Working") as advance:
        advance(1, 4)
    first, second = capsys.readouterr().err.splitlines()
    assert first == "Working"
    assert second.startswith("Working: 25% after ")


def test_progress_is_a_bar_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with terminal.progress("Working [red]") as advance:
        advance(3, 4)
    assert all(text in screen.getvalue() for text in ("Working [red]", "━", "75%"))
