"""Fit a circular scan's geometry to its readings, with no knowledge of the object.

`parameters` is what can be fitted. `moments`, `opposites` and `reprojection` are the costs that can tell it, and
`fitter` serves all three. `hypotheses` settles the geometry of the whole scan, and `view_errors` that of single views.
"""
