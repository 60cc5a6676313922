"""From the contest's outcome to a `Result`."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import evenly
from ..clouds.prepared import PreparedCloud
from ..clouds.refine import CLOSE, FINE, Aligner
from ..geometry import apply, inverse, vector_from_rotation
from ..result import Alternative, Evidence, Reason, Result
from ..settings import Settings
from ..solver.estimate import estimate_pose
from ..verdict.covariance import Precision
from ..verdict.surfaces import Hold, hold_of
from .clouds import Matched, Pair, upright_matches
from .contest import Outcome, explained
from .outcome import finished, pose_fields, refusal, rotation_problem

_CERTIFIED_MATCHES = 300
_ALTERNATIVES = 3
_STRAY = 2.0  # voxels from the refined pose, which was judged, beyond which an unrefined one is another


def refused(pair: Pair, reason: Reason, settings: Settings, budget: Budget) -> Result:
    """With no pose to report, the guess is the prior, or else brings the clouds' middles together."""
    guess = pair.frames.transform(pair.upright.transform(np.eye(4)))
    evidence = Evidence(dropped_rows=pair.source.dropped + pair.target.dropped)
    guess = guess if pair.prior is None else pair.prior.T_target_source
    return refusal(reason, guess, evidence, settings, budget, *_warnings(pair))


def reported(pair: Pair, matched: Matched, outcome: Outcome, settings: Settings, budget: Budget) -> Result:
    """Refine the winner finely, fit the rotation for the certificate, and weigh the geometry."""
    field, frames, winner = matched.field, pair.frames, outcome.winner
    pose = field.aligner.align(winner.pose, FINE, budget)
    hold = hold_of(*field.aligner.equations(pose, FINE), field.aligner.freedom)
    budget.lap("refinement")
    rows, problem, precision = explained(field, pose), None, hold.precision if hold else None
    strayed = False
    if len(rows) >= 3:
        selected = rows[evenly(len(rows), _CERTIFIED_MATCHES)]
        estimate = estimate_pose(upright_matches(pair, field.matches), selected, 1.0, settings, budget)
        problem = rotation_problem(estimate, pair.upright, len(field.matches.bounds))
        if not settings.refine:
            pose, fine = pair.upright.transform(estimate.fit.pose), pose
            moved = apply(pose - fine, field.matches.source[rows])
            strayed = bool((moved**2).sum() > len(rows) * _STRAY**2)
            rows, precision = explained(field, pose), precision and _widened(precision, fine, pose)
    budget.lap("estimate")

    reason, free = _reason(outcome, hold, field.aligner)
    if strayed and reason is Reason.OK:
        reason = Reason.NO_CONSENSUS
    source = frames.source_origin + frames.unit * field.matches.source[rows]
    points = source, frames.place(field.matches.target[rows])
    bounds = frames.unit * field.matches.bounds[rows]
    evidence = Evidence(
        matches=len(field.matches.bounds),
        support=winner.support,
        rival_support=outcome.rivals[0].support if outcome.rivals else 0,
        chance_support=outcome.judgement.chance_support,
        confidence=outcome.judgement.confidence,
        rmse=frames.unit * winner.rmse,
        overlap=winner.overlap,
        conflict=winner.conflict,
        conditioning=hold.conditioning if hold else 0.0,
        free_directions=free,
        dropped_rows=pair.source.dropped + pair.target.dropped,
    )
    return finished(
        reason,
        settings,
        budget,
        inliers=matched.rows[0][rows],
        target_inliers=matched.rows[1][rows],
        evidence=evidence,
        alternatives=tuple(
            Alternative(frames.transform(rival.pose), rival.support, rival.overlap)
            for rival in outcome.rivals[:_ALTERNATIVES]
            if rival.support >= 3 or rival.plausible
        ),
        warnings=_warnings(pair),
        rotation_problem=problem,
        **pose_fields(pose, 1.0, points, bounds, precision, frames, settings, budget),
    )


def _reason(outcome: Outcome, hold: Hold | None, aligner: Aligner) -> tuple[Reason, tuple[str, ...]]:
    """Free directions explain a refusal only if the pose is otherwise good, or a cloud alone has them."""
    reason, free = outcome.judgement.reason, hold.free_directions if hold else ()
    if free and (reason is not Reason.NO_CONSENSUS or outcome.winner.plausible):
        return Reason.DEGENERATE, free
    if reason is not Reason.OK:
        alone = _free_alone(aligner.target, aligner.freedom)
        if alone:
            return Reason.DEGENERATE, alone
    if not outcome.admitted or (reason is Reason.NO_CONSENSUS and outcome.better_outside):
        return Reason.OUTSIDE_PRIOR, ()
    return Reason.LOW_OVERLAP if hold is None and reason is Reason.OK else reason, ()


def _free_alone(cloud: PreparedCloud, freedom: Array) -> tuple[str, ...]:
    hold = hold_of(*Aligner(cloud, cloud, freedom).equations(np.eye(4), CLOSE), freedom)
    return hold.free_directions if hold else ()


def _widened(precision: Precision, fine: Array, coarse: Array) -> Precision:
    """An unrefined pose is uncertain by as much as refining would move it."""
    motion = coarse @ inverse(fine)
    moved = [apply(motion, precision.pivot) - precision.pivot, vector_from_rotation(motion[:3, :3])]
    extra = np.diag(np.repeat([part @ part / 3 for part in moved], 3))
    return precision._replace(covariance=precision.covariance + extra)


def _warnings(pair: Pair) -> tuple[str, ...]:
    return tuple(dict.fromkeys(pair.source.warnings + pair.target.warnings))
