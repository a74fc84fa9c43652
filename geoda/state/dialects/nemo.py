"""NEMO: output of XIOS, restarts, mesh_mask.nc and domain_cfg.nc."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from geoda.errors import note, warn
from geoda.state.catalogue import Catalogue
from geoda.state.dialects.base import Dialect, Variables, add_staggered_positions, restate, supply
from geoda.state.dialects.masks import AboveFloor, OnLevels, depths_of, matching_levels, on_points
from geoda.state.model import Coordinate, Formula, Term
from geoda.state.vertical.formulas import LEVEL_AXIS, Stacked, profile
from geoda.state.vertical.layers import within_water
from geoda.state.vertical.staggering import Move, Staggered

_DEPTHS = {"deptht": "t", "depthu": "u", "depthv": "v", "depthw": "w"}
_CURRENTS = {
    "u": ("un", "ub", "uo", "uoce", "vozocrtx", "uos", "ssu"),
    "v": ("vn", "vb", "vo", "voce", "vomecrty", "vos", "ssv"),
}
_TEMPERATURES = ("tn", "tb", "toce", "thetao", "votemper", "toce_pot", "thetao_pot")
_SALINITIES = ("sn", "sb", "soce", "so", "vosaline", "soce_pra", "so_pra")
_CONSERVATIVE, _ABSOLUTE = ("toce_con", "thetao_con", "bigthetao"), ("soce_abs", "so_abs")
_AT_THE_SURFACE = ("sss", "sos", "sosaline", "sst", "tos", "sosstsst")
_ALONG = {"u": "x", "v": "y"}
_CENTRED = 0.15  # of a cell: the model's own level lies well within this of its middle


class Nemo(Dialect):
    """The ocean model NEMO, on a C grid whose land is given by a mask or else by zeros."""

    name = "NEMO"
    telltale_variables = ("nav_lev", "tmaskutil", *_DEPTHS)
    fixed_names = (
        r"s?[tuvwf]mask(util)?|(glam|gphi|e[12])[tuvf]|e3[tuvwf]w?(_0|_1d|_ps)?|gdep[tuvw](_0|_1d)?|ff(_[tf])?"
        r"|mbathy|misf|isfdraft|(top|bottom)_level|bathy_met(ry|er)|hdep[tw]"
    )

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for point, names in _CURRENTS.items():
            for name in names:
                supply(variables, name, standard_name=f"sea_water_{_ALONG[point]}_velocity")
        supply(variables, "nav_lev", standard_name="depth", units="m")
        for name in list(variables):
            if match := re.match(r"nav_(lat|lon)", str(name)):
                supply(variables, name, units="degrees_north" if match[1] == "lat" else "degrees_east")
            elif self.is_fixed(str(name)) and "nav_lat" in variables:
                restate(variables, name, coordinates="nav_lat nav_lon")  # nominal: they are read by index
        _label_tracers(variables)
        _place_restart_currents(variables)

    def wet_mask(self, catalogue: Catalogue, name: str, level_dim: str | None) -> Term | None:
        return _Points.of(catalogue, name, level_dim).mask()

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        """The depths follow the cells' thicknesses, for partial cells and levels that follow the floor."""
        fields = [
            name
            for name, dims in catalogue.dims.items()
            if set(dims) == {dim, *column} and not self.is_fixed(name)
        ]
        # A restart has all its points on one dimension, and its currents get the tracers' levels averaged.
        each = [_Points.of(catalogue, name, dim) for name in fields]
        points = min(each, key=lambda found: found.point, default=None)
        found = points and points.point != "w" and points.depths()
        return [found] if found else []


def _label_tracers(variables: Variables) -> None:
    """Restarts record the equation of state as `neos`, which is zero for EOS-80; output does not."""
    stated = "neos" in variables
    teos = stated and bool(variables["neos"].values.flat[0] != 0)
    for name in (*_TEMPERATURES, *_CONSERVATIVE):
        kind = "conservative" if name in _CONSERVATIVE or (teos and name in ("tn", "tb")) else "potential"
        supply(variables, name, standard_name=f"sea_water_{kind}_temperature")
    for name in (*_SALINITIES, *_ABSOLUTE):
        kind = "absolute" if name in _ABSOLUTE or (teos and name in ("sn", "sb")) else "practical"
        supply(variables, name, standard_name=f"sea_water_{kind}_salinity")
    if stated:
        kinds = "conservative and absolute" if teos else "potential and practical"
        note(f"By 'neos', NEMO's temperature and salinity are {kinds}.")
    elif any(name in variables for name in ("tn", "tb", "toce", "thetao", "votemper")):
        note(
            "NEMO's files do not record its equation of state, so temperature and salinity are potential and "
            "practical unless their standard_name says otherwise; set it if the run used TEOS-10."
        )


def _place_restart_currents(variables: Variables) -> None:
    """A restart gives only its T points. Its currents lie half a cell further along their own axis."""
    centres = ("nav_lat", "nav_lon")
    if not all(name in variables and {"y", "x"} <= set(variables[name].dims) for name in centres):
        return
    plain = [name for name, own in variables.items() if {"y", "x"} <= set(own.dims) and name not in centres]
    for point, dim in _ALONG.items():
        if currents := [name for name in (f"{point}n", f"{point}b") if name in plain]:
            names = f"nav_lat_{point}_points", f"nav_lon_{point}_points"
            steps = np.arange(variables[centres[0]].sizes[dim]) + 0.5
            add_staggered_positions(variables, centres, names, {dim: (dim, steps)})
            if names[0] in variables:
                for name in plain:
                    supply(variables, name, coordinates=" ".join(centres))
                for name in currents:
                    restate(variables, name, coordinates=" ".join(names))
                note("The currents of a NEMO restart are placed half a cell from its T points.")


@dataclass(frozen=True)
class _Points:
    """The points and levels of one variable, and what the rest of the state says about them."""

    catalogue: Catalogue
    name: str
    level_dim: str | None
    point: str  # t, u, v or w
    nominal: np.ndarray | None  # the depths of its levels

    @classmethod
    def of(cls, catalogue: Catalogue, name: str, level_dim: str | None) -> "_Points":
        listed = catalogue.listed_coordinates(name)
        point = next((point for point, names in _CURRENTS.items() if name in names), None)
        point = point or _DEPTHS.get(level_dim or "")
        for label in (*catalogue.dims[name], *listed):
            if point is None and (match := re.search(r"_(?:grid_)?([uvw])(_|$)", str(label).lower())):
                point = match[1]
        point = point or "t"
        depth = level_dim or f"depth{point}"  # selecting one level leaves its depth as a scalar
        if level_dim is None and (catalogue.dims.get(depth) or name in _AT_THE_SURFACE):
            depth = ""
        elif level_dim and catalogue.dims.get("nav_lev") == (level_dim,):
            depth = "nav_lev"
        return cls(catalogue, name, level_dim, point, depths_of(catalogue, depth))

    def mask(self) -> Term | None:
        """The point's own mask, else that of the cells around it, else the zeros that land is given."""
        catalogue = self.catalogue
        masks = [f"{self.point}mask", "tmask"]
        if self.level_dim is None:
            masks += [f"{self.point}maskutil", "tmaskutil"]
        for mask in masks:
            if term := self._borrowed(mask, wet_above=0.5, centred=mask[0] == "t"):
                return term
        if term := self._above_floor():
            return term
        if "tmask" in catalogue.dims and self.level_dim:
            warn(
                f"'tmask' is not applied to {self.name!r} in {catalogue.origin}, since its points or depths "
                "differ. Use the mesh_mask of the same run, with its 'nav_lev', and cut both alike."
            )
        return self._by_zeros()

    def _by_zeros(self) -> Term | None:
        """Salinity and temperature together, since a lake has no salt and may freeze at zero."""
        catalogue = self.catalogue
        signs = [name for name in (*_SALINITIES, *_ABSOLUTE) if name in catalogue.dims][:1]
        signs += [name for name in (*_TEMPERATURES, *_CONSERVATIVE) if name in catalogue.dims][:1]
        if self.name in _AT_THE_SURFACE or self.level_dim in ("depthu", "depthv"):
            signs.append(self.name)
        # Packing rounds small values to zero.
        signs = [name for name in signs if not catalogue.text(name, "scale_factor")]
        for sign in signs:
            twin = next((n for n in signs if n != sign and catalogue.dims[n] == catalogue.dims[sign]), None)
            if term := self._borrowed(sign, wet_above=0.0, centred=sign != self.name, or_else=twin):
                both = f"{sign!r} and {twin!r} are" if twin else f"{sign!r} is"
                note(f"Unless a mesh_mask gives it, NEMO's land is where {both} exactly zero.")
                return term
        return None

    def _moves(self, other: str, *, centred: bool) -> tuple[list[Move], list[str]] | None:
        """The moves from the points of `other`, and its remaining dimensions that the variable lacks."""
        catalogue, own = self.catalogue, self.catalogue.dims[self.name]
        if other not in catalogue.dims:
            return None
        moves, rest = [], []
        for dim in catalogue.dims[other]:
            axis, size = str(dim).partition("_")[0], catalogue.sizes[dim]
            if axis not in ("x", "y"):
                rest += [] if dim in own else [dim]
                continue
            # XIOS calls them x_grid_T and so on in a file that has several grids.
            twin = next((d for d in own if str(d).partition("_")[0] == axis), None)
            if twin is None or catalogue.sizes[twin] != size:
                return None
            offset = 0.5 if centred and _ALONG.get(self.point) == axis else 0.0
            moves += [(dim, twin, size, offset)] if offset or twin != dim else []
        return moves, rest

    def _level_numbers(self, dim: str) -> tuple[int, ...] | None:
        """The index along `dim` of each of the variable's levels."""
        catalogue = self.catalogue
        given = depths_of(catalogue, "nav_lev" if catalogue.dims.get("nav_lev") == (dim,) else dim)
        if self.point == "w" and self.nominal is not None and given is not None:
            # A W level tops the T level of its number.
            numbers = np.searchsorted(given, self.nominal)
            return tuple(numbers.tolist()) if numbers.max() < given.size else None
        if given is None or self.nominal is None or np.array_equal(given, np.arange(given.size)):
            whole = self.level_dim and catalogue.sizes[self.level_dim] == catalogue.sizes[dim]
            return tuple(range(catalogue.sizes[dim])) if whole else None
        return matching_levels(self.nominal, given)

    def _borrowed(
        self, other: str, *, centred: bool = False, wet_above: float | None = None, or_else: str | None = None
    ) -> Term | None:
        """Another variable on these points and levels; None if it does not fit them."""
        catalogue = self.catalogue
        if (found := self._moves(other, centred=centred)) is None:
            return None
        moves, rest = found
        deep = [d for d in rest if d in ("z", "nav_lev", *_DEPTHS) or catalogue.text(d, "positive")]
        first_of = tuple(dim for dim in rest if dim not in deep)
        term = OnLevels(other, self.level_dim, first_of=first_of, wet_above=wet_above, or_else=or_else)
        if deep:
            levels = self._level_numbers(deep[0])
            if levels is None and (self.level_dim or self.nominal is not None):
                return None
            term = replace(term, own_dim=deep[0], levels=levels)
        elif self.level_dim and self.level_dim not in catalogue.dims[other]:
            if wet_above is None:
                return None
            term = replace(term, level_dim=None)
        return on_points(term, moves)

    def _above_floor(self) -> Term | None:
        """From the numbers of the top and bottom levels, which domain_cfg.nc has in place of masks."""
        catalogue = self.catalogue
        found = self._moves("bottom_level", centred=True)
        if found is None or "nav_lev" not in catalogue.dims:
            return None
        levels = self._level_numbers(catalogue.dims["nav_lev"][-1])
        if levels is None and (self.level_dim or self.nominal is not None):
            return None
        term = AboveFloor(
            "bottom_level",
            self.level_dim,
            numbers=tuple(level + 1 for level in levels or (0,)),
            first_of=tuple(found[1]),
            top="top_level" if levels and "top_level" in catalogue.dims else None,
        )
        return on_points(term, found[0])

    def depths(self) -> Coordinate | None:
        """The levels and edges by the cells' thicknesses, if those reach down from the surface unbroken."""
        catalogue, nominal = self.catalogue, self.nominal
        if nominal is None or self.level_dim is None:
            return None
        usual, bounds = depths_of(catalogue, "e3t_1d"), catalogue.text(self.level_dim, "bounds")
        if len(catalogue.dims.get(bounds, ())) == 2 and self.level_dim in catalogue.dims[bounds]:
            sides = next(dim for dim in catalogue.dims[bounds] if dim != self.level_dim)
            usual = np.ptp(catalogue.values(bounds, (self.level_dim, sides)), axis=1)
        if usual is None or (usual := usual[: nominal.size]).size < nominal.size:
            return None
        if not (np.abs(np.cumsum(usual) - usual / 2 - nominal) < _CENTRED * usual).all():
            return None
        names = f"e3{self.point}_0", f"e3{self.point}"
        thickness = next(filter(None, map(self._borrowed, names)), None)
        if thickness is None:
            return None
        terms = tuple(term for term in (thickness, self.mask()) if term)
        if self.point != "t" or self.level_dim not in ("z", "nav_lev"):
            # They are on the points already. Only a restart's currents need them averaged.
            terms = tuple(Staggered(term.name, term.level_dim, source=term, moves=()) for term in terms)
        cells = _Cells(tuple(nominal.tolist()), tuple(usual.tolist()))
        summary = f"depth from {nominal[0]:g} to {nominal[-1]:g} m, following {thickness.name!r}"
        return Coordinate("depth", Formula(terms, cells.levels), Formula(terms, cells.edges), True, summary)


@dataclass(frozen=True)
class _Cells:
    """Depths in metres from blocks of the thicknesses and the mask. Dry cells have none."""

    nominal: tuple[float, ...]
    usual: tuple[float, ...]  # the thicknesses of whole cells, which stand in under an ice shelf

    def edges(self, thickness: np.ndarray, wet: np.ndarray | float = 1.0) -> np.ndarray:
        known = thickness > 0
        edges = Stacked(1.0, from_first=True)(np.where(known, thickness, profile(self.usual)))
        return within_water(edges, known & (wet > 0.25))

    def levels(self, thickness: np.ndarray, wet: np.ndarray | float = 1.0) -> np.ndarray:
        edges, nominal = self.edges(thickness, wet), profile(self.nominal)
        size = np.diff(edges, axis=LEVEL_AXIS)
        middle = edges[:, :, :-1] + size / 2
        # A whole cell keeps the model's own level, which lies a little above its middle.
        return np.where(np.abs(middle - nominal) < _CENTRED * size, nominal, middle)
