"""A scan whose rays cross many slices, such as a cone: in one piece or in slabs."""
