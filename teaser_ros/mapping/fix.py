"""What the localizer and the mapper say about one scan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..result import Alternative, PoseCertificate, Reason, plain
from ..scan_matching.motion import Sweep
from ..scan_matching.verdict import Ruling

SEARCHING, TRACKING, LOST = "searching", "tracking", "lost"
_REPEATED = (
    "The scan repeats the last one exactly, though the odometry has moved; the sensor's driver may hang."
)


@dataclass(frozen=True, eq=False)
class Fix:
    """Where one scan was taken. Unless it is `accepted`, the pose is only the best guess."""

    T_map_sensor: Array
    covariance: Array  # as in `Result`, in the map's frame
    reason: Reason
    message: str
    state: str  # "searching", "tracking" or "lost"
    alternatives: tuple[Alternative, ...] = ()  # rival poses; each `T_target_source` is a `T_map_sensor`
    # The share of the scan's upright surfaces that lies on the map, of those within the mapped area.
    fit: float = 0.0
    free_directions: tuple[str, ...] = ()  # along which the pose is the predicted one
    certificate: PoseCertificate | None = None  # the newest proof since the pose was last in doubt
    certificate_age_s: float | None = None  # since the scan that it is about, if the scans have stamps

    @property
    def accepted(self) -> bool:
        return self.reason is Reason.OK

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values."""
        return {"accepted": self.accepted, **plain(self)}


def sensor_fault(sweep: Sweep) -> Ruling | None:
    return Ruling(Reason.INCONSISTENT, _REPEATED) if sweep.repeated else None
