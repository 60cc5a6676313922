# The keyframes of one drive.

# Empty for the default run.
string name
# In ascending order.
uint64[] ids
diagnostic_msgs/KeyValue[] details
