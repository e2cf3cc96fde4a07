"""The functions of R's povmap package, the World Bank's fork of emdi, under their own names."""

import lazy_loader as _lazy

# The public names are those of __init__.pyi. Each is imported at its first use.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
