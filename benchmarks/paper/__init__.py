"""The synthetic experiments of the TEASER paper: `python -m benchmarks.paper`."""
