"""The kernels of the projector for volumes."""
