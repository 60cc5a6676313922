"""From a caller's clouds to prepared ones."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import LARGEST_COORDINATE, Array, as_finite, as_float64, as_numbers, as_points, in_range
from ..budget import Budget
from ..clouds.icp import IcpPair, allowed_motions
from ..clouds.prepared import PreparedCloud, prepare, with_keypoints
from ..clouds.returns import is_flat
from ..clouds.sweeps import crop, crops, for_cloud
from ..clouds.voxel_size import common_size, size_range
from ..errors import InputError
from ..geometry.frames import LocalFrames, levelled
from ..geometry.priors import Prior
from ..kernels.threads import spread
from ..settings import Settings, resolve
from ..solver.matches import Matches
from ..verdict.preconditions import cloud_fault
from .inputs import CLOUD_KERNELS, Levels, start_budget

Cloud = Array | PreparedCloud
_MANY_POINTS = 3_000_000  # larger clouds are prepared one after the other, to share scratch memory


class CloudPair(NamedTuple):
    source: PreparedCloud
    target: PreparedCloud
    frames: LocalFrames  # of the clouds' local coordinates
    upright: LocalFrames  # from those to coordinates with z up, for the solver
    icp: IcpPair
    prior: Prior | None
    notes: tuple[str, ...] = ()  # warnings that are about the pair

    @property
    def dropped_rows(self) -> int:
        return self.source.dropped + self.target.dropped

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.notes + self.source.warnings + self.target.warnings))

    def ups(self) -> tuple[Array, Array]:
        """The vertical in the smaller cloud and in the larger: from their gravity, or else their z axis."""
        levels = self.upright.source_level, self.upright.target_level
        source, target = (np.array([0.0, 0.0, 1.0]) if level is None else level[2] for level in levels)
        return (target, source) if self.icp.swapped else (source, target)

    def level(self, matches: Matches) -> Matches:
        source = levelled(matches.source, self.upright.source_level)
        return matches._replace(source=source, target=levelled(matches.target, self.upright.target_level))


def prepare_cloud(
    points: ArrayLike,
    voxel_size: float | None = None,
    *,
    viewpoint: ArrayLike | None = None,
    keypoints: ArrayLike | None = None,
    descriptors: ArrayLike | None = None,
    settings: Settings | None = None,
    budget: Budget | None = None,
    **changes: Any,
) -> PreparedCloud:
    """Describe a map or a keyframe once. The result stands in for the cloud in any call, from any thread.

    `descriptors`, one row for each of `keypoints`, replace FPFH; near in Euclidean distance must mean alike.
    Keypoints are (K, 3) positions or K rows of `points`, and all of `points` if left out. A deadline raises
    `TimeoutError`, since there is no partial answer.
    """
    settings = resolve(settings, changes if voxel_size is None else changes | {"voxel_size": voxel_size})
    [(cloud, position)] = crop_scans([as_cloud(points, "points", viewpoint, settings)], settings)
    own = None
    if keypoints is not None or descriptors is not None:
        raw = cloud.points if isinstance(cloud, PreparedCloud) else cloud
        own = _as_keypoints(keypoints, descriptors, raw, settings.max_points)
    budget = start_budget(budget, resolve(settings, {"certifier": "none"}), "rows", *CLOUD_KERNELS)
    ready = _prepare(cloud, position, with_voxel_size([cloud], settings, budget), budget)
    if own is not None:
        return with_keypoints(ready, *own)
    if cloud_fault(ready) is None:
        ready.features(True, settings.threads, budget)
    return ready


def choose_voxel_size(
    *points: ArrayLike | PreparedCloud, settings: Settings | None = None, **changes: Any
) -> float:
    """The voxel size at which `register_clouds` would work on these clouds."""
    settings = resolve(settings, changes)
    given = crop_scans([as_cloud(cloud, "points", None, settings) for cloud in points], settings)
    size = with_voxel_size([cloud for cloud, _ in given], settings, Budget()).voxel_size
    assert size is not None
    return size


def prepare_pair(
    given: list[tuple[Cloud, Array | None]],
    levels: Levels,
    prior: Prior | None,
    settings: Settings,
    budget: Budget,
) -> CloudPair:
    """`given` holds the source and the target, each with its viewpoint."""
    huge = all(not isinstance(cloud, PreparedCloud) and len(cloud) > _MANY_POINTS for cloud, _ in given)
    at_once = 1 if huge else settings.threads
    source, target = spread(lambda side: _prepare(*side, settings, budget), given, at_once)
    _check_descriptors(source, target)
    budget.lap("prepare")
    frames = LocalFrames(source.origin, target.origin, unit=source.voxel_size)
    upright = LocalFrames(np.zeros(3), np.zeros(3), *levels)
    motions = allowed_motions(settings.motion, upright.direction(np.array([0.0, 0.0, 1.0])))
    return CloudPair(source, target, frames, upright, IcpPair(source, target, motions), prior)


def as_cloud(value: Any, name: str, viewpoint: Any, settings: Settings) -> tuple[Cloud, Array | None]:
    label = "viewpoint" if name == "points" else f"{name}_viewpoint"
    if not isinstance(value, PreparedCloud):
        points = as_points(value, name, settings.max_points, "max_points")
        return points, None if viewpoint is None else as_finite(viewpoint, label, (3,))
    if viewpoint is not None:
        raise InputError(f"{label} cannot change a prepared cloud; give it to prepare_cloud")
    if value.planar != (settings.motion == "planar"):
        state = "with" if value.planar else "without"
        raise InputError(f"{name} was prepared {state} motion = planar, and must be registered the same way")
    return value, None


def crop_scans(
    given: list[tuple[Cloud, Array | None]], settings: Settings
) -> list[tuple[Cloud, Array | None]]:
    """Raw clouds are cropped by range and body, except for a map."""
    if not crops(settings):
        return given
    points = [cloud.points if isinstance(cloud, PreparedCloud) else cloud for cloud, _ in given]
    return [
        (
            cloud
            if isinstance(cloud, PreparedCloud)
            else crop(cloud, for_cloud(settings, cloud, other), viewpoint),
            viewpoint,
        )
        for (cloud, viewpoint), other in zip(given, reversed(points), strict=True)
    ]


def planar_if_flat(
    given: list[tuple[Cloud, Array | None]], settings: Settings
) -> tuple[Settings, tuple[str, ...]]:
    """Two raw clouds with z = 0 throughout are 2D scans, which as surfaces would be one bare plane."""
    raw = [cloud for cloud, _ in given if not isinstance(cloud, PreparedCloud)]
    if settings.motion == "free" and len(raw) == len(given) and all(map(is_flat, raw)):
        note = "Both clouds have z = 0 throughout, so they were registered with motion = planar."
        return resolve(settings, {"motion": "planar"}), (note,)
    return settings, ()


def with_voxel_size(clouds: list[Cloud], settings: Settings, budget: Budget) -> Settings:
    """The settings, with the voxel size that was given, that a prepared cloud has, or that fits."""
    if settings.estimate_scale:
        raise InputError("estimate_scale is for correspondences: descriptors need both clouds in one unit")
    sizes = [cloud.voxel_size for cloud in clouds if isinstance(cloud, PreparedCloud)]
    if len(set(sizes)) > 1:
        raise InputError(f"the clouds were prepared at different voxel sizes, {sizes[0]:g} and {sizes[1]:g}")
    if sizes and settings.voxel_size not in (None, sizes[0]):
        raise InputError(f"voxel_size is {settings.voxel_size:g}, but a cloud was prepared at {sizes[0]:g}")
    size = settings.voxel_size or (sizes and sizes[0])
    if not size:
        planar = settings.motion == "planar"
        raw = [cloud for cloud in clouds if not isinstance(cloud, PreparedCloud)]
        size = common_size(spread(lambda cloud: size_range(cloud, planar, budget), raw, settings.threads))
        budget.lap("voxel_size")
    if not 1 / LARGEST_COORDINATE < size < LARGEST_COORDINATE:
        raise InputError(f"voxel_size {size:g} is beyond any sensor; check its unit")
    return resolve(settings, {"voxel_size": size})


def _prepare(cloud: Cloud, viewpoint: Array | None, settings: Settings, budget: Budget) -> PreparedCloud:
    if isinstance(cloud, PreparedCloud):
        return cloud
    assert settings.voxel_size is not None
    return prepare(
        cloud, settings.voxel_size, viewpoint, settings.motion == "planar", settings.threads, budget
    )


def _as_keypoints(keypoints: Any, descriptors: Any, points: Array, limit: int) -> tuple[Array, Array]:
    """(K, 3) positions and (K, D) descriptors. Keypoints may be rows of `points`; None means all of them."""
    if descriptors is None:
        raise InputError("keypoints need descriptors, one row for each")
    positions = points if keypoints is None else as_numbers(keypoints, "keypoints")
    if positions.ndim == 1 and positions.dtype.kind in "iu":
        if len(positions) and not 0 <= positions.min() <= positions.max() < len(points):
            raise InputError(f"keypoints given as rows must lie between 0 and {len(points) - 1}")
        positions = points[positions]
    positions, table = (
        as_points(positions, "keypoints", limit, "max_points"),
        as_numbers(descriptors, "descriptors"),
    )
    if table.ndim != 2 or len(table) != len(positions) or not table.shape[1]:
        raise InputError(
            f"descriptors must have one row for each of {len(positions)} keypoints, not shape {table.shape}"
        )
    usable = in_range(as_float64(positions)) & in_range(as_float64(table))
    return np.where(usable[:, None], positions, np.nan), table


def _check_descriptors(source: PreparedCloud, target: PreparedCloud) -> None:
    widths = [side.own_features.descriptors.shape[1] if side.own_features else 0 for side in (source, target)]
    if widths[0] != widths[1]:
        kinds = [f"{width} numbers of the caller's own" if width else "FPFH" for width in widths]
        raise InputError(f"the clouds' descriptors cannot be compared: {kinds[0]} against {kinds[1]}")
