"""Differentiable surrogates for uncertainty quantification of mesh-based simulations."""

import lazy_loader

__version__ = "0.1.0"

# Each name in __init__.pyi loads on first use, so `jaxuq --help` need not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("plots")  # A star import should not load Matplotlib.
