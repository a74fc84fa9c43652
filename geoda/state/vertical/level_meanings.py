"""What the levels along one dimension mean: the evidence is weighed in the order of its authority."""

from collections.abc import Collection, Mapping

from geoda.errors import InputError, listing
from geoda.state.catalogue import Catalogue, units_of
from geoda.state.conventions import SI_UNITS
from geoda.state.model import Coordinate, HorizontalGrid, VerticalAxis, VerticalKind
from geoda.state.vertical.layers import from_thickness, over_ground
from geoda.state.vertical.level_variables import LevelVariables
from geoda.state.vertical.parametric import decode
from geoda.units import convertible

EDGES = "pressure_edges"
_REMEDY = (
    "Name the variable that places the levels with pressure=, pressure_edges=, altitude=, height=, depth= "
    "or thickness=, or place the observations by level_index."
)


class LevelMeanings:
    """Builds vertical axes. A fault costs an axis the affected kind, and is told in its advice."""

    def __init__(
        self, catalogue: Catalogue, variables: LevelVariables, grids: Mapping[str, HorizontalGrid]
    ) -> None:
        self._catalogue, self._variables, self._grids = catalogue, variables, grids
        self._kinds, self._level_dims = variables.kinds, variables.level_dims

    def _nearest(self, names: list[str], grid: HorizontalGrid, dims: Collection[str | None]) -> list[str]:
        """Of fields that could serve, those on this very grid; else those that fit its dimensions."""
        fitting = [name for name in names if self._catalogue.spans(name, tuple(map(str, dims)))]
        return [name for name in fitting if self._grids.get(name) is grid] or fitting

    def axis(
        self,
        grid: HorizontalGrid,
        dim: str | None,
        column: tuple[str, ...],
        named: dict[str, str],
        markers: list[str],
    ) -> VerticalAxis:
        """The axis along `dim`, for variables on `grid` whose other dimensions are `column`.

        `named` are the annotations by role, and `markers` the variables that the file marks as levels.
        """
        catalogue = self._catalogue
        found: dict[VerticalKind, Coordinate] = {}
        faults = []
        settled = {role.removesuffix("_edges") for role in named}
        for dialect in catalogue.dialects:
            try:
                told = [] if dim is None else dialect.levels(catalogue, dim, column)
                found |= {c.kind: c for c in told if c.kind not in settled}
            except InputError as fault:
                faults.append(f"{str(fault).rstrip('.')}.")
        settled |= found.keys()
        if dim is None and len(markers) > 1 and not named:
            faults.append(f"The level could be any of {listing(markers)}.")
            markers = []

        parametric = [m for m in markers if m in self._variables.parametric]
        for name in [] if found else parametric:
            try:
                found |= {c.kind: c for c in decode(catalogue, name, dim, column) if c.kind not in settled}
            except InputError as fault:
                if not named:
                    faults.append(f"{fault}.")

        for kind in SI_UNITS:
            candidates = [m for m in markers if self._kinds.get(m) == kind]
            # Beside a field or a formula, a profile holds nominal values.
            fields = [c for c in candidates if len(catalogue.dims[c]) > 1]
            fields = self._nearest(fields, grid, (*column, dim)) or fields
            candidates = fields if fields or parametric else candidates
            candidates = [c for c in candidates if c == dim] or candidates
            edges = named.get(f"{kind}_edges")
            if dim is not None and not (edges or kind in named or kind in found or candidates):
                edges = self._interfaces(kind, grid, dim, column)
            try:
                if edges:
                    if len(catalogue.dims.get(edges, ())) > 1:
                        candidates = fields
                    centres = [named[kind]] if kind in named else candidates
                    coordinate = self._variables.from_edges(edges, kind, centres, dim, column)
                elif kind in named:
                    coordinate = self._variables.coordinate(named[kind], kind, dim, column)
                elif kind in found or not candidates:
                    continue
                elif len(candidates) > 1:
                    raise InputError(f"it could be any of {listing(candidates)}")
                else:
                    coordinate = self._variables.coordinate(candidates[0], kind, dim, column)
                found[coordinate.kind] = coordinate
            except InputError as fault:
                faults.append(f"The {kind} of the levels is not known: {fault}.")
        if dim is not None:
            faults += self._add_thickness(found, grid, dim, column, named)
            faults += self._add_ground(found, dim, column)

        size = 1 if dim is None else catalogue.sizes[dim]
        count = "1 level" if size == 1 else f"{size} levels"
        meaning = "; ".join(c.summary + (", with edges" if c.edges else "") for c in found.values())
        return VerticalAxis(
            dim,
            size,
            levels={kind: c.levels for kind, c in found.items()},
            edges={kind: c.edges for kind, c in found.items() if c.edges},
            surface_first=next(
                (c.surface_first for c in found.values() if c.surface_first is not None), None
            ),
            summary=f"{count}{'' if dim is None else f' along {dim!r}'}: {meaning or 'meaning unknown'}",
            advice=" ".join([*faults, _REMEDY, *([] if found or dim is None else self._hints(dim))]),
        )

    def _interfaces(
        self, kind: VerticalKind, grid: HorizontalGrid, dim: str, column: tuple[str, ...]
    ) -> str | None:
        """The one variable of this kind that the file places between the layers along `dim`."""
        found = [
            name
            for name, own in self._kinds.items()
            if own == kind
            and self._variables.are_edges(name, dim)
            and dim in self._variables.layers_within(self._level_dims(name)[0])
        ]
        fields = [name for name in found if len(self._catalogue.dims[name]) > 1]
        if fields:
            found = self._nearest(fields, grid, (*column, *self._level_dims(fields[0])))
        elif self._variables.parametric:
            return None  # beside a formula, a profile holds nominal values
        return found[0] if len(found) == 1 else None

    def _add_thickness(
        self,
        found: dict[VerticalKind, Coordinate],
        grid: HorizontalGrid,
        dim: str,
        column: tuple[str, ...],
        named: dict[str, str],
    ) -> list[str]:
        """Thicknesses overrule the file's coordinate only if the user named them. Returns the faults."""
        fitting = [t for t in self._variables.thicknesses if self._level_dims(t) == [dim]]
        fitting = self._nearest(fitting, grid, (*column, dim))
        names = [named["thickness"]] if "thickness" in named else fitting
        try:
            if len(names) > 1:
                raise InputError(f"they could be any of {listing(names)}")
            for name in names:
                self._variables.check_dims(name, column, [dim])
                summed = from_thickness(self._catalogue, name, dim, column, found)
                stated = summed.kind in named or f"{summed.kind}_edges" in named
                if summed.kind not in found or ("thickness" in named and not stated):
                    found[summed.kind] = summed
        except InputError as fault:
            if named.keys() == {"thickness"}:
                found.clear()  # the user has overruled what the file says
            return [f"The layer thicknesses cannot be used: {fault}."]
        return []

    def _add_ground(
        self, found: dict[VerticalKind, Coordinate], dim: str, column: tuple[str, ...]
    ) -> list[str]:
        """Heights and altitudes give each other where the ground is known. Returns the faults."""
        catalogue = self._catalogue
        known = [c for c in found.values() if c.kind in ("height", "altitude")]
        if len(known) != 1 or "depth" in found or catalogue.sizes[dim] == 1:
            return []
        grounds = catalogue.annotations("surface_altitude") or self._variables.grounds
        grounds = [name for name in grounds if catalogue.spans(name, column)]
        if len(grounds) != 1:
            return ["To relate height and altitude, name the altitude of the ground with surface_altitude=."]
        try:
            derived = over_ground(catalogue, known[0], grounds[0])
        except InputError as fault:
            return [f"The altitude of the ground is not known: {fault}."]
        found[derived.kind] = derived
        return []

    def _hints(self, dim: str) -> list[str]:
        """Variables that the user might mean."""
        catalogue, hints = self._catalogue, []
        for name in catalogue.variables:
            between = EDGES if self._variables.are_edges(name, dim) else ""
            role = "pressure" if self._level_dims(name) == [dim] else between
            units = units_of(catalogue, name)
            if role and units and len(catalogue.dims[name]) > 2 and convertible(units, "Pa"):
                hints.append(f"{role}={name!r}")
        sentences = [f"By shape and units, these would fit: {', '.join(hints[:5])}."] if hints else []
        if dim in catalogue.variables and dim not in self._kinds and not units_of(catalogue, dim):
            sentences.append(f"If {dim!r} holds pressures, giving its unit with units= is enough.")
        return sentences
