"""Stochastic methods: many chains at once, each a small step on one runner."""

from .chains import Chains
from .gibbs import gibbs

__all__ = ["Chains", "gibbs"]
