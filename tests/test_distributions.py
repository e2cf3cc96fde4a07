"""The tail probabilities that are worked out without SciPy agree with it."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from pysae_native import distributions


@pytest.mark.parametrize("degrees", [1, 2, 3, 43, 44, 1999, 5000])
def test_chi_squared(degrees):
    values = degrees * np.array([0, 1e-6, 0.5, 0.95, 1, 1.2, 1.9])
    found = [distributions.chi_squared_tail(value, degrees) for value in values]
    # A term's exponent is a difference of numbers up to 1e4, each rounded to 1e-16 of itself.
    np.testing.assert_allclose(found, special.chdtrc(degrees, values), rtol=1e-11)


def test_normal():
    z = np.array([-30, -2, 0, 0.3, 8, np.inf, np.nan])
    np.testing.assert_allclose(distributions.two_sided_p_values(z), 2 * special.ndtr(-np.abs(z)), rtol=1e-12)
    assert distributions.standard_normal_quantile(0.5 + 0.95 / 2) == special.ndtri(0.975)


def test_a_first_fit_loads_no_heavy_library():
    script = """
import sys, pysae_bridge as sb
areas = {"a": list("abcdef"), "y": [1, 5.5, None, 4, 9, 3], "v": [1] * 6, "x": [1, 2, 3, 4, 5, 7]}
sb.fay_herriot("y ~ x", areas, domain="a", variance="v").summary()
print(*{"pandas", "numba", "scipy.special", "scipy.linalg", "scipy.sparse"} & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == []
