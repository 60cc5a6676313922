"""The real pairs, and how any benchmark pair names its clouds.

A pair is a dict. Its `source` and `target` are each a path, or a recipe: a function and its arguments.
"""

import json
import os
from pathlib import Path

import numpy as np

DATA = Path(os.environ.get("TEASER_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
FILES = {
    "LiDAR": "lidar/pairs.json",
    "3DMatch": "3dmatch/pairs.json",
    "3DLoMatch": "3dmatch/pairs_3dlomatch.json",
}
RIGHT = {"LiDAR": (5, 2), "3DMatch": (15, 0.3), "3DLoMatch": (15, 0.3)}  # degrees and metres

# The sites that `make calibrate` may see. All of KITTI is one site, since its drives share streets.
TRAINING_SITES = frozenset({"redkitchen", "hotel1", "kitti", "campus", "intel", "generated for training"})
_INDOORS = ("redkitchen", "home_at", "hotel1", "hotel3")
_OUTDOORS = ("kitti", "mulran", "newer_college", "balm_hall", "oxford", "apollo", "livox", "koide")


def points_of(cloud):
    return np.load(cloud) if isinstance(cloud, str) else cloud[0](*cloud[1:])


def site_of(path):
    name = os.path.relpath(path, DATA).replace("udacity", "kitti")
    return next(site for site in _INDOORS + _OUTDOORS if site in name)


def is_training(pair):
    return TRAINING_SITES.issuperset(pair["sites"])


def load_pairs(name):
    listing = json.loads((DATA / FILES[name]).read_text())
    for pair in listing["pairs"] if isinstance(listing, dict) else listing:
        row = name
        if pair["T_target_source"] is None:
            row = "Different places, " + ("LiDAR" if name == "LiDAR" else "indoors")
        elif name == "LiDAR":
            row += " within 20 m" if pair["distance"] <= 20 else " beyond 20 m"
        paths = {side: str((DATA / FILES[name]).parent / pair[side]) for side in ("source", "target")}
        sites = tuple(map(site_of, paths.values()))
        yield pair | paths | {"row": row, "right_within": RIGHT[name], "sites": sites}


def clouds_of(name):
    """The paths of all the clouds in a list of pairs."""
    return sorted({pair[side] for pair in load_pairs(name) for side in ("source", "target")})
