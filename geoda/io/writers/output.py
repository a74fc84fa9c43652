"""Write an analysis with its diagnostics and feedback as CF NetCDF or Zarr, from one computation."""

import inspect
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoda._version import FORMAT_VERSION, __version__
from geoda.engine.streaming import Progress, Stream, run_streams
from geoda.errors import InputError
from geoda.io.cf.stored_form import to_cf
from geoda.io.paths import unused_name
from geoda.io.staging import require_writable, staged
from geoda.io.writers.netcdf_writer import netcdf_file
from geoda.io.writers.zarr_writer import require_zarr, zarr_store
from geoda.state.annotations import annotate

# A setting of one of these names would be read back as an annotation, or replace the writer's own attribute.
_RESERVED = {*inspect.signature(annotate).parameters, "format_version", "version", "settings"}
Setting = str | float | None


class Written(NamedTuple):
    paths: list[Path]  # the analysis, the diagnostics, the feedback of each set, then any totals
    feedback: dict[str, xr.Dataset]  # in memory


def write_result(
    path: str | os.PathLike[str],
    *,
    analysis: xr.Dataset,
    diagnostics: xr.Dataset,
    feedback: Mapping[str, xr.Dataset],
    settings: Mapping[str, Setting],
    sources: Iterable[str | os.PathLike[str]],
    zarr: bool = False,
    spreads: Collection[str] = (),
    compress: bool = False,
    progress: Progress | None = None,
    also: Iterable[Stream] = (),
    stamped: bool = True,
    totals: Callable[[], xr.Dataset] | None = None,
) -> Written:
    """Write OUT.nc, OUT.diagnostics.nc and OUT.feedback.<set>.nc, all or none; with `zarr`, stores.

    `spreads` names the variables of `analysis` that are differences rather than values on a scale.
    `progress` is called with the number of chunks stored and their total, on any scheduler. `also` are
    further streams to fill from the same computation. Unless `stamped`, the history has no date.
    `totals` is called once the streams have run, for the contents of OUT.totals.nc.
    """
    targets = writable_paths(path, feedback, sources, zarr=zarr, totals=totals is not None)
    create = zarr_store if zarr else netcdf_file
    gridded = [
        to_cf(_recorded(analysis, "geoda analysis", settings, stamped), differences=spreads),
        to_cf(
            _recorded(diagnostics, "geoda diagnostics", settings, stamped),
            differences=_differences(diagnostics),
        ),
    ]
    tables, streams = {}, list(also)
    for name, table in feedback.items():
        tables[name], filling = _in_memory(table)
        streams += filling

    with staged(targets[::-1]) as reversed_drafts:
        drafts = reversed_drafts[::-1]
        with ExitStack() as files:
            for draft, target, stored in zip(drafts, targets, gridded, strict=False):
                streams += files.enter_context(create(draft, stored, compress=compress, label=target))
            run_streams(streams, progress=progress)
        titled = {f"geoda observation feedback for {name}": table for name, table in tables.items()}
        titled |= {"geoda totals": totals()} if totals else {}
        for draft, target, (title, table) in zip(drafts[2:], targets[2:], titled.items(), strict=True):
            recorded = _recorded(table, title, settings, stamped)
            stored = to_cf(
                recorded,
                differences={"error", "prior_spread", "analysis_spread", "prior_crps", "analysis_crps"},
                rename=True,
            )
            with create(draft, stored, compress=compress, label=target):
                pass
    return Written(targets, tables)


def write_state(
    path: str | os.PathLike[str],
    state: xr.Dataset,
    *,
    title: str,
    settings: Mapping[str, Setting],
    sources: Iterable[str | os.PathLike[str]],
    zarr: bool = False,
    compress: bool = False,
    progress: Progress | None = None,
    spreads: Collection[str] = (),
    stamped: bool = True,
) -> Path:
    """Write a state or an ensemble as `write_result` writes an analysis, with nothing beside it."""
    target = output_paths(path, [], zarr=zarr)[0]
    _require_free([target], sources, zarr=zarr)
    stored = to_cf(_recorded(state, title, settings, stamped), differences=spreads)
    create = zarr_store if zarr else netcdf_file
    with staged([target]) as (draft,), create(draft, stored, compress=compress, label=target) as streams:
        run_streams(streams, progress=progress)
    return target


def is_zarr(path: str | os.PathLike[str]) -> bool:
    """Whether the path names a Zarr store, by its suffix."""
    return Path(path).suffix.lower() == ".zarr"


def writable_paths(
    path: str | os.PathLike[str],
    set_names: Iterable[str],
    sources: Iterable[str | os.PathLike[str]],
    *,
    zarr: bool,
    totals: bool = False,
) -> list[Path]:
    """The `output_paths` and that of any totals, if nothing stands in the way of writing them."""
    targets = output_paths(path, set_names, zarr=zarr) + [totals_path(path, zarr=zarr)] * totals
    _require_free(targets, sources, zarr=zarr)
    return targets


def _require_free(targets: list[Path], sources: Iterable[str | os.PathLike[str]], *, zarr: bool) -> None:
    if zarr:
        require_zarr(targets[0])
    require_writable(targets, sources, stores=zarr)
    if not zarr and targets[0].suffix.lower() in (
        ".grib",
        ".grib1",
        ".grib2",
        ".grb",
        ".grb2",
        ".csv",
        ".xlsx",
    ):
        raise InputError(
            f"{targets[0]} would be NetCDF, whatever its name says; call it {targets[0].with_suffix('.nc')}."
        )


def output_paths(path: str | os.PathLike[str], set_names: Iterable[str], *, zarr: bool = False) -> list[Path]:
    """The analysis file, the diagnostics file, and a feedback file for each set."""
    text = os.fspath(path)
    main = Path(text).expanduser()
    suffixes = (".zarr",) if zarr else (".nc", ".nc4", ".cdf")
    is_store = zarr and main.suffix.lower() in suffixes  # shells complete a store's name with a slash
    if main.name in ("", "..") or (text.endswith(("/", os.sep)) and not is_store):
        raise InputError(
            f"The output {text!r} is a directory; give a file name such as {main / f'analysis{suffixes[0]}'}."
        )
    stem = main.stem if main.suffix.lower() in suffixes else main.name
    labels: list[str] = []
    for name in set_names:
        safe = re.sub(r"[^\w-]+", "_", str(name)).strip("_").encode()[:80].decode(errors="ignore") or "set"
        labels.append(unused_name(safe, labels, any_case=True))
    parts = ["diagnostics", *(f"feedback.{label}" for label in labels)]
    return [main, *(main.with_name(f"{stem}.{part}{suffixes[0]}") for part in parts)]


def totals_path(path: str | os.PathLike[str], *, zarr: bool = False) -> Path:
    """The file of the totals beside an analysis."""
    diagnostics = output_paths(path, [], zarr=zarr)[1]
    return diagnostics.with_stem(f"{diagnostics.stem.removesuffix('diagnostics')}totals")


def _differences(diagnostics: xr.Dataset) -> set[str]:
    return {str(name) for name in diagnostics.data_vars if str(name).endswith(("_increment", "_spread"))}


def _in_memory(table: xr.Dataset) -> tuple[xr.Dataset, list[Stream]]:
    """A copy whose lazy variables are empty arrays, and the streams that will fill them."""
    copy, streams = table.copy(), []
    for variable in copy.variables.values():
        if variable.chunks is not None:
            lazy = variable.data
            variable.data = np.empty(lazy.shape, lazy.dtype)
            streams.append(Stream(lazy, variable.data.__setitem__))
    return copy, streams


def _recorded(dataset: xr.Dataset, title: str, settings: Mapping[str, Setting], stamped: bool) -> xr.Dataset:
    """The dataset with the settings and a line of history; those of an earlier analysis are dropped."""
    earlier = str(dataset.attrs.get("geoda_settings", "")).split()
    attrs = {key: value for key, value in dataset.attrs.items() if key not in earlier}
    recorded = {}
    for key, value in settings.items():
        name = re.sub(r"[^A-Za-z0-9_]", "_", key)
        clashes = name in _RESERVED or f"geoda_{name}" in attrs
        recorded[f"geoda_setting_{name}" if clashes else f"geoda_{name}"] = _as_attribute(value)
    stamp = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: " if stamped else ""
    line = f"{stamp}geoda {__version__}: " + ", ".join(f"{key}={value!r}" for key, value in settings.items())
    history = attrs.get("history", "")
    history = history if isinstance(history, str) else "\n".join(map(str, np.ravel(history)))
    copy = dataset.copy()
    copy.attrs = {
        **attrs,
        "title": str(attrs.get("title", "")).strip() or title,
        "history": f"{history.rstrip()}\n{line}".strip(),
        "geoda_format_version": np.int32(FORMAT_VERSION),
        "geoda_version": __version__,
        **recorded,
        "geoda_settings": " ".join(recorded),
    }
    return copy


def _as_attribute(value: Setting) -> str | float:
    if value is None or isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        return str(value)
    return value
