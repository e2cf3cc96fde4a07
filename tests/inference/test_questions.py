"""Aggregates, differences, change, ranks and exceedance: their tables, identities and refusals."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import pysae_bridge as sb
from examples.joint_errors_study import TABLE
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import estimate_table
from pysae_native.replicates.joint import FactorErrors, ReplicateErrors


def made(estimate, mse, errors=None, limits=(-np.inf, np.inf)):
    estimate, mse = np.asarray(estimate, float), np.broadcast_to(mse, len(estimate)).astype(float)
    labels, sampled = pl.Series(np.arange(estimate.size)), np.ones(estimate.size, bool)
    table = estimate_table(labels, "rate", estimate, mse, None, sampled, limits=limits, explained=True)
    return sb.Result(
        title="Made",
        estimates=table,
        _record=ResultRecord(errors=errors or FactorErrors(mse**0.5), limits={"rate": limits}),
    )


def test_an_aggregate_is_the_weighted_mean_with_the_quadratic_form_as_its_mse(fit, country):
    shuffled = country.districts.sample(fraction=1, shuffle=True, seed=1)
    found = fit.aggregate(shuffled, by="region", size="households", totals=True).estimates
    assert found.select("domain", "indicator").rows()[:2] == [("Centre", "mean"), ("Centre", "total")]
    for region, indicator, estimate, mse in found.select("domain", "indicator", "estimate", "mse").rows():
        weights = (country.districts["households"] * (country.districts["region"] == region)).to_numpy()
        weights = weights / (weights.sum() if indicator == "mean" else 1)
        assert (estimate, mse) == pytest.approx(
            (weights @ fit.estimates["estimate"].to_numpy(), weights @ fit.covariance() @ weights)
        )
    assert found.filter(indicator="mean")["n"].sum() == country.survey.height


def test_aggregating_twice_or_from_units_gives_the_same_whole(fit, country):
    whole = fit.aggregate(country.districts, size="households").estimates
    assert whole["domain"].to_list() == ["all"]
    assert_frame_equal(fit.aggregate(country.census).estimates, whole)
    districts = country.districts.with_columns(large=pl.col("households") > 500)
    crossed = fit.aggregate(districts, by=["region", "large"], size="households")
    assert crossed.estimates.select("domain", "region", "large").row(0) == ("Centre / FALSE", "Centre", False)
    assert_frame_equal(crossed.aggregate(by="region").aggregate().estimates, whole)
    by_label = crossed.differences([("Centre / TRUE", "East / FALSE")])
    assert_frame_equal(crossed.differences([(("Centre", True), ("East", False))]), by_label)


def test_a_map_aggregates_to_its_own_upper_levels(poverty):
    indicators = ["head_count", "total:head_count"]
    for by, level in (("region", "region"), (None, "national")):
        own = poverty.estimates.filter(pl.col("indicator").is_in(indicators), level=level)
        found = poverty.aggregate(by=by, indicators=indicators).estimates
        np.testing.assert_allclose(
            found.select("estimate", "mse", "n"), own.select("estimate", "mse", "n"), rtol=1e-5
        )


def test_a_map_of_persons_is_not_quietly_weighted_by_households(poverty, country):
    with pytest.warns(sb.DataWarning, match="counts persons"):
        poverty.aggregate(country.districts, size="households", indicators="head_count")


@pytest.mark.parametrize("scale", [1e-5, 3.0])
@pytest.mark.parametrize("persons", [False, True])
def test_rescaled_sizes_are_known_by_their_pattern(poverty, country, scale, persons):
    sizes = country.census.group_by("district").agg(size=scale * (pl.sum("members") if persons else pl.len()))
    with warnings.catch_warnings(action="ignore"):
        found = poverty.aggregate(sizes, size="size", indicators="head_count")
    assert any("count households" in each for each in found.warnings) != persons


def test_a_panel_takes_sizes_by_period_and_needs_every_area_in_each(family):
    panel = family("rao_yu")
    sizes = TABLE.join(pl.DataFrame({"year": range(5)}), how="cross").with_columns(
        size=1 + pl.col("area") * pl.col("year")
    )
    found = panel.aggregate(sizes.reverse(), size="size").estimates
    values, weights = (
        panel.estimates["estimate"].to_numpy().reshape(-1, 5),
        sizes["size"].to_numpy().reshape(-1, 5),
    )
    np.testing.assert_allclose(found["estimate"], np.average(values, 0, weights))
    assert found["period"].to_list() == list(range(5))
    areas = sizes.with_columns(y=panel.estimates["estimate"] + np.sin(np.arange(sizes.height)), v=1.0)[1:]
    with pytest.raises(sb.InputError, match="no row for the periods '0'"):
        sb.rao_yu("y ~ 1", areas, domain="area", period="year", variance="v").aggregate(TABLE, size="size")


def test_differences_come_in_the_order_given_with_their_tests(fit):
    found, covariance = fit.differences([("D03", "D01"), ("D01", "D02")]), fit.covariance()
    assert found.columns == ["first", "second", "indicator", "estimate", "mse", "lower", "upper", "p_value"]
    estimate, mse = (
        fit.estimates["estimate"][2] - fit.estimates["estimate"][0],
        covariance[0, 0] + covariance[2, 2] - 2 * covariance[0, 2],
    )
    assert found.row(0)[:2] == ("D03", "D01")
    expected = (
        estimate,
        mse,
        *stats.norm.interval(0.95, estimate, mse**0.5),
        2 * stats.norm.sf(abs(estimate) / mse**0.5),
    )
    assert found.row(0)[3:] == pytest.approx(expected)


def test_simultaneous_intervals_of_equal_independent_errors_are_tukeys():
    found = made(np.arange(8), 1.0).differences(simultaneous=True, seed=1)
    reach = stats.studentized_range.ppf(0.95, 8, np.inf)
    np.testing.assert_allclose(found["upper"] - found["estimate"], reach, rtol=0.015)
    assert found.height == 28
    assert found["p_value"][3] == pytest.approx(stats.studentized_range.sf(4, 8, np.inf), abs=0.01)


def test_a_posterior_gives_the_quantiles_of_its_own_draws():
    draws = np.random.default_rng(1).gamma(2.0, size=(3999, 2)) * [1, 0.1]
    result = made(draws.mean(axis=0), draws.var(axis=0), ReplicateErrors.of_posterior(draws))
    found, gaps = result.differences([(0, 1)]), np.sort(draws[:, 0] - draws[:, 1])
    assert found.select("lower", "upper", "p_value").row(0) == pytest.approx(
        (gaps[99], gaps[-100], 2 * np.mean(gaps < 0))
    )
    np.testing.assert_allclose(result.exceedance(1.0)["probability"], (draws > 1).mean(axis=0))
    np.testing.assert_allclose(
        np.sort(result.draws(3999, seed=1).filter(domain=0)["value"]), np.sort(draws[:, 0])
    )


def test_change_in_a_panel_uses_the_correlation_and_between_surveys_adds_the_errors(family):
    panel = family("rao_yu")
    found, covariance = panel.change(1, 2), panel.covariance()
    assert found.estimates["mse"][0] == pytest.approx(
        covariance[1, 1] + covariance[2, 2] - 2 * covariance[1, 2]
    )
    assert "period" not in found.estimates.columns
    options = {"by": "region", "size": "size"}
    columns = ["domain", "estimate", "mse"]
    assert_frame_equal(
        found.aggregate(TABLE, **options).estimates[columns],
        panel.aggregate(TABLE, **options).change(1, 2).estimates[columns],
    )
    before, after = family("fay_herriot"), family("fay_herriot", 2)
    between = sb.change(before, after)
    np.testing.assert_allclose(
        between.estimates["estimate"], after.estimates["estimate"] - before.estimates["estimate"]
    )
    np.testing.assert_allclose(between.covariance(), before.covariance() + after.covariance(), atol=1e-12)


def test_change_names_the_areas_that_only_one_side_has():
    with pytest.warns(sb.DataWarning, match="1 rows of after .*'2'"):
        assert sb.change(made([1, 2], 1.0), made([2, 4, 6], 1.0)).estimates["estimate"].to_list() == [1, 2]


def test_ranks_of_two_areas_follow_the_normal_difference():
    found = made([0.0, 1.0, 50.0], 1.0).ranks(share=0.3, draws=8000, seed=1)
    assert found.columns == [
        "domain",
        "indicator",
        "rank",
        "lower",
        "upper",
        "probability_lowest",
        "probability_highest",
    ]
    assert found.select("rank", "lower", "upper").rows() == [(1, 1, 2), (2, 1, 2), (3, 3, 3)]
    assert found["probability_lowest"][0] == pytest.approx(stats.norm.cdf(0.5**0.5), abs=0.015)
    assert found["probability_highest"].to_list() == [0, 0, 1]


def test_ranks_are_within_levels_seeded_and_fair_to_ties(poverty):
    found = poverty.ranks(indicators="head_count", draws=200, seed=3)
    assert found.equals(poverty.ranks(indicators="head_count", draws=200, seed=3))
    sums = found.group_by("level", maintain_order=True).agg(
        pl.col("rank").max(), pl.col("probability_highest").sum().round(9)
    )
    assert sums.rows() == [("district", 60, 12), ("region", 3, 1), ("national", 1, 1)]
    tied = made([0, 0, 0.5], [0, 0, 1e-4]).ranks(share=0.3, seed=1)
    assert tied["probability_lowest"][0] == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("limits", [(0, 1), (0, np.inf)])
def test_draws_near_the_end_of_the_range_keep_their_moments_and_agree_with_exceedance(limits):
    result = made([0.03, 0.5], 0.03**2, limits=limits)
    values = result.draws(40_000, seed=1)["value"].to_numpy().reshape(2, -1)
    assert values.min() > 0
    np.testing.assert_allclose(
        [values.mean(axis=1), values.std(axis=1)], [[0.03, 0.5], [0.03, 0.03]], rtol=0.04
    )
    for bar in (0.05, 0.52):
        np.testing.assert_allclose(
            result.exceedance(bar)["probability"], (values > bar).mean(axis=1), atol=0.008
        )


def test_a_row_without_an_mse_is_named_and_spoils_only_its_own_answers():
    result = made([1, 2, 3], [1, np.nan, 1])
    for answer, column, missing in [
        (lambda: result.ranks(seed=1), "rank", [False, True, False]),
        (lambda: result.exceedance(2), "probability", [False, True, False]),
        (lambda: result.differences(), "mse", [True, False, True]),
    ]:
        with pytest.warns(sb.EstimateWarning, match="area '1'"):
            assert answer()[column].is_null().to_list() == missing


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit, poverty: poverty.aggregate(by="region"), "'gini' of a region .*levels="),
        (lambda fit, poverty: fit.aggregate(), "population=.*size="),
        (lambda fit, poverty: fit.aggregate(by="region"), "column 'region' as population="),
        (lambda fit, poverty: made([1, 2], np.nan).ranks(), "no MSE"),
        (lambda fit, poverty: replace(fit, _record=ResultRecord()).draws(), "how the errors"),
        (lambda fit, poverty: fit.differences([("D01", "d02")]), "'d02'.*letter case"),
        (lambda fit, poverty: fit.differences(("D01", "D02")), "must list pairs"),
        (lambda fit, poverty: fit.differences([("D01", "D01")]), "with itself"),
        (lambda fit, poverty: fit.change(1, 2), "no periods"),
        (lambda fit, poverty: sb.change(fit, fit), "same result"),
        (lambda fit, poverty: fit.ranks(level="region"), "several levels"),
        (lambda fit, poverty: fit.ranks(share=20), "share must be"),
        (lambda fit, poverty: poverty.exceedance(30, indicators="head_count"), "30% is 0.3"),
        (lambda fit, poverty: poverty.draws(indicators="headcount"), "Did you mean 'head_count'"),
    ],
)
def test_what_cannot_be_answered_is_refused_with_the_remedy(fit, poverty, question, message):
    with pytest.raises(sb.InputError, match=message):
        question(fit, poverty)


def test_a_job_asks_the_questions(country, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    country.survey.write_csv("s.csv")
    country.districts.write_csv("d.csv")
    Path("job.toml").write_text("""
        format_version = 1
        inputs = { s = "s.csv", d = "d.csv" }
        steps.m = { call = "nested_error", formula = "income ~ employed", data = "@s", domain = "district" }
        steps.p = { call = "predict_means", model = "@m", population = "@d", size = "households" }
        steps.a = { call = "aggregate", result = "@p", population = "@d", by = "region" }
        steps.r = { call = "ranks", result = "@a", write = { estimates = "ranks.csv" } }
    """)
    steps = sb.run_job("job.toml")
    assert (
        pl.read_csv("ranks.csv")["rank"].to_list()
        == steps["a"].estimates["estimate"].rank("ordinal").to_list()
    )


def test_areas_of_a_subpopulation_are_not_silently_weighed_by_everyone(country):
    rural = sb.direct("income", country.survey, domain="region", weights="weight", where="urban == 0")
    with pytest.warns(sb.DataWarning, match="rows of population do not meet that"):
        rural.aggregate(country.census)
    theirs = country.census.filter(pl.col("urban") == 0)
    assert not rural.aggregate(theirs).warnings
    assert not rural.aggregate(theirs.drop("urban")).warnings
