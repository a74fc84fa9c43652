"""One member's forecast by a program: its folder, its attempts, and the checks of what it wrote."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import IO, Any

import numpy as np

from geoda.cycling.models.base import broke_down, changed_units
from geoda.cycling.models.carrying import carry_over
from geoda.cycling.schema import Model
from geoda.cycling.storage.folder import writing
from geoda.cycling.windows import duration, filled, located
from geoda.errors import GeodaError, InputError, MissingFileError, warn
from geoda.io.paths import expand_paths, require_whole
from geoda.io.states.state_files import open_file

WANTED = "wanted"  # Programs stop when this file leaves the workspace, on whichever machine they run.
Placeholders = Mapping[str, Any]  # the values of the placeholders
_SECOND = np.timedelta64(1, "s")
_QUOTED_LINES, _QUOTED_BYTES = 5, 2000
_PLACEHOLDERS = ("start", "end", "seconds", "member", "cycle", "seed", "config", "folder", "input", "output")
_BRACED = re.compile(r"(?<!\$)\{(\w+)(?::[^{}]*)?\}")  # ${name} is a shell's.
_POLL_SECONDS = 0.25
# Its input ends when the process that started it is done with the program, or dies, even by SIGKILL.
# SIGTERM comes first, because mpirun and srun need it to stop what they started on other machines.
_WATCHER = """
import os, signal, sys, time
try:
    group = int(sys.stdin.read())
    os.killpg(group, signal.SIGTERM)
    for _ in range(300):
        time.sleep(0.01)
        os.killpg(group, 0)
    os.killpg(group, signal.SIGKILL)
except (OSError, ValueError):
    pass
"""
# It tells the watcher its own number and then becomes the program, so no moment is left unwatched.
_STARTER = """
import os, signal, sys
pipe, command = int(sys.argv[1]), sys.argv[2:]
os.write(pipe, b"%d" % os.getpid())
os.close(pipe)
for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
    signal.signal(ignored_by_python, signal.SIG_DFL)
try:
    os.execv(command[0], command)
except OSError as error:
    print(f"geoda: {command[0]} could not be started ({error})", file=sys.stderr)
    sys.exit(127)
"""


@dataclass(frozen=True)
class Program:
    """All that a worker needs to run one member."""

    command: list[str]
    inputs: list[str]
    outputs: list[str]
    text_files: dict[str, str]  # by file name
    seconds: float | None
    retries: int

    @classmethod
    def of(cls, table: Model, base: Path) -> "Program":
        """The program that [model] describes, checked as far as it can be without running it."""
        if table.function is not None:
            raise InputError("has both a function and a command. Leave one out.")
        if unused := table.model_fields_set & {"function", "options", "batch"}:
            raise InputError(f"{min(unused)} applies to a function, and not to a command. Leave it out.")
        if not table.command:
            raise InputError("command is empty. List the program and its arguments.")
        if len(table.input) != len(table.output) or not table.input:
            raise InputError("input and output must name as many files: each output is the next input.")
        for name in (*table.input, *table.output):
            if os.path.isabs(name) or ".." in Path(name).parts:
                raise InputError(f"input and output are names within a member's folder; found {name!r}.")
        name, *arguments = table.command
        name = os.path.expanduser(filled(name, {"config": base, "python": sys.executable}))
        if (program := shutil.which(base / name) or (None if "/" in name else shutil.which(name))) is None:
            raise InputError(
                f"command starts with {name!r}, which is no executable file in {base} or on the PATH. There "
                "is no shell: give the program and each argument as items of the list."
            )
        paths = [path for each in table.text_files for path in expand_paths(located(base, each, {}))]
        for names in ([*table.input, *(path.name for path in paths)], table.output):
            if twice := [name for name in names if names.count(name) > 1]:
                raise InputError(f"Two files in a member's folder would be called {twice[0]!r}. Rename one.")
        # From bytes, so that line ends stay as they are.
        text_files = {path.name: path.read_bytes().decode("utf-8", "surrogateescape") for path in paths}
        limit = (
            None if table.time_limit is None else float(duration("time_limit", table.time_limit) / _SECOND)
        )
        _warn_of_slips(arguments, base, [*table.input, *table.output, *text_files])
        command = [
            os.path.abspath(program),
            *(filled(each, {"python": sys.executable}) for each in arguments),
        ]
        return cls(command, table.input, table.output, text_files, limit, table.retries)

    def run(
        self,
        restarts: Sequence[Path],
        steps: Sequence[Placeholders],
        guarded: Sequence[str],
        parameters: Sequence[str],
        workspace: Path,
        log: Path,
    ) -> list[list[Path]]:
        """Run one member from its `restarts` through the `steps`, and give the files that each step wrote.

        The variables `guarded` must come back, and stay finite. The `parameters` persist if they do not.
        """
        written: list[list[Path]] = []
        for number, step in enumerate(steps, 1):
            inputs = restarts
            folder, outputs = self._until_success(inputs, step, guarded, workspace, log)
            # The checkpoint takes its names from these, so they must be the same in every run.
            restarts = [workspace / f"step{number}" / log.stem / each.relative_to(folder) for each in outputs]
            with writing(workspace):
                for output, kept in zip(outputs, restarts, strict=True):
                    kept.parent.mkdir(parents=True, exist_ok=True)
                    (shutil.copyfile if output.is_symlink() else os.replace)(output, kept)
                carry_over(parameters, inputs, restarts)
            shutil.rmtree(folder, ignore_errors=True)
            written.append(restarts)
        return written

    def _until_success(
        self, restarts: Sequence[Path], step: Placeholders, guarded: Sequence[str], workspace: Path, log: Path
    ) -> tuple[Path, list[Path]]:
        for attempt in range(self.retries + 1):
            if not (workspace / WANTED).exists():
                raise _Unwanted
            # Named afresh, since an attempt on a lost worker may still be writing to its own.
            folder = workspace / f"{log.stem}-{os.urandom(4).hex()}"
            try:
                outputs = self._attempt(restarts, step, folder, log)
                _require_sound(restarts, outputs, guarded)
                return folder, outputs
            except ChildProcessError as error:
                fault = f"the model {error}"
                with suppress(OSError), log.open("a", encoding="utf-8", errors="replace") as file:
                    print(f"geoda: {fault}", file=file)
            if attempt < self.retries:
                shutil.rmtree(folder, ignore_errors=True)
        kept = log.with_suffix("")  # Many models explain themselves in files of their own.
        shutil.rmtree(kept, ignore_errors=True)
        with writing(kept):
            shutil.move(folder, kept)
        tries = f" in each of {self.retries + 1} attempts" if self.retries else ""
        raise GeodaError(
            f"Member {step['member']} failed{tries}: {fault}.\n{_last_words(log)}"
            f"Its log is {log}\nIts folder is kept as {kept}"
        )

    def _attempt(self, restarts: Sequence[Path], step: Placeholders, folder: Path, log: Path) -> list[Path]:
        inputs = [folder / filled(name, step) for name in self.inputs]
        outputs = [filled(name, step) for name in self.outputs]
        known = {**step, "folder": folder, "input": inputs[0], "output": folder / outputs[0]}
        command = [self.command[0], *(filled(argument, known) for argument in self.command[1:])]
        with writing(folder):
            for path in (log, *inputs, *(folder / name for name in outputs)):
                path.parent.mkdir(parents=True, exist_ok=True)
            for source, target in zip(restarts, inputs, strict=True):
                shutil.copyfile(source, target)
                os.utime(target, (time.time() - 60,) * 2)  # so that even a coarse clock shows a rewrite
            given = {path: path.stat().st_mtime_ns for path in inputs}
            for name, text in self.text_files.items():
                (folder / name).write_bytes(filled(text, known).encode("utf-8", "surrogateescape"))
        with writing(log), log.open("ab", buffering=0) as file:
            file.write(f"geoda runs {command!r} in {folder}\n".encode(errors="replace"))
            _call(command, folder, file, self.seconds, folder.parent / WANTED)
        return [_written(folder, name, given) for name in outputs]


def _last_words(log: Path) -> str:
    """The end of what the last attempt printed, which usually says why it failed."""
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _QUOTED_BYTES, 0))
        printed = file.read().decode(errors="replace").rpartition("geoda: the model ")[0]
        lines = printed.splitlines()
        begun = max((number for number, line in enumerate(lines, 1) if "geoda runs " in line), default=1)
        return "".join([f"  | {line}\n" for line in lines[begun:] if line.strip()][-_QUOTED_LINES:])
    return ""


def _written(folder: Path, name: str, given: Mapping[Path, int]) -> Path:
    """Of several files that match a pattern, the last. An input counts only if it was rewritten."""
    try:
        found = expand_paths(located(folder, name, {}))
    except MissingFileError:
        found = []
    fresh = [path for path in found if path.stat().st_mtime_ns != given.get(path)]
    if not fresh:
        raise ChildProcessError(f"did not write {name}; name what it writes with model.output")
    return fresh[-1]


def _require_sound(inputs: Sequence[Path], outputs: Sequence[Path], guarded: Sequence[str]) -> None:
    try:
        for path in outputs:
            require_whole(path)
        before, after = (
            {name: each for path in paths for name, each in open_file(path).variables.items()}
            for paths in (inputs, outputs)
        )
        for name in filter(before.__contains__, guarded):
            if name not in after:
                raise ChildProcessError(
                    f"left out {name!r}. Let it copy that to its output, or omit it from analysis.variables"
                )
            old, new = before[name].squeeze(), after[name].squeeze()
            if dict(old.sizes) != dict(new.sizes):
                raise ChildProcessError(
                    f"wrote {name!r} on {dict(after[name].sizes)}; expected one time, on "
                    f"{dict(before[name].sizes)}. For more times in a window, set model.steps"
                )
            if units := changed_units(old, new):
                raise ChildProcessError(
                    f"wrote {name!r} in {units[1]!r}, but was given it in {units[0]!r}. Let it keep the units"
                )
            if broke_down(old, new.compute()):
                raise ChildProcessError(
                    f"wrote NaN, infinite or missing values of {name!r} where it had none"
                )
    except InputError as error:
        raise ChildProcessError(f"wrote a damaged file: {error}") from None


def _warn_of_slips(arguments: Sequence[str], base: Path, in_folder: Collection[str]) -> None:
    """Warn of arguments that will not reach the program as they were meant.

    `in_folder` names the files that a member's folder will hold.
    """
    for argument in arguments:
        elsewhere = not os.path.isabs(argument) and os.path.normpath(argument) not in in_folder
        if elsewhere and os.path.isfile(base / argument):
            warn(
                f"model.command names {argument!r}, which is beside the configuration, but each member runs "
                f"in a folder of its own. If that file is meant, write '{{config}}/{argument}'."
            )
        for name in _BRACED.findall(argument):
            close = get_close_matches(name.lower(), _PLACEHOLDERS, n=1, cutoff=0.8)
            if close and name not in _PLACEHOLDERS:
                warn(
                    f"{{{name}}} in model.command is no placeholder, so it stays as it is. Did you mean "
                    f"{close[0]!r}?"
                )


# Running a program so that it cannot outlive its use.


class _Unwanted(Exception):
    """The run no longer waits for this program: another has failed, or the run was interrupted."""


def _call(command: Sequence[str], folder: Path, log: IO[bytes], seconds: float | None, wanted: Path) -> None:
    """Run a program in `folder`, for at most `seconds` and only while the file `wanted` exists.

    Its failure is a ChildProcessError that completes "the model ...". All that it started ends with it.
    """
    try:
        watcher = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _WATCHER],
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        with watcher:
            assert watcher.stdin is not None
            pipe = watcher.stdin.fileno()
            process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _STARTER, str(pipe), *command],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[pipe],
                start_new_session=True,
            )
            with process, watcher.stdin:
                status = _status(process, seconds, wanted)
    except OSError as error:
        raise ChildProcessError(f"could not be started ({error})") from None
    if status is None:
        raise ChildProcessError(f"was stopped at its time_limit of {seconds:g} s")
    if status:
        raise ChildProcessError(
            f"ended with status {status}" if status > 0 else f"was killed by signal {-status}"
        )


def _status(process: "subprocess.Popen[bytes]", seconds: float | None, wanted: Path) -> int | None:
    """None if its time is up."""
    started = time.monotonic()
    while wanted.exists():
        try:
            return process.wait(_POLL_SECONDS)
        except subprocess.TimeoutExpired:
            if seconds is not None and time.monotonic() - started > seconds:
                return None
    raise _Unwanted
