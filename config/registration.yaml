# Every parameter at its default; 0 leaves an optional one unset. Keep those that you change in a
# file of your own, and start the node with params_file:=that file.
# Written by `make docs` from teaser_ros/settings.py and teaser_ros/mapping/parameters.py.
/**:
  ros__parameters:
    # ---- Registration ----
    # Edge of the downsampling grid, in the clouds' unit. Unset: chosen from the data. (a finite number
    # above 0)
    voxel_size: 0.0

    # Largest error of a right match, in the points' unit. Correspondences need it; clouds take it from
    # the voxel size when it is unset. (a finite number above 0)
    noise_bound: 0.0

    # Estimate a scale too. For correspondences only.
    estimate_scale: false

    # free: any rotation. yaw: about gravity only, which is the z axis unless gravity is given. planar: x,
    # y and yaw, for 2D scans. (one of free, yaw, planar)
    motion: free

    # Refine the pose by ICP. If false, it is fitted to the matches alone.
    refine: true

    # The share of the smaller cloud that must lie on the other. (a finite number at least 0 and at most
    # 1)
    min_overlap: 0.1

    # Multiplies the evidence that acceptance needs. Above 1 refuses more poses. (a finite number above 0)
    strictness: 1.0

    # How the rotation is proved optimal for the selected matches. (one of branch_and_bound,
    # douglas_rachford, sdp, none)
    certifier: branch_and_bound

    # Relative gap between cost and lower bound that counts as proved. (a finite number above 0 and at
    # most 1)
    certificate_gap: 0.001

    # Boxes that branch and bound may examine. (a whole number at least 27)
    max_boxes: 2000000

    # Iterations that Douglas-Rachford may take. (a whole number at least 1)
    douglas_rachford_iterations: 200

    # The relaxation factor of the Douglas-Rachford step. (a finite number above 0 and at most 2)
    douglas_rachford_gamma: 1.999999

    # Most vectors that Douglas-Rachford takes. (a whole number at least 1)
    max_douglas_rachford_vectors: 300

    # Iterations that the semidefinite solver may take. (a whole number at least 1)
    sdp_iterations: 5000

    # Most vectors that the semidefinite relaxation takes. (a whole number at least 1)
    max_sdp_vectors: 50

    # Which worst-case error bounds a result carries. plain and tighter are the paper's, for few inliers.
    # (one of scatter, plain, tighter)
    error_bounds: scatter

    # How mutually consistent matches are chosen: a maximum clique, a greedy one, the innermost k-core, or
    # not at all. (one of exact, greedy, k_core, none)
    inlier_selection: exact

    # For inlier_selection k_core: the core is used if its degree exceeds this share of the matches.
    # Otherwise a greedy clique is used. (a finite number at least 0 and at most 1)
    k_core_share: 0.5

    # Limit on the exact clique search, in operations on 64-bit words. (a whole number at least 0)
    clique_work: 200000000

    # How many smaller cliques are tried, to find poses that rival the best one. (a whole number at least
    # 0)
    max_hypotheses: 200

    # The robust cost of the rotation. gnc_tls: truncated least squares. fgr: Geman-McClure. (one of
    # gnc_tls, fgr)
    rotation_solver: gnc_tls

    # Which pairs of the selected matches the rotation is fitted to. complete: all pairs. chain: each
    # match with the next. sparse: all pairs of a small set, and a few for each match of a large one. (one
    # of sparse, chain, complete)
    rotation_tims: sparse

    # How fast graduated non-convexity tightens its cost. (a finite number above 1)
    gnc_factor: 1.4

    # Iterations that graduated non-convexity may take. (a whole number at least 1)
    gnc_iterations: 100

    # Change of cost at which graduated non-convexity ends. (a finite number at least 0)
    gnc_tolerance: 1.0e-06

    # What the votes on scale and translation optimise: truncated least squares, or the inlier count. (one
    # of tls, consensus)
    voting: tls

    # Whether the translation is voted on one axis at a time, or as a whole vector. (one of componentwise,
    # vector)
    translation_solver: componentwise

    # Deadline for one registration, certificate included. (a finite number above 0)
    timeout_s: 10.0

    # Most threads that one call uses. 0: one for each core, up to 8. (a whole number at least 0)
    threads: 0

    # Most correspondences in one problem. (a whole number at least 3)
    max_correspondences: 50000

    # Most points in one cloud or file. (a whole number at least 1)
    max_points: 50000000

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

    # Which poses get the pose certificate. auto means accepted in the node and in teaser register, and
    # never elsewhere or if certifier is none. (one of auto, accepted, always, never)
    pose_certificate: auto

    # A pose is certified if every transform that fits the matches as well lies within this angle of it,
    # and within certified_translation. The default is 15 degrees. (a finite number above 0)
    certified_rotation_rad: 0.2617993877991494

    # The distance within which such transforms must lie, measured at the inliers' centroid in the
    # target's unit. Unset: twice the noise bound. (a finite number above 0)
    certified_translation: 0.0

    # Work that the pose certificate may spend, counted in tests of one match against one box of poses. (a
    # whole number at least 0)
    pose_certificate_work: 100000000

    # ---- Registration node ----
    # latest_target: each source against the last target, a map. nearest_stamp: against the target nearest
    # in time. previous_scan: against the source before it, with the poses chained. (one of latest_target,
    # nearest_stamp, previous_scan)
    pairing: latest_target

    # For nearest_stamp: the most by which a pair's stamps may differ. (a finite number at least 0 and at
    # most 86400)
    max_stamp_gap_s: 0.05

    # If stamps go back by more than this, the pairing starts afresh. (a finite number at least 0 and at
    # most 86400)
    time_jump_s: 0.05

    # For previous_scan: refusals in a row after which the chain goes on from a new scan. (a whole number
    # at least 1)
    chain_patience: 3

    # Queue every cloud, as for a bag. If false, only the newest is kept.
    lossless: false

    # Memory for queued clouds. Beyond it, the oldest are dropped. (a finite number above 0)
    max_queue_mb: 1000.0

    # Calls that may wait. Any more are answered busy. (a whole number at least 1)
    max_waiting_calls: 8

    # Certificates that may wait. Any more are skipped, and reported as inconclusive. (a whole number at
    # least 1)
    max_waiting_certificates: 4

    # Memory for keyframes without a file; beyond it the least recently used are evicted. (a finite number
    # above 0)
    max_keyframe_mb: 2000.0

    # The SQLite file that keeps the keyframes, set only at the start. Empty: they stay in memory.
    keyframe_file: ""

    # find_loops leaves out keyframes within this much travel of the query. (a finite number at least 0)
    min_loop_travel_m: 30.0

    # QoS of source. auto follows the publishers. (one of auto, reliable, best_effort, latched)
    source_qos: auto

    # QoS of target. auto follows the publishers. (one of auto, reliable, best_effort, latched)
    target_qos: auto

    # QoS of correspondences. auto follows the publishers. (one of auto, reliable, best_effort, latched)
    correspondences_qos: auto

    # Publish accepted poses on /tf.
    publish_tf: true

    # Child frame on /tf. Empty: the node's full name, then _source.
    child_frame: ""

    # For previous_scan: the frame of the first scan. Empty: the node's full name, then _origin.
    fixed_frame: ""

    # The sensor's frame, if the sources are in another. TF then gives their viewpoint.
    sensor_frame: ""

    # A frame whose z axis points up: TF then gives each cloud's gravity, and only yaw is searched.
    gravity_frame: ""

    # How long a TF lookup waits for its transform. (a finite number at least 0 and at most 10)
    tf_wait_s: 0.2

    # Publish the target's frame -> odom_frame (REP 105) in place of the source's pose.
    correct_odometry: false

    # The frame of the odometry.
    odom_frame: odom

    # How often the correction of the odometry is republished. (a finite number at least 0.01 and at most
    # 1000)
    correction_rate_hz: 20.0

    # How far into the future the correction is stamped. (a finite number at least 0 and at most 3600)
    transform_tolerance_s: 0.2

    # How often /diagnostics is published. (a finite number at least 0.01 and at most 100)
    diagnostics_rate_hz: 1.0

    # Warn if an input topic is silent for this long. 0: never, as when only the services are used. (a
    # finite number at least 0)
    silent_after_s: 5.0

    # A correction older than this is no longer published. (a finite number above 0)
    stale_after_s: 10.0
