"""The certificate of a scan in a map: no pose outside a small region puts nearly as many points on it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..budget import Budget, OutOfTime
from ..clouds.downsample import evenly
from ..geometry import rotation_from_vector, transform_from
from ..geometry.frames import levelling
from ..result import CertificateStatus, PoseCertificate
from ..settings import Settings
from .bounds import Neighbourhood, PoseBounds
from .map import Map
from .scan import Scan, one_per_voxel
from .top_view import is_upright, layer_keys

_POINTS, _LEAST_POINTS = 160, 20
_LEVEL_SHARE = 0.2  # of them, which lie on floors and hold the height
_MARGIN, _LEAST_SHARE = 0.03, 0.5  # of the points: by which rivals must trail, and which must lie on the map
# In 3D and in 2D, in metres. Each is held within so many voxels, for maps of another scale.
_TOLERANCE, _TOLERANCE_VOXELS = {False: 0.35, True: 0.1}, (1.0, 1.5)
_RADIUS, _RADIUS_VOXELS = {False: 1.5, True: 0.5}, (4.0, 10.0)
_TWIN_TOLERANCE, _TWIN_RADII = 1.5, 3.0  # for a known rival that is so many radii away
_ANGLE = math.radians(5)
_FURTHEST = 500.0  # voxels; a stray return from further off would only widen the search
_COLUMN = 1.5  # voxels; a point is on an upright surface if another lies above or below it in such a column
_TESTS_PER_BOX = 10  # in the unit of pose_certificate_work
_AREA_PER_WORK = 2e6  # squared tolerances; a larger map may take more work in proportion


def prove(
    scan: Scan,
    site: Map,
    T_map_scan: Array,
    rivals: Sequence[Array],
    settings: Settings,
    budget: Budget,
    searched: str = "the map",
) -> PoseCertificate:
    """The scan's up direction is the one that the pose gives it. `searched` names the map in `covers`.

    `rivals` are poses that a search has found. They get a wider tolerance, so that a second copy of the place
    is not ruled out for being sampled more sparsely.
    """
    size, local = site.voxel_size, site.to_local(T_map_scan)
    tolerance = float(np.clip(_TOLERANCE[site.planar] / size, *_TOLERANCE_VOXELS))
    radius = float(np.clip(_RADIUS[site.planar] / size, *_RADIUS_VOXELS))
    turn, position = site.level @ local[:3, :3], site.level @ local[:3, 3] * [1, 1, not site.planar]
    points = counted_points(scan, turn)
    if len(points) < _LEAST_POINTS:
        return PoseCertificate(CertificateStatus.INCONCLUSIVE, detail="the scan has too few upright surfaces")
    bounds, count = PoseBounds(points, site, tolerance), len(points)
    misses, margin = bounds.misses(np.append(position, 0.0)), math.ceil(_MARGIN * count)
    proof = PoseCertificate(CertificateStatus.INCONCLUSIVE, anchor=np.zeros(3), cost=misses, matches=count)
    if misses > (1 - _LEAST_SHARE) * count:
        return dataclasses.replace(proof, detail=f"only {count - misses} of {count} points lie on the map")

    def rivalled(pose: Array, own_misses: int) -> PoseCertificate:
        detail = (
            f"{count - misses} of {count} points lie on the map, and {count - own_misses} at another pose"
        )
        return dataclasses.replace(proof, better_pose=pose, better_cost=own_misses, detail=detail)

    for rival in rivals:
        if math.dist(rival[:3, 3], T_map_scan[:3, 3]) > _TWIN_RADII * radius * size:
            nearest = np.full(count, -1)
            site.surfaces.tree.nearest(
                (points @ turn).astype(np.float32), site.to_local(rival), _TWIN_TOLERANCE * tolerance, nearest
            )
            if (own := int(np.count_nonzero(nearest < 0))) <= misses + margin:
                return rivalled(rival, own)

    area = float(np.prod(np.ptp(site.bounds[:, :2], axis=0))) / tolerance**2
    most_work = settings.pose_certificate_work / _TESTS_PER_BOX * max(area / _AREA_PER_WORK, 1)
    try:
        outcome = bounds.rule_out(
            Neighbourhood(position, 0.0, radius, _ANGLE), misses + margin, most_work, budget
        )
    except OutOfTime:
        return dataclasses.replace(proof, status=CertificateStatus.TIMED_OUT, detail="the search was stopped")
    proof = dataclasses.replace(proof, boxes=outcome.boxes, work=_TESTS_PER_BOX * outcome.work)
    if outcome.rival is not None:
        rotation = site.level.T @ rotation_from_vector([0, 0, outcome.rival[3]]) @ turn
        rival = site.from_local(transform_from(rotation, site.level.T @ outcome.rival[:3]))
        return rivalled(rival, outcome.rival_misses)
    if not outcome.ruled_out:
        return dataclasses.replace(proof, detail="the work ran out before every other pose was ruled out")
    covers = (
        f"every {'position' if site.planar else 'position, height'} and yaw in {searched}, with this pose's "
        f"up direction: {count - misses} of {count} points of the scan lie within {tolerance * size:.2g} of "
        f"it, thinned to one point for each {size:.2g}, and at most {count - misses - margin - 1} do at any "
        f"pose over {radius * size:.2g} or {math.degrees(_ANGLE):g} degrees away"
    )
    return dataclasses.replace(
        proof,
        status=CertificateStatus.CERTIFIED,
        rotation_rad=_ANGLE,
        translation=radius * size,
        lower_bound=misses + margin + 1,
        gap=0.0,
        covers=covers,
    )


def counted_points(scan: Scan, turn: Array) -> Array:
    """Evenly spread points, most of them on upright surfaces, after the turn that levels them.

    They are chosen in the scan's own frame and without the map, so the choice favours no pose.
    """
    voxels = scan.voxels.astype(np.float64)
    voxels = voxels[np.linalg.norm(voxels, axis=1) < _FURTHEST]
    if scan.planar:
        return _spread(voxels, _POINTS) @ turn.T * [1, 1, 0]
    keys, order = np.unique(layer_keys(voxels @ levelling(-turn[2]).T, _COLUMN), return_inverse=True)
    upright = is_upright(keys)[order]
    walls = _spread(voxels[upright], round((1 - _LEVEL_SHARE) * _POINTS))
    floors = _spread(voxels[~upright], round(_LEVEL_SHARE / (1 - _LEVEL_SHARE) * len(walls)))
    return np.vstack([walls, floors]) @ turn.T


def _spread(voxels: Array, most: int) -> Array:
    """Up to `most`, thinned by area first so that near and far surfaces count alike."""
    coarse = voxels[one_per_voxel(voxels, 3.0)]
    voxels = coarse if len(coarse) >= most else voxels
    return voxels[evenly(len(voxels), most)]
