"""A run's folder: its lock, its settings, and cycles that appear whole or not at all.

run.json, run.log        the settings that a resumed run must share; what has happened
cycles/TIME/             a cycle's output, and its record in cycle.json
cycles/TIME/checkpoint/  what the next cycle starts from; only the last cycle keeps it
logs/TIME/               what the model printed
scratch/                 drafts of cycles and the members' folders, while a run goes on
"""

import errno
import fcntl
import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

from geoda._version import FORMAT_VERSION, __version__
from geoda.errors import GeodaError, InputError
from geoda.io.netcdf_files import require_known_version
from geoda.io.staging import flush

INITIAL = "initial"  # The state before the first cycle, committed like one.
CHECKPOINT = "checkpoint"
RECORD = "cycle.json"
_MANIFEST, _LOCK, _LOG = "run.json", ".geoda-lock", "run.log"
# What a run writes to or removes. A folder that has them without a manifest holds someone else's.
_OWN = ("cycles", "scratch", "logs", "restarts", "analysis.nc", "analysis.diagnostics.nc", "analysis.zarr")
_WORKSPACE = "[0-9a-f]" * 12


@dataclass(frozen=True)
class RunFolder:
    """The output folder of a run, which need not exist yet. Cycles go by the names of their windows."""

    path: Path

    @property
    def scratch(self) -> Path:
        return self.path / "scratch"

    @property
    def logs(self) -> Path:
        return self.path / "logs"

    def cycle(self, name: str) -> Path:
        """The folder that a cycle has once it is committed."""
        return self.path / "cycles" / name

    def committed(self) -> list[str]:
        """The names of the cycles that are whole, in the order of time."""
        names = os.listdir(self.path / "cycles") if (self.path / "cycles").is_dir() else []
        whole = sorted(name for name in names if name != INITIAL and (self.cycle(name) / RECORD).exists())
        return sorted(whole, key=lambda name: int(name[:-11]) if re.fullmatch(r"-\d+T\d{6}", name) else 0)

    def manifest(self) -> dict[str, Any] | None:
        """The contents of run.json, or None if no run has begun here."""
        return read_json(self.path / _MANIFEST) if (self.path / _MANIFEST).exists() else None

    def require_settings(self, settings: Mapping[str, Any]) -> None:
        """Refuse a folder with other contents, or with results of other settings."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"The output {self.path} is not a folder. Choose another.")
        # Looked for first: a run that starts meanwhile writes its manifest before any of them.
        taken = [name for name in _OWN if os.path.lexists(self.path / name)]
        if (self.path / _LOG).exists() and (self.path / _LOG).stat().st_size:
            taken.append(_LOG)
        if (manifest := self.manifest()) is None:
            if taken:
                raise InputError(
                    f"{self.path} holds {', '.join(taken)}, which a run would write to and no run made. Move "
                    "what is there, or choose another output folder."
                )
            return
        before = manifest["settings"]
        changed = [
            key
            for key in sorted({*before, *settings})
            if _meaning(key, before.get(key)) != _meaning(key, settings.get(key))
        ]
        if changed and self.committed():
            changes = "; ".join(
                f"{key} was {before.get(key, 'not set')}, now {settings.get(key, 'not set')}"
                for key in changed
            )
            raise InputError(
                f"{self.path} holds a run with other settings: {changes}. Restore them to resume it, or "
                "choose another output folder."
            )

    @contextmanager
    def claimed(self, settings: Mapping[str, Any]) -> Iterator[None]:
        """Hold the folder for a run with these settings, which are recorded until a cycle fixes them."""
        self.require_settings(settings)
        with self._locked():
            self.require_settings(settings)
            with writing(self.path):
                if not self.committed():
                    shutil.rmtree(self.cycle(INITIAL), ignore_errors=True)
                    draft = self.path / f"{_LOCK}.{_MANIFEST}"
                    write_json(draft, {"geoda_version": __version__, "settings": settings})
                    flush(draft)
                    os.replace(draft, self.path / _MANIFEST)
                    flush(self.path)
                self._clear_scratch()
                self.scratch.mkdir(exist_ok=True)
            try:
                yield
            finally:
                self._clear_scratch()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The lock goes with the process, however that ends."""
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / _LOCK).open("a")  # NFS locks only what is open for writing.
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise InputError(
                        f"Another run is writing to {self.path}. Wait for it, or choose another output "
                        "folder."
                    ) from None
                raise GeodaError(
                    f"The file system of {self.path} has no locks ({error.strerror}), so two runs could not "
                    "be kept apart. Choose another output folder, or mount it with flock."
                ) from None
            try:
                yield
            finally:
                # Closing would leave it with any process that a model has forked.
                with suppress(OSError):
                    fcntl.flock(lock, fcntl.LOCK_UN)

    def _clear_scratch(self) -> None:
        for workspace in self.scratch.glob(_WORKSPACE):
            shutil.rmtree(workspace, ignore_errors=True)
        with suppress(OSError):
            self.scratch.rmdir()

    def workspace(self) -> Path:
        """A new, empty folder in scratch/.

        It is named afresh, since a program that outlived a killed run may still write to an old one.
        """
        with writing(self.path):
            (path := self.scratch / uuid4().hex[:12]).mkdir()
        return path

    @contextmanager
    def committing(self, name: str) -> Iterator[Path]:
        """A folder to fill, which one rename then makes the cycle's."""
        draft, target = self.workspace(), self.cycle(name)
        try:
            try:
                yield draft
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
                raise _unwritten(target, error) from error
            with writing(target):
                for path in (*draft.rglob("*"), draft):
                    flush(path)
                target.parent.mkdir(exist_ok=True)
                # A task that was run twice has already committed the same bits.
                if not (target / RECORD).exists():
                    os.rename(draft, target)
                flush(target.parent)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def drop_checkpoint(self, name: str) -> None:
        """Remove a cycle's checkpoint, once the next cycle is committed."""
        shutil.rmtree(
            self.cycle(name) if name == INITIAL else self.cycle(name) / CHECKPOINT, ignore_errors=True
        )

    def log(self, line: str) -> None:
        """Add a line to run.log, with the time in UTC. Failing to does not stop the run."""
        with suppress(OSError), (self.path / _LOG).open("a", encoding="utf-8", errors="replace") as file:
            print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {line}", file=file)


def _meaning(key: str, text: str | None) -> str | None:
    """Without the spelling that cannot matter: a path's leading ./ and the space before a unit."""
    last = key.rpartition(".")[2]
    if text is not None and last in ("files", "withheld", "file"):
        return text.removeprefix("./")
    if text is not None and last in ("cutoff", "vertical", "time", "margin") and ".options." not in key:
        return re.sub(r"^([\d.]+) +(?=[A-Za-z]+$)", r"\1", text)
    return text


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an error of the file system into one that names `path` and says what to check."""
    try:
        yield
    except (GeodaError, ChildProcessError):
        raise
    except OSError as error:
        raise _unwritten(path, error) from error


def _unwritten(path: Path, error: OSError) -> GeodaError:
    return GeodaError(
        f"Could not write to {path} ({error.strerror or error}). Check the free space, quota and permissions "
        "there."
    )


def write_json(path: Path, contents: Mapping[str, Any]) -> None:
    """Write the contents with the version of the folder's format."""
    with writing(path):
        path.write_text(
            json.dumps({"geoda_format_version": FORMAT_VERSION, **contents}, indent=1, allow_nan=False),
            "utf-8",
        )


def read_json(path: Path) -> dict[str, Any]:
    """What `write_json` wrote. A damaged file, or one of a later format, is an `InputError`."""
    try:
        contents = json.loads(path.read_text("utf-8"))
        version = int(contents["geoda_format_version"])
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}). Restore it, or choose another folder."
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or not geoda's ({error!r}). Restore it, or choose another folder."
        ) from None
    require_known_version({"geoda_format_version": version}, path)
    return dict(contents)
