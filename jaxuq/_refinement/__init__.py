"""Which runs to add: suggestions, whole studies and growing lattices."""
