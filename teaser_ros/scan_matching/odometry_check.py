"""Scans and odometry check each other. Where they always disagree, the pattern tells what is wrong."""

from __future__ import annotations

import math
from collections import Counter, deque

import numpy as np

from ..arrays import Array
from ..geometry import vector_from_rotation

_SHIFT_M, _TURN_RAD = 0.25, 0.2  # steps are joined until they come to this, so that noise does not count
_AGREEING = 0.45  # of the longer of two vectors, within which they agree
_ENOUGH, _MAJORITY = 3, 3  # stretches that name a cause, and how many times as many as those that agree
_RECENT, _FAILING = 6, 4  # of the last stretches, so many must disagree for the odometry to be left out
_AGREES, _TURNED, _MIRRORED, _ERRATIC = "agrees", "turned", "mirrored", "erratic"


class OdometryCheck:
    def __init__(self) -> None:
        self._by_odometry, self._by_scans = np.eye(4), np.eye(4)
        self._shifts: Counter[str] = Counter()
        self._turns: Counter[str] = Counter()
        self._angles: deque[float] = deque(maxlen=50)  # between the two shifts, where they are turned
        self._recent: deque[bool] = deque(maxlen=_RECENT)  # whether each stretch disagreed

    def compare(self, by_odometry: Array | None, by_scans: Array | None) -> None:
        """One step as each of them gives it."""
        if by_odometry is not None and by_scans is not None:
            self._by_odometry, self._by_scans = self._by_odometry @ by_odometry, self._by_scans @ by_scans
            both = self._by_odometry, self._by_scans
            shifts, turns = (
                [each[:3, 3] for each in both],
                [vector_from_rotation(each[:3, :3]) for each in both],
            )
            if _longer(shifts) < _SHIFT_M and _longer(turns) < _TURN_RAD:
                return
            self._judge(shifts, turns)
        self._by_odometry, self._by_scans = np.eye(4), np.eye(4)

    @property
    def is_failing(self) -> bool:
        """Whether the odometry has lately been worse than none."""
        return sum(self._recent) >= _FAILING

    @property
    def is_suspect(self) -> bool:
        """Whether the little that has been seen so far looks like a wrong mounting."""
        return self._shifts[_TURNED] > self._shifts[_AGREES] or self._turns[_MIRRORED] > self._turns[_AGREES]

    @property
    def wrong_mounting(self) -> str | None:
        """A message, once it is clear that TF does not say how the sensor is mounted."""
        if _prevails(self._turns, _MIRRORED):
            return (
                "The scans turn the opposite way to the odometry, so they are mirrored: the laser hangs "
                "upside down and TF does not say so, or its driver counts the angles clockwise."
            )
        if _prevails(self._shifts, _TURNED):
            return (
                f"The scans move in a direction {math.degrees(float(np.median(self._angles))):.0f}° from the "
                "odometry's: the sensor's mounting in TF is turned by that much, the odometry is of another "
                "frame, such as a camera's, or the wheels count backwards."
            )
        return None

    @property
    def complaint(self) -> str | None:
        """A message, if the odometry and the scans have disagreed often."""
        erratic = self._shifts[_ERRATIC]
        if self.wrong_mounting or erratic < _FAILING or _MAJORITY * erratic < self._shifts[_AGREES]:
            return self.wrong_mounting
        return (
            "The odometry jumps or stalls against the scans, and was left out there; check that only one "
            "node publishes it."
        )

    def _judge(self, shifts: list[Array], turns: list[Array]) -> None:
        kinds = []
        if _longer(turns) >= _TURN_RAD:
            mirrored = _agree(turns[0], -turns[1])
            kinds.append(_AGREES if _agree(*turns) else _MIRRORED if mirrored else _ERRATIC)
            self._turns[kinds[-1]] += 1
        if _longer(shifts) >= _SHIFT_M * max(_longer(turns) / _TURN_RAD / 2, 1):  # a turn swings the sensor
            lengths = [math.sqrt(shift @ shift) for shift in shifts]
            alike = min(lengths) > (1 - _AGREEING) * max(lengths)
            kinds.append(_AGREES if _agree(*shifts) else _TURNED if alike else _ERRATIC)
            self._shifts[kinds[-1]] += 1
            if kinds[-1] == _TURNED:
                self._angles.append(math.acos(max(shifts[0] @ shifts[1] / math.prod(lengths), -1)))
        self._recent.append(any(kind != _AGREES for kind in kinds))


def _longer(vectors: list[Array]) -> float:
    return math.sqrt(max(vector @ vector for vector in vectors))


def _agree(first: Array, second: Array) -> bool:
    return _longer([first - second]) < _AGREEING * _longer([first, second])


def _prevails(counts: Counter[str], kind: str) -> bool:
    return counts[kind] >= max(_ENOUGH, _MAJORITY * counts[_AGREES], counts[_ERRATIC])
