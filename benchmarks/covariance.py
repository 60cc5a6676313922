"""How often the 95% ellipsoid holds the true pose, on simulated scans: `python -m benchmarks.covariance`."""

import argparse

import numpy as np
from scipy.stats import chi2

from teaser_ros import register_clouds, simulation
from teaser_ros.geometry import apply, inverse, vector_from_rotation
from teaser_ros.simulation import depth_image, pose, scan

LIMIT = chi2.ppf(0.95, 6)


def squared_error(result, truth):
    """The true pose's squared Mahalanobis distance under the result's covariance."""
    error = np.r_[truth[:3, 3] - result.translation, vector_from_rotation(truth[:3, :3] @ result.rotation.T)]
    scales = np.sqrt(result.covariance.diagonal())
    return error / scales @ np.linalg.solve(result.covariance / np.outer(scales, scales), error / scales)


def street(rng, beams=32, sigma=0.02, voxel_size=0.4):
    scene, start = simulation.street(rng.integers(10**6)), rng.uniform(-30, 30)
    places = [
        pose(
            start + rng.uniform(-4, 4),
            rng.uniform(-2, 2),
            rng.uniform(1.6, 2),
            *rng.uniform([0, -3], [360, 3]),
        )
        for _ in range(2)
    ]
    sensor = {"beams": beams, "columns": 600, "reach": 40, "sigma": sigma}
    return places, [scan(scene, place, seed=rng.integers(10**6), **sensor) for place in places], voxel_size


def office(rng, sigma=0.005):
    scene, heading = simulation.office(rng.integers(10**6)), rng.uniform(0, 360)
    places = [
        pose(*rng.uniform([-0.7, -0.5, 1.2, heading - 15, 10], [0.7, 0.5, 1.6, heading + 15, 25]))
        for _ in range(2)
    ]
    return (
        places,
        [depth_image(scene, place, sigma=sigma, seed=rng.integers(10**6)) for place in places],
        0.05,
    )


def office_by_lidar(rng):
    scene = simulation.office(rng.integers(10**6))
    places = [pose(*rng.uniform([-2, -0.6, 0.8, 0], [2, 0.6, 1.5, 360])) for _ in range(2)]
    sensor = {"beams": 32, "columns": 500, "elevation_deg": (-30, 20)}
    return places, [scan(scene, place, seed=rng.integers(10**6), **sensor) for place in places], 0.1


# Each is how to make a pair, and how far its frames' origins are from the sensors.
CASES = {
    "street, 32 beams": (street, 0),
    "office, depth camera": (office, 0),
    "street, 64 beams, 5 cm noise": (lambda rng: street(rng, 64, 0.05, 0.3), 0),
    "street, 16 beams, 1 cm noise": (lambda rng: street(rng, 16, 0.01, 0.5), 0),
    "office, 15 mm noise": (lambda rng: office(rng, 0.015), 0),
    "street, origins 1 km off": (street, 1e3),
    "street, origins 5,000 km off": (street, 5e6),
    "office, 32 beams": (office_by_lidar, 0),
}


def squared_errors(case, runs, seed=0):
    """For the accepted results among `runs` pairs."""
    make, distance = CASES[case]
    rng, errors = np.random.default_rng([seed, list(CASES).index(case)]), []
    for _ in range(runs):
        places, clouds, voxel_size = make(rng)
        first, second = (pose(*distance * rng.uniform([0.5, 0.5, 0], [1, 1, 0.01])) for _ in range(2))
        result = register_clouds(
            apply(first, clouds[0]), apply(second, clouds[1]), voxel_size, certifier="none", timeout_s=600
        )
        if result.accepted:
            errors.append(squared_error(result, second @ inverse(places[1]) @ places[0] @ inverse(first)))
    return np.array(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| Scans | Accepted | Inside the 95% ellipsoid | Median χ² (5.3 if exact) |\n|---|---|---|---|")
    for case in CASES:
        errors = squared_errors(case, options.runs, options.seed)
        inside = np.mean(errors < LIMIT)
        print(
            f"| {case} | {len(errors)} of {options.runs} | {inside:.1%} | {np.median(errors):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
