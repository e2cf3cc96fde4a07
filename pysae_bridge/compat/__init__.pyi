from . import emdi as emdi, sae as sae
from ._differences import corrected as corrected
from ._runtime import RList as RList, set_seed as set_seed
