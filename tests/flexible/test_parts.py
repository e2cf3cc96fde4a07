"""The sampler's parts against exact answers."""

import numpy as np
import pytest
from scipy.special import ndtr

from pysae_native.flexible import regression
from pysae_native.flexible.mixture import Mixture
from pysae_native.flexible.regression import MixedRegression, Nesting, draw_spread
from pysae_native.flexible.scale import HeapedScale, SinhArcsinh
from pysae_native.flexible.terms import bends
from pysae_native.unit.groups import Groups


def test_a_sweep_draws_from_the_exact_normal_posterior(monkeypatch):
    rng, n = np.random.default_rng(1), 24
    cluster = np.arange(n) // 3
    area, index, precision, y = cluster // 2, rng.normal(size=n), rng.uniform(1, 4, n), rng.normal(size=n)
    terms, spreads = np.array([np.ones(n), rng.normal(size=n)]), np.array([0.7, 0.4, 0.5, 0.6])
    nesting = Nesting(Groups(area), Groups(cluster), Groups(np.arange(8) // 2), np.ones(8))
    # With the variances, the tilt and the areas' stretch held fixed, the model is an ordinary normal one.
    model = MixedRegression(terms, np.array([-1, -1]), nesting, (1.0, 1.0, 1.0, 1.0), index)
    monkeypatch.setattr(regression, "draw_spread", lambda sd, *rest: sd)
    normal = regression._normal
    monkeypatch.setattr(
        regression, "_normal", lambda s, p, rng: normal(s, p, rng) if np.ndim(s) else spreads[3]
    )
    model.state.spreads[:] = spreads
    draws = []
    for _ in range(2000):
        model._stretch[:] = 1
        draws.append(model.sweep(y, precision, rng))

    same_area, loading = area[:, None] == area, 1 + spreads[3] * index
    prior = 1e4 * terms.T @ terms + spreads[2] ** 2 * (cluster[:, None] == cluster)
    prior += same_area * (
        spreads[0] ** 2 * np.outer(loading, loading) + spreads[1] ** 2 * np.outer(index, index)
    )
    gain = prior @ np.linalg.inv(prior + np.diag(1 / precision))
    sd = np.sqrt(np.diag(prior - gain @ prior))
    # Four standard errors of 2,000 independent draws.
    np.testing.assert_allclose((np.mean(draws, axis=0) - gain @ y) / sd, 0, atol=0.09)
    np.testing.assert_allclose(np.std(draws, axis=0), sd, rtol=0.064)


def test_the_step_for_a_standard_deviation_keeps_its_posterior():
    rng = np.random.default_rng(2)
    precision = rng.uniform(2, 20, 12)
    means, chain = rng.normal(0, np.sqrt(0.25 + 1 / precision)), [0.5]
    for _ in range(6000):
        chain.append(draw_spread(chain[-1], means * precision, precision, 1.0, rng))
    grid = np.linspace(1e-3, 4, 2000)
    variance = grid[:, None] ** 2 + 1 / precision
    density = np.exp(-0.5 * np.sum(np.log(variance) + means**2 / variance, axis=1)) / (3 + grid**2) ** 2
    mean = np.average(grid, weights=density)
    assert np.mean(chain) == pytest.approx(mean, rel=0.04)
    assert np.std(chain) == pytest.approx(np.average((grid - mean) ** 2, weights=density) ** 0.5, rel=0.1)


def test_the_mixture_learns_a_skewed_distribution():
    rng = np.random.default_rng(3)
    errors, mixture = (rng.gamma(3, 1, 3000) - 3) / 3**0.5, Mixture.start()
    for _ in range(150):
        mixture = mixture.updated(errors, mixture.allocate(errors, rng), np.ones(errors.size), rng)
    chances = np.arange(1, 20) / 20
    points = np.quantile(errors, chances)
    assert np.abs(ndtr(points) - chances).max() > 0.07
    np.testing.assert_allclose(mixture.cdf(points), chances, atol=0.03)


@pytest.mark.parametrize("power", [0, 0.35, 1])
def test_heaps_come_back_exactly_and_other_values_closely(power):
    rng = np.random.default_rng(4)
    y = np.minimum(np.r_[rng.normal(30, 20, 900), np.full(100, 25.0)], 60)
    scale = HeapedScale.of(y, SinhArcsinh(power, 10))
    latent = scale.forward(y, rng.uniform(0.01, 0.99, y.size))
    back, heaped = scale.inverse(latent), np.isin(y, [25, 60])
    assert scale.heaps.tolist() == [25, 60] and np.unique(latent).size == y.size
    assert np.array_equal(back[heaped], y[heaped]) and scale.table[2].max() == 60
    np.testing.assert_allclose(back, y, atol=1e-9)


def test_bends_are_straight_beyond_their_knots():
    knots = np.array([-1, -0.2, 0.5, 2])
    for x in (np.linspace(-50, -1, 9), np.linspace(2, 50, 9)):
        np.testing.assert_allclose(np.diff(bends(x, knots), 2), 0, atol=1e-10)
    inside = np.linspace(-2, 3, 5001)
    assert np.abs(np.diff(bends(inside, knots), 3)).max() < 1e-8  # the second derivative has no jump
