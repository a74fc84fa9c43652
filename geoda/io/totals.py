"""The values of `totals=` and `covariance=` from text, for the command line and for configurations."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing
from geoda.io.paths import file_kind
from geoda.io.states.state_files import open_file
from geoda.state.areas import area_weights
from geoda.state.distances import number_and_unit
from geoda.state.labels import on_coordinates_of
from geoda.units import cf_spelling, product_of_units

_BOX = re.compile(r"box\((.*)\)")
_FACTORS = (
    "a number, FILE:FIELD, FILE:FIELD=REGION, box(SOUTH,NORTH,WEST,EAST), area or mean, joined by ' * '"
)


class _Stored(NamedTuple):
    """FILE, FILE:FIELD or FILE:FIELD=REGION[,REGION]."""

    path: Path
    field: str | None
    regions: list[int | str] | None

    @classmethod
    def named(cls, text: str, base: Path) -> "_Stored | None":
        """None if the text names no file. A file's own name may hold a colon."""
        for end in (len(text), *(colon.start() for colon in re.finditer(":", text))):
            if end and (path := base / Path(text[:end]).expanduser()).exists():
                field, sign, listed = (each.strip() for each in text[end + 1 :].partition("="))
                names = [each.strip() for each in listed.split(",")]
                regions = [int(each) if re.fullmatch(r"-?\d+", each) else each for each in names]
                return cls(path, field or None, regions if sign else None)
        return None

    def array(self) -> xr.DataArray:
        held = open_file(self.path)
        numeric = [str(name) for name, each in held.data_vars.items() if each.dtype.kind in "fiub"]
        if self.field in numeric or (self.field is None and len(numeric) == 1):
            return held[self.field or numeric[0]].load()
        raise InputError(
            f"{self.path} holds {listing(numeric)}. Name one of them, as in {self.path.name}:FIELD."
        )

    def codes(self) -> xr.Dataset:
        """The field of region codes, with the file's lists, which may hold the regions' names."""
        array, held = self.array(), open_file(self.path)
        rivals = [name for name, each in held.data_vars.items() if set(each.dims) & set(array.dims)]
        return held.drop_vars(rivals).assign({array.name: array}).load()


def read_totals(given: Any, state: xr.Dataset, base: Path = Path()) -> Any:
    """The value of `totals=`, from one whose weights may be text. Paths start from `base`."""
    if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
        return given  # the analysis says what it expects
    totals: dict[str, dict[str, Any]] = {}
    for name, own in given.items():
        try:
            totals[name] = {
                variable: _weights(each, variable, state, base) if isinstance(each, str) else each
                for variable, each in own.items()
            }
        except InputError as error:
            raise InputError(f"The total {name!r}: {error}") from error
    return totals


def _factors(text: str) -> list[str]:
    return [each.strip() for each in text.split("*")]


def _weights(text: str, variable: str, state: xr.Dataset, base: Path) -> xr.DataArray:
    """The product of the text's factors. With `mean`, its boxes and regions share out a weight of one."""
    if variable not in state.data_vars:
        raise InputError(f"the state has no variable {variable!r}, but {listing(state.data_vars)}.")
    words = _factors(text)
    masks = [mask for word in words if (mask := _mask(word, variable, state, base)) is not None]
    factors = [_factor(word, variable, state, base) for word in words if not _is_mask(word, base)]
    if "mean" in words:
        everywhere = area_weights(state, variable, mean=True)
        within = _product([everywhere, *masks])
        if not (share := float(within.sum() / everywhere.sum())):
            raise InputError(f"{variable!r} has no value within all the boxes and regions of {text!r}.")
        masks = [within / share]
    weights = _product([*factors, *masks])
    if not weights.fillna(0).any():
        raise InputError(f"the weights {text!r} are zero everywhere. Check that their factors overlap.")
    units = product_of_units([each.attrs.get("units") for each in factors])
    return weights.assign_attrs({"units": units} if units else {})


def _product(factors: list[xr.DataArray]) -> xr.DataArray:
    product = xr.DataArray(1.0)
    for each in factors:
        product = product * each
    return product.drop_attrs(deep=False)


def _is_mask(word: str, base: Path) -> bool:
    stored = _Stored.named(word, base)
    return bool(_BOX.fullmatch(word) or word == "mean" or (stored and stored.regions))


def _mask(word: str, variable: str, state: xr.Dataset, base: Path) -> xr.DataArray | None:
    """The share of each cell that lies within a box or some regions. None for any other factor."""
    where: dict[str, Any]
    if box := _BOX.fullmatch(word):
        try:
            south, north, west, east = map(float, box[1].split(","))
        except ValueError:
            raise InputError(f"expected box(SOUTH,NORTH,WEST,EAST) in degrees; found {word!r}.") from None
        where = {"latitude": (south, north), "longitude": (west, east)}
    elif (stored := _Stored.named(word, base)) and stored.regions:
        where = {"codes": stored.codes(), "region": stored.regions}
    else:
        return None
    return (area_weights(state, variable, **where) / area_weights(state, variable)).fillna(0)


def _factor(word: str, variable: str, state: xr.Dataset, base: Path) -> xr.DataArray:
    if word == "area":
        return area_weights(state, variable)
    if stored := _Stored.named(word, base):
        array, own = stored.array(), state[variable]
        spare = [dim for dim, size in array.sizes.items() if size == 1 and own.sizes.get(dim, 1) == 1]
        return on_coordinates_of(array.squeeze(spare, drop=True), own, repr(word))
    number, unit = number_and_unit(word) or (np.nan, "")
    if not np.isfinite(number) or (unit and not cf_spelling(unit)):
        raise InputError(f"{word!r} is neither a number nor a file. Weights are {_FACTORS}.")
    # A bare number may convert units, so the product then has none.
    return xr.DataArray(number, attrs={"units": unit or ("1" if abs(number) == 1 else None)})


def read_field(text: str, base: Path = Path()) -> xr.DataArray:
    """The array that FILE or FILE:FIELD names."""
    if (stored := _Stored.named(text, base)) is None:
        raise InputError(f"Expected FILE or FILE:FIELD, but there is no file {text!r}.")
    return stored.array()


def read_covariance(given: Any, base: Path = Path()) -> Any:
    """The value of `covariance=`, from one whose matrices may be FILE[:FIELD]: NetCDF, .npy or text."""
    if not isinstance(given, Mapping):
        return given
    return {name: _matrix(each, base) if isinstance(each, str) else each for name, each in given.items()}


def _matrix(text: str, base: Path) -> xr.DataArray | np.ndarray:
    if (stored := _Stored.named(text, base)) is None:
        raise InputError(f"covariance= takes a matrix as FILE or FILE:FIELD, but there is no file {text!r}.")
    if file_kind(stored.path) in ("netcdf", "zarr"):
        return stored.array()
    try:
        if stored.path.suffix == ".npy":
            return np.asarray(np.load(stored.path))
        return np.loadtxt(stored.path.read_text("utf-8-sig").replace(",", " ").splitlines(), ndmin=2)
    except (ValueError, OSError, EOFError):
        raise InputError(
            f"{stored.path} is no matrix. Give NetCDF, .npy, or text with a row of numbers on each line and "
            "no headings."
        ) from None


def files_of(given: Any, base: Path = Path()) -> list[Path]:
    """The files that `read_totals` or `read_covariance` opens for this."""
    if isinstance(given, Mapping):
        return [path for each in given.values() for path in files_of(each, base)]
    words = _factors(given) if isinstance(given, str) else []
    return [stored.path for word in words if (stored := _Stored.named(word, base))]
