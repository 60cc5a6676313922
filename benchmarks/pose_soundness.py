"""Small hard problems for the pose certificate, and a check of its claims that shares no code with it.

A pose costs no more than c exactly if, for some subset of the matches, its squared residuals on the subset
plus the number of other matches are at most c. So least squares on every subset gives the global optimum, and
the edges of those fits' ellipsoids give the farthest poses that are as good. Larger problems take the subsets
that a multi-start search ends on.
"""

import contextlib
import math
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation

import teaser_ros
from teaser_ros.certify import pose_search

KINDS = ("plain", "equal rival", "greater rival", "mirror", "collinear", "repeated", "far away", "noisy")
MOST_FOR_BRUTE_FORCE = 9
STARTS, PROBED_FITS, PROBES = 100, 12, 24


def random_pose(rng, motion, angle=None, distance=1.0):
    axis = rng.normal(size=3) * ([1, 1, 1] if motion == "free" else [0, 0, 1])
    pose = np.eye(4)
    angle = rng.uniform(0, math.pi) if angle is None else angle
    pose[:3, :3] = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix()
    pose[:3, 3] = distance * rng.normal(size=3) * [1, 1, motion != "planar"]
    return pose


def moved(pose, points):
    return points @ pose[:3, :3].T + pose[:3, 3]


def problem(seed):
    """The kind, the arguments of `certify_pose`, and its motion."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    motion = rng.choice(["free", "yaw", "planar"], p=[0.7, 0.15, 0.15])
    count = rng.integers(3, MOST_FOR_BRUTE_FORCE + 1) if rng.random() < 0.7 else rng.integers(10, 150)
    flat = np.array([1, 1, motion != "planar"])
    bounds = 10 ** rng.uniform(-3, -0.7) * (
        rng.uniform(0.4, 2.5, count) if rng.random() < 0.3 else np.ones(count)
    )
    source, truth = rng.uniform(-1, 1, (count, 3)) * rng.uniform(0.2, 1, 3) * flat, random_pose(rng, motion)
    own = max(
        int(count * rng.uniform(0.1, 0.5 if "rival" in kind or kind == "mirror" else 1)), 1 + (count > 5) * 2
    )
    if kind == "collinear":
        source[:own] = (
            np.outer(rng.normal(size=own), source[0]) + bounds[0] * rng.choice([0, 1, 5]) * source[:own]
        )
    noise = rng.normal(size=(count, 3)) * flat
    noise *= (bounds * rng.uniform(0, 1.3 if kind == "noisy" else rng.choice([0, 0.3, 0.9]), count))[:, None]
    noise /= math.sqrt(3)
    target = moved(truth, rng.uniform(-1, 1, (count, 3)) * flat)
    target[:own] = moved(truth, source[:own] + noise[:own])
    rival = truth @ random_pose(rng, motion, 10 ** rng.uniform(-1.5, 0.49), 10 ** rng.uniform(-2, 0))
    others = slice(own, 2 * own)
    if kind == "equal rival" and 2 * own <= count:  # the same points with the same errors, moved another way
        source[others], bounds[others] = source[:own], bounds[:own]
        target[others] = moved(rival, source[:own] + noise[:own])
    elif kind == "greater rival":
        others = slice(own, 2 * own + 1)
        target[others] = moved(rival, source[others] + noise[others])
    elif kind == "mirror":
        target[own:] = moved(truth, source[own:] * [-1, 1, 1] + noise[own:])
    elif kind == "repeated":
        rows = rng.integers(0, rng.integers(1, count + 1), count)
        source, target, bounds = source[rows], target[rows], bounds[rows]

    pose = truth
    if rng.random() < 0.6:  # the local optimum, as a solver would give it
        inliers = ((moved(truth, source) - target) ** 2).sum(axis=1) <= bounds**2
        if inliers.any():
            rotations, shifts, *_ = fit(source, target, inliers[None] / bounds**2, motion)
            pose = np.vstack([np.column_stack([rotations[0], shifts[0]]), [0, 0, 0, 1]])
    elif rng.random() < 0.7:
        pose = truth @ random_pose(rng, motion, rng.uniform(0, 0.6) * bounds[0], 0.2 * bounds[0])
    if kind == "far away":
        first, second = rng.normal(size=(2, 3)) * flat * 10 ** rng.uniform(3, 7)
        source, target, pose = source + first, target + second, pose.copy()
        pose[:3, 3] += second - pose[:3, :3] @ first
    return kind, (source, target, pose, bounds), str(motion)


def fit(source, target, weights, motion):
    """Weighted least squares for each row of weights: rotations, shifts, centroids and cross-covariances."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    start, end = shares @ source, shares @ target
    cross = ((target - end[:, None]) * weights[..., None]).swapaxes(1, 2) @ (source - start[:, None])
    if motion == "free":
        left, _, right = np.linalg.svd(cross)
        left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
        rotations = left @ right
    else:
        yaws = np.arctan2(cross[:, 1, 0] - cross[:, 0, 1], cross[:, 0, 0] + cross[:, 1, 1])
        rotations = Rotation.from_rotvec(np.outer(yaws, [0, 0, 1])).as_matrix()
    return rotations, end - (rotations @ start[..., None])[..., 0], end, cross


def squared_residuals(source, target, bounds, rotations, shifts):
    return ((source @ rotations.swapaxes(1, 2) + shifts[:, None] - target) ** 2).sum(axis=2) / bounds**2


def subsets_to_try(source, target, bounds, own_inliers, motion, rng):
    count = len(bounds)
    if count <= MOST_FOR_BRUTE_FORCE:
        return (np.arange(1, 2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    # Planted groups are runs of rows, so half of the starts take their three rows close together.
    steps = rng.integers(0, count, (STARTS, 3))
    steps[::2, 1:] = steps[::2, 1:] % 3 + 1
    subsets = np.zeros((STARTS, count), bool)
    subsets[np.arange(STARTS)[:, None], steps.cumsum(axis=1) % count] = True
    subsets[0] = own_inliers if own_inliers.any() else subsets[0]
    for width in (3, 1.5, 1, 1):
        poses = fit(source, target, subsets / bounds**2, motion)[:2]
        found = squared_residuals(source, target, bounds, *poses) <= width**2
        subsets = np.where(found.any(axis=1, keepdims=True), found, subsets)
        subsets = np.array(list({subset.tobytes(): subset for subset in subsets}.values()))
    return subsets


def challengers(source, target, bounds, subsets, cost, motion, rng):
    """The subsets' own fits, and poses at the edge of what each of the good ones allows."""
    weights = subsets / bounds**2
    rotations, shifts, centroids, cross = fit(source, target, weights, motion)
    residuals = squared_residuals(source, target, bounds, rotations, shifts)
    slack = cost - np.where(subsets, residuals, 1).sum(axis=1)
    good = np.repeat(rng.permutation(np.flatnonzero(slack > 0))[:PROBED_FITS], PROBES)
    if not len(good):
        return rotations, shifts
    # Turning by an angle about an axis n through the centroid costs 2 (1 - cos) nᵀ stiffness n more.
    moments = cross[good] @ rotations[good].swapaxes(1, 2)
    stiffness = np.trace(moments, axis1=1, axis2=2)[:, None, None] * np.eye(3) - moments
    axes, directions = rng.normal(size=(2, len(good), 3))
    axes[::2] = np.linalg.eigh(stiffness[::2])[1][:, :, 0] * np.sign(axes[::2, :1])
    axes *= [1, 1, 1] if motion == "free" else [0, 0, 1]
    axes[:, 2] += 1e-12
    directions *= [1, 1, motion != "planar"]
    axes, directions = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (axes, directions))
    share, spare = np.clip(rng.uniform(-0.5, 1.5, len(good)), 0, 1), slack[good] * (1 - 1e-6)
    held = np.maximum(np.einsum("ki,kij,kj->k", axes, stiffness, axes), 1e-200)
    angles = 2 * np.arcsin(np.minimum(np.sqrt(share * spare / held) / 2, 1))
    turns = Rotation.from_rotvec(angles[:, None] * axes).as_matrix()
    steps = directions * np.sqrt((1 - share) * spare / weights[good].sum(axis=1))[:, None]
    edges = centroids[good] + steps + (turns @ (shifts[good] - centroids[good])[..., None])[..., 0]
    return np.concatenate([rotations, turns @ rotations[good]]), np.concatenate([shifts, edges])


def faults_of(proof, source, target, pose, bounds, motion, rng):
    """Each claim of `proof` that is false, in words."""
    # All is centred on the first match, in extended precision, so that large coordinates lose nothing.
    first, second = source[0].astype(np.longdouble), target[0].astype(np.longdouble)
    tolerance = 1e-9 + 1e-14 * len(bounds) * (np.abs(source).max() + np.abs(target).max()) / bounds.min()
    source, target = (source - first).astype(float), (target - second).astype(float)

    def centred(matrix):
        return matrix[None, :3, :3], (matrix[:3, :3] @ first + matrix[:3, 3] - second).astype(float)[None]

    def costs_of(rotations, shifts):
        return np.minimum(squared_residuals(source, target, bounds, rotations, shifts), 1).sum(axis=1)

    ours = centred(pose)
    cost, inliers = costs_of(*ours)[0], squared_residuals(source, target, bounds, *ours)[0] <= 1
    subsets = subsets_to_try(source, target, bounds, inliers, motion, rng)
    rotations, shifts = challengers(source, target, bounds, subsets, cost, motion, rng)
    costs = costs_of(rotations, shifts)
    rotations, shifts = rotations[costs <= cost], shifts[costs <= cost]
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(rotations - ours[0], axis=(1, 2)) / math.sqrt(8), 1))
    anchor = (proof.anchor - first).astype(float)
    distances = np.linalg.norm((rotations - ours[0]) @ anchor + shifts - ours[1], axis=1)

    faults = []
    if abs(proof.cost - cost) > tolerance:
        faults.append(f"the pose costs {cost}, not {proof.cost}")
    if min(costs.min(), cost) < proof.lower_bound:
        faults.append(f"a pose costs {costs.min()}, under the lower bound {proof.lower_bound}")
    if angles.max(initial=0) > proof.rotation_rad:
        faults.append(f"a pose as good is turned by {angles.max()}, more than {proof.rotation_rad}")
    if distances.max(initial=0) > proof.translation:
        faults.append(f"a pose as good is moved by {distances.max()}, more than {proof.translation}")
    if proof.better_pose is not None and costs_of(*centred(proof.better_pose))[0] > cost + 1e-6 + tolerance:
        faults.append("the better pose is worse")
    return faults


def trial(seed):
    """Certify one problem under random limits. Gives its kind, the certificate, and its false claims."""
    kind, arguments, motion = problem(seed)
    rng = np.random.default_rng([seed, 1])
    limits = {
        "certified_rotation_rad": rng.choice([math.radians(15), 10 ** rng.uniform(-2, 0.6)]),
        "certified_translation": arguments[3][0] * rng.choice([2, 10 ** rng.uniform(-0.5, 2)]),
    }
    work = int(10 ** rng.uniform(4.3, 5.9))  # so that some searches stop at every stage
    # A rival is usually found before any bound is put to the test. So half of the searches go on after that,
    # and their bounds must then keep the rival within the region.
    going_on = mock.patch.object(pose_search._PoseSearch, "stop_if_refuted", lambda _: None)
    with going_on if rng.random() < 0.5 else contextlib.nullcontext():
        proof = teaser_ros.certify_pose(
            *arguments, motion=motion, pose_certificate_work=work, threads=1, **limits
        )
    faults = faults_of(proof, *arguments, motion, rng)
    if (
        proof.status == "certified"
        and np.greater([proof.rotation_rad, proof.translation], [*limits.values()]).any()
    ):
        faults.append("certified beyond the limits")
    return kind, proof, faults
