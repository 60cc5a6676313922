# Whether rotation is optimal for the problem that covers states. Not whether the pose is right.

string CERTIFIED=certified
string INCONCLUSIVE=inconclusive
string TIMED_OUT=timed_out
string NOT_REQUESTED=not_requested

string status
string method
string covers
# Why it is not certified.
string detail

float64 cost
float64 lower_bound
# Relative; infinite where nothing was proved.
float64 gap
uint32 vectors
uint64 iterations

# The estimate that was examined, and how far the published rotation lies from it.
geometry_msgs/Quaternion[<=1] rotation
float64 angle_to_result_rad
# A counterexample, when the search found one.
geometry_msgs/Quaternion[<=1] better_rotation

CliqueBound[<=1] clique_bound

diagnostic_msgs/KeyValue[] details
