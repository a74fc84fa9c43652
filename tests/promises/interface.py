"""The public interface as lines of text. `python -m tests.promises.interface` adds new ones to the record."""

import dataclasses
import inspect
import typing
from enum import Enum
from functools import cache
from pathlib import Path

import typer
from pydantic import BaseModel

import geoda
from geoda.cli.app import app
from geoda.cycling.schema import Config
from tests.promises.outputs import output_lines

RECORD = Path(__file__).with_name("interface.txt")
REQUIRED = " required"
# geoda builds these; users only receive them.
RETURNED = ("Finding", "Impact", "Result", "Run", "TracerTwin", "Tuning")


def parameter_lines(name, function):
    yield f"{name}()"
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, each in enumerate(parameters):
        if each.kind is each.VAR_KEYWORD:
            yield f"{name}(**)"
            continue
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name}({each.name}) at {position}"
        default = getattr(each.default, "__name__", None) or repr(each.default)
        yield f"{name}({each.name})" + (REQUIRED if each.default is each.empty else f" = {default}")


def class_lines(name, kind):
    if issubclass(kind, BaseException):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-2])
        return
    if issubclass(kind, Enum):
        yield from (f"{name}.{each.name} is {each.value}" for each in kind)
        return
    if kind.__name__ not in RETURNED:
        yield from parameter_lines(name, kind)
    if "__call__" in dir(kind):
        yield from parameter_lines(f"{name}.__call__", kind.__call__)
    annotated = (key for base in kind.__mro__ for key in inspect.get_annotations(base))
    for attribute in sorted({*dir(kind), *annotated}):
        if inspect.isfunction(method := getattr(kind, attribute, None)) and attribute[0] != "_":
            yield from parameter_lines(f"{name}.{attribute}", method)
        elif attribute[0] != "_":
            yield f"{name}.{attribute}"


def returned_lines(name, function):
    """The fields of a result whose class has no public name."""
    kind = inspect.signature(function).return_annotation
    if dataclasses.is_dataclass(kind) and kind.__name__ not in RETURNED:
        yield from (f"{name} returns {field.name}" for field in dataclasses.fields(kind))


def python_lines(module=geoda):
    for attribute in module.__all__:
        name, member = f"{module.__name__}.{attribute}", getattr(module, attribute)
        if inspect.ismodule(member):
            yield from python_lines(member)
        elif inspect.isclass(member):
            yield from class_lines(name, member)
        elif callable(member):
            yield from parameter_lines(name, member)
            yield from returned_lines(name, member)
        else:
            yield name


def commands():
    return typer.main.get_command(app).commands


def command_lines():
    for name, command in commands().items():
        yield f"$ geoda {name}()"
        for each in command.params:
            takes = (
                "a switch" if getattr(each, "is_flag", False) else f"takes {each.nargs}".replace("-1", "many")
            )
            for flag in [*each.opts, *each.secondary_opts]:
                start = f"$ geoda {name}({flag if flag[0] == '-' else 'argument'})"
                yield f"{start} {takes}"
                yield start + (REQUIRED if each.required else f" = {each.default}")
                if each.multiple:
                    yield f"{start} repeats"


def tables_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for part in typing.get_args(annotation):
        yield from tables_in(part)


def key_lines(table=Config, name="config"):
    yield f"{name}()"
    for key, field in table.model_fields.items():
        inner = list(tables_in(field.annotation))
        default = "None" if inner else repr(field.get_default(call_default_factory=True))
        yield f"{name}({key})" + (REQUIRED if field.is_required() else f" = {default}")
        for each in inner:
            yield from key_lines(each, f"{name}.{key}")


@cache
def current_lines():
    return {*python_lines(), *command_lines(), *key_lines(), *output_lines()}


def recorded_lines():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


def breaks(recorded, current):
    """What would stop a program that was written against `recorded`."""
    optional = {line.partition(" = ")[0] for line in current if " = " in line}
    lost = {line for line in recorded - current if line.removesuffix(REQUIRED) not in optional}
    demanded = {
        line
        for line in current - recorded
        if line.endswith(REQUIRED) and f"{line.split('(')[0]}()" in recorded
    }
    return sorted(lost | demanded)


if __name__ == "__main__":
    if found := breaks(recorded_lines(), current_lines()):
        raise SystemExit("\n".join(["These break programs that work today:", *found]))
    RECORD.write_text(
        "".join(f"{line}\n" for line in sorted(recorded_lines() | current_lines())), encoding="utf-8"
    )
