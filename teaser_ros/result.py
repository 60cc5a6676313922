"""What a registration returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from .arrays import Array
from .deferred import Deferring, deferrable
from .settings import Settings


class _Text(str, Enum):
    def __str__(self) -> str:
        return str(self.value)


class Reason(_Text):
    """Why a pose was accepted or refused. Later releases may add members."""

    OK = "ok"
    NO_CONSENSUS = "no_consensus"
    AMBIGUOUS = "ambiguous"
    DEGENERATE = "degenerate"
    LOW_OVERLAP = "low_overlap"
    INCONSISTENT = "inconsistent"
    OUTSIDE_PRIOR = "outside_prior"
    TOO_FEW_POINTS = "too_few_points"
    VOXEL_TOO_SMALL = "voxel_too_small"
    VOXEL_TOO_LARGE = "voxel_too_large"
    NOISE_BOUND_TOO_LARGE = "noise_bound_too_large"
    TIMEOUT = "timeout"
    CANCELLED = "cancelled"


ADVICE = {
    Reason.OK: "The pose is well supported and has no close rival.",
    Reason.NO_CONSENSUS: "No pose has clearly more support than chance gives; check that both inputs show "
    "the same place in the same unit.",
    Reason.AMBIGUOUS: "Another pose fits about as well; see the alternatives, and give a prior to choose.",
    Reason.DEGENERATE: "The geometry leaves some directions free; take those from odometry, or wait for a "
    "view with more structure.",
    Reason.LOW_OVERLAP: "Too little of the clouds coincides; use views that are closer together.",
    Reason.INCONSISTENT: "Under the best pose the clouds contradict each other; they may show places that "
    "only look alike, or much may have moved.",
    Reason.OUTSIDE_PRIOR: "No well-supported pose lies within the prior; check it, or widen its covariance.",
    Reason.TOO_FEW_POINTS: "Too few usable points are left; check the sensor and any filter before it.",
    Reason.VOXEL_TOO_SMALL: "Points have almost no neighbours; check that both clouds are "
    "in one unit, or raise voxel_size.",
    Reason.VOXEL_TOO_LARGE: "A cloud fills only a few voxels; check that both clouds are "
    "in one unit, or lower voxel_size.",
    Reason.NOISE_BOUND_TOO_LARGE: "The noise bound is as large as the scene, so any pose fits; lower it.",
    Reason.TIMEOUT: "The deadline passed before the search ended; raise timeout_s or the voxel size.",
    Reason.CANCELLED: "The call was cancelled before the search ended; call again for an answer.",
}


class CertificateStatus(_Text):
    CERTIFIED = "certified"
    INCONCLUSIVE = "inconclusive"
    TIMED_OUT = "timed_out"
    NOT_REQUESTED = "not_requested"


@dataclass(frozen=True, eq=False)
class CliqueBound:
    """No rigid transform explains more than `max_inliers` matches, or costs less than `lower_bound`."""

    max_inliers: int
    inliers: int  # what the published pose explains
    cost: float  # its truncated least squares cost over all matches
    lower_bound: float
    tight: bool  # inliers == max_inliers: the count is proved the best possible


@dataclass(frozen=True, eq=False)
class Certificate:
    """Whether `rotation` is optimal for the problem that `covers` states. Not whether the pose is right."""

    status: CertificateStatus = CertificateStatus.NOT_REQUESTED
    method: str = "none"
    covers: str = "nothing"
    detail: str = ""  # why it is not certified
    cost: float = math.inf
    lower_bound: float = 0.0
    gap: float = math.inf  # relative, over the vectors whose cost depends on the rotation
    vectors: int = 0
    iterations: int = 0  # boxes, for branch and bound
    gap_history: tuple[float, ...] = ()
    rotation: Array | None = None
    angle_to_result_rad: float = math.inf  # from `rotation` to the published one
    better_rotation: Array | None = None  # a counterexample, when the search found one
    clique_bound: CliqueBound | None = None


@dataclass(frozen=True, eq=False)
class RotationProblem:
    """Minimise the sum of min(|target - R source|² / bounds², 1); `rotation` is the solver's estimate."""

    source: Array  # (K, 3), already scaled
    target: Array
    bounds: Array  # (K,)
    rotation: Array
    covers: str
    clique_bound: CliqueBound | None = None
    levels: tuple[Array, Array] | None = None  # with gravity: how each side was turned to make z point up


@dataclass(frozen=True, eq=False)
class PoseCertificate:
    """Where the rigid transforms lie that fit all matches as well as a pose. Not whether the pose is right.

    Under every status, each transform whose truncated least squares cost is at most `cost` lies within
    `rotation_rad` of the pose and maps `anchor` to within `translation` of where the pose does, and none
    costs less than `lower_bound`. `certified` says that this region is as small as was asked for.
    """

    status: CertificateStatus = CertificateStatus.NOT_REQUESTED
    rotation_rad: float = math.inf
    translation: float = math.inf
    anchor: Array | None = None  # in the source's frame: the centroid of the pose's inliers
    cost: float = math.inf
    lower_bound: float = 0.0
    gap: float = math.inf  # between those two, as a share of the cost
    better_pose: Array | None = None  # a different T_target_source that costs no more, if one was found
    better_cost: float = math.inf
    covers: str = "nothing"
    detail: str = ""  # why it is not certified
    matches: int = 0
    boxes: int = 0  # that branch and bound examined
    work: int = 0  # in the unit of the setting pose_certificate_work


@dataclass(frozen=True, eq=False)
class PoseProblem:
    """Minimise the sum of min(|target - T source|² / bounds², 1) over poses T, in the caller's frames."""

    source: Array  # (N, 3)
    target: Array
    bounds: Array  # (N,)
    levels: tuple[Array, Array] | None = None  # with gravity: the turn of each side that makes z point up
    decides_pose: bool = False  # true of correspondences; between clouds, the surfaces decide
    admits: Callable[[Array], bool] | None = None  # whether a T_target_source lies within the prior


@dataclass(frozen=True, eq=False)
class MapProblem:
    """A scan at its pose in a map, which is kept until it has been proved."""

    prove: Callable[[Settings, Any], PoseCertificate]  # it takes a `Budget`


@dataclass(frozen=True, eq=False)
class ErrorBounds:
    """Worst-case errors, true whenever `assumed` is. One that cannot be evaluated is infinite."""

    method: str = "none"
    scale: float = math.inf
    rotation_rad: float = math.inf
    translation: float = math.inf  # of the place to which `anchor` is mapped
    anchor: Array | None = None  # in the source's frame: the centroid of the inliers
    checked: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the verdict rests on. Fields that only clouds have are None for correspondences."""

    matches: int = 0
    support: int = 0  # independent observations that the pose explains: matched points, or patches of a scan
    rival_support: int = 0  # the same for the best different pose
    chance_support: float = 0.0  # what a wrong pose reaches on this input
    confidence: float = 0.0  # evidence found over evidence needed; acceptance needs 1
    rmse: float = math.inf
    overlap: float | None = None  # share of the smaller cloud that lies on the other
    conflict: float | None = None  # share of the compared points that contradict the other cloud
    conditioning: float = 0.0  # how well the weakest direction is held, from 0 to 1
    free_directions: tuple[str, ...] = ()  # in words, in the target's frame
    # Not finite, a sensor's (0, 0, 0) or maximum range, or a million voxels from the rest.
    dropped_rows: int = 0
    repeated_rows: int = 0
    failed_test: str = ""  # of a refusal: a sentence that names the test, its value and its limit


@dataclass(frozen=True, eq=False)
class Alternative:
    """A different pose that matches or the clouds speak for."""

    T_target_source: Array
    support: int
    overlap: float | None = None


@deferrable(
    "inlier_points",
    "covariance",
    "error_bounds",
    "evidence",
    "alternatives",
    "rotation_problem",
    "pose_problem",
)
@dataclass(frozen=True, eq=False)
class Result(Deferring):
    """`target ≈ scale * rotation @ source + translation`, and whether to act on it.

    `covariance` is over (x, y, z, rx, ry, rz) in the target's frame, as in ROS: the true translation is
    `translation + d[:3]` and the true rotation `exp(d[3:]) @ rotation`.

    The pose, the verdict and the inliers are settled within the call. For correspondences, the fields that
    only describe them are worked out when they are first read, from the result's own copy of the input.
    """

    rotation: Array
    translation: Array
    scale: float
    reason: Reason
    inliers: Array  # (K,) rows of the caller's source
    target_inliers: Array  # (K,) the rows of the caller's target that they match
    inlier_points: Array  # (K, 2, 3) each match's source and target point, in their own frames
    covariance: Array
    error_bounds: ErrorBounds
    evidence: Evidence
    settings: Settings  # as used: a voxel size chosen from the data is filled in
    certificate: Certificate = Certificate()
    alternatives: tuple[Alternative, ...] = ()
    timings: dict[str, float] = field(default_factory=dict)  # seconds for each stage; they add up
    cut_short: tuple[str, ...] = ()  # the stages that the deadline stopped
    warnings: tuple[str, ...] = ()
    rotation_problem: RotationProblem | None = field(default=None, repr=False)  # what `certify` works on
    pose_certificate: PoseCertificate = PoseCertificate()
    pose_problem: PoseProblem | MapProblem | None = field(default=None, repr=False)  # what that is about

    @property
    def accepted(self) -> bool:
        return self.reason is Reason.OK

    @property
    def advice(self) -> str:
        return f"{self.evidence.failed_test} {ADVICE[self.reason]}".lstrip()

    @property
    def T_target_source(self) -> Array:
        matrix = np.eye(4)
        matrix[:3, :3] = self.scale * self.rotation
        matrix[:3, 3] = self.translation
        return matrix

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values, in which an infinite number is None."""
        first = ["accepted", "reason", "advice", "T_target_source"]
        names = first + [item.name for item in dataclasses.fields(self) if item.repr]
        return {name: plain(getattr(self, name)) for name in names}


@dataclass(frozen=True, eq=False)
class RotationResult:
    """`target ≈ rotation @ source`, for vectors."""

    rotation: Array
    inliers: Array
    certificate: Certificate


def plain(value: Any) -> Any:
    """Dataclasses, arrays and enums as strict JSON values."""
    if dataclasses.is_dataclass(value):
        return {item.name: plain(getattr(value, item.name)) for item in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Enum):
        return value.value
    return None if isinstance(value, float) and not math.isfinite(value) else value
