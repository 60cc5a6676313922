"""The generated inputs from which release 0.1.0 wrote stored/pairs.results.jsonl."""

import json
import os

import numpy as np

from teaser_ros import simulation

POSES = [simulation.pose(2.5 * step, 0.3 * step, 1.8, 25 * step) for step in range(2)]
WRITTEN_NS = 1_700_000_000 * 10**9


def write_inputs(folder):
    """Two scans and a list of pairs. A batch knows a file by its size and time, so both are fixed."""
    scans = [simulation.scan(simulation.street(0), pose, columns=400) for pose in POSES]
    for name, scan in {"0.npy": scans[0], "1.npy": scans[1], "few.npy": scans[0][:5]}.items():
        padded = np.full((30_000, 3), np.nan, np.float32)
        padded[: len(scan)] = scan
        np.save(folder / name, padded)
        os.utime(folder / name, ns=(WRITTEN_NS, WRITTEN_NS))
    pairs = [
        {"source": "1.npy", "target": "0.npy", "group": "street"},
        {"source": "few.npy", "target": "0.npy", "source_viewpoint": [0, 0, 1], "voxel": 0.6},
    ]
    pairs[1]["T_target_source"] = None  # scored, as different places
    (folder / "pairs.json").write_text(json.dumps(pairs))
    return scans
