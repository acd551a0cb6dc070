"""Metropolis moves on grey values."""
