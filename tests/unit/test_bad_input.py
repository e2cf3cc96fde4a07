"""Bad input is refused with its cause, its place and a remedy."""

import polars as pl
import pytest

import pysae_bridge as sb


def spoil(column, value):
    return pl.when(pl.col("area") == 103).then(pl.lit(value)).otherwise(pl.col(column)).alias(column)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"formula": "y ~ xx"}, "Did you mean 'x'"),
        (None, {"domain": "aera"}, "Did you mean 'area'"),
        (None, {"domain": None}, "domain must be the name of a column"),
        (None, {"weights": ["w"]}, "weights must be the name of a column"),
        (spoil("y", None), {}, r"'y' in .*area '103'.*missing='drop'"),
        (spoil("w", None), {"weights": "w"}, r"'w' in .*area '103'"),
        (spoil("y", "n/a"), {}, r"'y' must be numeric.*'n/a'.*area '103'"),
        (spoil("w", 0.0), {"weights": "w"}, r"weights='w' must be finite and positive.*area '103'"),
        (spoil("k", -1.0), {"variance_factor": "k"}, "variance_factor='k' must be finite and positive"),
        (spoil("y", -2.0), {"transform": "log"}, r"area '103'.*shift= above 2"),
        (spoil("y", -2.0), {"transform": "shifted_log", "shift": (1, 9)}, "plus the shift 1 is not positive"),
        (pl.col("x").mul(2).alias("z"), {}, "collinear.*'z'.*'x'"),
        (pl.lit(1).alias("area"), {"formula": "y ~ x"}, "1 areas.*area variance cannot be estimated"),
        (None, {"formula": "y ~ factor(area)"}, "12 areas.*12 parameters"),
        (pl.col("id").alias("area"), {}, "no variation within areas"),
        (pl.col("id").alias("village"), {"cluster": "village"}, "no variation within clusters"),
        (pl.lit(1).alias("village"), {"cluster": "village"}, "cannot be told apart"),
        (pl.lit(3.3).alias("y"), {}, "response is constant"),
        ((pl.col("x") / 3 + pl.col("area").sqrt()).alias("y"), {}, "exact function of the covariates"),
        (None, {"method": "rem"}, "Did you mean 'reml'"),
        (None, {"method": "pseudo_eblup"}, "give weights="),
        (None, {"transform": "boxcox"}, "Did you mean 'box_cox'"),
        (None, {"power": 0.5}, "belongs to transform="),
        (None, {"shift": 1}, "Give transform= too"),
        (None, {"transform": "dual", "power": -1}, "power must be a number at least 0"),
        (None, {"transform": "box_cox", "power": (2, 1)}, r"interval \(low, high\)"),
        (None, {"area_effect": False}, "Give cluster= too"),
        (None, {"heteroscedasticity": "~ x", "method": "iwee"}, "has no model of the unit variance"),
        (None, {"method": "ell", "heteroscedasticity": "~ y"}, "covariates only"),
        (None, {"method": "ell", "variance_factor": "k"}, "no known variance factors"),
        (None, {"single_cluster": "adjust"}, "only enters the variance of method='survey_regression'"),
        (None, {"method": "survey_regression", "cluster": "village", "strata": "area"}, "101"),
    ],
)
def test_fit(tables, change, options, message):
    survey = tables.survey if change is None else tables.survey.with_columns(change)
    with pytest.raises(sb.InputError, match=message):
        sb.nested_error(**{"formula": "y ~ x + z", "data": survey, "domain": "area", **options})


def test_empty_and_tiny_tables(tables):
    with pytest.raises(sb.InputError, match="empty"):
        sb.nested_error("y ~ x", tables.survey.clear(), domain="area")
    with pytest.raises(sb.InputError, match="only 3 sampled units"):
        sb.nested_error("y ~ x", tables.survey.head(3), domain="area")


def test_dropping_rows_is_reported(tables):
    with pytest.warns(sb.DataWarning, match=r"Dropped \d+ of"):
        model = sb.nested_error(
            "y ~ x", tables.survey.with_columns(spoil("y", None)), domain="area", missing="drop"
        )
    assert model.facts["sampled areas"] == 11 and "Dropped" in model.warnings[0]
    assert not model.predict_means(tables.means()).estimates.filter(domain=103)["in_sample"].item()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda m: m.rename({"x": "mean_x"}), {}, r"no column 'x'.*columns=\{'x'"),
        (lambda m: m, {"columns": {"mean_x": "x"}}, "key 'mean_x'.*keys are the model's names"),
        (lambda m: m, {"columns": {"x": "xx"}}, "columns names the column 'xx'"),
        (lambda m: m, {"columns": ["x"]}, "must map"),
        (lambda m: m.rename({"area": "code"}), {}, "domain names the column 'area'"),
        (lambda m: m.with_columns(spoil("x", None)), {}, "missing in .*area '103'"),
        (lambda m: m.with_columns(spoil("N", 2)), {}, "smaller than the sample in .*area '103'"),
        (lambda m: m.with_columns(spoil("N", 0)), {}, "size='N' is 0 for '103'"),
        (lambda m: pl.concat([m, m[2]]), {}, "duplicate areas: '103'"),
        (
            lambda m: m.with_columns("0" + pl.col("area").cast(str).alias("area")).rename(
                {"literal": "code"}
            ),
            {"domain": "code"},
            "leading zeros",
        ),
        (lambda m: m.with_columns(pl.col("area") + 50), {"absent_domains": "fit_only"}, "No area"),
        (lambda m: m.clear(), {}, "empty"),
        (lambda m: m, {"indicators": "total", "size": None}, "needs the column of population sizes"),
        (lambda m: m, {"confidence": 95}, "confidence must be"),
    ],
)
def test_population(tables, change, options, message):
    with pytest.raises(sb.InputError, match=message):
        tables.fit().predict_means(change(tables.means()), **{"size": "N", **options})


def test_population_of_clusters(tables):
    model, villages = tables.fit(cluster="village"), tables.means({"cluster"})
    with pytest.raises(sb.InputError, match="one row per cluster"):
        model.predict_means(tables.means(), size="N")
    with pytest.raises(sb.InputError, match="duplicate clusters: '0'"):
        model.predict_means(pl.concat([villages, villages[0]]), size="N")
    with pytest.raises(sb.InputError, match=r"lacks 1 of the survey's clusters: '0', in the areas '101'"):
        model.predict_means(villages[1:], size="N")
    with pytest.raises(sb.InputError, match="at that level only"):
        model.variance_split(villages.with_columns(nation=1), size="N", domain="nation")


def test_means_under_a_transformation_are_refused(tables):
    with pytest.raises(sb.InputError, match=r"Use predict\(\) with a census"):
        tables.fit(transform="log").predict_means(tables.means())


@pytest.mark.filterwarnings("ignore:The estimated mean is negative")
def test_totals_given_as_means_and_contradictory_sizes_warn(tables):
    model, means = tables.fit(), tables.means()
    with pytest.warns(sb.DataWarning, match="mean of 'x' is far outside"):
        model.predict_means(means.with_columns(pl.col("x") * pl.col("N")))
    with pytest.warns(sb.DataWarning, match="'101' are sampled in full"):
        model.predict_means(means.with_columns(N=pl.when(area=101).then(1).otherwise("N")), size="N")


def test_a_power_that_rounds_the_response_away_is_named(tables):
    with pytest.raises(sb.InputError, match=r"'box_cox' .* varies only by rounding"):
        tables.fit("I(1e4 * income) ~ x", transform="box_cox", power=-5)


def test_clusters_that_may_cross_areas_are_flagged_in_a_sandwich(make_tables):
    options = {"method": "survey_regression", "cluster": "village"}
    with pytest.warns(sb.DataWarning, match="'0', '1', '2' of cluster='village' occur in several areas"):
        make_tables(area_sd=0).fit(**options)
    with pytest.warns(sb.DataWarning, match="Only one cluster"):
        stratified = make_tables(area_sd=0).fit(strata="area", single_cluster="adjust", **options)
    assert "several areas" not in str(stratified.warnings)
