"""The one way geoda compiles a function."""

import hashlib
import inspect
import logging
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba

from geoda._compat.numba import cache_on_disk, lean_options


def kernel(
    function: Callable[..., Any] | None = None,
    /,
    *,
    allocates: bool = True,
    inner: bool = False,
    **options: Any,
) -> Any:
    """Compile on first use, release the GIL, and cache on disk where there is a place to write.

    Use it bare or with options of `numba.njit`. Division by zero gives inf or NaN, as in NumPy.
    `allocates=False` promises that the function creates no array, and spares it the reference
    counting of the arrays and views that it handles. `inner=True` is for `inner_kernel`.
    """
    if options.get("parallel"):
        raise ValueError("Kernels run inside dask's threads, so they cannot use parallel=True.")
    if function is None:
        return partial(kernel, allocates=allocates, inner=inner, **options)
    lean = lean_options(allocates=allocates, called_from_python=not inner)
    defaults: dict[str, Any] = {"nogil": True, "error_model": "numpy", **lean}
    dispatcher = numba.njit(**(defaults | options))(function)
    # Cached code includes all that the function calls, so it expires with any neighbouring source file.
    folders = (Path(__file__).parent, Path(inspect.getfile(function)).parent)
    cache_on_disk(dispatcher, lambda: tuple(map(_fingerprint, folders)), _announce_compilation)
    return dispatcher


inner_kernel: Any = partial(kernel, allocates=False, inner=True)
"""For a function that only other kernels call; it compiles faster without an entry from Python."""


@cache
def _fingerprint(folder: Path) -> str:
    """A hash of a folder's sources, or of the zip archive that it lies in."""
    sources = sorted(folder.rglob("*.py")) or filter(Path.is_file, (folder, *folder.parents))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@cache
def _announce_compilation() -> None:
    logging.getLogger("geoda").info("Compiling kernels for this machine; later runs reuse them if cached.")
