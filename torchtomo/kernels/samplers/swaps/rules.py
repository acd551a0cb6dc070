"""What the three forms of the step share. Their parameters are those of the sweep that they follow."""

FIRST_DRAW = 2**62  # where the swaps begin in a chain's random stream; the visits use the numbers before it
DRAWS = 3  # random numbers set aside for an attempt
