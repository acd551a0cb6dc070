"""Files of images, each a projection or a stack of them, and the folders that hold a series."""
