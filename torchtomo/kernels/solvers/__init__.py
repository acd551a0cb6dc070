"""The CPU kernels of the solvers: the back-projection of FBP, row-action sweeps and the step of TV."""
