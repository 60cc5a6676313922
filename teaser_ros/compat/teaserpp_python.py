"""The names of TEASER++'s Python module. docs/teaserpp.md lists where behaviour differs."""

from .certifier import CertificationResult, DRSCertifier, EigSolverType
from .parameters import (
    OMP_MAX_THREADS,
    InlierGraphFormulation,
    InlierSelectionMode,
    RobustRegistrationSolverParams,
    RotationEstimationAlgorithm,
)
from .solver import RegistrationSolution, RobustRegistrationSolver

__all__ = [
    "OMP_MAX_THREADS",
    "CertificationResult",
    "DRSCertifier",
    "EigSolverType",
    "InlierGraphFormulation",
    "InlierSelectionMode",
    "RegistrationSolution",
    "RobustRegistrationSolver",
    "RobustRegistrationSolverParams",
    "RotationEstimationAlgorithm",
]
