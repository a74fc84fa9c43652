"""ECMWF's conventions: the model levels of the IFS, and winds as ecCodes reads them from any GRIB file."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing
from geoda.state.catalogue import Catalogue, scale_to
from geoda.state.dialects.base import Dialect, Variables, restate
from geoda.state.model import Coordinate, Formula, Term
from geoda.state.vertical.formulas import hybrid_pressure

_LOGARITHMS = ("lnsp", "LNSP", "lsp")
_SURFACE = (*_LOGARITHMS, "sp", "SP", "aps")

_FLAG = "GRIB_uvRelativeToGrid"
_WIND = re.compile(r"\d*([uv])")
_ALIGNED = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg", "mercator")  # their axes are the earth's


class ModelLevels(Dialect):
    """Numbered hybrid levels as the IFS writes them, in GRIB or converted by CDO."""

    name = "ECMWF model levels"
    fixed_names = "lsm"

    def recognises(self, state: xr.Dataset) -> bool:
        if "hyai" in state.variables and any(name in state.variables for name in _SURFACE):
            return True
        return "nhyi" in state.sizes or any(
            each.attrs.get("GRIB_typeOfLevel") == "hybrid" for each in state.variables.values()
        )

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        described = " ".join([dim, catalogue.text(dim, "standard_name"), catalogue.text(dim, "long_name")])
        is_hybrid = any(word in described.lower().replace("_", " ") for word in ("hybrid", "model level"))
        if not is_hybrid or catalogue.dims.get(dim) != (dim,) or dim in catalogue.dims.get("hyai", ()):
            return []
        numbers = catalogue.values(dim, (dim,))
        if (numbers != np.round(numbers)).any():
            return []
        a, b = _half_levels(catalogue, dim)
        if numbers.min() < 1 or numbers.max() >= a.size:
            raise InputError(
                f"{dim!r} runs from {numbers.min():g} to {numbers.max():g}, expected level numbers from 1 to "
                f"{a.size - 1} as in the coefficients"
            )
        surface = _surface(catalogue, column)
        logarithmic = surface.name in _LOGARITHMS
        scale = 1.0 if logarithmic else scale_to(catalogue, surface.name, "Pa")

        def formula(offset: np.ndarray, slope: np.ndarray) -> Formula:
            return hybrid_pressure(surface, offset, scale * slope, logarithmic=logarithmic)

        # Level k lies between the half levels k - 1 and k, counted from the top.
        k = numbers.astype(int)
        levels, edges = formula((a[k - 1] + a[k]) / 2, (b[k - 1] + b[k]) / 2), None
        if (np.diff(k) == 1).all() or (np.diff(k) == -1).all():
            half = np.append(k[0] - 1, k) if k[0] <= k[-1] else np.append(k, k[-1] - 1)
            edges = formula(a[half], b[half])
        summary = f"hybrid sigma-pressure on {surface.name!r}"
        return [Coordinate("pressure", levels, edges, bool(k[0] > k[-1]), summary)]


@dataclass(frozen=True)
class _OnOneLevel(Term):
    """A surface field that is filed under level 1."""

    dim: str = ""
    index: int = 0

    def read(self, state: xr.Dataset) -> xr.Variable:
        return state.variables[self.name].isel({self.dim: self.index})


def _half_levels(catalogue: Catalogue, dim: str) -> np.ndarray:
    """a in Pa and b, from the top down."""
    for variable in catalogue.variables.values():
        if dim in variable.dims and np.size(variable.attrs.get("GRIB_pv", ())) >= 4:
            return np.asarray(variable.attrs["GRIB_pv"], dtype=np.float64).reshape(2, -1)
    if not {"hyai", "hybi"} <= catalogue.variables.keys():
        raise InputError(
            "The coefficients of the model levels are missing. Open the GRIB file with geoda.open_ensemble, "
            "give cfgrib the option read_keys with 'pv', or add 'hyai' and 'hybi' to the state"
        )
    a, b = (catalogue.values(name, catalogue.dims["hyai"][-1:]) for name in ("hyai", "hybi"))
    pair = np.stack([a * scale_to(catalogue, "hyai", "Pa"), b])
    return pair if b[0] <= b[-1] else pair[:, ::-1]


def _surface(catalogue: Catalogue, column: Collection[str]) -> Term:
    present = [name for name in (*_SURFACE, "ps") if name in catalogue.variables]
    for name in present:
        extra = [dim for dim in catalogue.dims[name] if dim not in column]
        if not extra:
            return Term(name)
        if len(extra) == 1 and catalogue.sizes[extra[0]] == 1:
            return _OnOneLevel(name, dim=extra[0])
        if (
            len(extra) == 1
            and name in _LOGARITHMS
            and "time" not in extra[0]
            and extra[0] in catalogue.variables
        ):
            first = np.flatnonzero(catalogue.variables[extra[0]].values == 1)
            if first.size and "level" in f"{extra[0]} {catalogue.text(extra[0], 'long_name')}":
                return _OnOneLevel(name, dim=extra[0], index=int(first[0]))
    found = (
        f"{listing(present)} lies on other dimensions" if present else "the state has neither; merge one in"
    )
    raise InputError(f"Model levels need the surface pressure, as 'lnsp' or 'sp', but {found}")


class GribWinds(Dialect):
    """Winds that GRIB flags as following the grid, which cfgrib calls eastward and northward regardless."""

    name = "GRIB"

    def recognises(self, state: xr.Dataset) -> bool:
        return any(_FLAG in each.attrs for each in state.variables.values())

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for name, variable in list(variables.items()):
            attrs = variable.attrs
            standard_name = str(attrs.get("standard_name", "unknown"))
            wind = _WIND.fullmatch(str(attrs.get("GRIB_shortName", "")))
            if wind and standard_name == "unknown":
                standard_name = "eastward_wind" if wind[1] == "u" else "northward_wind"
                restate(variables, name, standard_name=standard_name)
            if attrs.get(_FLAG) == 1 and attrs.get("GRIB_gridType") not in _ALIGNED:
                along = standard_name.replace("eastward", "x").replace("northward", "y")
                if along != standard_name and "grid_" not in standard_name:
                    restate(variables, name, standard_name=along)
