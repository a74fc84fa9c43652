"""A gridded product, such as an SST analysis or a level-3 map, as one observation per cell with a value."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing
from geoda.io.readers.base import FilePeriods, Options, Reader, Source
from geoda.io.readers.in_situ.builder import PLACING_OPTIONS, SetBuilder, choose_value, find_error, is_error
from geoda.io.readers.in_situ.coordinates import is_bearing
from geoda.io.readers.in_situ.features import has_kernels
from geoda.io.readers.in_situ.quality import is_flag
from geoda.io.readers.in_situ.rows import AlignedVariables
from geoda.io.readers.in_situ.vertical import find_vertical
from geoda.io.readers.netcdf import Contents, FileVariable, open_contents
from geoda.io.states.ensembles import open_state
from geoda.observations.times import EARLIEST, LATEST
from geoda.state.blocks import BlockView, block_dims
from geoda.state.conventions import LATITUDE
from geoda.state.intervals import stated_intervals, stated_statistic
from geoda.state.layout import Layout, describe
from geoda.state.model import Field, Formula, VerticalKind

_PREFERRED: tuple[VerticalKind, ...] = ("depth", "sea_pressure", "pressure", "height", "altitude")


def _recognises(source: Source, options: Options) -> bool:
    if not options.variable:
        return False  # `geoda inspect` describes a grid as a state
    if source.kind != "netcdf":
        return source.kind in ("grib", "zarr")
    with open_contents(source) as contents:
        variables = [each for name, each in contents.variables.items() if each.path == f"/{name}"]
    is_map = any(len(each.dims) > 1 or is_bearing(each, LATITUDE) for each in variables)
    return (is_map or isinstance(options.latitude, str)) and not has_kernels(contents)


@contextmanager
def _opened(source: Source, options: Options) -> Iterator[tuple[xr.Dataset, Layout, Contents]]:
    named: dict[str, Any] = {
        key: name
        for key in ("latitude", "longitude", "time")
        if isinstance(name := getattr(options, key), str)
    }
    stored = _as_stored(source) if source.kind == "netcdf" else {}
    with ExitStack() as stack:
        try:
            state = stack.enter_context(open_state(source.path, **named))
            layout = describe(state)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError, AttributeError) as error:
            raise InputError(f"xarray cannot decode it ({error}); correct its attributes") from None
        # Valid ranges and flags refer to the values as they are stored.
        variables = {
            name: stored[name] if name in stored and stored[name].dims == each.dims else _decoded(name, each)
            for name, each in ((str(key), each) for key, each in state.variables.items())
        }
        sizes = {str(dim): size for dim, size in state.sizes.items()}
        yield state, layout, Contents(variables, sizes, state.attrs)


def _as_stored(source: Source) -> dict[str, FileVariable]:
    """Each opens the file for itself, since xarray needs the library's lock in between."""

    def load(name: str) -> np.ndarray:
        with open_contents(source) as contents:
            return contents.variables[name].load()

    with open_contents(source) as contents:
        for each in contents.variables.values():
            if each.dims == (each.name,):
                each.load()  # refuses an impossible length before xarray makes an index of it
        return {name: replace(each, load=partial(load, name)) for name, each in contents.variables.items()}


def _decoded(name: str, variable: xr.Variable) -> FileVariable:
    attrs = dict(variable.attrs)
    if not variable.encoding.keys().isdisjoint(("scale_factor", "add_offset")):
        scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
        for key in attrs.keys() & {"valid_min", "valid_max", "valid_range"}:
            if np.asarray(attrs[key]).dtype.kind in "iu":
                attrs[key] = np.asarray(attrs[key]) * scale + offset
    dims = tuple(map(str, variable.dims))
    return FileVariable(name, dims, variable.shape, variable.dtype.kind, attrs, variable.to_numpy)


def _read(source: Source, options: Options) -> xr.Dataset:
    with _opened(source, options) as (state, layout, contents):
        if not layout.fields:
            raise InputError(
                "no variable has a latitude and a longitude; name them with latitude= and longitude=, from "
                + listing(contents.variables)
            )
        fields = [
            contents.variables[name] for name, each in layout.fields.items() if not each.defines_coordinate
        ]
        candidates = [each for each in fields if not (is_flag(each) or is_error(each))]
        value = choose_value(contents, candidates, options)
        field = layout.field(value.name)
        _require_one_value_per_place(field, contents, options)
        builder = SetBuilder(AlignedVariables(contents, value), options, keep_empty=False)
        builder.screen(value)
        builder.add_own_flags()
        grid = field.horizontal
        shape = [contents.sizes[dim] for dim in grid.dims]
        builder.add_position(
            *(builder.rows.spread(each.reshape(shape), grid.dims) for each in grid.centres())
        )
        if field.wet:
            wet = field.wet.read(state)
            builder.good &= builder.rows.spread(wet.values > 0.5, tuple(map(str, wet.dims)))
        if field.time and options.time is not False:
            _add_time(builder, field, layout)
        _add_levels(builder, field, state)
        builder.add_error(find_error(builder.aligned, options))
        return builder.finish(source.path)


def _require_one_value_per_place(field: Field, contents: Contents, options: Options) -> None:
    extra = [dim for dim in (field.member_dim, *field.other_dims) if dim and contents.sizes[dim] > 1]
    levels = contents.named(*named).dims if (named := options.named_vertical()) else ()
    if extra := [dim for dim in extra if dim not in levels]:
        what = "is an ensemble" if field.member_dim in extra else "has several values at each place"
        raise InputError(
            f"expected observations, but {field.name!r} {what}, along {listing(extra)}; "
            "select one and save it, if it is to be observed"
        )


def _add_time(builder: SetBuilder, field: Field, layout: Layout) -> None:
    assert field.time is not None
    try:
        seconds = field.time.seconds()
    except InputError as error:
        # A state's remedies do not apply: here units= would relabel the values.
        fault = str(error).partition(" cannot be used: ")[2].partition(";")[0].rstrip(".") or error
        raise InputError(
            f"its times cannot be used: {fault}; name another variable with time=, or give time=False"
        ) from None
    builder.add_time(_dates_at_rows(seconds, builder, field))
    if found := stated_intervals(field, layout):
        start, end = (_dates_at_rows(each, builder, field) for each in np.sort(found[1]).T)
        builder.periods = FilePeriods(start, end, found[0])
    else:
        builder.periods = builder.unbounded(stated_statistic(field, layout))


def _dates_at_rows(seconds: np.ndarray, builder: SetBuilder, field: Field) -> np.ndarray:
    assert field.time is not None
    # A model calendar counts other seconds than the real one, so each date is found by its place on the axis.
    low, high = np.full(seconds.size, EARLIEST), np.full(seconds.size, LATEST)
    while (high - low > np.timedelta64(1, "D")).any():
        middle = low + (high - low) // 2
        after = field.time.place(middle) > seconds
        low, high = np.where(after, low, middle), np.where(after, middle, high)
    rest = seconds - field.time.place(low)
    if not ((rest >= 0) & (rest < 86400)).all():
        raise InputError(f"its times ({field.time.summary()}) are not real dates; give time=False")
    times = (low + np.round(rest * 1000).astype("timedelta64[ms]")).astype("datetime64[us]")
    return builder.rows.spread(times, [field.time.dim] if field.time.dim else [])


def _add_levels(builder: SetBuilder, field: Field, state: xr.Dataset) -> None:
    options, axis = builder.options, field.vertical
    if options.vertical_units or options.named_vertical():
        if vertical := find_vertical(builder.aligned, options):
            builder.add_vertical(vertical)
        return
    if axis is None or (axis.size == 1 and not axis.levels):
        return
    if not axis.levels:
        raise InputError(
            f"the levels of {field.name!r} along {axis.dim!r} have no known meaning; name their coordinate "
            "with pressure=, altitude=, height= or depth=, and give vertical_units= if it has none"
        )
    kind = next(each for each in _PREFERRED if each in axis.levels)
    positions = _at_rows(axis.levels[kind], builder, field, state)
    if kind == "sea_pressure":
        builder.columns["pressure"], builder.units["pressure"] = positions / 1e4, "dbar"
    else:
        builder.columns[kind], builder.units[kind] = positions, "Pa" if kind == "pressure" else "m"


def _at_rows(formula: Formula, builder: SetBuilder, field: Field, state: xr.Dataset) -> np.ndarray:
    assert field.vertical is not None
    axes = block_dims(field, None, field.vertical.dim)[1:]

    def block(variable: xr.Variable, level_dim: str | None) -> np.ndarray:
        view = BlockView.of(variable.dims, block_dims(field, None, level_dim))
        return view.blocks(variable.values.astype(np.float64))[0]

    levels = formula.evaluate(*(block(term.read(state), term.level_dim) for term in formula.terms))[0]
    dims = [dim for dim, n in zip(axes, levels.shape, strict=True) if dim and n > 1]
    return builder.rows.spread(levels.squeeze(), dims)


READER = Reader("gridded product", _recognises, _read, lambda source: [], PLACING_OPTIONS)
