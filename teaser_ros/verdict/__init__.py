"""Whether a robot should act on a pose, and how precise it is."""
