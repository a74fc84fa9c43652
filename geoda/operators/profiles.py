"""The state's quantities, interpolated horizontally and in time to a batch of observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoda.kernels.interpolate import interpolate_block, interpolate_profiles, pack_profiles


class Request(NamedTuple):
    """So many levels from each observation's `first` on."""

    weights: np.ndarray
    time_weights: np.ndarray
    first: np.ndarray
    levels: int


@dataclass(frozen=True)
class InProfiles:
    """A quantity packed as (profile, level, member), and each observation's (time, corner) profiles."""

    profiles: np.ndarray
    corners: np.ndarray

    @property
    def levels(self) -> int:
        return self.profiles.shape[1]

    def interpolate(self, batch: slice, request: Request) -> np.ndarray:
        return interpolate_profiles(self.profiles, self.corners[batch], *request)


@dataclass(frozen=True)
class InBlock:
    """A variable left where it is, and each observation's times and corners in it."""

    block: np.ndarray
    times: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @property
    def levels(self) -> int:
        return self.block.shape[2]

    def interpolate(self, batch: slice, request: Request) -> np.ndarray:
        times, rows, columns = self.times[batch], self.rows[batch], self.columns[batch]
        values, scratch = np.empty((len(rows), request.levels, len(self.block))), np.empty(len(self.block))
        interpolate_block(_readonly(self.block), times, rows, columns, *request[:3], values, scratch)
        coastal = np.flatnonzero(~np.isfinite(values).all(axis=(1, 2)))
        if len(coastal):
            where = np.broadcast_arrays(times[coastal, :, None], rows[coastal, None], columns[coastal, None])
            profiles = pack(self.block, *(index.flatten() for index in where))
            corners = np.arange(len(profiles)).reshape(where[0].shape)
            stencil = (each[coastal] for each in request[:3])
            values[coastal] = interpolate_profiles(profiles, corners, *stencil, request.levels)
        return values


Source = InProfiles | InBlock


@dataclass(frozen=True)
class Profiles:
    """The quantities that an operator asked for, by role."""

    sources: Mapping[str, Source]
    uniform: Mapping[str, np.ndarray]  # (1, level, 1): the same in every column
    batch: slice
    weights: np.ndarray
    time_weights: np.ndarray

    def __contains__(self, role: str) -> bool:
        return role in self.sources or role in self.uniform

    def __getitem__(self, role: str) -> np.ndarray:
        """A new array (observation or 1, level, member or 1)."""
        if role in self.uniform:
            return self.uniform[role].copy()
        return self.some_levels(role, np.zeros(len(self.weights), np.int64), self.sources[role].levels)

    def some_levels(self, role: str, first: np.ndarray, count: int) -> np.ndarray:
        """(observation, count, member or 1), from each observation's level `first` on."""
        if role in self.uniform:
            return self.uniform[role][0][first[:, None] + np.arange(count)]
        return self.sources[role].interpolate(
            self.batch, Request(self.weights, self.time_weights, first, count)
        )


def pack(block: np.ndarray, *where: np.ndarray) -> np.ndarray:
    """The profiles at these times, rows and columns. An axis of length one serves every index."""
    sizes = (block.shape[axis] for axis in (1, 3, 4))
    indices = (index if size > 1 else np.zeros_like(index) for index, size in zip(where, sizes, strict=True))
    profiles = np.empty((len(where[0]), block.shape[2], len(block)), block.dtype)
    pack_profiles(_readonly(block), *indices, profiles)
    return profiles


def _readonly(block: np.ndarray) -> np.ndarray:
    """One compiled version then serves writable arrays too."""
    view = block.view()
    view.flags.writeable = False
    return view
