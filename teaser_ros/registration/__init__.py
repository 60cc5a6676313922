"""The top functions. Those in `clouds`, `correspondences` and `rotation` each read as their method."""

from ..clouds.prepared import PreparedCloud
from .certificates import certify_pose, certify_result
from .clouds import register_clouds
from .correspondences import compatibility_graph, register_all_to_all, register_correspondences
from .inputs import warm_up
from .preparation import choose_voxel_size, prepare_cloud

__all__ = [
    "PreparedCloud",
    "certify_pose",
    "certify_result",
    "choose_voxel_size",
    "compatibility_graph",
    "prepare_cloud",
    "register_all_to_all",
    "register_clouds",
    "register_correspondences",
    "warm_up",
]
