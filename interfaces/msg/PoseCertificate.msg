# Where the poses lie that fit as well as a published one. There is one message for each attempt.

string CERTIFIED=certified
string INCONCLUSIVE=inconclusive
string TIMED_OUT=timed_out
string NOT_REQUESTED=not_requested

# The stamp of the source or scan, as on ~/pose, and the frame of the target or map.
std_msgs/Header header
# The frame of the source, or of the sensor.
string child_frame_id

# Certified: no pose outside the region below fits as well, among those that covers names.
string status
string covers
# Why it is not certified.
string detail
# How much older the scan that was proved is than this one. Infinite if there is no proof yet.
float64 age_s

# The region: poses within this angle of ours, which put anchor within this distance of where ours does.
float64 rotation_rad
float64 translation
# In the child frame.
geometry_msgs/Point[<=1] anchor

# For matches: the truncated least squares cost of our pose, and the least that any pose can have.
# For a scan in a map: its points that miss the map, and the fewest that any pose outside the region misses.
float64 cost
float64 lower_bound
# How many matches or points were counted.
uint32 matches

# A pose outside the region that fits as well, if one was found.
geometry_msgs/Pose[<=1] better_pose

# For later releases.
diagnostic_msgs/KeyValue[] details
