"""Matplotlib figures. Each takes a result and an optional `ax`, and returns the axes."""

import lazy_loader

# Each name in __init__.pyi loads on first use, so a report loads only what it draws.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
