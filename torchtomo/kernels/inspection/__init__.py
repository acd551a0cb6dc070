"""What the inspection of a part does with images, points and solids, in Numba. Lengths are in pixels."""

from numba import njit

compiled = njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})
