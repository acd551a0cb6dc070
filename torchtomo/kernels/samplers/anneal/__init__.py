"""Simulated annealing by changes of single pixels."""
