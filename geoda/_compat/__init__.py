"""Every use of a private or undocumented name of dask, distributed, xarray, numba or netCDF4.

Any release may rename one. Each use therefore has a fallback that gives the same results, if at a cost in
time or memory. The exception is a lazy analysis, which is refused if dask's graphs cannot be read.
"""

from importlib import import_module
from typing import Any


def find(module: str, name: str, default: Any = None) -> Any:
    """What a module has under this name, or `default` if either of them is gone."""
    try:
        return getattr(import_module(module), name, default)
    except ImportError:
        return default
