"""The pairs of scans that the user forbids or forces."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ...errors import InputError

Pair = tuple[int, int]  # the source and the target


class PairRules(NamedTuple):
    """In each pair the later scan comes first, as it does in the pairs that are registered."""

    forbidden: frozenset[Pair] = frozenset()
    forced: frozenset[Pair] = frozenset()

    @classmethod
    def checked(cls, forbid: Any, force: Any, names: Sequence[object]) -> PairRules:
        rules = cls(_as_pairs(forbid, len(names), "forbid"), _as_pairs(force, len(names), "force"))
        for first, second in rules.forbidden & rules.forced:
            raise InputError(f"the pair of {names[second]} and {names[first]} is both forbidden and forced")
        return rules

    def among(self, used: Sequence[int]) -> PairRules:
        """With the scans counted as in the ascending list `used`."""
        place = {scan: place for place, scan in enumerate(used)}
        return PairRules(
            *(
                frozenset((place[a], place[b]) for a, b in pairs if a in place and b in place)
                for pairs in self
            )
        )


def ordered(first: int, second: int) -> Pair:
    return max(first, second), min(first, second)


def _as_pairs(given: Any, count: int, name: str) -> frozenset[Pair]:
    pairs = set()
    for pair in given if isinstance(given, Iterable) else [given]:
        ends = list(pair) if isinstance(pair, Iterable) else []
        known = all(isinstance(end, numbers.Integral) and 0 <= int(end) < count for end in ends)
        if not known or len(ends) != 2 or ends[0] == ends[1]:
            raise InputError(f"{name} must list pairs of different scans from 0 to {count - 1}, not {pair!r}")
        pairs.add(ordered(*map(int, ends)))
    return frozenset(pairs)
