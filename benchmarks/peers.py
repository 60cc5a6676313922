"""Other libraries, each called in its quickest documented way. A peer that does not import is left out."""

import contextlib
import functools
import os
import subprocess
import sys

import numpy as np

from teaser_ros.geometry import transform_from


@functools.cache
def installed(module):
    """Tried in another process, so that its threads never run beside ours. Open3D needs system libraries."""
    tried = subprocess.run([sys.executable, "-c", f"import {module}"], capture_output=True, text=True)
    if tried.returncode:
        cause = (tried.stderr.strip() or "it crashes").splitlines()[-1]
        print(f"{module} is left out: {cause}", file=sys.stderr)
    return not tried.returncode


@contextlib.contextmanager
def silenced():
    """The C++ libraries print on every call."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def kiss_matcher(source, target, voxel_size):
    """The coarse pose, and whether it calls that valid. Its matrix overload spares a slow copy row by row."""
    import kiss_matcher as library

    matcher = library.KISSMatcher(library.KISSMatcherConfig(voxel_size))
    with silenced():
        first, second = matcher.match(source.T.astype(float), target.T.astype(float))
        if len(first) < 3:
            return np.eye(4), False
        solution = matcher.solve(np.array(first, float).T, np.array(second, float).T)
    return transform_from(solution.rotation, solution.translation), bool(solution.valid)


def open3d_ransac(source, target, voxel_size):
    """FPFH and RANSAC with the radii of Open3D's tutorial, and normals turned to the sensor. No verdict."""
    import open3d

    methods, search = open3d.pipelines.registration, open3d.geometry.KDTreeSearchParamHybrid
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    open3d.utility.random.seed(0)
    clouds, features = [], []
    for points in (source, target):
        cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points.astype(float)))
        cloud = cloud.voxel_down_sample(voxel_size)
        cloud.estimate_normals(search(2 * voxel_size, 30))
        cloud.orient_normals_towards_camera_location()
        clouds.append(cloud)
        features.append(methods.compute_fpfh_feature(cloud, search(5 * voxel_size, 100)))
    reach = 1.5 * voxel_size
    checks = [
        methods.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        methods.CorrespondenceCheckerBasedOnDistance(reach),
    ]
    fit, limit = (
        methods.TransformationEstimationPointToPoint(),
        methods.RANSACConvergenceCriteria(100_000, 0.999),
    )
    found = methods.registration_ransac_based_on_feature_matching(
        *clouds, *features, True, reach, fit, 3, checks, limit
    )
    return np.array(found.transformation), None


def teaser_plus_plus(source, target, noise_bound):
    import teaserpp_python as library

    settings = library.RobustRegistrationSolver.Params()
    settings.noise_bound, settings.estimate_scaling = noise_bound, False
    solver = library.RobustRegistrationSolver(settings)
    solver.solve(source.T, target.T)
    solution = solver.getSolution()
    return transform_from(solution.rotation, solution.translation)


CLOUD_PEERS = {"kiss-matcher": ("kiss_matcher", kiss_matcher), "Open3D RANSAC": ("open3d", open3d_ransac)}
