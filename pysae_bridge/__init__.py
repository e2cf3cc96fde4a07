"""Small area estimation in Python, checked against R."""

import lazy_loader as _lazy

from pysae_bridge import _forks  # noqa: F401  # It must be loaded before a fork, to notice one.

# The public names are those of __init__.pyi. Each is imported at its first use.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
