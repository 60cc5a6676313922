"""Every number that decides whether a pose is accepted. docs/verdict.md says how they were set.

Lengths are in voxels, and overlap, fit, structure and conflict are the shares of `clouds.compare.Agreement`.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    # A cloud that can be registered at all.
    min_points: int = 30  # a 3D cloud must fill twice as many voxels
    crowded_voxel: int = 4  # distinct points in each of too few voxels, which are then too large
    min_supported_share: float = 0.1  # of the voxels, which have enough neighbours for a normal

    # The evidence that the winner needs: this much, if its score and the credit for its lead add up to zero.
    min_evidence: float = 15.0
    lead_credit: float = 0.3
    max_credited_lead: float = 8.0
    min_lead: float = 2.0  # in score, over the best different pose
    min_lead_over_strong: float = 5.5  # if that pose has this score:
    strong_rival_score: float = -2.0
    overwhelming_score: float = 5.0  # a winner with this needs no such lead, and meets no mirror image
    # Above this fit and below this overlap, the logarithm of too few patches over chance is held against it.
    corner_fit: float = 0.64
    corner_overlap: float = 0.6
    corner_above_chance: float = 3.5
    corner_penalty: float = 4.0
    min_patches: int = 7
    min_patches_2d: int = 13  # a few walls and corners fit in many places

    # Things move between scans, so some conflict is tolerated: more as the patches rise above chance.
    chance_poses: int = 7  # chance is the median of this many wrong poses with the most patches
    min_chance_patches: float = 5.0
    base_conflict: float = 0.02
    conflict_per_chance: float = 0.04
    max_conflict: float = 0.3
    # Where clean surfaces fit well and wrong poses find many patches too, places may be built alike.
    look_alike_fit: float = 0.78
    look_alike_chance: float = 16
    look_alike_above_chance: float = 6.0  # unless the winner has this many times their patches
    look_alike_conflict_per_chance: float = 0.012

    # A mirror image of the source.
    max_mirror_lead: float = 2.0  # in score, over the winner
    min_mirror_score: float = -1.0  # below this, it is as likely to be chance

    # A pose which says that the sensor has not moved, and the share of the background that agrees with it.
    notable_score: float = -4.0  # it is examined if it reaches this score or this overlap
    notable_overlap: float = 0.55
    still_background: float = 0.72  # from here the sensor stood still
    carried_background: float = 0.62  # up to here it moved, and what agrees was carried along

    # A plausible pose: one that the clouds alone would let pass, whatever the matches say.
    plausible_overlap: float = 0.25
    plausible_fit: float = 0.65
    plausible_conflict: float = 0.03

    # A twin: a rival that the clouds fit as well as the winner. Ratios and margins refer to the winner.
    twin_overlap: float = 0.4
    twin_overlap_ratio: float = 0.6
    twin_structure_ratio: float = 0.15
    twin_fit_margin: float = 0.06
    twin_conflict_margin: float = 0.012

    # A repeat: another bay of a repeating scene. Set on generated warehouses, garages and arcades.
    repeat_overlap: float = 0.35
    repeat_structure: float = 0.04
    repeat_ratio: float = 0.4  # of the winner's overlap, and of its structure
    repeat_fit_margin: float = 0.18
    repeat_conflict_ratio: float = 4.0
    repeat_conflict_margin: float = 0.008

    # A view on a whole model is neither twin nor repeat of a pose that leaves much more of it off the model.
    model_size_ratio: float = 1.8
    whole_overlap: float = 0.8
    stranded_ratio: float = 1.5
    stranded_margin: float = 0.03

    # What the surfaces hold.
    facing_cosine: float = 0.3  # a surface faces a motion that moves it this much along its normal
    min_facing_share: float = 0.0006  # a direction that fewer surfaces face is free
    gentle_slope: float = 0.03  # unless both clouds show this slope along it, as on rolling ground,
    min_gentle_share: float = 0.2  # in this share of their filled patches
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


THRESHOLDS = Thresholds()


@dataclass(frozen=True)
class MapThresholds:
    """For a scan in a map. Support is in patches; fit and coverage are those of `clouds.maps.Placement`."""

    # A pose from a search of the whole map.
    min_support: float
    min_fit: float
    min_coverage: float
    # Over each rival, in standard deviations of a sign test on the patches. It is given as (fit, lead) and
    # interpolated: the more a pose leaves unexplained, the more of its lead can be luck.
    min_lead: tuple[tuple[float, float], ...]
    min_lead_ratio: float  # the patches that only the winner explains, over those that only the rival does
    # A pose that the last one and the motion since then predict.
    min_tracked_support: float
    min_tracked_fit: float
    usual_fit_share: float  # of what the fit has lately been; moved along a street, a scan keeps over half
    min_tracked_lead: float
    sure_fit: float  # with this much, or as much as lately, nothing else is tried
    min_sure_fit: float  # however low it has lately been; also what a given pose needs
    fit_margin: float = 0.08  # below what it has lately been, that still counts as sure
    # Where much has changed, one moved cupboard can give a lead. So it must be this share of the misses.
    min_lead_share: float = 0.7
    min_voxels: int = 10


# Set with a margin over the best wrong poses of real scans, in other drives' maps and in changed maps.
_THRESHOLDS_3D = MapThresholds(
    min_support=40,
    min_fit=0.5,
    min_coverage=0.4,
    min_lead=((0.5, 5.5), (0.88, 4.2), (0.96, 3.0)),
    min_lead_ratio=2.0,
    min_tracked_support=15,
    min_tracked_fit=0.42,
    usual_fit_share=0.78,
    min_tracked_lead=2.0,
    sure_fit=0.85,
    min_sure_fit=0.5,
)
_THRESHOLDS_2D = MapThresholds(
    min_support=30,
    min_fit=0.8,
    min_coverage=0.5,
    min_lead=((0.8, 2.8),),
    min_lead_ratio=2.6,
    min_tracked_support=8,
    min_tracked_fit=0.55,
    usual_fit_share=0.65,
    min_tracked_lead=1.0,
    sure_fit=0.9,
    min_sure_fit=0.7,
)
MAP_THRESHOLDS = {False: _THRESHOLDS_3D, True: _THRESHOLDS_2D}  # by "is planar"
