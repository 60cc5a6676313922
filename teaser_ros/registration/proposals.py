"""Rough poses between two clouds, from their matches and from their surfaces, in order of promise."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..clouds.axes import aligning_rotations, reflections_of, voted_poses
from ..clouds.compare import rough_conflicts
from ..settings import Settings
from ..solver.graph import oriented_graph, prune
from ..solver.hypotheses import by_degree, grow_hypotheses
from ..solver.matches import model_of
from .matched import MatchedClouds
from .preparation import CloudPair

_ANGLE_SLACK = 0.25  # in the cosines that two matches must agree on
_WITHIN_PRIOR = 3  # poses that are tried first because the prior admits them
_FLIP, _NO_FLIP = np.array([-1.0, 1.0, 1.0, 1.0]), np.ones(4)
_POSES_PER_MIRRORED, _MIRRORED = 12, 3  # hypotheses for each mirrored one, and how many of those are kept
_LEAST_MIRROR_TRIES = 20  # before a pose is accepted, however low max_hypotheses is
# The best supported poses lend this many rotations to the vote on a shift. They differ by about 6° or more.
_LEADERS, _ROTATIONS, _SAME_TRACE = 30, 6, 2.99
_VOTES_PER_MATCH, _VOTE_POWER = 2.3, 1.7  # which turn a pose's votes into the matches that are as promising
_SMALL_CONFLICT = 0.02  # less than this makes a pose little more promising
_PLACES_PER_SUPPORTED = 3


class Proposals(NamedTuple):
    """Local poses, at least one in all."""

    first: list[Array]  # that the prior speaks for
    poses: Array  # (H, 4, 4)
    supports: Array  # of each, in matches
    # Poses that also reflect the source, from the matches that a winner leaves; many are grown, or a few.
    mirrored: Callable[[Array, bool], Array]


def propose_poses(
    pair: CloudPair, matched: MatchedClouds, most: int, settings: Settings, budget: Budget
) -> Proposals:
    """Poses from cliques of the graph. A mirror image keeps lengths and angles, so it forms cliques too."""
    graph = oriented_graph(
        matched.matches, matched.normals, _ANGLE_SLACK, matched.signed, settings.threads, budget
    )
    matches = pair.level(matched.matches)
    if settings.motion == "yaw":
        prune(graph, matches, 1.0, settings.threads, budget)
    degrees = kernels.graph.degrees(graph)
    budget.lap("graph")

    def grow(eligible: Array, used: Array, tries: int, flip: Array = _NO_FLIP) -> tuple[Array, Array]:
        seeds = by_degree(degrees, eligible & (degrees >= 2))
        flipped = matches._replace(source=matches.source * flip[:3])
        found = grow_hypotheses(flipped, graph, seeds, used, tries, model_of(settings), budget)
        poses = found.poses[found.supports >= 3] * flip
        if pair.upright.source_level is not None:
            poses = np.array([pair.upright.transform(pose) for pose in poses]).reshape(-1, 4, 4)
        return poses, found.supports[: len(poses)]

    used, anywhere = np.zeros(len(graph), bool), np.ones(len(graph), bool)
    found, first = [], []
    if gate := matched.gate:
        found.append(grow(gate.possible(*matched.matches[:3]), used, most + 1))
        first = list(itertools.islice(filter(gate.admits, found[0][0]), _WITHIN_PRIOR))
        if settings.motion == "free":
            first.append(gate.local_pose())
    found.append(grow(anywhere, used, most + 1))
    poses, supports = (np.concatenate(part) for part in zip(*found, strict=True))
    if not len(poses) and not first:
        first = [pair.upright.transform(np.eye(4))]
    budget.lap("hypotheses")

    def mirrored(winner: Array, thorough: bool) -> Array:
        explained = np.zeros(len(graph), bool)
        explained[matched.inliers(winner)] = True
        tries = max(most, _LEAST_MIRROR_TRIES) if thorough else most // _POSES_PER_MIRRORED
        return _ranked(pair, *grow(anywhere, explained, tries, _FLIP))[:_MIRRORED]

    return Proposals(first, poses, supports, mirrored)


def with_voted_poses(
    pair: CloudPair, proposals: Proposals, signed: bool, settings: Settings, budget: Budget
) -> Proposals:
    """Add poses that need no matches. The leaders lend their rotations, which are often right."""
    ups = None if settings.motion == "free" else pair.ups()
    aligning = aligning_rotations(pair.icp.moving, pair.icp.fixed, ups)
    leaders: list[Array] = []
    for pose in [*proposals.first, *proposals.poses[:_LEADERS]]:
        rotation = pose[:3, :3].T if pair.icp.swapped else pose[:3, :3]
        if len(leaders) < _ROTATIONS and all(np.vdot(rotation, other) < _SAME_TRACE for other in leaders):
            leaders.append(rotation)
    voted = _voted(pair, np.reshape([*aligning, *leaders], (-1, 3, 3)), signed, settings, budget)
    poses, supports = map(np.concatenate, zip((proposals.poses, proposals.supports), voted, strict=True))
    return proposals._replace(poses=poses, supports=supports)


def voted_mirror_images(
    pair: CloudPair, winner: Array, signed: bool, settings: Settings, budget: Budget
) -> list[Array]:
    """The likeliest reflection that needs no matches, since a mirror image changes the descriptors.

    If one cloud is flipped, the winner has matched something symmetric, mostly about a main axis.
    """
    reflections = reflections_of(pair.icp.fixed) @ pair.icp.directed(winner)[:3, :3]
    poses, supports = _voted(pair, reflections, signed, settings, budget)
    return list(poses[_merits(pair, poses, supports).argsort()[-1:]])


def in_order(pair: CloudPair, proposals: Proposals) -> Array:
    """The order in which to try the poses."""
    first = np.reshape(proposals.first, (-1, 4, 4))
    return np.concatenate([first, _ranked(pair, proposals.poses, proposals.supports)])


def _voted(
    pair: CloudPair, rotations: Array, signed: bool, settings: Settings, budget: Budget
) -> tuple[Array, Array]:
    poses, votes = voted_poses(pair.icp.moving, pair.icp.fixed, rotations, signed, settings.threads, budget)
    return np.linalg.inv(poses) if pair.icp.swapped else poses, (votes / _VOTES_PER_MATCH) ** _VOTE_POWER


def _merits(pair: CloudPair, poses: Array, supports: Array) -> Array:
    """Well supported poses with little in either sensor's free space are the most promising."""
    return supports / (rough_conflicts(pair.icp, poses) + _SMALL_CONFLICT) ** 2


def _ranked(pair: CloudPair, poses: Array, supports: Array) -> Array:
    """By merit. Where much has moved, the right pose has conflicts too, so every few places go by the given
    order, which is that of the matches' support."""
    by_merit = (-_merits(pair, poses, supports)).argsort(kind="stable").argsort()
    places = np.minimum(by_merit + 0.5, _PLACES_PER_SUPPORTED * np.arange(len(poses)))
    return poses[places.argsort(kind="stable")]
