"""Smoothing variances, benchmarking and choosing terms."""

import dataclasses

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb
from tests.area.tables import areas, changed, column, fit

TABLE = areas()
COLUMNS = {"domain": "area", "estimate": "y", "variance": "v", "sample_size": "n"}
SIZES = {"population": TABLE.reverse(), "size": "size"}
REGIONS = {"north": 12.5, "south": 11.5, "west": 12.0}
RESULT = fit(TABLE)


def regional_means(result, table=TABLE):
    joined = result.estimates.join(table.select("size", "region", domain="area"), on="domain")
    mean = (pl.col("estimate") * pl.col("size")).sum() / pl.col("size").sum()
    return dict(joined.group_by("region").agg(mean).rows())


def stacked(**parts):
    """One result with several indicators."""
    tables = [part.estimates.with_columns(indicator=pl.lit(name)) for name, part in parts.items()]
    return sb.Result(title="Map", estimates=pl.concat(tables).sort("domain", maintain_order=True))


def test_smoothing_recovers_a_variance_function_and_fills_the_gaps():
    table = areas(2000)
    noisy = table.with_columns(pl.col("v") * np.random.default_rng(1).chisquare(5, 2000) / 5)
    result = sb.smooth_variances(changed(changed(noisy, "v", 0, 0.0), "v", 1, None).reverse(), **COLUMNS)
    sampled = column(result, "in_sample")
    assert_allclose(column(result, "mse")[sampled], table["v"].filter(sampled), rtol=0.06)
    assert np.nansum(column(result, "mse")[2:]) == pytest.approx(
        np.nansum(column(result, "raw_variance")[2:])
    )
    assert result.estimates["mse"][4] is None
    assert fit(table, variance=None, direct=result).variance_components["area"] == pytest.approx(1, abs=0.15)


def test_smoothing_can_keep_the_usable_variances():
    table = changed(changed(TABLE, "v", 0, 0.0), "v", 1, 1e-33).with_columns(pl.col("v") * pl.col("b"))
    result = sb.smooth_variances(table, replace="unusable", **COLUMNS)
    assert_allclose(column(result, "mse")[2:], column(result, "raw_variance")[2:])
    assert column(result, "mse")[:2].min() > 0.1


@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
def test_each_indicator_of_a_result_is_smoothed_on_its_own():
    country = sb.example_data()
    options = {"domain": "district", "weights": "weight", "threshold": country.poverty_line}
    both = sb.smooth_variances(
        sb.direct("income", country.survey, indicators=["mean", "head_count"], **options)
    )
    alone = sb.smooth_variances(sb.direct("income", country.survey, indicators="head_count", **options))
    assert both.estimates.filter(indicator="head_count").equals(alone.estimates)
    assert alone.estimates["lower"].min() == 0 < alone.estimates["mse"].min()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed(TABLE, "v", 3, -1.0), {}, "non-negative.*A0003"),
        (TABLE.with_columns(v=0.0), {}, "nothing to smooth"),
        (TABLE, {"formula": "v ~ n"}, "no left side"),
        (TABLE, {"variance": None}, "name its columns"),
        (RESULT, {}, "data is a result"),
    ],
)
def test_smoothing_refuses_bad_input(table, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.smooth_variances(table, **COLUMNS | options)


@pytest.mark.parametrize("method", ["ratio", "difference", "mse_weighted"])
def test_benchmarking_meets_each_regional_target_in_the_stated_way(method):
    result = sb.benchmark(RESULT, REGIONS, region="region", method=method, **SIZES)
    assert regional_means(result) == pytest.approx(REGIONS)
    spread = {"ratio": column(RESULT, "estimate"), "difference": 1, "mse_weighted": column(RESULT, "mse")}[
        method
    ]
    assert np.ptp((column(result, "adjustment") / spread)[::3]) < 1e-12
    assert result.coefficients.equals(RESULT.coefficients)


def test_the_result_says_whether_its_mse_covers_the_adjustment():
    covered, bare = (sb.benchmark(RESULT, 12.8, mse=mse, **SIZES) for mse in ("adjusted", "unchanged"))
    assert_allclose(column(covered, "mse"), column(RESULT, "mse") + column(covered, "adjustment") ** 2)
    assert_allclose(column(bare, "mse"), column(RESULT, "mse"))
    assert covered.facts["MSE covers the adjustment"].startswith("yes")
    assert bare.facts["MSE covers the adjustment"] == "no"
    for result in (covered, bare):
        assert_allclose(
            column(result, "upper") - column(result, "estimate"), 1.959964 * np.sqrt(column(result, "mse"))
        )


def test_means_can_meet_a_total_and_totals_need_no_sizes():
    total = 12.2 * TABLE["size"].sum()
    assert_allclose(
        column(sb.benchmark(RESULT, total, totals=True, **SIZES), "estimate"),
        column(sb.benchmark(RESULT, 12.2, **SIZES), "estimate"),
    )
    assert sb.benchmark(stacked(total=RESULT), 500).estimates["estimate"].sum() == pytest.approx(500)


def test_only_indicators_with_a_target_move_and_rates_stay_in_range():
    rates = fit(TABLE, "rate ~ x", variance="rate_v", transform="arcsine")
    several = stacked(mean=RESULT, head_count=rates, gini=rates)
    with pytest.warns(sb.EstimateWarning) as raised:
        result = sb.benchmark(several, {"head_count": 0.1}, domain="area", method="difference", **SIZES)
    assert ["far from" in str(raised[0].message), "edge of its range" in str(raised[1].message)] == [
        True,
        True,
    ]
    moved = result.estimates.filter(indicator="head_count")
    assert np.average(moved["estimate"], weights=TABLE["size"]) == pytest.approx(0.1)
    assert moved["estimate"].min() == moved["lower"].min() == 0
    assert result.estimates.filter(indicator="gini").equals(several.estimates.filter(indicator="gini"))
    for target, message in [
        ({"gini": 0.3}, "no weighted mean"),
        (12, "indicators="),
        ({"head_count": 25}, "cannot be met"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            sb.benchmark(several, target, domain="area", **SIZES)


@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
def test_a_poverty_map_takes_its_targets_from_direct_estimates():
    country = sb.example_data()
    wanted = {"indicators": ["mean", "head_count"], "threshold": country.poverty_line}
    model = sb.nested_error(
        "income ~ education + employed", country.survey, domain="district", transform="log"
    )
    poverty_map = model.predict(country.census, replicates=0, **wanted)
    targets = sb.direct("income", country.survey, domain="region", weights="weight", **wanted)
    result = sb.benchmark(
        poverty_map,
        targets,
        population=country.districts,
        domain="district",
        size="households",
        region="region",
    )
    table = country.districts.rename({"district": "area", "households": "size"})
    for name in wanted["indicators"]:
        part = dataclasses.replace(result, estimates=result.estimates.filter(indicator=name))
        expected = dict(targets.estimates.filter(indicator=name).select("domain", "estimate").rows())
        assert regional_means(part, table) == pytest.approx(expected)


def test_panels_and_levels():
    def extended(name):
        parts = [RESULT.estimates.with_columns(pl.lit(value).alias(name)) for value in ("a", "b")]
        return sb.Result(title="Two", estimates=pl.concat(parts))

    targets = {"period": ["b", "a"], "target": [12.5, 11.5]}
    panel = sb.benchmark(extended("period"), targets, domain="area", **SIZES).estimates
    assert np.average(panel.filter(period="b")["estimate"], weights=TABLE["size"]) == pytest.approx(12.5)
    assert sb.benchmark(extended("level"), 12, domain="area", level="b", **SIZES).estimates.height == 40
    for name, message in (("period", "each period"), ("level", "level=")):
        with pytest.raises(sb.InputError, match=message):
            sb.benchmark(extended(name), 12, domain="area", **SIZES)


@pytest.mark.parametrize(
    ("result", "target", "options", "message"),
    [
        (RESULT, {"north": 12, "south": 12}, {"region": "region"}, "lacks 1 .*'west'"),
        (RESULT, REGIONS | {"east": 1}, {"region": "region"}, "No area .* 'east'"),
        (RESULT, REGIONS, {}, "pass region="),
        (RESULT, 12, {"region": "region"}, "each region"),
        (RESULT, float("nan"), {}, "target must be a number"),
        (RESULT, 12, {"size": None}, "size="),
        (RESULT, 12, {"population": TABLE.head(30)}, "population lacks 10"),
        (fit(TABLE.head(30)), 12, {}, "no estimate for 10 areas"),
        (fit(TABLE, mse=None), 12, {"method": "mse_weighted"}, "needs the MSE"),
        (fit(TABLE.with_columns(pl.col("y") - 12)), 1, {}, "one sign"),
    ],
)
def test_benchmarking_refuses_bad_input(result, target, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.benchmark(result, target, **SIZES | options)


def test_benchmarking_names_the_rows_without_an_estimate():
    with pytest.warns(sb.EstimateWarning, match="no direct estimate"):
        smoothed = sb.smooth_variances(TABLE, **COLUMNS)
    with pytest.raises(sb.InputError, match=r"no estimate in .*A0004"):
        sb.benchmark(smoothed, 12, **SIZES)


@pytest.mark.parametrize("direction", ["both", "backward", "forward"])
def test_stepwise_finds_the_true_terms_and_refits_as_asked(direction):
    table = areas(200)
    options = {"domain": "area", "variance": "v", "criterion": "bic", "direction": direction}
    result = sb.stepwise("y ~ x * z + region", table, mse="pretest", **options)
    assert result.formula == "y ~ x"
    assert result.estimates.equals(fit(table, mse="pretest").estimates)
    assert result.steps["criterion"][-1] == pytest.approx(fit(table, method="ml").diagnostics["bic"])
    assert result.steps["criterion"].is_sorted(descending=True)
    assert sb.stepwise("y ~ x * z + region", table, keep="z:x", **options).formula == "y ~ x + z + x:z"


def test_stepwise_compares_all_models_on_the_same_areas():
    direct = sb.smooth_variances(TABLE, **COLUMNS)
    with pytest.warns(sb.DataWarning, match="Dropped 1"):
        result = sb.stepwise(
            "~ x + z",
            changed(TABLE, "z", 0, None),
            domain="area",
            direct=direct,
            missing="drop",
            criterion="kicb2",
            replicates=20,
            seed=1,
        )
    assert (result.formula, result.estimates.height) == ("~ x", 39)


def test_totals_of_one_of_several_outcomes_add_up_plainly():
    result = sb.Result(title="Totals", estimates=RESULT.estimates.with_columns(indicator=pl.lit("total:y")))
    assert sb.benchmark(result, 500).estimates["estimate"].sum() == pytest.approx(500)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"variance": "v"}, "needs domain="), ({"domain": "area", "varianc": "v"}, "Did you mean 'variance'")],
)
def test_stepwise_names_a_wrong_option(options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.stepwise("y ~ x", TABLE, **options)
