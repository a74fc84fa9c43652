"""Parameters and totals: numbers without a position, drawn with their uncertainty."""

from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.plots.figures import ANALYSIS, PRIOR, chart, new_figure, short, time_axis, with_units
from geoda.plots.sources import Subject
from geoda.state.model import Field
from geoda.state.moments import across_members, mean_and_deviation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {"prior": PRIOR, "analysis": ANALYSIS}
_MOST_LABELS, _MOST_PANELS = 30, 8


class Estimates(NamedTuple):
    """The elements of a parameter, or one total."""

    name: str
    units: str | None
    labels: list[str]
    times: np.ndarray | None
    values: dict[str, np.ndarray]
    """(time, element), by "prior_mean", "prior_spread" and so on. A spread that is unknown is NaN."""

    @classmethod
    def of_parameter(cls, subject: Subject, field: Field) -> "Estimates":
        name, state = field.name, subject.analysis
        mean = state.variables[name].to_base_variable()
        if field.member_dim:
            mean = across_members(lambda x: mean_and_deviation(x)[0], mean, field.member_dim, reduces=True)
        stored = {"analysis_mean": mean} | {
            kind: subject.diagnostics.variables.get(f"{name}_{kind}", xr.full_like(mean, np.nan))
            for kind in ("increment", "prior_spread", "analysis_spread")
        }
        time = [field.time.dim] if field.time and field.time.dim else []
        count = mean.sizes[time[0]] if time else 1
        values = {
            str(kind): each.transpose(*time, *field.other_dims).values.astype(float).reshape(count, -1)
            for kind, each in xr.Dataset(stored).compute().variables.items()
        }
        values["prior_mean"] = values["analysis_mean"] - np.nan_to_num(values.pop("increment"))
        labels = [
            ", ".join(map(str, each)) for each in product(*(state[dim].values for dim in field.other_dims))
        ]
        return cls(name, field.units, labels, state[time[0]].values if count > 1 else None, values)

    @classmethod
    def of_total(cls, subject: Subject, name: str | None) -> "Estimates":
        """One of a run's totals, in each cycle."""
        assert subject.cycles is not None
        name = subject.chosen("total", name, subject.total_names)
        own = subject.totals.isel(total=subject.total_names.index(name))
        values = {str(kind): each.values[:, None] for kind, each in own.items()}
        return cls(name, str(own["units"].item()), [""], subject.cycles["cycle_time"].values, values)

    def figure(self) -> "Figure":
        """Against time, if there are several times and few elements; else the elements side by side."""
        if self.times is not None and len(self.labels) <= _MOST_PANELS:
            return self._series(self.times)
        title = self.name + " at the last time" * (self.times is not None)
        count = len(self.labels)
        figure, (axes,) = new_figure(title, (float(np.clip(3 + 0.5 * count, 5.6, 11.4)), 3.4))
        for shift, (side, colour) in zip((-0.12, 0.12), _COLOURS.items(), strict=True):
            mean, spread = (self.values[f"{side}_{kind}"][-1] for kind in ("mean", "spread"))
            size = 5 if count <= _MOST_LABELS else 2
            style = {
                "color": colour,
                "markersize": size,
                "linewidth": size / 3,
                "label": _legend(side, spread),
            }
            axes.errorbar(np.arange(count) + shift, mean, np.nan_to_num(spread), fmt="o", **style)  # type: ignore[arg-type]
        if count <= _MOST_LABELS:
            labels = [short(each, 24) for each in self.labels]
            slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 50 else {}
            axes.set_xticks(range(count), labels, parse_math=False, **slant)
        axes.set_xlim(-0.6, count - 0.4)
        axes.margins(y=0.3)  # room for the legend
        chart(axes, x="element" * (count > _MOST_LABELS), y=with_units(self.name, self.units))
        return figure

    def _series(self, times: np.ndarray) -> "Figure":
        count = len(self.labels)
        rows, columns = -(-count // 2), min(count, 2)
        figure, panels = new_figure(self.name, (11.4, 0.9 + 2.3 * rows), rows, columns)
        for element, axes in enumerate(panels[:count]):
            x = time_axis(axes, times)
            for side, colour in _COLOURS.items():
                mean, spread = (self.values[f"{side}_{kind}"][:, element] for kind in ("mean", "spread"))
                text = None if element else _legend(side, spread)
                axes.plot(x, mean, "." * (len(x) <= 60) + "-", color=colour, label=text)
                if len(x) == 1:
                    axes.errorbar(x, mean, np.nan_to_num(spread), color=colour)
                axes.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
            chart(axes, title=self.labels[element], y=with_units(self.name, self.units))
        for spare in panels[count:]:
            spare.remove()
        return figure


def _legend(side: str, spread: np.ndarray) -> str:
    return side + " ± 1 standard deviation" * bool(np.isfinite(spread).any())
