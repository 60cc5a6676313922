"""The poses that a search between two clouds has compared."""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Array
from ..clouds.compare import Agreement
from .score import score_of
from .thresholds import THRESHOLDS


class Candidate(NamedTuple):
    """A pose after ICP, in local coordinates, with what speaks for it."""

    pose: Array
    support: int  # distinct matched points that it explains
    patches: int  # cubes of a few voxels that hold those points; neighbours are right or wrong together
    score: float  # what the poses of one pair are ranked by
    agreement: Agreement

    @classmethod
    def scored(cls, pose: Array, support: int, patches: int, agreement: Agreement) -> Candidate:
        return cls(pose, support, patches, score_of(patches, agreement), agreement)

    @property
    def notable(self) -> bool:
        """Whether it could sway the verdict."""
        return (
            self.score > THRESHOLDS.notable_score
            or self.agreement.overlap > THRESHOLDS.notable_overlap
            or self.patches > THRESHOLDS.notable_patches
        )


class InPlace(NamedTuple):
    """A well supported pose which says that the sensor has not moved."""

    wins: bool  # else it is a rival
    background: float  # see `clouds.carried.background_agreement`


class Selection(NamedTuple):
    """The candidates of one search. Lists are best first."""

    winner: Candidate  # the best within the prior, or the best of all if none is
    rivals: list[Candidate]  # the different poses within the prior
    others: list[Candidate]  # all different poses, which show what chance gives on this scene and sensor
    leader: Candidate  # the best of all
    within_prior: bool = True  # whether the winner is
    mirror: Candidate | None = None  # the best pose of the source's mirror image, if one was worth trying
    in_place: InPlace | None = None
