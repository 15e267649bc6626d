"""Surfaces over inputs and mesh size, their diagnostics, and their files."""
