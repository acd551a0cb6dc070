"""Readers of file formats. Each returns a `RawScan`."""
