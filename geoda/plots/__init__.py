"""Pictures of an analysis or a run, as matplotlib figures. They need the extra ``geoda[plots]``.

Each function takes a `Result`, the path of a written analysis, or the folder of a run.
"""

from geoda.plots.charts import averaging_kernels, innovation_profiles, profiles, time_series
from geoda.plots.fields import maps
from geoda.plots.observed import innovations, rank_histogram, statuses

__all__ = [
    "averaging_kernels",
    "innovation_profiles",
    "innovations",
    "maps",
    "profiles",
    "rank_histogram",
    "statuses",
    "time_series",
]
