"""What a column's heading says: a name, perhaps units, and often the column's role."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from geoda.io.readers.numbers import LONGEST_CELL, TYPOGRAPHY, simplified
from geoda.units import cf_spelling

# By role, the usual names in order of preference, as `simplified` spells them.
ROLES = {
    role: tuple(names.split())
    for role, names in {
        "latitude": "latitude lat lats latitud latitudine breite breitengrad breedtegraad "
        "stationlatitude stationlat obslat latdd geobreite decimallatitude",
        "longitude": "longitude lon long lng lons longitud longitudine lange laenge langengrad lengtegraad "
        "stationlongitude stationlon obslon londd longdd geolange geolaenge decimallongitude",
        "time": "time datetime timestamp validtime obstime observationtime timeutc datetimeutc utctime utc "
        "valid unixtime epoch datestring zeit uhrzeit heure hora tijd ora localtime dtg hhmm",
        "date": "date obsdate dateutc datum messdatum fecha yyyymmdd aaaammjj",
        "year": "year yyyy yr yy jahr annee ano",
        "month": "month mon mo monat mois mes",
        "day": "day dd dy tag jour dia",
        "day_of_year": "dayofyear doy yday",
        "hour": "hour hh hr stunde",
        "minute": "minute",
        "second": "second seconds",
        "timezone": "timezone tz utcoffset tzcd",
        "value": "value obsvalue observation samplemeasurement resultmeasure resultmeasurevalue",
        "error": "error err obserror obserr sigma uncertainty",
        "pressure": "pressure pres press plev pressurelevel ctdprs",
        "altitude": "altitude alt",
        "height": "height",
        "depth": "depth",
        "level_index": "levelindex",
        "good": "good",
        "use": "use",
        "units": "units unit unitsofmeasure unitofmeasure resultmeasureunit resultmeasuremeasureunitcode",
        "variable": "variable parameter",
        "station": "station stationid stationcode stationnumber stationno stationsid stid stn stnid siteid "
        "sitecode site wmo wmoid wigosid icao callsign platform platformid buoy buoyid stationname "
        "stationsname sitename estacion numposte name",
        "elevation": "elevation elev stationelevation stationelev siteelevation groundelevation "
        "surfaceelevation surfacealtitude stationaltitude stationheight stationshohe stationshoehe "
        "hohe hoehe",
        "label": "id code",
        "ancillary": "index obs flag qc qcflag quality",
    }.items()
}
_ROLE_OF = {name: role for role, names in ROLES.items() for name in names}
QUALIFIED = 100  # the rank of a heading that says more than its role, such as "Site Latitude"
_SITE = "site|station|stn|sta|monitor|tower"
_SAMPLE = "sampl(?:e|ing)|obs|observ(?:ation|ed)|measure(?:ment|d)|sensor|instrument|inlet|intake|gps|of"
_WHEN = f"{_SAMPLE}|acq|acquisition|collection|valid|iso|utc|gmt|local|lst|[ecmp][sd]t|ces?t|mes?z"
# What may stand before or after a position's name without changing its meaning.
PLACE_WORDS = (
    f"{_SITE}|{_SAMPLE}|buoy|ship|platform|position|geo(?:gr|graphic|graphische|grafische)?|wgs(?:84)?|84|in"
    "|dec(?:imal)?|dd|deg(?:ree)?s?|grad(?:os|i)?|degres"
)
_PATTERNS = [
    (role, re.compile(f"(?:{others})*(?:{names})(?:{others})*"))
    for role, names, others in (
        ("latitude", "|".join(ROLES["latitude"]), PLACE_WORDS),
        ("longitude", "|".join(ROLES["longitude"]), PLACE_WORDS),
        ("time", "time|datetime|timestamp", _WHEN),
        ("date", "date", _WHEN),
        ("pressure", "pres|press|pressure", f"{_SAMPLE}|air|sea|seawater|ctd"),
        ("altitude", "altitude|alt", f"{_SAMPLE}|aircraft|flight"),
        ("height", "height", _SAMPLE),
        ("depth", "depth", f"{_SAMPLE}|ctd|nominal"),
        ("elevation", "elevation|elev|altitude|alt|height", f"{_SITE}|ground|terrain|of"),
        ("station", "[a-z]{0,8}(?:site|station)(?:id|code|name)|aeronetsite", "$^"),
    )
]
_POSITION_WORDS = {
    "latitude": re.compile(r"latitud|\blat\b"),
    "longitude": re.compile(
        r"longitud(?!inal)|\b(lon|lng)\b|\blong\b(?! (?!deg|dd|dec|va\b|[ewo]\b|west|east))"
    ),
}
# Words that make a column something about the position, rather than the position.
_ABOUT_POSITION = re.compile(
    r"\b(err(or)?|unc|uncertainty|std|sd|sigma|accuracy|precision|res|resolution|flag|qc|quality|index|idx"
    r"|bnds|bounds|bin|band|delta|diff|offset|displacement|min|minutes|max|sec|seconds|hem\w*|dir|direction"
    r"|ref|units?|rot|rotated|grid|(geo)?mag(netic)?|ecliptic|solar|sun)\b"
)
_DATUM = re.compile(
    r"(?:(?<![a-z])|(?<=m))(?:(a\.?m?\.?s\.?l|msl|above[ _](?:mean[ _])?sea(?:[ _]level)?|[uü]\.? ?nh?n)"
    r"|a\.?g\.?l|above[ _]ground(?:[ _]level)?)(?![a-z])\.?",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"(.+?)[\s_]*[(\[{](.*)[)\]}]")
_SPELLED_OUT = re.compile(r"(.+?)(?:\s+in\s+|\s*/\s*|,\s*|\s*(?=[°º%]))(\S.*)")
_SUFFIX = re.compile(
    r"(.+?)[\s_.]+(deg(?:rees?)?(?:[ _]?(?:[cfknesw]|north|east|south|west))?|[cfk]|celsius|kelvin|fahrenheit"
    r"|[hk]?pa|mb|mbar|dbar|k?m|cm|mm|ft|pp[mbt]v?|psu|kts?|knots|mph|m/s|rad|radians|north|east|south|west)",
    re.IGNORECASE,
)


def words(text: str) -> list[str]:
    """The words and numbers of a text, simplified. A capital after a small letter starts a new word."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|['’]s\b", " ", unicodedata.normalize("NFC", text))
    return [simplified(word) for word in re.findall(r"[^\W\d_]+|\d+", spaced)]


@dataclass(frozen=True)
class Heading:
    """The heading of one column."""

    text: str  # as written
    name: str  # without the note
    note: str = ""  # what stands where units would: "degC", but also "UTC" or "2 m"

    @classmethod
    def parse(cls, text: str) -> "Heading":
        """The heading in a text such as "Temp (degC)", "temp_K" or "height in m"."""
        text = " ".join(text.translate(TYPOGRAPHY).split())
        text = text[1:-1] if len(text) > 2 and text[0] == text[-1] == "'" else text
        if len(text) > LONGEST_CELL:
            return cls(text, text)
        if match := _BRACKETED.fullmatch(text):
            return cls(text, match[1], match[2].strip())
        if (match := _SUFFIX.fullmatch(text)) and not re.search(r"([\s_]\d+|\sin|[,/])$", match[1]):
            return cls(text, match[1], match[2])
        match = _SPELLED_OUT.fullmatch(text)
        if match and (match[2][0] in "°º" or cf_spelling(match[2])):
            return cls(text, match[1], match[2])
        return cls(text, text)

    @cached_property
    def ranked_role(self) -> tuple[str | None, int]:
        """The column's role, and a rank that is lower for more usual names."""
        if len(self.text) > LONGEST_CELL:
            return None, 0
        if datum := _DATUM.search(self.text):
            rest = re.sub(r"[(\[]\W*[)\]]", "", _DATUM.sub("", self.text)).strip(" _")
            role, rank = Heading.parse(rest).ranked_role
            if role in ("altitude", "height"):
                return "altitude" if datum[1] else "height", rank
            return (role, rank) if role == "elevation" and datum[1] else (None, 0)
        names = simplified(self.text), simplified(self.name)
        if role := _ROLE_OF.get(names[0]) or _ROLE_OF.get(names[1]):
            return role, min(ROLES[role].index(name) for name in names if name in ROLES[role])
        for role, pattern in _PATTERNS:
            if pattern.fullmatch(names[1]):
                return role, QUALIFIED - (role in ("time", "date") and bool(re.search("utc|gmt", names[0])))
        phrase = " ".join(words(self.text))
        named = [role for role, pattern in _POSITION_WORDS.items() if pattern.search(phrase)]
        is_statement = re.search(r"\d[.,]\d|[:=] ?-?\d", self.text) or phrase.count(" ") > 7
        if len(named) == 1 and not is_statement and not _ABOUT_POSITION.search(" ".join(words(self.name))):
            return named[0], QUALIFIED
        return None, 0

    @property
    def role(self) -> str | None:
        """Which of `ROLES` the column has, if any."""
        return self.ranked_role[0]

    @property
    def length_units(self) -> str:
        """The note without a datum such as "a.s.l."; metres if nothing else is said."""
        return _DATUM.sub("", self.note).strip(" _,") or "m"

    @property
    def units(self) -> str | None:
        """The note, if it is a unit."""
        # UDUNITS would read the "2 m" of "temperature (2 m)" as a unit.
        is_a_place = re.match(r"\d+(\.\d+)?\s*(?!e[-+]?\d)[A-Za-z]|\d{2,}$|[2-9]$", self.note)
        return self.note if self.note.strip("-") and not is_a_place and cf_spelling(self.note) else None


def with_date_parts(headings: Sequence[Heading]) -> list[Heading]:
    """'MM' is the month next to a year or a day, and the minute after an hour."""
    found = list(headings)
    for at, heading in enumerate(headings[1:], start=1):
        name, before = simplified(heading.text), headings[at - 1].role
        if before == "hour" and name in ("mm", "mn", "mi", "min"):
            found[at] = Heading(heading.text, "minute")
        elif before in ("year", "day") and name == "mm":
            found[at] = Heading(heading.text, "month")
    return found


def columns_named(headings: Sequence[Heading], wanted: str) -> list[int]:
    """The columns that match best: as written, then without units, then in any case and punctuation."""
    wanted, loosely = " ".join(wanted.split()), simplified(wanted)
    matches = (
        [h.text == wanted for h in headings],
        [h.name == wanted for h in headings],
        [bool(loosely) and loosely in (simplified(h.text), simplified(h.name)) for h in headings],
    )
    return next(([i for i, hit in enumerate(hits) if hit] for hits in matches if any(hits)), [])


def by_preference(headings: Sequence[Heading], role: str) -> list[int]:
    """All the columns that have the role, with the most usual names first."""
    found = [i for i, heading in enumerate(headings) if heading.role == role]
    return sorted(found, key=lambda i: headings[i].ranked_role[1])


def columns_in_role(headings: Sequence[Heading], role: str) -> list[int]:
    """The columns that bear the most usual of the role's names present."""
    found = by_preference(headings, role)
    return [i for i in found if headings[i].ranked_role == headings[found[0]].ranked_role]
