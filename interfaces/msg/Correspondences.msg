# Putative matches: source[i] is thought to be target[i]. Most may be wrong.

# The source's time, and the frame of the target points.
std_msgs/Header header
string source_frame_id

geometry_msgs/Point[] source
geometry_msgs/Point[] target
# The largest error of a right match: one for each row, or one for all. Empty: the setting noise_bound.
float64[] noise_bounds

# For later releases. A key that the node does not know is refused.
diagnostic_msgs/KeyValue[] options
