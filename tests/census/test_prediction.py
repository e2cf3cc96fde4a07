"""What `predict` estimates, against simulations and formulas that share no code with the engine."""

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_native.indicators.definitions import LINEAR, NAMES, Indicator
from pysae_native.indicators.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")


def fgt(power):
    return lambda y, weights, threshold: np.average(
        (y < threshold) * (1 - y / threshold) ** power, weights=weights
    )


SIMULATED = {"y": lambda y, weights: np.average(y, weights=weights), "p0": fgt(0), "p1": fgt(1), "p2": fgt(2)}


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        ({"transform": None}, {}),
        ({}, {"household_size": "members", "threshold": "line"}),
        ({"transform": "shifted_log", "shift": 2000}, {"household_id": "id"}),
        ({"transform": "box_cox", "power": 0.8}, {}),
        ({"transform": "box_cox", "power": -0.2, "variance_factor": "factor"}, {}),
        ({"transform": "dual", "power": 0.3}, {"threshold": "line"}),
        ({"cluster": "village", "weights": "w"}, {}),
        ({"cluster": "village", "method": "ell", "heteroscedasticity": "~ factor"}, {}),
    ],
    ids=str,
)
def test_exact_indicators_agree_with_a_long_simulation(country, table, fit, options):
    options = {"threshold": country.line, "levels": "province", **options}
    result = country.fit(**fit).predict(
        country.census, indicators=[*LINEAR, SIMULATED], draws=1000, replicates=0, seed=1, **options
    )
    exact, simulated = np.split(table(result), 2, axis=1)
    # A million households are simulated per province; these are five standard errors or more.
    np.testing.assert_allclose(simulated[:, 0], exact[:, 0], rtol=0.004)
    np.testing.assert_allclose(simulated[:, 1:], exact[:, 1:], atol=0.003)


def design_of(table):
    return np.column_stack([np.ones(table.height), table["x"], table["kind"] == "b", table["kind"] == "c"])


def conditional_effects(model, country):
    """Mean and covariance of each area-village's effect given the survey, by dense normal algebra."""
    variance, survey = model.variance_components, country.survey
    area = np.arange(72) // 6
    prior = variance["area"] * (area[:, None] == area) + variance.get("cluster", 0) * np.eye(72)
    place = (6 * survey["area"] + survey["village"]).to_numpy()
    covariance = prior[np.ix_(place, place)] + np.diag(variance["unit"] * survey["factor"].to_numpy())
    gain = np.linalg.solve(covariance, prior[place]).T
    residuals = (
        np.log(survey["income"].to_numpy()) - design_of(survey) @ model.coefficients["estimate"].to_numpy()
    )
    return gain @ residuals, prior - gain @ prior[place]


@pytest.mark.parametrize("cluster", [None, "village"])
def test_every_indicator_agrees_with_a_plain_simulation(country, table, cluster):
    model, census = country.fit(cluster=cluster, variance_factor="factor"), country.census
    rng, draws = np.random.default_rng(0), 400
    effects = rng.multivariate_normal(*conditional_effects(model, country), draws, method="eigh")
    errors = rng.normal(size=(draws, census.height)) * np.sqrt(
        model.variance_components["unit"] * census["factor"].to_numpy()
    )
    location = design_of(census) @ model.coefficients["estimate"].to_numpy()
    incomes = np.exp(location + effects[:, (6 * census["area"] + census["village"]).to_numpy()] + errors)
    area, sizes = census["area"].to_numpy(), census["members"].to_numpy()
    plain = np.array(
        [evaluate(y, area, 12, [*map(Indicator, NAMES)], weights=sizes, threshold=6e3) for y in incomes]
    )

    result = model.predict(
        census, indicators="all", threshold=6e3, household_size="members", draws=draws, replicates=0, seed=2
    )

    z = (table(result) - plain.mean(axis=0)) / (plain.std(axis=0) * np.sqrt(2 / draws))
    # The largest of 156 standard normals exceeds 4 once in a hundred seeds.
    assert np.abs(z).max() < 4


def test_the_two_fold_mean_is_exact(country, table):
    model, census = country.fit(cluster="village", variance_factor="factor"), country.census
    mean, covariance = conditional_effects(model, country)
    place = (6 * census["area"] + census["village"]).to_numpy()
    variance = np.diag(covariance)[place] + model.variance_components["unit"] * census["factor"].to_numpy()
    expected = np.exp(
        design_of(census) @ model.coefficients["estimate"].to_numpy() + mean[place] + variance / 2
    )

    result = model.predict(census, indicators="mean", replicates=0)

    by_area = np.bincount(census["area"], expected) / np.bincount(census["area"])
    np.testing.assert_allclose(table(result)[:, 0], by_area, rtol=1e-10)


def test_a_fully_observed_area_has_its_direct_value_and_no_error(country, model, table):
    census = country.census.filter((pl.col("area") != 3) | pl.col("id").is_in(country.survey["id"].implode()))
    result = model.predict(
        census, indicators="all", threshold=6e3, household_id="id", draws=3, replicates=4, seed=1
    )
    y = country.survey.filter(area=3)["income"].to_numpy()
    direct = evaluate(y, np.zeros(y.size, int), 1, [*map(Indicator, NAMES)], threshold=6e3)[0]
    np.testing.assert_allclose(table(result)[3], direct, rtol=1e-12)
    assert (table(result, "mse")[3] < 1e-24 * np.maximum(direct, 1) ** 2).all()
    assert (table(result, "mse")[4] > 0).all()


@pytest.mark.parametrize("mse", ["bootstrap", "wild"])
def test_the_bootstrap_mse_of_a_mean_is_the_blup_formula_at_every_level(make_country, table, mse):
    country = make_country(areas=60, households=6000, sampled=45, share=0.3)
    survey = country.survey.with_columns(pl.col("income").log())
    model = country.fit(survey=survey, transform=None)
    result = model.predict(
        country.census,
        indicators="mean",
        levels=["area", "province", "national"],
        mse=mse,
        replicates=600,
        seed=1,
    )

    area, unit = model.variance_components["area"], model.variance_components["unit"]
    n, size = np.bincount(survey["area"], minlength=60), np.bincount(country.census["area"])
    shrinkage = area * n / (area * n + unit)

    def means(table):
        totals = np.array([np.bincount(table["area"], column, 60) for column in design_of(table).T]).T
        return totals / np.maximum(totals[:, :1], 1)

    lever = means(country.census) - shrinkage[:, None] * means(survey)
    # The surveyed households' errors are in both the estimate and the true mean.
    errors = (
        np.diag(area * (1 - shrinkage) + (1 - 2 * shrinkage) * unit / size)
        + lever @ model.covariance @ lever.T
    )
    for level, member in {
        "area": np.eye(60),
        "province": np.eye(3)[np.arange(60) % 3].T,
        "national": np.ones((1, 60)),
    }.items():
        shares = member * size / (member @ size)[:, None]
        ratio = table(result, "mse", level)[:, 0] / np.diag(shares @ errors @ shares.T)
        # One MSE from 600 replicates has a relative standard error of 0.058. The wild bootstrap follows
        # each area's own residuals, so it meets the formula only on average over areas.
        assert (mse, level) == ("wild", "area") or np.abs(ratio - 1).max() < 0.25
        assert abs(ratio.mean() - 1) < 0.03 + 0.18 / np.sqrt(ratio.size)


@pytest.mark.parametrize("mse", ["bootstrap", "wild"])
def test_the_bootstrap_survey_is_part_of_its_census(make_country, table, mse):
    """Where every household is surveyed, the predicted mean is off only by what shrinkage takes away."""
    survey = make_country(areas=40, sampled=40, share=1).survey.with_columns(pl.col("income").log())
    model = sb.nested_error("income ~ 1", survey, domain="area")
    result = model.predict(survey, indicators="mean", levels=["area", "zone"], mse=mse, seed=1)

    area, unit = model.variance_components["area"], model.variance_components["unit"]
    noise = unit / np.bincount(survey["area"])
    # Estimating the shrinkage adds a few percent. A survey drawn apart would give about 25 times as much.
    assert np.mean(table(result, "mse", "area")[:, 0] / (noise**2 / (area + noise))) == pytest.approx(
        1, abs=0.15
    )


def test_the_wild_bootstrap_gives_like_households_unlike_errors(make_country, table):
    country = make_country(areas=40, households=20_000, sampled=40, share=0.05)
    model = country.fit("income ~ kind")
    wild, normal = (
        table(model.predict(country.census, threshold=6e3, mse=mse, replicates=100, seed=1), "mse").mean(0)
        for mse in ("wild", "bootstrap")
    )
    # The errors are nearly normal, so both agree. Taking the one nearest residual gives several times more.
    np.testing.assert_allclose(wild, normal, rtol=0.25)


@pytest.mark.parametrize("method", ["ell", "ell_resampled"])
def test_ell_has_the_synthetic_mean_and_its_three_part_variance(country, table, method):
    survey = country.survey.with_columns(pl.col("income").log())
    model = country.fit(survey=survey, transform=None, method="ell", cluster="village", weights="w")
    result = model.predict(country.census, indicators="mean", method=method, draws=1500, seed=1)

    for area, (estimate, mse) in enumerate(zip(table(result)[:, 0], table(result, "mse")[:, 0], strict=True)):
        households = country.census.filter(area=area)
        x, shares = design_of(households).mean(axis=0), np.bincount(households["village"]) / households.height
        parts = model.variance_components
        variance = (
            x @ model.covariance @ x + parts["cluster"] * shares @ shares + parts["unit"] / households.height
        )
        assert abs(estimate - x @ model.coefficients["estimate"].to_numpy()) < 4 * np.sqrt(variance / 1500)
        assert mse == pytest.approx(variance, rel=0.15)
    assert "Census EB" in str(result.summary())


def test_ell_uses_each_households_own_variance(country, table):
    model = country.fit(method="ell", cluster="village", heteroscedasticity="~ factor")
    census = country.census.with_columns(
        factor=pl.when(pl.col("zone") == 0).then(1.5).otherwise(0.5), x=0.0, kind=pl.lit("a")
    )
    result = model.predict(
        census, indicators={"var": lambda y: np.log(y).var()}, levels="zone", method="ell", draws=200, seed=1
    )
    unit = model._fit.parameters.heteroscedasticity.variance(np.array([[1, 1.5], [1, 0.5]]))
    assert unit[0] > 1.5 * unit[1]
    np.testing.assert_allclose(table(result)[:2, 0], unit + model.variance_components["cluster"], rtol=0.06)


def test_a_share_of_the_median_is_the_surveys_and_its_error_is_covered(country, table):
    model = country.fit(weights="w")
    options = {
        "indicators": ["head_count", {"line": lambda y, threshold: threshold}],
        "household_size": "members",
    }
    options |= {"levels": "national", "draws": 1, "replicates": 100, "seed": 1}
    persons = country.survey.sort("income").with_columns(running=(pl.col("w") * pl.col("members")).cum_sum())
    line = 0.5 * persons.filter(pl.col("running") >= pl.col("running").max() / 2)["income"][0]

    relative = model.predict(country.census, threshold=sb.MedianShare(0.5), **options)
    fixed = model.predict(country.census, threshold=line, **options)

    assert relative.facts["threshold"] == line
    np.testing.assert_array_equal(table(relative), table(fixed))
    assert table(fixed, "mse")[0, 1] == 0
    assert 0.02 < table(relative, "cv")[0, 1] < 0.1
    part = model.predict(country.census.filter(province="north"), absent_domains="fit_only", **options)
    assert "fixed" in part.facts["threshold rule"]
    assert table(part, "mse")[0, 1] == 0


def test_details_hold_sizes_and_direct_estimates(country):
    result = country.fit(weights="w").predict(
        country.census,
        indicators=["gini", "mean"],
        levels=["area", "province", "zone"],
        household_size="members",
        draws=2,
        replicates=0,
    )
    rows = result.estimates.hstack(result.details)
    survey = country.survey.with_columns(pl.col("w") * pl.col("members"))
    for level in ["area", "province", "zone"]:
        own = rows.filter(level=level, in_sample=True)
        direct = sb.direct("income", survey, domain=level, weights="w", indicators=["gini", "mean"]).estimates
        both = own.join(direct.with_columns(pl.col("domain").cast(pl.String)), on=["domain", "indicator"])
        assert both.height == own.height == direct.height
        np.testing.assert_allclose(
            both["direct", "direct_variance", "n"], both["estimate_right", "mse_right", "n_right"]
        )
        sizes = country.census.group_by(level).agg(pl.col("members").sum(), pl.len()).sort(level).drop(level)
        np.testing.assert_array_equal(rows.filter(level=level, indicator="mean")["size", "households"], sizes)
    assert rows.filter(level="area", in_sample=False)["direct"].is_null().all()


def test_benchmarking_to_regional_direct_estimates(country):
    result = country.fit(weights="w").predict(country.census, threshold=6e3, replicates=10, seed=1)
    direct = sb.direct(
        "income", country.survey, domain="province", weights="w", indicators="head_count", threshold=6e3
    )
    areas = country.census.group_by("area", "province").len()

    agreed = sb.benchmark(result, direct, population=areas, size="len", region="province")

    rows = (
        agreed.estimates.hstack(agreed.details)
        .filter(indicator="head_count")
        .join(areas, left_on="domain", right_on="area")
    )
    means = (
        rows.group_by("province").agg(pl.col("estimate").dot("size") / pl.col("size").sum()).sort("province")
    )
    np.testing.assert_allclose(means["estimate"], direct.estimates["estimate"])
    whole = sb.benchmark(result, {"mean": 9000})
    rows = whole.estimates.hstack(whole.details).filter(indicator="mean")
    assert rows["estimate"].dot(rows["size"]) / rows["size"].sum() == pytest.approx(9000)


@pytest.mark.parametrize("transform", ["log", "box_cox", "dual", "shifted_log"])
def test_intervals_hold_the_estimate_and_stay_in_range(country, transform):
    result = country.fit(transform=transform).predict(
        country.census, indicators="all", threshold=2500, draws=4, replicates=6, seed=1
    )
    rows = result.estimates.drop_nulls("estimate")
    assert (
        rows.select((pl.col("lower") <= pl.col("estimate")) & (pl.col("estimate") < pl.col("upper")))
        .to_series()
        .all()
    )
    shares = rows.filter(pl.col("indicator").is_in(["head_count", "poverty_gap", "poverty_severity", "gini"]))
    assert shares["lower"].min() == 0
    assert shares["upper"].max() <= 1
