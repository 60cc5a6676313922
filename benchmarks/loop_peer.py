"""map-closures on the drives of `benchmarks.loops`. It pins an older NumPy, so it needs its own environment.

It is used as in its own pipeline, at its default settings: every scan goes into a local map that ends 100 m
from its start, and a closure joins two of those. Only the odometry differs, which is the drive's own, since
KISS-ICP cannot follow scans this far apart. A revisit counts as closed if its local map has a right closure.
"""

import numpy as np
from map_closures.config import MapClosuresConfig
from map_closures.map_closures import MapClosures
from map_closures.voxel_map import VoxelMap

from benchmarks.drives import DRIVES, load
from benchmarks.loops import frames_of, revisits
from teaser_ros.geometry import inverse, pose_error

MAP_RANGES_M = 100.0, 25.0  # its own, and one that gives these short drives more local maps
RIGHT = 10.0, 10.0  # degrees and metres: wide, since a local map holds 100 m of the odometry's drift


def measure(name, range_m):
    drive, config = load(name), MapClosuresConfig()
    poses = drive.T_odom_sensor
    finder, local = MapClosures(config), VoxelMap(config.density_map_resolution, MAP_RANGES_M[0])
    starts, closed, wrong = [0], np.zeros(len(poses), bool), []
    for index, points in enumerate(drive.scans):
        T_map_sensor = inverse(poses[starts[-1]]) @ poses[index]
        local.integrate_frame(points, T_map_sensor)
        if np.linalg.norm(T_map_sensor[:3, 3]) <= range_m and index < len(poses) - 1:
            continue
        for closure in finder.get_closures(len(starts) - 1, local.point_cloud()):
            if closure.number_of_inliers > config.inliers_threshold:
                source, target = (
                    drive.T_world_sensor[starts[end]] for end in (closure.source_id, closure.target_id)
                )
                right = np.less(pose_error(np.asarray(closure.pose), inverse(target) @ source), RIGHT).all()
                closed[starts[-1] : index + 1] |= right
                wrong.append(not right)
        local.remove_far_away_points(T_map_sensor[:3, 3])
        kept = local.point_cloud()
        local.clear()
        local.integrate_frame(kept, inverse(T_map_sensor))
        starts.append(index)
    frames, index_of = frames_of(name), {id(points): index for index, points in enumerate(drive.scans)}
    hits = [
        closed[index_of[id(frame.points)]]
        for frame, again in zip(frames, revisits([], frames), strict=True)
        if again
    ]
    closures = f"{sum(wrong)} of {len(wrong)} closures wrong; {len(starts) - 1} local maps"
    return f"{sum(hits)} of {len(hits)} revisits closed; {closures}"


if __name__ == "__main__":
    for name in DRIVES:
        for range_m in MAP_RANGES_M:
            print(f"{name}, maps of {range_m:g} m: {measure(name, range_m)}", flush=True)
