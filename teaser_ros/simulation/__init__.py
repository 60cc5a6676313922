"""Generated data with exact truth, for trying the package out and for its own tests."""

from .matches import planted_matches, random_rotation, random_transform
from .scenes import Scene, corridor, depth_image, office, plane, pose, room, scan, street, town

__all__ = [
    "Scene",
    "corridor",
    "depth_image",
    "office",
    "plane",
    "planted_matches",
    "pose",
    "random_rotation",
    "random_transform",
    "room",
    "scan",
    "street",
    "town",
]
