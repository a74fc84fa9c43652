"""`geoda.write_report`: gathers findings, tables and pictures, and writes the page."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from geoda._version import __version__
from geoda.diagnostics import Finding, findings
from geoda.diagnostics.drift import over_cycles
from geoda.diagnostics.review import problems_first
from geoda.errors import InputError
from geoda.io.staging import require_writable, staged
from geoda.observations.status import Status
from geoda.plots.figures import require_extra
from geoda.plots.sources import Subject, open_subject
from geoda.report import contents
from geoda.result import Result
from geoda.state.parameters import is_parameter

MOST_VARIABLES, MOST_SETS = 4, 6  # that get pictures


class Section(NamedTuple):
    """The part of the page on one variable or one set."""

    name: str
    about: str
    pictures: list[contents.Picture]
    tables: list[contents.HtmlTable]


def write_report(source: Result | str | os.PathLike[str], path: str | os.PathLike[str]) -> Path:
    """Write one self-contained HTML page of findings, statistics, pictures and settings.

    It needs the extra ``geoda[plots]``.

    Parameters
    ----------
    source
        A result, the path of a written analysis, or the folder of a run. A lazy result is computed once.
    path
        Ends in ``.html``. The page replaces an earlier one only when it is complete.
    """
    return write_page(source, path)[0]


def write_page(
    source: Result | str | os.PathLike[str], path: str | os.PathLike[str]
) -> tuple[Path, list[Finding]]:
    """Do the work of `write_report`, and return the page's findings as well as its path."""
    require_extra("matplotlib", "jinja2")
    target, subject = Path(path).expanduser(), open_subject(source)
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise InputError(f"The report must be a file that ends in .html; found {os.fspath(path)!r}.")
    require_writable([target], subject.files)
    with _evaluated(source, subject) as subject:
        found = findings(subject.feedback, settings=subject.settings)
        found = problems_first([*over_cycles(subject.records or ()), *found])
        text = _rendered(subject, found, None if isinstance(source, Result) else Path(source))
    with staged([target]) as (draft,):
        draft.write_text(text, "utf-8", errors="replace")
    return target, found


@contextmanager
def _evaluated(source: object, subject: Subject) -> Iterator[Subject]:
    """Every picture would run a lazy analysis again, and its members may not fit in memory."""
    if isinstance(source, Result) and any(each.chunks for each in subject.diagnostics.values()):
        with TemporaryDirectory() as folder:
            written = source.to_netcdf(Path(folder, "analysis.nc"), members=False)[0]
            yield replace(open_subject(written), label=subject.label, read_feedback=subject.read_feedback)
    else:
        yield subject


def _rendered(subject: Subject, found: list[Finding], origin: Path | None) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    flagged = {finding.set for finding in found if finding.severity == "problem"}
    sets = sorted(subject.feedback, key=lambda name: name not in flagged)
    observed = {subject.observed(name)[1].variable for name in sets}
    variables = sorted(subject.variables, key=lambda name: name not in observed)
    parameters = [name for name in variables if is_parameter(subject.field(name))]
    fields = [name for name in variables if name not in parameters]
    series = subject.total_names if subject.cycles is not None else []
    environment = Environment(
        loader=PackageLoader("geoda.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        kind="analysis" if subject.cycles is None else "run",
        name=origin.expanduser().absolute().name if origin else ", ".join(variables[:MOST_VARIABLES]),
        facts=_facts(subject),
        findings=found,
        assimilated=_assimilated(subject),
        overview=[table for table in contents.overview(subject.feedback) if table.rows] if sets else [],
        totals=list(contents.totals(subject)),
        series=[
            Section(name, "", [contents.picture_of_total(subject, name)], []) for name in series[:MOST_SETS]
        ],
        other_series=series[MOST_SETS:],
        variables=[_of_variable(subject, name, name == fields[0]) for name in fields[:MOST_VARIABLES]],
        other_variables=fields[MOST_VARIABLES:],
        parameters=[_of_variable(subject, name, False) for name in parameters[:MOST_VARIABLES]],
        other_parameters=parameters[MOST_VARIABLES:],
        sets=[_of_set(subject, name) for name in sets[:MOST_SETS]],
        other_sets=sets[MOST_SETS:],
        settings=list(contents.settings(subject)),
        most_rows=contents.MOST_ROWS,
        version=__version__,
    )


def _assimilated(subject: Subject) -> int:
    return sum(int((table["status"] == Status.ASSIMILATED).sum()) for table in subject.feedback.values())


def _facts(subject: Subject) -> dict[str, str]:
    used, given = _assimilated(subject), sum(table["status"].size for table in subject.feedback.values())
    facts = {key.capitalize(): subject.settings.get(key) for key in ("method", "members", "cutoff")}
    facts["Observations assimilated"] = f"{used:,} of {given:,}"
    if records := subject.records:
        first, last = (str(each["time"])[:16].replace("T", " ") for each in (records[0], records[-1]))
        facts["Cycles"] = f"{len(records):,}, from {first} to {last}"
    if facts["Members"] == 1:
        del facts["Members"]
    return {key: str(value) for key, value in facts.items() if value not in (None, 0)}


def _of_variable(subject: Subject, name: str, first: bool) -> Section:
    field = subject.field(name)
    meaning = subject.analysis.variables[name].attrs.get("long_name")
    about = [meaning, field.units, field.horizontal.summary(), field.vertical and field.vertical.summary]
    shown = list(contents.pictures_of_variable(subject, name, first=first))
    return Section(
        name,
        " · ".join(str(each) for each in about if each and each != "1"),
        shown,
        list(contents.elements(subject, name)),
    )


def _of_set(subject: Subject, name: str) -> Section:
    own = subject.observed(name)[1]
    about = f"{own.size:,} {'retrievals' if own.retrieval else 'observations'}"
    about += f" of {own.variable}" * (own.variable != name or name in subject.layout.fields)  # else linear
    return Section(
        name, about, list(contents.pictures_of_set(subject, name)), list(contents.breakdowns(subject, name))
    )
