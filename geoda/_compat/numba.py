"""numba's undocumented options, its cache on disk and its code generator.

Without them kernels compile in every process and run a little slower.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from geoda._compat import find

_FunctionCache: Any = find("numba.core.caching", "FunctionCache", object)
_IndexDataCacheFile: Any = find("numba.core.caching", "IndexDataCacheFile", object)
_NullCache: Any = find("numba.core.caching", "NullCache", object)


def lean_options(*, allocates: bool, called_from_python: bool) -> dict[str, bool]:
    """Options of `numba.njit` that leave out reference counting and entry points, as far as it knows them."""
    wanted = {"_nrt": allocates, "no_cpython_wrapper": not called_from_python, "no_cfunc_wrapper": True}
    known = find("numba.core.cpu", "CPUTargetOptions")
    return {name: value for name, value in wanted.items() if hasattr(known, name)}


def has_wide_vectors(context: Any) -> bool:
    """Whether the code that an intrinsic is generating is known to be for a CPU with AVX-512."""
    try:
        return "+avx512f" in context.codegen().magic_tuple()[2]
    except (AttributeError, LookupError, TypeError):
        return False


def array_fields(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An intrinsic's array argument, as an object with the LLVM values `data` and `shape`."""
    make = getattr(context, "make_array", None) or find("numba.core.cgutils", "create_struct_proxy")
    return make(kind)(context, builder, value)


def cache_on_disk(dispatcher: Any, stamp: Callable[[], Any], on_miss: Callable[[], None]) -> None:
    """Keep a compiled function's code until `stamp()` changes, and call `on_miss` before it is compiled.

    The fallback is no cache. `cache=True` would not do: cached code includes all that the function calls,
    but numba watches only the function's own file.
    """
    try:
        dispatcher._cache = _DiskCache(dispatcher.py_func, stamp(), on_miss)
    except (RuntimeError, OSError, ValueError, AttributeError, TypeError):  # No folder to write in, too.
        if _NullCache is not object:
            dispatcher._cache = _NoCache(on_miss)


class _DiskCache(_FunctionCache):
    def __init__(self, function: Callable[..., Any], stamp: Any, on_miss: Callable[[], None]) -> None:
        super().__init__(function)
        if not isinstance(getattr(self, "_cache_file", None), _IndexDataCacheFile):
            raise TypeError("numba keeps its cache files in another way, which would ignore the stamp.")
        stamp = (self._impl.locator.get_source_stamp(), stamp)
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)
        self._on_miss = on_miss

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # Whatever is wrong with a cache file, compiling is the remedy.
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        self._on_miss()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # A full disk costs only the next run's time.
            super().save_overload(sig, data)


class _CacheFiles(_IndexDataCacheFile):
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


class _NoCache(_NullCache):
    def __init__(self, on_miss: Callable[[], None]) -> None:
        self._on_miss = on_miss

    def load_overload(self, sig: Any, target_context: Any) -> None:
        self._on_miss()
