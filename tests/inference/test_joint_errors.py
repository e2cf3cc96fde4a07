"""Every family's joint errors agree with its MSEs, its own draws, dense algebra and the truth."""

import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import sparse

import pysae_bridge as sb
from examples import joint_errors_study as study
from pysae_native.area.joint_errors import correlated_errors
from pysae_native.area.likelihood import fit_model
from pysae_native.area.mse import parameter_covariance
from pysae_native.area.spatial import Neighbourhood, Spatial
from pysae_native.inference.sources import as_posterior
from pysae_native.replicates.loop import Batch, Replicates
from tests.field.country import country
from tests.field.estimators import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
RESULTS = [name for name in ESTIMATORS if not name.startswith(("sae.", "emdi.", "povmap.", "allocate"))]


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_has_a_covariance_whose_diagonal_is_its_mse(name):
    result = ESTIMATORS[name].run(country())
    if not isinstance(result, sb.Result):
        return
    mse = result.estimates["mse"].to_numpy()
    known = np.flatnonzero(mse > 0)
    covariance = replace(result, _record=pickle.loads(pickle.dumps(result._record))).covariance()[
        np.ix_(known, known)
    ]
    # A posterior's draws stay as they are, while its MSE may be integrated, or divided by one draw fewer.
    posterior = result._record.errors is not None and as_posterior(result._record.errors)
    np.testing.assert_allclose(covariance.diagonal(), mse[known], rtol=0.3 if posterior else 1e-9)
    assert np.linalg.eigvalsh(covariance / np.sqrt(np.outer(mse[known], mse[known])))[0] > -1e-8


@pytest.mark.parametrize(
    "name", ["direct", "spatial", "rao_yu", "weighted_nested_error", "benchmarked_to_direct"]
)
def test_draws_have_the_variances_of_the_aggregates(family, name):
    result = family(name)
    keys = ["region", *(["period"] if name == "rao_yu" else [])]
    draws = result.draws(1500, seed=1).with_columns(region=pl.col("domain") // 16)
    means = draws.group_by(*keys, "draw").agg(pl.col("value").mean())
    found = means.group_by(keys).agg(mean=pl.col("value").mean(), variance=pl.col("value").var()).sort(keys)
    regions = result.aggregate(study.TABLE, by="region", size="size").estimates
    # The variance of 1,500 normal draws has a standard error of 3.7%.
    np.testing.assert_allclose(found["variance"], regions["mse"], rtol=0.14)
    assert ((found["mean"] - regions["estimate"]).abs() < 0.11 * regions["mse"].sqrt()).all()


def test_the_spatial_covariance_is_the_dense_formula():
    rng = np.random.default_rng(2)
    weights = sparse.diags_array([0.5, 0.5], offsets=[1, -1], shape=(30, 30))
    design, noise = np.column_stack([np.ones(30), rng.normal(size=30)]), rng.uniform(0.2, 0.5, 30)
    direct = np.linalg.solve(np.eye(30) - 0.5 * weights, 2 * rng.normal(size=30)) + rng.normal(0, noise**0.5)
    fit = fit_model(direct, design, Spatial.of_areas(noise, Neighbourhood(weights)))
    effects, slopes = fit.covariance.multiply(np.eye(30)), fit.covariance.derivatives(np.eye(30))
    inverse = np.linalg.inv(effects + np.diag(noise))
    rest = np.eye(30) - effects @ inverse
    inner = design @ np.linalg.inv(design.T @ inverse @ design) @ design.T
    inner += 2 * np.einsum(
        "jk,jab,bc,kcd->ad", parameter_covariance(fit), slopes, inverse, slopes, optimize=True
    )
    expected, combinations = (
        rest @ effects + rest @ inner @ rest.T,
        sparse.csr_array(rng.normal(size=(4, 30))),
    )
    errors = correlated_errors(fit)
    np.testing.assert_allclose(errors.covariance(sparse.eye_array(30, format="csr")), expected, atol=1e-10)
    np.testing.assert_allclose(
        errors.variance(combinations), np.diag(combinations @ expected @ combinations.T)
    )


@pytest.mark.parametrize("name", ["fay_herriot", "nested_error"])
def test_stated_errors_and_rank_probabilities_hold_where_the_truth_is_known(name):
    ratios, bands = study.study(name, 30)
    # About 1,000 differences and 2,000 changes give their ratios a standard error of 4.5% and 3%.
    assert (
        ratios.filter(pl.col("question").is_in(["difference", "change"]))["ratio"]
        .is_between(0.85, 1.15)
        .all()
    )
    assert ((bands["true"] - bands["stated"]).abs() < 0.06).all()


def test_many_areas_need_no_matrix_of_areas_by_areas():
    rng, count = np.random.default_rng(1), 200_000
    areas = pl.DataFrame(
        {
            "area": np.arange(count),
            "region": np.arange(count) % 5000,
            "y": rng.normal(0, 2, count),
            "v": 1.0,
            "size": 1.0,
        }
    )
    fit = sb.fay_herriot("y ~ 1", areas, domain="area", variance="v")
    assert fit.aggregate(areas, by="region", size="size").estimates.height == 5000
    # With equal variances the mean of the estimates is the mean of the direct ones, whose variance is 1 / m.
    assert fit.aggregate(areas, size="size").estimates["mse"][0] == pytest.approx(1 / count, rel=1e-3)
    with pytest.raises(sb.InputError, match="aggregate, differences and ranks"):
        fit.covariance()


@pytest.mark.parametrize(
    ("rule", "numbers", "failed"),
    [("drop", [1, 2, 4, 5], 2), ("keep", [0, 1, 2, 3, 4, 5], 2), ("redraw", [1, 2, 4, 5, 7, 8], 3)],
)
def test_the_rules_for_a_failed_replicate(rule, numbers, failed):
    def make(some):
        return Batch(np.array(some)[:, None], np.zeros((1, 1)), np.array(some) % 3 == 0)

    replicates = Replicates(make, 6, batch_size=4, on_failure=rule)
    assert np.concatenate([batch.errors for batch in replicates]).ravel().tolist() == numbers
    assert (replicates.used, replicates.failed) == (len(numbers), failed)
