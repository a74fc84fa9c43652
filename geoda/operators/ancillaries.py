"""What a variable measures, and the other variables of the state that converting it needs.

A conversion is a tree of `Step`s. Its leaves name state variables, which are interpolated to the
observations like the observed one, or columns of the set. So the equations hold at the observation.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing, note, warn
from geoda.observations.table import ObservationSet
from geoda.operators.base import Quantity, Records, Step, Value, followed_by, log_pressure, values_of
from geoda.operators.physics import KINDS, SYNONYMS, Link, Medium, route, teos
from geoda.state.layout import Layout
from geoda.state.model import Field, Formula
from geoda.state.vertical.formulas import pressure_at
from geoda.units import as_fraction, cf_spelling, conversion, convertible, is_percent

_DECIBAR = 1e4  # Pa
_OCEAN_SALINITY = 35.16504  # g kg-1, of TEOS-10's standard ocean
_SHALLOW = 200.0  # dbar; above it, no salinity moves the adiabatic correction by 0.01 K
_NEAR_THE_GROUND = 100.0  # m
# Whatever its name, a variable described so is not the plain quantity.
_DERIVED = re.compile(
    r"\b(perturbation|anomaly|tendency|increment|error|deviation|variance|spread|flux|saturat\w+|soil|ice"
    r"|snow|skin|vegetation|leaf|canopy|lake"
    r"|max(imum)?|min(imum)?|tropopause|cloud|bottom|floor|virtual potential)\b"
)
_PER_THOUSAND = ("1", "1e-3", "ppt")


@dataclass(frozen=True)
class Description:
    """What a state variable, or the value of a set, says that it is."""

    name: str
    units: str | None
    attrs: Mapping[Any, Any]

    @classmethod
    def of_field(cls, field: Field, layout: Layout) -> "Description":
        return cls(field.name, field.units, layout.catalogue.variables[field.name].attrs)

    @classmethod
    def of_set(cls, observations: ObservationSet, units: str | None) -> "Description":
        """A set's `variable` names the state's quantity, so it says nothing about the set's own."""
        return cls("", units, observations.dataset.variables["value"].attrs)

    @cached_property
    def standard_name(self) -> str:
        name = str(self.attrs.get("standard_name", "")).strip()
        return "" if name == "unknown" else name  # cfgrib's word for none

    @cached_property
    def long_name(self) -> str:
        """In lower case, with blanks between the words."""
        text = self.attrs.get("long_name") or self.attrs.get("description") or ""
        return " ".join(re.findall(r"[a-z0-9]+", str(text).lower()))

    def mentions(self, pattern: str) -> bool:
        """Whether any of its names has a whole word that matches."""
        words = re.sub(r"[^a-z0-9]+", " ", f"{self.name} {self.standard_name} {self.long_name}".lower())
        return bool(re.search(rf"\b({pattern})\b", words))

    def kind(self, medium: Medium | None = None) -> str | None:
        """Its key in `KINDS`: by standard name, or else by its other names if its units fit the medium's."""
        if self.standard_name:
            kind = SYNONYMS.get(self.standard_name, self.standard_name)
            is_dry = (fraction := as_fraction(self.units or "")) and fraction.air == "dry"
            return kind if kind in KINDS and not (is_dry and kind.startswith("mole_fraction")) else None
        if _DERIVED.search(self.long_name):
            return None
        fitting = [key for key, each in KINDS.items() if medium in (None, each.medium) and self._fits(key)]
        described = (
            k for k in fitting if KINDS[k].description and re.search(KINDS[k].description, self.long_name)
        )
        named = (k for k in fitting if self.name and re.fullmatch(KINDS[k].names, str(self.name).lower()))
        is_psu = str(self.units).lower().startswith(("psu", "pss", "practical"))
        return (
            next(described, None) or next(named, None) or ("sea_water_practical_salinity" if is_psu else None)
        )

    def _fits(self, kind: str) -> bool:
        units, wanted = self.units or "", KINDS[kind].units
        if kind.endswith("salinity"):
            is_per_thousand = convertible(units, "1e-3") and conversion(units, "1e-3")[0] == 1
            is_said = "salinity" in self.long_name and convertible(units, "1")
            return not units or cf_spelling(units) in _PER_THOUSAND or is_per_thousand or is_said
        if kind == "relative_humidity":
            return is_percent(units) or cf_spelling(units) == "1"
        return convertible(units, wanted) and bool(as_fraction(units)) == bool(as_fraction(wanted))

    def to_units_of(self, kind: str) -> tuple[float, float]:
        """The scale and offset from the stored numbers to the units of `KINDS`."""
        # The ocean's salinity is about 35 under each of these labels, and under none.
        if kind.endswith("salinity") and (not self.units or cf_spelling(self.units) in _PER_THOUSAND):
            return 1.0, 0.0
        scale, offset = conversion(self.units or "1", KINDS[kind].units)
        return scale, offset + scale * self.reference_value

    @property
    def reference_value(self) -> float:
        """What a dialect says must be added to the stored numbers, such as 300 K for WRF's `T`."""
        is_potential = self.standard_name.endswith("air_potential_temperature")
        return float(self.attrs.get("reference_value", 0.0)) if is_potential else 0.0


class Lacking(InputError):
    """The state has no variable from which a quantity follows."""


class Ancillaries:
    """Finds quantities in the columns and on the levels of one observed variable."""

    def __init__(self, field: Field, observations: ObservationSet, state: xr.Dataset, layout: Layout) -> None:
        self.field, self.observations, self.layout, self._state = field, observations, layout, state
        self.formulas: dict[str, Formula] = {"values": values_of(field, state)}
        self.records: Records = {"latitude": observations.latitude, "longitude": observations.longitude}
        self._sought: set[str] = set()

    def quantity(self, value: Value, scale: float, offset: float = 0.0) -> Quantity:
        """What a conversion gives, with only the variables and columns that it reads."""
        assert isinstance(value, Step)
        names = value.names() - {"values"}
        formulas = {role: each for role, each in self.formulas.items() if role in names}
        records = {name: each for name, each in self.records.items() if name in names}
        return Quantity(self.formulas["values"], scale, offset, value, formulas, records)

    def converted(self, value: Value, links: list[Link]) -> Value:
        """`value`, after each of the links in turn."""
        for link in links:
            value = Step(link.forward, (value, *(self._for_link(need, link) for need in link.needs)))
        return value

    def _for_link(self, need: str, link: Link) -> Value:
        try:
            return self.find(need)
        except Lacking as lack:
            if not need.endswith("salinity"):
                raise
            # Temperatures depend so little on salinity that a refusal would do more harm than a guess.
            is_adiabatic = "sea_pressure" in link.needs and self.find("sea_pressure") == "sea_pressure"
            if not is_adiabatic or (self.records["sea_pressure"] > _SHALLOW).any():
                warn(
                    f"To turn {link.first} into {link.second} for {self.observations.name!r}, {lack}. "
                    "A salinity of 35 is assumed, which is good to 0.01 K in the open ocean but not in "
                    "brackish water."
                )
            return _OCEAN_SALINITY

    def find(self, kind: str) -> Value:
        """The quantity in the units of `KINDS`, from a variable that holds it or converts to it."""
        if kind in ("latitude", "longitude"):
            return kind
        if kind == "sea_pressure":
            return self._sea_pressure()
        axis = self.field.vertical
        if kind == "air_pressure" and axis and "pressure" in axis.levels:
            self.formulas["log_pressure"] = followed_by(axis.levels["pressure"], log_pressure)
            return Step(np.exp, ("log_pressure",))
        if kind == "air_pressure" and _is_at_surface(self.field) and not self._holding(kind):
            kind = "surface_air_pressure"
            if axis and not axis.levels and self._holding(kind):
                warn(
                    f"{self.field.name!r} is on a single level of unknown pressure, for which the surface "
                    "pressure stands in. If it is not the lowest level, name its pressure with pressure=."
                )
        where = "at the surface" if _is_at_surface(self.field) else f"on the levels of {self.field.name!r}"
        advice = f". {axis.advice}" if kind == "air_pressure" and axis and axis.advice else ""
        lack = Lacking(f"the state needs a variable {where} with the standard_name {kind!r}{advice}")
        if kind in self._sought:
            raise lack
        self._sought.add(kind)
        try:
            routes = {each: links for each in KINDS if (links := route(each, kind)) is not None}
            for source in sorted(routes, key=lambda each: len(routes[each])):
                if others := self._holding(source):
                    try:
                        return self.converted(self._sampled(others, source), routes[source])
                    except Lacking as further:
                        lack = further if others != [self.field] else lack
        finally:
            self._sought.remove(kind)
        if kind == "sea_water_absolute_salinity":
            raise Lacking(str(lack).replace(kind, "sea_water_salinity"))
        raise lack

    def beside(self) -> Iterator[Field]:
        """The variables that share the observed one's columns, times and levels."""
        field = self.field
        for other in self.layout.fields.values():
            same_levels = other.vertical is field.vertical or (
                _is_at_surface(other) and _is_at_surface(field)
            )
            same_times = (
                not other.time or other.time.size == 1 or (field.time and field.time.dim == other.time.dim)
            )
            is_single = all(self.layout.catalogue.sizes[dim] == 1 for dim in other.other_dims)
            if other.horizontal is field.horizontal and same_levels and same_times and is_single:
                yield other

    def _holding(self, kind: str) -> list[Field]:
        """The variables that hold this very quantity, and fit equally well."""
        ranks = {}
        for other in self.beside():
            described = Description.of_field(other, self.layout)
            is_extreme = re.search("m(ax|in)imum", self.layout.catalogue.text(other.name, "cell_methods"))
            if described.kind(KINDS[kind].medium) == kind and not is_extreme:
                likeness = SequenceMatcher(None, str(other.name), str(self.field.name)).ratio()
                ranks[other.name] = (
                    other.vertical is self.field.vertical,
                    bool(described.standard_name),
                    likeness,
                )
        return [self.layout.fields[name] for name, rank in ranks.items() if rank == max(ranks.values())]

    def _sampled(self, candidates: list[Field], kind: str) -> Value:
        if len(candidates) > 1:
            names = listing(each.name for each in candidates)
            raise Lacking(f"the state needs one {kind}, which could be any of {names}; drop the others")
        (other,) = candidates
        if not other.units and not kind.endswith(("salinity", "specific_humidity", "mixing_ratio")):
            raise Lacking(f"the state needs the units of {other.name!r}; give them with units=")
        note(f"{other.name!r} serves as the {kind} in comparisons with {self.field.name!r}.")
        role = "values" if other is self.field else f"variable {other.name}"
        self.formulas[role] = values_of(other, self._state)
        return Step(rescaled, (role, *Description.of_field(other, self.layout).to_units_of(kind)))

    def _sea_pressure(self) -> Value:
        """In dbar: where the observation says that it is, or else where the levels are."""
        own, axis = self.observations, self.field.vertical
        if own.vertical is not None and own.vertical_kind in ("pressure", "depth"):
            pascals = (
                own.vertical if own.vertical_kind == "pressure" else pressure_at(own.vertical, own.latitude)
            )
            # On a single level, a record need not give its depth.
            self.records["sea_pressure"] = np.fmax(pascals, 0) / _DECIBAR
            return "sea_pressure"
        for kind, factor in (("sea_pressure", 1 / _DECIBAR), ("depth", -1.0), ("altitude", 1.0)):
            if axis and (levels := next((each for key, each in axis.levels.items() if key == kind), None)):
                self.formulas["position"] = levels
                position = Step(np.multiply, ("position", factor))
                if kind == "sea_pressure":
                    return position
                return Step(partial(teos, "p_from_z"), (Step(np.minimum, (position, 0.0)), "latitude"))
        if axis and axis.size > 1:
            raise Lacking(
                f"the state needs the depth of the levels of {self.field.name!r}; name it with depth="
            )
        self.records["sea_pressure"] = np.zeros(own.size)
        return "sea_pressure"


def rescaled(values: np.ndarray, scale: float, offset: float) -> np.ndarray:
    return values * scale + offset


def _is_at_surface(field: Field) -> bool:
    """Whether the variable has no levels, or a single one at a height such as 2 m."""
    axis = field.vertical
    if axis is None:
        return True
    if axis.size > 1 or any(each.terms for each in axis.levels.values()) or "pressure" in axis.levels:
        return False
    heights = (each for kind, each in axis.levels.items() if kind != "altitude")
    return all(abs(each.evaluate()).max() <= _NEAR_THE_GROUND for each in heights)
