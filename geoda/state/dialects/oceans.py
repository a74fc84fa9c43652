"""Ocean models that follow CF but for a few names: MOM, POP and FESOM."""

import re
from contextlib import suppress

import numpy as np
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.state.catalogue import Catalogue
from geoda.state.dialects.base import Dialect, Variables, restate, supply
from geoda.state.dialects.masks import (
    AboveFloor,
    OnLevels,
    depths_of,
    fitting_mask,
    matching_levels,
    on_points,
    to_faces,
)
from geoda.state.horizontal.rectilinear import RectilinearGrid
from geoda.state.model import HorizontalGrid, Term
from geoda.state.vertical.layers import vanished_below

# A global MOM grid that reaches the first latitude is nearly always tripolar beyond about the second.
_ARCTIC, _REGULAR = 80.0, 64.0
# MOM6 calls its own levels "Layer" or "Interface" and then its vertical coordinate.
_MOM6_AXIS = re.compile(
    r"(Layer|Interface) (pseudo-depth, -z\*(/sigma)?|z-rho|s-rho|rho|sigma|hybrid|adaptive|coordinate"
    r"|Target Potential Density)"
)
_MOM6_AXES = ("zl", "zi", "Layer", "Interface")
_MOM6_FACES = {"xh": ("xq",), "yh": ("yq",), "lonh": ("lonq",), "lath": ("latq",)}


def _is_bent(latitude: xr.Variable) -> bool:
    """Whether the latitude changes along both rows and columns."""
    values = latitude.values
    return sum(bool((abs(np.diff(values, axis=axis)) > 1e-4).any()) for axis in range(values.ndim)) > 1


def _long_name(variables: Variables, name: str) -> str:
    return str(variables[name].attrs.get("long_name", "")).strip() if name in variables else ""


class _Ocean(Dialect):
    """An ocean model whose currents and tracers are known by their names."""

    currents: tuple[tuple[str, str], ...]  # along the grid's x and y
    temperatures: tuple[str, ...]  # potential, unless their long name says conservative
    salinities: tuple[str, ...]  # practical, unless their long name says absolute
    points: tuple[str, ...] = ()  # suffixes of geolat and geolon, which overrule the nominal axes

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for pair in self.currents:
            for name, axis in zip(pair, "xy", strict=True):
                supply(variables, name, standard_name=f"sea_water_{axis}_velocity")
        for names, quantity, usual, teos in (
            (self.temperatures, "temperature", "potential", "conservative"),
            (self.salinities, "salinity", "practical", "absolute"),
        ):
            for name in names:
                if name in variables and not variables[name].attrs.get("standard_name"):
                    kind = teos if teos in _long_name(variables, name).lower() else usual
                    restate(variables, name, standard_name=f"sea_water_{kind}_{quantity}")
                    note(f"{self.name}'s {name!r} has no standard_name, and is taken for {kind} {quantity}.")
        for point in self.points:
            latitude, longitude = f"geolat{point}", f"geolon{point}"
            if latitude in variables and longitude in variables and _is_bent(variables[latitude]):
                restate(variables, latitude, units="degrees_north")
                restate(variables, longitude, units="degrees_east")
                # The axes are marked as latitude and longitude, but only label the rows and columns.
                for dim in map(str, variables[latitude].dims):
                    if "degree" in str(state[dim].attrs.get("units")):
                        restate(variables, dim, standard_name="grid_axis")

    def nominal_north_of(self, grid: HorizontalGrid) -> float:
        is_global = isinstance(grid, RectilinearGrid) and grid.periodic and grid.latitude.max() > _ARCTIC
        return _REGULAR if self.points and is_global else 90.0


class Pop(_Ocean):
    """The Parallel Ocean Program, as in CESM."""

    name = "POP"
    telltale_dims = telltale_variables = ("TLONG", "ULONG")
    fixed_names = "KM[TU]|H[TU]|[TU]AREA|ANGLET?|D[XY][TU]"
    currents = (("UVEL", "VVEL"),)
    temperatures = ("TEMP", "TEMP_CUR")
    salinities = ("SALT",)


class Mom5(_Ocean):
    """Version 5 of the Modular Ocean Model."""

    name = "MOM5"
    telltale_dims = telltale_variables = ("xt_ocean", "xu_ocean")
    fixed_names = "h[tu]|km[tu]|area_[tu]"
    currents = (("u", "v"),)
    temperatures = ("temp", "pot_temp")
    salinities = ("salt",)
    points = ("_t", "_c")


class Mom6(_Ocean):
    """MOM6's own layers move, and may vanish: only their thicknesses tell where they are."""

    name = "MOM6"
    telltale_dims = telltale_variables = ("xh", "xq", "lonh", "lonq")
    fixed_names = "wet(_[uvc])?|deptho|areacello|Coriolis|D|Ah|Aq"
    currents = (("u", "v"), ("uo", "vo"), ("u2", "v2"), ("ssu", "ssv"), ("SSU", "SSV"))
    temperatures = ("Temp", "temp", "thetao", "contemp", "bigthetao")
    salinities = ("Salt", "salt", "so", "abssalt", "absso")
    points = ("", "_u", "_v", "_c")

    def recognises(self, state: xr.Dataset) -> bool:
        axes = (state.variables[dim] for dim in _MOM6_AXES if dim in state.variables)
        return super().recognises(state) or any(
            _MOM6_AXIS.fullmatch(str(axis.attrs.get("long_name")).strip()) for axis in axes
        )

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        super().translate(variables, state)
        if "Temp" in variables:
            note("A MOM6 restart calls 'Temp' potential even under TEOS-10; set its standard_name if so.")
        for name in ("e", "eta"):
            if _long_name(variables, name).lower().startswith("interface height"):
                _name_moving(variables, name, "altitude")
        layers = {dim for dim in ("zl", "Layer") if dim in state.sizes}
        present = [
            n for n in ("thkcello", "h") if n in variables and not layers.isdisjoint(variables[n].dims)
        ]
        for name in present[:1]:
            _name_moving(variables, name, "cell_thickness")
        placed = bool(present) or any(
            variables[n].attrs.get("standard_name") == "altitude" for n in variables
        )
        for dim in _MOM6_AXES:
            if match := _MOM6_AXIS.fullmatch(_long_name(variables, dim)):
                # The labels grow from the surface down, though restarts mark them "up".
                restate(variables, dim, positive="down")
                is_cut = dim in layers and _lacks_top(variables[dim])
                if match[2] == "pseudo-depth, -z*" and (is_cut or not placed):
                    continue
                if is_cut and present:
                    warn(
                        f"{dim!r} seems to lack its upper layers, so the depths that are summed from "
                        f"{present[0]!r} are too small. Keep all layers from the surface on."
                    )
                restate(variables, dim, units="1", long_name="layer")
                note(f"The values of {dim!r} ({match[0]}) are nominal, and are not taken for depths.")

    def wet_mask(self, catalogue: Catalogue, name: str, level_dim: str | None) -> Term | None:
        flat = fitting_mask(catalogue, ("wet", "wet_u", "wet_v", "wet_c"), name, level_dim)
        if not flat and "wet" in catalogue.dims and (moves := to_faces(catalogue, "wet", name, _MOM6_FACES)):
            flat = on_points(Term("wet"), moves)
        if flat and not level_dim:
            return flat
        for thickness in (*catalogue.annotations("thickness"), "thkcello", "h"):
            dims = catalogue.dims.get(thickness, ())
            # A surface field has water wherever some layer has.
            layers = level_dim or next((dim for dim in dims if dim in _MOM6_AXES), None)
            if name == thickness or layers not in dims:
                continue
            moves = to_faces(catalogue, thickness, name, _MOM6_FACES, apart=layers)
            with suppress(InputError):  # the vertical axis tells what is wrong with the units
                if moves is not None:
                    thinnest = vanished_below(catalogue, thickness)
                    note(f"Layers hold no water where {thickness!r} is {thinnest:g} or less.")
                    return on_points(
                        OnLevels(thickness, level_dim, own_dim=layers, wet_above=thinnest), moves
                    )
        return flat


def _name_moving(variables: Variables, name: str, standard_name: str) -> None:
    """Let a variable place the layers, and still be updated: their motion is part of the model's state."""
    if not variables[name].attrs.get("standard_name"):
        restate(variables, name, standard_name=standard_name, geoda_prognostic="yes")


def _lacks_top(axis: xr.Variable) -> bool:
    """The nominal depth of the top layer is half its thickness, and so less than the step to the next."""
    depths = np.sort(np.ravel(axis.values))
    in_metres = axis.attrs.get("units") in ("m", "meter")
    return bool(in_metres and depths.size > 1 and depths[0] > 1.2 * (depths[1] - depths[0]))


class Fesom(_Ocean):
    """FESOM 2 has scalars on the nodes and currents on the triangles of the mesh in fesom.mesh.diag.nc."""

    name = "FESOM"
    telltale_dims = telltale_variables = ("nod2", "fesom_mesh")
    fixed_names = "(nod_|nodes|hnode|elem|edge|face_|nlevels|ulevels|zbar_|gradient_).*"
    currents = (("u", "v"), ("unod", "vnod"))
    temperatures = ("temp",)
    salinities = ("salt",)

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        # The model works on a rotated globe, and writes its currents so unless told to turn them back.
        if state.attrs.get("FESOM_autorotate_back_to_geo", 0) not in (0, "0"):
            for eastward, northward in self.currents:
                supply(variables, eastward, standard_name="eastward_sea_water_velocity")
                supply(variables, northward, standard_name="northward_sea_water_velocity")
        super().translate(variables, state)
        for name, variable in list(variables.items()):
            if variable.attrs.get("units") == "C":
                restate(variables, name, units="degC")
        for dim in ("nz", "nz1"):
            supply(variables, dim, standard_name="depth", units="m")
        # A restart has its own names for the nodes and the layers.
        for own, dim, names in (("node", "nod2", ("lat", "lon")), ("nz_1", "nz1", ("nz1",))):
            for name in names:
                if name in variables and own in state.sizes and state.sizes[own] == state.sizes.get(dim):
                    kind = {"lat": "latitude", "lon": "longitude"}.get(name, "depth")
                    attrs = variables[name].attrs | {"standard_name": kind}
                    variables[f"{kind} of {own}"] = xr.Variable(own, variables[name].values, attrs)
        table = next((name for name in ("face_nodes", "elements") if name in variables), None)
        if table and "fesom_mesh" not in variables:
            topology = {"node_coordinates": "lon lat", "face_node_connectivity": table}
            variables["fesom_mesh"] = xr.Variable((), 0, topology)
        if table:
            supply(variables, table, start_index=1)
            for name in [name for name, variable in variables.items() if "elem" in variable.dims]:
                supply(variables, name, mesh="fesom_mesh", location="face")

    def wet_mask(self, catalogue: Catalogue, name: str, level_dim: str | None) -> Term | None:
        """Below the floor the files hold zeros. The mesh counts the interfaces, one more than the layers."""
        dims, nodes = catalogue.dims[name], "elem" not in catalogue.dims[name]
        floor, top = (f"{end}levels{'_nod2D' if nodes else ''}" for end in "nu")
        depth = {"nz_1": "nz1", None: "nz1" if catalogue.dims.get("nz1") == () else ""}.get(
            level_dim, level_dim
        )
        if depth not in ("nz", "nz1"):
            return None
        wanted, interfaces = depths_of(catalogue, depth), depths_of(catalogue, "nz")
        own = next((dim for dim in dims if dim in ("nod2", "node", "elem")), None)
        if own is None or floor not in catalogue.dims or wanted is None or interfaces is None:
            if name not in (*self.temperatures, *self.salinities):
                return None
            note(f"Without FESOM's counts of levels, the floor is where {name!r} is exactly zero.")
            return OnLevels(name, level_dim, wet_above=0.0)
        (stored,) = catalogue.dims[floor][-1:]
        if catalogue.sizes[own] != catalogue.sizes[stored]:
            return None
        on_interfaces = matching_levels(wanted, interfaces) if depth == "nz" else None
        numbers = np.add(on_interfaces, 1) if on_interfaces else np.searchsorted(interfaces, wanted)
        mask = AboveFloor(
            floor,
            level_dim,
            numbers=tuple(numbers.tolist()),
            top=top if top in catalogue.dims else None,
            surplus=0 if on_interfaces else 1,
        )
        return on_points(mask, [(stored, own, catalogue.sizes[own], 0.0)] if own != stored else [])
