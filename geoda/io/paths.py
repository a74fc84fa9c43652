"""From what the user names to files that exist, are whole, and are of a known kind."""

import glob
import math
import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import Any, BinaryIO, Literal

from geoda.errors import InputError, MissingFileError

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]
NestedPaths = PathLike | Iterable[Paths]
FileKind = Literal["netcdf", "grib", "bufr", "zarr", "excel", "parquet", "text", "unknown"]

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_GRIB = re.compile(rb"GRIB(?:...\x01|..[\x00-\x14\xd1\xff]\x02)", re.DOTALL)
_BUFR = re.compile(rb"BUFR...[\x02-\x04]", re.DOTALL)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff", b"\x00\x00\xfe\xff", b"\xef\xbb\xbf")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_CLASSIC_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def entries(paths: NestedPaths) -> list[Any]:
    """The items of a list, or a lone name as a list of one."""
    if isinstance(paths, Mapping):  # whose keys would be taken for files
        raise InputError(
            f"expected a path, a pattern or a list of them, found {type(paths).__name__}. An ensemble or a "
            "set in memory needs no opening; pass other observations as a DataFrame, from .to_dataframe()"
        )
    return list(paths) if is_list(paths) else [paths]  # type: ignore[arg-type]


def is_list(entry: object) -> bool:
    """Whether an entry holds several names, rather than being one."""
    return isinstance(entry, Iterable) and not isinstance(entry, str | bytes)


def expand_paths(paths: Paths) -> list[Path]:
    """The files meant by a name, a glob pattern or a list of these, in the order given.

    A name that exists is taken literally. A pattern's matches are sorted with numbers by value.
    """
    names = entries(paths)
    if not names:
        raise MissingFileError("the list of files is empty; give a path, a pattern or a list of them")
    found: list[Path] = []
    for name in names:
        if not isinstance(name, str | os.PathLike):
            raise InputError(f"expected a path, a pattern or a list of them, found {type(name).__name__}")
        text = os.path.expanduser(name)
        if os.path.exists(text):
            found.append(Path(text))
        elif matches := _matches(text):
            found.extend(map(Path, sorted(matches, key=_natural_order)))
        else:
            problem = "no file matches" if re.search(r"[*?]", text) else "no such file:"
            where = "" if os.path.isabs(text) else f" (the working directory is {os.getcwd()})"
            raise MissingFileError(f"{problem} {text!r}; check the path{where}")
    return found


def _matches(pattern: str) -> list[str]:
    # Brackets may belong to a folder's name, as in "run[2]/mem*.nc".
    return glob.glob(pattern, recursive=True) or glob.glob(pattern.replace("[", "[[]"), recursive=True)


def _natural_order(name: str) -> tuple[list[str | int], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))], name


def unused_name(name: object, taken: Iterable[object], *, any_case: bool = False) -> str:
    """The first of `name`, `name_2`, `name_3` and so on that is not taken, for a file or a variable.

    With `any_case`, names that differ only in case count as one, as on some file systems and in CF.
    """
    fold = str.casefold if any_case else str
    used = {fold(str(each)) for each in taken}
    candidates = chain([str(name)], (f"{name}_{number}" for number in count(2)))
    return next(each for each in candidates if fold(each) not in used)


def file_kind(path: PathLike) -> FileKind:
    """What a file holds, judged by its content. HDF5 counts as NetCDF."""
    path = Path(path)
    if path.is_dir():
        is_store = any((path / marker).exists() for marker in ("zarr.json", ".zgroup", ".zmetadata"))
        return "zarr" if is_store else "unknown"
    with _open(path) as file:
        head, rest = file.read(4096), file.read(2**16)
        if head.startswith(_CLASSIC) or _hdf5_start(file) is not None:
            return "netcdf"
    if _GRIB.search(head + rest):  # bulletins put a header before the first message
        return "grib"
    if _BUFR.search(head):
        return "bufr"
    if head.startswith(b"PAR1") and not _is_text(head[:16]):
        return "parquet"
    if head.startswith(_OLD_EXCEL) or (head.startswith(b"PK") and _holds_a_workbook(path)):
        return "excel"
    return "text" if head and _is_text(head) else "unknown"


def _holds_a_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            is_open_document = "mimetype" in names and b"spreadsheet" in archive.read("mimetype")
            return is_open_document or any(name.startswith("xl/workbook.") for name in names)
    except zipfile.BadZipFile:
        return False


def _is_text(head: bytes) -> bool:
    unpadded = head.rstrip(b"\0") or head
    if head.startswith(_BYTE_ORDER_MARKS) or len(_CONTROL.findall(unpadded)) < 0.02 * len(unpadded):
        return True
    # UTF-16 without a mark: every other byte of Latin text is zero.
    halves = head[0::2], head[1::2]
    return any(
        high.count(0) > 0.7 * len(high) and len(_CONTROL.findall(low)) < 0.05 * len(low)
        for high, low in (halves, halves[::-1])
    )


def require_whole(path: PathLike) -> None:
    """Raise InputError for an empty file, and for a NetCDF or GRIB file that was cut short.

    The NetCDF library reads the missing part of a classic file as zeros, without complaint.
    """
    path = Path(path)
    if path.is_dir():
        return
    remedy = "copy or download it again"
    with _open(path) as file:
        size = os.fstat(file.fileno()).st_size
        if size == 0:
            raise InputError(f"{path} is empty (0 bytes); {remedy}")
        head = file.read(4096)
        try:
            if head.startswith(_CLASSIC):
                expected = _ClassicHeader(file, size).file_size()
            elif (start := _hdf5_start(file)) is not None:
                expected = _hdf5_size(file, start)
            elif _GRIB.search(head) and not _ends_like_grib(file, size):
                raise InputError(f"{path} is truncated: its last GRIB message has no end; {remedy}")
            else:
                return
        except (EOFError, LookupError):
            raise InputError(f"{path} is truncated or damaged within its header; {remedy}") from None
    if size < expected:
        raise InputError(f"{path} is truncated: it should have {expected:,} bytes and has {size:,}; {remedy}")


@contextmanager
def reading(path: Path, name: str | None = None) -> Iterator[None]:
    """Explain a failed read of the variable `name`, from a file or store that was opened earlier."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise MissingFileError(
            f"{path} was there when it was opened but is not now. "
            "On a cluster, every worker must see it under this path."
        ) from None
    except (OSError, RuntimeError, ValueError) as error:
        what = path if name is None else f"{name!r} from {path}"
        kind = "store" if path.is_dir() else "file"
        raise InputError(f"Cannot read {what} ({error}). The {kind} is damaged; copy it again.") from error


def _open(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except FileNotFoundError:
        raise MissingFileError(f"no such file: {str(path)!r}; check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _ends_like_grib(file: BinaryIO, size: int) -> bool:
    file.seek(max(0, size - 65536))
    return b"7777" in file.read().rstrip(b"\0")[-32:]  # padding or a bulletin's trailer may follow


def _hdf5_start(file: BinaryIO) -> int | None:
    """The superblock lies at 0, or after a user block of 512 bytes times a power of two."""
    for start in (0, *(512 << n for n in range(8))):
        file.seek(start)
        if file.read(8) == _HDF5:
            return start
    return None


def _hdf5_size(file: BinaryIO, start: int) -> int:
    """The superblock's end-of-file address, the third of its addresses."""
    file.seek(start)
    block = file.read(128)
    version = block[8]
    width, first = (block[13], 24 + 4 * version) if version < 2 else (block[9], 12)
    if len(block) < first + 3 * width:
        raise EOFError
    return int.from_bytes(block[first + 2 * width : first + 3 * width], "little")


class _ClassicHeader:
    """Walks a classic header (CDF-1, 2 or 5) for the variables' offsets, which no library exposes."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        file.seek(3)
        version = file.read(1)[0]
        self.file, self.size = file, size
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def file_size(self) -> int:
        records = self._count()
        if records == 256**self.count_bytes - 1:  # streamed: the count is not recorded
            records = 0
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends, slabs = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _CLASSIC_TYPE_BYTES[self._integer(4)] * math.prod(n for n in shape if n)
            self._count()  # the stored size overflows for large variables
            end = self._integer(self.offset_bytes) + size
            if shape and shape[0] == 0:
                slabs.append((end, size))
            else:
                ends.append(end)
        if slabs and records:
            # A lone record variable is not padded.
            stride = slabs[0][1] if len(slabs) == 1 else sum(size + -size % 4 for _, size in slabs)
            ends += [end + (records - 1) * stride for end, _ in slabs]
        return max(ends)

    def _integer(self, width: int) -> int:
        raw = self.file.read(width)
        if len(raw) < width:
            raise EOFError
        return int.from_bytes(raw, "big")

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _list(self) -> range:
        self._integer(4)  # the tag
        return range(self._count())

    def _skip(self, length: int) -> None:
        if length > self.size:
            raise EOFError
        self.file.seek(length + -length % 4, os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_CLASSIC_TYPE_BYTES[self._integer(4)] * self._count())
