"""Record whole results on a fixed set of problems, to show that a change of structure changes no answer.

Run `python -m benchmarks.record FILE` before and after the change, and compare the two files with `diff`.
"""

import argparse
import functools
import json

import numpy as np

import teaser_ros
from benchmarks import accuracy, scenes
from teaser_ros import kernels, simulation
from teaser_ros.geometry import apply, inverse

DOWN = {"source_gravity": [0.01, 0, -1], "target_gravity": [0, 0.01, -1]}


def real_pairs(every):
    for name, step in (("LiDAR", 8), ("3DMatch", 50), ("3DLoMatch", 50)):
        for index, pair in enumerate(list(accuracy.load_pairs(name))[:: step * every]):
            clouds = np.load(pair["source"]), np.load(pair["target"])
            size = pair["voxel"] if index % 4 else None
            yield f"{name} {index}", functools.partial(teaser_ros.register_clouds, *clouds, size)


def generated_clouds():
    first, second = simulation.pose(0, 0, 1.4), simulation.pose(1.5, 0.4, 1.4, 30)
    truth, spread = inverse(second) @ first, np.diag([0.1] * 3 + [0.01] * 3)
    options = {
        "plain": {},
        "gravity": DOWN,
        "planar": {"motion": "planar"},
        "unrefined": {"refine": False},
        "prior": {"prior": truth, "prior_covariance": spread},
        "wrong prior": {"prior": simulation.pose(9, 0, 0, 90), "prior_covariance": spread},
    }
    worlds = {
        "street": (simulation.street(), 0.4),
        "room": (simulation.room(), 0.15),
        "corridor": (simulation.corridor(), 0.2),
        "garage": (scenes.garage(0), 0.4),
    }
    for world, (scene, size) in worlds.items():
        for name, keywords in options.items():
            beams = {"beams": 1, "elevation_deg": (0, 0)} if name == "planar" else {"beams": 16}
            clouds = [simulation.scan(scene, pose, columns=600, **beams) for pose in (first, second)]
            yield f"{world} {name}", functools.partial(teaser_ros.register_clouds, *clouds, size, **keywords)
    for size in (1e-4, 100.0):
        yield f"voxel {size}", functools.partial(teaser_ros.register_clouds, *clouds, size)
    yield "empty", functools.partial(teaser_ros.register_clouds, clouds[0][:0], clouds[1])


def generated_matches():
    options = {
        "plain": {},
        "scale": {"estimate_scale": True},
        "gravity": DOWN,
        "planar": {"motion": "planar"},
        "no clique": {"inlier_selection": "none"},
        "one to one": {"one_to_one": True, "error_bounds": "tighter"},
        "prior": {"prior": np.eye(4), "prior_covariance": np.eye(6)},
    }
    for seed, (count, outliers) in enumerate([(2, 0), (30, 0.3), (100, 0.9), (400, 0.97), (100, 1)]):
        planted = simulation.planted_matches(np.random.default_rng(seed), count, outliers)
        for name, keywords in options.items():
            call = functools.partial(teaser_ros.register_correspondences, *planted[:3], **keywords)
            yield f"{count} matches {outliers} {name}", call
    points = np.random.default_rng(0).random((60, 3))
    line, two_poses = (
        points * [1, 0, 0],
        np.vstack([points[:30], apply(simulation.pose(3, 0, 0), points[30:])]),
    )
    pairs = {"mirror": (points, -points), "line": (line, line), "two poses": (points, two_poses)}
    for name, pair in pairs.items():
        for bound in (0.01, 5.0):
            yield f"{name} {bound}", functools.partial(teaser_ros.register_correspondences, *pair, bound)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=argparse.FileType("w"))
    output = parser.parse_args().output
    for backend, every in (("numba", 1), ("numpy", 5)):
        with kernels.using(backend):
            for name, call in (*real_pairs(every), *generated_clouds(), *generated_matches()):
                record = call(threads=1, timeout_s=1e4).to_dict()
                record["timings"] = sorted(record["timings"])
                print(backend, name, json.dumps(record), file=output, flush=True)


if __name__ == "__main__":
    main()
