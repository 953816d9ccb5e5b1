"""Economic and emission dispatch with uncertain wind, on pandapower nets."""

import lazy_loader

__version__ = "0.2.0"

# The public names stand in __init__.pyi. Each is imported on first use, so that `ceed-pp --help`
# loads neither pandapower nor Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
