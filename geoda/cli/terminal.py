"""What goes to standard error: errors, warnings, log lines, interruptions and progress."""

import logging
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from typing import Any, NoReturn

from geoda.cli.parsing import CommandError
from geoda.cli.wording import in_flags, wording
from geoda.errors import GeodaWarning

SECONDS_BETWEEN_LINES = 10.0

Advance = Callable[[int, int], None]  # takes the steps done and their total


class _Terminated(BaseException):
    """Raised by a signal, so that files being written are cleaned up as after Ctrl-C."""

    def __init__(self, number: int) -> None:
        self.number, self.signal_name = number, signal.Signals(number).name


def say(line: str) -> None:
    """Tell the user what is going on. Results go to standard output instead."""
    print(line, file=sys.stderr, flush=True)


@contextmanager
def reporting(typed: Sequence[str]) -> Iterator[None]:
    """Run a command. A failure that the user can mend ends it with one message; a bug keeps its traceback."""
    try:
        with _log_lines(), _plain_warnings(), _stop_signals(), wording({}, typed=typed):
            yield
    except CommandError as error:
        _exit(f"error: {error}", 1)
    except OSError as error:
        _exit(f"error: {_system_message(error)}", 1)
    except MemoryError as error:
        _exit(f"error: out of memory. {error} Try smaller chunks, with --chunk-size SIZE.", 1)
    except _Terminated as stop:
        notes = getattr(stop, "__notes__", ())
        _exit(" ".join([f"Stopped by {stop.signal_name}.", *notes]), 128 + stop.number)


@contextmanager
def if_stopped(advice: str) -> Iterator[None]:
    """What to add when a signal ends this block."""
    try:
        yield
    except _Terminated as stop:
        stop.add_note(advice)
        raise


def _exit(message: str, status: int) -> NoReturn:
    say(message)
    raise SystemExit(status) from None


def _system_message(error: OSError) -> str:
    if error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path, its permissions and the free space."
    return error.strerror or str(error)


class _LineHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _log_lines() -> Iterator[None]:
    logger, handler = logging.getLogger("geoda"), _LineHandler()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        text = str(message)
        if text not in shown:
            shown.add(text)
            say(f"warning: {in_flags(text) if issubclass(category, GeodaWarning) else text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", GeodaWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _stop_signals() -> Iterator[None]:
    def stop(number: int, frame: Any) -> NoReturn:
        # A second signal would cut the cleaning up short.
        for each in previous:
            signal.signal(each, signal.SIG_IGN)
        raise _Terminated(number)

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # A signal that is ignored, as under nohup, stays ignored.
    previous = {each: signal.getsignal(each) for each in numbers if signal.getsignal(each) != signal.SIG_IGN}
    for each in previous:
        signal.signal(each, stop)
    try:
        yield
    finally:
        for each, handler in previous.items():
            signal.signal(each, handler)


def progress(label: str) -> AbstractContextManager[Advance]:
    """Show the progress of a block: as a bar on a terminal, and as plain lines in a log."""
    return _bar(label) if sys.stderr.isatty() else _lines(label)


@contextmanager
def _bar(label: str) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True, soft_wrap=True)) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def _lines(label: str) -> Iterator[Advance]:
    say(label)
    started = last_line = time.monotonic()

    def advance(done: int, total: int) -> None:
        nonlocal last_line
        now = time.monotonic()
        if now - last_line >= SECONDS_BETWEEN_LINES:
            last_line = now
            say(f"{label}: {done / total:.0%} after {now - started:.0f} s")

    yield advance


@contextmanager
def cycle_progress() -> Iterator[Callable[[int, int, str], None]]:
    """Show a run's progress. It reports the cycles done, their total and a line; first, those done before."""
    reports: list[tuple[int, float]] = []

    def remaining(done: int, total: int) -> str:
        # Not rich's estimate, which has none for steps of over half a minute.
        reports.append((done, now := time.monotonic()))
        del reports[2:-1]
        # The first cycle also starts workers and compiles kernels, so it counts only until there is another.
        before, started = reports[1 if len(reports) > 2 else 0]
        if not before < done < total:
            return ""
        seconds = (now - started) / (done - before) * (total - done)
        return f"{timedelta(seconds=round(seconds))} left"

    if not sys.stderr.isatty():
        yield lambda done, total, line: say(
            f"[{', '.join(filter(None, (f'{done}/{total}', remaining(done, total))))}] {line}"
        )
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = "Cycles", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.description}"
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True)) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, _: bar.update(
            task, completed=done, total=total, description=remaining(done, total)
        )
