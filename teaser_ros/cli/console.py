"""Results go to stdout and all else to stderr, as text that a terminal cannot mistake for commands."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable
from typing import Any

from ..mapping.refusals import Refusal
from ..result import Result

ACCEPTED, NOT_ACCEPTED, BAD_INPUT = 0, 1, 2
# Of the lines that `bag` and `batch` write. Keys may be added within a version, but never change meaning.
FORMAT_VERSION = 1
_PER_MATCH = ("inliers", "target_inliers", "inlier_points")


def printable(text: object) -> str:
    """One line, with control characters and undecodable bytes spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def note(message: object) -> None:
    print(f"teaser: {printable(message)}", file=sys.stderr, flush=True)


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    for label, text in facts:
        print(f"{label:<12} {printable(text)}")


def json_line(value: Any) -> str:
    return json.dumps(value, allow_nan=False) + "\n"


def brief(result: Result) -> dict[str, Any]:
    """A result for a file of thousands: the inliers are counted, not listed."""
    fields = {key: value for key, value in result.to_dict().items() if key not in _PER_MATCH}
    return {**fields, "inlier_count": len(result.inliers), "error": None}


def failure(error: Exception) -> dict[str, Any]:
    """What stands in for `brief` where there is no result, with the reason that the node would give."""
    refusal = Refusal.of(error)
    return {"accepted": False, "reason": refusal.reason, "T_target_source": None, "error": str(refusal)}
