"""The loop over a domain's columns, with the observations in reach of each value and their tapers.

    while next_values(scope, points, places):
        used = weigh(scope)

Each round is one local problem. `scope.rows[: sharing(scope)]` are the rows of the batch that share it, and
`scope.picks[:used]` and `scope.tapers[:used]` are its observations and D.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import padded
from geoda.kernels.algebra.simd import OCTET
from geoda.kernels.compiled import inner_kernel
from geoda.kernels.domain import Places
from geoda.kernels.sphere import BandIndex, band_height, band_keys, find_neighbours, unit_vectors
from geoda.kernels.strata import same
from geoda.kernels.table import Cutoffs, ObservationTable
from geoda.kernels.taper import taper

COLUMN, FOUND, _START, _STOP = range(4)  # in a scope's cursor


class Anchors(NamedTuple):
    """The places that stand for footprints, each with the rows that it counts for."""

    starts: np.ndarray
    """Of each set's places among a scope's `keys` and `vectors`, where they follow its rows."""
    entries: np.ndarray
    """Of each place's run in `rows` and `weights`."""
    rows: np.ndarray
    weights: np.ndarray
    everywhere: np.ndarray
    """For each row, the part of its taper that no distance reduces."""

    @staticmethod
    def of(
        table: ObservationTable, order: np.ndarray, source: np.ndarray, km: np.ndarray
    ) -> tuple["Anchors", np.ndarray, np.ndarray]:
        """The anchors of the table's rows in this order, with their search keys and unit vectors."""
        everywhere, starts, keys, places = (
            np.zeros(len(table)),
            [len(table)],
            [np.empty(0)],
            [np.empty(0, complex)],
        )
        lengths, rows, weights = [np.zeros(1, np.intp)], [np.empty(0, np.intp)], [np.empty(0)]
        row, latitude, longitude, weight = table.anchor_list()
        everywhere[row[np.isnan(latitude)]] = 1.0
        for number, radius in enumerate(km):
            own = np.flatnonzero((source[row] == number) & ~np.isnan(latitude))
            if len(own):
                place, key = (
                    latitude[own] + 1j * longitude[own],
                    band_keys(latitude[own], longitude[own], radius),
                )
                by_place = np.lexsort((latitude[own], key))
                own, place, key = own[by_place], place[by_place], key[by_place]
                first = np.flatnonzero(np.append(True, place[1:] != place[:-1]))
                keys, places, lengths = (
                    [*keys, key[first]],
                    [*places, place[first]],
                    [*lengths, np.diff(first, append=len(own))],
                )
                rows, weights = [*rows, np.argsort(order)[row[own]]], [*weights, weight[own]]
            starts.append(len(table) + sum(map(len, keys)))
        entries, joined = np.cumsum(np.concatenate(lengths)), np.concatenate(places)
        anchors = Anchors(
            np.array(starts), entries, np.concatenate(rows), np.concatenate(weights), everywhere[order]
        )
        return anchors, np.concatenate(keys), unit_vectors(joined.real, joined.imag)


class Scope(NamedTuple):
    """Positions sorted by set and then for the search, with scratch space for one column."""

    starts: np.ndarray
    """Of each set's rows, and their end."""
    reach: np.ndarray
    """Per set: the cutoff in km, the height of the bands, and one if it has anchors."""
    keys: np.ndarray
    vectors: np.ndarray
    time: np.ndarray
    heights: np.ndarray
    height_weights: np.ndarray
    cutoffs: np.ndarray
    """Per row: vertical and in time."""
    found: np.ndarray
    horizontal: np.ndarray
    picks: np.ndarray
    tapers: np.ndarray
    rows: np.ndarray
    cursor: np.ndarray
    """The loop's column (-1 between loops), its rows found, and the range of its present values."""
    place: np.ndarray
    """The time and the height of `rows`."""
    anchors: Anchors

    @staticmethod
    def of(
        table: ObservationTable, cutoffs: Sequence[Cutoffs], values: int = 0
    ) -> tuple["Scope", np.ndarray]:
        """The scope for columns of so many values, and the order of its rows. Cutoffs go by source."""
        source = table.source * (len(cutoffs) > 1)
        km = np.array([each.horizontal_km for each in cutoffs], float)
        keys, orders = np.empty(len(table)), []
        for number, radius in enumerate(km):
            rows = np.flatnonzero(source == number)
            own = table if len(rows) == len(table) else table.take(rows)
            keys[rows] = band_keys(own.latitude, own.longitude, radius)
            orders.append(rows[own.order_by(keys[rows])])
        order = np.concatenate(orders)
        anchors, anchor_keys, anchor_vectors = Anchors.of(table, order, source, km)
        is_anchored = np.bincount(source, table.anchors[:, 2:3].sum(axis=1), len(km)) > 0
        room = padded(len(table) + len(anchor_keys))
        heights, weights = map(np.ascontiguousarray, table.layers())
        scope = Scope(
            np.cumsum([0, *map(len, orders)]),
            np.column_stack([km, list(map(band_height, km)), is_anchored]),
            np.append(keys[order], anchor_keys),
            np.concatenate([unit_vectors(table.latitude[order], table.longitude[order]), anchor_vectors]),
            table.time[order],
            heights[order],
            weights[order],
            np.array([(each.vertical, each.time) for each in cutoffs], float)[source[order]],
            np.empty(room, np.intp),
            np.empty(room),
            np.empty(room, np.intp),
            np.empty(room),
            np.empty(values, np.intp),
            np.array([-1, 0, 0, 0], np.intp),
            np.empty(2),
            anchors,
        )
        return scope, order


def shortest(cutoffs: Sequence[Cutoffs]) -> Cutoffs:
    """Finite in each direction in which any set is tapered."""
    return Cutoffs(*map(min, zip(*((c.horizontal_km, c.vertical, c.time) for c in cutoffs), strict=True)))


@inner_kernel
def look_around(scope: Scope, point: np.ndarray) -> int:
    """Find the rows in reach of a column, in rising order, and their horizontal tapers."""
    count = np.intp(0)
    for number in range(len(scope.reach)):
        if scope.reach[number, 2]:
            count += _add_footprints(scope, point, number, count)
            continue
        start, stop, radius = scope.starts[number], scope.starts[number + 1], scope.reach[number, 0]
        index = BandIndex(scope.keys[start:stop], scope.vectors[start:stop], radius, scope.reach[number, 1])
        added = find_neighbours(index, point, scope.found[count:], scope.horizontal[count:])
        for i in range(int(count), int(count + added)):
            scope.found[i] += start
            scope.horizontal[i] = taper(scope.horizontal[i] / radius)
        count += added
    return int(count)


@inner_kernel
def _add_footprints(scope: Scope, point: np.ndarray, number: int, count: int) -> int:
    """Add to the `count` rows found those of a set that has anchors in reach; returns how many."""
    anchors, radius, sums = scope.anchors, scope.reach[number, 0], scope.tapers
    first, last, start, stop = (
        anchors.starts[number],
        anchors.starts[number + 1],
        scope.starts[number],
        scope.starts[number + 1],
    )
    for row in range(start, stop):
        sums[row] = anchors.everywhere[row]
    index = BandIndex(scope.keys[first:last], scope.vectors[first:last], radius, scope.reach[number, 1])
    for i in range(
        count, count + find_neighbours(index, point, scope.found[count:], scope.horizontal[count:])
    ):
        place, weight = scope.found[i] + first - anchors.starts[0], taper(scope.horizontal[i] / radius)
        for entry in range(anchors.entries[place], anchors.entries[place + 1]):
            sums[np.uintp(anchors.rows[entry])] += weight * anchors.weights[entry]
    added = np.intp(0)
    for row in range(start, stop):
        scope.found[count + added], scope.horizontal[count + added] = row, min(sums[row], 1.0)
        added += sums[row] > 0
    return int(added)


@inner_kernel
def next_values(scope: Scope, points: np.ndarray, places: Places) -> bool:
    """Step to the next values that share a column, a time and a height. False at the end."""
    cursor, values = scope.cursor, len(places.time)
    if cursor[COLUMN] < 0 or cursor[_STOP] == values:
        column = cursor[COLUMN] + 1
        if column == len(points) or values == 0:
            cursor[COLUMN] = -1
            return False
        cursor[COLUMN], cursor[_STOP], cursor[FOUND] = column, 0, look_around(scope, points[column])
    column, start = cursor[COLUMN], cursor[_STOP]
    own = min(column, len(places.height) - 1)
    heights, order = places.height[own], places.order[own]
    time, height, stop = places.time[order[start]], heights[order[start]], start
    while stop < values and same(places.time[order[stop]], time) and same(heights[order[stop]], height):
        scope.rows[stop - start] = column * values + order[stop]
        stop += 1
    cursor[_START], cursor[_STOP], scope.place[0], scope.place[1] = start, stop, time, height
    return True


@inner_kernel
def sharing(scope: Scope) -> int:
    """How many values the loop is at. Their rows of the batch lead `scope.rows`."""
    return int(scope.cursor[_STOP] - scope.cursor[_START])


@inner_kernel
def weigh(scope: Scope) -> int:
    """Pick the observations whose taper is positive at the loop's present values; returns how many."""
    return weigh_at(scope, scope.cursor[FOUND], scope.place[0], scope.place[1])


@inner_kernel
def weigh_at(scope: Scope, count: int, time: float, height: float) -> int:
    """Pick, of `count` rows found, those with a positive taper at this place. The last octet gets zeros."""
    used = np.intp(0)
    for i in range(count):
        row = scope.found[i]
        weight = scope.horizontal[i] * vertical_taper(scope, row, height) * time_taper(scope, row, time)
        scope.picks[used], scope.tapers[used] = row, weight
        used += weight > 0
    i = int(used)
    while i % OCTET:
        scope.picks[i], scope.tapers[i] = scope.picks[0], 0.0
        i += 1
    return int(used)


@inner_kernel(inline="always")
def has_height(scope: Scope, row: int) -> bool:
    return scope.heights.shape[1] > 0 and scope.cutoffs[row, 0] < np.inf and scope.heights[row, 0] > -np.inf


@inner_kernel(inline="always")
def vertical_taper(scope: Scope, row: int, height: float) -> float:
    if math.isnan(height) or not has_height(scope, row):
        return 1.0
    total = 0.0
    for layer in range(scope.heights.shape[1]):
        distance = scope.heights[row, layer] - height
        total += scope.height_weights[row, layer] * taper(distance / scope.cutoffs[row, 0])
    return min(total, 1.0)


@inner_kernel(inline="always")
def time_taper(scope: Scope, row: int, time: float) -> float:
    gap = scope.time[row] - time
    return 1.0 if math.isnan(gap) else taper(gap / scope.cutoffs[row, 1])
