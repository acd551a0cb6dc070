"""Corrections as tensor functions, and `preprocess`, which applies them where the data call for them."""
