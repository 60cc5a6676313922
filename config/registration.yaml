# Every parameter at its default; 0 leaves an optional one unset. Keep those that you change in a
# file of your own, and start the node with params_file:=that file.
# Written by `make docs` from teaser_ros/settings.py and teaser_ros/mapping/parameters.py.
/**:
  ros__parameters:
    # ---- Registration ----
    # Edge of the downsampling grid, in the clouds' unit. Unset: chosen from the data.
    voxel_size: 0.0

    # Largest error of a right match, in the points' unit. Correspondences need it; clouds take it from
    # the voxel size when it is unset.
    noise_bound: 0.0

    # Estimate a scale too. For correspondences only.
    estimate_scale: false

    # free: any rotation. yaw: about gravity only, which is the z axis unless gravity is given. planar: x,
    # y and yaw, for 2D scans. (free, yaw, planar)
    motion: free

    # Publish the pose refined on the clouds, rather than the matches' own fit.
    refine: true

    # Least share of the smaller cloud that must lie on the other.
    min_overlap: 0.1

    # Multiplies the evidence that acceptance needs. Above 1 refuses more poses.
    strictness: 1.0

    # How the rotation is proved optimal for the selected matches. (branch_and_bound, douglas_rachford,
    # sdp, none)
    certifier: branch_and_bound

    # Relative gap between cost and lower bound that counts as proved.
    certificate_gap: 0.001

    # Boxes that branch and bound may examine.
    max_boxes: 2000000

    # Iterations that Douglas-Rachford may take.
    douglas_rachford_iterations: 200

    # Relaxation of the Douglas-Rachford step.
    douglas_rachford_gamma: 1.999999

    # Most vectors that Douglas-Rachford takes.
    max_douglas_rachford_vectors: 300

    # Iterations that SCS may take on the relaxation.
    sdp_iterations: 5000

    # Most vectors that the semidefinite relaxation takes.
    max_sdp_vectors: 50

    # Which worst-case error bounds a result carries. plain and tighter are the paper's, for few inliers.
    # (scatter, plain, tighter)
    error_bounds: scatter

    # How mutually consistent matches are chosen: a maximum clique, a greedy one, the innermost k-core, or
    # not at all. (exact, greedy, k_core, none)
    inlier_selection: exact

    # k_core selection takes the core if its degree passes this share of the matches, else it is greedy.
    k_core_share: 0.5

    # Word operations that the exact clique search may spend.
    clique_work: 200000000

    # Poses grown from the graph beside the largest clique's.
    max_hypotheses: 200

    # Robust cost for the rotation: truncated, or Geman-McClure. (gnc_tls, fgr)
    rotation_solver: gnc_tls

    # Which differences of the selected matches the rotation is fitted to. sparse: all of a small set, and
    # a few for each match of a large set. (sparse, chain, complete)
    rotation_tims: sparse

    # How fast graduated non-convexity tightens its cost.
    gnc_factor: 1.4

    # Iterations that graduated non-convexity may take.
    gnc_iterations: 100

    # Change of cost at which graduated non-convexity ends.
    gnc_tolerance: 1.0e-06

    # What voting optimises: truncated least squares, or the count. (tls, consensus)
    voting: tls

    # Vote on each axis, or on whole vectors. (componentwise, vector)
    translation_solver: componentwise

    # Deadline for one registration, certificate included.
    timeout_s: 10.0

    # Most threads that one call uses. 0: one for each core, up to 8.
    threads: 0

    # Most correspondences in one problem.
    max_correspondences: 50000

    # Most points in one cloud or file.
    max_points: 50000000

    # Points nearer to the sensor than this are dropped.
    min_range: 0.0

    # Points further from the sensor than this are dropped.
    max_range: 0.0

    # The robot's own body, whose points are dropped: the lower and the upper corner of a box in the
    # scan's frame, as six numbers 'x0 y0 z0 x1 y1 z1'.
    body_box: ""

    # Which poses are certified over all matches. auto: the accepted ones in the node and in teaser
    # register, unless certifier is none, and none elsewhere. (auto, accepted, always, never)
    pose_certificate: auto

    # A pose is certified if every transform that fits the matches as well lies within this angle of it,
    # and within certified_translation.
    certified_rotation_rad: 0.2617993877991494

    # The distance for that, at the inliers' centroid and in the target's unit. Unset: two noise bounds.
    certified_translation: 0.0

    # Work that the pose certificate may spend, counted in tests of one match against one box of poses.
    pose_certificate_work: 100000000

    # ---- Node ----
    # latest_target: each source against the last target, a map. nearest_stamp: against the target nearest
    # in time. previous_scan: against the source before it, with the poses chained. (latest_target,
    # nearest_stamp, previous_scan)
    pairing: latest_target

    # For nearest_stamp: the most by which a pair's stamps may differ.
    max_stamp_gap_s: 0.05

    # Time that goes back by more than this starts the stream afresh.
    time_jump_s: 0.05

    # For previous_scan: refusals in a row after which the chain goes on from a new scan.
    chain_patience: 3

    # Queue every cloud, for a bag. Otherwise the newest cloud wins.
    lossless: false

    # Memory for clouds that wait; overflow is reported.
    max_queue_mb: 1000.0

    # Service calls that may wait; one more is told busy.
    max_waiting_calls: 8

    # Certificates that may wait; one more is reported inconclusive.
    max_waiting_certificates: 4

    # Memory for keyframes without a file; beyond it the least recently used are evicted.
    max_keyframe_mb: 2000.0

    # The SQLite file that keeps the keyframes, set only at the start. Empty: they stay in memory.
    keyframe_file: ""

    # find_loops leaves out keyframes within this much travel of the query.
    min_loop_travel_m: 30.0

    # QoS of source. auto follows the publishers. (auto, reliable, best_effort, latched)
    source_qos: auto

    # QoS of target. auto follows the publishers. (auto, reliable, best_effort, latched)
    target_qos: auto

    # QoS of correspondences. auto follows the publishers. (auto, reliable, best_effort, latched)
    correspondences_qos: auto

    # Publish accepted poses on /tf.
    publish_tf: true

    # Child frame on /tf. Empty: the node's full name, then _source.
    child_frame: ""

    # For previous_scan: the frame of the first scan. Empty: the node's full name, then _origin.
    fixed_frame: ""

    # The sensor's frame, for sources given in another: TF then tells where they were seen from.
    sensor_frame: ""

    # A frame whose z axis points up: TF then gives each cloud's gravity, and only yaw is searched.
    gravity_frame: ""

    # How long a TF lookup waits for its transform.
    tf_wait_s: 0.2

    # Publish the target's frame -> odom_frame (REP 105) in place of the source's pose.
    correct_odometry: false

    # The odometry frame that is corrected.
    odom_frame: odom

    # How often the correction is republished.
    correction_rate_hz: 20.0

    # How far into the future the correction is stamped.
    transform_tolerance_s: 0.2

    # How often /diagnostics is published.
    diagnostics_rate_hz: 1.0

    # An input that is quiet for this long is reported. 0: never, for use by services alone.
    silent_after_s: 5.0

    # A correction older than this is reported.
    stale_after_s: 10.0
