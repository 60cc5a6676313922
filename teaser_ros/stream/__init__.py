"""Pairing, queues and keyframes: what the node and `teaser bag` share, free of ROS."""
