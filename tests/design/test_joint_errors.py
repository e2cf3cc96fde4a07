"""The covariances of design-based estimates, against identities and known truth."""

import numpy as np
import polars as pl
import pytest
from scipy.sparse import eye_array

import pysae_bridge as sb
from pysae_native.design import score_matrix

DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
pytestmark = pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")


def raw(result):
    """The covariance as the source gives it, before its rows are scaled to the published MSEs."""
    return result._record.errors.covariance(eye_array(result.estimates.height, format="csr"))


def results(survey, units):
    known = {"domain": "domain", "population": units, **DESIGN}
    raked = sb.calibrate(
        "~ group + x", survey, weights="w", population=units, domain="region", method="raking"
    )
    stages = {"domain": "domain", "strata": "stratum", "cluster": "psu", "fpc": ["psus", "units"]}
    yield sb.direct("y", survey, indicators=["total", "gini", "head_count", "median"], **stages)
    yield sb.direct(
        "y", survey, domain="group", indicators=["mean", "poverty_gap"], **{**DESIGN, "weights": raked}
    )
    yield sb.direct(
        "y", survey, domain="domain", indicators=["mean", "gini"], mse="bootstrap", seed=1, **DESIGN
    )
    for method in ("domain", "calibrated", "modified", "are"):
        yield sb.greg("y ~ x", survey, method=method, indicators=["mean", "total"], **known)


def test_the_diagonal_is_the_published_variance(survey, units):
    for result in results(survey, units):
        np.testing.assert_allclose(np.diag(raw(result)), result.estimates["mse"], rtol=1e-8)


@pytest.mark.parametrize("calibrated", [False, True])
def test_totals_add_up_to_the_variance_of_the_whole(survey, units, calibrated):
    weights = sb.calibrate("~ group + x", survey, weights="w", population=units) if calibrated else "w"
    options = {**DESIGN, "weights": weights, "indicators": "total", "intervals": "t"}
    parts, whole = sb.direct("y", survey, domain="domain", **options), sb.direct("y", survey, **options)
    assert parts.aggregate(by=None).estimates.row(0)[2:7] == pytest.approx(whole.estimates.row(0)[2:7])


@pytest.mark.parametrize("few_rows", [True, False])
def test_draws_have_the_covariance(survey, units, monkeypatch, few_rows):
    if not few_rows:
        monkeypatch.setattr(score_matrix, "CHUNK_VALUES", 0)
    data = survey.with_columns(
        stratum=pl.when(pl.col("psu") == survey["psu"][0]).then(9).otherwise("stratum")
    )
    weights = sb.calibrate("~ x", data, weights="w", population=units)
    result = sb.direct(
        "y",
        data,
        domain="group",
        indicators="total",
        single_cluster="adjust",
        **{**DESIGN, "weights": weights},
    )
    draws = np.concatenate(list(result._record.errors.draw(20_000, np.random.default_rng(1))))
    np.testing.assert_allclose(np.cov(draws.T), raw(result), atol=0.03 * raw(result).max())


def test_a_bootstrapped_indicator_is_correlated_with_a_linearised_one(survey):
    own = {"own": lambda y, weights: weights @ y / weights.sum()}
    result = sb.direct("y", survey, domain="region", indicators=["mean", own], seed=1, **DESIGN)
    matrix = result.covariance()
    assert matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1]) > 0.98
    np.testing.assert_allclose(
        result.covariance(indicators="mean"), sb.direct("y", survey, domain="region", **DESIGN).covariance()
    )


def test_many_domains_need_no_square_matrix():
    rng = np.random.default_rng(2)
    data = {"d": np.arange(150_000) // 3, "y": rng.normal(size=150_000), "w": np.full(150_000, 5.0)}
    result = sb.direct("y", data, domain="d", weights="w", indicators="total")
    assert result.aggregate(by=None).estimates["mse"][0] == pytest.approx(
        25 * 150_000 * data["y"].var(ddof=1)
    )


def test_the_biases_of_synthetic_estimates_cancel_in_the_nation(survey, units):
    synthetic = sb.synthetic("y ~ 1", survey, domain="domain", population=units, **DESIGN)
    np.testing.assert_allclose(np.diag(raw(synthetic)), synthetic.estimates["mse"], rtol=1e-3)
    assert synthetic.estimates["mse"].mean() > 3 * synthetic.details["variance"].mean()
    whole = sb.direct("y", survey, **DESIGN).estimates["mse"][0]
    assert synthetic.aggregate(by=None).estimates["mse"][0] == pytest.approx(whole, rel=1e-3)


def test_the_census_weight_follows_each_areas_bias(survey, units):
    known = {"domain": "domain", "population": units, **DESIGN}
    direct, synthetic = sb.direct("y", survey, **known), sb.synthetic("y ~ x", survey, **known)
    result = sb.composite(direct, synthetic, method="census", census=units)
    line = np.polyval(np.polyfit(units["x"], units["y"], 1), units["x"].to_numpy())
    truth = (
        units.with_columns(e=line - units["y"])
        .group_by("domain")
        .agg(pl.col("e").mean(), pl.col("y").var())
        .sort("domain")
    )
    weight = result.details["shrinkage"].to_numpy()
    # The odds of the weight are (bias² + variance + change) over a multiple of S² / n.
    scaled = weight / (1 - weight) * (truth["y"] / direct.estimates["n"]).to_numpy()
    assert np.corrcoef(scaled, truth["e"] ** 2 + synthetic.details["variance"])[0, 1] == pytest.approx(1)
    assert np.linalg.eigvalsh(result.covariance()).min() > 0
    with pytest.raises(sb.InputError, match="cannot be fitted to census"):
        sb.composite(direct, synthetic, method="census", census=units.drop("y"))


def test_bootstrapped_outcomes_share_their_resamples_and_keep_their_own_variances(survey):
    survey = survey.with_columns(z=pl.col("y") * np.random.default_rng(0).uniform(0.95, 1.05, survey.height))
    options = {"indicators": "gini", "mse": "bootstrap", "seed": 1, **DESIGN}
    both = sb.direct(["y", "z"], survey, **options)
    linearised = sb.direct(["y", "z"], survey, indicators="gini", **DESIGN)

    found, expected = (c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]) for c in (both.covariance(), raw(linearised)))
    # From 200 replicates, a correlation above 0.9 has a standard error below 0.014.
    assert expected > 0.9 and found == pytest.approx(expected, abs=0.04)
    assert both.estimates["mse"][1] == sb.direct("z", survey, **options).estimates["mse"][0]
