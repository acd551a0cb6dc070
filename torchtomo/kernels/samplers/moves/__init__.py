"""What the steps of all samplers are made of. `cpu` shares its work with the modules beside it that Numba compiles."""
