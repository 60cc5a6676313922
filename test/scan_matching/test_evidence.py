import numpy as np

from teaser_ros import simulation
from teaser_ros.scan_matching.evidence import overlay, sides_seen
from teaser_ros.scan_matching.map import Z_UP, Map
from teaser_ros.scan_matching.scan import Scan
from teaser_ros.simulation import pose


def test_a_walls_far_face_laid_on_its_near_one_is_seen_from_the_other_side():
    scene = simulation.room(30, 20, 4)
    scene.add_box(0, 0, 0, [30, 1, 4])
    left, right = (
        Scan(simulation.scan(scene, pose(0, y, 1.5), elevation_deg=(-40, 40)), 0.2, False) for y in (3, -3)
    )
    site = Map.of([(pose(0, 3, 1.5), left)], 0.2, False, Z_UP)
    same, other = sides_seen(left, site, overlay(left, site, pose(0, 3, 1.5), ()))
    assert same > 20 and other == 0
    same, other = sides_seen(right, site, overlay(right, site, pose(0, -2, 1.5), ()))
    assert other > 10 * np.maximum(same, 1)
