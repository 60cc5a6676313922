"""From a caller's clouds to prepared ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import LARGEST_COORDINATE, Array, as_finite, as_float64, as_numbers, as_points, in_range
from ..budget import Budget
from ..clouds.prepared import PreparedCloud, prepare
from ..clouds.voxel_size import choose_size
from ..errors import InputError
from ..settings import Settings, resolve

Cloud = Array | PreparedCloud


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
        raw = [cloud for cloud in clouds if not isinstance(cloud, PreparedCloud)]
        size = choose_size(raw, settings.motion == "planar", budget)
        budget.lap("voxel_size")
    if not 1 / LARGEST_COORDINATE < size < LARGEST_COORDINATE:
        raise InputError(f"voxel_size {size:g} is beyond any sensor; check its unit")
    return resolve(settings, {"voxel_size": size})


def prepared(cloud: Cloud, viewpoint: Array | None, settings: Settings, budget: Budget) -> PreparedCloud:
    if isinstance(cloud, PreparedCloud):
        return cloud
    assert settings.voxel_size is not None
    return prepare(
        cloud, settings.voxel_size, viewpoint, settings.motion == "planar", settings.threads, budget
    )


def as_keypoints(keypoints: Any, descriptors: Any, points: Array, limit: int) -> tuple[Array, Array]:
    """(K, 3) places and (K, D) descriptors. Keypoints may be rows of `points`; None means all of them."""
    if descriptors is None:
        raise InputError("keypoints need descriptors, one row for each")
    places = points if keypoints is None else as_numbers(keypoints, "keypoints")
    if places.ndim == 1 and places.dtype.kind in "iu":
        if len(places) and not 0 <= places.min() <= places.max() < len(points):
            raise InputError(f"keypoints given as rows must lie between 0 and {len(points) - 1}")
        places = points[places]
    places, table = (
        as_points(places, "keypoints", limit, "max_points"),
        as_numbers(descriptors, "descriptors"),
    )
    if table.ndim != 2 or len(table) != len(places) or not table.shape[1]:
        raise InputError(
            f"descriptors must have one row for each of {len(places)} keypoints, not shape {table.shape}"
        )
    usable = in_range(as_float64(places)) & in_range(as_float64(table))
    return np.where(usable[:, None], places, np.nan), table


def check_descriptors(source: PreparedCloud, target: PreparedCloud) -> None:
    widths = [side.own_features.descriptors.shape[1] if side.own_features else 0 for side in (source, target)]
    if widths[0] != widths[1]:
        kinds = [f"{width} numbers of the caller's own" if width else "FPFH" for width in widths]
        raise InputError(f"the clouds' descriptors cannot be compared: {kinds[0]} against {kinds[1]}")
