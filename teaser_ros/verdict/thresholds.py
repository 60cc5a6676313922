"""Every number that decides whether a pose is accepted. docs/verdict.md says how they were set.

Lengths are in voxels, and overlap, fit, structure and conflict are the shares of `clouds.compare.Agreement`.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    # A cloud that can be registered at all.
    min_points: int = 30  # a 3D cloud must fill twice as many voxels
    crowded_voxel: int = (
        4  # with this many distinct points in each of too few voxels, the voxels are too large
    )
    min_supported_share: float = 0.1  # of the voxels, which have enough neighbours for a normal

    # The score of a pose between clouds: weights and floors of log(patches, overlap, structure, 1 - fit,
    # conflict). The weights are rounded from a logistic fit to real pairs.
    weights: tuple[float, ...] = (2.0, 3.5, 1.2, 2.0, 2.5)
    floors: tuple[float, ...] = (1.0, 0.02, 0.002, 0.05, 0.01)
    unseen_conflict: float = 0.06  # stands in for the conflict where no sensor's view is known

    # The evidence that the winner needs: its score, plus credit for its patches and for its lead.
    min_evidence: float = 15.0
    patch_credit: float = 4.0  # times the logarithm of its patches over chance
    lead_credit: float = 0.5
    max_credited_lead: float = 8.0
    min_lead: float = 1.5  # in score, over the best different pose
    chance_poses: int = 7  # chance is the median of this many wrong poses with the most patches
    min_chance_patches: float = 10.0
    patches_over_chance: float = 2.5
    needed_patches: tuple[float, float] = (13, 24)  # the least and the most that this ratio may ask for

    # Things move between scans, so some conflict is tolerated: more as the patches rise above chance.
    base_conflict: float = 0.01
    conflict_per_chance: float = 0.02
    max_conflict: float = 0.11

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

    # What the surfaces hold.
    facing_cosine: float = 0.3  # a surface faces a motion that moves it this much along its normal
    min_facing_share: float = 0.0006  # a direction that fewer surfaces face is free
    max_unrefined_offset: float = 2.0  # from the refined pose, which is the one that was judged

    # Correspondences.
    odds: float = 1e4  # wrong matches may give a pose as good in one problem of this many
    rival_support_ratio: float = 0.7  # a rival with this share of the winner's support makes it ambiguous
    min_axis_spread: float = (
        0.25  # in squared noise bounds: points nearer an axis do not hold a turn about it
    )
    min_scene_radius: float = 1.5  # in noise bounds


THRESHOLDS = Thresholds()
