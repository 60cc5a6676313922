"""The kernels in NumPy and SciPy: complete in themselves, and the reference for the compiled ones."""
