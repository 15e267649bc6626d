"""Polynomial and rational surfaces over inputs and mesh size."""
