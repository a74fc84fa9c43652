"""Maps of the prior, the analysis and their diagnostics."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from geoda.errors import InputError
from geoda.plots.estimates import Estimates
from geoda.plots.figures import Scale, label, new_figure, note
from geoda.plots.frames import Frame
from geoda.plots.selection import Selection
from geoda.plots.sources import Source, Subject, open_subject
from geoda.state.model import Field
from geoda.state.parameters import is_parameter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {"increment": "Increment: analysis minus prior", "spread": "Analysis spread"}
_SHARED_SCALES = ({"prior", "analysis"}, {"prior_spread", "analysis_spread", "spread"})
_LAND_NAMES = ("lsm", "landmask", "land_mask", "sftlf", "landfrac", "frland")


def maps(
    source: Source,
    quantities: str | Sequence[str] | None = None,
    *,
    variable: str | None = None,
    level: int | str | None = None,
    time: Any = None,
    select: Mapping[str, int] | None = None,
) -> "Figure":
    """A map of each quantity. A parameter has none: its values are charted, before and after.

    Parameters
    ----------
    source
        A result, the path of a written analysis, or the folder of a run.
    quantities
        "prior" and "analysis" (the means), "increment", "spread" (the analysis's), or any diagnostic
        without the variable's name, such as "prior_spread" or "information_gain". None: the first four.
    variable
        None: the first that was updated.
    level
        An index, or a value such as "500 hPa" for the nearest level. None: where the increment is largest.
    time
        An index, or a date for the nearest time. None: the last.
    select
        An index along each further dimension. None: the first.
    """
    subject = open_subject(source)
    if is_parameter(field := subject.field(variable)):
        if any(each is not None for each in (quantities, level, time, select)):
            raise InputError(f"{field.name!r} is a parameter, which is shown whole. Give only variable=.")
        return Estimates.of_parameter(subject, field).figure()
    chosen = Selection.of(subject, variable, time, select)
    known = chosen.quantities()
    if quantities is None:
        quantities = ["prior", "analysis", "increment", *["spread"] * ("spread" in known)]
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    if not names:
        raise InputError("Name at least one quantity to map, such as 'increment'.")
    where, words = chosen.level(level)
    words *= names != ["observation_count"]  # it has no levels
    values = {name: each.ravel() for name, each in chosen.read(names, where).items()}

    frame = Frame.around(*field.horizontal.centres())
    figure, panels = map_figure(chosen.title(*words), frame, len(names))
    columns = frame.columns_of(field.horizontal)
    land = land_raster(chosen.subject, field, columns)
    for axes, name in zip(panels, names, strict=True):
        group = next((each for each in _SHARED_SCALES if name in each), {name})
        scale = Scale.of(
            *(values[each] for each in group & values.keys()),
            centred=name in ("increment", "clipped"),
            from_zero=name not in ("prior", "analysis", "inflation"),
        )
        # Grey is where the field is missing, as over land in an ocean.
        frame.image(axes, np.where(columns >= 0, 0.25, np.nan), cmap="Greys", vmin=0, vmax=1)
        drawn = frame.image(axes, np.where(columns >= 0, values[name][columns], np.nan), **scale.colours)
        frame.finish(axes, land)
        attrs = chosen.subject.diagnostics.variables[known[name]].attrs if name in known else {}
        units = str(attrs.get("units", field.units) or "")
        scale.bar(axes, drawn, "" if units == "1" else units)
        label(axes, title=_TITLES.get(name, name.replace("_", " ").capitalize()))
        if not np.isfinite(values[name]).any():
            note(axes, "All values are missing")
    return figure


def map_figure(title: str, frame: Frame, count: int, key: float = 1.05) -> tuple["Figure", list["Axes"]]:
    """A figure that `count` maps fill, with `key` inches to the right of each.

    It is laid out here because matplotlib's engines cut off the labels of panels with a fixed shape.
    """
    columns = 1 if count == 1 else 3 if count % 3 == 0 and frame.shape > 0.75 else 2
    rows = -(-count // columns)
    width = min((7.0, 4.0, 2.3)[columns - 1], (4.6 if count == 1 else 3.6) / frame.shape)
    height = width * frame.shape
    cell = np.array([0.65 + width + key, height + 0.65])
    size = np.array([max(columns * cell[0], 5.5), rows * cell[1] + 0.35])
    figure, panels = new_figure(title, tuple(size), rows, columns)
    figure.set_layout_engine("none")
    for number, axes in enumerate(panels[:count]):
        corner = cell * (number % columns, rows - 1 - number // columns) + (0.65, 0.33)
        corner[0] += (size[0] - columns * cell[0]) / 2
        axes.set_position((*corner / size, width / size[0], height / size[1]))
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def land_raster(subject: Subject, field: Field, columns: np.ndarray) -> np.ndarray | None:
    """The share of land in each pixel, if the state has a land mask on the field's grid."""
    for name, other in subject.layout.fields.items():
        variable, dims = subject.analysis.variables[name], other.horizontal.dims
        marked = variable.attrs.get("standard_name") in ("land_binary_mask", "land_area_fraction")
        if (marked or str(name).lower() in _LAND_NAMES) and other.horizontal is field.horizontal:
            first = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
            share = first.transpose(*dims).values.ravel() / (100 if other.units == "%" else 1)
            return np.where(columns >= 0, share[columns], np.nan)
    return None
