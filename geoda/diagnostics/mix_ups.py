"""Findings on inputs that are not what they were said to be: other units, quantity, clock or magnitude.

Whatever else the innovations show follows from such a slip, so it replaces the other findings on its set.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from geoda.diagnostics.feedback import Feedback, Finding, rms
from geoda.diagnostics.innovations import FEWEST, GROSS, compared, has_members
from geoda.units import convertible, is_temperature

# What the values may be, and the scale and offset that would then bring them to the prior.
_MIX_UPS = {
    "in degrees Celsius, and taken as kelvin": (1.0, 273.15),
    "in kelvin, and taken as degrees Celsius": (1.0, -273.15),
    "in degrees Fahrenheit, and taken as Celsius": (1 / 1.8, -32 / 1.8),
    "in degrees Fahrenheit, and taken as kelvin": (1 / 1.8, 273.15 - 32 / 1.8),
    "in degrees Celsius, and taken as Fahrenheit": (1.8, 32.0),
    **{f"{10.0**power:g} times too large": (10.0**-power, 0.0) for power in range(1, 13)},
    **{f"{10.0**power:g} times too small": (10.0**power, 0.0) for power in range(1, 13)},
}
_ZONES = (*range(-12, 0), *range(1, 15))  # hours ahead of UTC; the data seldom tell half an hour
_LONGEST_GAP = 6.0  # hours; between reports farther apart, a day's cycle cannot be interpolated
_MOST_REPORTS = 50_000
_SURE_SHIFT = 12.0  # twice the logarithm of a likelihood ratio: 3.5 standard deviations


def mix_up(own: Feedback, settings: Mapping[str, Any]) -> Finding | None:
    """The first slip that the set's innovations show, if any."""
    rows = compared(own)
    sample = rows[:: len(rows) // 5000 + 1]
    return (
        _wrong_units(own, sample)
        or _wrong_magnitude(own, sample, has_members(own, settings))
        or _speed_and_component(own, sample)
        or _shifted_clock(own, rows)
    )


def _wrong_units(own: Feedback, rows: np.ndarray) -> Finding | None:
    if len(rows) < 3:
        return None
    value, spread = own.observations.value[rows], own.spread[rows]
    prior, misfit = value - own.omb[rows], np.median(np.abs(own.omb[rows]))
    if misfit <= GROSS * np.median(np.hypot(spread, own.observations.error[rows])):
        return None
    warm = own.observations.units is None or is_temperature(own.observations.units)
    left = {
        text: np.median(np.abs(value * a + b - prior)) for text, (a, b) in _MIX_UPS.items() if warm or not b
    }
    best, size = min(left, key=left.__getitem__), np.median(np.abs(prior))
    # Shrinking any values brings them near a prior of about zero, so they must keep its size.
    alike = _MIX_UPS[best][1] or 0.5 * size < np.median(np.abs(value)) * _MIX_UPS[best][0] < 2 * size
    if left[best] < 0.15 * misfit and alike:
        guess = f" They would fit if they were {best}."
    elif misfit > 20 * (np.median(spread) + prior.std()) and misfit > 0.3 * size:
        guess = ""
    else:
        return None
    return Finding(
        kind="wrong_units",
        set=own.name,
        severity="problem",
        headline=f"The observations {own.name!r} are probably in other units than stated.",
        evidence=f"Their median is {own.amount(np.median(value))} where the prior's is "
        f"{own.amount(np.median(prior))}.{guess}",
        advice="Check the observations' units and the column read as their value, and the prior's units.",
    )


def _wrong_magnitude(own: Feedback, rows: np.ndarray, is_ensemble: bool) -> Finding | None:
    """An uncertainty of the prior that is far beyond the misfits, or a stated one that is next to nothing."""
    if not len(rows):
        return None
    spread, misfit = float(np.median(own.spread[rows])), rms(own.omb[rows])
    scale = max(misfit, float(np.median(own.observations.error[rows])))
    # A prior can be right by luck, and more easily so at a few places.
    too_large = spread > (30 if len(rows) >= FEWEST else 300) * scale
    if "offset" in own.columns.columns and 0 < 300 * spread < misfit:  # Only a linear set has an offset.
        return Finding(
            kind="spread_too_small",
            set=own.name,
            severity="problem",
            headline=f"The observations {own.name!r} are hardly sensitive to the state.",
            evidence=f"The prior's uncertainty comes to {own.amount(spread)} there, but they differ from it "
            f"by {own.amount(misfit)}. So the analysis ignores them.",
            advice="Check the set's offset, and that the sensitivities are in its units: a footprint times "
            "a flux is often in mol/mol. geoda.open_footprints converts it if it is given the flux.",
        )
    if not (too_large or (not is_ensemble and 0 < 300 * spread < misfit)):
        return None
    excess = misfit**2 - rms(own.observations.error[rows]) ** 2
    fitting = own.amount(np.sqrt(max(excess, misfit**2 / 4)) or scale)
    subject = "The ensemble's spread" if is_ensemble else "The background error"
    return Finding(
        kind="spread_too_large" if too_large else "spread_too_small",
        set=own.name,
        severity="problem",
        headline=f"{subject} is {'far too large' if too_large else 'too small'} at {own.name!r}.",
        evidence=f"It is {own.amount(spread)}, but the observations differ from the prior by "
        f"{own.amount(misfit)}. So the analysis {'follows their noise' if too_large else 'ignores them'}.",
        advice="Check the units of any perturbation, additive inflation or background error, and look for a "
        f"member that is far from the rest. A spread of about {fitting} would fit."
        if is_ensemble
        else f"Try a background error of about {fitting}. Without a unit, it is in those of the prior.",
    )


def _speed_and_component(own: Feedback, rows: np.ndarray) -> Finding | None:
    """A speed is never negative, while a component is wherever the flow turns."""
    seen = own.observations
    if len(rows) < FEWEST or not (seen.units and convertible(seen.units, "m s-1")):
        return None
    value, margin = seen.value[rows], 2 * np.hypot(own.spread[rows], seen.error[rows])
    prior = value - own.omb[rows]
    for speed, component, names in ((value, prior, "speeds"), (prior, value, "components")):
        against = component < -margin
        # Where the component is most negative the speed is high, whereas a bias would leave it lowest there.
        if speed.min() < 0 or against.sum() < max(3, 0.05 * len(rows)):
            continue
        if np.mean(speed[against]) < 0.7 * np.mean(-component[against]):
            continue
        sides = ("the observations", "the prior")[:: 1 if speed is value else -1]
        return Finding(
            kind="wrong_quantity",
            set=own.name,
            severity="problem",
            headline=f"The observations {own.name!r} look like {names}, but the prior's {seen.variable!r} "
            f"like a {'component' if speed is value else 'speed'}.",
            evidence=f"No value of {sides[0]} is negative. At {against.sum()} of {len(rows)} places they "
            f"average {own.amount(np.mean(speed[against]))}, where those of {sides[1]} average "
            f"{own.amount(np.mean(component[against]))}.",
            advice="Compare like with like: name the prior's matching field with variable=, or the file's "
            "matching column with value=. From a speed and the direction that it comes from, u is "
            "-speed sin(direction) and v is -speed cos(direction).",
        )
    return None


class _Series(NamedTuple):
    """Reports in order of station and time, each on (report,)."""

    station: np.ndarray
    hours: np.ndarray  # on one axis, along which the stations follow each other with long gaps
    value: np.ndarray
    prior: np.ndarray

    def misfits(self, zone: float) -> tuple[np.ndarray, np.ndarray]:
        """The reports for which the prior is known so many hours earlier, and their misfit to that."""
        earlier = self.hours - zone
        after = np.searchsorted(self.hours, earlier).clip(1, len(earlier) - 1)
        start, end = self.hours[after - 1], self.hours[after]
        rows = np.flatnonzero((start <= earlier) & (earlier <= end) & (end - start <= _LONGEST_GAP))
        return rows, self.value[rows] - np.interp(earlier[rows], self.hours, self.prior)

    def anomalies(self, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The numbers of these reports less their station's mean, which takes its own bias with it."""
        station = self.station[rows]
        return numbers - (np.bincount(station, numbers) / np.bincount(station).clip(1))[station]

    def surprise(self, rows: np.ndarray, misfit: np.ndarray) -> float:
        """The variance of what each misfit adds to the one before it, since the prior's errors last."""
        left = self.anomalies(rows, misfit)
        follows = np.diff(self.station[rows]) == 0
        earlier, later = left[:-1][follows], left[1:][follows]
        memory = np.clip(earlier @ later / (earlier @ earlier or 1.0), 0, 1)
        return float(np.sum((later - memory * earlier) ** 2) / max(len(later), 1))


def _series(own: Feedback, rows: np.ndarray) -> _Series | None:
    """The reports of whole stations, or None if no place has enough times."""
    seen = own.observations
    if seen.time is None or len(rows := rows[~np.isnat(seen.time[rows])]) < FEWEST:
        return None
    hours = (seen.time[rows] - seen.time[rows].min()) / np.timedelta64(1, "h")
    if hours.max() < _LONGEST_GAP:
        return None
    place = [each[rows] for each in (seen.latitude, seen.longitude, seen.vertical) if each is not None]
    order = np.lexsort([own.omb[rows], hours, *np.nan_to_num(place)])
    moved = np.diff(np.nan_to_num(place)[:, order], axis=1).any(axis=0)
    station = np.append(0, np.cumsum(moved))
    kept = np.flatnonzero(np.bincount(station)[station] >= 4)[:_MOST_REPORTS]
    if len(kept) < FEWEST:
        return None
    station, order = np.unique(station[kept], return_inverse=True)[1], order[kept]
    value = seen.value[rows[order]]
    return _Series(station, hours[order] + station * (hours.max() + 100), value, value - own.omb[rows[order]])


def _shifted_clock(own: Feedback, rows: np.ndarray) -> Finding | None:
    """Stations whose series fit the prior's much better when they are all moved by the same hours."""
    if (series := _series(own, rows)) is None:
        return None
    now, fits = series.value - series.prior, []
    for zone in _ZONES:
        kept, misfit = series.misfits(zone)
        if len(kept) < max(FEWEST, 0.4 * len(now)):
            continue
        before, after, signal = (
            rms(series.anomalies(kept, each)) for each in (now[kept], misfit, series.value[kept])
        )
        # Interpolation also smooths a noisy prior, so the moved one must really follow the observations.
        if not after < min(0.9 * before, 0.7 * signal):
            continue
        # The prior's error may be the same at all stations, so a network counts as a few at most.
        stations = len(np.unique(series.station[kept]))
        count = (len(kept) / stations - 2) * min(stations**0.5, 3.0)
        left = series.surprise(kept, misfit)
        if series.surprise(kept, now[kept]) > left * np.exp(_SURE_SHIFT / max(count, 1)):
            fits.append((left, zone, len(kept), before, after))
    if not fits:
        return None
    _, zone, reports, before, after = min(fits)
    side = "ahead of" if zone > 0 else "behind"
    return Finding(
        kind="shifted_clock",
        set=own.name,
        severity="problem",
        headline=f"The clock of {own.name!r} is about {abs(zone):g} h {side} the prior's.",
        evidence=f"Moved by so much, {reports} reports differ from the prior by {own.amount(after)} "
        f"instead of {own.amount(before)}, apart from each station's mean.",
        advice="If the file's times are local ones that were read as UTC, give their zone, such as "
        f"timezone='UTC{zone:+d}'. Otherwise check whether either side labels a mean by its start or its "
        "end, and the model's own timing.",
    )
