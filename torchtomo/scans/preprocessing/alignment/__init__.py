"""Find a cone's axis, roll and sense of rotation from its readings."""
