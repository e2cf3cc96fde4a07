"""Scale factors in `rao_yu`, against the model's dense matrices."""

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb

AREAS, PERIODS = 25, 4
LAGS = np.abs(np.subtract.outer(range(PERIODS), range(PERIODS)))


def effect_covariance(b, area, time, rho):
    return np.outer(b, b) * np.kron(np.eye(AREAS), area + time * rho**LAGS / (1 - rho**2))


def test_scaled_effects_follow_the_dense_model():
    random, size = np.random.RandomState(3), AREAS * PERIODS
    b, v, x = random.uniform(0.5, 3, size), random.uniform(1, 3, size), random.normal(size=size)
    noise = np.sqrt(np.outer(v, v)) * np.kron(np.eye(AREAS), 0.3**LAGS)
    y = 10 + x + np.linalg.cholesky(effect_covariance(b, 2, 1, 0.4) + noise) @ random.normal(size=size)
    seen = np.arange(size) % 11 > 0
    panel = pl.DataFrame({"y": np.where(seen, y, np.nan), "v": v, "x": x, "b": b}).with_columns(
        area=np.repeat(range(AREAS), PERIODS), year=np.tile(range(PERIODS), AREAS)
    )
    options = {"domain": "area", "period": "year", "variance": "v", "sampling_correlation": 0.3}
    fit = sb.rao_yu("y ~ x", panel.reverse(), scale="b", method="ml", **options)
    design = np.column_stack([np.ones(size), x])

    def dense(parameters):
        """The log-likelihood, the EBLUP, and the covariance of its errors at known parameters."""
        g = effect_covariance(b, *parameters)
        weight = np.linalg.inv((g + noise)[np.ix_(seen, seen)])
        covariance = np.linalg.inv(design[seen].T @ weight @ design[seen])
        beta = covariance @ design[seen].T @ weight @ y[seen]
        residual, pull = (y - design @ beta)[seen], g[:, seen] @ weight
        left = design - pull @ design[seen]
        likelihood = (np.linalg.slogdet(weight / (2 * np.pi))[1] - residual @ weight @ residual) / 2
        return likelihood, design @ beta + pull @ residual, g - pull @ g[seen] + left @ covariance @ left.T

    found = np.array(list(fit.variance_components.values()))
    likelihood, estimate, errors = dense(found)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(likelihood, rel=1e-10)
    assert all(dense(found + step)[0] < likelihood for step in 1e-3 * np.vstack([np.eye(3), -np.eye(3)]))
    np.testing.assert_allclose(fit.estimates["estimate"], estimate, rtol=1e-9)
    np.testing.assert_allclose(fit.details["direct"].to_numpy()[seen], y[seen], rtol=1e-12)
    # The MSE adds the error of the three parameters, which is a few percent with 25 areas.
    ratio = fit.estimates["mse"].to_numpy() / errors.diagonal()
    assert ratio.min() > 1 and ratio.max() < 1.25
    # The joint errors have the dense correlations, with each row's own MSE.
    np.testing.assert_allclose(fit.covariance() / np.sqrt(np.outer(ratio, ratio)), errors, atol=1e-8)
