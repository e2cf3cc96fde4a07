"""The sparse algebra and the integrals, against dense algebra and adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats
from scipy.linalg import block_diag
from scipy.special import expit

from pysae_native.bayes import effects
from pysae_native.bayes.accuracy import pareto_smoothed
from pysae_native.bayes.effects import SharedEffect, Spread
from pysae_native.bayes.families import Binomial, NormalFamily
from pysae_native.bayes.gaussian import Conditional, LatentField
from pysae_native.bayes.integrals import row_integral

AREAS, PERIODS = 40, 4


def scaled_inverse(links):
    covariance = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, hermitian=True)
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def path(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


@pytest.mark.parametrize("time", ["random_walk", "ar1"])
def test_a_map_in_two_parts_with_an_island_by_time(time):
    rng = np.random.default_rng(1)
    parts = [path(30) + np.eye(30, k=5) + np.eye(30, k=-5), path(9)]
    space = effects.on_map(sparse.csr_array(block_diag(*parts, [[0.0]])))
    series = effects.random_walk(PERIODS) if time == "random_walk" else effects.autoregressive(PERIODS)
    area, period = np.divmod(np.arange(AREAS * PERIODS), PERIODS)
    shared = [
        SharedEffect(space, area, Spread("area")),
        SharedEffect(series, period, Spread("time")),
        SharedEffect(effects.crossed(space, series), np.arange(area.size), Spread("both")),
    ]
    x, y = rng.normal(size=(area.size, 2)), rng.normal(size=area.size)
    weight = rng.uniform(1, 4, area.size) * (area < 30)
    field = LatentField(x, np.zeros(area.size), np.ones(2), shared)
    on_map, evidence = block_diag(*map(scaled_inverse, parts), [[1.0]]), []
    for deviation, rho in [(0.5, 0.3), (1.4, 0.8)]:
        values = {"area": deviation, "time": 0.7, "both": deviation / 2, "time_correlation": rho}
        law = Conditional(field, field.prior(values), weight, weight * y)
        lags = np.abs(np.subtract.outer(range(PERIODS), range(PERIODS)))
        in_time = scaled_inverse(path(PERIODS)) if time == "random_walk" else rho**lags
        prior = x @ x.T + deviation**2 * np.kron(on_map, 1 + in_time / 4) + 0.49 * in_time[period][:, period]
        seen = weight > 0
        total = prior[seen][:, seen] + np.diag(1 / weight[seen])
        gain = np.linalg.solve(total, prior[seen]).T
        covariance = prior - gain @ prior[seen]
        # The ridge of 1e-7 on the map's structure is the largest difference.
        np.testing.assert_allclose(law.mean, gain @ y[seen], atol=1e-5)
        np.testing.assert_allclose(law.variance, np.diag(covariance), rtol=1e-5)
        ours = law.log_volume - weight @ (y - law.mean) ** 2 / 2
        evidence.append(ours - stats.multivariate_normal.logpdf(y[seen], cov=total))
    assert evidence[0] == pytest.approx(evidence[1], abs=1e-4)
    drawn = law.deviations(rng.normal(size=(4000, len(law.root))), rng)
    scale = np.sqrt(np.outer(law.variance, law.variance))
    assert np.abs((drawn.T @ drawn / 4000 - covariance) / scale).max() < 0.09


@pytest.mark.parametrize("deviation", [0.01, 0.5, 2.0])
def test_the_own_effect_is_integrated_out(deviation):
    n, cases, centre = np.array([1.0, 20, 20, 5000]), np.array([1.0, 0, 7, 900]), np.array([-1, -1, 0, -1.5])
    rule = row_integral(Binomial(cases / n, n), deviation**2, centre, np.zeros(4))
    y, freedom = np.array([0.3, -2, 6, 0]), np.array([6.0, 9, 12, 300])
    heavy = row_integral(NormalFamily(y, 1 / n, freedom), deviation**2, centre, np.zeros(4))
    laws = {
        rule: lambda eta, i: stats.binom.pmf(cases[i], n[i], expit(eta)),
        heavy: lambda eta, i: stats.t.pdf(y[i], freedom[i], eta, n[i] ** -0.5),
    }
    for integral, density in laws.items():
        found = integral.draw(np.tile(centre, (4000, 1)), np.random.default_rng(2))
        for i in range(3):
            eta = centre[i] + deviation * np.linspace(-12, 12, 4001)
            terms = density(eta, i) * stats.norm.pdf(eta, centre[i], deviation)
            total = integrate.trapezoid(terms, eta)
            assert np.exp(found.log_likelihood[:, i]).mean() == pytest.approx(total, rel=5e-3)
            mean = np.average(found.predictor[:, i], weights=np.exp(found.log_likelihood[:, i]))
            assert mean == pytest.approx(integrate.trapezoid(eta * terms, eta) / total, abs=0.07 * deviation)


def test_the_shape_of_a_tail_is_found():
    weights = stats.genpareto.rvs([[0.2], [0.9]], size=(2, 20_000), random_state=1)
    np.testing.assert_allclose(pareto_smoothed(np.log(weights))[1], [0.2, 0.9], atol=0.15)
