"""Matches as a SLAM system with its own features would make them."""

import numpy as np

from teaser_ros import Budget, kernels


def mutual_matches(source, target):
    """The keypoints of two prepared clouds whose FPFH descriptors are each other's nearest."""
    first, second = (cloud.features(True, 1, Budget()) for cloud in (source, target))
    rows = np.arange(len(first.rows)), np.arange(len(second.rows))
    nearest, _, nearest_back = kernels.matching.cheapest(-first.descriptors, second.descriptors, *rows)
    rows = np.flatnonzero(nearest_back[nearest] == np.arange(len(nearest)))
    return (
        source.origin + source.voxel_size * first.points[rows].astype(float),
        target.origin + target.voxel_size * second.points[nearest[rows]].astype(float),
    )
