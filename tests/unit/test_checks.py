"""A map warns of the faults that matter to it, and is quiet when its model is right."""

import warnings

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from tests.flexible.populations import LINE, world

OPTIONS = {"indicators": ["mean", "head_count", "gini"], "threshold": LINE, "seed": 1, "threads": 1}
QUICK = OPTIONS | {"draws": 2, "replicates": 10}


def p_values(tested):
    return dict(tested.select("test", "p_value").iter_rows())


@pytest.mark.parametrize(
    ("kind", "test", "words"),
    [
        ("skewed", "skewness", "not normal"),
        ("heavy", "kurtosis", "not normal"),
        ("unequal", "spread_by_area", "spread varies by area"),
        ("unequal", "spread_by_fitted", "with the fitted value"),
        ("curved", "curvature", "curved"),
        ("slopes", "slope_by_area", "slope .* differs by area"),
        ("clustered", "cluster_effects:village", "cluster='village'"),
        ("informative", "weights", "weights are related"),
    ],
)
def test_each_fault_is_found_and_withholds_its_rows(kind, test, words):
    place = world(kind)
    model = place.fit(transform="log")
    with pytest.warns(sb.ModelWarning, match=words):
        result = model.predict(place.census, **QUICK)
    assert p_values(model.diagnose())[test] == p_values(result.diagnose())[test] < 1e-3
    assert "publish" not in result.flags().filter(indicator="gini")["flag"]


def test_a_right_model_seldom_fails():
    alarms, small = 0, []
    for seed in range(30):
        place = world(seed=seed)
        with warnings.catch_warnings(action="ignore"):
            result = place.fit(transform="log").predict(
                place.census, levels=["area", "region", "national"], **QUICK
            )
        alarms += any(text.startswith("ModelWarning") for text in result.warnings)
        small += [
            p < 0.05 for test, p in p_values(result.diagnose()).items() if not test.startswith("direct")
        ]
    assert alarms <= 3
    assert 0.02 < np.mean(small) < 0.09


def test_a_fault_withholds_only_the_indicators_that_it_moves():
    place, rng = world(), np.random.default_rng(1)
    linear = (
        9000
        + 1000 * pl.col("x")
        + 300 * (pl.col("area") % 5)
        + 2000 * (rng.exponential(size=place.survey.height) - 1)
    )
    model = place.fit(place.survey.with_columns(y=linear))
    with pytest.warns(sb.ModelWarning, match="intervals of 'head_count'"):
        result = model.predict(place.census, **QUICK)
    assert (
        "mean" not in result._record.withheld and "publish" in result.flags().filter(indicator="mean")["flag"]
    )


@pytest.mark.parametrize("levels", [None, "national"])
def test_a_map_far_from_the_direct_estimate_says_so(levels, tmp_path):
    country = sb.example_data()
    formula = "income ~ age + education + employed + urban"
    model = sb.nested_error(formula, country.survey, domain="district", weights="weight")
    with pytest.warns(sb.ModelWarning, match=r"0\.12.*, and 0\.029\d* in the survey.*errors='flexible'"):
        result = model.predict(
            country.census, indicators="head_count", threshold=5000, levels=levels, replicates=20, seed=1
        )
    assert "publish" not in result.flags()["flag"]


def test_a_flexible_map_notices_a_census_that_is_not_the_surveys():
    place = world()
    with pytest.warns(sb.SaeWarning) as raised:
        result = place.flexible().predict(place.census.with_columns(pl.col("x") + 0.8), **OPTIONS)
    assert any(w.category is sb.ModelWarning and "mean the same" in str(w.message) for w in raised)
    assert "mean" in result._record.withheld


def test_clusters_and_weights_can_be_named():
    place = world("clustered")
    survey = place.survey.with_columns(ward=pl.col("village") % 8, w=1 / pl.col("y").sqrt()).drop("village")
    model = place.fit(survey, transform="log", weights=None)
    assert not any(test.startswith(("cluster", "weights")) for test in model.diagnose()["test"])
    found = p_values(model.diagnose(cluster="ward", weights="w"))
    assert max(found["cluster_effects:ward"], found["weights"]) < 1e-6
    with pytest.raises(sb.InputError, match="Did you mean 'ward'"):
        model.diagnose(cluster="wart")


def test_direct_estimates_keep_the_design_when_the_census_has_no_clusters():
    place = world("clustered")
    design = {"weights": "w", "strata": "area", "cluster": "village"}
    model = place.fit(transform="log", **design)
    options = OPTIONS | {"levels": "region", "draws": 20, "replicates": 0}
    with pytest.warns(sb.DataWarning, match="no column 'village'"):
        result = model.predict(place.census.drop("village"), **options)
    direct = sb.direct(
        "y", place.survey, domain="region", indicators=OPTIONS["indicators"], threshold=LINE, **design
    )
    np.testing.assert_allclose(result.details["direct_variance"], direct.estimates["mse"], rtol=1e-9)
    # Without the clusters' variance the Gini coefficients would be a tenth lower.
    whole = model.predict(place.census, **options).estimates["estimate"]
    np.testing.assert_allclose(result.estimates["estimate"][2::3], whole[2::3], rtol=0.025)
    with pytest.raises(sb.InputError, match="village"):
        model.predict(place.census.drop("village"), cluster="village", **options)


def test_each_outcome_of_a_multivariate_fit_is_tested():
    survey = world("clustered").survey.with_columns(
        logs=pl.col("y").log(), noise=np.random.default_rng(1).normal(size=612)
    )
    found = p_values(
        sb.multivariate_nested_error(
            ["y ~ x", "logs ~ x + z", "noise ~ x"], survey.reverse(), domain="area"
        ).diagnose()
    )
    assert max(found["skewness:y"], found["cluster_effects:village:logs"]) < 1e-6
    assert min(p for test, p in found.items() if test.endswith(":noise")) > 0.005


def test_a_logistic_fit_is_tested():
    survey = world("curved", per_area=50).survey.with_columns(rich=(pl.col("y") > 12_000).cast(int)).reverse()
    straight, curved = (
        p_values(sb.logistic_mixed(f"rich ~ z + {x}", survey, domain="area").diagnose())
        for x in ("x", "poly(x, 2)")
    )
    assert straight["curvature"] < 1e-4 < 0.01 < curved["curvature"] and "skewness" not in straight
