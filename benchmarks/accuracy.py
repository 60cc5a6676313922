"""Right and accepted poses on real and generated pairs, with default settings: `make accuracy`."""

import argparse
import collections
import functools
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import teaser_ros
from benchmarks import descriptors, faults, generated, hard_pairs, peers
from benchmarks.datasets import DATA as DATA
from benchmarks.datasets import FILES, is_training, load_pairs, points_of
from teaser_ros.geometry import inverse, pose_error

SETS = [*FILES, *hard_pairs.SETS, *generated.SETS]
MOVED, MATCHES = "ours, both clouds moved", "ours, mutual FPFH matches alone"
METHODS = ("ours", "ours, no voxel size", MOVED, MATCHES, *peers.CLOUD_PEERS)


@functools.lru_cache(maxsize=1024)
def prepared(cloud, voxel_size, motion="free"):
    return teaser_ros.prepare_cloud(points_of(cloud), voxel_size, motion=motion, threads=1, timeout_s=600)


def prepared_pair(pair):
    return [prepared(pair[side], pair["voxel"], pair.get("motion", "free")) for side in ("source", "target")]


def truth_of(pair):
    truth = pair["T_target_source"]
    return (
        None if truth is None else points_of(truth) if isinstance(truth, tuple) else np.reshape(truth, (4, 4))
    )


def moved(pair, seed):
    """The pair with both clouds in random frames, and those frames."""
    recipes = [(2 * seed + index, 100 * pair["voxel"]) for index in range(2)]
    clouds = {
        side: (faults.moved, pair[side], *recipes[index]) for index, side in enumerate(("source", "target"))
    }
    return pair | clouds, [faults.move_of(*recipe) for recipe in recipes]


def run(method, pair, seed):
    """The pose, whether it is accepted, and our result."""
    options = {"threads": 1, "certifier": "none", "timeout_s": 600, "motion": pair.get("motion", "free")}
    first = second = np.eye(4)
    if method == MOVED:
        pair, (first, second) = moved(pair, seed)
    if method == "ours":
        result = teaser_ros.register_clouds(*prepared_pair(pair), **options)
    elif method == MATCHES:
        matches = descriptors.mutual_matches(*prepared_pair(pair))
        result = teaser_ros.register_correspondences(*matches, pair["voxel"], **options)
    else:
        clouds = points_of(pair["source"]), points_of(pair["target"])
        if method in peers.CLOUD_PEERS:
            return *peers.CLOUD_PEERS[method][1](*clouds, pair["voxel"]), None
        result = teaser_ros.register_clouds(*clouds, pair["voxel"] if method == MOVED else None, **options)
    return inverse(second) @ result.T_target_source @ first, result.accepted, result


def against_truth(pose, pair):
    """Whether the pose is right, and its error where there is a true pose."""
    if pair["T_target_source"] is None:
        return {"right": False}
    error = pose_error(pose, truth_of(pair))
    return {"right": bool(np.all(np.less(error, pair["right_within"]))), "error": error}


def name_of(cloud):
    if not isinstance(cloud, tuple):
        return os.path.relpath(cloud, DATA) if str(cloud).endswith(".npy") else str(cloud)
    return f"{cloud[0].__name__}({', '.join(map(name_of, cloud[1:]))})"


def score(job):
    method, pair, seed = job
    pose, accepted, result = run(method, pair, seed)
    record = {"row": pair["row"], "group": pair["group"], "method": method, "accepted": accepted}
    record |= {side: name_of(pair[side]) for side in ("source", "target")} | against_truth(pose, pair)
    record |= {"held_out": not is_training(pair), "has_pose": pair["T_target_source"] is not None}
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
        if not part[0]["has_pose"]:
            cells[:2] = "", ""
        print(f"| {row} | {method} | {len(part)} | {' | '.join(cells)} |")


def pairs_of(name, training=False):
    if name in generated.SETS:
        return list(generated.pairs(name, training))
    return list(hard_pairs.SETS[name]() if name in hard_pairs.SETS else load_pairs(name))


def every_nth(pairs, step):
    """Of each row."""
    counts = collections.Counter()
    for pair in pairs:
        if counts[pair["row"]] % step == 0:
            yield pair
        counts[pair["row"]] += 1


def chosen_pairs(options):
    pairs = [pair for name in options.sets for pair in pairs_of(name)]
    pairs = [pair for pair in pairs if not (options.held_out and is_training(pair))]
    return [*every_nth(pairs, options.every), *hard_pairs.strangers(options.strangers)]


def workers(count=None):
    """A pool of processes with one thread each, which find the kernels compiled."""
    teaser_ros.warm_up()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", type=int, default=[0], help=str(dict(enumerate(METHODS))))
    parser.add_argument("--sets", nargs="*", choices=SETS, default=SETS)
    parser.add_argument("--every", type=int, default=1, help="take only every n-th pair of each row")
    parser.add_argument("--held-out", action="store_true", help="only what `make calibrate` never sees")
    parser.add_argument(
        "--strangers", type=int, default=0, help="draw this many more pairs of different places"
    )
    parser.add_argument("--by-group", action="store_true", help="one row for each scene")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--records", type=Path, help="write each pair's outcome here, as a line of JSON")
    options = parser.parse_args()
    methods = [METHODS[index] for index in options.methods]
    for name, (module, _) in peers.CLOUD_PEERS.items():
        if name in methods and not peers.installed(module):
            methods.remove(name)
    pairs = chosen_pairs(options)
    jobs = [(method, pair, seed) for method in methods for seed, pair in enumerate(pairs)]
    # RANSAC has no verdict, so different places would show nothing of it.
    jobs = [job for job in jobs if job[0] != "Open3D RANSAC" or job[1]["T_target_source"] is not None]
    records = []
    with workers(options.jobs) as pool, open(options.records or os.devnull, "w") as file:
        for record in pool.map(score, jobs, chunksize=8):
            records.append(record)
            print(json.dumps(record), file=file, flush=True)
    table(records, options.by_group)


if __name__ == "__main__":
    main()
