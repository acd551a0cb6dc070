"""How kernels that allocate nothing are compiled.

Without Numba's runtime, an inner loop counts no references to its arrays, and threads do not fight over those counts.
"""

from numba import njit

kernel = njit(nogil=True, cache=True, error_model="numpy", _nrt=False)

# Only kernels can call these. Leaving out the wrappers for Python saves much of their time to compile.
inline = njit(
    nogil=True, error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)
