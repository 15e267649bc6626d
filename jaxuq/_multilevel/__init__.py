"""Sampling a JAX solver on several meshes, for an answer at mesh size zero."""
