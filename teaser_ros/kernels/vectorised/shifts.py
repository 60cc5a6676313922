"""Votes on the shift between two clouds, for a given rotation."""

from __future__ import annotations

import numpy as np

from ..types import HASH_FACTOR, VOTE_BITS, Floats2, Ints


def best_voted(
    probes: Ints, probe_normals: Floats2, landings: Ints, landing_normals: Floats2, cosine: float, cells: int
) -> tuple[Ints, Ints]:
    """The two cells that first reach the most votes, and those votes. Cells with one hash share theirs.

    Each of up to 255 probes votes once for `(landing - probe) & cells` of each landing whose normal is
    within `cosine` of its own. The landings' normals are (3, N), with N a multiple of 16.
    """
    rows, columns = np.nonzero(probe_normals @ landing_normals > np.float32(cosine))
    voted = (landings[columns] - probes[rows]) & cells
    slots = (voted.view(np.uint64) * np.uint64(HASH_FACTOR) >> np.uint64(64 - VOTE_BITS)).astype(np.int64)
    cast = np.unique(slots * len(probes) + rows, return_index=True)[1]  # by slot, and then in their order
    totals = np.arange(len(cast)) - np.searchsorted(slots[cast], slots[cast]) + 1
    found, votes = np.zeros((2, 2), np.int64)
    for place in range(2):
        if totals.any():
            votes[place] = totals.max()
            found[place] = voted[cast[totals == votes[place]].min()]
            totals[voted[cast] == found[place]] = 0
    return found, votes
