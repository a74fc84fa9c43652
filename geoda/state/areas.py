"""The areas of a grid's cells, within a box or a region: the weights of totals and of indices."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing, suggestion
from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.state.catalogue import Catalogue, scale_to, units_of
from geoda.state.conventions import LATITUDE, LONGITUDE, RADIANS, Bearing
from geoda.state.horizontal.rectilinear import RectilinearGrid
from geoda.state.labels import on_coordinates_of
from geoda.state.layout import Layout, describe
from geoda.state.model import Field

_ROUNDING = 1e-4  # in degrees; a centre on the edge of a box is inside, also if it was stored as float32


def area_weights(
    state: xr.Dataset | xr.DataArray,
    variable: str | None = None,
    *,
    latitude: tuple[float, float] | None = None,
    longitude: tuple[float, float] | None = None,
    codes: xr.Dataset | xr.DataArray | None = None,
    region: int | str | Iterable[int | str] | None = None,
    mean: bool = False,
) -> xr.DataArray:
    """The area of each cell in m², and zero outside a box or a region, as weights for `totals=`.

    The areas are the state's own if its `cell_measures` names them. Otherwise they are those on a sphere of
    6371 km, between the bounds of the coordinates or, without bounds, halfway between the centres. Only a
    Dataset can hold measures and bounds.

    Args:
        state: Anything on the grid. The weights get its coordinates.
        variable: The variable whose grid is meant, if there is a choice.
        latitude: The box's southern and northern edges. A cell is inside if its centre is.
        longitude: Its western and eastern edges, in any convention: (170, -170) crosses the date line.
        codes: A field of region codes on the same grid, or a Dataset that has one. Without `region`, it is
            a mask, or the share of each cell that counts.
        region: A code, a name, or a list of them. Names are those of CF's `flag_meanings`, or a variable of
            text in `codes`. Case does not matter, and a name's first words will do if no other has them.
        mean: Scale the weights so that the total is the mean by area. They then lie on all of the
            variable's dimensions but the members, and are zero where its first member has no value.
    """
    if isinstance(state, xr.DataArray):
        state = state.to_dataset(name=(variable := "field" if state.name is None else str(state.name)))
    layout = describe(state)
    field = _field(layout, variable, must_be_one=mean)
    grid, like = field.horizontal, state[field.name]
    north, east = grid.centres()
    area = np.nan_to_num(_areas(layout.catalogue, field)).reshape(grid.shape)
    if latitude is not None:
        first, last = _edges("latitude", latitude, 90)
        area = area * ((north >= min(first, last) - _ROUNDING) & (north <= max(first, last) + _ROUNDING))
    if longitude is not None:
        first, last = _edges("longitude", longitude, 720)
        width = last - first if last >= first else (last - first) % 360
        area = area * ((east - first + _ROUNDING) % 360 <= width + 2 * _ROUNDING)
    coords = {
        key: each.variable for key, each in like.coords.items() if each.dims and {*each.dims} <= {*grid.dims}
    }
    weights = xr.DataArray(area.reshape(grid.stored_shape), coords, grid.dims)
    if codes is not None:
        weights = weights * _mask(codes, region, weights)
    elif region is not None:
        raise InputError(f"region={region!r} needs codes=, the field that says where each region lies.")
    if mean:
        one = like.isel({field.member_dim: 0}) if field.member_dim else like
        weights = weights * one.variable.notnull().compute()
    if not weights.any():
        raise InputError(
            f"No cell of {field.name!r}{' with a value' if mean else ''} lies in that box or region. Its "
            f"grid is {grid.summary()}."
        )
    if mean:
        return (weights / weights.sum()).rename("weight").drop_attrs(deep=False).assign_attrs(units="1")
    return weights.rename("area").drop_attrs(deep=False).assign_attrs(units="m2")


def _field(layout: Layout, variable: str | None, *, must_be_one: bool) -> Field:
    if variable is not None:
        return layout.field(variable)
    fields = list(layout.fields.values())
    if not fields:
        return layout.field(next(iter(layout.unplaced), "any"))
    if len(fields) > 1 and (must_be_one or len({id(each.horizontal) for each in fields}) > 1):
        raise InputError(f"The weights could be for any of {listing(layout.fields)}; choose with variable=.")
    return next((each for each in fields if layout.catalogue.text(each.name, "cell_measures")), fields[0])


def _edges(role: str, given: Any, limit: float) -> tuple[float, float]:
    try:
        first, last = map(float, given)
    except (TypeError, ValueError):
        first = last = np.nan
    if not (abs(first) <= limit and abs(last) <= limit):
        raise InputError(
            f"{role}= takes the two edges of a box in degrees, such as (-5, 5); found {given!r}."
        )
    return first, last


def _areas(catalogue: Catalogue, field: Field) -> np.ndarray:
    grid = field.horizontal
    stated = re.findall(r"area:\s*(\S+)", catalogue.text(field.name, "cell_measures"))
    marked = [name for name in catalogue.variables if catalogue.text(name, "standard_name") == "cell_area"]
    for name in (*stated, *marked, "AREA", "areaCell", "cell_area"):  # GEOS, MPAS and ICON
        if {*grid.dims} <= {*catalogue.dims.get(name, ())} and (name in stated or units_of(catalogue, name)):
            return catalogue.values(name, grid.dims) * scale_to(catalogue, name, "m2")

    radius, (north, east) = 1e3 * EARTH_RADIUS_KM, grid.centres()
    if isinstance(grid, RectilinearGrid) and len(grid.dims) == 2:
        is_upright = (north[:, 0] == grid.latitude).all() if len(north) == len(grid.latitude) else False
        rows, columns = grid.dims if is_upright else grid.dims[::-1]
        parallels = np.clip(_between(catalogue, LATITUDE, rows, grid.latitude), -90, 90)
        meridians = _between(catalogue, LONGITUDE, columns, grid.longitude)
        widths = np.abs(np.diff(meridians)[:, 0])
        if len(widths) > 2:
            widths = np.minimum(widths, np.abs(360 - widths))  # bounds such as (359, 1)
        area = np.outer(np.abs(np.diff(np.sin(np.radians(parallels)))), np.radians(widths))
        return radius**2 * (area if is_upright else area.T)

    y, x = (_bounds(catalogue, bearing, grid.dims) for bearing in (LATITUDE, LONGITUDE))
    if y is not None and x is not None and y.shape == x.shape:
        corners = unit_vectors(y.ravel(), x.ravel()).reshape(-1, y.shape[-1], 3)
    elif len(grid.dims) == 2 and min(grid.shape) > 1:
        centres = unit_vectors(north.ravel(), east.ravel()).reshape(*grid.shape, 3)
        rim = np.pad(centres, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
        nodes = rim[1:, 1:] + rim[1:, :-1] + rim[:-1, 1:] + rim[:-1, :-1]
        nodes /= np.linalg.norm(nodes, axis=-1, keepdims=True)
        corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], 2).reshape(
            -1, 4, 3
        )
        if np.isnan(corners[np.isfinite(north + east).ravel()]).any():
            raise _needs_measures(field.name)
    else:
        raise _needs_measures(field.name)
    # A fan of spherical triangles (Van Oosterom and Strackee 1983). Unused corners are NaN or repeat others.
    a, b, c = corners[:, :1], corners[:, 1:-1], corners[:, 2:]
    halves = np.arctan2((a * np.cross(b - a, c - a)).sum(-1), 1 + (a * b + b * c + c * a).sum(-1))
    return np.asarray(2 * radius**2 * np.abs(np.nansum(halves, axis=1)))


def _needs_measures(name: str) -> InputError:
    return InputError(
        f"The centres alone do not tell the areas of the cells of {name!r}. Pass a Dataset that has them, as "
        "a variable `cell_area` with units, or that has the bounds of its latitude and longitude."
    )


def _bounds(catalogue: Catalogue, bearing: Bearing, dims: tuple[str, ...]) -> np.ndarray | None:
    """The CF bounds in degrees of the latitude or longitude on these dimensions, with the corners last."""
    for name in catalogue.having("bounds"):
        bounds, units = catalogue.text(name, "bounds"), catalogue.text(name, "units").lower()
        is_meant = catalogue.text(name, "standard_name") == bearing.role or units in bearing.units
        if (
            (is_meant or name in bearing.names)
            and {*catalogue.dims[name]} == {*dims}
            and bounds in catalogue.dims
        ):
            values = catalogue.values(
                bounds, (*dims, [d for d in catalogue.dims[bounds] if d not in dims][-1])
            )
            return np.degrees(values) if units in RADIANS else values
    return None


def _between(catalogue: Catalogue, bearing: Bearing, dim: str, centres: np.ndarray) -> np.ndarray:
    """The two edges of each row or column of a rectilinear grid."""
    if (bounds := _bounds(catalogue, bearing, (dim,))) is not None:
        return bounds
    if len(centres) < 2:
        raise _needs_measures(dim)
    order = np.argsort(centres)
    ordered = centres[order]
    if bearing is LONGITUDE:  # A regional grid begins after its widest gap, wherever the numbers wrap.
        gaps = np.diff(ordered, prepend=ordered[-1] - 360)
        start = int(gaps.argmax()) if gaps.max() > 1.5 * np.median(gaps) else 0
        order, ordered = np.roll(order, -start), np.append(ordered[start:], ordered[:start] + 360)
    rim = np.pad(ordered, 1, "reflect", reflect_type="odd")
    edges = (rim[1:] + rim[:-1]) / 2
    if bearing is LONGITUDE:  # A last column that repeats the first has no area of its own.
        edges = np.minimum(edges, edges[0] + 360)
    else:  # Gaussian latitudes stop a little more than half a step before the poles.
        near_pole = 90 - np.abs(ordered[[0, -1]]) < 0.9 * np.diff(rim)[[0, -1]]
        edges[[0, -1]] = np.where(near_pole & (edges[[0, -1]] * [-1, 1] > 0), [-90, 90], edges[[0, -1]])
    return np.column_stack([edges[:-1], edges[1:]])[np.argsort(order)]


def _mask(codes: Any, region: Any, like: xr.DataArray) -> xr.Variable:
    """The share of each cell that lies in the region."""
    if not isinstance(codes, xr.Dataset | xr.DataArray):
        raise InputError(f"codes= takes a Dataset or a DataArray; found {codes!r}. Use xarray.open_dataset.")
    dataset = codes if isinstance(codes, xr.Dataset) else codes.to_dataset(name="codes")
    maps = {
        str(name): each
        for name, each in dataset.data_vars.items()
        if each.dtype.kind in "fiub" and each.ndim >= like.ndim and name not in Catalogue(dataset).bounds
    }
    if len(maps) != 1:
        raise InputError(f"codes= must hold one field of codes; found {listing(maps) or 'none'}. Select it.")
    (field,) = maps.values()
    field = field.squeeze([dim for dim in field.dims if field.sizes[dim] == 1 and dim not in like.dims])
    field = on_coordinates_of(field, like, "The field of codes")
    if {*field.dims} != {*like.dims}:
        raise InputError(f"The field of codes is on {field.dims}, expected {like.dims}. Rename or select.")
    values = field.values
    if region is None:
        if (values < 0).any() or (values > 1 + 1e-6).any():
            raise InputError("codes= holds more than shares from 0 to 1; choose a code or name with region=.")
        return xr.Variable(field.dims, np.nan_to_num(values))
    wanted = [region] if isinstance(region, str) or not isinstance(region, Iterable) else list(region)
    numbers = [_code(each, _names(dataset, field)) if isinstance(each, str) else each for each in wanted]
    for each, number in zip(wanted, numbers, strict=True):
        if not np.any(values == number):
            raise InputError(f"No cell of the grid has the code of region={each!r}.")
    return xr.Variable(field.dims, np.isin(values, numbers))


def _names(dataset: xr.Dataset, field: xr.DataArray) -> dict[str, Any]:
    """The code of each name. A list of names without labels of its own counts from zero, as OpenGHG's do."""
    if "flag_meanings" in field.attrs and "flag_values" in field.attrs:
        names = str(field.attrs["flag_meanings"]).split()
        return dict(zip(names, np.atleast_1d(field.attrs["flag_values"]), strict=False))
    found: dict[str, Any] = {}
    for each in dataset.variables.values():
        if each.ndim == 1 and each.dtype.kind in "OSU":
            labels = dataset[each.dims[0]].values
            if labels.dtype.kind not in "fiu" or each.dims[0] not in dataset.coords:
                labels = np.arange(each.size)
                if field.max() >= each.size:
                    raise InputError(
                        f"The codes reach {float(field.max()):g}, so the {each.size} names do not count from "
                        f"zero. Give {each.dims[0]!r} their codes as a coordinate, or give region= a code."
                    )
            texts = (name.decode() if isinstance(name, bytes) else str(name) for name in each.values)
            found |= dict(zip(texts, labels, strict=True))
    return found


def _code(name: str, known: dict[str, Any]) -> Any:
    def words(text: str) -> list[str]:
        return text.lower().replace("_", " ").split()

    if not known:
        raise InputError(f"codes= has no names for region={name!r}. Pass the whole Dataset, or give a code.")
    wanted = words(name)
    fitting = [each for each in known if words(each) == wanted]
    fitting = fitting or [each for each in known if words(each)[: len(wanted)] == wanted]
    if len({known[each] for each in fitting}) != 1:
        hint = "" if fitting else suggestion(name, known)
        raise InputError(f"region={name!r} must be one of {listing(fitting or sorted(known))}.{hint}")
    return known[fitting[0]]
