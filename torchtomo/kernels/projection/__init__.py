"""The projectors: Numba kernels behind `plan`, a Triton kernel in `gpu`, and the `models` that both follow."""
