"""The time zone of a table's rows."""

import re
from datetime import tzinfo

import numpy as np

from geoda.errors import InputError
from geoda.io.readers.tables.columns import Columns
from geoda.io.readers.tables.dates import find_zone
from geoda.io.readers.tables.headings import Heading
from geoda.io.readers.tables.numbers import simplified

_REMEDY = "name it, as in timezone='Europe/Paris' or 'UTC+1'"
_LOCAL = re.compile(r"local|ortszeit|eastern|central|mountain|pacific|(?<![a-z])(lst|lt|[abci]st)(?![a-z])")
_OWN_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d:?\d\d)$")


def row_zones(columns: Columns, chosen: list[int]) -> list[tuple[np.ndarray | None, tzinfo | None]]:
    """Groups of rows (None for all), each with the zone of its times that name none.

    It comes from the keyword, the heading, a column of zones, or the lines above the header.
    """
    if columns.options.timezone is not None:
        return [(None, _known(columns.options.timezone))]
    headings = [columns.headings[column] for column in chosen]
    # A column of zones beside "time (UTC)" only tells where the stations are.
    if not any(map(zone_of_heading, headings)) and (column := _column_of_zones(columns, chosen)) is not None:
        index, names = columns.texts(column)
        zones = {
            at: zone for at, name in enumerate(names) if (zone := find_zone(name) or find_zone(f"+{name}"))
        }
        if len(given := set(names) - {""}) == 1 or (given and not zones):
            return [(None, next(iter(zones.values())) if zones else _known(min(given)))]
        if zones:  # rows in no known zone get no time, and are flagged
            return [(index == at, zone) for at, zone in zones.items()]
    for heading in headings:
        if zone := zone_of_heading(heading):
            return [(None, zone)]
        is_local = _LOCAL.search(f"{heading.text} {heading.note}".lower())
        if is_local and columns.table.zone is None and not name_zones(columns, chosen):
            raise InputError(f"{heading.text!r} is in a local time zone; {_REMEDY}")
    stated = columns.table.zone
    return [(None, _known(stated) if stated and not name_zones(columns, chosen) else None)]


def zone_of_heading(heading: Heading) -> tzinfo | None:
    """The zone that a heading such as "time (CET)" or "time_utc" names."""
    return find_zone(heading.note) or find_zone(re.split(r"[ _]", heading.text)[-1])


def _column_of_zones(columns: Columns, chosen: list[int]) -> int | None:
    own = re.compile(simplified(columns.headings[chosen[-1]].name) + "(time)?zone(code)?")
    named = (heading.text for heading in columns.headings if own.fullmatch(simplified(heading.text)))
    return columns.take("timezone", next(named, None))


def name_zones(columns: Columns, chosen: list[int]) -> bool:
    """Whether the times carry their own zones."""
    return all(_OWN_ZONE.search(str(cell)) for cell in columns.table.frame[chosen[-1]].dropna()[:200])


def _known(name: str) -> tzinfo:
    if zone := find_zone(str(name)):
        return zone
    raise InputError(f"the time zone {name!r} is unknown or ambiguous; {_REMEDY}")
