"""Real pairs made harder, pairs from the drives, and different places drawn from all the real data."""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks import drives, faults
from benchmarks.datasets import RIGHT, clouds_of, load_pairs, site_of
from teaser_ros.geometry import apply, inverse

_FAR_APART = 150  # metres between two scans of a drive that show different places
_UNSEEN = 100  # metres, from which two scans share next to nothing
_QUERIES, _MOST_ALIKE = 220, 3


def _scan_pairs(row):
    return [pair for pair in load_pairs("LiDAR") if pair["row"] == row and "oxford" not in pair["sites"]]


def _heading(pair):
    """Where the source's x axis points in the target's frame, so that two narrow views can overlap."""
    truth = pair["T_target_source"] or np.eye(4)
    return round(np.degrees(np.arctan2(truth[1][0], truth[0][0])))


def _faulty(pair, seed):
    """The name of each fault, and the two clouds with it."""
    first, second, other = pair["source"], pair["target"], seed + 1000
    yield "rain", (faults.rain, first, seed), (faults.rain, second, other)
    yield "traffic", (faults.traffic, first, seed), (faults.traffic, second, other)
    yield "own body", (faults.own_body, first, seed, seed), (faults.own_body, second, seed, other)
    yield "motion in the sweep", (faults.swept, first, 3), (faults.swept, second, -3) if seed % 2 else second
    yield "16 beams in one", (faults.sixteen_beams, first), second
    yield "16 beams in both", (faults.sixteen_beams, first), (faults.sixteen_beams, second)
    ahead = 180 * ("mulran" in pair["sites"])  # that sensor faces backwards, into its own car
    yield "70° view in one", (faults.narrow, first, ahead), second
    yield "70° view in both", (faults.narrow, first, ahead), (faults.narrow, second, ahead + _heading(pair))
    yield "misses at 30 m", (faults.misses, first, 30), (faults.misses, second, 30)


def faulty_lidar():
    for seed, pair in enumerate(_scan_pairs("LiDAR within 20 m")):
        for name, source, target in _faulty(pair, seed):
            yield pair | {"row": f"LiDAR, {name}", "source": source, "target": target}
    for seed, pair in enumerate(_scan_pairs("Different places, LiDAR")):
        for _, source, target in list(_faulty(pair, seed))[seed % 2 :: 2]:
            yield pair | {"row": "Different places, LiDAR with faults", "source": source, "target": target}


def moving_with_the_sensor():
    """A wrong "did not move" can be off by little, so these poses are right only within half a metre."""
    for kind, row in (
        ("LiDAR within 20 m", "Convoy"),
        ("Different places, LiDAR", "Different places, convoy"),
    ):
        pairs = [pair for pair in _scan_pairs(kind) if set(pair["sites"]) == {"kitti"}]
        for seed, pair in enumerate(pairs):
            source, target = (
                (faults.convoy, pair[side], seed, seed + shift)
                for side, shift in (("source", 0), ("target", 99))
            )
            yield pair | {"row": row, "source": source, "target": target, "right_within": (5, 0.5)}
    for seed, path in enumerate(path for path in clouds_of("LiDAR") if "submaps" not in path):
        source, target = (
            (faults.traffic, (faults.rescanned, path, view), view) for view in (seed, seed + 99)
        )
        yield _pair("Standing still in traffic", source, target, np.eye(4), 0.3, site_of(path))


def mirrored():
    for name, step in (("3DMatch", 4), ("LiDAR", 2)):
        for pair in [pair for pair in load_pairs(name) if pair["T_target_source"]][::step]:
            changes = {"source": (faults.mirrored, pair["source"]), "T_target_source": None}
            yield pair | changes | {"row": f"Mirrored, {name}"}


def drive_scans(name, index, beside=0):
    """A scan, with `beside` more on each side of it, in its own frame."""
    drive = drives.load(name)
    if not beside:
        return drive.scans[index]
    merged = drive.merged(range(max(index - beside, 0), min(index + beside + 1, len(drive.scans))))
    return apply(inverse(drive.T_world_sensor[index]), merged)


def revisits():
    """Each scan of a later pass against the nearest of the earlier pass, alone and in a submap."""
    for name in ("nclt", "campus"):
        drive = drives.load(name)
        poses, earlier = drive.T_world_sensor, drive.map_scans
        for query in drive.query_scans[::2].tolist():
            distances = np.linalg.norm(poses[earlier, :3, 3] - poses[query, :3, 3], axis=1)
            nearest = int(earlier[distances.argmin()])
            truth, source = inverse(poses[nearest]) @ poses[query], (drive_scans, name, query, 0)
            for row, beside in (("Single scans", 0), ("Scan against submap", 4))[: 1 + (query % 4 < 2)]:
                target = drive_scans, name, nearest, beside
                yield _pair(f"{row}, {name}", source, target, truth, 0.5, name)


def look_alikes():
    """Each scan of a drive against those far from it that look most like it, as a loop search would offer.

    Scans look alike if their points are spread alike over range and height.
    """
    for name in drives.DRIVES:
        drive = drives.load(name)
        counts = np.array([_spread_of(scan) for scan in drive.scans])
        places = drive.T_world_sensor[:, :3, 3]
        unlike = np.where(cdist(places, places) > _UNSEEN, cdist(counts, counts), np.inf)
        queries = np.linspace(0, len(places) - 1, _QUERIES).astype(int)
        pairs = {(query, other) for query in queries for other in unlike[query].argsort()[:_MOST_ALIKE]}
        for query, other in sorted(
            {tuple(sorted(map(int, pair))) for pair in pairs if unlike[pair] < np.inf}
        ):
            clouds = ((drive_scans, name, index, 0) for index in (query, other))
            yield _pair(f"Different places, look-alikes: {name}", *clouds, None, 0.5, name.rstrip("0"))


def _spread_of(scan):
    counts = np.histogram2d(np.hypot(*scan[:, :2].T), scan[:, 2], [12, 5], [(0, 48), (-3, 7)])[0]
    return np.sqrt(counts.ravel() / counts.sum())


def laser_scans():
    """2D scans within 2 m of each other that are not consecutive, and scans from far apart."""
    for name in drives.LASER_LOGS:
        poses, rng = drives.load(name).T_world_sensor, np.random.default_rng(0)
        for query in range(0, len(poses), 3):
            distances = np.linalg.norm(poses[:, :3, 3] - poses[query, :3, 3], axis=1)
            facing = poses[:, :3, 0] @ poses[query, :3, 0] > 0.5
            near = (distances < 2) & facing & (np.abs(np.arange(len(poses)) - query) > 2)
            for row, among in ((f"2D scans, {name}", near), ("Different places, 2D", distances > 15)):
                if among.any():
                    other = int(rng.choice(np.flatnonzero(among)))
                    truth = inverse(poses[other]) @ poses[query] if among is near else None
                    clouds = ((drive_scans, name, index, 0) for index in (query, other))
                    yield _pair(row, *clouds, truth, 0.05, name) | {
                        "motion": "planar",
                        "right_within": (5, 0.5),
                    }


def _pair(row, source, target, truth, voxel_size, *sites):
    clouds = {"source": source, "target": target, "T_target_source": truth, "voxel": voxel_size}
    return clouds | {"row": row, "group": sites[0], "sites": sites, "right_within": RIGHT["LiDAR"]}


def strangers(count, seed=1, sites=None):
    """Different places from all the real 3D data, or from some sites: no pair twice.

    Two in five are fragments of different buildings. The rest are LiDAR scans and submaps of different
    sites, or from far apart on one drive. A cloud is never paired with one that could share furniture or a
    street with it.
    """
    rng, seen = np.random.default_rng(seed), set()
    pools = {
        "indoors": [(path, site_of(path), None) for path in clouds_of("3DLoMatch")],
        "LiDAR": [(path, site_of(path), None) for path in clouds_of("LiDAR")],
        "drives": [
            ((drive_scans, name, index, 4 * (index % 40 == 0)), name.rstrip("0"), pose[:3, 3])
            for name in drives.DRIVES
            for index, pose in list(enumerate(drives.load(name).T_world_sensor))[::5]
        ],
    }
    pools["LiDAR"] += pools["drives"][::8]
    pools = {kind: [item for item in pool if not sites or item[1] in sites] for kind, pool in pools.items()}
    for kind in itertools.islice(itertools.cycle(("indoors", "drives", "indoors", "drives", "LiDAR")), count):
        while True:
            first, second = (pools[kind][index] for index in rng.integers(len(pools[kind]), size=2))
            if _are_apart(first, second) and (first[0], second[0]) not in seen:
                break
        seen.add((first[0], second[0]))
        row, size = f"Different places, drawn: {kind}", 0.05 if kind == "indoors" else 0.5
        yield _pair(row, first[0], second[0], None, size, first[1], second[1])


def _are_apart(first, second):
    if first[1][:5] != second[1][:5]:
        return True
    return (
        first[2] is not None and second[2] is not None and np.linalg.norm(first[2] - second[2]) > _FAR_APART
    )


SETS = {
    "Faults": faulty_lidar,
    "Carried": moving_with_the_sensor,
    "Mirrored": mirrored,
    "Drives": revisits,
    "Look-alikes": look_alikes,
    "Laser": laser_scans,
}
