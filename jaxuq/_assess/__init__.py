"""The error budget, and which run to do next."""
