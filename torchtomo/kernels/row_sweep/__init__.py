"""Correct images ray by ray, as ART and MART do. Each back end has a `Sweep`, which keeps the rows in its own form."""
