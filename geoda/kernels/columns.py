"""The LETKF's own loop over columns: find the neighbours, taper them for each group of values, and solve.

It does what the general loop of `scope` does, for one localization and independent errors. That lets it taper
in vectors and sum standard levels once per column, which under a vertical taper is 1.7 times as fast.
"""

import math
from typing import NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import round_up
from geoda.kernels.batch import Batch
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.domain import Domain, Places, Solver
from geoda.kernels.letkf import Workspace, solve
from geoda.kernels.local_problem import LocalProblem, pose
from geoda.kernels.sphere import BandIndex, band_keys, find_neighbours
from geoda.kernels.strata import Strata, find_strata, same, sum_strata
from geoda.kernels.table import Cutoffs, ObservationTable
from geoda.kernels.taper import Positions, taper_horizontally, taper_in_time_and_height

_FEW_SHARING = 6  # With more values to a solve, a dense solver may be quicker than Lanczos on strata.


class SortedTable(NamedTuple):
    """An observation table in canonical order, with anomalies and innovations over √(N - 1)."""

    bands: BandIndex
    anomalies: np.ndarray
    innovation: np.ndarray
    variance: np.ndarray
    positions: Positions
    """Without any layer if there is no vertical taper."""
    vertical_cutoff: float
    time_cutoff: float

    @staticmethod
    def of(table: ObservationTable, cutoffs: Cutoffs) -> "SortedTable":
        if not np.isfinite(table.latitude + table.longitude).all():
            raise ValueError("Expected finite positions in the observation table.")
        order = table.order_by(band_keys(table.latitude, table.longitude, cutoffs.horizontal_km))
        anomalies, innovation, variance = table.normalised(order)
        layers = table.layers() if np.isfinite(cutoffs.vertical) else np.empty((2, len(table), 0))
        time = table.time[order] if np.isfinite(cutoffs.time) else np.full(len(table), np.nan)
        return SortedTable(
            BandIndex.of_sorted(table.latitude[order], table.longitude[order], cutoffs.horizontal_km),
            anomalies,
            innovation,
            variance,
            Positions(time, *(np.ascontiguousarray(part[order].T) for part in layers)),
            float(cutoffs.vertical),
            float(cutoffs.time),
        )


class Neighbourhood(NamedTuple):
    """Scratch space for the observations around one column."""

    found: np.ndarray
    weights: np.ndarray
    positions: Positions

    @staticmethod
    def allocate(table: SortedTable) -> "Neighbourhood":
        count = len(table.innovation)
        positions = Positions(*map(np.empty_like, table.positions))
        return Neighbourhood(np.empty(count, np.intp), np.empty((3, count)), positions)


def letkf_solver(domain: Domain, table: ObservationTable, cutoffs: Cutoffs) -> Solver:
    """The LETKF with one localization and independent errors.

    A column's bits depend neither on the rest of the domain, nor on the order of the table, nor on rows
    that are out of its reach.
    """
    members = table.members(len(domain.in_use))
    observations, places = SortedTable.of(table, cutoffs), domain.places(cutoffs)
    near = Neighbourhood.allocate(observations)
    problem = LocalProblem.over(observations.anomalies, observations.innovation, observations.variance)
    strata = Strata.allocate(members, len(table), len(observations.positions.heights))
    chosen, work = np.empty(domain.values, np.intp), Workspace.allocate(members, len(table))

    def solver(batch: Batch, columns: slice) -> None:
        state = (batch.x, batch.shifts, batch.varies, batch.changed, domain.counts[columns], members)
        analyse_columns(
            *state, domain.points[columns], places(columns), observations, near, strata, problem, chosen, work
        )

    return solver


@kernel(allocates=False)
def analyse_columns(
    x: np.ndarray,
    shifts: np.ndarray,
    varies: np.ndarray,
    changed: np.ndarray,
    counts: np.ndarray,
    members: int,
    points: np.ndarray,
    places: Places,
    table: SortedTable,
    near: Neighbourhood,
    strata: Strata,
    problem: LocalProblem,
    chosen: np.ndarray,
    work: Workspace,
) -> None:
    """Update the anomalies x (column * value, member) that vary, and mark those reached as changed."""
    values = len(places.time)
    distances, horizontal, tapers = near.weights[0], near.weights[1], near.weights[2]
    size, cutoffs = round_up(members), (table.time_cutoff, table.vertical_cutoff)
    for column in range(len(points)):
        counts[column] = count = find_neighbours(table.bands, points[column], near.found, distances)
        count = _keep_informative(near.found, distances, count, table.variance)
        if count == 0:
            continue
        taper_horizontally(horizontal, distances, count, table.bands.radius_km)
        by_time, by_height = _gather_positions(near.positions, table.positions, near.found, count)
        row = min(column, len(places.height) - 1)
        heights, order = places.height[row], places.order[row]
        stop, stratified, misfit = 0, np.intp(-1), 0.0  # The strata are found when first wanted.
        while stop < values:
            start, varying = stop, 0
            time, height = places.time[order[start]], heights[order[start]]
            while (
                stop < values
                and (not by_time or same(places.time[order[stop]], time))
                and (not by_height or same(heights[order[stop]], height))
            ):
                chosen[varying] = column * values + order[stop]
                varying += varies[chosen[varying]]
                stop += 1
            if varying == 0:
                continue
            place = (time if by_time else np.nan, height if by_height else np.nan)
            summed = by_height and stop - start <= min(_FEW_SHARING, values // 4)
            if summed and stratified < 0:
                # Strata pay if they hold a few observations each, and those outnumber the members.
                most = min(len(strata.grams), count // 3) if count >= 2 * size else 0
                stratified = find_strata(strata.positions, strata.links, near.positions, count, most)
                misfit = sum_strata(strata, stratified, problem, near.found, horizontal, size, work.Y, work.d)
            summed &= stratified > 0
            while varying:  # What the strata leave undone is solved from the observations themselves.
                if summed:
                    posed, rows, where, total = strata.sums, strata.numbers, strata.positions, stratified
                else:
                    posed, rows, where, total = problem, near.found, near.positions, count
                before, grams = (posed.innovation, strata.grams) if summed else (horizontal, strata.grams[:0])
                taper_in_time_and_height(tapers, before, where, total, place, cutoffs)
                used = pose(posed, rows, tapers, total)
                if used == 0:
                    break
                for k in range(varying):
                    changed[chosen[k]] = True
                varying = solve(
                    posed, used, grams, misfit, members, x, shifts, chosen[:varying], stop - start, work
                )
                summed = False


@inner_kernel
def _gather_positions(near: Positions, table: Positions, found: np.ndarray, count: int) -> tuple[bool, bool]:
    """Copy the neighbours' positions; returns whether any has a time, and whether any has a height."""
    by_time = by_height = False
    for i in range(count):
        near.time[i] = table.time[found[i]]
        by_time |= not math.isnan(near.time[i])
    for layer in range(len(table.heights)):
        for i in range(count):
            near.heights[layer, i] = table.heights[layer, found[i]]
            near.height_weights[layer, i] = table.height_weights[layer, found[i]]
            by_height |= layer == 0 and not math.isnan(near.heights[layer, i])
    return by_time, by_height


@inner_kernel
def _keep_informative(found: np.ndarray, distances: np.ndarray, count: int, variance: np.ndarray) -> int:
    """Leave out the observations on which all members agree: they can change nothing."""
    kept = 0
    for i in range(count):
        found[kept], distances[kept] = found[i], distances[i]
        kept += variance[found[i]] > 0
    return kept
