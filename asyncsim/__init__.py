"""Simulate asynchronous optimisation on virtual cores, then run the same kernel on real ones.

The public API is listed in __init__.pyi. Each name is imported on first use, so that the command
line starts quickly.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
