"""The golden ratio less one. The fractional parts of its multiples fill (0, 1) evenly."""

import math

EXACT_GOLDEN = (math.sqrt(5) - 1) / 2
# The searches use ten digits, and more would change what a key gives.
GOLDEN = round(EXACT_GOLDEN, 10)
