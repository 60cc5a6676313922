# One attempt to register a source against a target. Act on it only if it is accepted.

# Values of reason. Later releases may add more, so test accepted first.
string OK=ok
string NO_CONSENSUS=no_consensus
string AMBIGUOUS=ambiguous
string DEGENERATE=degenerate
string LOW_OVERLAP=low_overlap
string INCONSISTENT=inconsistent
string OUTSIDE_PRIOR=outside_prior
string TOO_FEW_POINTS=too_few_points
string VOXEL_TOO_SMALL=voxel_too_small
string VOXEL_TOO_LARGE=voxel_too_large
string NOISE_BOUND_TOO_LARGE=noise_bound_too_large
string TIMEOUT=timeout
string CANCELLED=cancelled
# With these, nothing was registered.
string BUSY=busy
string INVALID_INPUT=invalid_input
string UNKNOWN_KEYFRAME=unknown_keyframe
string EVICTED_KEYFRAME=evicted_keyframe
string INTERNAL_ERROR=internal_error

# The source's time, and the frame that pose is in: the target's, or a chain's fixed frame.
std_msgs/Header header
# The frame that pose places: the source's own, or the name under which it goes on TF.
string child_frame_id

bool accepted
string reason
# What went wrong and what to do about it, for people.
string message

# A source point p lies at scale * orientation * p + position. If refused, this is the best guess.
geometry_msgs/PoseWithCovariance pose
float64 scale 1.0

# The inputs' own frames and stamps.
std_msgs/Header source_header
std_msgs/Header target_header

# The source in the target's frame. It differs from pose only in a chain of scans.
geometry_msgs/PoseWithCovariance source_in_target
# Its uncertainty as back ends want it, row-major.
# For GTSAM's BetweenFactor(target, source): rotation then translation, perturbed on the right.
float64[36] covariance_gtsam
# For g2o's EDGE_SE3:QUAT from target to source: information over x, y, z, qx, qy, qz.
float64[36] information_g2o

Evidence evidence
# Of the rotation. The pose certificate is in details.
Certificate certificate
ErrorBounds error_bounds
# Different poses with support of their own, as source_in_target.
Alternative[] alternatives

# Matched rows, or points counted row by row through the PointCloud2.
uint32[] inliers
uint32[] target_inliers

# As used; 0 where one does not apply.
float64 voxel_size
float64 noise_bound

# Seconds spent registering and certifying, and seconds from the input's arrival to this message.
float64 compute_time_s
float64 latency_s
# The stages that the deadline stopped.
string[] cut_short
string[] warnings

# Seconds for each stage as time.<stage>, and the pose certificate as pose_certificate.<field>.
diagnostic_msgs/KeyValue[] details
