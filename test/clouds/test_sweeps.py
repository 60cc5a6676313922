"""Cropping, and correcting the motion during a sweep."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import least_squares

from teaser_ros import InputError, Settings, deskew, prepare_cloud, register_clouds, simulation
from teaser_ros.geometry import apply, inverse, rotation_from_vector, skew, transform_from


@pytest.mark.parametrize("turn", [[0, 0, 0], [0.3, -0.2, 2.0]])
def test_a_sweep_on_a_helix_is_restored_exactly(turn):
    rng, twist = np.random.default_rng(0), np.zeros((4, 4))
    twist[:3, :3], twist[:3, 3] = skew(turn), [15, 1, -0.5]
    world, times = rng.normal(0, 20, (200, 3)), rng.uniform(-0.05, 0.1, 200)
    raw = [apply(inverse(expm(time * twist)), point) for point, time in zip(world, times, strict=True)]
    assert deskew(raw, times, expm(0.1 * twist), 0.1) == pytest.approx(world, abs=1e-6)


@pytest.mark.parametrize("index", range(3))
def test_real_sweeps_agree_with_their_reference(data, index):
    raw, times, reference = (
        np.load(data / f"deskew/{name}_{index}.npy")[::20] for name in ("raw", "times", "deskewed")
    )

    def errors(motion):
        step = transform_from(rotation_from_vector(motion[3:]), motion[:3])
        return deskew(raw, times, step, 0.1) - reference

    fitted = least_squares(lambda motion: errors(motion).ravel(), np.zeros(6)).x
    before, after = (np.median(np.linalg.norm(errors(motion), axis=1)) for motion in (np.zeros(6), fitted))
    assert after < 0.06 and before > 0.3


def test_ranges_and_the_body_box_crop_a_scan():
    scan = simulation.scan(simulation.street(), simulation.pose(0, 0, 1.8), beams=32, columns=400)
    points = prepare_cloud(scan, 0.3, min_range=6, max_range=20, body_box=[0, -30, -5, 30, 0, 30]).points
    ranges = np.linalg.norm(points, axis=1)
    assert 5.9 < ranges.min() < 6.5 and 19 < ranges.max() < 20
    assert not ((points[:, 0] > 0.2) & (points[:, 1] < -0.2)).any()


def test_a_map_is_not_cropped():
    street, poses = simulation.street(), [simulation.pose(x, 0, 1.8) for x in range(-70, 71, 7)]
    scans = [simulation.scan(street, pose, beams=24, columns=300, reach=30) for pose in poses]
    result = register_clouds(
        scans[-4], np.vstack(list(map(apply, poses, scans))), 0.4, max_range=20, timeout_s=100
    )
    assert result.accepted and result.translation == pytest.approx([49, 0, 1.8], abs=0.1)
    assert result.evidence.dropped_rows == np.count_nonzero(np.linalg.norm(scans[-4], axis=1) > 20)


@pytest.mark.parametrize(
    "bad", [{"body_box": "1 2 3"}, {"body_box": "1 1 1 0 2 2"}, {"min_range": 5, "max_range": 2}]
)
def test_an_impossible_crop_is_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Settings(**bad)
