"""The nested-error model for several outcomes."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pysae_bridge as sb

FORMULAS = ["y ~ x + z", "second ~ x"]


def with_second(tables, seed=0):
    random, survey = np.random.RandomState(seed), tables.survey
    noise = random.normal(size=200)[survey["area"]] + random.normal(size=survey.height)
    return survey.with_columns(second=0.6 * (pl.col("y") + pl.col("z")) + noise)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("size", [None, "N"])
def test_one_outcome_is_the_nested_error_model(tables, method, size):
    model = sb.multivariate_nested_error(FORMULAS[:1], tables.survey, domain="area", method=method)
    single = tables.fit(method=method)
    assert_allclose(model.diagnostics["log_likelihood"], single.diagnostics["log_likelihood"], rtol=1e-12)
    found, expected = (each.predict_means(tables.means(), size=size) for each in (model, single))
    assert_allclose(found.estimates["estimate", "mse"], expected.estimates["estimate", "mse"], rtol=1e-8)


def test_predictions_and_mse_follow_the_general_mixed_model(tables):
    """Datta and Lahiri's (2000) formulas with dense matrices, differentiated numerically."""
    survey, means = with_second(tables), tables.means()
    model = sb.multivariate_nested_error(FORMULAS, survey, domain="area")
    n, inv = survey.height, np.linalg.inv
    member = (survey["area"].to_numpy()[:, None] == means["area"].to_numpy()).astype(float)

    def design(frame):
        ones = np.ones(frame.height)
        return block_diag(
            np.column_stack([ones, frame["x"], frame["z"]]), np.column_stack([ones, frame["x"]])
        )

    def matrices(theta):
        area, unit = theta[[[0, 1], [1, 2]]], theta[[[3, 4], [4, 5]]]
        return np.kron(area, member @ member.T) + np.kron(unit, np.eye(n)), np.kron(area, member.T)

    def weights(theta):
        covariance, cross = matrices(theta)
        return cross @ inv(covariance)

    theta = np.append(model.area_covariance.ravel()[[0, 1, 3]], model.unit_covariance.ravel()[[0, 1, 3]])
    (covariance, cross), x, y = matrices(theta), design(survey), np.append(survey["y"], survey["second"])
    q = inv(x.T @ inv(covariance) @ x)
    beta, gap = q @ x.T @ inv(covariance) @ y, design(means) - weights(theta) @ x
    products = np.array([inv(covariance) @ matrices(step)[0] for step in np.eye(6)])
    spread = inv(np.einsum("aij,bji->ab", products, products) / 2)
    slopes = np.array([(weights(theta + step) - weights(theta - step)) / 2e-5 for step in 1e-5 * np.eye(6)])
    g1 = np.repeat(theta[[0, 2]], 14) - np.sum(weights(theta) * cross, axis=1)
    g3 = np.einsum("ab,aki,bki->k", spread, slopes @ covariance, slopes)

    found = model.predict_means(means).estimates.sort("indicator", "domain", descending=[True, False])
    assert_allclose(found["estimate"], design(means) @ beta + weights(theta) @ (y - x @ beta), rtol=1e-10)
    assert_allclose(found["mse"], g1 + np.sum(gap * (gap @ q), axis=1) + 2 * g3, rtol=1e-7)


def test_units_row_order_and_a_fully_sampled_area(tables):
    survey = with_second(tables)
    means = tables.means().with_columns(N=pl.when(area=101).then(1).otherwise("N"))
    means = means.with_columns(x=pl.when(area=101).then(survey.filter(area=101)["x"][0]).otherwise("x"))
    expected = (
        sb.multivariate_nested_error(FORMULAS, survey, domain="area").predict_means(means, size="N").estimates
    )
    assert_allclose(expected["estimate"][:2], survey.filter(area=101)["y", "second"].row(0))
    assert_allclose(expected["mse"][:2], 0, atol=1e-25)
    scaled = survey.reverse().with_columns(pl.col("y") * 1e6, pl.col("second") * 1e-4).to_pandas()
    model = sb.multivariate_nested_error(FORMULAS, scaled, domain="area")
    found = model.predict_means(means.rename({"z": "mean_z"}), size="N", columns={"z": "mean_z"}).estimates
    unit = np.tile([1e6, 1e-4], 14)
    assert_allclose(found["estimate"] / unit, expected["estimate"], rtol=1e-8)
    assert_allclose(found["mse"] / unit**2, expected["mse"], rtol=1e-7, atol=1e-20)


def test_a_singular_area_matrix_is_flagged(tables):
    survey = tables.survey.with_columns(second=pl.col("k") - pl.col("k").mean().over("area"))
    with pytest.warns(sb.BoundaryWarning, match="rank 1 of 2"):
        model = sb.multivariate_nested_error(FORMULAS, survey, domain="area")
    assert model.on_boundary and model.converged and abs(np.linalg.det(model.area_covariance)) < 1e-15
    assert (model.predict_means(tables.means(), size="N").estimates["mse"] > 0).all()


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ("y ~ x", "must be a list"),
        (["y ~ x", "y ~ z"], "an outcome of its own"),
        (["y ~ x", "k ~ y"], "both an outcome and a covariate"),
        (["y ~ x", "I(1 - y) ~ x"], "exact function of the others"),
        (["y ~ x", "z ~ x"], "For the outcome 'z'.*constant"),
    ],
)
def test_bad_input(tables, formulas, message):
    with pytest.raises(sb.InputError, match=message):
        sb.multivariate_nested_error(formulas, tables.survey, domain="area")


def test_totals_and_the_names_of_the_parameters(tables):
    model, means = sb.multivariate_nested_error(FORMULAS, with_second(tables), domain="area"), tables.means()
    assert model.coefficients["term"][-1] == "second: x"
    assert model.variance_components["unit[y, second]"] == model.unit_covariance[0, 1]
    found = model.predict_means(means, size="N", indicators=["mean", "total"]).estimates
    assert found["indicator"][:4].to_list() == ["y", "total:y", "second", "total:second"]
    mean, total, size = found.filter(indicator="second"), found.filter(indicator="total:second"), means["N"]
    assert_allclose(total["estimate", "upper"], mean["estimate", "upper"] * size, rtol=1e-14)
    assert_allclose(total["mse"], mean["mse"] * size * size, rtol=1e-14)
