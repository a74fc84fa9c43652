"""The messages of a BUFR file, decoded by ecCodes, as elements in their stored order.

BUFR gives an element its meaning by what precedes it: a pressure, a depth or a sensor's height holds for all
that follows, until it is given again. So elements are known here by their *positions* in the message.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from geoda.errors import InputError

_OLD_SUFFIXES = {"At2M": 2.0, "At10M": 10.0}  # older templates put the sensor's height in the name
# METAR's and the buoys' templates have elements of their own for what others report.
SYNONYMS = {
    "temperature": "airTemperature",
    "seaSurfaceTemperature": "oceanographicWaterTemperature",
    "seaSurfaceSalinity": "salinity",
}


def height_in_name(name: str) -> tuple[str, float]:
    """The name that most templates give an element, and the height in m that an older name states."""
    for suffix, height in _OLD_SUFFIXES.items():
        if name.endswith(suffix):
            return name.removesuffix(suffix), height
    return SYNONYMS.get(name, name), np.nan


def messages(path: Path) -> Iterator["Message"]:
    """Each message in turn, valid until the next one is taken."""
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"it is BUFR, which needs geoda's bufr extra: pip install eccodes ({error})"
        ) from error
    with path.open("rb") as file:
        try:
            while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
                try:
                    yield Message(eccodes, handle)
                finally:
                    eccodes.codes_release(handle)
        except eccodes.CodesInternalError as error:
            raise InputError(f"its BUFR is truncated or damaged ({error}); copy it again") from None


class Message:
    """One message, whose subsets are reports.

    Values are on (position, width). Uncompressed subsets follow each other, so the width is 1. Compressed
    ones share their positions, so the width is their number. The position -1 stands for 'none'.
    """

    def __init__(self, eccodes: Any, handle: Any) -> None:
        self._codes, self._handle = eccodes, handle
        self.category: int = eccodes.codes_get(handle, "dataCategory")
        self.reports: int = eccodes.codes_get(handle, "numberOfSubsets")
        self.width = self.reports if eccodes.codes_get(handle, "compressedData") else 1
        self.keys: list[str] = []
        self.by_name: dict[str, list[int]] = defaultdict(list)
        self._with_attributes: set[str] = set()
        self._starts = [0]

    def unpack(self) -> bool:
        """Decode the data. False if they are damaged, or need a centre's own tables."""
        codes = self._codes
        try:
            codes.codes_set(self._handle, "unpack", 1)
        except codes.CodesInternalError:
            return False
        iterator = codes.codes_bufr_keys_iterator_new(self._handle)
        try:
            while codes.codes_bufr_keys_iterator_next(iterator):
                key = codes.codes_bufr_keys_iterator_get_name(iterator)
                if key == "subsetNumber":
                    self._starts.append(len(self.keys))
                elif "->" in key:
                    self._with_attributes.add(key)
                elif key.startswith("#"):
                    self.by_name[height_in_name(key.rpartition("#")[2])[0]].append(len(self.keys))
                    self.keys.append(key)
        finally:
            codes.codes_bufr_keys_iterator_delete(iterator)
        self._starts.append(len(self.keys))
        return True

    def positions(self, *names: str) -> np.ndarray:
        """Where any of the named elements stand in the message, in order."""
        return np.array(sorted(at for name in names for at in self.by_name.get(name, ())), dtype=int)

    def start(self, at: np.ndarray) -> np.ndarray:
        """The first position of the report that holds each."""
        return np.asarray(np.take(self._starts, np.searchsorted(self._starts, at, "right") - 1))

    def before(self, at: np.ndarray, among: np.ndarray) -> np.ndarray:
        """For each, the last position of `among` up to it in the same report."""
        found = np.append(among, -1)[np.searchsorted(among, at, "right") - 1]
        return np.where(found >= self.start(at), found, -1)

    def after(self, at: np.ndarray, among: np.ndarray, within: float = np.inf) -> np.ndarray:
        """For each, the first position of `among` from it on in the same report, at most `within` further."""
        found = np.append(among, -1)[np.searchsorted(among, at)]
        return np.where((at >= 0) & (found - at <= within) & (self.start(found) <= at), found, -1)

    def in_force(self, at: np.ndarray, *names: str) -> np.ndarray:
        """The values that were last given to any of the named elements."""
        return self.numbers(self.before(at, self.positions(*names)))

    def of_report(self, at: np.ndarray, *names: str) -> np.ndarray:
        """The report's first value of the first of the named elements that has one."""
        values = np.full((len(at), self.width), np.nan)
        for name in filter(self.by_name.__contains__, names):
            first = self.numbers(self.after(self.start(at), self.positions(name)))
            values = np.where(np.isnan(values), first, values)
        return values

    def numbers(self, at: np.ndarray, attribute: str = "") -> np.ndarray:
        """The values at these positions as float64, with NaN for what is missing or is text.

        With an `attribute`, such as "->associatedField", they are that attribute's.
        """
        distinct, index = np.unique(at, return_inverse=True)
        values = np.full((len(distinct), self.width), np.nan)
        for row, position in enumerate(distinct.tolist()):
            if position < 0 or (attribute and self.keys[position] + attribute not in self._with_attributes):
                continue
            stored = self._codes.codes_get_array(self._handle, self.keys[position] + attribute)
            if isinstance(stored, np.ndarray) and stored.dtype.kind in "fi":
                values[row] = stored
        missing = (self._codes.CODES_MISSING_DOUBLE, self._codes.CODES_MISSING_LONG)
        return np.where((values == missing[0]) | (values == missing[1]), np.nan, values)[index]

    def texts(self, at: np.ndarray, name: str) -> np.ndarray:
        """The report's first value of an element, as text that is empty where it is missing."""
        distinct, index = np.unique(self.after(self.start(at), self.positions(name)), return_inverse=True)
        texts = np.full((len(distinct), self.width), "", dtype=object)
        for row in np.flatnonzero(distinct >= 0):
            try:
                stored = self._codes.codes_get_array(self._handle, self.keys[distinct[row]])
            except UnicodeError:
                continue
            missing = self._codes.CODES_MISSING_LONG
            texts[row] = ["" if each == missing else str(each).strip(" \0\ufffd") for each in stored]
        return texts[index]

    def name(self, position: int) -> str:
        """The name of the element at a position, as its template spells it."""
        return self.keys[position].rpartition("#")[2]

    def units(self, position: int) -> str:
        """The units of the element at a position, as ecCodes spells them."""
        return str(self._codes.codes_get(self._handle, f"{self.keys[position]}->units"))
