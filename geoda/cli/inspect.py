"""The commands that tell about files: `geoda inspect`, what geoda understands of them, and `geoda report`."""

import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from geoda.cli.inputs import SET_FLAGS, distances
from geoda.cli.options import CORRELATION, ONE_SET, ONE_TABLE, PRIOR, STATIC, Group
from geoda.cli.parsing import CommandError
from geoda.cli.tables import is_run, print_run
from geoda.cli.terminal import say
from geoda.cli.wording import wording
from geoda.io.paths import expand_paths, file_kind

if TYPE_CHECKING:
    from geoda.cli.inspect_states import InspectedState

OpenState: TypeAlias = Callable[[Sequence[Path]], "InspectedState"]

_NEVER_TEXT = (".nc", ".nc4", ".h5", ".he5", ".grib", ".grib2", ".grb2", ".bufr", ".xlsx", ".parquet")
_ERROR = Group("A single field", {"background_error": STATIC.flags["background_error"]})
_CORRELATION = Group(_ERROR.title, {"cutoff": CORRELATION.flags["cutoff"]}, CORRELATION.within)


@dataclass
class _Alike:
    """Files that have the same description, and the first of them if they are states."""

    paths: list[Path]
    lines: Sequence[str]
    state: "InspectedState | None" = None


@_CORRELATION
@_ERROR
@PRIOR
@ONE_TABLE
@ONE_SET
def inspect(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="States, observations or runs.")],
    **options: Any,
) -> None:
    """Tell what geoda understands of a file, what it guessed, and what it lacks.

    The flags are those of `geoda assimilate`, so they can be tried here first.
    """
    from geoda.cli.inspect_states import InspectedState

    open_state = partial(
        InspectedState, keywords=PRIOR.parsed(options), has_covariance=_has_covariance(options)
    )
    of_sets = ONE_SET.parsed_by_set(options)[0] | ONE_TABLE.parsed_by_set(options)[0]
    alike: dict[tuple[str, ...], _Alike] = {}
    failures = []

    @contextmanager
    def on_its_own() -> Iterator[None]:
        """One bad file does not hide the others."""
        try:
            with wording({}):
                yield
        except CommandError as error:
            say(f"error: {error}")
            failures.append(error)

    for pattern in files:
        with on_its_own():
            if is_run(Path(pattern)):
                print_run(Path(pattern))
                continue
            for path in expand_paths(pattern):
                with on_its_own():
                    lines, state = _describe(path, of_sets, open_state)
                    alike.setdefault(tuple(lines), _Alike([], lines, state)).paths.append(path)
    for group in _completed(list(alike.values()), open_state):
        paths = group.paths
        heading = paths[0] if len(paths) == 1 else f"{len(paths)} files, from {paths[0]} to {paths[-1]}"
        with on_its_own():
            print(heading, *map(_wrapped, _whole(group, open_state)), sep="\n", flush=True)
    if failures:
        raise typer.Exit(1)


def _has_covariance(options: Mapping[str, Any]) -> bool:
    """Whether the flags give a single field all that it needs. Their forms are checked."""
    errors = _ERROR.parsed(options)
    return bool(distances(_CORRELATION, _CORRELATION.parsed(options)) and errors)


def _describe(
    path: Path, of_sets: Mapping[str, Any], open_state: OpenState
) -> tuple[Sequence[str], "InspectedState | None"]:
    from geoda.cli.inspect_sets import set_lines

    if path.suffix == ".toml":
        raise CommandError(f"{path} is a configuration, which `geoda run --dry-run` checks.")
    with wording(SET_FLAGS):
        may_be_state = file_kind(path) in ("netcdf", "grib", "zarr")
        if lines := set_lines(path, of_sets, insist=bool(of_sets) and not may_be_state):
            return lines, None
        if file_kind(path) == "text" and path.suffix.lower() in _NEVER_TEXT:
            start = path.read_bytes()[:60].decode(errors="replace").partition("\n")[0]
            raise CommandError(
                f"{path} is text that starts {start!r}, which does not fit its name. It may be a server's "
                "error page, or a pointer of Git LFS or git-annex; download the file itself."
            )
        if file_kind(path) == "text":
            raise CommandError(
                f"{path} is text, but no table with columns of latitude and longitude was found in it. "
                "If it has them, name them with --latitude and --longitude; for one place, give its numbers."
            )
    if may_be_state and path.stem.endswith(".totals") and (lines := _totals_lines(path)):
        return lines, None
    state = open_state([path])
    # A grid can hold observations too, but only the flags can say so.
    is_meant = not state.layout.fields or of_sets.get("value") in state.layout.fields
    if of_sets and is_meant and state.members == 1:
        with wording(SET_FLAGS):
            return set_lines(path, of_sets, insist=True) or [], None
    return state.outline, state


def _totals_lines(path: Path) -> list[str]:
    from geoda.diagnostics.summary import totals_rows
    from geoda.io.states.state_files import open_file

    with wording({}):
        stored = open_file(path)
    is_whole = {
        "total",
        "units",
        "degrees_of_freedom",
    } <= stored.variables.keys() and "geoda_totals" in stored.attrs
    return [
        f"{name} [{units or 'no units'}]: prior {prior}, analysis {analysis}, degrees of freedom {freedom}"
        for name, units, prior, analysis, freedom in (totals_rows(stored, "+-") if is_whole else [])
    ]


def _completed(groups: list[_Alike], open_state: OpenState) -> list[_Alike]:
    """States as the one prior that they make, if some lack a grid or levels that the rest have."""
    states = [group for group in groups if group.state]
    if len(states) > 1 and any(group.state and group.state.is_incomplete for group in states):
        paths = [path for group in states for path in group.paths]
        with suppress(CommandError):
            if not (joined := open_state(paths)).is_incomplete:
                return [_Alike(paths, joined.lines()), *(group for group in groups if not group.state)]
    return groups


def _whole(group: _Alike, open_state: OpenState) -> Sequence[str]:
    """States that look alike are described as the prior that they make, with its values."""
    if group.state is None:
        return group.lines
    if len(group.paths) == 1:
        return group.state.lines()
    notes = [f"note: the values are those of {group.paths[0]}"]
    if group.state.members == 1:
        try:
            return open_state(group.paths).lines()
        except CommandError as error:
            notes.append(f"note: these files do not make one ensemble: {error}")
    return [*group.state.lines(), *notes]


def _wrapped(line: str) -> str:
    if not sys.stdout.isatty():
        return f"  {line}"
    hanging = " " * (len(line) - len(line.lstrip()) + 10)
    width = max(shutil.get_terminal_size().columns, 60)
    return textwrap.fill(
        f"  {line}", width, subsequent_indent=hanging, break_long_words=False, break_on_hyphens=False
    )


def report(
    source: Annotated[
        Path, typer.Argument(metavar="ANALYSIS|RUN_FOLDER", help="A written analysis, or a run's folder.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="The page. Default: OUT.report.html beside OUT.nc, or report.html in a run's folder.",
        ),
    ] = None,
) -> None:
    """Write an HTML page that tells whether an analysis is any good.

    It has findings in plain words, statistics, maps and the settings, and needs no network to be read.
    """
    from geoda.report.page import write_page

    source = source.expanduser()
    if output is None:
        is_folder = source.is_dir() and file_kind(source) != "zarr"
        output = source / "report.html" if is_folder else source.parent / f"{source.stem}.report.html"
    path, findings = write_page(source, output)
    for finding in findings:
        print(f"{finding.severity.capitalize()}: {finding.headline}")
    print(f"Report: {path}")
