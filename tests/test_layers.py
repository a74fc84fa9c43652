"""A part imports only from parts before it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import geoda

PACKAGE = Path(geoda.__file__).parent
# Parts on one row may not import each other.
ROWS = [
    "_version _compat spelling",
    "errors",
    "units directions checks",
    "kernels",
    "kalman",
    "state",
    "engine",
    "observations",
    "operators",
    "prepare",
    "methods",
    "stages",
    "io",
    "diagnostics",
    "result",
    "analysis",
    "cluster observation_impact",
    "models",
    "cycling tuning",
    "plots",
    "report",
    "cli",
    "__main__",
]
RANK = {part: rank for rank, row in enumerate(ROWS) for part in row.split()}


def imported_parts(source, package):
    """The parts of geoda that a module imports, also inside functions; `geoda` is the public face."""
    modules = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            modules += [f"{base}.{alias.name}" for alias in node.names]
    for module in modules:
        top, _, rest = module.partition(".")
        if top == "geoda":
            name = rest.partition(".")[0]
            yield "_version" if name == "__version__" else name if name in RANK else "geoda"


def forbidden_imports(part, source, package):
    # The public face reaches as far as `analysis`.
    ranks = RANK | {"geoda": RANK["analysis"]}
    return sorted(
        {used for used in imported_parts(source, package) if used != part and ranks[used] >= RANK[part]}
    )


def test_every_part_imports_only_from_earlier_ones():
    faults = {}
    files = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    assert files
    for path in files:
        part = path.parts[0].removesuffix(".py")
        assert part in RANK, f"geoda/{path} belongs to no known part; give it a row in {__file__}"
        source = (PACKAGE / path).read_text(encoding="utf-8")
        if found := forbidden_imports(part, source, ".".join(["geoda", *path.parts[:-1]])):
            faults[str(path)] = found
    assert faults == {}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("import geoda.io.paths", ["io"]),
        ("from geoda import methods", ["methods"]),
        ("from ..operators import observe", ["operators"]),
        ("def late():\n    from geoda.result import Result", ["result"]),
        ("from geoda import assimilate", ["geoda"]),
        ("from geoda.errors import InputError\nfrom . import model\nimport numpy", []),
    ],
)
def test_every_spelling_of_an_import_is_seen(source, expected):
    assert forbidden_imports("state", source, "geoda.state") == expected
