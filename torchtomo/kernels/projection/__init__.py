"""The projectors: Numba kernels behind `cpu`, Triton kernels behind `gpu`, and the `models` that both follow."""
