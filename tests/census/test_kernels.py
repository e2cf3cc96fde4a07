"""The compiled building blocks against SciPy, within the bounds that their docstrings state."""

import numpy as np
import pytest
from numba import njit
from scipy import integrate, special, stats

from pysae_native.census import elementary, streams
from pysae_native.census.histograms import BINS, Binning
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.unit.census import closed_forms
from pysae_native.unit.census.quadrature import power_terms
from pysae_native.unit.census.scenarios import Inverse
from pysae_native.unit.transformations import Transformation


@njit
def elementary_values(x, positive):
    out = np.empty((3, x.size))
    for i in range(x.size):
        out[0, i] = elementary.exp(19 * x[i])
        out[1, i] = elementary.log(positive[i])
        out[2, i] = elementary.normal_cdf(x[i])
    return out


def test_elementary_functions():
    x = np.linspace(-36.9, 36.9, 200_001)
    positive = np.exp(x * np.abs(x) / 2)
    exp, log, cdf = elementary_values(x, positive)
    np.testing.assert_allclose(exp, np.exp(19 * x), rtol=1e-15)
    np.testing.assert_allclose(log, np.log(positive), rtol=1e-15)
    np.testing.assert_allclose(cdf, special.ndtr(x), rtol=1e-12)


def test_normals_are_normal_into_the_tails_and_independent():
    keys = streams.combine(7, np.arange(20_000))
    z = streams.normals(streams.combine(streams.root_key(1), np.arange(200)), keys)

    edges = np.concatenate([[-np.inf, -4.5], np.linspace(-4.04, 4.04, 161), [4.5, np.inf]])
    observed = np.histogram(z, edges)[0]
    assert stats.chisquare(observed, z.size * np.diff(special.ndtr(edges))).pvalue > 0.001
    for products in (z[1:] * z[:-1], z[:, 1:] * z[:, :-1], z[1:, 1:] * z[1:, :-1] * z[:-1, 1:] * z[:-1, :-1]):
        assert abs(products.mean()) < 4 / np.sqrt(products.size)
    assert z.mean(axis=1).var() * keys.size == pytest.approx(1, abs=0.35)


def test_the_ziggurat_has_layers_of_equal_area():
    areas = streams._WIDTH[1:-1] * np.diff(streams._HEIGHT[1:])
    np.testing.assert_allclose(areas, areas[0], rtol=1e-8)


TRANSFORMATIONS = [
    Transformation("box_cox", power, shift)
    for power, shift in [(-1, 0), (-0.3, 0), (0.02, 0), (0.5, 900), (1, 0), (2, 0)]
] + [Transformation("dual", power, shift) for power, shift in [(0.1, 0), (0.7, 900), (1.5, 0)]]


@pytest.mark.parametrize("transformation", TRANSFORMATIONS, ids=str)
def test_the_compiled_inverse_keeps_each_tail(transformation):
    low, high = transformation.forward(np.array([2e3, 3e4]))
    t = np.linspace(2 * low - high, 2 * high - low, 1001)
    values = t[None].copy()

    below, above = Inverse([transformation], ceiling=1e6).apply(values, np.zeros(1, int))

    ceiling = 1e6 if transformation.parameter < 0 else np.inf
    expected = transformation.inverse(t)
    np.testing.assert_allclose(values[0], np.minimum(expected, ceiling), rtol=1e-9)
    assert (below, above) == ((t <= transformation.bounds[0]).sum(), (expected > ceiling).sum())


def by_adaptive_quadrature(transformation, mean, sd, line, ceiling):
    def expected(function):
        def integrand(z):
            return function(min(transformation.inverse(mean + sd * z), ceiling)) * np.exp(-z * z / 2)

        kinks = [0, *transformation.bounds, *transformation.forward(np.array([line, min(ceiling, 1e300)]))]
        points = [z for z in (np.array(kinks) - mean) / sd if abs(z) < 12]
        return integrate.quad(integrand, -12, 12, points=points, epsabs=1e-10, limit=200)[0] / np.sqrt(
            2 * np.pi
        )

    with np.errstate(over="ignore"):
        gaps = [expected(lambda y, k=k: (y < line) * (1 - y / line) ** k) for k in range(3)]
        return [expected(lambda y: y), *gaps]


@pytest.mark.parametrize("transformation", TRANSFORMATIONS, ids=str)
@pytest.mark.parametrize("cells", [[0, 1000], list(range(1001))], ids=["interpolated", "direct"])
def test_quadrature_is_within_its_bound(transformation, cells):
    low, high = transformation.forward(np.array([4e3, 2e4]))
    mean, sd = np.linspace(low, high, 1000), np.full(1000, (high - low) / 2)
    lines, inverse = np.full(1000, 6e3), Inverse([transformation], ceiling=1e6)
    shape = (inverse.power[0], inverse.shift[0], inverse.kind == "dual", inverse.low[0], inverse.high[0])
    terms = np.empty((4, 1000))

    power_terms(mean, sd, transformation.forward(lines), lines, np.array(cells), shape, terms)

    for i in (20, 979):
        ceiling = 1e6 if transformation.parameter < 0 else np.inf
        expected = by_adaptive_quadrature(transformation, mean[i], sd[i], 6e3, ceiling)
        assert terms[0, i] == pytest.approx(expected[0], rel=1e-6)
        np.testing.assert_allclose(terms[1:, i], expected[1:], atol=1e-6, rtol=0)


@pytest.mark.parametrize(("mean", "sd", "shift"), [(9, 0.5, 0), (8, 1.2, 2000), (11, 0.3, 0), (5, 0.4, 0)])
def test_lognormal_closed_forms(mean, sd, shift):
    inputs = [np.array([value], dtype=float) for value in (mean, sd, 6e3)]
    terms = np.empty((4, 1))
    closed_forms.lognormal_terms(*inputs, float(shift), True, terms)
    expected = by_adaptive_quadrature(Transformation("log", 0, shift), mean, sd, 6e3, np.inf)
    np.testing.assert_allclose(terms.ravel(), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("sigma", "distance"), [(0.5, 1), (1.3, 1), (0.5, 5)])
def test_histograms_are_within_their_bounds(sigma, distance):
    rng = np.random.default_rng(1)
    values, weights = distance * rng.lognormal(9, sigma, (1, 40_000)), rng.integers(1, 7, 40_000) * 1.0
    binning = Binning.around(rng.lognormal(9, sigma, 1000))
    histogram = np.zeros((1, 1, BINS, 2))
    binning.count(values, weights, np.array([0, 40_000]), np.zeros((1, 1), int), histogram)

    found, exact = (
        binning.ranks(histogram)[0][0, 0],
        IndicatorGroups(np.array([40_000]), weights, None).ranks(values)[0, 0],
    )

    width = 2 * (1 + np.abs(exact[2:] - binning.centre) / binning.spread) ** 2 / BINS * binning.spread
    assert (np.abs(found[2:] - exact[2:]) <= width).all()
    assert 0 <= exact[0] - found[0] < 1e-5
    assert found[1] == pytest.approx(exact[1], rel=1e-3)
