# A rival pose of the source in the target's frame.

geometry_msgs/Pose pose
float64 scale 1.0
uint32 support
# NaN where it was not measured.
float64 overlap
