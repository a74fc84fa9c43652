"""A text table, with what the lines above its header say of its place, time zone and missing values."""

import math
import re
from dataclasses import replace

from geoda.errors import InputError, note
from geoda.io.readers.base import Options
from geoda.io.readers.numbers import AXES, LONGEST_CELL, TYPOGRAPHY, parse_angle, simplified
from geoda.io.readers.tables.delimited import RawTable, read_table
from geoda.io.readers.tables.header import (
    Header,
    NoTableError,
    find_header,
    head_lines,
    header_above_numbers,
    position_columns,
    split_row,
)
from geoda.io.readers.tables.headings import Heading, columns_in_role

_STATED = (*AXES, "elevation", "date", "time")
_ZONE = re.compile(r"\W*(?:time ?zone|zeitzone)\"?\s*[:=,;\t][\s\",;]*([^\",;\t]+)", re.IGNORECASE)
_ZONE_IN_PROSE = re.compile(
    r"\b(?i:times? (?:are |is )?(?:given )?(?:in )?)((?i:local)|[A-Z]{1,3}T|ME?S?Z|UTC ?[-+]\d[\d:]*)\b"
)
_LOCAL_IN_PROSE = re.compile(r"^(?:(?!UTC|GMT).)*?\b(LST|(?i:local (?:standard |solar )?time))\b")
_MISSING = re.compile(
    r"\W*_?(?:missing|fill|no)[ _]?(?:values?|data)?(?:[ _](?:value|code))?"
    r"\s*[:=][\s,;]*(-\d+\.?\d*|9{2,}\.?9*)[\s,;]*$",
    re.IGNORECASE,
)
_DIVIDER = r"(?i:[ °'’′\"”″]|(?:decimal|deg(?:ree)?s?|min(?:ute)?s?|sec(?:ond)?s?)(?![a-z])[._]?)"
# A name, a number with any minutes and seconds, and a unit or compass mark: "Lat (deg): 48 06 N", "Elev,520".
_FACT = re.compile(
    r"([^\W\d][^\d:=,;\t\"(]*?(?:\([^()]*\))?)[\s\"]*[:=,;\t ][\s\":=,;]*"
    rf"((?:[NSEW] ?)?[-+]?\d+(?:(?:[-:d]|{_DIVIDER}+)\d\d?(?!\d)){{0,2}}"
    rf"(?:[.,]\d+(?:[eE][-+]?\d+)?)?){_DIVIDER}*"
    r"(?:(?:[\s\",;(]+(?=(?i:[nsewm]|north|south|east|west|ft|feet)\b))?"
    r"(?!(?i:l[ao][tn]))([^\W\d]{1,6})\b(?! ?[:=(]))?"
)
_WEST_POSITIVE = re.compile(
    r"(?i)(?!.*(east|negative)).*\blongitude.*(west\w* (is |are )?positive|positive (to the |for )?west)"
)
# NREL's typical meteorological years start with a station's number, name, state and these, all unnamed.
_TMY3_NAMES = ("timezone", "latitude", "longitude", "elevation")
_TMY3 = re.compile(r"\d{6},.*,[A-Z]{2}" + r",(-?[\d.]+)" * 4 + r",*\s*Date \(MM/DD/YYYY\)")
_MOMENT = re.compile(r"(DATE|TIME) = +(\d+) *")  # as in the exchange files of hydrographic cruises


def read_with_preamble(text: str, options: Options) -> RawTable:
    """The table in a text. A position that is stated above the header becomes a pair of columns."""
    lines = head_lines(text)
    header, facts = _header_and_facts(lines, options)
    table = read_table(text, options, header)
    has_time = any(heading.role in ("time", "date", "year") for heading in table.headings)
    for heading, cell in facts:
        if heading.role in _STATED and not columns_in_role(table.headings, heading.role):
            if heading.role in ("date", "time") and has_time:
                continue
            note(f"The lines above the header give the {heading.role} as {cell}.")
            table = table.with_column(heading.text, cell)
    above = [line[:LONGEST_CELL] for line in lines[: header.start]]
    if any(map(_WEST_POSITIVE.match, above)):
        west = [replace(h, note=f"{h.note} +W") if h.role == "longitude" else h for h in table.headings]
        table = replace(table, headings=west)
    found = [*map(_ZONE.match, above), *map(_ZONE_IN_PROSE.search, above)]
    if facts or options.fixed():  # a single station's export is often in its own time
        found += map(_LOCAL_IN_PROSE.search, above)
    zone = _zone(facts) or next((match[1].strip() for match in found if match), None)
    missing = next(filter(None, map(_MISSING.match, above)), None)
    return replace(
        table, zone=zone, missing=float(missing[1]) if missing else None, preamble="\n".join(above)
    )


def _header_and_facts(lines: list[str], options: Options) -> tuple[Header, list[tuple[Heading, str]]]:
    """The header, and what is stated above it if the table is that of a single station."""
    if tmy3 := _TMY3.match("\n".join(line[:LONGEST_CELL] for line in lines[:2])):
        stated = zip(map(Heading.parse, _TMY3_NAMES), tmy3.groups(), strict=True)
        return Header(",", 1, 2, split_row(lines, 1, ",")[0]), list(stated)
    try:
        header = find_header(lines, options)
    except NoTableError:
        if (below := header_above_numbers(lines, options)) is None:
            raise
        facts = _facts(lines[: below.start])
        if not (AXES.keys() <= {heading.role for heading, _ in facts} or AXES.keys() & options.fixed()):
            raise
        return below, facts
    # A header with a single row describes the station of the table that follows.
    rest = lines[header.end + 1 :]
    first = next((line for line in rest if line.strip(",; \t") and not line.startswith("#")), "0")
    if not re.search(r"\d[.,]\d|^\W*\d", first) and (below := header_above_numbers(rest, options)):
        cells = split_row(lines, header.end, header.separator)[0]
        if re.search(r"\d", lines[header.end]) and not position_columns(
            [*map(Heading.parse, below.names)], options
        ):
            skipped = header.end + 1
            below = below._replace(start=below.start + skipped, end=below.end + skipped)
            return below, [(Heading.parse(n), c.strip()) for n, c in zip(header.names, cells, strict=False)]
    return header, []


def _facts(lines: list[str]) -> list[tuple[Heading, str]]:
    """The position, elevation and time among statements such as "Latitude: 48.1 N"."""
    facts: dict[str, tuple[Heading, str]] = {}
    stated = (fact for line in lines for fact in _FACT.findall(line[:LONGEST_CELL].translate(TYPOGRAPHY)))
    for name, number, mark in stated:
        heading = Heading.parse(re.sub(r",? ISO \d+", "", name))
        cell = re.sub(rf"(?<=\d)(?:[-:d]|{_DIVIDER}+)", " ", f"{number} {mark}".strip())
        if (role := heading.role) in AXES:
            if role in facts and not math.isclose(
                *(parse_angle(c, AXES[role]) for c in (cell, facts[role][1]))
            ):
                raise InputError(
                    f"the lines above its header give both {facts[role][1]} and {cell} as the {role}; "
                    "delete the line that does not apply"
                )
            facts[role] = heading, cell
        elif role in ("elevation", "altitude") and (length := re.fullmatch(r"([-+\d.,]+) ?(\w*)", cell)):
            facts["elevation"] = Heading.parse(f"elevation ({length[2] or heading.length_units})"), length[1]
    # A cast or a sounding states its one time there too.
    moments = [match.groups() for match in map(_MOMENT.fullmatch, lines) if match]
    if [simplified(name) for name, _ in moments] in (["date"], ["date", "time"]):
        facts |= {name: (Heading.parse(name), cell) for name, cell in moments}
    return list(facts.values())


def _zone(facts: list[tuple[Heading, str]]) -> str | None:
    """The zone of a station's times. An offset wins over a name, since it holds in summer too."""
    stated = {simplified(heading.text): cell for heading, cell in facts}
    for key, minutes_each in (("utcoffsetseconds", 1 / 60), ("timezone", 60), ("utcoffset", 60)):
        if re.fullmatch(r"[-+]?\d+\.?\d*", stated.get(key, "")):
            minutes = round(float(stated[key]) * minutes_each)
            return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60}:{abs(minutes) % 60:02}"
    return stated.get("timezone")
