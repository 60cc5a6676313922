"""TEASER++'s parameters and 3×N arrays, and what they are in our terms."""

from __future__ import annotations

import collections
import dataclasses
import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

from ..arrays import Array, as_numbers, as_paired_rows
from ..errors import InputError
from ..kernels.threads import thread_count
from ..settings import Settings, Spec, specs

OMP_MAX_THREADS = thread_count(0)
_Choice = TypeVar("_Choice", bound=IntEnum)


class RotationEstimationAlgorithm(IntEnum):
    GNC_TLS = 0
    FGR = 1
    QUATRO = 2


class InlierSelectionMode(IntEnum):
    PMC_EXACT = 0
    PMC_HEU = 1
    KCORE_HEU = 2
    NONE = 3


class InlierGraphFormulation(IntEnum):
    CHAIN = 0
    COMPLETE = 1


@dataclass(slots=True)
class SolverParams:
    """`RobustRegistrationSolver.Params`. The order is that of the solver's positional arguments."""

    noise_bound: float = 0.01
    cbar2: float = 1
    estimate_scaling: bool = True
    rotation_estimation_algorithm: RotationEstimationAlgorithm = RotationEstimationAlgorithm.GNC_TLS
    rotation_gnc_factor: float = 1.4
    rotation_max_iterations: int = 100
    rotation_cost_threshold: float = 1e-6
    rotation_tim_graph: InlierGraphFormulation = InlierGraphFormulation.CHAIN
    inlier_selection_mode: InlierSelectionMode = InlierSelectionMode.PMC_EXACT
    kcore_heuristic_threshold: float = 0.5
    use_max_clique: bool = True
    max_clique_exact_solution: bool = True
    max_clique_time_limit: float = 3000
    max_clique_num_threads: int = OMP_MAX_THREADS


RobustRegistrationSolverParams = collections.namedtuple(  # type: ignore[misc]
    "RobustRegistrationSolverParams",
    [field.name for field in dataclasses.fields(SolverParams)],
    defaults=dataclasses.astuple(SolverParams()),  # type: ignore[misc]
)


def solver_settings(params: SolverParams) -> Settings:
    algorithm = _member(RotationEstimationAlgorithm, params, "rotation_estimation_algorithm")
    return renamed(
        params,
        {
            "gnc_factor": "rotation_gnc_factor",
            "gnc_iterations": "rotation_max_iterations",
            "gnc_tolerance": "rotation_cost_threshold",
            "k_core_share": "kcore_heuristic_threshold",
            "timeout_s": "max_clique_time_limit",
            "threads": "max_clique_num_threads",
        },
        estimate_scale=bool(params.estimate_scaling),
        motion="yaw" if algorithm is RotationEstimationAlgorithm.QUATRO else "free",
        rotation_solver="fgr" if algorithm is RotationEstimationAlgorithm.FGR else "gnc_tls",
        rotation_tims=_member(InlierGraphFormulation, params, "rotation_tim_graph").name.lower(),
        inlier_selection=_selection(params),
    )


def _selection(params: SolverParams) -> str:
    mode = _member(InlierSelectionMode, params, "inlier_selection_mode")
    if not params.use_max_clique:
        return "none"
    if mode is InlierSelectionMode.PMC_EXACT and not params.max_clique_exact_solution:
        return "greedy"
    return ("exact", "greedy", "k_core", "none")[mode]


def _member(kind: type[_Choice], params: SolverParams, name: str) -> _Choice:
    value = getattr(params, name)
    if isinstance(value, kind) or (type(value) is int and value in list(kind)):
        return kind(value)
    raise InputError(f"{name} must be one of {kind.__name__}.{', '.join(kind.__members__)}, not {value!r}")


def renamed(params: Any, names: dict[str, str], **others: Any) -> Settings:
    """Settings from the fields that `names` maps ours to. An error then uses the caller's name."""
    known = specs(Settings)
    values = {
        ours: dataclasses.replace(known[ours], name=theirs).checked(getattr(params, theirs))
        for ours, theirs in names.items()
    }
    return Settings(**values, **others)


def noise_bound(params: Any) -> float:
    """`cbar2` scales the squared threshold, so the two parameters are one bound."""
    bound, cbar2 = (
        Spec(name, float, 1.0, "", above=0).checked(getattr(params, name))
        for name in ("noise_bound", "cbar2")
    )
    return float(bound * math.sqrt(cbar2))


def as_rows(src: Any, dst: Any) -> tuple[Array, Array]:
    """Two 3×N arrays as (N, 3) ones of our own."""
    first, second = as_numbers(src, "src"), as_numbers(dst, "dst")
    if first.ndim != 2 or len(first) != 3 or first.shape != second.shape:
        hint = "; transpose them" if first.shape[1:] == (3,) == second.shape[1:] else ""
        raise InputError(
            f"src and dst must both have shape (3, N), not {first.shape} and {second.shape}{hint}"
        )
    source, target = as_paired_rows(first.T, second.T, Settings.max_correspondences)
    return source.copy(), target.copy()
