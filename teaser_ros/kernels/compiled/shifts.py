"""Votes on the shift between two clouds. `vectorised.shifts` states what the function does."""

from __future__ import annotations

import numpy as np

from ..types import HASH_FACTOR, VOTE_BITS, Floats2, Ints
from .jit import kernel
from .simd import LANES, append, below, load, splat


@kernel
def best_voted(
    probes: Ints, probe_normals: Floats2, landings: Ints, landing_normals: Floats2, cosine: float, cells: int
) -> tuple[Ints, Ints]:
    """A slot holds its votes in its high half, and its last voter in the low one."""
    width, table = landing_normals.shape[1], np.zeros(1 << VOTE_BITS, np.uint16)
    alike, found, best = np.empty(width + LANES, np.int32), np.zeros(2, np.int64), np.zeros(2, np.int64)
    for probe in range(len(probes)):
        size = 0
        for first in range(0, width, LANES):
            cosines = load(landing_normals, first) * splat(probe_normals[probe, 0])
            cosines += load(landing_normals, width + first) * splat(probe_normals[probe, 1])
            cosines += load(landing_normals, 2 * width + first) * splat(probe_normals[probe, 2])
            size = append(alike, size, first, below(splat(cosine), cosines))
        for index in range(np.uint64(size)):
            cell = (landings[np.uint32(alike[index])] - probes[probe]) & cells
            slot = np.uint64(cell) * np.uint64(HASH_FACTOR) >> np.uint64(64 - VOTE_BITS)
            votes = (table[slot] >> 8) + (table[slot] & 255 != probe + 1)
            table[slot] = votes << 8 | probe + 1
            if votes > best[1]:
                if cell != found[0]:
                    found[1], best[1] = (found[0], best[0]) if votes > best[0] else (cell, votes)
                if votes > best[0]:
                    found[0], best[0] = cell, votes
    return found, best
