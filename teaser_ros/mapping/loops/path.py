"""The keyframes of one run in the order of their ids, and how well the motion between any two is known."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...geometry import angle_between
from ...verdict.loops import cycle_closes

_UNKNOWN_STEP_M = 2.0  # counts as the travel across a break


class Motion(NamedTuple):
    """A pose between two sensor positions, with one variance for any shift and one for any turn."""

    pose: Array
    shift_variance: float
    turn_variance: float

    def then(self, later: Motion) -> Motion:
        swing = self.turn_variance * float(later.pose[:3, 3] @ later.pose[:3, 3])
        shift_variance = self.shift_variance + later.shift_variance + swing
        return Motion(self.pose @ later.pose, shift_variance, self.turn_variance + later.turn_variance)

    def admits(self, pose: Array) -> bool:
        shift = np.linalg.norm(pose[:3, 3] - self.pose[:3, 3])
        return bool(cycle_closes(shift, angle_between(pose[:3, :3], self.pose[:3, :3]), *self[1:]))

    def to_array(self) -> Array:
        return np.array([*self.pose.ravel(), *self[1:]])

    @classmethod
    def from_array(cls, values: Array) -> Motion:
        return cls(values[:16].reshape(4, 4).copy(), float(values[16]), float(values[17]))


class Station(NamedTuple):
    """What is derived from a keyframe, beside its place descriptor."""

    step: Motion | None  # T_previous_this; None at a break, where the motion is unknown
    voxel_size: float  # at which its surroundings are compared
    up: Array  # a unit vector in the sensor's frame
    up_is_known: bool  # from odometry or gravity, rather than guessed from the surfaces
    planar: bool
    position: Array  # of the sensor, in the cloud's frame
    slip: float  # of the odometry so far; see `measure_step`

    def to_array(self) -> Array:
        step = np.full(18, np.nan) if self.step is None else self.step.to_array()
        return np.array(
            [*step, self.voxel_size, *self.up, self.up_is_known, self.planar, *self.position, self.slip]
        )

    @classmethod
    def from_array(cls, values: Array) -> Station:
        step = None if np.isnan(values[0]) else Motion.from_array(values)
        return cls(
            step,
            float(values[18]),
            values[19:22].copy(),
            bool(values[22]),
            bool(values[23]),
            values[24:27].copy(),
            float(values[27]),
        )


STATION_VALUES = 28
# `sums` are running sums over the steps: of the shift variance, and of the turn variance times 1, times the
# position and times its square. Their differences give the drift between any two keyframes at once.
_ROW = np.dtype(
    [("pose", float, (4, 4)), ("travel", float), ("segment", int), ("sums", float, 6), ("planar", bool)]
)


def _added_by(step: Motion | None, pose: Array) -> tuple[float, Array]:
    """What a step that ends at `pose` adds to the travel and to the sums."""
    if step is None:
        return _UNKNOWN_STEP_M, np.zeros(6)
    position, turn = pose[:3, 3], step.turn_variance
    sums = np.array([step.shift_variance, turn, *(turn * position), turn * (position @ position)])
    return float(np.linalg.norm(step.pose[:3, 3])), sums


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
            first, second = self.stations[index].step, self.stations[index + 1].step
            step = None if first is None or second is None else first.then(second)
            self.stations[index + 1] = self.stations[index + 1]._replace(step=step)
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
            travel, sums = _added_by(self.stations[index].step, table[index]["pose"])
            table["travel"][:index] += table[index]["travel"] - table[index - 1]["travel"] - travel
            table["sums"][:index] += table[index]["sums"] - table[index - 1]["sums"] - sums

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

    def drift(self, first: Array | int, second: Array | int, point: Array) -> tuple[Array, Array]:
        """The variances of shift and turn that the steps between two keyframes of a segment give `point`."""
        sums = self._rows()["sums"]
        between = (sums[first] - sums[second]) * np.sign(np.subtract(first, second))[..., None]
        shift, turn, moment, square = between[..., 0], between[..., 1], between[..., 2:5], between[..., 5]
        swing = square - 2 * (moment * point).sum(axis=-1) + turn * (point**2).sum(axis=-1)
        return shift + np.maximum(swing, 0), turn

    def _rows(self) -> Array:
        if len(self._table) < len(self):
            self._table = np.concatenate([self._table, np.zeros(len(self), _ROW)])
        for index in range(self._current, len(self)):
            step, before = self.stations[index].step, self._table[index - 1]
            planar = self.stations[index].planar
            if index == 0:
                self._table[0] = np.eye(4), 0.0, 0, np.zeros(6), planar
            elif step is None:
                travel = before["travel"] + _UNKNOWN_STEP_M
                self._table[index] = np.eye(4), travel, before["segment"] + 1, np.zeros(6), planar
            else:
                pose = before["pose"] @ step.pose
                length, added = _added_by(step, pose)
                travel = before["travel"] + length
                self._table[index] = pose, travel, before["segment"], before["sums"] + added, planar
        self._current = len(self)
        return self._table[: len(self)]
