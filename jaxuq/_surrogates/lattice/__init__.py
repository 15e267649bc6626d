"""Finite-element surfaces on nested lattices."""
