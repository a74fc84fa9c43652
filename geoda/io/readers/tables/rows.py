"""Makes the lines under a header into rows of equal width. Only irregular lines are handled singly."""

import re
from typing import NamedTuple

import numpy as np

from geoda.io.readers.tables.header import LINES_PER_ROW, split_aligned, split_row

_SPACED_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")
_SPACED_HEMISPHERE = re.compile(r"(?<=[\d°]) (?=[NSEW](\s|$))")
_PHRASE = re.compile(r"[^\W\d]{2}:? +\w|^\W{3}|^END(_|$)")
_NEWLINE, _TAB, _SPACE, _QUOTE = b'\n\t "'


class Rows(NamedTuple):
    data: bytes  # UTF-8, without comments and empty lines
    lines: np.ndarray  # the line of the body on which each row starts
    counts: np.ndarray  # the cells that each came with


class Body:
    """The lines under the header."""

    def __init__(self, text: str, header: str, separator: str, width: int) -> None:
        self.data = (text if text.endswith("\n") else text + "\n").encode(errors="replace")
        self.header, self.separator, self.width = header, separator, width
        self.output_separator = separator if separator.isascii() and separator != " " else "\t"
        self.starts = _line_starts(self.data)

    def rows(self, *, every_line: bool) -> Rows:
        data, starts = self.data, self.starts
        if self.separator == " ":
            data = _tabs_for_spaces(data)
            starts = _line_starts(data)
        counts, irregular = self._survey(data, starts)
        irregular |= every_line or not self.separator.isascii()
        keep = np.ones(counts.size, dtype=bool)
        pieces, done = [], 0
        for at in np.flatnonzero(irregular).tolist():
            if at < done:
                continue
            cells, length = self._cells(at)
            pieces.append(data[starts[done] : starts[at]])
            done = at + length
            keep[at:done] = False
            filled = [i for i, cell in enumerate(cells) if cell.strip()]
            # A lone phrase is a caption or a footnote.
            is_rule = all(re.fullmatch(r"[-=: ]{3,}", cells[i]) for i in filled)
            if not is_rule and not (filled == [0] and _PHRASE.search(cells[0])):
                keep[at] = True
                counts[at] = max(min(len(cells), self.width), filled[-1] + 1)
                pieces.append(self._joined(cells if counts[at] <= self.width else cells[:1]))
        kept = np.flatnonzero(keep)
        return Rows(b"".join([*pieces, data[starts[done] :]]), kept, counts[kept])

    def _survey(self, data: bytes, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells on each line, and whether the line needs a closer look."""
        codes, separator = np.frombuffer(data, np.uint8), ord(self.output_separator)
        cuts, first = np.flatnonzero(codes == separator), codes[starts[:-1]]
        irregular = np.isin(first, [ord("#"), _SPACE, _NEWLINE, separator])
        irregular[0] = True  # where a ruled line would be
        if self.separator == " ":
            for mark in filter(data.__contains__, b'"(['):
                irregular |= np.diff(np.searchsorted(np.flatnonzero(codes == mark), starts)) > 0
        elif _QUOTE in data:
            quotes = np.flatnonzero(codes == _QUOTE)
            before_line = np.searchsorted(quotes, starts)
            irregular |= np.diff(before_line) % 2 == 1
            irregular |= (first == _QUOTE) & (codes.take(starts[:-1] + 1, mode="clip") == _QUOTE)
            earlier = np.repeat(before_line[:-1], np.diff(np.searchsorted(cuts, starts)))
            cuts = cuts[(np.searchsorted(quotes, cuts) - earlier) % 2 == 0]
        repeats = re.finditer(re.escape(self.header.encode(errors="replace")), self.data)
        irregular[np.searchsorted(self.starts, [match.start() for match in repeats], "right") - 1] = True
        counts = np.diff(np.searchsorted(cuts, starts)) + 1
        if cuts.size:  # a spreadsheet pads its footnotes with separators
            first_cut = cuts.take(np.searchsorted(cuts, starts[:-1]), mode="clip")
            irregular |= (starts[1:] - first_cut == counts) & (counts > 2)
        return counts, irregular | (counts != self.width)

    def _lines(self, at: int, count: int) -> list[str]:
        end = self.starts[min(at + count, self.starts.size - 1)]
        return self.data[self.starts[at] : end - 1].decode().split("\n")

    def _cells(self, at: int) -> tuple[list[str], int]:
        """A row's cells and how many lines it takes. Comments and repeated headers have no cells."""
        [line] = lines = self._lines(at, 1)
        if line == self.header or (line.lstrip().startswith("#") and not line.lstrip().startswith("#N/A")):
            return [], 1
        cells, length = split_row(self._lines(at, LINES_PER_ROW) if '"' in line else lines, 0, self.separator)
        if self.separator == " " and len(cells) > self.width:
            cells = split_row([_SPACED_HEMISPHERE.sub("", _SPACED_CLOCK.sub("T", line))], 0, " ")[0]
            if len(cells) > self.width and len(aligned := split_aligned(line)) == self.width:
                return aligned, 1  # a name such as New York
        if length > 1 and len(cells) != self.width:  # two stray quotes must not swallow the rows between
            return line.split(self.separator), 1
        return cells, length

    def _joined(self, cells: list[str]) -> bytes:
        separator = self.output_separator
        quoted = [
            '"' + cell.replace('"', '""') + '"' if '"' in cell or "\n" in cell or separator in cell else cell
            for cell in cells[: self.width]
        ]
        return (separator.join(quoted) + separator * (self.width - len(quoted)) + "\n").encode()


def _line_starts(data: bytes) -> np.ndarray:
    """Where each line starts, and last where the data end."""
    return np.concatenate([[0], np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE) + 1])


def _tabs_for_spaces(data: bytes) -> bytes:
    """One tab for each run of blanks between two cells."""
    codes = np.frombuffer(data.replace(b" ", b"\t"), np.uint8)
    following = np.roll(codes, -1)
    codes = codes[(codes != _TAB) | ((following != _TAB) & (following != _NEWLINE))]
    return codes.tobytes().replace(b"\n\t", b"\n").removeprefix(b"\t")
