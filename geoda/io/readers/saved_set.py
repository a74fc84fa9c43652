"""An observation set that was saved with `to_netcdf`."""

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.netcdf_files import load_netcdf, require_known_version
from geoda.io.readers.base import Options, Reader, Source


def _recognises(source: Source, options: Options) -> bool:
    return {"variable", "value", "latitude", "longitude"} <= source.names


def _load(source: Source) -> xr.Dataset:
    try:
        dataset = load_netcdf(source.path, decode_timedelta=False)
    except (OSError, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"xarray cannot read it: {error}") from None
    require_known_version(dataset.attrs, "it")
    return dataset


def _read(source: Source, options: Options) -> xr.Dataset:
    dataset = _load(source)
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


def _describe(source: Source) -> list[str]:
    dataset = _load(source)
    kind = "column retrievals" if "averaging_kernel" in dataset else "points"
    observed = ", ".join(map(str, np.unique(dataset["variable"].values)))
    units = dataset["value"].attrs.get("units")
    needs = ["variable="] + ["units="] * (units is None) + ["error="] * ("error" not in dataset.variables)
    return [
        f"{dataset['value'].size:,} {kind} of {observed} ({units or 'no units'})",
        f"needs: {', '.join(needs)}",
    ]


READER = Reader("geoda observation set", _recognises, _read, _describe)
