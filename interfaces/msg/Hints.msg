# What the caller knows beside the points. Everything may be left empty.

# Settings of a registration that replace the node's own, for this request.
rcl_interfaces/Parameter[] settings

# The source's pose in the target's frame. The covariance limits the search, and must be filled in.
geometry_msgs/PoseWithCovariance[<=1] prior

# Down, each in its own cloud's frame. With both, only yaw is searched.
geometry_msgs/Vector3[<=1] source_gravity
geometry_msgs/Vector3[<=1] target_gravity

# Where the sensor was, each in its own cloud's frame. A scan in the sensor's frame needs none.
geometry_msgs/Point[<=1] source_viewpoint
geometry_msgs/Point[<=1] target_viewpoint
