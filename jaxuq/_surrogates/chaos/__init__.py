"""Sparse polynomial chaos, with terms for the mesh error."""
