"""All the readers, in the order in which they are offered a file.

Those that belong to no family are here too: the reader of sets that were saved with `to_netcdf`, and those
that other packages add through the entry point group `geoda.readers`.
"""

import sys
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np
import xarray as xr

from geoda._version import FORMAT_VERSION
from geoda.errors import InputError, warn
from geoda.io.netcdf_files import load_netcdf, require_known_version
from geoda.io.readers import in_situ, satellites, systems, tables
from geoda.io.readers.base import Options, Reader, Source
from geoda.io.states.state_files import open_file
from geoda.observations.linear import sensitivities_of

_READ_AT_ONCE = 2**22  # values of a sensitivity

# The first to recognise a file reads it, so specific formats come before general ones.
READERS: tuple[Reader, ...] = (*satellites.READERS, *systems.READERS, *in_situ.READERS, *tables.READERS)


def all_readers() -> tuple[Reader, ...]:
    """Every reader, in order. Plug-ins come early, or the general readers would take their files."""
    return (_SAVED_SET, *plugin_readers(), *READERS)


def _is_saved_set(source: Source, options: Options) -> bool:
    return {"variable", "value", "latitude", "longitude"} <= source.names


def _load_saved(source: Source) -> xr.Dataset:
    try:
        large = sorted(name for name in source.names if name.startswith("sensitivity_"))
        dataset = load_netcdf(source.path, decode_timedelta=False, drop_variables=large)
        stored = open_file(source.path).variables if large else {}
        for name in large:  # They may be far larger than memory, and a window needs only its own.
            rows = max(_READ_AT_ONCE * stored[name].sizes.get("obs", 1) // max(stored[name].size, 1), 1)
            is_lazy = "state_variable" in stored[name].attrs and "obs" in stored[name].dims
            dataset[name] = stored[name].chunk({"obs": rows}) if is_lazy else stored[name].load()
    except (OSError, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"xarray cannot read it: {error}") from None
    require_known_version(dataset.attrs, "it")
    return dataset


def _read_saved(source: Source, options: Options) -> xr.Dataset:
    dataset = _load_saved(source)
    for key, chosen in (("value", options.value), ("error", options.error)):
        if isinstance(chosen, str) and chosen != key:
            choices = [str(name) for name, column in dataset.data_vars.items() if column.dtype.kind == "f"]
            if chosen not in choices:
                raise InputError(f"{key}={chosen!r} is not in the file; choose from {', '.join(choices)}")
            dataset[key] = dataset[chosen]
    held = np.unique(dataset["variable"].values)
    if held.size > 1:
        raise InputError(f"it mixes observations of {held.tolist()}; save one set per variable")
    if held.tolist() != [options.variable]:
        # States name the same quantity differently.
        label = xr.Variable((), options.variable, dataset["variable"].attrs)
        dataset = dataset.drop_vars("variable").assign_coords(variable=label)
    return dataset


def _describe_saved(source: Source) -> list[str]:
    dataset = _load_saved(source)
    kind = "column retrievals" if "averaging_kernel" in dataset else "points"
    observed = ", ".join(map(str, np.unique(dataset["variable"].values)))
    units = dataset["value"].attrs.get("units")
    linear = sensitivities_of(dataset)
    needs = ["variable="] * (not linear) + ["units="] * (units is None)
    needs += ["error="] * ("error" not in dataset.variables)
    what = f"linear observations, {observed}" if linear else f"{kind} of {observed}"
    return [
        f"{dataset['value'].size:,} {what} ({units or 'no units'})",
        *(f"sensitive to: {name}, on {dict(each.sizes)}" for name, each in linear.items()),
        *[f"needs: {', '.join(needs)}"] * bool(needs),
    ]


_SAVED_SET = Reader("geoda observation set", _is_saved_set, _read_saved, _describe_saved)


def plugin_readers() -> tuple[Reader, ...]:
    """The readers of other installed packages, by name. A broken one is skipped with a warning."""
    return _installed(tuple(sys.path))


@lru_cache(maxsize=1)
def _installed(search_path: tuple[str, ...]) -> tuple[Reader, ...]:
    """Sought again only when the search path changes."""
    try:
        entries = sorted(entry_points(group="geoda.readers"), key=lambda entry: entry.name)
    except Exception as error:  # any package's damaged metadata
        warn(f"readers from other packages cannot be listed: {error!r}")
        return ()
    readers = []
    for entry in entries:
        try:
            plugin = entry.load()
            plugin = plugin() if isinstance(plugin, type) else plugin
            if not all(callable(getattr(plugin, name, None)) for name in ("recognises", "read")):
                raise TypeError("it needs recognises(path) and read(path, *, variable, value)")
        except (Exception, SystemExit) as error:
            _warn_skipped(entry, "cannot be loaded", error)
        else:
            readers.append(_adapted(entry, plugin))
    return tuple(readers)


def _title(entry: EntryPoint) -> str:
    return f"the reader {entry.name!r} of the package {entry.dist.name if entry.dist else entry.module}"


def _warn_skipped(entry: EntryPoint, failure: str, error: BaseException) -> None:
    warn(f"{_title(entry)} {failure} ({error!r}) and is skipped; update or uninstall that package")


def _adapted(entry: EntryPoint, plugin: Any) -> Reader:
    def recognises(source: Source, options: Options) -> bool:
        try:
            return bool(plugin.recognises(source.path))
        except Exception as error:
            _warn_skipped(entry, f"failed to examine {source.path}", error)
            return False

    def read(source: Source, options: Options) -> xr.Dataset:
        try:
            dataset = plugin.read(source.path, variable=options.variable, value=options.value)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{_title(entry)} failed to read it: {error!r}") from error
        if not isinstance(dataset, xr.Dataset) or "value" not in dataset.variables:
            raise InputError(f"{_title(entry)} must return a Dataset with `value`, found {dataset!r:.80}")
        dataset = (
            dataset.drop_vars("variable", errors="ignore").copy().assign_coords(variable=options.variable)
        )
        if isinstance(options.error, str):
            if options.error not in dataset.variables:
                choices = ", ".join(map(str, dataset.data_vars))
                raise InputError(f"error={options.error!r} is not in the file; choose from {choices}")
            dataset["error"] = dataset[options.error]
        return dataset.assign_attrs(geoda_format_version=FORMAT_VERSION)

    return Reader(entry.name, recognises, read, lambda source: [f"read by {_title(entry)}"])
