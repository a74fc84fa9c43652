"""Output never replaces an input, and a group of files or Zarr stores appears whole or not at all."""

import errno
import hashlib
import io
import os
import pickle
import re
import shutil
import socket
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil
import xarray as xr

from geoda.errors import GeodaError, InputError
from geoda.io.paths import file_kind

_HIDDEN = re.compile(
    r"\..*\.(?P<host>[0-9a-f]{8})-(?P<pid>[0-9]{1,9})-[0-9a-f]{8}\.(?P<kind>partial|previous)", re.DOTALL
)


def source_files(dataset: xr.Dataset) -> list[str]:
    """The files and Zarr stores that a Dataset is known to come from, which no output may replace."""
    encodings = [dataset.encoding, *(variable.encoding for variable in dataset.variables.values())]
    found = [
        *dataset.encoding.get("sources", ()),
        *(each["source"] for each in encodings if "source" in each),
    ]
    # Combining files keeps only the first one's encoding, but a lazy array still reads from them all.
    graph: Any = dataset.__dask_graph__()
    for name, layer in getattr(graph, "layers", {}).items():
        if not graph.dependencies[name]:
            found += _PathFinder.paths_in(layer)
    return [str(path) for path in found]


class _PathFinder(pickle.Pickler):
    """Finds the paths in what dask would send to a worker, whatever xarray calls the parts that hold them."""

    _LIBRARIES = ("dask", "xarray", "zarr")

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.paths: list[str | Path] = []

    @classmethod
    def paths_in(cls, layer: object) -> list[str | Path]:
        finder = cls()
        with suppress(Exception):  # What cannot be pickled can still be computed on threads.
            finder.dump(layer)
        return finder.paths

    def persistent_id(self, part: Any) -> int | None:
        """None to look inside the part; anything else passes over it."""
        kind = type(part)
        if kind in (tuple, list, dict) or str(kind.__module__).partition(".")[0] in self._LIBRARIES:
            return None
        is_path = isinstance(part, Path) or (kind is str and os.path.isabs(part))
        # A folder that is no Zarr store may well be meant for the output too.
        if is_path and any(map(os.path.isfile, (part, f"{part}/zarr.json", f"{part}/.zgroup"))):
            self.paths.append(part)
        return 0


def require_writable(
    targets: Iterable[Path], sources: Iterable[str | os.PathLike[str]], *, stores: bool = False
) -> None:
    """Refuse targets that cannot be written or that would replace an input. `stores` are Zarr folders."""
    inputs = [source for source in sources if os.path.exists(source)]
    for target in targets:
        folder = target.parent
        if os.path.isdir(target) and not stores:
            raise InputError(
                f"The output {target} is a directory; give a file name such as {target / 'analysis.nc'}."
            )
        if not os.path.isdir(folder):
            raise InputError(f"Cannot write {target}: the folder {folder} does not exist. Create it first.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write {target}: the folder {folder} is read-only. Choose another.")
        if len(os.fsencode(target.name)) > 255:
            raise InputError(f"Cannot write {target}: its name is over 255 bytes long. Choose a shorter one.")
        exists = os.path.exists(target)
        if exists and stores:
            _require_store(target)
        elif exists and not target.is_file():
            raise InputError(f"The output {target} is not an ordinary file. Choose another name.")
        for source in inputs:
            if exists and (os.path.samefile(target, source) or (stores and _lies_in(source, target))):
                raise InputError(
                    f"The output {target} would overwrite the input {source}. Choose another name."
                )
            if os.path.isdir(source) and _lies_in(target, source):
                raise InputError(f"The output {target} lies inside the input {source}. Choose another place.")


def _require_store(target: Path) -> None:
    if not target.is_dir() or file_kind(target) != "zarr":
        raise InputError(
            f"The output {target} exists and is not a Zarr store, so it is not replaced. Choose another name."
        )


def _lies_in(path: str | os.PathLike[str], folder: str | os.PathLike[str]) -> bool:
    # Both where a link is and where it leads.
    parent = Path(path).absolute().parent.resolve()
    above = {parent, *parent.parents, *Path(path).resolve().parents}
    return any(each.exists() and each.samefile(folder) for each in above)


@contextmanager
def writing(label: object) -> Iterator[None]:
    """Explain a failure of the file system, which the NetCDF library reports as a RuntimeError."""
    try:
        yield
    except GeodaError:
        raise
    except (OSError, RuntimeError) as error:
        raise GeodaError(
            f"Could not write {label} ({error}). Check the free space, quota and permissions there."
        ) from error


@contextmanager
def staged(targets: Sequence[Path]) -> Iterator[list[Path]]:
    """Temporary paths that replace `targets`, in their order, if the block succeeds."""
    for folder in {target.parent for target in targets}:
        _clear_abandoned(folder)
    drafts = [_hidden_beside(target, "partial") for target in targets]
    try:
        yield drafts
        with writing(targets[-1]):
            _publish(drafts, targets)
    finally:
        for draft in drafts:
            _remove(draft)


def _host() -> str:
    """Names the place in which process numbers mean something: a machine, or a container on it."""
    place = socket.gethostname()
    with suppress(OSError):
        place += os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(os.fsencode(place)).hexdigest()[:8]


def _hidden_beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name[:40]}.{_host()}-{os.getpid()}-{uuid4().hex[:8]}.{suffix}")


def _clear_abandoned(folder: Path) -> None:
    """Tidy up after processes that were killed. What another machine left may still be in use."""
    with suppress(OSError):
        for name in os.listdir(folder):
            match = _HIDDEN.fullmatch(name)
            if match and match["host"] == _host() and not psutil.pid_exists(int(match["pid"])):
                with suppress(OSError):  # what cannot be put back is kept
                    if match["kind"] == "previous":
                        _put_back(folder / name)
                    _remove(folder / name)


def _put_back(shelter: Path) -> None:
    """Return an earlier output that was set aside, if nothing has taken its place."""
    for kept in shelter.iterdir():
        if not os.path.lexists(shelter.parent / kept.name):
            os.replace(kept, shelter.parent / kept.name)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def _publish(drafts: Sequence[Path], targets: Sequence[Path]) -> None:
    # The last rename commits. Until then the predecessors are kept, to be put back. A file can be renamed
    # over the last of them; a folder cannot.
    backups = {}
    for draft, target in zip(drafts, targets, strict=True):
        if os.path.lexists(target) and (draft.is_dir() or target != targets[-1]):
            if draft.is_dir() and target.exists():
                _require_store(target)  # it may have appeared during the computation
            # In a folder of its own it keeps its whole name, by which a later run can put it back.
            backups[target] = _hidden_beside(target, "previous") / target.name
    try:
        for draft, target in zip(drafts, targets, strict=True):
            if target in backups:
                backups[target].parent.mkdir()
                os.replace(target, backups[target])
            os.replace(draft, target)
    except BaseException:
        if drafts[-1].exists():
            for draft, target in zip(drafts, targets, strict=True):
                set_aside = target in backups and os.path.lexists(backups[target])
                if not draft.exists() and (set_aside or target not in backups):
                    _remove(target)
                if set_aside:
                    os.replace(backups[target], target)
        raise
    finally:
        for backup in backups.values():
            if not drafts[-1].exists() or not os.path.lexists(backup):
                _remove(backup.parent)


def flush(path: Path) -> None:
    """Force a file or folder to disk, so that a power cut cannot leave its name on unwritten data."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Not every file system can do it for a folder.
            raise
    finally:
        os.close(descriptor)
