"""Write analysed members into copies of the files they came from, changing only the updated values.

An analysis arrives in tiles of all members. It is parked in one scratch file, and then the copies are
made one after another: each is opened once, and its range is known before anything is packed.
"""

import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from geoda.engine.streaming import Region, Stream, run_streams
from geoda.engine.tile_reads import chunk_slices
from geoda.errors import InputError, listing, warn
from geoda.io.netcdf_files import locked_netcdf
from geoda.io.packing import Packing
from geoda.io.paths import PathLike, reading
from geoda.io.restarts.places import Placement, Slab
from geoda.io.restarts.templates import Copy, Templates, plan_copies
from geoda.io.staging import require_writable, staged, writing
from geoda.io.writers.spool import Values, spool
from geoda.state.dialects.wrf import THETA_OFFSET, is_moist

_REPACKED = (
    "The analysis of {names} does not fit the packing of {files}. It was repacked with a new scale_factor "
    "and add_offset, which moves its other values by up to half a step. Check that the model reads both "
    "from the file."
)
_INVALID = (
    "The analysis of {names} leaves the valid range, or equals the fill value, in {files}. It was written as "
    "it is; a reader that heeds those attributes will take such values as missing."
)
_UNREAD = (
    "The analysis of {names} will not reach the model: in {files} it starts from other fields (u, v or "
    "rho_zz), which are as they were. Add those to variables=, or derive their increments before the run."
)
# What MPAS and FV3 write at the cells' centres for people, and what they start from.
_DERIVED_FROM = {
    "uReconstructZonal": "u",
    "uReconstructMeridional": "u",
    "rho": "rho_zz",
    "ua": "u",
    "va": "v",
}
_SLAB_BYTES = 2**23  # as float64; a dozen are held at once
_VAPOUR_RATIO = 461.6 / 287.0  # Rv / Rd, in WRF and in MPAS
# A dry potential temperature, the moist one, the vapour's mixing ratio, and what the first two lack, in K.
# Of a WRF restart's two time levels the second is the current one.
_POTENTIAL_TEMPERATURES = (
    ("T", "THM", "QVAPOR", THETA_OFFSET),
    ("T", "THM_2", "QVAPOR", THETA_OFFSET),
    ("T", "THM_1", "QVAPOR", THETA_OFFSET),
    ("theta", "theta_m", "qv", 0.0),
)


class Restarts(NamedTuple):
    """The restart files being written, and the streams that must run to complete them."""

    paths: list[Path]
    streams: list[Stream]


@contextmanager
def restart_files(
    folder: PathLike,
    *,
    prior: xr.Dataset,
    analysis: Mapping[str, xr.Variable],
    member_dim: str | None,
    templates: Templates | None = None,
    sources: Iterable[PathLike] = (),
    others: Iterable[Path] = (),
) -> Iterator[Restarts]:
    """Check the templates against the prior, let the block run the streams, then write all files or none.

    `analysis` holds the updated variables. Neither `sources` nor the `others` being written are replaced.
    """
    if not os.fspath(folder):
        raise InputError("The folder for the restarts has no name; give one such as 'restarts'.")
    folder = Path(folder).expanduser()
    label = f"restarts in {folder}"
    copies = plan_copies(prior, list(analysis), member_dim, templates)
    targets = [folder / copy.name for copy in copies]
    _require_distinct([*targets, *others])
    notes = defaultdict[str, list[tuple[str, Path]]](list)
    with ExitStack() as stack:
        with writing(label):
            stack.enter_context(_folders(target.parent for target in targets))
            require_writable(targets, {*sources, *(str(copy.template) for copy in copies)})
            scratch = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            compared = analysis if any(copy.holds_prior for copy in copies) else {}
            before, reads = _spooled(scratch, {name: prior.variables[name] for name in compared})
            after, streams = _spooled(
                scratch, {name: each.transpose(*prior[name].dims) for name, each in analysis.items()}
            )
        # Apart from the analysis, so that a mismatch shows early and no chunk of the prior waits for it.
        run_streams(reads)
        for copy in copies:
            if copy.holds_prior:
                with reading(copy.template):
                    _require_prior(copy, before)
        yield Restarts(targets, streams)
        with writing(label), staged(targets) as drafts:
            for copy, draft, target in zip(copies, drafts, targets, strict=True):
                shutil.copyfile(copy.template, draft)
                for note, name in _edit(draft, copy, before, after):
                    notes[note].append((name, target))
                _keep_in_step(draft, copy)
    for note, cases in notes.items():
        names, files = (list(dict.fromkeys(column)) for column in zip(*cases, strict=True))
        where = f"{files[0]} and {len(files) - 1} more" if len(files) > 1 else files[0]
        warn(note.format(names=", ".join(map(str, names)), files=where))


def _require_distinct(targets: Sequence[Path]) -> None:
    seen = set()
    for target in targets:
        if (place := target.parent.resolve() / target.name) in seen:
            raise InputError(f"Two of the outputs would be called {target}. Choose another folder or name.")
        seen.add(place)


@contextmanager
def _folders(wanted: Iterable[Path]) -> Iterator[None]:
    """Create the folders, and remove the new ones again if the block fails."""
    made = []
    try:
        for folder in dict.fromkeys(each for last in wanted for each in (*reversed(last.parents), last)):
            if os.path.lexists(folder) and not folder.is_dir():
                raise InputError(f"{folder} is not a folder, so it cannot hold restarts. Choose another.")
            if not folder.is_dir():
                folder.mkdir(exist_ok=True)
                made.append(folder)
        yield
    except BaseException:
        for folder in reversed(made):
            with suppress(OSError):
                folder.rmdir()
        raise


def _spooled(file: IO[bytes], variables: Mapping[str, xr.Variable]) -> tuple[dict[str, Values], list[Stream]]:
    parked = {name: spool(file, variable) for name, variable in variables.items()}
    streams = [stream for _, filling in parked.values() for stream in filling]
    return {name: values for name, (values, _) in parked.items()}, streams


@dataclass(frozen=True)
class _OpenVariable:
    """An updated variable in an open file."""

    variable: netCDF4.Variable
    packing: Packing
    placement: Placement

    def slabs(self) -> Iterator[tuple[Slab, np.ndarray]]:
        chunks = self.variable.chunking()
        for slab in self.placement.slabs(chunks if isinstance(chunks, list) else None):
            yield slab, np.asarray(self.variable[slab.region], self.packing.dtype)


@contextmanager
def _opened(
    path: Path, placements: Mapping[str, Placement], *, writable: bool
) -> Iterator[dict[str, _OpenVariable]]:
    with locked_netcdf(path, "r+" if writable else "r") as file:
        variables = {}
        for name, placement in placements.items():
            variable = file.variables[name]
            variable.set_auto_maskandscale(False)
            if isinstance(variable.chunking(), list):
                variable.set_var_chunk_cache(size=1)  # each variable's cache would last until the file closes
            packing = Packing(np.dtype(variable.dtype).newbyteorder("="), variable.__dict__)
            variables[name] = _OpenVariable(variable, packing, placement)
        yield variables


def _require_prior(copy: Copy, prior: Mapping[str, Values]) -> None:
    """The file must hold the very values that the analysis started from, wherever the prior has any."""
    with _opened(copy.template, copy.placements, writable=False) as variables:
        for name, stored in variables.items():
            for slab, raw in stored.slabs():
                ours = slab.take(prior[name])
                theirs = stored.packing.decode(raw)[slab.covered].astype(ours.dtype)
                if (differs := (ours != theirs) & ~np.isnan(ours)).any():
                    raise InputError(
                        f"Cannot write a restart from {copy.template}: {name} is {theirs[differs][0]!s} "
                        f"there where the prior has {ours[differs][0]!s}. The file is another member's, or "
                        "the prior was converted, reordered or edited. Assimilate the prior as it was "
                        "opened, or give templates=: each member's own file in order, or one file for all."
                    )


def _edit(
    draft: Path, copy: Copy, prior: Mapping[str, Values], analysis: Mapping[str, Values]
) -> list[tuple[str, str]]:
    """Update a copy, and return the notes for the user, each with its variable."""
    with locked_netcdf(draft) as file:
        untouched = file.variables.keys() - copy.placements.keys()
    notes = [(_UNREAD, name) for name in copy.placements if _DERIVED_FROM.get(name) in untouched]
    with _opened(draft, copy.placements, writable=bool(copy.placements)) as variables:
        for name, stored in variables.items():
            try:
                notes += ((note, name) for note in _write(stored, prior.get(name), analysis[name]))
            except InputError as error:
                raise InputError(f"Cannot write {name} into a copy of {copy.template}: {error}.") from None
    return notes


def _changes(
    stored: _OpenVariable, prior: Values | None, analysis: Values
) -> Iterator[tuple[Slab, np.ndarray, np.ndarray, np.ndarray]]:
    """Each slab with its stored numbers, a mask of those that change, and their new values."""
    for slab, raw in stored.slabs():
        new = slab.take(analysis)
        old = (
            stored.packing.decode(raw)[slab.covered].astype(new.dtype) if prior is None else slab.take(prior)
        )
        changed, values = np.zeros(raw.shape, bool), np.empty(raw.shape, new.dtype)
        changed[slab.covered] = (new != old) & ~(np.isnan(new) & np.isnan(old))
        values[slab.covered] = new
        yield slab, raw, changed, values[changed]


def _packing_for(stored: _OpenVariable, prior: Values | None, analysis: Values) -> Packing:
    """The variable's own packing, or a wider one if the analysis does not fit."""
    packing = stored.packing
    changes = _changes(stored, prior, analysis)
    if not packing.is_integer or not any(packing.misfits(new).any() for *_, new in changes):
        return packing
    low, high = np.inf, -np.inf
    for _, raw, changed, new in _changes(stored, prior, analysis):
        for values in (new, packing.decode(raw)[~changed & ~packing.reads_as_missing(raw)]):
            values = values.astype(np.float64)
            low, high = np.nanmin(values, initial=low), np.nanmax(values, initial=high)
    if not packing.is_packed:
        raise InputError(
            f"it holds plain {packing.dtype}, in which values from {low:g} to {high:g} would overflow or "
            "read as missing. Leave it out with variables="
        )
    return packing.widened(low, high)


def _write(stored: _OpenVariable, prior: Values | None, analysis: Values) -> set[str]:
    """Store the values that changed, and return what the user should be told."""
    variable, old, packing = stored.variable, stored.packing, _packing_for(stored, prior, analysis)
    notes, touched = set(), False
    for slab, raw, changed, new in _changes(stored, prior, analysis):
        if packing is not old:
            kept = ~changed & ~old.reads_as_missing(raw)
            raw[kept] = packing.encode(old.decode(raw)[kept])
        elif not new.size:
            continue
        raw[changed] = packing.encode(new)
        variable[slab.region], touched = raw, True
        if (packing.misfits(new) | packing.invalid(new)).any():
            notes.add(_INVALID)
    if packing is not old:
        variable.setncatts({key: packing.attrs[key] for key in ("scale_factor", "add_offset")})
        notes.add(_REPACKED)
    # FMS and MOM check a sum only if there is one. Its value depends on the precision they were built with.
    if touched and "checksum" in old.attrs:
        variable.delncattr("checksum")
    return notes


def _keep_in_step(draft: Path, copy: Copy) -> None:
    """Carry changes between the dry potential temperature, which people analyse, and the moist one.

    WRF and MPAS start from the moist one. It follows wherever the dry one changed, or the vapour alone;
    elsewhere the dry one follows it. Changes are carried, not values, so the rest keep their bits.
    """
    for dry, moist, vapour, offset in _POTENTIAL_TEMPERATURES:
        if copy.placements.keys().isdisjoint((dry, moist, vapour)):
            continue
        with locked_netcdf(draft) as file:
            shapes = {name: variable.shape for name, variable in file.variables.items()}
            ratio = _VAPOUR_RATIO if is_moist(file.__dict__) else 0.0
        if dry not in shapes or moist not in shapes:
            continue
        names = (dry, moist, vapour) if ratio else (dry, moist)
        if any(shapes.get(name) != shapes[dry] for name in names):
            warn(
                f"{dry} and {moist} were not kept in step in the copy of {copy.template}: that needs "
                f"{listing(names)} in the file, all of one shape."
            )
            continue
        for region in chunk_slices(normalize_chunks("auto", shapes[dry], _SLAB_BYTES, np.dtype("f8"))):
            before, after = (_values(path, names, region) for path in (copy.template, draft))
            old, new = (1 + ratio * each[-1] for each in (before, after))
            dry_changed, moist_changed = (np.abs(after[n] - before[n]) > 0 for n in (0, 1))
            gain = (after[0] + offset) * new - (before[0] + offset) * old
            _replace(draft, moist, region, dry_changed | (~moist_changed & (gain != 0)), before[1] + gain)
            if not moist.endswith("_1"):
                gain = (after[1] + offset) / new - (before[1] + offset) / old
                _replace(draft, dry, region, moist_changed & ~dry_changed, before[0] + gain)


def _values(path: Path, names: Sequence[str], region: Region) -> list[np.ndarray]:
    with locked_netcdf(path) as file:
        return [np.ma.filled(file[name][region].astype(np.float64), np.nan) for name in names]


def _replace(path: Path, name: str, region: Region, where: np.ndarray, values: np.ndarray) -> None:
    if (where := where & np.isfinite(values)).any():
        with locked_netcdf(path, "r+") as file:
            file[name][region] = np.ma.where(where, np.nan_to_num(values), file[name][region])
