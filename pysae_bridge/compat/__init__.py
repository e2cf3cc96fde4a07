"""R's `sae` and `emdi` under their own names, argument order and defaults.

>>> from pysae_bridge import compat
>>> compat.set_seed(123)
"""

from pysae_bridge.compat import emdi, sae
from pysae_bridge.compat._differences import corrected
from pysae_bridge.compat._runtime import RList, set_seed

__all__ = ["RList", "corrected", "emdi", "sae", "set_seed"]
