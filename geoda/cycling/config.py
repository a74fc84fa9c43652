"""Reading a configuration, with errors that name the key."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from geoda.cycling.schema import Config, Table
from geoda.errors import InputError, MissingFileError, suggestion

Source = str | os.PathLike[str] | Mapping[str, Any] | None


def read_config(source: Source, tables: Mapping[str, Any]) -> tuple[Config, Path]:
    """The checked settings, and the folder that their paths start from. Keys in `tables` win."""
    if source is None or isinstance(source, Mapping):
        given, base, origin = dict(source or {}), Path.cwd(), ""
    else:
        path = Path(source).expanduser()
        given, base, origin = _read_toml(path), path.absolute().parent, f"{path}: "
    for name, table in tables.items():
        if name == "output" and not isinstance(table, Mapping):
            table = {"folder": Path(table).expanduser().absolute()}
        both = isinstance(table, dict) and isinstance(given.get(name), dict)
        given[name] = given[name] | table if both else table
    try:
        return _with_job_logs_in(base, Config.model_validate(given)), base
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        refusal = InputError(origin + "\n".join(map(_explained, faults)))
        refusal.settings = tuple(dict.fromkeys(_dotted(fault["loc"]) for fault in faults))
        raise refusal from None


def _with_job_logs_in(base: Path, config: Config) -> Config:
    job = config.cluster.job
    if not isinstance(job, Mapping) or not isinstance(logs := job.get("log_directory"), str):
        return config
    job = {**job, "log_directory": str(base / Path(logs).expanduser())}
    return config.model_copy(update={"cluster": config.cluster.model_copy(update={"job": job})})


@contextmanager
def under(key: str) -> Iterator[None]:
    """Say which table an error from the library is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"[{key}] {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except IsADirectoryError:
        raise MissingFileError(
            f"{path} is a folder. To start a run or to resume it, name its TOML configuration file."
        ) from None
    except FileNotFoundError:
        raise MissingFileError(f"There is no configuration file {str(path)!r}; check the path.") from None
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        number = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path} is not UTF-8 text, at line {number}. Save it in that encoding.") from None
    lines = re.split(r"\r\n?|\n", text)
    try:
        tables = tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        # Its repr shows what an editor hides, such as a no-break space.
        place = re.search(r"at line (\d+)", str(error))
        line = f", which reads {lines[int(place[1]) - 1][:200]!r}" if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{line}. Spaces must be plain; text needs straight quotes, "
            'as in "1000 km"; a path with backslashes needs single ones; true and false are lower case.'
        ) from None
    if not tables:
        raise InputError(f"{path} holds no settings. A run needs at least [prior] and [analysis].")
    return tables


def _explained(fault: Any) -> str:
    *above, last = place = fault["loc"]
    key = _dotted(place)
    if fault["type"] == "missing":
        return f"{key} is missing. Add it."
    if fault["type"] != "extra_forbidden":
        expected = fault["msg"].removeprefix("Input should be ")
        expected = expected.replace("a valid integer", "a whole number, without quotes")
        if fault["type"] == "model_type":
            needed = [name for name, each in _table_at(place).model_fields.items() if each.is_required()]
            needed += _table_at(place).usual_keys
            expected = f"a table with {', '.join(needed)}" if needed else "a table"
        elif fault["type"] == "string_type":
            expected = 'text with its unit, such as "1000 km"' if last == "cutoff" else "text, in quotes"
        elif fault["type"] == "list_type":
            expected = (
                'a list, such as ["./model", "{input}"]' if last == "command" else "a list, in brackets"
            )
        return f"{key} must be {expected}; found {fault['input']!r}."
    homes = [home for home in _homes(str(last), Config, ()) if len(home) <= 3]
    if homes:
        return f"{key} is not a key there. It belongs in [{_dotted(min(homes, key=len)[:-1]) or last}]."
    known = _table_at(above).model_fields
    return f"{key} is not a key.{suggestion(last, known) or ' The keys there are ' + ', '.join(known) + '.'}"


def _table_at(place: Sequence[Any]) -> type[Table]:
    table: type[Table] = Config
    for part in place:
        if part in table.model_fields:
            table = next(_tables_in(table.model_fields[part].annotation), table)
    return table


def _dotted(place: Sequence[str | int]) -> str:
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for inner in get_args(annotation):
        yield from _tables_in(inner)


def _homes(key: str, table: type[Table], above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Where a key of this name exists, the analysis first."""
    for name, field in sorted(
        table.model_fields.items(), key=lambda item: item[0] not in ("analysis", "localization")
    ):
        if name == key:
            yield (*above, name)
        for inner in _tables_in(field.annotation):
            yield from _homes(key, inner, (*above, name))
