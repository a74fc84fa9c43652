"""What the report shows: its tables as text, and its pictures as PNGs inside the page."""

import warnings
from base64 import b64encode
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from geoda import plots
from geoda.diagnostics import statistics
from geoda.diagnostics.summary import TOTALS_HEADINGS, totals_rows, with_uncertainty
from geoda.observations.status import STATUS_NAMES, Status
from geoda.plots.covariances import Covariances
from geoda.plots.estimates import Estimates
from geoda.plots.figures import png
from geoda.plots.selection import Selection
from geoda.plots.sources import Subject
from geoda.state.parameters import is_parameter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 120
_INFORMATION = {
    "observation_count": "the observations in reach",
    "degrees_of_freedom": "the degrees of freedom for signal",
    "information_gain": "the information gain, in nats",
    "spread_reduction": "the share of the spread that was removed",
    "inflation": "the inflation for the next cycle",
    "clipped": "what the bounds changed",
}
MOST_ROWS = 60
_FIT = {
    "n_scored": "Count",
    "omb_mean": "O-B mean",
    "omb_rms": "O-B RMS",
    "oma_mean": "O-A mean",
    "oma_rms": "O-A RMS",
    "chi2": "χ²",
}
_ERRORS = {
    "error": "Stated error",
    "error_estimate": "Estimated error",
    "prior_spread": "Prior spread",
    "prior_error_estimate": "Estimated prior error",
    "analysis_spread": "Analysis spread",
}
_CRPS = {"prior_crps": "Prior CRPS", "analysis_crps": "Analysis CRPS"}


class HtmlTable(NamedTuple):
    """A table of the page, with every cell as text that is not yet escaped."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: int = 1  # leading columns that are not numbers
    note: str = ""


def figure(number: float) -> str:
    """Counts in full, and other numbers to three digits."""
    if not np.isfinite(number):
        return "–"
    if isinstance(number, int | np.integer) or 999.5 <= abs(number) < 1e7:
        return f"{number:,.0f}"
    return f"{number:#.3g}".removesuffix(".") if number else "0"


def overview(feedback: Mapping[str, xr.Dataset]) -> Iterator[HtmlTable]:
    """The tables on all the sets. Assimilated and withheld observations are never pooled."""
    scores = statistics(feedback)
    yield _scored(
        "Fit to the observations",
        scores,
        _FIT | _CRPS,
        "O-B is observation minus prior, and O-A observation minus analysis. χ² is near 1 when spread and "
        "errors are right. CRPS is the error of the ensemble as a distribution. An analysis is bound to "
        "fit what it assimilated: only withheld observations tell whether it is better.",
    )
    yield _scored(
        "Errors, stated and estimated",
        scores.sel(use=["assimilated"]),
        _ERRORS,
        "Standard deviations at the observations. The estimates are those of Desroziers. They lean towards "
        "the stated values, so a real mismatch is usually larger than it looks here.",
    )
    counts = scores["count"].transpose("set", "status").values
    seen = np.flatnonzero(counts.any(axis=0))
    yield HtmlTable(
        "What became of the observations",
        ["Set", "Given", *(STATUS_NAMES[code].replace("_", " ").capitalize() for code in seen)],
        [[name, *map(figure, [row.sum(), *row[seen]])] for name, row in zip(feedback, counts, strict=True)],
    )


def totals(subject: Subject) -> Iterator[HtmlTable]:
    """The table of the totals; of a run, those of its last cycle."""
    if subject.total_names:
        yield HtmlTable(
            "" if subject.cycles is None else "In the last cycle",
            [each.capitalize() for each in TOTALS_HEADINGS],
            totals_rows(subject.totals.isel(cycle=-1, missing_dims="ignore")),
            2,
            "Each with one standard deviation. The degrees of freedom for signal are the share of the prior "
            "variance that the observations removed: near 0, the total is still the prior's.",
        )


def elements(subject: Subject, name: str) -> Iterator[HtmlTable]:
    """The table of a parameter's elements. A field has none."""
    if is_parameter(field := subject.field(name)):
        own = Estimates.of_parameter(subject, field)
        sides = [
            map(with_uncertainty, own.values[f"{side}_mean"][-1], own.values[f"{side}_spread"][-1])
            for side in ("prior", "analysis")
        ]
        rows = [[label or name, *cells] for label, *cells in zip(own.labels, *sides, strict=True)]
        heading = ", ".join(field.other_dims).capitalize()
        yield HtmlTable("At the last time" * (own.times is not None), [heading, "Prior", "Analysis"], rows)


def breakdowns(subject: Subject, name: str) -> Iterator[HtmlTable]:
    """The fit of one set by each thing that divides it."""
    groups = {"region": "latitude"} | ({"level": "level"} if subject.observed(name)[1].vertical_kind else {})
    for by, word in groups.items():
        scores = statistics({name: subject.feedback[name]}, by=by).isel(set=0, drop=True)
        if np.count_nonzero(scores["n_scored"].sum("use")) > 1:
            table = _scored(f"By {word}, in {scores['units'].item() or 'its units'}", scores, _FIT, by=by)
            yield table._replace(headings=[word.capitalize(), *table.headings[1:]])


def _scored(
    title: str, scores: xr.Dataset, columns: Mapping[str, str], note: str = "", by: str = "set"
) -> HtmlTable:
    columns = {key: text for key, text in columns.items() if scores[key].notnull().any()}
    values = [scores[key].transpose(by, "use").values for key in columns]
    labels = {"Set": scores[by].values[:, None], "Use": scores["use"].values}
    if by == "set":
        labels["Units"] = scores["units"].values[:, None]
    counts = scores["n_scored"].transpose(by, "use").values
    texts = [np.broadcast_to(each, counts.shape) for each in labels.values()]
    rows = [
        [*(str(each[cell]) for each in texts), *(figure(each[cell]) for each in values)]
        for cell in zip(*np.nonzero(counts), strict=True)
    ]
    return HtmlTable(title, [*labels, *columns.values()], rows, len(labels), note)


def settings(subject: Subject) -> Iterator[HtmlTable]:
    """The tables of settings: as configured for a run, and as recorded."""
    recorded = (
        "As the analysis recorded them" if subject.cycles is None else "As the first cycle recorded them"
    )
    given = {"As configured": subject.configuration, recorded: subject.settings}
    for title, values in given.items():
        rows = [
            [key, "none" if value is None else str(value)]
            for key, value in (values or {}).items()
            if value is not None or key in ("cutoff", "outlier")  # of these, none is a choice
        ]
        if rows:
            yield HtmlTable(title if subject.configuration else "", ["Setting", "Value"], rows, 2)


class Picture(NamedTuple):
    """A PNG to embed in the page, with its size and caption."""

    data: str  # base64
    width: int
    height: int
    caption: str


def pictures_of_variable(subject: Subject, name: str, *, first: bool) -> Iterator[Picture]:
    """The pictures of one variable. Only the `first` shows what all variables share."""
    if is_parameter(subject.field(name)):
        yield _picture(plots.maps(subject, variable=name), "The parameter before and after the analysis.")
        return
    chosen = Selection.of(subject, name, None, None)
    layered = chosen.field.vertical is not None and chosen.field.vertical.size > 1
    where = " at the level that changed most" * layered
    if subject.cycles is not None:
        yield _picture(plots.time_series(subject, variable=name), "Spread and increment in each cycle.")
        where += ", in the last cycle"
    yield _picture(plots.maps(subject, variable=name), f"The state before and after the analysis{where}.")
    known = chosen.quantities()
    # Variables on one grid share the count of observations.
    if further := [key for key in _INFORMATION if key in known and (first or known[key] != key)]:
        caption = "; ".join(_INFORMATION[key] for key in further)
        yield _picture(plots.maps(subject, further, variable=name), f"{caption.capitalize()}.")
    if layered:
        yield _picture(plots.profiles(subject, variable=name), "Each level, over the grid's columns.")


def picture_of_total(subject: Subject, name: str) -> Picture:
    """One of a run's totals against time."""
    return _picture(
        plots.time_series(subject, total=name), "The total in each cycle; with a lag, its latest estimate."
    )


def pictures_of_set(subject: Subject, name: str) -> Iterator[Picture]:
    """The pictures of one set of observations."""
    own = subject.observed(name)[1]
    status = own.dataset["status"].values
    uses = [code == Status.WITHHELD for code in (Status.ASSIMILATED, Status.WITHHELD) if code in status]
    if subject.cycles is not None:
        yield _picture(plots.time_series(subject, set=name), "The fit in each cycle.")
    for withheld in uses:
        drawn = plots.innovations(subject, set=name, withheld=withheld)
        caption = (
            "Innovations and what is left of them: nearer to zero is a better fit."
            if len(drawn.axes) == 1
            else "Withheld observations: paler on the right means that the analysis is better."
            if withheld
            else "Innovations and what is left of them. Patches of one colour on the right were not fitted."
        )
        yield _picture(drawn, caption)
    if (status != Status.ASSIMILATED).any() and np.isfinite(own.latitude + own.longitude).any():
        yield _picture(plots.statuses(subject, set=name), "Statuses. The model's domain is grey.")
    if covariances := Covariances.of(subject, name):
        yield _picture(covariances.figure(name), covariances.caption)
    if uses and own.vertical is not None and len(set(own.vertical[:100_000].tolist())) > 1:
        yield _picture(plots.innovation_profiles(subject, set=name), "The fit at each height.")
    for withheld in uses * ("prior_rank" in own.dataset):
        yield _picture(
            plots.rank_histogram(subject, set=name, withheld=withheld),
            "Flat is reliable; a U is too little spread or error; a slope is a bias.",
        )
    if own.retrieval is not None:
        yield _picture(
            plots.averaging_kernels(subject, set=name), "How much the retrievals see of each layer."
        )


def _picture(figure: "Figure", caption: str) -> Picture:
    with warnings.catch_warnings():
        # The page's headings give each name in the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        drawn = png(figure, _DPI)
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    return Picture(b64encode(drawn).decode(), width, height, caption)
