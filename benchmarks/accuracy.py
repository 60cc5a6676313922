"""Right and accepted poses on the real pairs, with default settings, beside the peers: `make accuracy`."""

import argparse
import collections
import functools
import json
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import teaser_ros
from benchmarks import generated, peers
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.simulation import random_transform

DATA = Path(os.environ.get("TEASER_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
FILES = {
    "LiDAR": "lidar/pairs.json",
    "3DMatch": "3dmatch/pairs.json",
    "3DLoMatch": "3dmatch/pairs_3dlomatch.json",
}
RIGHT = {"LiDAR": (5, 2), "3DMatch": (15, 0.3), "3DLoMatch": (15, 0.3)}  # degrees and metres
SETS = [*FILES, *generated.SETS]
METHODS = ("ours", "ours, no voxel size", "ours, both clouds moved", *peers.CLOUD_PEERS)


def load_pairs(name):
    listing = json.loads((DATA / FILES[name]).read_text())
    for pair in listing["pairs"] if isinstance(listing, dict) else listing:
        row = name
        if pair["T_target_source"] is None:
            row = "Different places, " + ("LiDAR" if name == "LiDAR" else "indoors")
        elif name == "LiDAR":
            row += " within 20 m" if pair["distance"] <= 20 else " beyond 20 m"
        paths = {side: str((DATA / FILES[name]).parent / pair[side]) for side in ("source", "target")}
        yield pair | paths | {"row": row, "right_within": RIGHT[name]}


def strangers(count):
    """More pairs of different places than the lists hold: fragments drawn from two different buildings."""
    scenes = {pair[side]: pair["group"] for pair in load_pairs("3DLoMatch") for side in ("source", "target")}
    paths, rng = sorted(scenes), np.random.default_rng(1)
    while count:
        source, target = rng.choice(paths, 2).tolist()
        if scenes[source][:5] != scenes[target][:5]:  # the two hotel scenes may share furniture
            count -= 1
            yield {
                "source": source,
                "target": target,
                "voxel": 0.05,
                "T_target_source": None,
                "row": "Different places, drawn",
            }


@functools.lru_cache(maxsize=256)
def prepared(path, voxel_size):
    return teaser_ros.prepare_cloud(np.load(path), voxel_size, threads=1)


def run(method, pair, seed):
    """The pose, and whether it is accepted."""
    options = {"threads": 1, "certifier": "none"}
    if method == "ours":
        clouds = [prepared(pair[side], pair["voxel"]) for side in ("source", "target")]
        result = teaser_ros.register_clouds(*clouds, **options)
        return result.T_target_source, result.accepted, result
    source, target = np.load(pair["source"]), np.load(pair["target"])
    if method == "ours, no voxel size":
        result = teaser_ros.register_clouds(source, target, **options)
        return result.T_target_source, result.accepted, result
    if method == "ours, both clouds moved":
        rng = np.random.default_rng(seed)
        first, second = (random_transform(rng, 100 * pair["voxel"]) for _ in range(2))
        result = teaser_ros.register_clouds(
            apply(first, source), apply(second, target), pair["voxel"], **options
        )
        return inverse(second) @ result.T_target_source @ first, result.accepted, result
    return *peers.CLOUD_PEERS[method][1](source, target, pair["voxel"]), None


def against_truth(pose, pair):
    """Whether the pose is right, and its error where there is a true pose."""
    if pair["T_target_source"] is None:
        return {"right": False}
    error = pose_error(pose, np.reshape(pair["T_target_source"], (4, 4)))
    return {"right": bool(np.all(np.less(error, pair["right_within"]))), "error": error}


def score(job):
    method, pair, seed = job
    pose, accepted, result = run(method, pair, seed)
    record = {key: pair.get(key) for key in ("row", "group", "source", "target")}
    record |= {"method": method, "accepted": accepted} | against_truth(pose, pair)
    if result is not None:
        record |= {key: value for key, value in result.to_dict().items() if key in ("reason", "evidence")}
    return record


def table(records, by_group):
    print(
        "| Set | Method | Pairs | Right pose | Accepted and right | Accepted and wrong |\n" + "|---" * 6 + "|"
    )
    rows = collections.defaultdict(list)
    for record in records:
        rows[record["row"] + (f": {record['group']}" if by_group else ""), record["method"]].append(record)
    for (row, method), part in sorted(rows.items(), key=lambda item: (item[0][0], METHODS.index(item[0][1]))):
        right = sum(record["right"] for record in part)
        good, bad = (
            sum(bool(record["accepted"]) and record["right"] == kind for record in part)
            for kind in (True, False)
        )
        cells = [f"{count} ({count / len(part):.1%})" for count in (right, good)] + [str(bad)]
        if part[0]["accepted"] is None:
            cells[1:] = "", ""
        if row.startswith("Different"):
            cells[:2] = "", ""
        print(f"| {row} | {method} | {len(part)} | {' | '.join(cells)} |")


def chosen_pairs(options, folder):
    for name in options.sets:
        if name in generated.SETS:
            yield from generated.write_pairs(folder, name)
        else:
            yield from list(load_pairs(name))[:: 1 if name == "LiDAR" else options.every]
    yield from strangers(options.strangers)


def workers(count=None):
    """A pool of processes with one thread each, which find the kernels compiled."""
    teaser_ros.warm_up()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--methods", nargs="+", type=int, default=range(len(METHODS)), help=str(dict(enumerate(METHODS)))
    )
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--every", type=int, default=1, help="take only every n-th indoor pair")
    parser.add_argument(
        "--strangers", type=int, default=0, help="draw this many more pairs of different places"
    )
    parser.add_argument("--by-group", action="store_true", help="one row for each scene")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--records", type=Path, help="write each pair's outcome here, as JSON")
    options = parser.parse_args()
    methods = [METHODS[index] for index in options.methods]
    for name, (module, _) in peers.CLOUD_PEERS.items():
        if name in methods and not peers.installed(module):
            methods.remove(name)
    with tempfile.TemporaryDirectory() as folder, workers(options.jobs) as pool:
        pairs = list(chosen_pairs(options, folder))
        jobs = [(method, pair, seed) for method in methods for seed, pair in enumerate(pairs)]
        # RANSAC has no verdict, so different places would show nothing of it.
        jobs = [job for job in jobs if job[0] != "Open3D RANSAC" or job[1]["T_target_source"] is not None]
        records = list(pool.map(score, jobs, chunksize=8))
    if options.records:
        options.records.write_text(json.dumps(records))
    table(records, options.by_group)


if __name__ == "__main__":
    main()
