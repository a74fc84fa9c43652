"""Observations: their innovations and statuses on a map, and their ranks in the ensemble."""

from typing import TYPE_CHECKING

import numpy as np

from geoda.errors import InputError
from geoda.observations.status import STATUS_NAMES, Status
from geoda.observations.table import ObservationSet
from geoda.plots.fields import land_raster, map_figure
from geoda.plots.figures import (
    ANALYSIS,
    MUTED,
    PRIOR,
    Scale,
    chart,
    label,
    new_figure,
    note,
    time_axis,
    with_units,
)
from geoda.plots.frames import Frame
from geoda.plots.sources import Source, Subject, open_subject
from geoda.state.model import Field
from geoda.state.parameters import is_parameter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARKS, _FEW_SITES = 20_000, 10
_STATUS_COLOURS = (
    *(ANALYSIS, "#e69f00", "#8c6d31", "#000000", "#17a2b8", "#bcbd22"),
    *("#8a929c", "#9467bd", "#2d8a62", "#e377c2", "#d62728", "#7a0177"),
)


def departures(own: ObservationSet) -> dict[str, np.ndarray]:
    """The observations minus the mean of the "prior" and of the "analysis"."""
    return {side: own.value - own.dataset[f"{side}_mean"].values for side in ("prior", "analysis")}


def scored(own: ObservationSet, withheld: bool) -> tuple[np.ndarray, str]:
    """Which observations are shown, and their name: a set with none assimilated shows its withheld."""
    status = own.dataset["status"].values
    if withheld or (Status.ASSIMILATED not in status and Status.WITHHELD in status):
        return status == Status.WITHHELD, "withheld"
    return status == Status.ASSIMILATED, "assimilated"


def innovations(source: Source, *, set: str | None = None, withheld: bool = False) -> "Figure":
    """Maps of observation minus prior and minus analysis, on one scale.

    `set` is a set's name; None is the first. `withheld` shows those that were withheld instead of
    those assimilated. Observations at one place are averaged, and so are neighbours in a large set.
    Those without a position, and footprints at a few sites, are charted against their time or number.
    """
    subject = open_subject(source)
    name, own = subject.observed(set)
    shown, kind = scored(own, withheld)
    sites = len(np.unique((own.latitude + 1j * own.longitude)[shown]))
    is_linear = own.variable not in subject.layout.fields
    if not _placed(own)[shown].all() or (is_linear and sites <= _FEW_SITES):
        return _charted(f"{name}: {shown.sum():,} {kind}", own, shown)
    frame = _frame(subject, own, shown)
    x, y = frame.project(own.latitude[shown], own.longitude[shown])
    alike = frame.pixel_of(x, y, _MOST_MARKS) if len(x) > _MOST_MARKS else x + 1j * y
    _, place = np.unique(alike, return_inverse=True)
    x, y = _means(x, place), _means(y, place)
    values = [_means(each[shown], place) for each in departures(own).values()]
    merged = f", as means at {len(x):,} places" * (len(x) < len(place))
    figure, panels = map_figure(f"{name}: {len(place):,} {kind}{merged}", frame, 2)
    scale, land = Scale.of(*values, centred=True), _domain(subject, own, frame)[1]
    for axes, each, side in zip(panels, values, ("prior", "analysis"), strict=True):
        outline = 0.3 if len(x) < 1500 else 0.0
        axes.set_facecolor("#eceef1")  # on which the white of zero shows
        marks = axes.scatter(
            x, y, _area(len(x)), each, linewidths=outline, edgecolors="#39424c", zorder=3, **scale.colours
        )
        frame.finish(axes, land)
        scale.bar(axes, marks, own.units or "")
        label(axes, title=f"Observation minus {side}")
        if not len(x):
            note(axes, f"None was {kind}")
    return figure


def _charted(title: str, own: ObservationSet, shown: np.ndarray) -> "Figure":
    figure, (axes,) = new_figure(title, (11.4, 3.4))
    rows = np.flatnonzero(shown)[:: 1 + shown.sum() // _MOST_MARKS]
    times = own.time[rows] if own.time is not None else np.empty(0, "M8[s]")
    is_dated = len(np.unique(times)) > 1 and not np.isnat(times).any()
    x = time_axis(axes, times) if is_dated else rows
    axes.axhline(0, color=MUTED, linewidth=0.8)
    for (side, values), colour in zip(departures(own).items(), (PRIOR, ANALYSIS), strict=True):
        axes.scatter(x, values[rows], _area(len(x)), colour, linewidths=0, label=f"observation minus {side}")
    chart(axes, x="" if is_dated else "observation", y=with_units("departure", own.units))
    return figure


def _placed(own: ObservationSet) -> np.ndarray:
    return np.asarray((np.abs(own.latitude) <= 90) & np.isfinite(own.longitude))


def statuses(source: Source, *, set: str | None = None) -> "Figure":
    """A map of what became of each observation of a set, over the model's domain."""
    subject = open_subject(source)
    name, own = subject.observed(set)
    placed = _placed(own)
    if not placed.any() and not _grid_of(subject, own):
        raise InputError(f"The set {name!r} has no positions to map. The summary counts its statuses.")
    frame, status = _frame(subject, own, placed), own.dataset["status"].values
    lost = f", {np.count_nonzero(~placed):,} without a position" * (not placed.all())
    figure, (axes,) = map_figure(f"{name}: {own.size:,} observations{lost}", frame, 1, key=2.3)
    inside, land = _domain(subject, own, frame)
    frame.image(axes, np.where(inside, 0.13, np.nan), cmap="Greys", vmin=0, vmax=1)
    x, y = frame.project(own.latitude, own.longitude)
    counts = np.bincount(status.astype(int), minlength=len(Status))
    for code in np.flatnonzero(counts):
        rows = np.flatnonzero(placed & (status == code))
        rows = rows[np.unique(frame.pixel_of(x[rows], y[rows], 2 * _MOST_MARKS), return_index=True)[1]]
        axes.scatter(
            x[rows],
            y[rows],
            _area(int(counts[code])) * 0.7,
            _STATUS_COLOURS[code],
            marker="X" if code in (Status.OUTLIER, Status.CONTRADICTED) else "o",
            linewidths=0,
            zorder=4 - counts[code] / own.size,  # the rare on top
            label=f"{STATUS_NAMES[code].replace('_', ' ')}: {counts[code]:,}",
        )
    frame.finish(axes, land)
    if own.size:
        key = axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=9, frameon=False)
        for handle in key.legend_handles:
            handle.set_sizes([36])  # type: ignore[union-attr]
    return figure


def rank_histogram(source: Source, *, set: str | None = None, withheld: bool = False) -> "Figure":
    """Where the observations fall among the members, each perturbed with the observation's error.

    Flat is reliable, a U is too little spread or error, and a slope is a bias. The analysis is shown only
    for withheld observations, since it has seen the others.
    """
    subject = open_subject(source)
    name, own = subject.observed(set)
    if "prior_rank" not in own.dataset:
        raise InputError(f"{subject.label} has no ranks, which only the analysis of an ensemble gives.")
    shown, kind = scored(own, withheld)
    sides = {"prior": PRIOR} | ({"analysis": ANALYSIS} if kind == "withheld" else {})
    # Ranks are spread evenly within their step, so any number of bins is flat when the ensemble is reliable.
    count = int(shown.sum())
    bins = min(int(subject.settings.get("members") or 19) + 1, int(np.clip(count // 15, 5, 20)))
    figure, (axes,) = new_figure(f"{name}: ranks of {count:,} {kind}", (5.6, 3.4))
    if count:
        ranks = [own.dataset[f"{side}_rank"].values[shown] for side in sides]
        ranks = [each[np.isfinite(each)] for each in ranks]
        shares = [np.full(len(each), 100 / max(len(each), 1)) for each in ranks]
        axes.hist(
            ranks,
            np.linspace(0, 1, bins + 1).tolist(),
            weights=shares,
            color=[*sides.values()],
            label=[*sides],
            rwidth=0.88,
        )
        flat, chance = 100 / bins, 200 * ((1 - 1 / bins) / bins / count) ** 0.5
        axes.axhspan(max(flat - chance, 0), flat + chance, color=MUTED, alpha=0.18, linewidth=0, zorder=0)
        axes.axhline(flat, color="#39424c", linewidth=1, label="reliable, ± 2 standard errors")
        axes.set_ylim(0, axes.get_ylim()[1] * 1.3)
    else:
        note(axes, f"None was {kind}")
    axes.set_xlim(0, 1)
    chart(axes, x="rank: from below all members to above all", y="share of observations (%)")
    return figure


def _grid_of(subject: Subject, own: ObservationSet) -> Field | None:
    """The observed variable; for a linear set, which names none, the first updated one on a grid."""
    fields = (subject.layout.fields.get(name) for name in (own.variable, *subject.variables))
    return next((field for field in fields if field and not is_parameter(field)), None)


def _frame(subject: Subject, own: ObservationSet, shown: np.ndarray) -> Frame:
    """Holds the observations and the model's domain."""
    places = [(own.latitude[shown], own.longitude[shown])]
    if field := _grid_of(subject, own):
        places.append(field.horizontal.centres())
    latitude, longitude = (np.concatenate([each[axis].ravel() for each in places]) for axis in (0, 1))
    return Frame.around(latitude, longitude, margin=0.02)


def _domain(subject: Subject, own: ObservationSet, frame: Frame) -> tuple[np.ndarray, np.ndarray | None]:
    """Rasters of what lies in the observed variable's grid, and of its land."""
    if (field := _grid_of(subject, own)) is None:
        return np.zeros((1, 1), bool), None
    columns = frame.columns_of(field.horizontal)
    return columns >= 0, land_raster(subject, field, columns)


def _means(values: np.ndarray, place: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(place, np.where(finite, values, 0)) / np.bincount(place, finite)


def _area(count: int) -> float:
    return float(np.clip(14_000 / max(count, 1), 4, 30))
