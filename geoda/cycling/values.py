"""From a configuration's values to the library's arguments."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any
from uuid import uuid4

import xarray as xr

from geoda.cycling.schema import NoiseTable, Table
from geoda.cycling.windows import located
from geoda.errors import InputError, MissingFileError
from geoda.io.states.ensembles import open_state
from geoda.methods.observation_errors import label_key
from geoda.methods.perturbation import perturb
from geoda.state.layout import describe

# The keys that may name a field in a file.
_AMOUNTS = ("additive", "background_error", "factor", "spread")


def seed_for(seed: int | None, *purpose: object) -> int:
    """A seed of its own for each purpose, such as one cycle's analysis, from the run's seed."""
    return label_key(" ".join(map(str, (seed or 0, *purpose)))) >> 1


def arguments(table: Table, base: Path, *, without: Collection[str] = ()) -> dict[str, Any]:
    """The keys that a table sets, as the library takes them. Paths start from `base`."""
    return {key: _argument(key, each, base) for key, each in table.given(without=without).items()}


def built(table: Table, base: Path) -> Any:
    """The library's object that a table stands for, such as a `GaspariCohn`."""
    assert table.stands_for is not None
    return table.stands_for(**arguments(table, base))


def _argument(key: str, given: Any, base: Path) -> Any:
    if isinstance(given, Table):
        return built(given, base)
    if key == "operators" and given is not None:
        return {name: function_named(each, base) for name, each in given.items()}
    return _amounts(given, base) if key in _AMOUNTS else given


def _amounts(given: Any, base: Path) -> Any:
    """A number; a field, as {file = ..., variable = ...}; or those by variable."""
    if not isinstance(given, dict):
        return given
    if given.keys() != {"file", "variable"}:
        return {name: _amounts(each, base) for name, each in given.items()}
    state = open_state(located(base, given["file"], {}))
    return state[describe(state).field(given["variable"]).name].load()


def perturbed(state: xr.Dataset, table: NoiseTable, base: Path, seed: int, *purpose: object) -> xr.Dataset:
    """The state with a table's noise. A variable that the members share so far gets members of its own."""
    given = arguments(table, base)
    given["seed"] = seed_for(table.seed or seed, *purpose)
    if (dim := describe(state).member_dim) is not None:
        if given.pop("members", state.sizes[dim]) != state.sizes[dim]:
            raise InputError(
                f"members = {table.members}, but the state already has {state.sizes[dim]}. Leave it out."
            )
        named = given["spread"] if isinstance(given["spread"], Mapping) else ()
        shared = {name: state.variables[name] for name in named if name in state.data_vars}
        state = state.assign(
            {
                name: each.set_dims({dim: state.sizes[dim], **each.sizes})
                for name, each in shared.items()
                if dim not in each.dims
            }
        )
    return perturb(state, **given)


def function_named(given: Any, base: Path, called: str = "the configuration's folder") -> Callable[..., Any]:
    """A callable as it is, or one named as "file.py:name" or "package.module:name".

    A file's path starts from `base`, which messages describe as `called`.
    """
    if callable(given):
        return given
    source, _, name = str(given).rpartition(":")
    if not isinstance(given, str) or not source or not name.isidentifier():
        raise InputError(f"Expected a function as 'file.py:name' or 'package.module:name'; found {given!r}.")
    if source.endswith(".py") and not (base / source).is_file():
        raise MissingFileError(f"There is no file {str(base / source)!r}; paths start from {called}.")
    try:
        module = _module_from(base / source) if source.endswith(".py") else importlib.import_module(source)
    except Exception as error:
        raise InputError(f"Importing {source} failed with {type(error).__name__}: {error}") from error
    if not callable(found := getattr(module, name, None)):
        raise InputError(f"{source} has no function or class {name!r}.")
    return found


def _module_from(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(f"geoda_user_{uuid4().hex}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules[spec.name]  # So that dask sends its functions themselves, and not their names.
    return module
