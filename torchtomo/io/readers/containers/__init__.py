"""Files of named arrays: HDF5 with its conventions, MATLAB and NumPy."""
