"""Which variables of a state change."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks
from geoda.errors import InputError, listing
from geoda.state.layout import Layout, describe
from geoda.state.model import Field

# Writing with these would round new values to the old packing, or overflow it.
_PACKING = ("scale_factor", "add_offset", "dtype", "_FillValue", "missing_value", "_Unsigned")


def without_packing(encoding: Mapping[str, Any]) -> dict[str, Any]:
    packed = np.dtype(encoding.get("dtype", float)).kind != "f" or "scale_factor" in encoding
    return {key: value for key, value in encoding.items() if not (packed and key in _PACKING)}


def without_only_member(state: xr.Dataset) -> xr.Dataset:
    """A deterministic forecast is often stored as an ensemble of one."""
    dim = describe(state).member_dim
    return state.squeeze(dim, drop=True) if dim is not None and state.sizes[dim] == 1 else state


def require_members(field: Field, member_dim: str | None, role: str) -> None:
    if field.member_dim != member_dim:
        raise InputError(
            f"{field.name!r} has no dimension {member_dim!r}, so it has no spread and cannot be {role}. "
            "Choose a variable that differs between the members."
        )


def updated_fields(
    state: xr.Dataset, layout: Layout, variables: str | Iterable[Any] | None, keyword: str = "variables"
) -> list[Field]:
    def is_float(field: Field) -> bool:
        return state.variables[field.name].dtype.kind == "f"

    if variables is None:
        chosen = [
            field
            for field in layout.fields.values()
            if field.member_dim == layout.member_dim
            and is_float(field)
            and not (field.defines_coordinate or field.holds_classes)
        ]
        if not chosen:
            fixed = [
                name for name, field in layout.fields.items() if field.defines_coordinate and is_float(field)
            ]
            if fixed and len(fixed) == len(layout.fields):
                raise InputError(
                    f"The fields of {layout.origin} ({listing(fixed)}) only define its grid. Give the files "
                    f"with the model's state too, or name what to update with {keyword}=."
                )
            raise InputError(
                f"No variable of {layout.origin} is a floating-point field"
                f"{' with members' if layout.member_dim else ''}. "
                f"Convert whole numbers with .astype(float), or name what to update with {keyword}=."
            )
        return chosen
    if not (names := checks.names(keyword, variables)):
        raise InputError(f"{keyword}= is empty. Name the variables to update, or leave it out to update all.")
    try:
        chosen = [layout.field(name) for name in names]
    except InputError as error:
        raise InputError(str(error).replace("variable=", f"{keyword}=")) from None
    for field in chosen:
        require_members(field, layout.member_dim, "updated")
        if field.holds_classes:
            raise InputError(
                f"{field.name!r} holds classes or flags, and a mixture of their codes means nothing. Leave "
                f"it out of {keyword}=; or, if it is a measured quantity, copy its values to a variable "
                "with other attributes."
            )
        if not is_float(field):
            raise InputError(
                f"{field.name!r} holds {state.variables[field.name].dtype} values, which would have to be "
                f"rounded. Convert it with .astype(float), or leave it out of {keyword}=."
            )
    return chosen
