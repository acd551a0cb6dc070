"""What the 3D projectors of all back ends agree on.

Lengths are in voxels, and vectors are ordered like a volume's axes (slice, row, column), from the volume's centre.
Rays come as an array (views, 2, 3, 3). For each view it holds a point on the ray and the ray's direction; for each of
those, the vector of the detector's first pixel, its change per row and its change per bin.

Joseph's method walks a ray along the axis that it follows most closely, one plane of voxels a *step*. At step ``t``,
counted from the middle of the volume, the ray is at ``start + t * slope`` on each of the next two axes in cyclic order.
The step's length is shared bilinearly among the four voxels around that point.
"""

PREFERENCE = (1 - 2e-9, 1.0, 1 - 1e-9)
"""Factors on a direction's components, so that rounding does not choose the axis of a ray at exactly 45°."""

TERMS = 8
"""The sums along a ray from which gradients reach the geometry.

With ``f`` the interpolated volume and ``a``, ``b`` the two axes across the walk, they are the sums of
``f, f_a, t f_a, f_b, t f_b, f_ab, t f_ab, t² f_ab``, each times the step's length. The first is the projection.
"""
