"""The kinds of stripe in a sinogram, each with what tells it from the object. Views are in order of angle."""
