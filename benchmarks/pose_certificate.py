"""The pose certificate on the paper's problems and on real pairs, and its soundness on small problems."""

import argparse
import collections
import math
import time

import numpy as np
from scipy.spatial.distance import pdist

import teaser_ros
from benchmarks import accuracy, pose_soundness
from teaser_ros.simulation import planted_matches

BUNNY = [(100, ratio) for ratio in (0.0, 0.2, 0.5, 0.8, 0.9)] + [
    (1000, ratio) for ratio in (0.0, 0.95, 0.97, 0.99)
]


def timed(function, *arguments, **keywords):
    """The outcome and its time: the processor's, unless several threads share the work."""
    clock = time.process_time if keywords.get("threads", 1) == 1 else time.perf_counter
    start = clock()
    return function(*arguments, **keywords), clock() - start


def print_header(*headings):
    print(f"\n| {' | '.join(headings)} |\n" + "|---" * len(headings) + "|")


def bunny(options):
    shape = teaser_ros.read_cloud(accuracy.DATA / "teaser" / "bun_zipper_res3.ply")
    print_header("Matches, outliers", "Within 5° and one bound", "Gap within 0.1%", "Time", "Times pdist")
    for count, ratio in BUNNY:
        rows = []
        for seed in range(40):
            source, target, bound, *_ = planted_matches(
                np.random.default_rng(seed), count, ratio, shape=shape
            )
            pose = teaser_ros.register_correspondences(
                source, target, bound, certifier="none"
            ).T_target_source
            limits = {"certified_rotation_rad": math.radians(5), "certified_translation": bound}
            proof, seconds = timed(teaser_ros.certify_pose, source, target, pose, bound, threads=1, **limits)
            yardstick = timed(pdist, source)[1] + timed(pdist, target)[1]
            # The outliers' cost is left out of the gap, since enough of them would close any.
            outliers = round(ratio * count)
            closed = proof.cost - proof.lower_bound <= 1e-3 * (proof.cost - outliers)
            rows.append((proof.status == "certified", closed, seconds, seconds / yardstick))
        (certified, closed), (seconds, yardsticks) = np.sum(rows, axis=0)[:2], np.median(rows, axis=0)[2:]
        cells = f"{certified:.0f} of 40 | {closed:.0f} of 40 | {1000 * seconds:.1f} ms | {yardsticks:.1f}"
        print(f"| {count:,}, {ratio:.0%} | {cells} |", flush=True)


def real_pairs(options):
    rows = collections.defaultdict(list)
    for name in options.sets:
        for pair in list(accuracy.load_pairs(name))[:: 1 if name == "LiDAR" else options.every]:
            clouds = np.load(pair["source"]), np.load(pair["target"])
            result, registering = timed(
                teaser_ros.register_clouds, *clouds, pair["voxel"], threads=options.threads
            )
            right = accuracy.against_truth(result.T_target_source, pair)["right"]
            if pair["T_target_source"] is None:
                row = pair["row"]
            elif not right:
                row = "Wrong poses of true pairs"
            elif result.accepted:
                row = f"{name}, accepted"
            else:
                continue
            # The deadline is lifted, so that only counted work decides.
            certified, seconds = timed(
                teaser_ros.certify_result, result, pose=True, timeout_s=1e3, threads=options.threads
            )
            proof = certified.pose_certificate
            rows[row].append((proof, seconds, registering, pair["voxel"]))
            if options.each:
                print(row, pair["source"], pair["target"], proof.status, proof.detail, seconds, flush=True)
    print_header("Poses", "Certified", "Better pose found", "Proved", "Time", "Times the registration's")
    for row, records in sorted(rows.items()):
        proofs, seconds, registering, voxels = zip(*records, strict=True)
        regions = [
            (math.degrees(proof.rotation_rad), proof.translation / (2 * voxel))
            for proof, voxel in zip(proofs, voxels, strict=True)
            if proof.status == "certified"
        ]
        cells = [
            f"{len(regions)} of {len(proofs)} ({len(regions) / len(proofs):.0%})",
            str(sum(proof.better_pose is not None for proof in proofs)),
            "{:.1f}°, {:.1f} bounds".format(*np.median(regions, axis=0)) if regions else "",
            f"{np.median(seconds):.2f} s (at most {max(seconds):.1f})",
            f"{np.median(seconds) / np.median(registering):.1f}",
        ]
        print(f"| {row} | {' | '.join(cells)} |")


def soundness(options):
    outcomes = collections.Counter()
    for seed in range(options.first_seed, options.first_seed + options.problems):
        kind, proof, faults = pose_soundness.trial(seed)
        outcomes.update({(kind, proof.status.value): 1, (kind, "faults"): bool(faults)})
        outcomes[kind, "better"] += proof.better_pose is not None
        for fault in faults:
            print(f"seed {seed}, {kind}: {fault}", flush=True)
    print_header("Problems", "Certified", "Inconclusive", "With a better pose", "Unsound")
    for kind in pose_soundness.KINDS:
        counts = [outcomes[kind, name] for name in ("certified", "inconclusive", "better", "faults")]
        print(f"| {kind} | {' | '.join(f'{count:,}' for count in counts)} |")
    if any(outcomes[kind, "faults"] for kind in pose_soundness.KINDS):
        raise SystemExit(1)


PARTS = {"bunny": bunny, "real": real_pairs, "soundness": soundness}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--sets", nargs="+", choices=accuracy.FILES, default=list(accuracy.FILES))
    parser.add_argument("--every", type=int, default=1, help="take only every n-th indoor pair")
    parser.add_argument("--threads", type=int, default=1, help="for the real pairs")
    parser.add_argument("--each", action="store_true", help="print a line for each real pair too")
    parser.add_argument("--problems", type=int, default=100_000, help="for soundness")
    parser.add_argument("--first-seed", type=int, default=0, help="for soundness")
    options = parser.parse_args()
    teaser_ros.warm_up()
    for part in options.only:
        PARTS[part](options)


if __name__ == "__main__":
    main()
