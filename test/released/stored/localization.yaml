/**:
  ros__parameters:
    map: ""
    map_frame: map
    motion: free
    voxel_size: 0.0
    strictness: 1.0
    base_frame: ""
    odom_frame: odom
    correct_odometry: true
    sensor_frame: ""
    min_range: 0.0
    max_range: 0.0
    body_box: ""
    publish_tf: true
    correction_rate_hz: 20.0
    transform_tolerance_s: 0.2
    tf_wait_s: 0.2
    time_jump_s: 1.0
    source_qos: auto
    target_qos: auto
    lossless: false
    max_queue_mb: 1000.0
    threads: 0
    max_points: 50000000
    diagnostics_rate_hz: 1.0
    silent_after_s: 5.0
    stale_after_s: 10.0
