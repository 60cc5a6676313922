"""A batch's totals, and its score where the list gives the truth."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ..console import FORMAT_VERSION, printable
from .pairs import FilePair
from .store import Record

_COUNTS = ("pairs", "accepted", "failed", "true_pairs", "right", "accepted_right", "accepted_wrong")
_COUNTS_APART = ("different_places", "false_loops")


def summarise(
    pairs: Sequence[FilePair], done: Mapping[int, Record], within: Sequence[float]
) -> dict[str, Any]:
    total: Counter[str] = Counter()
    groups: dict[str, Counter[str]] = {}
    for pair in pairs:
        counts = _counted(done[pair.index], *within)
        total.update(counts)
        if pair.group is not None:
            groups.setdefault(pair.group, Counter()).update(counts)
    return {
        "format_version": FORMAT_VERSION,
        **_filled(total),
        "reasons": dict(Counter(done[pair.index]["reason"] for pair in pairs).most_common()),
        "right_within": {"degrees": within[0], "distance": within[1]},
        "groups": {name: _filled(counts) for name, counts in groups.items()},
    }


def _counted(record: Record, degrees: float, distance: float) -> list[str]:
    score, accepted = record["score"], record["accepted"]
    true_pair, apart = bool(score and score["same_place"]), bool(score and not score["same_place"])
    measured = true_pair and score["rotation_error_deg"] is not None
    right = measured and score["rotation_error_deg"] <= degrees and score["translation_error"] <= distance
    holds = {
        "pairs": True,
        "accepted": accepted,
        "failed": record["error"] is not None,
        "true_pairs": true_pair,
        "right": right,
        "accepted_right": accepted and right,
        "accepted_wrong": accepted and true_pair and not right,
        "different_places": apart,
        "false_loops": accepted and apart,
    }
    return [name for name, true in holds.items() if true]


def _filled(counts: Counter[str]) -> dict[str, int]:
    return {name: counts[name] for name in _COUNTS + _COUNTS_APART}


def in_words(summary: dict[str, Any]) -> str:
    refused = "".join(
        f", {count:,} {reason}" for reason, count in summary["reasons"].items() if reason != "ok"
    )
    lines = [f"{summary['pairs']:,} pairs: {summary['accepted']:,} accepted{refused}"]
    if summary["true_pairs"]:
        lines.append(
            "{true_pairs:,} true pairs: {right:,} right within {degrees:g}° and {distance:g}; "
            "{accepted_right:,} accepted and right, {accepted_wrong:,} accepted and wrong".format(
                **summary, **summary["right_within"]
            )
        )
    if summary["different_places"]:
        lines.append(
            "{different_places:,} pairs of different places: {false_loops:,} accepted".format(**summary)
        )
    if len(summary["groups"]) > 1:
        lines += ["", *_table(summary)]
    return "\n".join(lines)


def _table(summary: dict[str, Any]) -> list[str]:
    scored = summary["true_pairs"] or summary["different_places"]
    columns = ["pairs", "accepted", *(["right", "accepted_wrong", "false_loops"] if scored else [])]
    rows = [("group", columns)]
    rows += [
        (printable(name), [counts[key] for key in columns]) for name, counts in summary["groups"].items()
    ]
    width = max(len(name) for name, _ in rows)
    return [
        name.ljust(width)
        + "".join(f"{cell:>{len(key) + 2}}" for key, cell in zip(columns, cells, strict=True))
        for name, cells in rows
    ]
