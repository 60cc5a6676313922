"""The steps between two prepared clouds and the contest of their poses."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..clouds.compare import is_object
from ..clouds.fpfh import Features
from ..clouds.matching import match
from ..clouds.prepared import PreparedCloud
from ..clouds.refine import Aligner, freedom_of
from ..geometry import apply, transform_from
from ..hints import Frames, Prior, levelled, within_noise
from ..kernels.threads import spread
from ..settings import Settings
from ..solver.graph import oriented_graph, prune
from ..solver.hypotheses import by_degree, grow_hypotheses
from ..solver.matches import Matches, model_of, numbered
from .contest import Field

_BOUND = 2.0  # voxels by which a right match can be off
_QUICK_ABOVE = 2000  # matches
_ANGLE_SLACK = 0.25  # in the cosines that two matches must agree on


class Pair(NamedTuple):
    source: PreparedCloud
    target: PreparedCloud
    frames: Frames  # of the clouds' local coordinates
    upright: Frames  # from those to coordinates with z up, for the solver
    prior: Prior | None


class Matched(NamedTuple):
    field: Field
    rows: tuple[Array, Array]  # of each match, in the caller's clouds


def paired(
    source: PreparedCloud, target: PreparedCloud, levels: list[Array | None], prior: Prior | None
) -> Pair:
    frames = Frames(source.origin, target.origin, unit=source.voxel_size)
    return Pair(source, target, frames, Frames(np.zeros(3), np.zeros(3), levels[0], levels[1]), prior)


def ways_to_match(pair: Pair) -> tuple[bool, ...]:
    """Whether normals' signs count. They help most, but a map or a model has no one viewpoint to fix them."""
    sure = pair.source.sight is not None and pair.target.sight is not None
    sure = sure and not is_object(pair.source, pair.target) and not is_object(pair.target, pair.source)
    if pair.source.own_features is not None:
        return (sure,)
    return (True,) if sure else (True, False)


def matched(pair: Pair, signed: bool, settings: Settings, budget: Budget) -> Matched | None:
    """None if either cloud has next to no keypoints."""
    first, second = spread(
        lambda cloud: cloud.features(signed, settings.threads, budget), pair[:2], settings.threads
    )
    budget.lap("features")
    if pair.prior is not None and len(first.rows):
        second = _within_reach(first, second, pair.prior, pair.frames)
    if min(len(first.rows), len(second.rows)) < 3:
        return None
    unit = pair.source.own_features is None
    i, j = match(first.descriptors, second.descriptors, unit, settings.threads, budget)
    bound = _BOUND if settings.noise_bound is None else settings.noise_bound / pair.frames.unit
    points = first.points.take(i, 0).astype(np.float64), second.points.take(j, 0).astype(np.float64)
    matches = Matches(*points, np.full(len(i), min(max(bound, 1e-6), 1e9)), numbered(i, j))
    freedom = freedom_of(settings.motion, pair.upright.direction(np.array([0.0, 0.0, 1.0])))
    admits = None
    if pair.prior is not None:
        admits = within_noise(pair.prior, pair.frames, 0.5, float(np.linalg.norm(points[0].std(axis=0))))
    normals = first.normals.take(i, 0), second.normals.take(j, 0)
    budget.lap("matching")
    field = Field(Aligner(pair.source, pair.target, freedom), matches, normals, signed, admits)
    return Matched(field, (first.rows[i], second.rows[j]))


def _expected(points: Array, prior: Prior, frames: Frames) -> tuple[Array, Array]:
    """`Prior.reach`, for local coordinates."""
    places, reach = prior.reach(frames.source_origin + frames.unit * points.astype(np.float64))
    return (places - frames.target_origin) / frames.unit, reach / frames.unit


def _within_reach(source: Features, target: Features, prior: Prior, frames: Frames) -> Features:
    """Only the part of the target that the source can reach is searched, which is little of a large map."""
    places, reach = _expected(source.points, prior, frames)
    low, high = (places - reach[:, None]).min(axis=0), (places + reach[:, None]).max(axis=0)
    kept = np.flatnonzero(((target.points > low - _BOUND) & (target.points < high + _BOUND)).all(axis=1))
    # Where that leaves little, the whole target must show what chance gives, and where the pose really is.
    return Features(*(part[kept] for part in target)) if 2 * len(kept) > len(source.rows) else target


def upright_matches(pair: Pair, matches: Matches) -> Matches:
    source = levelled(matches.source, pair.upright.source_level)
    return matches._replace(source=source, target=levelled(matches.target, pair.upright.target_level))


def hypotheses(pair: Pair, field: Field, settings: Settings, budget: Budget) -> Iterator[Array]:
    """Batches of (H, 4, 4) local poses, the most promising first; none is empty.

    Half of the matches make a graph of a quarter the size, which settles most pairs, so they go first.
    """
    count = len(field.matches.bounds)
    if pair.prior is None and count > _QUICK_ABOVE:
        rows = np.arange(0, count, 2)
        half = field._replace(
            matches=field.matches.take(rows), normals=(field.normals[0][::2], field.normals[1][::2])
        )
        yield _grown(pair, half, settings.max_hypotheses // 4, settings, budget)
    yield _grown(pair, field, settings.max_hypotheses, settings, budget)


def _grown(pair: Pair, field: Field, most: int, settings: Settings, budget: Budget) -> Array:
    graph = oriented_graph(field.matches, field.normals, _ANGLE_SLACK, field.signed, settings.threads, budget)
    matches = upright_matches(pair, field.matches)
    if settings.motion == "yaw":
        prune(graph, matches, 1.0, settings.threads, budget)
    degrees = kernels.graph.degrees(graph)
    budget.lap("graph")
    used = np.zeros(len(graph), bool)

    def grown(eligible: Array) -> list[Array]:
        seeds = by_degree(degrees, eligible & (degrees >= 2))
        found = grow_hypotheses(matches, graph, seeds, used, most + 1, model_of(settings), budget)
        poses = list(found.poses[found.supports >= 3])
        return poses if pair.upright.source_level is None else list(map(pair.upright.transform, poses))

    poses: list[Array] = []
    near: list[Array] = []
    if pair.prior is not None and field.admits is not None:
        places, reach = _expected(field.matches.source, pair.prior, pair.frames)
        possible = np.linalg.norm(places - field.matches.target, axis=1) <= reach + matches.bounds
        near = grown(possible)
        poses = list(itertools.islice(filter(field.admits, near), 3))
        poses += [_local_prior(pair.prior, pair.frames)] if settings.motion == "free" else []
    anywhere = grown(np.ones(len(graph), bool))
    poses += [pose for both in itertools.zip_longest(near, anywhere) for pose in both if pose is not None]
    budget.lap("hypotheses")
    return np.array(poses or [pair.upright.transform(np.eye(4))])


def _local_prior(prior: Prior, frames: Frames) -> Array:
    shift = (apply(prior.T_target_source, frames.source_origin) - frames.target_origin) / frames.unit
    return transform_from(prior.T_target_source[:3, :3], shift)
