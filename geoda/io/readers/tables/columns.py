"""The columns of a table by name and role, and a tally of the rows that cannot be used."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from geoda.errors import InputError, note
from geoda.io.readers.base import Options
from geoda.io.readers.faults import blank_nines, blank_sentinels
from geoda.io.readers.numbers import distinct_cells, parse_numbers
from geoda.io.readers.tables.delimited import RawTable
from geoda.io.readers.tables.headings import columns_in_role, columns_named, with_date_parts
from geoda.units import cf_spelling

_NUMBER_AND_CODE = re.compile(r"([-+]\d{4}|\d{5,6})(,\w)+")  # as in NOAA's Integrated Surface Database
_WITH_UNIT = re.compile(r"([-+−]?\d[\d.,]*) ?((?![eEdD][-+]?\d)[^\d\s.,:+-].{0,20})")
_MEASURES = {"value", "error", "elevation", "pressure", "altitude", "height", "depth"}
_TRUE = {"true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", ""}
_FALSE = {"false", "f", "no", "n", "0", "0.0", "falsch", "faux"}


class TableColumns:
    """A table's columns by name or role. It remembers which were taken and which rows were faulty.

    A column is known by its position. `bad` and `rejected` have an entry for each row.
    """

    def __init__(self, table: RawTable, options: Options) -> None:
        self.table, self.options, self.headings = table, options, with_date_parts(table.headings)
        self.taken: set[int] = set()
        self.bad = np.zeros(len(table.frame), dtype=bool)
        self.rejected = np.zeros(len(table.frame), dtype=bool)  # by the provider, so not faults of the file
        self.faults: list[str] = []
        self.notes: list[str] = []  # losses that leave the rows usable
        missing = options.missing
        codes = None if missing is None else np.ravel(np.array(missing, dtype=object))
        self._missing_words = [] if codes is None else [str(code) for code in codes]
        numbers = pd.to_numeric(pd.Series(self._missing_words, dtype=object), errors="coerce")
        self.sentinels = None if codes is None else numbers.dropna().tolist()
        named = columns_named(self.headings, options.value or options.variable)
        for column, heading in enumerate(self.headings):
            if (column in named or heading.role in _MEASURES) and table.frame[column].dtype.kind == "O":
                self._lift_units(column)

    def _lift_units(self, column: int) -> None:
        """A unit that is typed beside the numbers, as in "408 m", moves into the heading."""
        heading, cells = self.headings[column], self.table.frame[column]
        if not _WITH_UNIT.fullmatch(str(next(iter(cells[:200].dropna()), "")).strip()):
            return
        parts = cells.astype(object).str.strip().str.extract(f"^{_WITH_UNIT.pattern}$")
        units = {cf_spelling(unit) for unit in parts[1].dropna().unique()}
        is_usual = parts[1].count() > cells.count() / 2
        # A lone letter is more likely a flag, unless the heading names that unit too.
        is_unit = heading.units or len(parts[1].dropna().iloc[0]) > 1 or units == {"m"}
        unit = units.pop() if len(units) == 1 else None
        if is_usual and is_unit and unit and cf_spelling(heading.units) in (None, unit):
            frame = self.table.frame.copy(deep=False)
            frame[column] = parts[0].astype(object).fillna(cells.astype(object))
            self.table = replace(self.table, frame=frame)
            self.headings[column] = replace(heading, note=heading.units or unit)

    def keep_rows(self, rows: np.ndarray) -> None:
        """Drop all but these rows. It must come before any row is flagged."""
        table = self.table
        self.table = replace(
            table,
            frame=table.frame[rows],
            line_numbers=table.line_numbers[rows],
            malformed=table.malformed[rows],
        )
        self.bad, self.rejected = self.bad[rows], self.rejected[rows]

    def listing(self, columns: list[int] | None = None) -> str:
        """The headings of these columns, or of all, for a message."""
        chosen = range(len(self.headings)) if columns is None else columns
        return ", ".join(repr(self.headings[i].text) for i in chosen)

    def take(self, role: str, name: str | None = None) -> int | None:
        """The column with this name, or else the free one that has the role."""
        if name is None:
            found = [i for i in columns_in_role(self.headings, role) if i not in self.taken]
        elif not (found := columns_named(self.headings, str(name))):
            raise InputError(f"{role}={name!r} is not a column; choose from {self.listing()}")
        frame = self.table.frame
        if any(not frame[i].equals(frame[found[0]]) for i in found[1:]):
            raise InputError(
                f"{self.listing(found)} could each be the {role}; rename one, or choose with {role}="
            )
        self.taken.update(found)
        if found and name is None:
            note(f"The column {self.listing(found[:1])} gives the {role.replace('_', ' ')}.")
        return found[0] if found else None

    def flag(self, rows: np.ndarray, reason: str, column: int | None = None) -> None:
        """Count rows as bad; each is counted under its first fault."""
        rows = rows & ~self.bad & ~self.rejected
        if not rows.any():
            return
        first = int(rows.argmax())
        cell = None if column is None else self.table.frame[column].iloc[first]
        shown = "" if pd.isna(cell) else f": {str(cell)[:40]!r}"
        place = f"{'line' if self.table.separator else 'position'} {self.table.line_numbers[first]}"
        self.faults.append(f"{rows.sum():,} with {reason} ({place}{shown})")
        self.bad |= rows

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Each row's index into a column's distinct texts, and those texts."""
        return distinct_cells(self.table.frame[column])

    def numbers(self, column: int, *, doubtful: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Values with sentinels as NaN, and where the text is unreadable."""
        table = self.table
        cells = table.frame[column]
        if cells.dtype.kind not in "fiu" and self._missing_words:
            cells = cells.mask(cells.isin(self._missing_words))
        if table.separator == "," and table.decimal != "," and cells.dtype.kind == "O":
            self._refuse_packed_codes(column)
        sure = self.options.decimal is not None or table.separator == ","
        try:
            values, unreadable = parse_numbers(cells, decimal=table.decimal, sure=sure)
        except InputError as error:
            raise InputError(f"in column {self.listing([column])}, {error}") from None
        blank_sentinels(values, self.sentinels, doubtful=doubtful)
        if doubtful and self.sentinels is None and self._fills_with_nines:
            blank_nines(values)
        if table.missing is not None and self.sentinels is None:
            values[values == table.missing] = np.nan
        values[table.malformed] = np.nan
        return values, unreadable

    @cached_property
    def _fills_with_nines(self) -> bool:
        """Whether several columns are so often 99, 999 or 9999 that these must be the codes for 'missing'."""
        numbers = self.table.frame[:2000].select_dtypes("number")
        counts = [(numbers == code).sum().to_numpy() for code in (99, 999, 9999)]
        often = np.array(counts) > max(1, len(numbers) / 5)
        return bool(often[1:].any() and often.sum() > 1)

    def _refuse_packed_codes(self, column: int) -> None:
        first = [str(cell) for cell in self.table.frame[column][:200].dropna()]
        if first and all(map(_NUMBER_AND_CODE.fullmatch, first)):
            raise InputError(
                f"in column {self.listing([column])}, {first[0]!r} looks like a scaled number and its "
                "quality code; split and scale it first, or give decimal=',' if the comma is a decimal mark"
            )

    def required_numbers(self, column: int, role: str) -> np.ndarray:
        """A column's numbers. Rows without one are flagged as lacking the `role`."""
        values, unreadable = self.numbers(column, doubtful=role in ("value", "error"))
        self.flag(unreadable, f"an unreadable {role}", column)
        self.flag(np.isnan(values), f"no {role}", column)
        return values

    def booleans(self, column: int) -> np.ndarray:
        """A column of truth values, in which an empty cell is true. Rows with other text are flagged."""
        index, cells = self.texts(column)
        true, false = (
            np.array([cell.lower() in words for cell in cells])[index] for words in (_TRUE, _FALSE)
        )
        self.flag(~true & ~false, f"neither true nor false under {self.listing([column])}", column)
        return true

    def is_numeric(self, column: int) -> bool:
        """Whether numbers outweigh other text in the column."""
        cells = self.table.frame[column]
        if cells.dtype.kind in "fiu":
            return bool(cells.notna().any())
        if cells.dtype.kind == "M":
            return False
        values, unreadable = parse_numbers(
            cells.dropna()[:1000], decimal=self.table.decimal or ".", sure=True
        )
        return bool(np.isfinite(values).sum() >= max(1, unreadable.sum()))
