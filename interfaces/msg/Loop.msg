# The query (source) registered against a keyframe (target): GTSAM's BetweenFactor(candidate, query).

uint64 candidate_id
string candidate_run
Registration result
# How many other loops close a tight cycle with this one.
uint32 confirmed_by
# Whether the odometry or other loops contradict it. Then it is not accepted.
bool contradicted
diagnostic_msgs/KeyValue[] details
