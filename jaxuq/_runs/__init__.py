"""Solver runs: making them and holding them."""
