"""Particles that jump between pixels."""
