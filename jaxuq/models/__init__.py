"""Models with known answers, for examples and tests."""

from ._bar import bar_frequency, bar_frequency_exact

__all__ = ["bar_frequency", "bar_frequency_exact"]
