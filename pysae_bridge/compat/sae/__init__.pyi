from ._area import eblupFH as eblupFH, mseFH as mseFH
from ._area_panel import (
    diagonalizematrix as diagonalizematrix,
    eblupSTFH as eblupSTFH,
    pbmseSTFH as pbmseSTFH,
)
from ._area_spatial import (
    eblupSFH as eblupSFH,
    mseSFH as mseSFH,
    npbmseSFH as npbmseSFH,
    pbmseSFH as pbmseSFH,
)
from ._bhf import eblupBHF as eblupBHF
from ._bhf_bootstrap import pbmseBHF as pbmseBHF
from ._bhf_transform import bxcx as bxcx
from ._design import direct as direct, pssynt as pssynt, ssd as ssd
from ._eb import ebBHF as ebBHF, pbmseebBHF as pbmseebBHF
