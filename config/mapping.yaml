# Every parameter at its default; 0 leaves an optional one unset. Keep those that you change in a
# file of your own, and start the node with params_file:=that file.
# Written by `make docs` from teaser_ros/mapping/mapping_settings.py. None needs changing.
/**:
  ros__parameters:
    # ---- The map ----
    # The keyframe store to make or continue. Empty: a new one in ~/.ros/teaser_ros.
    keyframe_file: ""

    # The map's frame, unless a published map has a frame_id.
    map_frame: map

    # free: any rotation. yaw: about gravity only, which is the z axis unless gravity is given. planar: x,
    # y and yaw, for 2D scans. (one of free, yaw, planar)
    motion: free

    # Edge of the downsampling grid, in the clouds' unit. Unset: chosen from the data. (a finite number
    # above 0)
    voxel_size: 0.0

    # Multiplies the evidence that acceptance needs. Above 1 refuses more poses. (a finite number above 0)
    strictness: 1.0

    # ---- Drawing it ----
    # The least time between two drawings of the map. (a finite number at least 0)
    map_period_s: 2.0

    # The grid's cell size. Unset: 0.05 m or more. (a finite number above 0)
    grid_resolution: 0.0

    # The lowest obstacles in the grid, above a 3D sensor. (a finite number)
    grid_low_m: -0.1

    # The highest obstacles in the grid, above a 3D sensor. (a finite number)
    grid_high_m: 0.4

    # ---- The robot ----
    # The frame whose pose is published, and which an initial pose places. Empty: base_link or
    # base_footprint if TF has it, and otherwise the sensor's frame.
    base_frame: ""

    # The frame of the odometry.
    odom_frame: odom

    # Follow the odometry, and publish map -> odom_frame (REP 105). If false, or if TF has no odometry,
    # the map becomes the parent of the robot's topmost frame.
    correct_odometry: true

    # The sensor's frame, if the scans are in another. They are moved into it first.
    sensor_frame: ""

    # The robot is lost when no scan has confirmed its pose for this long. A slow sensor gets 2.5 of its
    # periods, up to stale_after_s. (a finite number above 0)
    lost_after_s: 1.5

    # ---- Scans ----
    # Points nearer to the sensor than this are dropped. (a finite number above 0)
    min_range: 0.0

    # Points further from the sensor than this are dropped. (a finite number above 0)
    max_range: 0.0

    # The robot's own body, whose points are dropped: the lower and the upper corner of a box in the
    # scan's frame, as six numbers 'x0 y0 z0 x1 y1 z1'.
    body_box: ""

    # How the times of a scan's points are used when localising and mapping: forward as they are, backward
    # for a driver that publishes its rays against their time order, or off. auto decides from the scans.
    # (one of auto, forward, backward, off)
    deskew: auto

    # ---- TF ----
    # Publish accepted poses on /tf.
    publish_tf: true

    # How often the correction of the odometry is republished. (a finite number at least 0.01 and at most
    # 1000)
    correction_rate_hz: 20.0

    # How far into the future the correction is stamped. (a finite number at least 0 and at most 3600)
    transform_tolerance_s: 0.2

    # How long a TF lookup waits for its transform. (a finite number at least 0 and at most 10)
    tf_wait_s: 0.2

    # Stamps that go back by more than this start the search afresh. (a finite number at least 0 and at
    # most 86400)
    time_jump_s: 1.0

    # ---- Inputs ----
    # QoS of source. auto follows the publishers. (one of auto, reliable, best_effort, latched)
    source_qos: auto

    # Queue every scan, and finish each search before the next scan, as for a bag. If false, only the
    # newest scan is kept.
    lossless: false

    # Memory for queued clouds. Beyond it, the oldest are dropped. (a finite number above 0)
    max_queue_mb: 1000.0

    # ---- Limits ----
    # Most threads that one call uses. 0: one for each core, up to 8. (a whole number at least 0)
    threads: 0

    # Most points in one cloud or file. (a whole number at least 1)
    max_points: 50000000

    # ---- Diagnostics ----
    # How often /diagnostics is published. (a finite number at least 0.01 and at most 100)
    diagnostics_rate_hz: 1.0

    # Warn if an input topic is silent for this long. 0: never, as when only the services are used. (a
    # finite number at least 0)
    silent_after_s: 5.0

    # A correction older than this is no longer published. (a finite number above 0)
    stale_after_s: 10.0
