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
    likelihood, estimate, _ = dense(found)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(likelihood, rel=1e-10)
    assert all(dense(found + step)[0] < likelihood for step in 1e-3 * np.vstack([np.eye(3), -np.eye(3)]))
    np.testing.assert_allclose(fit.estimates["estimate"], estimate, rtol=1e-9)
    np.testing.assert_allclose(fit.details["direct"].to_numpy()[seen], y[seen], rtol=1e-12)

    # Under REML the MSE is g1 + g2 + 2 g3. The derivatives in g3 are central differences here.
    fit = sb.rao_yu("y ~ x", panel, scale="b", **options)
    found = np.array(list(fit.variance_components.values()))
    total = (effect_covariance(b, *found) + noise)[np.ix_(seen, seen)]
    weight, x_seen = np.linalg.inv(total), design[seen]
    projection = weight - weight @ x_seen @ np.linalg.solve(x_seen.T @ weight @ x_seen, x_seen.T @ weight)
    slopes = (
        np.array(
            [effect_covariance(b, *found + h) - effect_covariance(b, *found - h) for h in 1e-5 * np.eye(3)]
        )
        / 2e-5
    )
    inner = slopes[:, seen][:, :, seen]
    information = np.einsum("jab,kba->jk", projection @ inner, projection @ inner) / 2
    moved = slopes[:, :, seen] - effect_covariance(b, *found)[:, seen] @ weight @ inner
    g3 = np.einsum("jk,jan,kbn->ab", np.linalg.inv(information), moved @ weight, moved, optimize=True)
    np.testing.assert_allclose(fit.covariance(), dense(found)[2] + 2 * g3, atol=1e-6)
    np.testing.assert_allclose(fit.estimates["mse"], fit.covariance().diagonal(), rtol=1e-9)
