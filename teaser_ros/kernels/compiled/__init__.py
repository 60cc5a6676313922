"""The kernels in Numba. Each module mirrors its namesake in `vectorised`, which documents it."""
