"""A NetCDF file's variables as plain numbers and text, whatever their packing and codes for 'missing'."""

import posixpath
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from geoda.errors import InputError, listing, suggestion
from geoda.io.readers.base import Source
from geoda.io.readers.faults import blank_sentinels, seven_digits

# Deflate packs about a thousand bytes into one, so a variable beyond both limits was never written.
_ALWAYS_READ, _VALUES_PER_BYTE = 20_000_000, 1000


@dataclass(frozen=True, eq=False)
class FileVariable:
    """One variable of a file, not yet read, or something in the guise of one.

    `open_contents` gives those of a file of any layout, which `numbers`, `codes` and `labels` then decode.
    There the length of a string is not among the dimensions. `as_declared` and `decoded` serve the formats
    that are written to be decoded by the NetCDF library.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    kind: str  # NumPy's letter; "U" for any text
    attrs: Mapping[str, Any]
    load: Callable[[], np.ndarray]
    path: str = ""  # from the root group, as in "/data_01/ku/swh"
    handle: Any = None  # the netCDF4.Variable, for `decoded`

    @classmethod
    def as_declared(cls, variable: Any) -> "FileVariable":
        """A netCDF4.Variable under its bare names, for a format whose layout is known.

        All its dimensions count, and of its attributes only `units` and `scale_factor` are read, since such
        files have hundreds of variables.
        """
        attrs = {key: getattr(variable, key) for key in ("units", "scale_factor") if hasattr(variable, key)}
        dims, shape, load = variable.dimensions, variable.shape, lambda: np.asarray(variable[...])
        return cls(variable.name, dims, shape, _kind(variable), attrs, load, _path(variable), variable)

    @property
    def is_numeric(self) -> bool:
        return self.kind in "fiu"

    @property
    def short_name(self) -> str:
        """The name in lower case, and without any group."""
        return self.name.rpartition("/")[2].lower()

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=object))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def stated_units(self) -> str:
        """Empty if there are none. A number keeps the digits of its own type, so that 1e-9 stays that."""
        return str(self.attrs.get("units", "")).strip()

    def text(self, key: str) -> str:
        """An attribute as text, empty if it is absent."""
        return attribute_text(self.attrs, key)

    def listed(self, key: str) -> list[str]:
        """The words of an attribute, which spaces or commas divide."""
        return self.text(key).replace(",", " ").split()

    def attribute_numbers(self, key: str) -> np.ndarray:
        """An attribute's numbers, even if they were written as text; none if it is absent or unreadable."""
        given = np.ravel(self.attrs.get(key, ()))
        try:
            return given if given.dtype.kind in "fiu" else np.array(self.listed(key), dtype=np.float64)
        except ValueError:
            return np.empty(0)

    def labels(self) -> np.ndarray:
        """Each element as text, empty where it is missing."""
        values = self.load() if self.kind == "U" else self.codes()
        distinct, index = np.unique(values.ravel(), return_inverse=True)
        return np.array([_label(each) for each in distinct.tolist()], dtype=object)[index].reshape(self.shape)

    def codes(self) -> np.ndarray:
        """The elements as float64, with NaN for the declared fill values alone: for counts and flags."""
        return self._unpacked(self._packed())

    def numbers(self, missing: list[float] | None = None, *, doubtful: bool = False) -> np.ndarray:
        """Like `codes`, and NaN for the `missing` codes, or else the customary ones."""
        packed = self._packed()
        values = self._unpacked(packed)
        typed = seven_digits(values) if packed.dtype == np.float32 else values
        blank_sentinels(typed.reshape(-1), missing, doubtful=doubtful)
        codes = np.array(missing or (), dtype=packed.dtype if self.kind == "f" else np.float64)
        values[np.isnan(typed) | np.isin(packed, codes)] = np.nan
        return values

    def decoded(self, index: Any = ..., *, masked: bool = True) -> np.ma.MaskedArray:
        """The elements at `index` as the NetCDF library unpacks them, which is fast and keeps their type.

        Fill values and those beyond the valid range are `masked`. It needs a variable made by `as_declared`.
        """
        self.handle.set_auto_mask(masked)
        return np.ma.asarray(self.handle[index])

    def outside_valid_range(self, values: np.ndarray) -> np.ndarray:
        """Which of these unpacked values lie beyond the variable's valid range."""
        ends = [self.attribute_numbers(key)[:1] for key in ("valid_min", "valid_max")]
        if (both := self.attribute_numbers("valid_range")).size == 2:
            ends = [both[:1], both[1:]]
        scale, offset = self._packing()
        limits = []
        for end, unbounded in zip(ends, (-np.inf, np.inf), strict=True):
            limit = float(self._unsigned(end)[0]) if end.size else unbounded
            # CF states the range in packed units; files that do otherwise give it the unpacked type.
            is_packed = end.dtype.kind in "iu" or self.kind == "f" or not end.size
            limits.append(limit * scale + offset if is_packed else limit)
        low, high = sorted(limits) if scale < 0 else limits
        return (values < low - 2e-7 * abs(low)) | (values > high + 2e-7 * abs(high))  # float32 rounding

    def _packed(self) -> np.ndarray:
        if not self.is_numeric:
            raise InputError(f"{self.name!r} should hold numbers, but does not; name another variable")
        return np.asarray(self.load())

    def _unsigned(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "i" and self.text("_Unsigned").lower() == "true":
            return values.astype(f"u{values.dtype.itemsize}")
        return values

    def _packing(self) -> tuple[float, float]:
        found = []
        for key, neutral in (("scale_factor", 1.0), ("add_offset", 0.0)):
            number = self.attribute_numbers(key) if key in self.attrs else np.array([neutral])
            if number.size != 1 or not np.isfinite(number[0]) or (neutral and not number[0]):
                raise InputError(f"the {key} of {self.name!r} is {self.text(key)!r}, expected one number")
            found.append(float(number[0]))
        return found[0], found[1]

    def _unpacked(self, packed: np.ndarray) -> np.ndarray:
        from netCDF4 import default_fillvals

        fills = [self.attribute_numbers(key) for key in ("_FillValue", "missing_value")]
        # Every pattern of a byte can be meant if it holds bits, or if it only pretends to be signed.
        all_meant = packed.dtype.itemsize == 1 and ("flag_masks" in self.attrs or "_Unsigned" in self.attrs)
        if packed.dtype.kind == "f":  # a copy may have turned integers into floats
            fills.append(np.array([default_fillvals[code] for code in ("f8", "i4", "u4", "i8", "u8")], float))
        elif "_FillValue" not in self.attrs and not all_meant:
            fills.append(np.array([default_fillvals.get(packed.dtype.str[1:], np.nan)]))
        scale, offset = self._packing()
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array(self._unsigned(packed), dtype=np.float64, order="C")
            values *= scale
            values += offset
            for fill in fills:
                values[np.isin(packed, fill.astype(packed.dtype) if self.kind == "f" else fill)] = np.nan
        values[np.isinf(values)] = np.nan
        return values


def _label(value: bytes | str | float) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.15g}"
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip("\0").partition("\0")[0].strip()


def attribute_text(attrs: Mapping[str, Any], key: str) -> str:
    """An attribute of any type as text, empty if it is absent."""
    value = attrs.get(key, "")
    parts = [value] if isinstance(value, str | bytes) else np.ravel(value).tolist()
    return " ".join(map(_label, parts))


def constant(name: str, value: float | str, **attrs: str) -> FileVariable:
    """A global attribute in the guise of a scalar variable."""
    array = np.array(value)
    return FileVariable(name, (), (), array.dtype.kind, attrs, array.copy)


@dataclass(frozen=True)
class Contents:
    """The variables of all groups. Those that share a name go by their paths, as in "data_01/time"."""

    variables: dict[str, FileVariable]
    sizes: Mapping[str, int]
    attrs: Mapping[str, Any]

    def text(self, key: str) -> str:
        """A global attribute, in any case."""
        return next((attribute_text(self.attrs, own) for own in self.attrs if own.lower() == key.lower()), "")

    def find(self, name: str, near: FileVariable | None = None) -> FileVariable | None:
        """The variable of that name or path, or the only one that differs from it in case alone.

        A name in an attribute of `near` is sought from its group outward, as in CF section 2.7.
        """
        group = near.path if near else "/"
        while group := group[: group.rstrip("/").rfind("/") + 1] if group != "/" else "":
            if found := self._by_path.get(posixpath.normpath(posixpath.join(group, name))):
                return found
        if found := self.variables.get(name) or self._by_path.get("/" + name.lstrip("/")):
            return found
        alike = [each for own, each in self.variables.items() if own.lower() == name.lower()]
        return alike[0] if len(alike) == 1 else None

    @cached_property
    def _by_path(self) -> dict[str, FileVariable]:
        return {each.path: each for each in self.variables.values()}

    def named(self, keyword: str, name: object) -> FileVariable:
        """The variable that the caller named with `keyword`, or an InputError that lists the choices."""
        if isinstance(name, str) and (found := self.find(name)):
            return found
        raise InputError(
            f"{keyword}={name!r} is not a variable of the file.{suggestion(name, self.variables)} "
            f"Choose from {listing(self.variables, limit=60)}"
        )

    def required(self, name: str) -> FileVariable:
        """A variable that the format must have."""
        if found := self.find(name):
            return found
        raise InputError(f"it lacks the variable {name!r}; download or subset it again with that included")


@contextmanager
def open_contents(source: Source) -> Iterator[Contents]:
    """Open a NetCDF file as its `Contents`, whose variables can be read until the block ends."""
    with source.netcdf() as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        groups = [file]
        for group in groups:  # grows as it goes
            groups += group.groups.values()
        every = [each for group in groups for each in group.variables.values()]
        axes = {dim for each in every if each.dtype != "S1" for dim in each.dimensions}
        limit = max(_ALWAYS_READ, _VALUES_PER_BYTE * source.path.stat().st_size)
        dims = [dim for group in groups for dim in group.dimensions.values()]
        names, dim_names = _namer(every), _namer(dims)
        variables = {names(each): _in_contents(each, names(each), dim_names, axes, limit) for each in every}
        yield Contents(variables, {dim_names(dim): dim.size for dim in dims}, _attrs(file))


def _path(item: Any) -> str:
    return posixpath.join(item.group().path, item.name)


def _namer(items: list[Any]) -> Callable[[Any], str]:
    """Gives a variable or a dimension its own name, or its path if another group has that name too."""
    counts = Counter(each.name for each in items)
    return lambda each: each.name if counts[each.name] == 1 else _path(each)[1:]


def _attrs(holder: Any) -> dict[str, Any]:
    try:
        return {key: holder.getncattr(key) for key in holder.ncattrs()}
    except (AttributeError, KeyError) as error:
        raise InputError(f"the NetCDF library cannot read its attributes ({error}); copy it again") from None


def _kind(variable: Any) -> str:
    is_plain = isinstance(variable.datatype, np.dtype) or hasattr(variable.datatype, "enum_dict")
    return "U" if variable.dtype in (str, "S1") else variable.dtype.kind if is_plain else "V"


def _in_contents(
    variable: Any, name: str, dim_names: Callable[[Any], str], axes: set[str], limit: int
) -> FileVariable:
    dims, shape = tuple(map(dim_names, variable.get_dims())), variable.shape
    joined = variable.dtype == "S1" and bool(dims) and variable.dimensions[-1] not in axes
    if joined:
        dims, shape = dims[:-1], shape[:-1]
    load = partial(_load, variable, joined, limit)
    return FileVariable(name, dims, shape, _kind(variable), _attrs(variable), load, _path(variable))


def _load(variable: Any, joined: bool, limit: int) -> np.ndarray:
    if np.prod(variable.shape, dtype=object) > limit:
        raise InputError(
            f"{variable.name!r} claims the shape {variable.shape}, far more than the file can hold; "
            "copy it again, or cut out the part that was written"
        )
    try:
        values = np.asarray(variable[...])
    except (IndexError, LookupError, ValueError) as error:
        raise InputError(f"the NetCDF library cannot read {variable.name!r} ({error})") from None
    if not joined:
        return values.astype(str) if values.dtype == object else values
    return joined_characters(values)


def joined_characters(values: np.ndarray) -> np.ndarray:
    """Single characters on (..., character) as byte strings on (...)."""
    if not values.shape[-1]:
        return np.zeros(values.shape[:-1], "S1")
    return np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
