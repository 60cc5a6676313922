"""The ROS 2 node: the only folder that imports ROS."""
