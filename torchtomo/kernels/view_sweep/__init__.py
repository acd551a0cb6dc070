"""SART's sweep over single views on the CPU. Its definition goes through a projector, and then `correction`."""
