"""Certifiable point cloud registration with no initial guess."""

from .budget import Budget
from .clouds.prepared import PreparedCloud
from .clouds.sweeps import deskew
from .errors import InputError
from .io import read_cloud
from .mapping.build import build_map
from .mapping.building.built import BuiltMap
from .mapping.building.edges import Edge
from .mapping.building.graph import optimize_graph
from .mapping.fix import Fix
from .mapping.keyframes import Keyframes, Loop
from .mapping.localizer import Localizer
from .mapping.mapper import Mapper
from .registration import (
    certify_pose,
    certify_result,
    choose_voxel_size,
    compatibility_graph,
    prepare_cloud,
    register_all_to_all,
    register_clouds,
    register_correspondences,
    warm_up,
)
from .registration.rotation import (
    RelaxationResult,
    certify_rotation,
    estimate_rotation,
    estimate_rotation_sdp,
)
from .result import Certificate, CertificateStatus, PoseCertificate, Reason, Result
from .settings import Settings
from .solver.noise import noise_bound_from_sigma
from .verdict.covariance import covariance_for_gtsam, covariance_for_ros, information_for_g2o

__version__ = "0.3.0"  # setup.py reads this; ROS needs a copy in each package.xml
__all__ = [
    "Budget",
    "BuiltMap",
    "Certificate",
    "CertificateStatus",
    "Edge",
    "Fix",
    "InputError",
    "Keyframes",
    "Localizer",
    "Loop",
    "Mapper",
    "PoseCertificate",
    "PreparedCloud",
    "Reason",
    "RelaxationResult",
    "Result",
    "Settings",
    "build_map",
    "certify_pose",
    "certify_result",
    "certify_rotation",
    "choose_voxel_size",
    "compatibility_graph",
    "covariance_for_gtsam",
    "covariance_for_ros",
    "deskew",
    "estimate_rotation",
    "estimate_rotation_sdp",
    "information_for_g2o",
    "noise_bound_from_sigma",
    "optimize_graph",
    "prepare_cloud",
    "read_cloud",
    "register_all_to_all",
    "register_clouds",
    "register_correspondences",
    "warm_up",
]
