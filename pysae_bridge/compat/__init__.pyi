from . import emdi as emdi, povmap as povmap, sae as sae, stats as stats
from ._differences import corrected as corrected
from ._runtime import RList as RList, set_seed as set_seed
