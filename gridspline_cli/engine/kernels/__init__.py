"""The Numba kernels. Only `launch` and `passes` are imported from outside, and only on need."""
