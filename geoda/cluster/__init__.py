"""Where to compute: starting, joining and closing dask clusters."""

from geoda.cluster.resources import Resources, task_key

__all__ = ["Resources", "task_key"]
