"""Interpolation of profiles: arrays (profile, level, member), with the members side by side in memory.

Sums run in the order of their stencil and nothing here is reassociated, so a result has the same bits
whichever other profiles share the array.
"""

import numpy as np

from geoda.kernels.compiled import inner_kernel, kernel

# The weight that wet corners must hold: an observation nearer to land than to water is masked.
_LEAST_WET_WEIGHT = 0.5 - 1e-9
# A place this near a level, in level spacings, is on it; float32 coordinates are no more precise.
LEVEL_TOLERANCE = 1e-4


@kernel(allocates=False)
def pack_profiles(
    block: np.ndarray, times: np.ndarray, rows: np.ndarray, columns: np.ndarray, profiles: np.ndarray
) -> None:
    """Fill profiles from a block (member, time, level, y, x)."""
    members, _, levels, _, _ = block.shape
    # In runs, so that what is read for one level and what is written for all stay in the cache together.
    for start in range(0, len(rows), 256):
        for level in range(levels):
            for profile in range(start, min(start + 256, len(rows))):
                source = block[:, times[profile], level, rows[profile], columns[profile]]
                target = profiles[profile, level]
                for member in range(members):
                    target[member] = source[member]


@kernel
def interpolate_profiles(
    profiles: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
    time_weights: np.ndarray,
    first_level: np.ndarray,
    levels: int,
) -> np.ndarray:
    """`levels` levels from `first_level` on, at each place. `corners` is (place, time, corner).

    A corner or time without weight must repeat one with weight, so that it brings no missing value.
    """
    members = profiles.shape[2]
    width = levels * members
    flat = profiles.reshape(len(profiles), -1)
    result = np.empty((len(corners), width))
    later = np.empty(width)
    for place in range(len(corners)):
        start, target = first_level[place] * members, result[place]
        for time in range(corners.shape[1]):
            total = later if time else target
            if not _sum_corners(flat, start, corners[place, time], weights[place], total):
                for level in range(levels):
                    at_level = profiles[:, first_level[place] + level]
                    part = total[level * members : (level + 1) * members]
                    _mean_of_wet_corners(at_level, corners[place, time], weights[place], part)
        if corners.shape[1] == 2:
            for i in range(width):
                target[i] = time_weights[place, 0] * target[i] + time_weights[place, 1] * later[i]
    return result.reshape(len(corners), levels, members)


@inner_kernel
def _sum_corners(
    flat: np.ndarray, start: int, corners: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> bool:
    """Returns whether every sum is finite."""
    stop, missing = start + len(out), 0
    if len(corners) == 4:  # the usual stencil, in a single sweep
        a, b = flat[corners[0], start:stop], flat[corners[1], start:stop]
        c, d = flat[corners[2], start:stop], flat[corners[3], start:stop]
        wa, wb, wc, wd = weights[0], weights[1], weights[2], weights[3]
        for i in range(len(out)):
            out[i] = total = wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
            missing += not abs(total) < np.inf
        return missing == 0
    for corner in range(len(corners)):
        values, weight = flat[corners[corner], start:stop], weights[corner]
        for i in range(len(out)):
            out[i] = total = out[i] + weight * values[i] if corner else weight * values[i]
            missing += not abs(total) < np.inf
    return missing == 0


@kernel(allocates=False)
def interpolate_block(
    block: np.ndarray,
    times: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    time_weights: np.ndarray,
    first_level: np.ndarray,
    result: np.ndarray,
    later: np.ndarray,
) -> None:
    """The bits of `interpolate_profiles` where no corner is missing, straight from a block.

    For a few levels this is quicker than packing them all. `later` is scratch for one level.
    """
    members = len(block)
    for place in range(len(rows)):
        for level in range(result.shape[1]):
            target = result[place, level]
            for time in range(times.shape[1]):
                total = later if time else target
                field = block[:, times[place, time], first_level[place] + level]
                for corner in range(rows.shape[1]):
                    values = field[:, rows[place, corner], columns[place, corner]]
                    weight = weights[place, corner]
                    if corner:
                        for member in range(members):
                            total[member] += weight * values[member]
                    else:
                        for member in range(members):
                            total[member] = weight * values[member]
            if times.shape[1] == 2:
                for i in range(members):
                    target[i] = time_weights[place, 0] * target[i] + time_weights[place, 1] * later[i]


@inner_kernel
def _mean_of_wet_corners(
    values: np.ndarray, corners: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Mend the non-finite sums in `out`.

    A corner that one member lacks is dry for all, or the members would differ by their stencils. A member
    that lacks every corner has no say in that, and stays missing.
    """
    members = len(out)
    complete = True
    for member in range(members):
        complete &= np.isfinite(out[member])
    if complete:
        return
    for member in range(members):
        out[member] = np.nan
        for corner in range(len(corners)):
            if weights[corner] > 0 and np.isfinite(values[corners[corner], member]):
                out[member] = 0.0
    wet_weight, dry_weight = 0.0, 0.0
    for corner in range(len(corners)):
        wet = weights[corner] > 0
        for member in range(members):
            wet &= np.isnan(out[member]) or np.isfinite(values[corners[corner], member])
        if wet:
            wet_weight += weights[corner]
            for member in range(members):
                out[member] += weights[corner] * values[corners[corner], member]
        else:
            dry_weight += weights[corner]
    for member in range(members):
        if wet_weight < _LEAST_WET_WEIGHT:
            out[member] = np.nan
        elif dry_weight > 0:
            out[member] /= wet_weight


@kernel
def fractional_levels(coordinate: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Where each target (place, target) lies in a monotonic coordinate (place or 1, level, member).

    The result (place, target, member) is a level index, continued linearly beyond the end levels.
    Missing levels at either end are skipped.
    """
    places, count = targets.shape
    _, levels, members = coordinate.shape
    result = np.full((places, count, members), np.nan)
    for place in range(places):
        profile = coordinate[min(place, len(coordinate) - 1)]
        level = 0  # members lie close together, so each search starts where the last one ended
        for member in range(members):
            first, last = 0, levels - 1
            while first < last and np.isnan(profile[first, member]):
                first += 1
            while first < last and np.isnan(profile[last, member]):
                last -= 1
            if first == last:  # A single level, such as a sea one layer deep, has no spacing of its own.
                for index in range(count):
                    result[place, index, member] = first + targets[place, index] - profile[first, member]
                continue
            sign = 1.0 if profile[last, member] > profile[first, member] else -1.0
            for index in range(count):
                target = targets[place, index]
                level = min(max(level, first), last - 1)
                while level > first and sign * target < sign * profile[level, member]:
                    level -= 1
                while level < last - 1 and sign * target >= sign * profile[level + 1, member]:
                    level += 1
                step = profile[level + 1, member] - profile[level, member]
                result[place, index, member] = level + (target - profile[level, member]) / step
    return result


@kernel
def sum_at_levels(values: np.ndarray, index: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Σ gain × value at a fractional level `index` (place, target, member or 1), which must be in range."""
    places, levels, members = values.shape
    one, last = np.uintp(1), np.uintp(levels - 1)
    result = np.zeros((places, max(members, index.shape[2])))
    for place in range(places):
        for target in range(index.shape[1]):
            gain = gains[place, target]
            if gain == 0:
                continue
            for member in range(result.shape[1]):
                at = index[place, target, min(member, index.shape[2] - 1)]
                if np.isnan(at):
                    result[place, member] = np.nan
                    continue
                level, own = np.uintp(at), np.uintp(min(member, members - 1))
                fraction = at - level
                low, high = values[place, level, own], values[place, min(level + one, last), own]
                value = low + fraction * (high - low)
                if np.isnan(value) and min(fraction, 1 - fraction) < LEVEL_TOLERANCE:
                    value = low if fraction < 0.5 else high
                result[place, member] += gain * value
    return result
