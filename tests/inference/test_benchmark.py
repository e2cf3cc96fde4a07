"""Benchmarking inside the replicates, to several margins, by period and in whole numbers."""

import warnings

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from examples.joint_errors_study import TABLE

AREAS = TABLE.with_columns(side=pl.col("area") % 3, size=100.0 + pl.col("area"))
REGIONS = {0: 10.0, 1: 9.5, 2: 11.0, 3: 10.5}
INSIDE = {"mse": "replicates", "seed": 1}


def direct_rates(country, persons):
    survey = country.survey.with_columns(w=pl.col("weight") * (pl.col("members") if persons else 1))
    return sb.direct(
        "income",
        survey,
        domain="region",
        weights="w",
        indicators="head_count",
        threshold=country.poverty_line,
    )


@pytest.mark.parametrize("method", ["ratio", "difference", "mse_weighted"])
def test_an_exact_target_leaves_its_region_no_error_and_an_estimated_one_its_own(family, method):
    fit, options = (
        family("fay_herriot"),
        {"population": AREAS, "size": "size", "region": "region", "method": method},
    )
    exact = sb.benchmark(fit, REGIONS, **options, **INSIDE)
    assert exact.estimates["estimate"].equals(sb.benchmark(fit, REGIONS, **options).estimates["estimate"])
    assert exact.aggregate(AREAS, by="region", size="size").estimates["mse"].max() < 1e-20
    assert exact.estimates["mse"].mean() < fit.estimates["mse"].mean()
    target = pl.DataFrame(
        {"region": list(REGIONS), "target": list(REGIONS.values()), "mse": [0.01, 0.1, 0.3, 0.5]}
    )
    regions = (
        sb.benchmark(fit, target, **options, **INSIDE).aggregate(AREAS, by="region", size="size").estimates
    )
    # A variance from 2,000 draws has a standard error of 3%.
    np.testing.assert_allclose(regions["mse"], target["mse"], rtol=0.12)


def test_a_map_keeps_every_level_and_its_totals_in_agreement(poverty, country):
    target = direct_rates(country, persons=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        agreed = sb.benchmark(poverty, target, region="region", **INSIDE)
    table, rates = agreed.estimates, agreed.estimates.filter(indicator="head_count")
    assert table.select("domain", "indicator", "level").equals(
        poverty.estimates.select("domain", "indicator", "level")
    )
    np.testing.assert_allclose(rates.filter(level="region")["estimate"], target.estimates["estimate"])
    whole = agreed.aggregate(indicators="head_count").estimates
    np.testing.assert_allclose(
        whole["estimate", "mse"], rates.filter(level="national")["estimate", "mse"], rtol=1e-5
    )
    sizes = agreed.details["size"].filter(table["indicator"] == "head_count")
    np.testing.assert_allclose(
        table.filter(indicator="total:head_count")["estimate"], rates["estimate"] * sizes
    )
    assert table.filter(indicator="gini").equals(poverty.estimates.filter(indicator="gini"))
    from_above = sb.benchmark(poverty, target, level="region", region="region", **INSIDE)
    np.testing.assert_allclose(from_above.estimates["estimate"], table["estimate"])


def test_a_target_of_households_for_a_map_of_persons_is_named(poverty, country):
    with pytest.warns(sb.DataWarning, match="counts persons.*counts households.*Multiply"):
        sb.benchmark(poverty, direct_rates(country, persons=False), region="region", **INSIDE)


@pytest.mark.parametrize("scale", [0.01, 1.0, 3.0])
@pytest.mark.parametrize("persons", [False, True])
def test_rescaled_weights_neither_hide_nor_feign_a_target_of_households(poverty, country, scale, persons):
    weight = scale * pl.col("weight") * (pl.col("members") if persons else 1)
    options = {"indicators": "head_count", "threshold": country.poverty_line, "weights": "rescaled"}
    target = sb.direct("income", country.survey.with_columns(rescaled=weight), domain="region", **options)
    with warnings.catch_warnings(action="ignore"):
        found = sb.benchmark(poverty, target, region="region", level="district")
    assert any("counts households" in each for each in found.warnings) != persons


def test_a_total_left_behind_its_rate_is_named(poverty):
    with pytest.warns(sb.EstimateWarning, match="'total:head_count' has no target"):
        sb.benchmark(poverty, {"head_count": 0.2}, level="district")


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_two_margins_are_both_met_in_whole_numbers(family, method):
    regions, sides = {0: 160, 1: 150, 2: 171, 3: 165}, {0: 220, 1: 211, 2: 215}
    options = {"population": AREAS, "region": ["region", "side"], "counts": True, "method": method}
    smooth = sb.benchmark(family("fay_herriot"), [regions, sides], **options, **INSIDE)
    whole = sb.benchmark(family("fay_herriot"), [regions, sides], rounded=True, **options)
    for by, targets in (("region", regions), ("side", sides)):
        assert whole.aggregate(AREAS, by=by, counts=True).estimates["estimate"].to_list() == list(
            targets.values()
        )
        sums = smooth.aggregate(AREAS, by=by, counts=True).estimates
        np.testing.assert_allclose(sums["estimate"], list(targets.values()))
        assert sums["mse"].max() < 1e-9
    values = whole.estimates["estimate"]
    assert (values == values.round()).all() and (values - smooth.estimates["estimate"]).abs().max() < 1


def test_one_margin_is_rounded_by_the_largest_remainders(family):
    smooth, whole = (
        sb.benchmark(family("fay_herriot"), 650, counts=True, rounded=rounded)
        .estimates["estimate"]
        .to_numpy()
        for rounded in (False, True)
    )
    assert whole.sum() == 650
    assert (smooth % 1)[whole > smooth].min() > (smooth % 1)[whole < smooth].max()


def test_margins_that_contradict_each_other_are_refused_or_if_estimated_reconciled(family):
    options = {"population": AREAS, "size": "size", "region": [None, "side"]}
    sides = pl.DataFrame({"side": [0, 1, 2], "target": 10.2})
    with pytest.raises(sb.InputError, match=r"same whole: they differ by 1\.96%"):
        sb.benchmark(family("fay_herriot"), [10, sides], **options)
    with pytest.warns(sb.EstimateWarning, match="scaled to agree"):
        agreed = sb.benchmark(family("fay_herriot"), [10, sides.with_columns(mse=0.1)], **options)
    np.testing.assert_allclose(agreed.aggregate(AREAS, by="side", size="size").estimates["estimate"], 10)


def test_a_panel_knows_its_columns_and_takes_targets_and_sizes_by_period(family):
    sizes = AREAS.join(pl.DataFrame({"year": range(5)}), how="cross").with_columns(
        size=1 + pl.col("area") * pl.col("year")
    )
    targets = {year: 10 + year / 10 for year in range(5)}
    for target in (targets, pl.DataFrame({"year": list(targets), "target": list(targets.values())})):
        agreed = sb.benchmark(family("rao_yu"), target, population=sizes, size="size")
        np.testing.assert_allclose(
            agreed.aggregate(sizes, size="size").estimates["estimate"], list(targets.values())
        )


def test_only_counts_are_rounded(fit, country):
    with pytest.raises(sb.InputError, match="rounded=True is for counts"):
        sb.benchmark(fit, 17_000, population=country.districts, size="households", rounded=True)


def test_a_target_with_a_negative_mse_has_none(country):
    direct = sb.direct("income", country.survey, domain="region", weights="weight")
    target = pl.DataFrame({"target": [1000.0], "mse": [-1e5]})
    with pytest.warns(sb.EstimateWarning, match="far from the estimates"):
        sb.benchmark(direct, target, population=country.census)
    with pytest.raises(sb.InputError, match="needs an MSE for some targets"), warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.EstimateWarning)
        sb.benchmark(direct, target, population=country.census, **INSIDE)
