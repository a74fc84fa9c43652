"""Finding the dimension of a variable's levels, and the grid whose variables place them."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from geoda.errors import listing
from geoda.state import conventions
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import SI_UNITS
from geoda.state.model import HorizontalGrid, VerticalAxis
from geoda.state.vertical.level_meanings import EDGES, LevelMeanings
from geoda.state.vertical.level_variables import LevelVariables
from geoda.state.vertical.staggering import Move, Staggered, moved, moves_between

_ROLES = (*SI_UNITS, EDGES, "thickness")


class LevelFinder:
    """The vertical axes of one state. Variables on the same levels share an axis."""

    def __init__(
        self, catalogue: Catalogue, surface_dims: Collection[str | None], grids: Mapping[str, HorizontalGrid]
    ) -> None:
        self._catalogue, self._grids = catalogue, grids
        self._variables = LevelVariables(catalogue, surface_dims)
        self._meanings = LevelMeanings(catalogue, self._variables, grids)
        self._kinds, self._markers = self._variables.kinds, self._variables.markers
        self._level_dims = self._variables.level_dims
        self._annotated = {name for role in _ROLES for name in catalogue.annotations(role)}
        self._listed = {c for name in catalogue.variables for c in catalogue.listed_coordinates(name)}
        self._moves: dict[tuple[int, int], tuple[Move, ...] | None] = {}
        self._axes: dict[tuple[object, ...], VerticalAxis] = {}

    def defines_coordinate(self, name: str) -> bool:
        """Whether the variable is a pressure, height, thickness or edge field, and not prognostic."""
        recognised = name in self._kinds or name in self._variables.thicknesses
        recognised = recognised and not self._catalogue.text(name, "geoda_prognostic")
        return name in self._annotated or (recognised and bool(self._level_dims(name)))

    def axis_of(self, name: str) -> VerticalAxis | None:
        """The variable's vertical axis; None if it has no levels and no scalar level coordinate."""
        catalogue = self._catalogue
        dims = self._find_dims(name)
        if len(dims) > 1:
            advice = f"The levels of {name!r} could lie along any of {listing(dims)}. Choose with level_dim=."
            return VerticalAxis(None, 1, {}, summary="levels not identified", advice=advice)
        dim = dims[0] if dims else None
        column = tuple(
            sorted((d for d in catalogue.dims[name] if d in self._variables.surface_dims), key=str)
        )
        named = self._named(name, dim)
        if dim is None:
            # xarray attaches a scalar coordinate to every variable; the file says whose it is.
            listed = catalogue.listed_coordinates(name)
            markers = [
                m for m in self._markers if not catalogue.dims[m] and (m in listed or m not in self._listed)
            ]
            markers = [m for m in markers if m in self._kinds or m in self._variables.parametric]
            if not markers and not named:
                return None
        else:
            markers = self._markers_along(dim)
        grid = self._grids[name]
        key = (dim, column, id(grid), *named.items(), *markers)
        if key not in self._axes:
            axis = self._on_grid(grid, dim, column, named, markers)
            if dim is not None and not axis.levels:
                axis = self._on_edges(name, dim, column) or axis
            self._axes[key] = next((known for known in self._axes.values() if known == axis), axis)
        return self._axes[key]

    def _markers_along(self, dim: str) -> list[str]:
        return [m for m in self._markers if self._level_dims(m) == [dim]]

    def _on_grid(
        self,
        grid: HorizontalGrid,
        dim: str | None,
        column: tuple[str, ...],
        named: dict[str, str],
        markers: list[str],
    ) -> VerticalAxis:
        """The axis from the grid's own variables, or else from those of a grid that it is staggered on."""
        own = self._meanings.axis(grid, dim, column, named, markers)
        others = {id(g): g for g in self._grids.values() if g is not grid}.values()
        if not others:
            return own
        if own.levels:
            # Grids half a cell apart may share their dimensions.
            return self._moved(own, grid, None) or own
        for other in others:
            if set(other.dims) != set(grid.dims):
                there = (*(d for d in column if d not in grid.dims), *other.dims)
                axis = self._meanings.axis(other, dim, tuple(sorted(there, key=str)), named, markers)
                if axis.levels and (staggered := self._moved(axis, grid, other)):
                    return staggered
        return own

    def _moved(
        self, axis: VerticalAxis, grid: HorizontalGrid, donor: HorizontalGrid | None
    ) -> VerticalAxis | None:
        """The axis with its terms read at the grid's points; None if one lies on an unrelated grid."""
        moves = {}
        for term in {t for formula in (*axis.levels.values(), *axis.edges.values()) for t in formula.terms}:
            # A dialect may have put the term on the points already.
            source = None if isinstance(term, Staggered) else self._grids.get(term.name, donor)
            if source is None or source is grid or (donor is None and source.dims != grid.dims):
                continue
            pair = id(source), id(grid)
            if pair not in self._moves:
                self._moves[pair] = moves_between(source, grid)
            if (steps := self._moves[pair]) is None:
                return None
            moves[term] = steps
        return replace(
            axis,
            levels={kind: moved(formula, moves) for kind, formula in axis.levels.items()},
            edges={kind: moved(formula, moves) for kind, formula in axis.edges.items()},
            summary=axis.summary + (", averaged to the staggered points" if moves else ""),
        )

    def _on_edges(self, name: str, dim: str, column: tuple[str, ...]) -> VerticalAxis | None:
        """The axis of a variable that lies between the layers of another."""
        for inner in self._variables.layers_within(dim):
            if self._variables.run_opposite(dim, inner):
                continue
            size = self._catalogue.sizes[inner]
            markers = self._markers_along(inner)
            layers = self._on_grid(self._grids[name], inner, column, self._named("", inner), markers)
            if layers.edges:
                summary = f"{size + 1} levels along {dim!r}: the edges of the layers along {inner!r}"
                return replace(layers, dim=dim, size=size + 1, levels=layers.edges, edges={}, summary=summary)
        return None

    def _find_dims(self, name: str) -> list[str]:
        catalogue, free = self._catalogue, self._level_dims(name)
        if not free:
            return []
        edges = {dim for e in self._annotated for dim in self._level_dims(e)}
        marked = {dim for m in self._markers if len(self._level_dims(m)) == 1 for dim in self._level_dims(m)}
        for evidence in (
            [catalogue.annotation(name, "level_dim")],
            catalogue.annotations("level_dim"),
            [dim for annotated in self._annotated for dim in self._level_dims(annotated)],
            marked,
            [dim for thickness in self._variables.thicknesses for dim in self._level_dims(thickness)],
            [
                dim
                for dim in free
                if str(dim).lower() in conventions.LEVEL_NAMES | conventions.VERTICAL_NAMES.keys()
            ],
            [dim for dim in free if any(catalogue.sizes[e] == catalogue.sizes[dim] + 1 for e in edges)],
        ):
            if found := [dim for dim in free if dim in evidence]:
                return [dim for dim in found if catalogue.sizes[dim] > 1] or found[:1]
        return [dim for dim in free if self._variables.layers_within(dim)]

    def _named(self, name: str, dim: str | None) -> dict[str, str]:
        """The annotations that bear on this variable's levels, by role.

        A position that is given between the variable's layers takes the role of edges, as "depth_edges".
        """
        catalogue, named = self._catalogue, {}
        for role in _ROLES:
            fitting = [
                c
                for c in catalogue.annotations(role)
                if dim is not None
                and (self._level_dims(c) == [dim] or (role == EDGES and self._variables.are_edges(c, dim)))
            ]
            own = catalogue.annotation(name, role) if dim is not None or role in SI_UNITS else ""
            if own or fitting:
                named[role] = own if own and (own in fitting or not fitting) else fitting[0]
            if dim is not None and role in SI_UNITS:
                for edges in [c for c in catalogue.annotations(role) if self._lies_between(c, dim)][:1]:
                    named[f"{role}_edges"] = edges
                    if named.get(role) == edges:
                        del named[role]
        if EDGES in named and self._level_dims(named[EDGES]) == [dim]:
            named["pressure"] = named.pop(EDGES)  # the variable lives on the edges
        return named

    def _lies_between(self, name: str, dim: str) -> bool:
        """One more level is not proof enough where `dim` has a meaning of its own, as soil layers do."""
        if not self._variables.are_edges(name, dim):
            return False
        if dim in self._variables.layers_within(self._level_dims(name)[0]):
            return True
        chosen = self._catalogue.annotations("level_dim")
        if chosen and self._level_dims(name)[0] not in chosen:
            return dim in chosen
        placed = [m for m in (*self._kinds, *self._annotated) if self._level_dims(m) == [dim]]
        return not placed and "soil" not in str(dim).lower()
