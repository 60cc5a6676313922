"""Do the nodes stay as small and as quick as they began? Each gets 200,000 small inputs as fast as they go.

Run it with `make endurance`. It prints each tenth of a run as it ends, and exits with 1 if a limit is missed.
Latency is the CPU time of all threads from an input to its verdict. It is judged against a fixed task
that is timed in between, since CPU times too swing by a third when other programs share the processor.
"""

from __future__ import annotations

import argparse
import contextlib
import gc
import itertools
import json
import subprocess
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from . import inputs
from .rig import Rig

NODES = {"registration": inputs.registration, "localization": inputs.localization}
# Tenths 8 to 10 are compared with tenths 2 to 4. In the first, caches and the allocator's pools are filling.
EARLY, LATE = slice(1, 4), slice(7, 10)
MOST_GROWTH_MB = 2.0  # in a full run, 17 bytes an input
MOST_NEW_OBJECTS = 1000  # in a full run, one for 120 inputs
MOST_SLOWDOWN_PERCENT = 20.0
MOST_REFUSED_PERCENT = 10.0  # a node that refused everything would be flat too
REFERENCE_EVERY = 20  # inputs
COLUMNS = {
    "memory_mb": ("Resident (MB)", ".1f"),
    "own_mb": ("Anonymous (MB)", ".1f"),
    "objects": ("Blocks", ","),
    "median_ms": ("Median (ms)", ".2f"),
    "mean_ms": ("Mean (ms)", ".2f"),
    "p99_ms": ("99% (ms)", ".1f"),
    "relative_mean": ("Mean/reference", ".2f"),
    "accepted": ("Accepted", ","),
}


def reference_ms() -> float:
    """The time of a task that never changes. Like the nodes' work, it is many small NumPy calls."""
    began, matrix = time.thread_time(), np.eye(4)
    for _ in range(30):
        np.linalg.norm(np.vstack([np.linalg.inv(matrix), matrix @ matrix]), axis=1).tolist()
    return 1e3 * (time.thread_time() - began)


def run_tenth(source: Iterator[tuple[Rig, inputs.Input]], count: int) -> dict[str, Any]:
    record = _timed(source, count)
    gc.collect()
    # The system may drop the pages of libraries at any time, which would hide as much growth in the total.
    memory = psutil.Process().memory_full_info()
    own_mb = (memory.rss - memory.shared + memory.swap) / 1e6
    return record | {"memory_mb": memory.rss / 1e6, "own_mb": own_mb, "objects": sys.getallocatedblocks()}


def _timed(source: Iterator[tuple[Rig, inputs.Input]], count: int) -> dict[str, Any]:
    times_ms: dict[str, list[float]] = defaultdict(list)
    accepted: Counter[str] = Counter()
    references_ms = []
    for index, (rig, (kind, give)) in enumerate(itertools.islice(source, count)):
        if index % REFERENCE_EVERY == 0:
            references_ms.append(reference_ms())
        began = time.process_time()
        rig.advance()
        accepted[kind] += give()
        times_ms[kind].append(1e3 * (time.process_time() - began))
    kinds = {
        kind: {"inputs": len(times), "accepted": accepted[kind], "median_ms": float(np.median(times))}
        for kind, times in times_ms.items()
    }
    every = np.concatenate(list(times_ms.values()))
    return {
        "median_ms": float(np.median(every)),
        "mean_ms": float(every.mean()),
        "p99_ms": float(np.percentile(every, 99)),
        "reference_ms": float(np.mean(references_ms)),
        "relative_median": float(np.median(every) / np.median(references_ms)),
        "relative_mean": float(every.mean() / np.mean(references_ms)),
        "accepted": accepted.total(),
        "faults": rig.health.values()["faults"],
        "kinds": kinds,
    }


def figures(tenths: list[dict[str, Any]], count: int) -> list[tuple[str, float, float]]:
    """Each with its name and the limit that it must stay below."""

    def ends(key: str) -> tuple[float, float]:
        early, late = (float(np.median([tenth[key] for tenth in tenths[part]])) for part in (EARLY, LATE))
        return early, late

    def growth(key: str) -> float:
        early, late = ends(key)
        return late - early

    refused = count - sum(tenth["accepted"] for tenth in tenths)
    return [
        ("Growth of anonymous memory (MB)", growth("own_mb"), MOST_GROWTH_MB),
        ("Growth of Python's allocated blocks", growth("objects"), MOST_NEW_OBJECTS),
        *(
            (f"Growth of the {name} latency (%)", 100 * growth(key) / ends(key)[0], MOST_SLOWDOWN_PERCENT)
            for name, key in (("median", "relative_median"), ("mean", "relative_mean"))
        ),
        ("Inputs refused (%)", 100 * refused / count, MOST_REFUSED_PERCENT),
        ("Internal errors", tenths[-1]["faults"], 1),
    ]


def endure(node: str, count: int, folder: Path) -> bool:
    """Whether the node kept all limits."""
    tenths, each = [], count // 10
    print(f"\nThe {node} node, {10 * each:,} inputs. Times are CPU times.")
    print("Tenth", *(f"{title:>14}" for title, _ in COLUMNS.values()), flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(NODES[node]()) as source, open(folder / f"{node}.jsonl", "w") as file:
        for number in range(1, 11):
            tenths.append(tenth := run_tenth(source, each))
            print(json.dumps(tenth), file=file, flush=True)
            print(
                f"{number:5}", *(f"{tenth[key]:14{style}}" for key, (_, style) in COLUMNS.items()), flush=True
            )
    for kind in sorted({kind for tenth in tenths for kind in tenth["kinds"]}):
        parts = [tenth["kinds"][kind] for tenth in tenths if kind in tenth["kinds"]]
        accepted, given = (sum(part[key] for part in parts) for key in ("accepted", "inputs"))
        medians = " ".join(f"{part['median_ms']:.1f}" for part in parts)
        print(f"{kind:<26}{accepted:8,} of {given:7,} accepted; medians in ms: {medians}")
    results = figures(tenths, 10 * each)
    for name, value, limit in results:
        print(f"{name:<38}{value:9.1f}   {'below' if value < limit else 'MISSED'} {limit:g}")
    return all(value < limit for _, value, limit in results)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--node", choices=NODES, help="by default both, each in a process of its own")
    parser.add_argument("--inputs", type=int, default=200_000)
    parser.add_argument(
        "--output", type=Path, default=Path(".work/endurance"), help="a folder for the tenths"
    )
    arguments = parser.parse_args()
    if arguments.inputs < 10:
        parser.error("--inputs must be at least 10")
    if arguments.node:
        return int(not endure(arguments.node, arguments.inputs, arguments.output))
    command = [sys.executable, "-m", __package__, *sys.argv[1:], "--node"]
    return max(abs(subprocess.call([*command, node])) for node in NODES)


if __name__ == "__main__":
    raise SystemExit(main())
