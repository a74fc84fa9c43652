"""What the Level 2 products of TROPOMI have in common."""

from typing import Any

import numpy as np

from geoda.io.readers.satellites.assembly import Arrays, unchanged
from geoda.io.readers.satellites.pixels import Pixels, times_after
from geoda.observations.times import parse_iso

KEPT = unchanged(
    "solar_zenith_angle",
    "viewing_zenith_angle",
    "surface_classification",
    "surface_altitude",
    "surface_pressure",
)


def swath_columns(pixels: Pixels) -> Arrays:
    """The value and position, and the time and qa_value where the file has them."""
    columns = {"value": pixels.value} | {name: pixels.numbers(name) for name in ("latitude", "longitude")}
    if "qa_value" in pixels.variables:
        quality = pixels.numbers("qa_value")
        quality[quality > 100] = np.nan  # the byte's fill value
        if (quality > 1.001).any():  # the stored byte, copied without its scale factor
            quality /= 100
        columns["qa_value"] = quality.round(4)
    if (times := _times(pixels)) is not None:
        columns["time"] = times
    return columns


def _times(pixels: Pixels) -> np.ndarray | None:
    """Times are stored twice, and subsetting services damage either copy."""
    variables, times = pixels.variables, None
    if "since" in str(getattr(variables.get("delta_time"), "units", "")):
        times = pixels.times("delta_time", "milliseconds since 2010-01-01")
    elif "time" in variables and "delta_time" in variables:
        epoch = np.datetime64("2010-01-01")
        midnight = (pixels.times("time", f"seconds since {epoch}") - epoch) / np.timedelta64(1, "s")
        times = times_after(epoch, midnight + pixels.numbers("delta_time", units="ms") / 1e3)
    if times is not None:
        times = _within_the_orbit(times, variables["delta_time"].group())
    if "time_utc" in variables and (times is None or np.isnat(times).any()):
        written = pixels.text_times("time_utc")
        times = written if times is None else np.where(np.isnat(times), written, times)
    return times


def _within_the_orbit(times: np.ndarray, group: Any) -> np.ndarray:
    """An offset that overflowed looks like a date weeks away; it becomes NaT."""
    while group.parent is not None:
        group = group.parent
    start, end = parse_iso([str(getattr(group, f"time_coverage_{each}", "")) for each in ("start", "end")])
    margin = np.timedelta64(1, "h")
    return np.where((times < start - margin) | (times > end + margin), np.datetime64("NaT", "s"), times)
