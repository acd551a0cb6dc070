"""The only compiled code: Numba for CPUs, Triton for GPUs. Arrays in, arrays out."""
