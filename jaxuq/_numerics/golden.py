"""Evenly spread numbers that need no key."""

# (√5 - 1) / 2. The fractional parts of its multiples fill (0, 1) evenly, however many
# are taken. It stays at ten digits, since more would move results that were released.
GOLDEN = 0.6180339887
