"""A substitute for sensor_msgs_py; see the README two folders up."""
