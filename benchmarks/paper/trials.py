"""One Monte Carlo run of each experiment. Each takes a generator, the Bunny's points and a level."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import teaser_ros
from teaser_ros import Budget, Settings
from teaser_ros.arrays import Array
from teaser_ros.geometry import angle_between, apply, pose_error
from teaser_ros.simulation import planted_matches
from teaser_ros.simulation.matches import PlantedMatches, in_ball
from teaser_ros.solver.clique import maximum_clique
from teaser_ros.solver.graph import distance_graph
from teaser_ros.solver.matches import screen
from teaser_ros.solver.scale import vote_scale
from teaser_ros.solver.translation import solve_translation

from .ransac import ransac

RIGHT_DEGREES, RIGHT_DISTANCE, RIGHT_SCALE = 5.0, 0.1, 0.1
# Far above what any run takes, so that no count depends on the machine.
PATIENT = Settings(timeout_s=3600.0)


class Outcome(NamedTuple):
    right: bool
    figures: dict[str, float]  # what was measured, by its name in the plots


Outcomes = dict[str, Outcome]  # by method
Generator = np.random.Generator


def scale(rng: Generator, bunny: Array, outliers: float) -> Outcomes:
    truth = rng.uniform(1, 5)
    planted = planted_matches(rng, 40, outliers / 100, shape=bunny, scale=truth)
    matches = screen(planted.source, planted.target, np.full(40, planted.noise_bound)).matches
    errors = {name: abs(vote_scale(matches, None, name.lower()) - truth) for name in ("TLS", "consensus")}
    return {name: Outcome(error < RIGHT_SCALE, {"scale error": error}) for name, error in errors.items()}


def translation(rng: Generator, bunny: Array, outliers: float) -> Outcomes:
    planted = planted_matches(rng, 40, outliers / 100, shape=bunny)
    offsets = planted.target - planted.source @ planted.T_target_source[:3, :3].T
    variants = {
        "TLS": {},
        "consensus": {"voting": "consensus"},
        "whole vectors": {"translation_solver": "vector"},
    }
    outcomes = {}
    for name, changes in variants.items():
        found = solve_translation(offsets, np.full(40, planted.noise_bound), Settings(**changes), Budget())
        error = float(np.linalg.norm(found - planted.T_target_source[:3, 3]))
        outcomes[name] = Outcome(error < RIGHT_DISTANCE, {"translation error": error})
    return outcomes


def clique(rng: Generator, bunny: Array, outliers: float) -> Outcomes:
    planted = planted_matches(rng, 1000, outliers / 100, shape=bunny)
    screened = screen(planted.source, planted.target, np.full(1000, planted.noise_bound))
    graph = distance_graph(screened.matches, 1.0, 0, Budget())
    kept = screened.rows[maximum_clique(graph, PATIENT.clique_work, Budget()).members]
    left = 100 * float(np.isin(kept, planted.inliers, invert=True).mean())
    return {"maximum clique": Outcome(left < 10, {"outliers left (%)": left})}


def vectors(
    rng: Generator, bunny: Array, count: int, outliers: float, same_length: bool = False
) -> tuple[Array, Array, Array, float]:
    """Source, target, the true rotation and the bound. Most of the paper's outliers show by their length."""
    planted = planted_matches(rng, count, outliers / 100, shape=bunny)
    source, target, bound, truth, inliers = planted
    target[inliers] -= truth[:3, 3]
    if same_length:
        wrong = np.setdiff1d(np.arange(count), inliers)
        target[wrong] *= (np.linalg.norm(source[wrong], axis=1) / np.linalg.norm(target[wrong], axis=1))[
            :, None
        ]
    return source, target, truth[:3, :3], bound


def _turned(found: Array, truth: Array, proved: bool = True) -> Outcome:
    degrees = math.degrees(angle_between(found, truth))
    return Outcome(proved and degrees < RIGHT_DEGREES, {"rotation error (°)": degrees})


def rotation(rng: Generator, bunny: Array, outliers: float, same_length: bool = False) -> Outcomes:
    source, target, truth, bound = vectors(rng, bunny, 100, outliers, same_length)
    guess = teaser_ros.estimate_rotation(source, target, noise_bound=bound, certifier="none")
    found = teaser_ros.estimate_rotation(source, target, noise_bound=bound, settings=PATIENT)
    return {
        "search, certified": _turned(found.rotation, truth, found.certificate.status == "certified"),
        "GNC alone": _turned(guess.rotation, truth),
    }


def relaxation(rng: Generator, bunny: Array, outliers: float) -> Outcomes:
    """Right means rank one, certified, and the same cost as branch and bound certifies."""
    source, target, truth, bound = vectors(rng, bunny, 30, outliers)
    found = teaser_ros.estimate_rotation_sdp(source, target, noise_bound=bound, settings=PATIENT)
    searched = teaser_ros.estimate_rotation(source, target, noise_bound=bound, settings=PATIENT).certificate
    agreed = math.isclose(found.certificate.cost, searched.cost, rel_tol=1e-6)
    proved = found.certificate.status == searched.status == "certified"
    return {"SDP": Outcome(found.tight and proved and agreed, _turned(found.rotation, truth).figures)}


def certification(rng: Generator, bunny: Array, outliers: float) -> Outcomes:
    """Right means that Douglas-Rachford certifies GNC's rotation exactly when branch and bound does."""
    source, target, _, bound = vectors(rng, bunny, 100, outliers)
    guess = teaser_ros.estimate_rotation(source, target, noise_bound=bound, certifier="none").rotation
    found, searched = (
        teaser_ros.certify_rotation(
            source, target, guess, noise_bound=bound, settings=PATIENT, certifier=name
        )
        for name in ("douglas_rachford", "branch_and_bound")
    )
    return {"Douglas-Rachford": Outcome(found.status == searched.status, {"iterations": found.iterations})}


def _posed(solve: Callable[[], Array], truth: Array, slack: float = 1.0) -> Outcome:
    start = time.perf_counter()
    found = solve()
    seconds = time.perf_counter() - start
    degrees, distance = pose_error(found, truth)
    stretch = abs(np.linalg.norm(found[:3, 0]) - np.linalg.norm(truth[:3, 0]))
    right = max(degrees / RIGHT_DEGREES, distance / RIGHT_DISTANCE, stretch / RIGHT_SCALE) < slack
    figures = {"rotation error (°)": degrees, "translation error": distance, "time (ms)": 1e3 * seconds}
    return Outcome(bool(right), figures)


def _against_ransac(rng: Generator, planted: PlantedMatches, scaled: bool, slack: float = 1.0) -> Outcomes:
    source, target, bound, truth, _ = planted
    iterations = 1000 if len(source) <= 100 else 10_000  # as in the paper

    def ours() -> Array:
        options = {"settings": PATIENT, "estimate_scale": scaled}
        return teaser_ros.register_correspondences(source, target, bound, **options).T_target_source

    return {
        "teaser_ros": _posed(ours, truth, slack),
        "RANSAC": _posed(lambda: ransac(rng, source, target, bound, iterations, scaled), truth, slack),
    }


def registration(rng: Generator, bunny: Array, outliers: float, count: int, scaled: bool) -> Outcomes:
    truth = rng.uniform(1, 5) if scaled else 1.0
    return _against_ransac(rng, planted_matches(rng, count, outliers / 100, shape=bunny, scale=truth), scaled)


def many_matches(rng: Generator, bunny: Array, count: float) -> Outcomes:
    return registration(rng, bunny, 95, int(count), False)


def high_noise(rng: Generator, bunny: Array, count: float) -> Outcomes:
    """Ten times the noise, so right means within three times the usual limits."""
    return _against_ransac(rng, planted_matches(rng, int(count), 0.5, shape=bunny, sigma=0.1), False, 3.0)


def all_to_all(rng: Generator, bunny: Array, overlap: float) -> Outcomes:
    """The paper names no noise here. A bound must stay below the points' spacing, so σ is 0.001."""
    source, target, bound, truth, _ = planted_matches(rng, 100, 0.0, shape=bunny, sigma=0.001)
    target = target[rng.permutation(100)[: int(overlap)]]
    everything = np.repeat(source, len(target), axis=0), np.tile(target, (100, 1))

    def ours() -> Array:
        return teaser_ros.register_all_to_all(source, target, bound, settings=PATIENT).T_target_source

    return {
        "teaser_ros": _posed(ours, truth),
        "RANSAC": _posed(lambda: ransac(rng, *everything, bound, 1000, False), truth),
    }


def exact_recovery(rng: Generator, bunny: Array, outliers: float) -> Outcomes:
    """Three noiseless inliers beside this many outliers. Right means exact to 1e-9."""
    source, _, _, truth, _ = planted_matches(rng, 3 + int(outliers), 0.0, shape=bunny)
    target, inliers = in_ball(rng, len(source), 5.0), rng.permutation(len(source))[:3]
    target[inliers] = apply(truth, source[inliers])
    found = teaser_ros.register_correspondences(source, target, 1e-6, settings=PATIENT)
    error = float(np.abs(found.T_target_source - truth).max())
    return {"teaser_ros": Outcome(error < 1e-9, {"largest error of an entry": error})}
