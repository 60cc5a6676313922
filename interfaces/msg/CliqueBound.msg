# No rigid transform explains more than max_inliers matches, or costs less than lower_bound.

uint32 max_inliers
float64 lower_bound
# What the published pose explains and costs.
uint32 inliers
float64 cost
# Its count is proved the best possible.
bool tight
