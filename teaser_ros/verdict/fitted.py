"""The fitted numbers of the verdict on two clouds. `make calibrate` writes this file."""

# The weights of `score.MEASURES`, for each kind of pair: 2D or 3D, and the number of known views.
KINDS = (("2D", 0), ("2D", 1), ("2D", 2), ("3D", 0), ("3D", 1), ("3D", 2))
WEIGHTS: dict[str, tuple[float, ...]] = {
    "offset": (-11.81, -11.93, -10.15, -19.48, -24.38, -26.46),
    "patches": (0.77, 0.9, 0.95, 1.32, 1.5, 1.71),
    "constraint": (0.0, 0.0, 0.0, 0.26, 0.38, 0.35),
    "directions": (-1.75, -1.73, -0.64, -2.51, -2.91, -3.13),
    "planes": (2.93, 3.4, 1.83, 1.86, 2.14, 2.04),
    "small planes": (15.35, 15.25, 13.66, 10.73, 11.57, 13.8),
    "detail": (0.0, 0.0, 0.14, 0.79, 0.77, 0.73),
    "convex": (0.0, 0.0, 0.0, 0.16, 0.23, 0.33),
    "shape": (0.31, 0.0, 0.0, 2.89, 3.11, 2.78),
    "residual": (-0.54, -0.29, -0.11, 0.0, 0.0, 0.0),
    "hovering": (-3.83, -2.45, -1.72, -4.0, -2.28, -1.36),
    "clutter": (0.42, 0.42, 0.58, 0.97, 0.82, 0.88),
    "tilted": (0.63, 0.3, 0.83, 1.86, 0.45, -0.17),
    "crossing": (0.74, 0.57, -0.03, 0.74, 0.64, 0.32),
    "past edge": (1.48, 1.3, 1.19, 1.28, 1.88, 1.85),
    "missing": (0.0, 0.0, 0.0, 0.0, -0.71, -1.05),
    "conflict": (0.0, -1.22, -1.34, 0.0, -0.74, -1.12),
}

# The fields of `thresholds.PairThresholds`.
LIMITS: dict[str, float] = {
}
