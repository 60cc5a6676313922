"""Rigid transforms, the local frames in which the stages work, and priors on a pose."""

from .transforms import (
    angle_between,
    apply,
    as_pose,
    as_rotation,
    as_transform,
    inverse,
    nearest_rotation,
    nearest_yaw,
    pose_error,
    quaternion_from_rotation,
    rotation_from_quaternion,
    rotation_from_vector,
    skew,
    transform_from,
    vector_from_rotation,
)

__all__ = [
    "angle_between",
    "apply",
    "as_pose",
    "as_rotation",
    "as_transform",
    "inverse",
    "nearest_rotation",
    "nearest_yaw",
    "pose_error",
    "quaternion_from_rotation",
    "rotation_from_quaternion",
    "rotation_from_vector",
    "skew",
    "transform_from",
    "vector_from_rotation",
]
