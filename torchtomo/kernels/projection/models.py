"""What the projectors of all back ends agree on.

Every ray is walked along the image axis that it follows more closely, one row (or column) a *step*. At step ``t``,
counted from the middle of the image, it is at ``start + t * slope`` across the image, in pixels from the image's
edge, and ``|slope| <= 1``. A model shares the step's length among the pixels around that position.
"""

LINE, JOSEPH, STRIP, COUNT, JOSEPH_BY_START, JOSEPH_BY_SLOPE = range(6)
"""The last two are the derivatives of the joseph weights, from which gradients reach the geometry."""

MODELS = {"line": LINE, "strip": STRIP, "joseph": JOSEPH, "count": COUNT}

SNAP = 1e-11
"""A slope this small is zero, and a start this close to a pixel edge is on it: cos(π/2) is not 0 in floating point."""

GRAZE = 1e-6
"""The count model ignores a pixel that holds less than this share of a step, as when a ray touches its corner."""

NEGLIGIBLE = 1e-12
"""A matrix stores no weight below this share of a pixel's size."""
