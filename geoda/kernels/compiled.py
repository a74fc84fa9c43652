"""The one way geoda compiles a function."""

import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache


def kernel(function: Callable[..., Any] | None = None, /, *, allocates: bool = True, **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache on disk where there is a place to write.

    Use it bare or with options of `numba.njit`. Division by zero gives inf or NaN, as in NumPy.
    `allocates=False` promises that the function creates no array, and spares it the reference
    counting of the arrays and views that it handles.
    """
    if options.get("parallel"):
        raise ValueError("Kernels run inside dask's threads, so they cannot use parallel=True.")
    if function is None:
        return partial(kernel, allocates=allocates, **options)
    defaults: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "_nrt": allocates,
    }
    dispatcher: Any = numba.njit(**(defaults | options))(function)
    try:
        dispatcher._cache = _DiskCache(function)
    except (RuntimeError, OSError, ValueError):  # numba found no folder to write in.
        dispatcher._cache = _NoCache()
    return dispatcher


inner_kernel: Any = partial(kernel, allocates=False, no_cpython_wrapper=True)
"""For a function that only other kernels call; it compiles faster without an entry from Python."""


class _DiskCache(FunctionCache):
    """numba's cache, which also expires when a neighbouring source file changes.

    A cached function holds the machine code of all it calls, but numba only watches its own file.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        folders = (Path(__file__).parent, Path(inspect.getfile(function)).parent)
        stamp = (self._impl.locator.get_source_stamp(), *map(_fingerprint, folders))
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # Whatever is wrong with a cache file, compiling is the remedy.
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        _announce_compilation()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # A full disk costs only the next run's time.
            super().save_overload(sig, data)


class _CacheFiles(IndexDataCacheFile):
    """A file for each signature and CPU, which says what it holds and is replaced in one step.

    numba numbers its files in an index that it writes first and does not lock. Processes that compile at
    once, or one that is killed, can so leave an entry with another signature's, CPU's or version's code.
    """

    def __init__(self, folder: str, function: str, stamp: Any) -> None:
        super().__init__(folder, function, stamp)
        self._function, self._stamp = function, stamp

    def load(self, key: Any) -> Any:
        label, data = self._load_data(self._name(key))
        return data if label == (self._stamp, key) else None

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name(key), ((self._stamp, key), data))

    def _name(self, key: Any) -> str:
        signature, cpu, _ = key  # Without the function's code, so that an upgrade replaces the old file.
        digest = hashlib.sha256(repr((numba.__version__, signature, cpu)).encode()).hexdigest()
        return f"{self._function}.{digest[:16]}.nbc"


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce_compilation()


@cache
def _fingerprint(folder: Path) -> str:
    """Of a folder's sources, or of the zip archive that it lies in."""
    sources = sorted(folder.rglob("*.py")) or filter(Path.is_file, (folder, *folder.parents))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@cache
def _announce_compilation() -> None:
    logging.getLogger("geoda").info("Compiling kernels for this machine; later runs reuse them if cached.")
