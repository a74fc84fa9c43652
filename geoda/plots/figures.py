"""Figures, labels and colour scales in one style. Text is never read as mathematics."""

import sys
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from io import BytesIO
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from geoda.errors import GeodaError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

PRIOR, ANALYSIS, THIRD, MUTED = "#d1751b", "#1f66b0", "#2d8a62", "#6b7480"
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False, "color": "#1d2630"}


def require_extra(*modules: str) -> None:
    """Raise an error that says what to install, if one of these modules is missing."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise GeodaError(
            f"Plots and reports need the extra geoda[plots], of which {' and '.join(missing)} cannot be "
            "found. Install it with: pip install matplotlib Jinja2"
        )


def png(figure: "Figure", dpi: float = 100) -> bytes:
    """The figure as the bytes of a PNG file."""
    picture = BytesIO()
    figure.savefig(picture, format="png", dpi=dpi, metadata={"Software": None})
    return picture.getvalue()


@cache
def _teach_notebooks() -> None:
    """A notebook shows a bare Figure only once it has been told how; pyplot would do that."""
    from matplotlib.figure import Figure

    if (shell := "IPython" in sys.modules and sys.modules["IPython"].get_ipython()) and (
        Figure not in (formatter := shell.display_formatter.formatters["image/png"])
    ):
        formatter.for_type(Figure, png)


def new_figure(
    title: str, size: tuple[float, float], rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple["Figure", list["Axes"]]:
    """A titled figure of `size` inches, and its panels."""
    require_extra("matplotlib")
    from matplotlib.figure import Figure

    _teach_notebooks()
    figure = Figure(figsize=size, layout="constrained")
    heading = figure.suptitle(short(title, int(size[0] * 10)), fontsize=11.5, fontweight="bold", **_TEXT)
    heading.set_y(1 - 0.06 / size[1])
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in panels:
        axes.tick_params(labelsize=8.5, color="#aab1ba", labelcolor="#46505c", which="both")
        axes.spines[:].set_color("#aab1ba")
    return figure, panels


def label(axes: "Axes", *, title: str = "", x: str = "", y: str = "") -> None:
    """Set a panel's title and the labels of its axes, shortened to fit."""
    axes.set_title(short(title, 64), fontsize=10, **_TEXT)
    axes.set_xlabel(short(x, 56), fontsize=9, **_TEXT)
    axes.set_ylabel(short(y, 44), fontsize=9, **_TEXT)


def chart(axes: "Axes", **labels: str) -> None:
    """Finish a panel of lines or bars, with a legend of those that have a label."""
    label(axes, **labels)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e9ed", linewidth=0.7)
    axes.set_axisbelow(True)
    if entries := len(axes.get_legend_handles_labels()[0]):
        crowded = entries > 3  # so many lines leave no gap for the legend
        if crowded:
            axes.set_ylim(top=1.45 * axes.get_ylim()[1])
        axes.legend(fontsize=8.5, framealpha=0.85, edgecolor="none", ncols=1 + crowded)


def time_axis(axes: "Axes", times: np.ndarray) -> np.ndarray:
    """Set up the x axis for these times, and return their places on it.

    Dates that matplotlib cannot show, of other calendars or early years, are given as years.
    """
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if times.dtype.kind == "O" and hasattr(times[0], "dayofyr"):
        length = 360 if times[0].calendar == "360_day" else 366
        axes.ticklabel_format(axis="x", useOffset=False)
        return np.array([each.year + (each.dayofyr - 1 + each.hour / 24) / length for each in times])
    if times.dtype.kind != "M":
        return times
    years = 1970 + (times - np.datetime64(0, "s")) / np.timedelta64(1, "D") / 365.2425
    margin = 0.1 * np.ptp(years) + 1
    if years.min() - margin < 1 or years.max() + margin > 9999:
        axes.ticklabel_format(axis="x", useOffset=False)
        return np.asarray(years)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.xaxis.get_offset_text().set_fontsize(8.5)
    if times.min() == times.max():
        axes.set_xlim(times[0] - np.timedelta64(2, "D"), times[0] + np.timedelta64(2, "D"))
    return times


def note(axes: "Axes", text: str) -> None:
    """Says why a panel is empty."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", bbox=box, **_TEXT)


def short(text: str, length: int) -> str:
    """The text in printable characters, with its middle cut out if it is over `length`."""
    text = "".join(each if each.isprintable() else " " for each in text)
    return text if len(text) <= length else f"{text[: length // 2]}…{text[-(length // 2 - 1) :]}"


def with_units(text: str, units: str | None) -> str:
    """The text with its units in brackets, if it has any."""
    return f"{text} ({units})" if units and units != "1" else text


class Scale(NamedTuple):
    """A colour scale that a few extreme values do not wash out. Arrows on its bar mark them."""

    colours: Mapping[str, Any]  # as keywords of imshow and scatter
    extend: str

    @classmethod
    def of(cls, *arrays: np.ndarray, centred: bool = False, from_zero: bool = False) -> "Scale":
        values = np.concatenate([each[np.isfinite(each)] for each in arrays])
        telling = values[values != 0] if centred or from_zero else values
        if not telling.size:
            low, high = -1.0 * centred, 1.0
        elif centred:
            high = float(np.quantile(np.abs(telling), 0.995, method="higher"))
            low = -high
        else:
            low, high = (float(each) for each in np.quantile(telling, [0.002, 0.998], method="nearest"))
            if low == high:
                low, high = float(values.min()), float(values.max())
            if low == high:
                low, high = low - abs(low) / 100, (high + abs(high) / 100) or 1.0
            low = min(low, 0.0) if from_zero else low
        beyond = bool((values < low).any()) + 2 * bool((values > high).any())
        name = "RdBu_r" if centred else "YlGnBu" if from_zero else "viridis"
        return cls({"cmap": name, "vmin": low, "vmax": high}, ("neither", "min", "max", "both")[beyond])

    def bar(self, axes: "Axes", drawn: "ScalarMappable", text: str) -> None:
        place = axes.inset_axes((1.025, 0.0, 0.13 * axes.figure.dpi / axes.bbox.width, 1.0))
        bar = axes.figure.colorbar(drawn, cax=place, extend=self.extend)
        bar.set_label(short(text, 32), fontsize=9, **_TEXT)
        place.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6))
        place.yaxis.get_offset_text().set(fontsize=8.5, ha="left")
        place.tick_params(labelsize=8.5, length=2, labelcolor="#46505c")
        place.spines["outline"].set_visible(False)
