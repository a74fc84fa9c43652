"""The latitudes and longitudes of a table, however their hemispheres are marked."""

import re

import numpy as np

from geoda.errors import InputError, note
from geoda.io.readers.faults import blank_sentinels
from geoda.io.readers.numbers import ANGLE, AXES, COMPASS, parse_angle, parse_numbers, simplified, spread
from geoda.io.readers.tables.columns import TableColumns
from geoda.io.readers.tables.headings import PLACE_WORDS, QUALIFIED, ROLES, Heading, by_preference, words

_SIGNS = {role: COMPASS[axis] for role, axis in AXES.items()}
_OTHER = {"latitude": "longitude", "longitude": "latitude"}
_POLARITY = {"plus": 1, "pos": 1, "positive": 1, "positiv": 1}
_POLARITY |= {"minus": -1, "neg": -1, "negative": -1, "negativ": -1}
_FILLER = re.compile(rf"{PLACE_WORDS}|is|are|for|and|or|to|if|of|greenwich|equator|values|de|[шд]|\d+")
_EDGE = re.compile(r"[ _.]([nsew]|north|south|east|west)$", re.IGNORECASE)
_SAME_PLACE = 0.01  # degrees


def read_degrees(columns: TableColumns, role: str) -> np.ndarray:
    """Each row's latitude or longitude in signed degrees. Rows without a possible one are flagged."""
    given = getattr(columns.options, role)
    found = [columns.take(role, given)] if isinstance(given, str) else _candidates(columns, role)
    found = [column for column in found if column is not None]
    if isinstance(given, float):
        # The caller puts the number in place, and warns if the table's own positions are far apart.
        columns.taken.update(found)
        own = _cells_in_degrees(columns, found[0], role, -1)[0] if found else np.nan
        return np.where(np.isnan(own), np.full(columns.bad.size, given), own)
    if not found:
        raise InputError(
            f"no column is the {role}; choose one with {role}=, from {columns.listing()}, or give a number"
        )
    columns.taken.add(column := found[0])
    values, unreadable, unclear = _signed(columns, column, role)
    for other in found[1:]:
        is_equal = columns.headings[other].ranked_role == columns.headings[column].ranked_role
        theirs = _signed(columns, other, role) if is_equal else _cells_in_degrees(columns, other, role, -1)
        if (np.abs((theirs[0] - values + 180) % 360 - 180) > _SAME_PLACE).any():
            doubt = f"{columns.listing([column, other])} could each be the {role}"
            if is_equal:
                raise InputError(f"{doubt}; rename one, or choose with {role}=")
            columns.notes.append(f"{doubt}, and the first is taken; choose with {role}=")
        elif is_equal:
            columns.taken.add(other)
    note(f"The {role} is in the column {columns.listing([column])}.")
    limit = 90 if role == "latitude" else 360
    columns.flag(unclear, f"an unclear hemisphere of {role}", column)
    columns.flag(unreadable, f"an unreadable {role}", column)
    columns.flag(np.isnan(values), f"no {role}", column)
    columns.flag(np.abs(values) > limit, f"a {role} beyond {limit} degrees", column)
    return values


def _candidates(columns: TableColumns, role: str) -> list[int]:
    """The columns with digits that are called just this, or failing those, all that mention it."""
    named = [i for i in by_preference(columns.headings, role) if i not in columns.taken]
    filled = [i for i in named if re.search(r"\d", "".join(map(str, columns.table.frame[i].dropna()[:200])))]
    limits = (ROLES[role].index(f"station{role}"), QUALIFIED)
    bare, usual = ([i for i in filled if columns.headings[i].ranked_role[1] < limit] for limit in limits)
    plain = bare or usual
    # Next to `lat`, `lat_n` and `lat_s` are a cell's edges.
    return [i for i in plain if not _EDGE.search(columns.headings[i].text)] or plain or filled or named[:1]


def _cells_in_degrees(
    columns: TableColumns, column: int, role: str, sign_of_o: int
) -> tuple[np.ndarray, np.ndarray]:
    """The angles as the cells alone give them, and where those are unreadable."""
    if columns.table.frame[column].dtype.kind in "fiu":
        values, unreadable = parse_numbers(columns.table.frame[column], decimal=None, sure=False)
    else:
        index, cells = columns.texts(column)
        values, unreadable = spread(
            [parse_angle(cell, AXES[role], sign_of_o) for cell in cells], cells, index
        )
    blank_sentinels(values, columns.sentinels)
    values[columns.table.malformed] = np.nan
    return values, unreadable


def _signed(columns: TableColumns, column: int, role: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Signed degrees, and the rows where they are unreadable and where their hemisphere is unclear.

    The hemisphere comes from a column of letters, else from letters in the cells, else from the heading.
    """
    marks = set()
    if columns.table.frame[column].dtype.kind not in "fiu":
        marks = {simplified(m[1] + m[6]) for m in map(ANGLE.fullmatch, columns.texts(column)[1]) if m}
        marks &= _SIGNS[role].keys()
    values, unreadable = _cells_in_degrees(columns, column, role, _sign_of_o(columns, column, marks))
    if simplified(columns.headings[column].note).startswith("rad"):
        values = np.degrees(values)
    values = _with_minutes(columns, column, values)
    unclear = np.zeros(values.size, dtype=bool)
    if (letters := _hemisphere_column(columns, column, role)) is not None:
        columns.taken.add(letters)
        index, cells = columns.texts(letters)
        cells = [simplified(cell) for cell in cells]
        signs = _SIGNS[role] | (
            {"o": _sign_of_o(columns, letters, set(cells))} if role == "longitude" else {}
        )
        sign, is_blank = (
            np.array(each)[index] for each in ([signs.get(c, 0) for c in cells], [not c for c in cells])
        )
        unclear = (sign >= 0) & np.where(values < 0, ~is_blank, (values > 0) & (sign == 0))
        values = np.where(sign < 0, -np.abs(values), values)
        note(f"The hemisphere of the {role} is in the column {columns.listing([letters])}.")
    elif not marks and _sign_of_heading(columns, column, role, values) < 0:
        values = -values
        note(f"{columns.listing([column])} counts away from the usual direction, so its sign is changed.")
    return values, unreadable, unclear


def _sign_of_o(columns: TableColumns, column: int, marks: set[str]) -> int:
    """O is the opposite of the column's other letter."""
    if "o" not in marks:
        return 0
    others = {_SIGNS["longitude"].get(mark, 0) for mark in marks} - {0}
    if len(others) != 1:
        raise InputError(
            f"in column {columns.listing([column])}, O may mean east (Ost) or west (ouest, oeste); "
            "write E or W instead"
        )
    return -others.pop()


def _heading_words(heading: Heading) -> list[str]:
    """A heading's words, with + and - spelled out and without those that spell degrees, minutes, seconds."""
    text = (
        heading.text if heading.note in heading.text else f"{heading.text} ({heading.note})"
    )  # a row of units
    text = re.sub(r"\+ ?/? ?-|±|\(s\)(?<=\w\(s\))(?<=[a-z]...)", " ", text)
    text = re.sub(r"\+(?:ve\b)?", " plus ", text)
    text = re.sub(r"(?<![^\W_])-(?:ve\b|(?=[^\W\d])|(?= (?:for|is|=)))|-(?= ?[)\],;/]|$)", " minus ", text)
    phrase = re.sub(r"\b(m|mm|min) s\b", "", " ".join(words(text)))
    return re.sub(
        r"\b(degrees?|deg|lat|long?)(?!s\b)(?=([nsew]|north|south|east|west)\b)", r"\1 ", phrase
    ).split()


def _sign_of_heading(columns: TableColumns, column: int, role: str, values: np.ndarray) -> int:
    """-1 if the heading says that its numbers count southward or westward, and otherwise 1."""
    said = _heading_words(columns.headings[column])
    # The letter of lat_s beside lon_s is no compass mark, since it cannot be one of both.
    other = getattr(columns.options, _OTHER[role])
    partners = [h for h in columns.headings if h.role == _OTHER[role] or other in (h.text, h.name)]
    shared = {word for heading in partners for word in _heading_words(heading)} - _POLARITY.keys()
    # Outside brackets, these letters name a model's points rather than zuid and vest.
    shared |= {"v", "z"} - set(words(columns.headings[column].note))
    said = [word for word in said if word not in shared or word in ROLES[role]]
    marks = [_SIGNS[role][word] for word in said if word in _SIGNS[role]]
    polarities = [_POLARITY[word] for word in said if word in _POLARITY]
    if len(marks) == len(polarities):  # "west negative", "+N -S"
        signs = {mark * polarity for mark, polarity in zip(marks, polarities, strict=True)}
    elif len(set(marks)) > 1:  # "N/S" only says which axis it is
        signs = {0} if polarities else {1}
    else:
        signs = {mark * polarity for mark in marks for polarity in polarities or [1]}
    if signs <= {1}:
        return 1
    known = (*_SIGNS[role], *_POLARITY, *ROLES[role])
    is_plain = all(word in known or _FILLER.fullmatch(word) for word in said)
    if signs == {-1} and is_plain and (polarities or not (values < 0).any()):
        return -1
    negative = "south" if role == "latitude" else "west"
    if 0 in marks:
        doubt = "has an O, which may mean east (Ost) or west (ouest, oeste)"
    else:
        doubt = "has negative values" if is_plain and signs == {-1} else f"mentions {negative}"
    raise InputError(
        f"{columns.listing([column])} {doubt}, so its sign is unclear; rename it {role!r} if {negative} is "
        f"negative, or '{role} ({negative} positive)'"
    )


def _stem(heading: Heading) -> str:
    """The heading as `simplified` spells it, without its word for degrees."""
    return re.sub("deg(ree)?s?|grad|d$", "", simplified(heading.text))


def _with_minutes(columns: TableColumns, column: int, values: np.ndarray) -> np.ndarray:
    """Whole degrees may have their minutes and seconds in the next columns, as lat_deg has in lat_min."""
    stem = _stem(columns.headings[column])
    # Beside lat_max, lat_min is a minimum.
    if (values % 1 > 0).any() or any(_stem(heading) == f"{stem}max" for heading in columns.headings):
        return values
    for step, unit in enumerate(("m(in(ute[sn]?|s)?)?", "s(ec(ond)?s?)?"), start=1):
        names = [simplified(heading.text) for heading in columns.headings[column + step :][:1]]
        if not names or not re.fullmatch(f"({stem})?{unit}" if step > 1 else stem + unit, names[0]):
            break
        part = columns.numbers(column + step)[0]
        values = values + np.copysign(np.where((part >= 0) & (part <= 60), part, np.nan) / 60**step, values)
        columns.taken.add(column + step)
        note(f"{columns.listing([column + step])} is added to the degrees in {columns.listing([column])}.")
    return values


def _hemisphere_column(columns: TableColumns, column: int, role: str) -> int | None:
    """A column of compass marks that is named for them, or mentions the role."""
    pair = "ns|sn" if role == "latitude" else "e[wo]|[wo]e|ow|wo"
    # The whole name must fit, since "relative wind direction" has "lat", "dir" and compass marks too.
    own = "|".join([*ROLES[role], re.escape(_stem(columns.headings[column]))])
    named = re.compile(
        rf"({pair})(ind(icator)?)?\d?|hem[a-z]*\d?|({PLACE_WORDS})*({own})(hem|dir|ref|sign|ind|{pair}).*"
    )
    for at, heading in enumerate(columns.headings):
        cells = columns.table.frame[at]
        if at == column or cells.dtype.kind in "fiuM":
            continue
        # Without a name, as in NMEA sentences, the letters follow their numbers.
        is_named = named.fullmatch(simplified(heading.text)) or heading.role == role
        if (is_named or (at == column + 1 and not heading.text)) and any(
            simplified(cell) in _SIGNS[role] for cell in columns.texts(at)[1]
        ):
            return at
    return None
