"""Numbers as R prints them, for the results in which R keeps the printed form."""

from __future__ import annotations

import math
from collections.abc import Sequence


def common_format(values: Sequence[float], *, always_fixed: bool = False) -> list[str]:
    """R's `format` of a vector: 7 significant digits, with one notation and one width for all.

    >>> common_format([0.15205264, 10885.33], always_fixed=True)
    ['    0.1520526', '10885.3300000']
    """
    digits, decimals = 1, 0
    for value in filter(math.isfinite, values):
        mantissa, exponent = f"{abs(value):.6e}".split("e")
        needed = max(len(mantissa.replace(".", "").rstrip("0")), 1)
        digits, decimals = max(digits, needed), max(decimals, needed - 1 - int(exponent))
    fixed, scientific = (
        [format(value, style) if math.isfinite(value) else "NA" for value in values]
        for style in (f".{decimals}f", f".{digits - 1}e")
    )
    texts = fixed if always_fixed or max(map(len, fixed)) <= max(map(len, scientific)) else scientific
    return [text.rjust(max(map(len, texts))) for text in texts]


def printed_area_variance(area_variance: float, unit_variance: float) -> float:
    """The area variance as emdi and povmap read it back from nlme's printed table of both variances."""
    return float(common_format([area_variance, unit_variance])[0])
