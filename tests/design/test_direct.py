import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import pysae_bridge as sb

DESIGN = {"domain": "domain", "weights": "w", "strata": "stratum", "cluster": "psu"}


def row(result, domain, indicator=None):
    rows = result.estimates.filter(pl.col("domain") == domain)
    return (rows if indicator is None else rows.filter(pl.col("indicator") == indicator)).row(0, named=True)


def test_stratified_means_have_the_textbook_variance(simple):
    data = simple.with_columns(N=500)
    result = sb.direct("y", data, domain="domain", strata="domain", fpc="N", indicators=["mean", "total"])

    y = data.filter(pl.col("domain") == "C")["y"]
    variance = (1 - len(y) / 500) * y.var() / len(y)
    assert row(result, "C", "mean")["mse"] == pytest.approx(variance, rel=1e-12)
    assert row(result, "C", "total")["estimate"] == pytest.approx(500 * y.mean(), rel=1e-12)


def test_t_intervals(simple, survey):
    result = sb.direct("y", simple, domain="domain", strata="domain", intervals="t", confidence=0.9)
    y = simple.filter(domain="C")["y"]
    expected = stats.t.interval(0.9, len(y) - 1, y.mean(), stats.sem(y))

    assert (row(result, "C")["lower"], row(result, "C")["upper"]) == pytest.approx(expected)
    assert sb.direct("y", survey, strata="stratum", cluster="psu").details["degrees_of_freedom"][0] == 19 - 3


def test_known_sizes_give_both_estimators(survey, units):
    options = {**DESIGN, "population": units, "indicators": ["mean", "total"]}
    hajek, ht = (sb.direct("y", survey, method=method, **options) for method in ("hajek", "horvitz_thompson"))

    own, size = survey.filter(pl.col("domain") == "B"), (units["domain"] == "B").sum()
    weighted = own["w"].dot(own["y"])
    assert row(ht, "B", "mean")["estimate"] == pytest.approx(weighted / size)
    assert row(ht, "B", "mean")["mse"] == pytest.approx(row(ht, "B", "total")["mse"] / size**2)
    assert row(hajek, "B", "total")["estimate"] == pytest.approx(size * weighted / own["w"].sum())


def test_an_unsampled_domain_keeps_its_row(survey, units):
    with pytest.warns(sb.EstimateWarning, match="No unit was observed in 1 area .'H'"):
        result = sb.direct("y", survey.filter(pl.col("domain") != "H"), **DESIGN, population=units)

    assert [row(result, "H")[key] for key in ("estimate", "n", "in_sample")] == [None, 0, False]


def test_missing_outcomes_stay_in_the_design(survey):
    absent = (pl.col("psu") == survey["psu"][0]) | (pl.col("domain") == "H")
    with pytest.warns(sb.SaeWarning) as caught:
        kept = sb.direct("y", survey.with_columns(y=pl.when(~absent).then("y")), **DESIGN, missing="drop")
    elsewhere = sb.direct(
        "y", survey.with_columns(domain=pl.when(~absent).then("domain").otherwise(pl.lit("Z"))), **DESIGN
    )
    removed = sb.direct("y", survey.filter(~absent), **DESIGN)

    assert f"Dropped {survey.filter(absent).height} of" in str(caught[0].message)
    assert_frame_equal(kept.estimates.head(7), elsewhere.estimates.head(7))
    assert row(kept, "A")["mse"] != pytest.approx(row(removed, "A")["mse"], rel=1e-4)
    assert row(kept, "H")["estimate"] is None


@pytest.mark.parametrize("indicator", ["mean", "gini", "median", "head_count"])
@pytest.mark.parametrize("members", [1, 5])
def test_a_domain_in_one_cluster_has_no_variance(survey, members, indicator):
    data = survey.with_columns(
        domain=pl.when(pl.int_range(pl.len()) < members).then(pl.lit("Z")).otherwise("domain")
    )
    with pytest.warns(sb.EstimateWarning, match="cannot be estimated in 1 area .'Z'"):
        result = sb.direct(
            "y", data, **DESIGN, indicators=indicator, threshold=15 if indicator == "head_count" else None
        )

    assert row(result, "Z")["estimate"] is not None
    assert row(result, "Z")["mse"] is None


@pytest.mark.parametrize("indicator", ["mean", "gini", "theil", "median", "head_count", "poverty_gap"])
def test_a_variance_of_zero_is_named(survey, indicator):
    data = survey.with_columns(y=pl.when(pl.col("domain") == "D").then(33.3).otherwise("y"))
    with pytest.warns(sb.EstimateWarning, match="is 0 in 1 area .'D'"):
        result = sb.direct("y", data, **DESIGN, indicators=indicator)

    assert row(result, "D")["mse"] == 0
    assert result.warnings


def test_a_fully_sampled_domain_is_exact_without_a_warning():
    data = pl.DataFrame({"d": list("aabbbc"), "y": [1.0, 2, 3, 5, 9, 4], "N": [2, 2, 30, 30, 30, 1]})
    result = sb.direct("y", data, domain="d", strata="d", fpc="N")

    assert result.warnings == ()
    assert result.estimates["mse"].to_list() == pytest.approx([0, 0.9 * np.var([3, 5, 9], ddof=1) / 3, 0])


@pytest.mark.parametrize("population", [None, {"d": ["a", "b"], "size": [12, 21]}])
def test_a_domain_seen_only_in_a_take_all_stratum_is_not_exact(population):
    data = pl.DataFrame(
        {"d": list("aabbb"), "s": [1, 1, 1, 2, 2], "y": [1.0, 2, 3, 5, 9], "N": [3, 3, 3, 30, 30]}
    )
    sizes = {"population": population, "size": population and "size"}
    with pytest.warns(sb.EstimateWarning, match="is 0 in 1 area .'a'"):
        sb.direct("y", data, domain="d", strata="s", fpc="N", **sizes)


def test_the_result_goes_into_fay_herriot(survey, units):
    result = sb.direct("y", survey, **DESIGN)
    areas = units.group_by("domain").agg(pl.mean("x"))
    joined = areas.join(result.estimates.select("domain", y="estimate", v="mse"), on="domain")

    assert_frame_equal(
        sb.fay_herriot("y ~ x", areas, domain="domain", direct=result).estimates.drop("n"),
        sb.fay_herriot("y ~ x", joined, domain="domain", variance="v").estimates.drop("n"),
    )


def test_a_stratum_with_one_cluster_is_named(survey):
    data = survey.filter((pl.col("stratum") != 1) | (pl.col("psu") == survey.filter(stratum=1)["psu"][0]))
    with pytest.raises(sb.InputError, match=r"one cluster was sampled in '1' of column 'stratum'.*'adjust'"):
        sb.direct("y", data, **DESIGN)
    variances = {}
    for remedy in ("certainty", "adjust", "average"):
        with pytest.warns(sb.DataWarning, match="'1'"):
            variances[remedy] = sb.direct("y", data, **DESIGN, single_cluster=remedy).estimates["mse"]

    assert variances["certainty"][0] < variances["adjust"][0]
    touched = [label in data.filter(stratum=1)["domain"] for label in "ABCDEFGH"]
    np.testing.assert_allclose(variances["average"] / variances["certainty"], np.where(touched, 1.5, 1))


def test_certain_clusters_without_their_second_stage_are_named(survey):
    data = survey.with_columns(psus=pl.when(stratum=0).then(5).otherwise(20))
    with pytest.warns(sb.DataWarning, match="add that stage to fpc"):
        sb.direct("y", data, **DESIGN, fpc="psus")


def test_proportions(survey):
    shares = sb.direct("group", survey, **DESIGN, indicators="proportion").estimates
    one = sb.direct(
        "b", survey.with_columns(b=pl.col("group") == "b"), **DESIGN, indicators="proportion"
    ).estimates

    np.testing.assert_allclose(shares.group_by("domain").agg(pl.sum("estimate"))["estimate"], 1)
    assert_frame_equal(shares.filter(indicator="proportion:b").drop("indicator"), one.drop("indicator"))
    assert shares["lower"].min() >= 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"weights": "W"}, "'W'.*Did you mean 'w'"),
        ({"y": pl.when(pl.col("domain") != "C").then("y")}, {}, "'y' in .*'C'.*missing='drop'"),
        ({"y": pl.lit(None, pl.Float64)}, {"missing": "drop"}, "no complete row"),
        ({"y": pl.col("group")}, {}, "'y' must be numeric"),
        ({"y": pl.col("y") / (pl.col("domain") != "C")}, {}, "finite.*'C'"),
        (
            {"w": pl.col("w") - 99 * (pl.col("domain") == "C")},
            {},
            "weights='w' must be finite and non-negative.*'C'",
        ),
        ({"psu": pl.when(pl.col("domain") != "C").then("psu")}, {}, "'psu' in"),
        ({"psus": pl.col("x")}, {"fpc": "psus"}, "constant within a stratum"),
        ({"psus": pl.lit(6)}, {"fpc": "psus"}, "below the number sampled in '1' of column 'stratum'"),
        ({}, {"fpc": ["psus", "units", "units"]}, "names 3 stages"),
        ({}, {"method": "horvitz_thompson"}, "known size"),
        ({}, {"method": "horvitz_thompson", "indicators": "gini"}, "does not apply"),
        ({}, {"weights": None, "indicators": "total"}, "needs the design's weights"),
        ({}, {"indicators": "totl"}, "Did you mean 'total'"),
        ({}, {"indicators": ["mean", "all"]}, "none twice"),
        ({}, {"indicators": "proportion"}, "limit for proportions"),
        ({"y": -pl.col("y")}, {"indicators": "head_count"}, "positive threshold"),
        ({}, {"size": "N"}, "pass population="),
        ({}, {"population": {"domain": list("ABCDEFG"), "N": [400] * 7}, "size": "N"}, "lacks 1 .*'H'"),
        ({}, {"population": {"domain": list("ABCDEFGHH"), "N": [400] * 9}, "size": "N"}, "duplicate.*'H'"),
        (
            {},
            {"population": {"domain": list("ABCDEFGH"), "N": [400] * 8}},
            "larger than the population.*size=",
        ),
    ],
)
def test_bad_input(survey, change, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.direct("y", survey.with_columns(**change), **{**DESIGN, **options})


def test_an_empty_table_is_refused(survey):
    with pytest.raises(sb.InputError, match="empty"):
        sb.direct("y", survey.clear(), **DESIGN)
