"""The keyframes of one run in the order of their ids, and how well the motion between any two is known."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...geometry.priors import Prior, at_arms, both_turned

_UNKNOWN_STEP_M = 2.0  # counts as the travel across a break
# ICP's covariance leaves out bias, which adds up along a path. A cycle allows for these deviations in each
# step: in voxels, and in radians in 3D and in 2D. A longer step than this counts as several.
_BIAS_VOXELS, _BIAS_TURN, _USUAL_STEP_M = 0.2, {False: 0.004, True: 0.012}, 2.0


class Station(NamedTuple):
    """What is derived from a keyframe, beside its place descriptor."""

    step: Prior | None  # T_previous_this; None at a break, where the motion is unknown
    length_m: float  # of the way since the previous one
    tracked: bool  # the scans measured the step, and not the odometry alone
    voxel_size: float  # at which its surroundings are compared
    up: Array  # a unit vector
    up_is_known: bool  # from odometry or gravity, rather than guessed from the surfaces
    planar: bool
    position: Array  # in the cloud's frame: the sensor's, to which steps and loops lead
    slip: float  # of the odometry so far, as in `Tracker`
    renewable: bool = False  # a mapper added it, and may give it a later scan

    def after(self, earlier: Station) -> Station:
        """With the step from the keyframe before `earlier`."""
        step = None if earlier.step is None or self.step is None else earlier.step.then(self.step)
        length_m, tracked = earlier.length_m + self.length_m, earlier.tracked and self.tracked
        return self._replace(step=step, length_m=length_m, tracked=tracked)

    @property
    def bias(self) -> Array:
        deviations = np.repeat([_BIAS_VOXELS * self.voxel_size, _BIAS_TURN[self.planar]], 3)
        return np.diag(deviations**2) * max(self.length_m / _USUAL_STEP_M, 1.0)


# `drift` is the running sum of the steps' covariances, each moved to the segment's origin. Its differences
# give the drift between any two keyframes at once.
_ROW = np.dtype(
    [("pose", float, (4, 4)), ("travel", float), ("segment", int), ("drift", float, (6, 6)), ("planar", bool)]
)


def _added_by(station: Station, pose: Array) -> tuple[float, Array]:
    """What the step to a keyframe at `pose` adds to the travel and to the drift."""
    if station.step is None:
        return _UNKNOWN_STEP_M, np.zeros((6, 6))
    turn = both_turned(pose[:3, :3] @ station.step.T_target_source[:3, :3].T)
    return station.length_m, at_arms(turn @ station.step.covariance @ turn.T + station.bias, -pose[:3, 3])


class Path:
    """Steps are chained into poses. A break starts a new segment, whose poses have a frame of their own."""

    def __init__(self) -> None:
        self.ids: list[int] = []
        self.stations: list[Station] = []
        self._table = np.zeros(0, _ROW)
        self._current = 0  # rows of the table that are up to date

    def __len__(self) -> int:
        return len(self.ids)

    def index(self, id: int) -> int:
        """Where this id is, or would be put."""
        return bisect.bisect_left(self.ids, id)

    def put(self, id: int, station: Station) -> None:
        index = self.index(id)
        end = index + (self.ids[index : index + 1] == [id])
        self.ids[index:end], self.stations[index:end] = [id], [station]
        self._current = min(self._current, index)

    def remove(self, id: int) -> None:
        """The next keyframe's step then starts from the one before."""
        index = self.index(id)
        if index + 1 < len(self):
            self.stations[index + 1] = self.stations[index + 1].after(self.stations[index])
        del self.ids[index], self.stations[index]
        if index + 1 < self._current:
            self._close_gap(index)
        else:
            self._current = min(self._current, index)

    def _close_gap(self, index: int) -> None:
        """Take a row out of the table, and leave the later ones as they are.

        A full store evicts an old keyframe for each new one, and must not chain all of its steps again each
        time. Only differences between rows have a meaning, so the earlier rows can take up the change.
        """
        self._table[1 : index + 1] = self._table[:index].copy()
        table = self._table = self._table[1:]
        self._current -= 1
        if index > 0:
            travel, drift = _added_by(self.stations[index], table[index]["pose"])
            table["travel"][:index] += table[index]["travel"] - table[index - 1]["travel"] - travel
            table["drift"][:index] += table[index]["drift"] - table[index - 1]["drift"] - drift

    @property
    def poses(self) -> Array:
        return self._rows()["pose"]

    @property
    def travel(self) -> Array:
        return self._rows()["travel"]

    @property
    def segments(self) -> Array:
        return self._rows()["segment"]

    @property
    def planar(self) -> Array:
        return self._rows()["planar"]

    def drift(self, first: Array | int, second: Array | int, point: Array) -> Array:
        """The covariance that the steps between two keyframes of a segment give a pose at `point`."""
        sums = self._rows()["drift"]
        return at_arms(sums[np.maximum(first, second)] - sums[np.minimum(first, second)], point)

    def _rows(self) -> Array:
        if len(self._table) < len(self):
            self._table = np.concatenate([self._table, np.zeros(len(self), _ROW)])
        for index in range(self._current, len(self)):
            station, before = self.stations[index], self._table[index - 1]
            if index == 0:
                self._table[0] = np.eye(4), 0.0, 0, 0.0, station.planar
            elif station.step is None:
                travel = before["travel"] + _UNKNOWN_STEP_M
                self._table[index] = np.eye(4), travel, before["segment"] + 1, 0.0, station.planar
            else:
                pose = before["pose"] @ station.step.T_target_source
                length, added = _added_by(station, pose)
                travel = before["travel"] + length
                self._table[index] = pose, travel, before["segment"], before["drift"] + added, station.planar
        self._current = len(self)
        return self._table[: len(self)]
