"""R's `sae`, `emdi` and `povmap` under their own names, argument order and defaults.

>>> from pysae_bridge import compat
>>> compat.set_seed(123)
"""

import lazy_loader as _lazy

# The public names are those of __init__.pyi. Each is imported at its first use.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
