"""Bounds under interval inputs and model error."""

from .autodiff import Autodiff
from .averaging import denoise
from .cauchy import CauchyDeviates
from .differences import Balanced, OneAtATime
from .enclose import bounds

__all__ = ["Autodiff", "Balanced", "CauchyDeviates", "OneAtATime", "bounds", "denoise"]
