/robot/teaser:
  ros__parameters:
    use_sim_time: true
    voxel_size: 0.5
    motion: yaw
    min_overlap: 0.2
    timeout_s: 120.0
    pairing: previous_scan
