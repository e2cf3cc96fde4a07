"""The chain from a survey: direct estimates, smoothing, the model and benchmarking."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb
from tests.area.tables import column

AREAS = pl.DataFrame({"area": np.arange(40), "x": np.random.default_rng(0).normal(size=40)})


@pytest.fixture(scope="module")
def survey():
    """Skewed amounts in 40 areas, which are the strata. Area 0 is wholly sampled."""
    rng = np.random.default_rng(1)
    n = rng.integers(10, 40, 40)
    area = np.repeat(np.arange(40), n)
    level = np.exp(5 + 0.3 * AREAS["x"].to_numpy() + rng.normal(0, 0.2, 40))
    y = level[area] * rng.lognormal(0, 0.8, area.size)
    size = np.where(area == 0, n[0], 1000)
    return pl.DataFrame({"area": area, "y": y, "low": y < 60, "most": y > 25, "N": size})


def direct(survey, y="y", **options):
    return sb.direct(y, survey, domain="area", strata="area", fpc="N", **options)


def model(result, **options):
    return sb.fay_herriot("~ x", AREAS, domain="area", direct=result, **options)


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"mse": "bootstrap", "replicates": 5}])
def test_a_wholly_sampled_area_keeps_its_value(survey, options):
    smoothed = sb.smooth_variances(direct(survey), formula="~ log(n) + log(estimate)")
    assert smoothed.estimates["mse"][0] == 0
    fit, own = model(smoothed, **options), survey.filter(area=0)["y"]
    row = fit.estimates.row(0, named=True)
    assert [row["estimate"], row["lower"], row["upper"]] == pytest.approx([own.mean()] * 3)
    assert (row["mse"], row["n"], row["in_sample"]) == (0, len(own), True)
    assert fit.details["shrinkage"][0] == 1
    assert fit.facts["unsampled areas"] == 0
    assert (column(fit, "mse")[1:] > 0).all()


def test_longford_keeps_a_wholly_sampled_area_without_known_sizes(survey):
    composed = sb.composite(direct(survey), method="longford")
    assert (composed.details["shrinkage"][0], composed.estimates["mse"][0]) == (1, 0)


def test_estimates_that_have_borrowed_strength_are_not_taken_as_direct(survey):
    own = direct(survey)
    sizes = survey.select("area", "N").unique()
    synthetic = sb.synthetic(
        "y ~ 1", survey, domain="area", population=sizes, size="N", strata="area", fpc="N"
    )
    for result in (model(own), synthetic, sb.composite(own, synthetic)):
        for use in (model, sb.smooth_variances):
            with pytest.raises(sb.InputError, match=f"must be a result of direct.*{result.title}"):
                use(result)


def test_smoothing_must_suit_the_transform_and_the_indicator(survey):
    own = direct(survey)
    with pytest.warns(sb.EstimateWarning, match=r"without regard to the estimates.*log\(estimate\)"):
        model(sb.smooth_variances(own), transform="log")
    suited = sb.smooth_variances(own, formula="~ log(n) + log(estimate)")
    assert not model(suited, transform="log").warnings
    totals = direct(survey, indicators="total")
    with pytest.warns(sb.EstimateWarning, match="grows with its area's size"):
        sb.smooth_variances(totals)
    assert not sb.smooth_variances(totals, formula="~ log(n) + log(estimate)").warnings


def test_variances_that_follow_their_estimates_are_diagnosed(survey):
    def p_value(result):
        return model(result).diagnose().filter(test="variance_dependence")["p_value"].item()

    assert p_value(direct(survey)) < 0.001 < 0.05 < p_value(sb.smooth_variances(direct(survey)))


@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
def test_rates_stay_below_one_on_the_log_scale_and_few_cases_are_named_on_the_logit(survey):
    most = sb.smooth_variances(direct(survey, "most"), replace="unusable")
    assert column(model(most, transform="log"), "upper").max() == 1
    logit = model(direct(survey, "low"), transform=sb.Transform("logit", extremes="adjust"))
    assert any("fewer than 5 cases" in warning for warning in logit.warnings)


@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
def test_a_composite_rate_is_benchmarked_within_its_range(survey):
    composed = sb.composite(direct(survey, "most"), method="longford")
    sizes = AREAS.with_columns(N=1)
    moved = sb.benchmark(composed, 0.999, population=sizes, size="N", method="difference")
    assert column(moved, "estimate").max() == 1
    assert column(moved, "estimate").mean() == pytest.approx(0.999)


def test_a_census_gives_the_sizes_and_the_regions(survey):
    fit, targets = model(direct(survey)), {0: 200.0, 1: 210.0}
    counts = AREAS.select("area", region=pl.col("area") % 2, N=50 + pl.col("area"))
    census = counts[np.repeat(np.arange(40), counts["N"])].drop("N").reverse()
    assert_allclose(
        column(sb.benchmark(fit, targets, population=census, region="region"), "estimate"),
        column(sb.benchmark(fit, targets, population=counts, size="N", region="region"), "estimate"),
    )
    with pytest.raises(sb.InputError, match="each row of population is one unit"):
        sb.benchmark(fit, 200, population=pl.concat([counts, counts]))
    with pytest.raises(sb.InputError, match="takes several values"):
        sb.benchmark(fit, targets, population=census.with_row_index("row"), region="row")


def test_direct_totals_need_no_sizes(survey):
    assert column(sb.benchmark(direct(survey, indicators="total"), 8e6), "estimate").sum() == pytest.approx(
        8e6
    )


@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
def test_a_target_with_another_poverty_line_is_named(survey):
    def warned(line):
        target = sb.direct("y", survey, indicators="head_count", threshold=line)
        result = direct(survey, indicators="head_count", threshold=100)
        moved = sb.benchmark(result, target, population=AREAS.with_columns(N=1), size="N")
        return any("poverty line 100, but the target has 95" in warning for warning in moved.warnings)

    assert warned(95) and not warned(100)
