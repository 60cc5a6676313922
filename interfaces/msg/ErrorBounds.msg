# Worst-case errors, true whenever what is assumed is. One that cannot be evaluated is infinite.

string method
float64 scale
float64 rotation_rad
# Of the place to which anchor, a point in the source's frame, is mapped.
float64 translation
geometry_msgs/Point[<=1] anchor
string[] checked
string[] assumed
