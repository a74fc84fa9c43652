"""Run sections of the benchmark and print their tables as Markdown."""

import argparse
from importlib import import_module

from threadpoolctl import threadpool_limits

from tests.benchmarks import machine

# To add a section, name here a module that has a function `report(quick)`.
SECTIONS = {
    "solvers": "Against NEDAS and NumPy",
    "methods": "The other methods",
    "cores": "Two cores",
    "retrievals": "H(x) for column retrievals",
    "locating": "Locating observations",
    "tables": "Opening a table",
    "orbit": "Opening an orbit",
    "latency": "Latency",
    "growth": "Growth",
}
LARGE = "large"
ONLY_WHEN_NAMED = {
    "twins": "Published twin experiments",
    "hybrid": "Choosing a hybrid by cross-validation",
    "covariances": "Learned covariances on real data",
    "tracer": "A reanalysis of the tracer twin",
    "inversion": "A cycled inversion",
    "windows": "A thousand offline windows",
    "footprints": "Footprints",
    "millennium": "A millennium",
    "release": "Beside the last release",
    LARGE: "Larger than memory",
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    names = SECTIONS | ONLY_WHEN_NAMED
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"{', '.join(names)}; default: all but {', '.join(ONLY_WHEN_NAMED)}",
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that the benchmark runs")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in names]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(names)}")
    if options.quick and LARGE in options.sections:
        parser.error(f"{LARGE} has no --quick size")

    print(machine.description(), end="\n\n", flush=True)
    if options.quick:
        print("**Run with --quick: these figures say nothing about speed.**\n")
    for name in options.sections or SECTIONS:
        try:
            section = import_module(f"tests.benchmarks.{name}")
        except ModuleNotFoundError as error:
            parser.exit(1, f"Section {name} needs {error.name}: pip install -e '.[benchmark]'\n")
        print(f"## {names[name]}\n", flush=True)
        if name == LARGE:
            section.main()
        else:
            with threadpool_limits(1):  # After the import, as it only reaches the libraries already loaded.
                section.report(options.quick)
        print(flush=True)


if __name__ == "__main__":
    main()
