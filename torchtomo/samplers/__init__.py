"""Stochastic methods: many chains at once, each a small step on one runner."""

from .anneal import anneal
from .chains import Chains
from .gibbs import gibbs
from .hamiltonian import hamiltonian, langevin
from .metropolis import metropolis
from .part import part, random_search

__all__ = ["Chains", "anneal", "gibbs", "hamiltonian", "langevin", "metropolis", "part", "random_search"]
