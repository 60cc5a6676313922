"""Every number that decides whether a pose is accepted. docs/verdict.md says how they were set.

Lengths are in voxels, and overlap, fit, structure and conflict are the shares of `clouds.compare.Agreement`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .fitted import LIMITS


@dataclass(frozen=True)
class Thresholds:
    # A cloud that can be registered at all.
    min_points: int = 30  # a 3D cloud must fill twice as many voxels
    crowded_voxel: int = 4  # distinct points in each of too few voxels, which are then too large
    min_supported_share: float = 0.1  # of the voxels, which have enough neighbours for a normal

    # The scale of `confidence`: a winner with a score of zero and a full lead has just enough.
    min_evidence: float = 15.0
    full_lead: float = 8.0
    overwhelming_score: float = 8.0  # a winner with this is not compared with a mirror image
    chance_poses: int = 7  # chance is the median of this many wrong poses with the most patches
    min_chance_patches: float = 5.0

    # What the search examines. A pose needs one of these to be refined finely, or tested for standing still.
    notable_score: float = -2.0
    notable_overlap: float = 0.55
    notable_patches: int = 40
    carried_background: float = 0.62  # if no more of the background agrees, what does was carried along

    # Places that may be built alike. Rooms and car parks measure 0.9 to 1.7, streets and courtyards 1.9 up.
    built_directions: float = 1.8  # the most entropy of the overlap's directions
    same_spot: float = 0.3  # the baseline within which two scans of such places look most alike
    # There, each cloud may have this much in the other's free space, or this much for each unit of score.
    min_mutual_conflict: float = 0.015
    mutual_conflict_per_score: float = 0.004

    # What the surfaces hold.
    facing_cosine: float = 0.3  # a surface faces a motion that moves it this much along its normal
    min_facing_share: float = 0.0006  # a direction that fewer surfaces face is free
    gentle_slope: float = 0.015  # unless both clouds show this slope along it, as on rolling ground,
    min_gentle_share: float = 0.35  # in this share of their filled patches
    max_unrefined_offset: float = 2.0  # from the refined pose, which is the one that was judged

    # Correspondences.
    odds: float = 1e4  # wrong matches may give a pose as good in one problem of this many
    rival_support_ratio: float = 0.7  # a rival with this share of the winner's support makes it ambiguous
    min_axis_spread: float = 0.25  # in squared noise bounds: points nearer an axis hold no turn about it
    min_scene_radius: float = 1.5  # in noise bounds
    # Where neighbouring matches go wrong together, the inliers must lie in this many separate clumps.
    min_clumps: int = 9
    clump_bounds: float = 3.0  # the radius of a clump, in noise bounds
    clump_scene_share: float = 0.1  # or as a share of the scene's radius, if that is more
    unclumped_support: float = 0.25  # no clump of wrong matches holds this share of all matches
    # They must also lie in enough regions of the scene, each weighted by how the points fit as surfaces.
    # The weights are from a logistic regression on FPFH matches of all the real pairs.
    region_scene_share: float = 0.35  # the radius of a region, as a share of the scene's
    min_weighted_regions: float = 0.48
    sure_regions: int = 8  # with this many, the surfaces are not looked at
    usual_conflict: float = 0.01
    conflict_power: float = 0.8
    score_weight: float = 0.11
    rival_weight: float = 0.58


THRESHOLDS = Thresholds()


def _fitted(start: float, step: float) -> Any:
    """`make calibrate` looks for a better value within a few steps of `start`."""
    return field(default=start, metadata={"step": step})


@dataclass(frozen=True)
class PairThresholds:
    """For the poses between two clouds. The values in use are those of `fitted.LIMITS`."""

    lead_credit: float = 0.5  # evidence for each unit of a lead; fitted by regression, as the weights are
    min_lead: float = _fitted(2.5, 0.3)  # in score, over the best different pose
    min_lead_over_strong: float = _fitted(5.0, 0.5)  # if that pose has this score:
    strong_rival_score: float = _fitted(0.5, 0.5)
    sure_score: float = _fitted(11.0, 0.7)  # and the winner has less than this
    min_patches: float = _fitted(5, 1)
    min_patches_2d: float = _fitted(10, 1)  # a few walls and corners fit in many places
    # A small overlap leaves the far side loose, so the limit on the rotation's deviation is this times it.
    max_rotation_deviation_deg: float = _fitted(7.0, 0.4)

    # Things move between scans, so some conflict is tolerated: more as the patches rise above chance.
    base_conflict: float = _fitted(0.1, 0.02)
    conflict_per_chance: float = _fitted(0.04, 0.008)
    max_conflict: float = _fitted(0.35, 0.03)
    # Where clean surfaces fit well and wrong poses find many patches too, places may be built alike.
    look_alike_fit: float = _fitted(0.78, 0.02)
    look_alike_chance: float = _fitted(14, 2)
    look_alike_above_chance: float = _fitted(6.0, 0.7)  # unless the winner has this many times their patches
    look_alike_conflict_per_chance: float = _fitted(0.012, 0.002)

    # A mirror image of the source.
    max_mirror_lead: float = _fitted(1.0, 0.5)  # in score, over the winner
    min_mirror_score: float = _fitted(0.0, 0.4)  # below this, it is as likely to be chance

    still_background: float = _fitted(0.72, 0.02)  # if this much of it agrees, the sensor stood still

    # A plausible pose: one that the clouds alone would let pass, whatever the matches say.
    plausible_overlap: float = _fitted(0.25, 0.03)
    plausible_fit: float = _fitted(0.65, 0.02)
    plausible_conflict: float = _fitted(0.03, 0.004)

    # A twin: a rival that the clouds fit as well as the winner. Ratios and margins refer to the winner.
    twin_overlap: float = _fitted(0.4, 0.03)
    twin_overlap_ratio: float = _fitted(0.6, 0.04)
    twin_structure_ratio: float = _fitted(0.15, 0.03)
    twin_fit_margin: float = _fitted(0.06, 0.008)
    twin_conflict_margin: float = _fitted(0.012, 0.002)

    # A repeat: another bay of a repeating scene.
    repeat_score: float = _fitted(-4.0, 0.7)
    repeat_overlap: float = _fitted(0.35, 0.03)
    repeat_structure: float = _fitted(0.04, 0.006)
    repeat_ratio: float = _fitted(0.4, 0.04)  # of the winner's overlap, and of its structure
    repeat_fit_margin: float = _fitted(0.18, 0.02)
    repeat_conflict_ratio: float = _fitted(4.0, 0.4)
    repeat_conflict_margin: float = _fitted(0.008, 0.001)

    # A view on a whole model is neither twin nor repeat of a pose that leaves much more of it off the model.
    model_size_ratio: float = _fitted(1.8, 0.15)
    whole_overlap: float = _fitted(0.8, 0.03)
    stranded_ratio: float = _fitted(1.5, 0.1)
    stranded_margin: float = _fitted(0.03, 0.005)


PAIR_THRESHOLDS = PairThresholds(**LIMITS)
