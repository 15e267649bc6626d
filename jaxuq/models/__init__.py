"""Models with known answers, for examples and tests."""

from ._bar import bar_frequency, bar_frequency_exact
from ._romero import multimodal, sphere_octant

__all__ = ["bar_frequency", "bar_frequency_exact", "multimodal", "sphere_octant"]
