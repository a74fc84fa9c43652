"""Telling the user how a run goes: its log, its warnings, its progress and the filter's health."""

import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from geoda.cycling.storage.folder import RunFolder
from geoda.cycling.storage.output import CycleRecord
from geoda.cycling.windows import Window
from geoda.diagnostics.drift import Drift, Key
from geoda.errors import GeodaError, GeodaWarning, warn

Listener = Callable[[int, int, str], None]  # cycles done, their total, and a line on the latest
Done = tuple[Window, CycleRecord, list[str], dict[str, float]]  # with its warnings and timings
_MOST_REMEMBERED = 1000


class Journal:
    """Tells the log and the listener of each of `total` cycles, and gives each distinct warning once."""

    def __init__(self, folder: RunFolder, total: int, listener: Listener | None) -> None:
        self._folder, self._total, self._listener = folder, total, listener
        self._health, self._warned, self._done = Health(), set[str](), 0

    def resumed(self, records: Iterator[CycleRecord]) -> None:
        """Take the records of the cycles that were done before this run began."""
        for record in records:
            self._health.see(record)
            self._done += 1
        self._tell(
            f"{self._done} of {self._total} cycles were already done"
            if self._done
            else f"{self._total} cycle{'s' * (self._total > 1)} to do"
        )
        # The run may have been killed before it could tell, and a fault that lasts is told only once.
        for record, message in self._health.standing:
            self._warn(f"cycle {record['number']} ({record['time']})", message)

    def committed(
        self, window: Window, record: CycleRecord, messages: list[str], timings: dict[str, float]
    ) -> None:
        """Tell of a finished cycle: its fit, its warnings, and the seconds that its steps took."""
        self._done += 1
        fits = [
            f"{name} {own['n_used']:,} used"
            + (
                ""
                if None in (own["omb_rms"], own["oma_rms"])
                else f", O-B {own['omb_rms']:.3g}, O-A {own['oma_rms']:.3g}"
            )
            for name, own in record["sets"].items()
        ]
        spent = ", ".join(f"{step} {seconds:.1f} s" for step, seconds in timings.items())
        self._tell(f"{window}: {'; '.join(fits) or 'no observations'} ({spent})")
        for message in dict.fromkeys([*messages, *self._health.see(record)]):
            self._warn(str(window), message)

    def _warn(self, cycle: str, message: str) -> None:
        self._folder.log(f"warning in {cycle}: {message}")
        if message not in self._warned:
            if len(self._warned) < _MOST_REMEMBERED:
                self._warned.add(message)
            warn(f"In {cycle}: {message}")

    def _tell(self, line: str) -> None:
        self._folder.log(line)
        if self._listener:
            self._listener(self._done, self._total, line)


class Health:
    """Watches for a filter that is going wrong, and gives each finding once while it lasts."""

    def __init__(self) -> None:
        self._drift, self._standing = Drift(), dict[Key, tuple[CycleRecord, str]]()

    @property
    def standing(self) -> list[tuple[CycleRecord, str]]:
        """The findings that still hold, each with the cycle that gave it."""
        return list(self._standing.values())

    def see(self, record: CycleRecord) -> list[str]:
        """Take the next cycle's record, and give the findings that are new."""
        found = {key: f"{each.evidence} {each.advice}" for key, each in self._drift.see(record).items()}
        before = self._standing
        self._standing = {key: before.get(key, (record, text)) for key, text in found.items()}
        return [text for key, text in found.items() if key not in before]


@contextmanager
def within(window: Window) -> Iterator[list[str]]:
    """Name the cycle in any error, and collect geoda's warnings in the list that is yielded."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", GeodaWarning)
        show = warnings.showwarning
        warnings.showwarning = lambda message, category, *where, **more: (  # type: ignore[assignment]
            messages.append(str(message))
            if issubclass(category, GeodaWarning)
            else show(message, category, *where, **more)
        )
        try:
            yield messages
        except GeodaError as error:
            raise type(error)(f"In {window}: {error}") from error.__cause__
        except Exception as error:  # such as one from the user's operator
            error.add_note(f"This was in {window}.")
            raise


@contextmanager
def ending_logged(folder: RunFolder) -> Iterator[None]:
    """Whatever stops a run early is the last entry of its log."""
    try:
        yield
    except GeodaError as error:
        folder.log(f"error: {error}")
        raise
    except Exception as error:
        folder.log(f"error: {type(error).__name__}: {error}\n{traceback.format_exc().rstrip()}")
        raise
    except BaseException as error:
        folder.log(f"stopped by {getattr(error, 'signal_name', type(error).__name__)}")
        raise


class Stopwatch(dict[str, float]):
    """The seconds that each step of a cycle took, by name."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def lap(self, step: str) -> None:
        """End a step, which began where the last one ended."""
        now = time.monotonic()
        self[step], self._last = now - self._last, now
