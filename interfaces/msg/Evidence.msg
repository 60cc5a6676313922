# What a verdict rests on.

uint32 matches
# Distinct matched points that the pose explains, that the best different pose does, and that chance would.
uint32 support
uint32 rival_support
float64 chance_support
# Evidence found over evidence needed: acceptance needs 1.
float64 confidence
float64 rmse
# Share of the smaller cloud that lies on the other, and of the compared points that contradict it.
# NaN where they were not measured, as for correspondences.
float64 overlap
float64 conflict
# How well the weakest direction is held, from 0 to 1, and the free ones in words, in the target's frame.
float64 conditioning
string[] free_directions
uint32 dropped_rows
uint32 repeated_rows

diagnostic_msgs/KeyValue[] details
