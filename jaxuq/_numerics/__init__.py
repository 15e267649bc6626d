"""Least squares, root finding and polynomial terms, shared by all."""
