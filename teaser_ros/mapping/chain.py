"""Poses of scans that were each registered against the one before."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..geometry import skew
from ..result import Result
from ..verdict.covariance import UNKNOWN
from .pairing import Scan


class Chain:
    """The last scan whose pose is known (the anchor), and that pose in the first scan's frame.

    A refused scan does not become the anchor, so one bad scan costs nothing. After `patience` refusals in a
    row the anchor is taken to be out of sight: the chain goes on from the newest scan at the last known pose.
    The motion in between is missing from every later pose, so their covariance says that they are unknown.
    """

    def __init__(self) -> None:
        self.anchor: Scan | None = None
        self.T_fixed_anchor = np.eye(4)
        self.covariance = np.zeros((6, 6))
        self._refusals = 0

    def extend(
        self, scan: Scan, result: Result, patience: int, can_anchor: bool = True
    ) -> tuple[Array, Array]:
        """`T_fixed_source` and its covariance, from the registration of `scan` against the anchor."""
        T_fixed_source = self.T_fixed_anchor @ result.T_target_source
        covariance = self._compounded(result)
        self._refusals = 0 if result.accepted else self._refusals + 1
        if result.accepted:
            self.anchor, self.T_fixed_anchor, self.covariance = scan, T_fixed_source, covariance
        elif self._refusals >= patience and can_anchor:
            self.anchor, self._refusals = scan, 0
            self.covariance = UNKNOWN.copy()
        return T_fixed_source, covariance

    def _compounded(self, step: Result) -> Array:
        """To first order, taking the steps' errors as independent, in the convention of `Result`."""
        rotation = self.T_fixed_anchor[:3, :3]
        lever, turn = np.eye(6), np.kron(np.eye(2), rotation)
        lever[:3, 3:] = -skew(rotation @ step.translation)
        with np.errstate(invalid="ignore", over="ignore"):  # a refused step may have no finite covariance
            return lever @ self.covariance @ lever.T + turn @ step.covariance @ turn.T
