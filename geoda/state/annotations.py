"""Telling geoda what a file does not say."""

from collections.abc import Hashable, Mapping

import xarray as xr

from geoda.errors import InputError, listing, suggestion
from geoda.state.catalogue import PREFIX, origin

_DIMENSION_ROLES = ("member_dim", "level_dim")


def as_dataset(state: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A Dataset as it is, or a named DataArray as a Dataset of one variable."""
    if isinstance(state, xr.Dataset):
        return state
    if not isinstance(state, xr.DataArray):
        raise InputError(
            f"Expected the state as an xarray Dataset or a named DataArray, found {type(state).__name__}. "
            "Open files with geoda.open_ensemble(paths)."
        )
    if state.name is None or state.name in state.coords:
        raise InputError(
            "The state is a DataArray without a name of its own, so observations cannot refer to it. "
            'Name it with .rename("temperature"), or pass a Dataset.'
        )
    return state.to_dataset()


def annotate(
    state: xr.Dataset | xr.DataArray,
    *,
    member_dim: str | None = None,
    latitude: str | None = None,
    longitude: str | None = None,
    pressure: str | None = None,
    pressure_edges: str | None = None,
    altitude: str | None = None,
    height: str | None = None,
    depth: str | None = None,
    thickness: str | None = None,
    surface_altitude: str | None = None,
    level_dim: str | None = None,
    time: str | None = None,
    units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Say what a file does not, and return the state with that added as attributes.

    The attributes overrule the file's own, and survive selection and saving. No data is copied or changed.
    A name applies to the variables whose dimensions it fits, so call again for a second grid or axis.

    Parameters
    ----------
    member_dim, level_dim
        The dimension of the members, and of the levels.
    latitude, longitude, time
        The variables that hold the positions and the valid times.
    pressure, altitude, height, depth
        A variable with one value per level, in one dimension or in every column. Altitude is above sea
        level, height above ground. One on the interfaces, with a level more, places the layers halfway.
    pressure_edges
        A variable with the pressures between the layers: one more than there are levels.
    thickness
        A variable with the thickness of each layer, as a pressure or a length.
    surface_altitude
        A variable with the altitude of the ground, which relates heights to altitudes.
    units
        Units by variable, such as ``{"t": "K"}``. They label the values and do not convert them.
    """
    annotated = as_dataset(state).copy(deep=False)
    roles = {
        "member_dim": member_dim,
        "level_dim": level_dim,
        "latitude": latitude,
        "longitude": longitude,
        "pressure": pressure,
        "pressure_edges": pressure_edges,
        "altitude": altitude,
        "height": height,
        "depth": depth,
        "thickness": thickness,
        "surface_altitude": surface_altitude,
        "time": time,
    }
    named = {role: name for role, name in roles.items() if name is not None}
    for role, name in named.items():
        _check_name(annotated, role, name)
        # A dimension may share its name with the coordinate that gives its meaning.
        rivals = [
            key for key in named if key != role and named[key] == name and "level_dim" not in (key, role)
        ]
        if rivals or (role == "level_dim" and name == member_dim):
            other = rivals[0] if rivals else "member_dim"
            raise InputError(f"{role}= and {other}= both name {name!r}; it can be only one of the two.")
        annotated.attrs[PREFIX + role] = name
        for variable in map(annotated.variables.__getitem__, annotated.data_vars):
            if _serves(annotated, role, name, variable):
                variable.attrs[PREFIX + role] = name
    if units is not None:
        _label_units(annotated, units)
    return annotated


def _check_name(state: xr.Dataset, role: str, name: object) -> None:
    noun, known = ("dimension", state.sizes) if role in _DIMENSION_ROLES else ("variable", state.variables)
    if not isinstance(name, str):
        raise InputError(f"{role}= takes the name of a {noun}, found {type(name).__name__}.")
    if name not in known:
        raise InputError(
            f"{role}={name!r} is not a {noun} of {origin(state)}.{suggestion(name, known)} "
            f"Its {noun}s are {listing(known)}."
        )


def _serves(state: xr.Dataset, role: str, name: str, variable: xr.Variable) -> bool:
    if role == "member_dim":
        return True
    if role == "level_dim":
        return name in variable.dims
    own = state.variables[name].dims
    lacking: list[Hashable] = [dim for dim in own if dim not in variable.dims]
    if role == "pressure_edges" and len(lacking) == 1:
        return any(dim not in own for dim in variable.dims)
    return not lacking


def _label_units(state: xr.Dataset, units: Mapping[str, str]) -> None:
    if not isinstance(units, Mapping):
        raise InputError(f'units= takes units by variable, such as {{"t": "K"}}, found {units!r}.')
    for name, unit in units.items():
        _check_name(state, "units", name)
        if not isinstance(unit, str) or not unit.strip():
            raise InputError(f'units= gives {unit!r} for {name!r}, expected a unit as text, such as "K".')
        variable = state.variables[name]
        if variable.dtype.kind in "MmO":
            raise InputError(f"units= names {name!r}, which holds dates or text, expected numbers.")
        variable.attrs["units"] = unit
        variable.encoding.pop("units", None)
