"""Parameters that a program does not write are copied from its input, and so persist."""

from collections.abc import Collection, Sequence
from pathlib import Path

import netCDF4

from geoda._compat.xarray import NETCDF_LOCK
from geoda.errors import InputError
from geoda.io.paths import file_kind


def carry_over(names: Collection[str], inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
    """Add each variable that all the NetCDF `outputs` lack to the one that follows the input which has it."""
    if not names or any(file_kind(path) != "netcdf" for path in (*inputs, *outputs)):
        return
    with NETCDF_LOCK:
        lacking = set(names)
        for path in outputs:
            with netCDF4.Dataset(path) as file:
                lacking -= file.variables.keys()
        for source, target in zip(inputs, outputs, strict=True) if lacking else ():
            with netCDF4.Dataset(source) as before, netCDF4.Dataset(target, "a") as after:
                for name in sorted(lacking & before.variables.keys()):
                    _copy(name, before, after)


def _copy(name: str, before: netCDF4.Dataset, after: netCDF4.Dataset) -> None:
    """With its dimensions and their labels."""
    if name in after.variables or name not in before.variables:
        return
    variable = before.variables[name]
    new = [dim for dim in variable.dimensions if dim not in after.dimensions]
    for dim, size in zip(variable.dimensions, variable.shape, strict=True):
        if dim in new:
            after.createDimension(dim, size)
        elif len(after.dimensions[dim]) != size:
            raise InputError(
                f"The model left out the parameter {name!r}, and wrote its dimension {dim!r} with another "
                "length. Let it copy that parameter to its output."
            )
    attrs = dict(variable.__dict__)
    copy = after.createVariable(
        name, variable.dtype, variable.dimensions, fill_value=attrs.pop("_FillValue", None)
    )
    copy.setncatts(attrs)
    for each in (variable, copy):
        each.set_auto_maskandscale(False)
        each.set_auto_chartostring(False)
    copy[...] = variable[...]
    for dim in new:
        _copy(dim, before, after)
