"""Text files: how they are decoded and split, and the angles, geometry and sinograms that they hold."""
