"""Correlations that describe real errors: sums of Matérn terms, and a mean error that is linear in fields.

Distances are chords through the earth, so each term is a Matérn function of a Euclidean distance, and valid
on the sphere. With r that distance in units of the term's scales, in all its directions together:

    smoothness 0.5: exp(−r)      1.5: (1 + r) exp(−r)      2.5: (1 + r + r² / 3) exp(−r)
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from geoda import checks
from geoda.errors import InputError
from geoda.kernels.kriging import sum_cosines
from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.kernels.table import Cutoffs
from geoda.kernels.waves import WAVES
from geoda.methods.localization import GaspariCohn, cutoffs_of

SMOOTHNESS = (0.5, 1.5, 2.5)


class Correlation:
    """A `Matern`, a `Trend`, or their sum. Its `repr` is the text that flags and configurations take."""

    @property
    def terms(self) -> tuple["Matern | Trend", ...]:
        assert isinstance(self, Matern | Trend)
        return (self,)

    def __add__(self, other: object) -> "Correlation":
        if not isinstance(other, Correlation):
            raise InputError(f"Only a Matern or a Trend can be added to a correlation, found {other!r}.")
        return _Sum(self.terms + other.terms)

    def __repr__(self) -> str:
        def text(term: Matern | Trend) -> str:
            given = (
                (each.name, getattr(term, each.name), each.default) for each in fields(term) if each.init
            )
            inner = ", ".join(f"{name}={value!r}" for name, value, usual in given if value not in (usual, {}))
            return f"{type(term).__name__}({inner})"

        return " + ".join(map(text, self.terms))


@dataclass(frozen=True, repr=False)
class _Sum(Correlation):
    parts: tuple["Matern | Trend", ...]

    @property
    def terms(self) -> tuple["Matern | Trend", ...]:
        return self.parts


@dataclass(frozen=True, kw_only=True, repr=False)
class Matern(Correlation):
    """A Matérn correlation, for `correlation=`. Add several with ``+``, for errors of several scales.

    Parameters
    ----------
    length
        The horizontal scale, such as ``"50 km"``. The correlation is 0.05 at 3.0, 4.7 or 5.9 times this, for
        the three values of `smoothness`.
    smoothness
        0.5 is the exponential, 1.5 the second-order autoregressive function (SOAR), and 2.5 smoother still.
    share
        This term's variance, in units of `background_error` squared.
    across, bearing
        For elongated errors on a regional grid: `length` holds along the bearing, in degrees clockwise from
        north at the grid's centre, and `across` at right angles to it.
    vertical, time
        The scales in height, such as ``"0.3 lnp"``, and in time. None: no decay.
    fields
        The scale of each further field in which places can differ, in its own units, such as
        ``{"elevation": 400, "land_fraction": 0.5}``. `Trend` lists the names.
    """

    length: str
    smoothness: float = 0.5
    share: float = 1.0
    across: str | None = None
    bearing: float = 0.0
    vertical: str | None = None
    time: str | None = None
    fields: Mapping[str, float] = field(default_factory=dict)
    _scales: Cutoffs = field(init=False, compare=False)
    _across_km: float = field(init=False, compare=False)

    def __post_init__(self) -> None:
        if self.smoothness not in SMOOTHNESS:
            raise InputError(f"The smoothness of a Matern is 0.5, 1.5 or 2.5; found {self.smoothness!r}.")
        if not isinstance(self.bearing, Real) or not np.isfinite(self.bearing):
            raise InputError(f"The bearing of a Matern is a number of degrees, found {self.bearing!r}.")
        time = self.time
        if isinstance(time, timedelta | np.timedelta64):
            time = f"{np.timedelta64(time) / np.timedelta64(1, 's')} s"
        try:
            scales, across = (
                cutoffs_of(GaspariCohn(cutoff=each, vertical=self.vertical, time=time), "correlation")
                for each in (self.length, self.length if self.across is None else self.across)
            )
        except InputError:
            raise InputError(
                "The scales of a Matern need a number above zero and a unit, such as '50 km' for its length, "
                f"'0.3 lnp' in the vertical and '6 h' in time; found {self!r}."
            ) from None
        own = {
            name: checks.positive("fields", each, "a scale") for name, each in _by_field(self.fields).items()
        }
        _settle(self, time=time, fields=own, _scales=scales, _across_km=across.horizontal_km)
        _settle(self, smoothness=float(self.smoothness), bearing=float(self.bearing))


@dataclass(frozen=True, kw_only=True, repr=False)
class Trend(Correlation):
    """An error that the whole state shares: a constant, plus a multiple of each field. Add it to a `Matern`.

    Parameters
    ----------
    share
        The variance of the constant, in units of `background_error` squared.
    fields
        For each field its centre and a scale, such as ``{"elevation": (500, 1000)}``. One scale from the
        centre, its part has the standard deviation `background_error`. A field is "latitude" or "longitude"
        in degrees, "elevation" in metres, "background" for the observed variable itself, or a variable of the
        state that lies on its horizontal grid alone. An observation takes the value in its own column of
        that name if it has one, and else the grid's.
    """

    share: float = 1.0
    fields: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        own = {}
        for name, pair in _by_field(self.fields).items():
            if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Real)):
                raise InputError(f"A Trend takes a centre and a scale for {name!r}, such as (500, 1000).")
            own[name] = float(pair[0]), checks.positive("fields", pair[1], "a scale")
        _settle(self, fields=own)


def _by_field(given: object) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"The fields of a correlation are given by name, in a mapping; found {given!r}.")
    return given


def _settle(term: Matern | Trend, **checked: Any) -> None:
    for name, value in {"share": checks.positive("share", term.share, "a number"), **checked}.items():
        object.__setattr__(term, name, value)


def from_text(given: Any) -> Any:
    """The correlation whose `repr` this is. Anything but text is returned as it is. No code is run."""

    def built(node: ast.expr) -> Correlation:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return built(node.left) + built(node.right)
        if not isinstance(node, ast.Call) or node.args:
            raise ValueError
        kind = {"Matern": Matern, "Trend": Trend}[ast.unparse(node.func).removeprefix("geoda.")]
        return kind(**{str(each.arg): ast.literal_eval(each.value) for each in node.keywords})  # type: ignore[no-any-return]

    if not isinstance(given, str) or "(" not in given:
        return given
    try:
        return built(ast.parse(given.strip(), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, KeyError, TypeError):
        raise InputError(
            "correlation= takes terms joined by +, such as \"Matern(length='50 km') + Trend()\"; found "
            f"{given!r}."
        ) from None


def scales_of(given: object) -> Cutoffs:
    """The cutoffs of a taper. Other correlations have no horizontal one, and here their shortest scales."""
    if not isinstance(given, Correlation):
        return cutoffs_of(given, "correlation")
    scales = [each._scales for each in given.terms if isinstance(each, Matern)]
    if not scales:
        raise InputError(
            "correlation= needs a Matern beside its Trend, as in Matern(length='50 km') + Trend()."
        )
    if len(units := {each.vertical_unit for each in scales} - {None}) > 1:
        raise InputError("The vertical scales of one correlation= must be of one kind. Give them one unit.")
    vertical, time = min(each.vertical for each in scales), min(each.time for each in scales)
    return Cutoffs(np.inf, vertical, time, next(iter(units), None))


def fields_of(given: object) -> tuple[str, ...]:
    """The names of the fields that a correlation depends on, in the order of `Points.covariates`."""
    terms = given.terms if isinstance(given, Correlation) else ()
    return tuple(sorted({name for each in terms for name in each.fields}))


class Points(NamedTuple):
    """Some places, as a covariance sees them. Each array has a row for each."""

    vectors: np.ndarray
    height: np.ndarray
    seconds: np.ndarray
    covariates: np.ndarray
    """(point, field), for the fields of the correlation."""

    @classmethod
    def at(cls, latitude: Any, longitude: Any, height: Any, seconds: Any, covariates: np.ndarray) -> "Points":
        flat = map(np.ravel, np.broadcast_arrays(latitude, longitude, height, seconds))
        return cls(unit_vectors(next(flat), next(flat)), next(flat), next(flat), covariates)


@dataclass(frozen=True)
class GridCorrelation:
    """A correlation on a grid, whose centre gives bearings their meaning."""

    correlation: Correlation
    centre: tuple[float, float]
    """Latitude and longitude."""

    @property
    def materns(self) -> list[Matern]:
        return [each for each in self.correlation.terms if isinstance(each, Matern)]

    def coordinates(self, points: Points) -> list[np.ndarray]:
        """For each Matérn term, (point, D) in units of its scales."""
        longitude = np.radians(self.centre[1])
        up, east = (
            unit_vectors(*np.array(self.centre)),
            np.array([-np.sin(longitude), np.cos(longitude), 0.0]),
        )
        north, terms, found = np.cross(up, east), self.materns, []
        further = [(name, points.covariates[:, n]) for n, name in enumerate(fields_of(self.correlation))]
        further = [each for each in further if any(each[0] in term.fields for term in terms)]
        for term in terms:
            sine, cosine = np.sin(np.radians(term.bearing)), np.cos(np.radians(term.bearing))
            along, across = term._scales.horizontal_km, term._across_km
            axes = (cosine * north + sine * east) / along, (cosine * east - sine * north) / across
            # Written out, since a matrix product may round differently from row to row.
            x, y, z = points.vectors.T
            columns = [
                EARTH_RADIUS_KM * (x * a + y * b + z * c) for a, b, c in (*axes, up / np.sqrt(along * across))
            ]
            if any(each.vertical for each in terms):
                columns.append(points.height / term._scales.vertical)
            if any(each.time for each in terms):
                columns.append(points.seconds / term._scales.time)
            columns += [values / term.fields.get(name, np.inf) for name, values in further]
            found.append(np.column_stack(columns))
        return found

    def trends(self, covariates: np.ndarray) -> np.ndarray:
        """F (point, any), for which the correlation of the `Trend` terms is F Fᵀ."""
        names = fields_of(self.correlation)
        columns: list[np.ndarray] = [np.empty((len(covariates), 0))]
        for term in (each for each in self.correlation.terms if isinstance(each, Trend)):
            columns.append(np.full(len(covariates), np.sqrt(term.share)))
            for name, (centre, scale) in term.fields.items():
                offset = np.nan_to_num(covariates[:, names.index(name)] - centre)
                columns.append(((offset + 180) % 360 - 180 if name == "longitude" else offset) / scale)
        return np.column_stack(columns)

    def variance(self, covariates: np.ndarray) -> np.ndarray:
        """At each point, in units of the background error squared."""
        return np.asarray(
            sum(each.share for each in self.materns) + np.square(self.trends(covariates)).sum(axis=1)
        )

    def draw(self, points: Points, rng: np.random.Generator) -> np.ndarray:
        """A random field with this correlation. A Matérn's frequencies follow Student's t distribution."""
        trends = self.trends(points.covariates)
        drawn = (trends * rng.standard_normal(trends.shape[1])).sum(axis=1)
        for term, positions in zip(self.materns, self.coordinates(points), strict=True):
            frequencies = rng.standard_normal((WAVES, positions.shape[1]))
            frequencies /= np.sqrt(rng.chisquare(2 * term.smoothness, (WAVES, 1)))
            phases = rng.uniform(0, 2 * np.pi, WAVES)
            drawn += np.sqrt(term.share) * sum_cosines(np.nan_to_num(positions), frequencies, phases)
        return np.asarray(drawn)
