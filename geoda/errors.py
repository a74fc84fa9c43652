"""What geoda raises and warns. Every message names the cause and the remedy.

A message names a setting as `keyword=` and quotes the user's own text; `geoda.spelling` has the rules.
"""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from functools import cached_property
from types import FrameType

from geoda.spelling import settings_in

# Between a user's line and geoda's own frames lie those of context managers, wrappers and schedulers.
_NOT_THE_USER = sys.stdlib_module_names | {"geoda", "dask", "distributed", "numpy", "pandas", "xarray"}
_NOTES: ContextVar[list[str] | None] = ContextVar("geoda_notes", default=None)


class GeodaError(Exception):
    """A failure that geoda can explain; the command line prints it without a traceback."""

    @cached_property
    def settings(self) -> tuple[str, ...]:
        """The settings that the message names, as the cause or as a remedy, such as `("cutoff",)`."""
        return settings_in(str(self))


class InputError(GeodaError, ValueError):
    """A file, dataset or argument is wrong or ambiguous."""


class MissingFileError(InputError, FileNotFoundError):
    """A path or pattern matches no file."""

    def __new__(cls, *args: object) -> "MissingFileError":
        # The inherited one is ValueError's, with which a cluster could not unpickle an OSError.
        return OSError.__new__(cls, *args)


class EmptyTableError(InputError):
    """A table has a header but no rows."""


class GeodaWarning(UserWarning):
    """The call went through, but perhaps not as intended."""

    @cached_property
    def settings(self) -> tuple[str, ...]:
        """The settings that the message names, as the cause or as a remedy."""
        return settings_in(str(self))


def listing(names: Iterable[object], *, limit: int = 30) -> str:
    """Quoted names for a message."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more if quoted else "none"


def suggestion(name: object, names: Iterable[object]) -> str:
    """A sentence offering the names closest to a mistyped one, or nothing."""
    wanted = str(name).lower()
    by_lower = {str(known).lower(): known for known in names}
    close = get_close_matches(wanted, by_lower, n=3)
    close = close or [known for known in by_lower if len(wanted) > 2 and wanted in known][:3]
    return f" Did you mean {' or '.join(repr(by_lower[known]) for known in close)}?" if close else ""


def warn(message: str) -> None:
    """Give a GeodaWarning at the user's line; from a worker of a cluster, at the client."""
    if _runs_on_a_worker():
        sys.modules["distributed"].warn(message, GeodaWarning)
        return
    # A thread of a pool has no line of the user's: the main thread waits at it.
    waiting = sys._current_frames().get(threading.main_thread().ident or 0)
    frame = _users_frame(sys._getframe()) or _users_frame(waiting) or sys._getframe(1)
    names = frame.f_globals
    module, registry = names.get("__name__", "<string>"), names.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, GeodaWarning, frame.f_code.co_filename, frame.f_lineno, module, registry)


def note(message: str) -> None:
    """Record a guess or a screen applied to a file, for `geoda inspect`. A doubtful one needs `warn` too."""
    if (notes := _NOTES.get()) is not None and message not in notes:
        notes.append(message)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """The list that receives each distinct `note` made within the block."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def _runs_on_a_worker() -> bool:
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, ValueError):
        return False


def _users_frame(frame: FrameType | None) -> FrameType | None:
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _NOT_THE_USER:
        frame = frame.f_back
    return frame
