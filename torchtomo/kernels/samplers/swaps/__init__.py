"""Swaps of labels that leave some of the projections as they are: switching components, and shifts of a chord."""
