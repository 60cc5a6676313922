"""The parts of `build_map`: drives, scans in no order, the pose graph and the merged cloud."""
