"""Poses of scans that were each registered against the one before."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..geometry.priors import compound_covariance
from ..result import Result
from ..verdict.covariance import UNKNOWN
from .pairing import StreamScan


class Chain:
    """The last scan whose pose is known (the anchor), and that pose in the first scan's frame.

    A refused scan does not become the anchor, so one bad scan costs nothing. After `patience` refusals in a
    row the anchor is taken to be out of sight: the chain goes on from the newest scan at the last known pose.
    The motion in between is missing from every later pose, so their covariance says that they are unknown.
    """

    def __init__(self) -> None:
        self.anchor: StreamScan | None = None
        self.T_fixed_anchor = np.eye(4)
        self.covariance = np.zeros((6, 6))
        self._refusals = 0

    def extend(
        self, scan: StreamScan, result: Result, patience: int, can_anchor: bool = True
    ) -> tuple[Array, Array]:
        """`T_fixed_source` and its covariance, from the registration of `scan` against the anchor."""
        T_fixed_source = self.T_fixed_anchor @ result.T_target_source
        with np.errstate(invalid="ignore", over="ignore"):  # a refused step may have no finite covariance
            covariance = compound_covariance(
                self.T_fixed_anchor, self.covariance, result.translation, result.covariance
            )
        self._refusals = 0 if result.accepted else self._refusals + 1
        if result.accepted:
            self.anchor, self.T_fixed_anchor, self.covariance = scan, T_fixed_source, covariance
        elif self._refusals >= patience and can_anchor:
            self.anchor, self._refusals = scan, 0
            self.covariance = UNKNOWN.copy()
        return T_fixed_source, covariance
