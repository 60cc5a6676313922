"""The parts of `Keyframes`: the file, each run's path, submaps, place recognition and the checks on loops."""
