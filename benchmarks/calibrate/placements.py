"""Trials of the scan matching engine at each site, kept in a form that any rule can judge again."""

from typing import NamedTuple

import numpy as np

from benchmarks import drives, loop_drives
from benchmarks.localization import crowded, map_of, narrowed, spaced
from teaser_ros import Budget, Settings
from teaser_ros.geometry import inverse, pose_error, rotation_from_vector, transform_from
from teaser_ros.geometry.priors import Prior
from teaser_ros.mapping.loops.candidates import reach_for
from teaser_ros.mapping.map_files import load_map
from teaser_ros.scan_matching.evidence import THROUGH
from teaser_ros.scan_matching.map import Map
from teaser_ros.scan_matching.motion import even_covariance, odometry_step
from teaser_ros.scan_matching.place import agrees, place, repeats_of
from teaser_ros.scan_matching.scan import Scan, voxel_size_for
from teaser_ros.scan_matching.search import Scope, count_places

GENERATED = ("warehouse-0", "garage-0")
SITES = (*drives.DRIVES, *drives.SURVEYS, *GENERATED, *drives.LASER_LOGS, "orebro")
TRIALS = 16  # of each kind at each site
STATES, MEMBERS = THROUGH + 1, 6


class Trial(NamedTuple):
    site: str
    kind: str
    planar: bool
    right: np.ndarray  # for each pose that was found
    wrong: np.ndarray  # a pose that is only imprecise is neither
    surprises: np.ndarray
    rivals: np.ndarray  # (poses, poses + copies): whether the second competes with the first
    tables: np.ndarray  # the same, and the patches in each pair of states
    places: float


def drive_of(site):
    kind, _, seed = site.partition("-")
    return loop_drives.generated(kind, int(seed)) if seed else drives.load(site)


def trial(site, kind, scan, where, scope, truth):
    """`truth` is None where the scan is not in the map."""
    placement = place(scan, where, scope, strictness=1e9)
    found, prior = placement.found, scope.prior
    if not found or (not prior and placement.free_directions):
        return None
    others = [*found, *([] if prior else repeats_of(scan, where, found[0], Budget()))]
    tables = [
        [np.bincount(STATES * first.states + second.states, scan.weights, STATES**2) for second in others]
        for first in found
    ]
    rivals = ~np.eye(len(found), len(others), dtype=bool)
    if prior:
        rivals[0] &= [not agrees(placement.measured, each.pose, scan) for each in found]
    errors = np.array([(np.inf,) * 2 if truth is None else pose_error(each.pose, truth) for each in found])
    limit = np.array([5, 0.5 if scan.planar else 1.0])
    free = bool(placement.free_directions)  # the prior decides along those
    right, wrong = (errors < limit).all(axis=1), (errors > limit * [2, 10 if free else 2]).any(axis=1)
    surprises = np.array([prior.surprise(each.pose, scan.slack) if prior else 0.0 for each in found])
    places = scope.places or count_places(scan, where, prior)
    return Trial(site, kind, scan.planar, right, wrong, surprises, rivals, np.array(tables), places)


def trials_at(site):
    drive, rng = drive_of(site), np.random.default_rng(0)
    poses, planar = drive.T_world_sensor, not drive.scans[0][:, 2].any()
    positions, is_survey = poses[:, :3, 3], site in drives.SURVEYS
    stride = max(round(1.5 / np.median(np.linalg.norm(np.diff(positions, axis=0), axis=1))), 1)

    def scan_at(k, size, view=360, hidden=0):
        points = narrowed(drive.scans[k], view)
        points = crowded(points, hidden, rng) if hidden else points
        return Scan(points, size, planar, poses[k, 2, :3])

    def parts(k, size, steps, **view):
        members = [k + stride * step for step in steps[: 1 if is_survey else None]]
        return [
            (inverse(poses[k]) @ poses[m], scan_at(m, size, **view)) for m in members if 0 <= m < len(poses)
        ]

    def submap(k, size, steps):
        return Map.of(parts(k, size, steps), size, planar, poses[k, 2, :3])

    def near(pose, step):
        error = rng.multivariate_normal(np.zeros(6), step.covariance / 2) * [1, 1, 0, 0, 0, 1]
        moved = transform_from(rotation_from_vector(error[3:]) @ pose[:3, :3], pose[:3, 3] + error[:3])
        return Scope(Prior(moved, 3 * step.covariance))

    behind, around, usual = (
        range(0, -MEMBERS, -1),
        sorted(range(-4, 5), key=abs),
        odometry_step(transform_from(np.eye(3), [1, 0, 0]), planar).motion,
    )
    whole = load_map(map_of(site) if planar else drive.merged(drive.map_scans)[::2], Settings())[1]
    maps = {"own": whole} | ({} if planar else {"changed": load_map(_changed(drive, rng), Settings())[1]})
    later = [k for k in drive.query_scans.tolist() if k] if len(drive.query_scans) else []
    for k in spaced(later, TRIALS):
        for name, where in maps.items():
            size, view = where.voxel_size, 120 if name == "changed" else 360
            yield trial(site, f"scan in {name} map", scan_at(k, size, view), where, Scope(), poses[k])
            merged = Scan.merged(parts(k, size, behind, view=view))
            yield trial(site, f"scans in {name} map", merged, where, Scope(), poses[k])
            hidden = scan_at(k, size, view, rng.choice([0, 0.3]))
            yield trial(site, "tracked", hidden, where, near(poses[k], usual), poses[k])

    others = [
        each for each in SITES if (each in SITES[-8:]) == planar and each.split("-")[0] != site.split("-")[0]
    ]
    for other in rng.choice([each for each in others if planar or each not in drives.SURVEYS], TRIALS):
        stranger = drive_of(other)
        k = rng.integers(MEMBERS, len(stranger.scans))
        there = stranger.T_world_sensor
        single = [
            (inverse(there[k]) @ there[m], Scan(stranger.scans[m], whole.voxel_size, planar, there[m, 2, :3]))
            for m in range(k, k - rng.choice([1, MEMBERS]), -1)
        ]
        yield trial(site, "stranger", Scan.merged(single), whole, Scope(), None)

    anywhere = Scope(Prior(np.eye(4), even_covariance(1.5**2, 4.0, True) + usual.covariance / 4))
    for k in range(1, len(poses)) if drive.T_odom_sensor is None else ():
        size, step = voxel_size_for(drive.scans[k], planar), inverse(poses[k - 1]) @ poses[k]
        yield trial(site, "free step", scan_at(k, size), submap(k - 1, size, behind), anywhere, step)

    travel = np.append(0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1)))
    profiles = np.log(
        [np.quantile(np.linalg.norm(each, axis=1), np.linspace(0.1, 0.9, 9)) for each in drive.scans]
    )
    for k in spaced(range(1, len(poses)), 2 * TRIALS):
        size = voxel_size_for(drive.scans[k], planar)
        local, step = submap(k - 1, size, behind), inverse(poses[k - 1]) @ poses[k]
        apart, reach = np.linalg.norm(positions - positions[k], axis=1), reach_for(size)
        if not is_survey:
            scope = near(step, odometry_step(step, planar).motion)
            yield trial(site, "step", scan_at(k, size), local, scope, step)
            carried = scan_at(rng.choice(np.flatnonzero(apart > min(2 * reach, apart.max() / 2))), size)
            far = inverse(poses[k - stride]) @ poses[k]
            yield (
                trial(site, "free step", scan_at(k, size), submap(k - stride, size, [0]), anywhere, far)
                if k >= stride
                else None
            )
            yield trial(site, "carried", carried, local, anywhere, None)
        query = Scan.merged(parts(k, size, behind))
        revisits = np.flatnonzero(
            (apart < (reach if is_survey else 5))
            & ((np.abs(travel - travel[k]) > 30) | is_survey)
            & (apart > 0)
        )
        elsewhere = np.flatnonzero(apart > min(2 * reach, apart.max() / 2))
        alike = elsewhere[np.argsort(np.abs(profiles[elsewhere] - profiles[k]).sum(axis=1))[:3]]
        for kind, choices in (("loop", revisits), ("no loop", elsewhere), ("look-alike", alike)):
            for m in rng.choice(choices, 1) if len(choices) else ():
                target = submap(m, size, around)
                scope = Scope(radius=1.5 * reach, places=count_places(query, target, None) * 30)
                yield trial(site, kind, query, target, scope, inverse(poses[m]) @ poses[k])


def recorded_at(site):
    return list(filter(None, trials_at(site)))


def _changed(drive, rng):
    """Of the map's 4 m columns a sixth are gone and a sixth have moved, and it has 6 cm of noise."""
    points = drive.merged(drive.map_scans)[::2]
    column = np.unique(np.floor(points[:, :2] / 4) @ [1, 1e4], return_inverse=True)[1]
    fate, shifts = rng.integers(6, size=column.max() + 1)[column], rng.normal(0, 1.5, (column.max() + 1, 3))
    moved = points + (fate == 1)[:, None] * shifts[column] * [1, 1, 0] + rng.normal(0, 0.06, points.shape)
    return moved[fate != 0]
