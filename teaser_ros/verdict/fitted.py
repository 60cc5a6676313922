"""The weights of the clouds' score. `make calibrate` writes this file."""

# For 2D or 3D clouds, and the number of known views: an offset, then the weights of
# patches, constraint, hovering, roughness, missing, conflict.
WEIGHTS: dict[tuple[str, int], tuple[float, ...]] = {
    ("2D", 0): (-11.87, 2.0, 0.2, -3.19, 1.52),
    ("2D", 1): (-15.62, 2.01, 0.63, -1.75, 0.93, -0.05, -1.66),
    ("2D", 2): (-15.2, 1.71, 0.55, -0.65, 0.0, -0.01, -1.61),
    ("3D", 0): (-17.99, 2.9, 0.38, -2.97, 2.78),
    ("3D", 1): (-19.28, 2.57, 0.51, -1.85, 2.04, -0.54, -0.7),
    ("3D", 2): (-19.94, 2.58, 0.62, -1.18, 1.48, -0.87, -0.98),
}
