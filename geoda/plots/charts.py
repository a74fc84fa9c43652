"""Charts of lines: the state, innovations and averaging kernels against height, and a run against time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError
from geoda.plots.estimates import Estimates
from geoda.plots.figures import ANALYSIS, MUTED, PRIOR, THIRD, chart, new_figure, note, time_axis, with_units
from geoda.plots.observed import departures, scored
from geoda.plots.selection import SHOWN, Levels, Selection
from geoda.plots.sources import Source, Subject, open_subject
from geoda.state.model import Field
from geoda.state.parameters import is_parameter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {"prior": PRIOR, "analysis": ANALYSIS}
_MOST_KERNELS, _MOST_LAYERS = 150, 20

# By the label of a panel's axis, its lines: the statistic, its label, colour and dashes.
Panels = dict[str, list[tuple[str, str, str, str]]]


def profiles(
    source: Source,
    *,
    variable: str | None = None,
    time: Any = None,
    latitude: float | None = None,
    longitude: float | None = None,
    select: Mapping[str, int] | None = None,
) -> "Figure":
    """The prior, analysis, increment and spread at each level.

    They are those of the column nearest to `latitude` and `longitude`, or else means over the columns. The
    other arguments are those of `maps`.
    """
    chosen = Selection.of(open_subject(source), variable, time, select)
    field = chosen.field
    if chosen.level_dim is None:
        raise InputError(f"{field.name!r} has no levels, so no profile. Choose another with variable=.")
    everywhere = latitude is None and longitude is None
    where, place = (chosen.sample(), "mean of columns") if everywhere else _column(field, latitude, longitude)
    spreads = [side for side in _COLOURS if f"{side}_spread" in chosen.quantities()]
    values = chosen.read([*_COLOURS, "increment", *(f"{side}_spread" for side in spreads)], where)
    levels = chosen.levels(where)

    figure, panels = new_figure(chosen.title(place), (11.4, 3.9), 1, 2 + bool(spreads), sharey=True)
    for side, colour in _COLOURS.items():
        panels[0].plot(_mean(values[side]), levels.values, ".-", color=colour, label=side)
        if side in spreads:
            spread = _mean(values[f"{side}_spread"] ** 2) ** 0.5
            panels[2].plot(spread, levels.values, ".-", color=colour, label=side)
    increment = values["increment"]
    panels[1].axvline(0, color=MUTED, linewidth=0.8)
    panels[1].plot(_mean(increment), levels.values, ".-", color=THIRD, label="mean" if everywhere else None)
    if everywhere:
        panels[1].plot(_mean(increment**2) ** 0.5, levels.values, ".--", color=THIRD, label="RMS")
    if spreads:
        panels[2].set_xlim(left=0)
    height = _height_axis(panels[0], levels)
    for axes, text in zip(panels, (field.name, "increment", "spread"), strict=False):
        axes.locator_params(axis="x", nbins=4)  # values such as 279.85 are wide
        chart(axes, x=with_units(text, field.units), y=height if axes is panels[0] else "")
    return figure


def innovation_profiles(source: Source, *, set: str | None = None, withheld: bool = False) -> "Figure":
    """The mean and RMS of observation minus prior and minus analysis, by the observations' own height."""
    name, own = open_subject(source).observed(set)
    if own.vertical is None:
        raise InputError(f"The set {name!r} has no vertical coordinate. Choose another with set=.")
    shown, kind = scored(own, withheld)
    shown = shown & np.isfinite(own.vertical)
    units, size, downward = SHOWN.get(str(own.vertical_kind), (None, 1.0, False))
    height = own.vertical[shown] / size
    figure, panels = new_figure(f"{name}: {len(height):,} {kind}", (11.4, 3.9), 1, 3, sharey=True)
    few = len(np.unique(height)) <= _MOST_LAYERS
    layers = height if few else pd.qcut(height, _MOST_LAYERS, labels=False, duplicates="drop")
    by_layer = pd.Series(height).groupby(layers)
    middles = by_layer.median().to_numpy()
    for side, values in departures(own).items():
        series = pd.Series(values[shown])
        style: dict[str, Any] = {"color": _COLOURS[side], "label": f"observation minus {side}"}
        panels[0].plot(series.groupby(layers).mean(), middles, ".-", **style)
        panels[1].plot((series**2).groupby(layers).mean() ** 0.5, middles, ".-", **style)
    panels[0].axvline(0, color=MUTED, linewidth=0.8)
    panels[2].plot(by_layer.size(), middles, ".-", color=MUTED)
    levels = Levels(str(own.vertical_kind).replace("_", " "), middles, units, downward)
    chart(panels[0], x=with_units("mean", own.units), y=_height_axis(panels[0], levels))
    for axes, text in ((panels[1], with_units("RMS", own.units)), (panels[2], "observations")):
        axes.set_xlim(0, axes.get_xlim()[1] * 1.05)
        chart(axes, x=text)
    if not len(height):
        note(panels[1], f"None was {kind}")
    return figure


def averaging_kernels(source: Source, *, set: str | None = None) -> "Figure":
    """Averaging kernels against pressure, for an even sample of a set. None: the first set with kernels."""
    subject = open_subject(source)
    having = [name for name, table in subject.feedback.items() if "averaging_kernel" in table.variables]
    name, own = subject.observed(having[0] if set is None and having else set)
    if (retrieval := own.retrieval) is None:
        raise InputError(f"The set {name!r} has no averaging kernels. Choose another with set=.")
    if (pressure := retrieval.pressure_levels) is None:
        assert retrieval.pressure_bounds is not None
        pressure = (retrieval.pressure_bounds[:, 1:] + retrieval.pressure_bounds[:, :-1]) / 2
    rows = np.flatnonzero(own.good & np.isfinite(retrieval.averaging_kernel).any(axis=1))
    sample = np.random.default_rng(0).permutation(rows)[:_MOST_KERNELS]
    kernel, pressure = retrieval.averaging_kernel[sample], pressure[sample] / 100

    figure, (axes,) = new_figure(f"{name}: {len(sample):,} of {len(rows):,} kernels", (5.6, 3.4))
    if len(sample):
        axes.plot(kernel.T, pressure.T, color=ANALYSIS, linewidth=0.8, alpha=max(0.15, len(sample) ** -0.5))
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.invert_yaxis()
    chart(axes, x="averaging kernel", y="pressure (hPa)")
    return figure


def _column(field: Field, latitude: Any, longitude: Any) -> tuple[dict[str, slice], str]:
    if latitude is None or longitude is None:
        raise InputError("Give both latitude= and longitude=, or neither.")
    grid = field.horizontal
    stencil = grid.locate(np.array([latitude], float), np.array([longitude], float))
    if not stencil.inside[0]:
        raise InputError(
            f"latitude={latitude} and longitude={longitude} lie outside the grid of {field.name!r}: "
            f"{grid.summary()}."
        )
    column = stencil.columns[0, stencil.weights[0].argmax()]
    index = np.unravel_index(column, grid.stored_shape)
    north, east = (each.flat[column] for each in grid.centres())
    where = {dim: slice(at, at + 1) for dim, at in zip(grid.dims, index, strict=False)}
    return where, f"latitude {north:.2f}°, longitude {east:.2f}°"


def _mean(values: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)


def _height_axis(axes: "Axes", levels: Levels) -> str:
    """Points the axis upwards, and gives its label."""
    axes.yaxis.set_inverted(levels.downward)
    return with_units(f"{'median ' * levels.typical}{levels.name}", levels.units)


def time_series(
    source: Source, *, set: str | None = None, variable: str | None = None, total: str | None = None
) -> "Figure":
    """Over a run's cycles: the fit to a set, a variable's spread and increment, or a total.

    With none named it shows the first set, or without any set the first variable.
    """
    subject = open_subject(source)
    if (cycles := subject.cycles) is None:
        raise InputError(f"{subject.label} is one analysis; a time series needs the folder of a cycled run.")
    if set is not None and variable is not None:
        raise InputError("Give set= or variable=, not both.")
    if total is not None:
        if set is not None or variable is not None:
            raise InputError("Give total= without set= and variable=.")
        return Estimates.of_total(subject, total).figure()
    if set is None and (variable is not None or "set" not in cycles.dims):
        name, panels = _of_variable(subject, variable)
    else:
        name = subject.chosen("set", set, [*map(str, cycles.indexes.get("set", ()))])
        cycles, panels = _of_set(cycles.sel(set=name))

    columns = min(len(panels), 2)
    rows = len(panels) // columns
    title = f"{name}: {cycles.sizes['cycle']:,} cycle{'s' * (cycles.sizes['cycle'] > 1)}"
    figure, grid = new_figure(title, (11.4, 0.6 + 2.5 * rows), rows, columns, sharex=True)
    for axes, (text, lines) in zip(grid, panels.items(), strict=True):
        times = time_axis(axes, cycles["cycle_time"].values)
        for key, meaning, colour, dashes in lines:
            if key in cycles and np.isfinite(values := cycles[key].values).any():
                style: dict[str, Any] = {"color": colour, "label": meaning, "markersize": 5}
                # A value between two gaps shows only as a mark.
                marked = len(times) <= 60 or not np.isfinite(values).all()
                axes.plot(times, values, "." * marked + dashes, **style)
        axes.axhline(1 if text == "chi-squared" else 0, color=MUTED, linewidth=0.8)
        chart(axes, y=text)
    return figure


def _of_set(cycles: xr.Dataset) -> tuple[xr.Dataset, Panels]:
    units = str(cycles["set_units"].item())
    cycles = cycles.assign(expected=np.hypot(cycles["prior_spread"], cycles["error"]))
    return cycles, {
        with_units("RMS", units): [
            ("omb_rms", "O-B", PRIOR, "-"),
            ("oma_rms", "O-A", ANALYSIS, "-"),
            ("withheld_omb_rms", "withheld O-B", PRIOR, "--"),
            ("withheld_oma_rms", "withheld O-A", ANALYSIS, "--"),
            ("expected", "O-B expected from spread and error", MUTED, ":"),
        ],
        with_units("mean", units): [("omb_mean", "O-B", PRIOR, "-"), ("oma_mean", "O-A", ANALYSIS, "-")],
        "chi-squared": [("chi2", "chi-squared (1 is ideal)", THIRD, "-")],
        "observations": [
            ("n_total", "given", MUTED, ":"),
            ("n_used", "assimilated", ANALYSIS, "-"),
            ("n_outliers", "outliers", "#d62728", "-"),
        ],
    }


def _of_variable(subject: Subject, variable: str | None) -> tuple[str, Panels]:
    field = subject.field(variable)
    name = field.name
    return name, {
        with_units("RMS" if is_parameter(field) else "RMS over the grid", field.units): [
            (f"{name}_prior_spread_rms", "prior spread", PRIOR, "-"),
            (f"{name}_analysis_spread_rms", "analysis spread", ANALYSIS, "-"),
            (f"{name}_increment_rms", "increment", THIRD, "--"),
            (f"{name}_error_rms", "error against the truth", "#1d2630", "-"),
        ]
    }
