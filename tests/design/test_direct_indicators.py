import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_native.design.indicators import Line, linearised, point_estimates
from pysae_native.design.sample import make_design
from pysae_native.design.variance import Domains
from pysae_native.indicators.definitions import NAMES, Indicator

DESIGN = {"domain": "domain", "weights": "w", "strata": "stratum", "cluster": "psu"}


@pytest.mark.parametrize("name", ["head_count", "poverty_severity", "gini", "theil", "mean_log_deviation"])
def test_scores_are_the_derivatives_with_respect_to_the_weights(name):
    rng = np.random.default_rng(0)
    y, weights, domain = rng.lognormal(size=40).round(1) + 0.1, rng.uniform(1, 4, 40), np.arange(40) % 2
    domains = Domains(make_design(weights, clusters=[np.arange(40) // 4]), domain, 2)

    def estimate(k, step):
        changed = weights * np.where(np.arange(40) == k, 1 + step, 1)
        return point_estimates(y, changed, domain, 2, [Indicator(name)], Line(1.05))[domain[k], 0]

    scores = np.array([(estimate(k, 1e-5) - estimate(k, -1e-5)) / 2e-5 for k in range(40)])

    (found,) = linearised(domains, y, [Indicator(name)], Line(1.05))
    np.testing.assert_allclose(found.variance, domains.variance(scores), rtol=1e-6)


def test_variances_match_those_over_repeated_samples():
    """With a line from the median, whose own error lowers the variance of the large domain's rate."""
    rng = np.random.default_rng(1)
    indicators, n = [Indicator(name) for name in NAMES], 1500
    domain = (np.arange(n) % 4 == 0).astype(np.intp)
    domains = Domains(make_design(rng.uniform(1, 3, n)), domain, 2)
    runs = [
        linearised(domains, rng.lognormal(-0.2 * domain, 0.5), indicators, Line(share=0.8))
        for _ in range(500)
    ]

    estimates = np.array([[part.estimate for part in run] for run in runs])
    variances = np.array([[part.variance for part in run] for run in runs])
    # A standard deviation from 500 runs has a relative error of 3.2%; 26 are compared.
    np.testing.assert_allclose(np.sqrt(variances.mean(axis=0)), estimates.std(axis=0), rtol=0.11)
    known = linearised(domains, rng.lognormal(-0.2 * domain, 0.5), indicators, Line(0.76))
    assert known[1].variance[0] > 1.3 * variances[:, 1, 0].mean()


def test_a_line_may_be_a_number_a_column_or_a_share(survey):
    median = sb.direct("y", survey, weights="w", indicators="median").estimates["estimate"][0]
    data = survey.with_columns(line=0.5 * median)
    number, column, share = (
        sb.direct("y", data, **DESIGN, indicators="poverty_gap", threshold=line)
        for line in (0.5 * median, "line", sb.MedianShare(0.5))
    )

    assert_frame_equal(number.estimates, column.estimates)
    np.testing.assert_allclose(share.estimates["estimate"], number.estimates["estimate"])
    assert share.facts["threshold"] == 0.5 * median


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_function_gets_a_bootstrap_variance(survey, units, calibrated):
    weights = (
        sb.calibrate("~ x", survey, weights="w", population=units, method="raking") if calibrated else "w"
    )
    own = {"own": lambda y, weights: y @ weights / weights.sum()}
    options = {**DESIGN, "domain": None, "weights": weights, "fpc": ["psus", "units"]}
    table = sb.direct("y", survey, **options, indicators=["mean", own], replicates=600, seed=1).estimates

    assert table["estimate"][1] == pytest.approx(table["estimate"][0])
    # Three standard errors of a variance from 600 replicates.
    assert table["mse"][1] == pytest.approx(table["mse"][0], rel=0.18)


def test_a_function_without_weights_sees_repeated_units(simple, survey):
    table = sb.direct("y", simple, indicators=["mean", {"own": np.sum}], replicates=600, seed=1).estimates
    assert table["mse"][1] == pytest.approx(300**2 * table["mse"][0], rel=0.18)

    with pytest.warns(sb.DataWarning, match="'own' takes none"):
        sb.direct("y", survey, **DESIGN, indicators={"own": np.mean}, replicates=0)


def test_a_seed_repeats_the_bootstrap_in_any_row_order(simple):
    options = {"domain": "region", "indicators": "gini", "mse": "bootstrap", "replicates": 20}
    first = sb.direct("y", simple, **options)
    again = sb.direct("y", simple.reverse(), **options, seed=first.facts["seed"])

    assert_frame_equal(first.estimates, again.estimates)
    skipped = sb.direct("y", simple, **{**options, "replicates": 0})
    assert skipped.estimates["mse"].null_count() == 2
    assert skipped.warnings == ()


def test_an_undefined_indicator_is_named_and_harms_no_other_domain(survey):
    data = survey.with_columns(y=pl.when(domain="B").then(0.0).otherwise("y"))
    options = {**DESIGN, "indicators": ["gini", "mean_log_deviation", "quintile_share"]}
    with pytest.warns(sb.EstimateWarning, match="does not define .* in 1 area .'B'"):
        table = sb.direct("y", data, **options).estimates

    others = pl.col("domain") != "B"
    assert_frame_equal(table.filter(others), sb.direct("y", survey, **options).estimates.filter(others))
