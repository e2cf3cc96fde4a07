"""Predicted means and their MSE, against dense formulas, identities and simulation."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb
from pysae_bridge.unit._population import ModelPopulation
from pysae_native.replicates.tally import tally
from pysae_native.unit.fitting import Refitter
from pysae_native.unit.means import MeanPredictor

pytestmark = pytest.mark.filterwarnings(
    "ignore::pysae_bridge.EstimateWarning", "ignore:The labels .* several areas"
)


def predictor_of(model, means):
    table = ModelPopulation.read(means, [model._survey], "N", None, None)
    return MeanPredictor(model._fit.sample, table.matched(model._survey, model._fit.sample, "error"))


def test_eblup_is_the_mean_of_observed_and_predicted_units(tables, options):
    model = tables.fit(**options)
    beta = model.coefficients["estimate"]
    units = tables.census.with_columns(predicted=beta[0] + beta[1] * pl.col("x") + beta[2] * pl.col("z"))
    for effects, keys in ((model.effects, ["area"]), (model.cluster_effects, ["area", "village"])):
        if effects.height:
            effects = effects.rename({"domain": "area", "cluster": "village"}, strict=False)
            units = units.join(effects.select(*keys, "effect"), on=keys, how="left", maintain_order="left")
            units = units.with_columns(pl.col("predicted") + pl.col("effect").fill_null(0)).drop("effect")
    units = units.with_columns(value=np.where(tables.chosen, units["y"], units["predicted"]))
    expected = units.group_by("area").agg(pl.col("value").mean()).sort("area")

    result, means = model.predict_means(tables.means(options), size="N"), tables.means()
    estimates = result.estimates
    assert_allclose(result.details["synthetic"], beta[0] + beta[1] * means["x"] + beta[2] * means["z"])
    assert_allclose(estimates["estimate"], expected["value"], rtol=1e-12)
    assert estimates["n"][0] == 1 and estimates["in_sample"].to_list() == [True] * 12 + [False] * 2
    assert estimates.select(
        ((pl.col("lower") < pl.col("estimate")) & (pl.col("estimate") < pl.col("upper"))).all()
    ).item()


def test_g1_and_g2_are_the_exact_mse_at_known_variances(tables, options):
    """At fixed variances the predictor is linear in y, so its MSE is a form in the census's covariance."""
    # ML, IWEE and PWIGLS correct g1 for bias, and a variance model would need the census's covariates.
    options.pop("heteroscedasticity", None)
    if options.get("method") in ("ml", "iwee", "pwigls"):
        options["method"] = "reml"
    model = tables.fit(**options)
    fit, census = model._fit, tables.census
    area, cluster, unit = fit.parameters.variances
    domain, village = census["area"].to_numpy(), (census["area"] * 100 + census["village"]).to_numpy()
    factors = census["k"].to_numpy() if "variance_factor" in options else np.ones(census.height)
    same_area, same_village = domain[:, None] == domain, village[:, None] == village
    covariance = area * same_area + cluster * same_village + unit * np.diag(factors)

    rows = model._survey.frame["id"].to_numpy()
    x = np.column_stack([np.ones(census.height), census["x"], census["z"]])
    to_beta = Refitter(fit.sample, fit.options).influence(fit.parameters).T
    group = (same_village if "cluster" in options else same_area)[np.ix_(rows, rows)]
    to_means = np.unique(group * fit.sample.relative_weights / factors[rows], axis=0)
    to_means /= to_means.sum(axis=1, keepdims=True)
    shared = (covariance - unit * np.diag(factors))[:, rows] @ to_means.T
    to_effects = shared @ np.linalg.solve(to_means @ covariance[np.ix_(rows, rows)] @ to_means.T, to_means)
    linear = x @ to_beta + to_effects @ (np.eye(rows.size) - x[rows] @ to_beta)
    linear[rows] = np.eye(rows.size)
    average = np.unique(domain)[:, None] == domain
    average = average / average.sum(axis=1, keepdims=True)
    error = -average
    error[:, rows] += average @ linear

    result = model.predict_means(tables.means(options), size="N")
    assert_allclose(result.estimates["estimate"], average @ linear @ fit.response, rtol=1e-10)
    assert_allclose(result.details["g1"] + result.details["g2"], np.sum(error * (error @ covariance), axis=1))


def test_g3_is_prasad_and_raos_for_henderson(tables):
    """Prasad and Rao (1990), eqs. (5.5) to (5.8), with a rank that allows for the area-level covariate."""
    model = tables.fit(method="henderson")
    area, unit = model.variance_components.values()
    survey = tables.survey
    member = (survey["area"].to_numpy()[:, None] == np.unique(survey["area"])).astype(float)
    x = np.column_stack([np.ones(survey.height), survey["x"], survey["z"]])
    inner = member.T @ (np.eye(survey.height) - x @ np.linalg.pinv(x)) @ member
    n_star, n_star_star, sizes = np.trace(inner), np.sum(inner**2), member.sum(axis=0)
    within, total = survey.height - sizes.size - 1, survey.height - 3
    unit_variance = 2 * unit**2 / within
    area_variance = (
        total * (total - within) / within * unit**2 + 2 * n_star * unit * area + n_star_star * area**2
    )
    spread = unit**2 * 2 * area_variance / n_star**2 + area**2 * unit_variance
    spread += 2 * unit * area * (total - within) / n_star * unit_variance

    details = model.predict_means(tables.means()).details
    assert_allclose(details["g3"][:12], spread / (sizes**2 * (area + unit / sizes) ** 3), rtol=1e-9)
    assert_allclose(details["g1"], (1 - details["shrinkage"]) * area)
    assert details["g3"][12:].to_list() == [0, 0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ml"},
        {"method": "henderson", "variance_factor": "k"},
        {"weights": "w"},
        {"weights": "w", "method": "iwee"},
        {"weights": "w", "method": "ell"},
        {"weights": "w", "method": "survey_regression"},
        {"cluster": "village"},
        {"cluster": "village", "method": "henderson", "weights": "w"},
    ],
    ids=str,
)
def test_analytical_mse_is_nearly_unbiased(make_tables, options):
    """With the fitted model as the truth: the mean MSE estimate of 60 samples against the error in 1,500."""
    tables = make_tables(seed=4, areas=40, area_sd=0.6, cluster_sd=0.5 * ("cluster" in options))
    model = tables.fit(**options)
    fit, predictor = model._fit, predictor_of(model, tables.means(options))
    draw = predictor.normal_draws(fit, np.random.default_rng(1))
    true_mse = tally(predictor.bootstrap(fit, draw, 1500), predictor.rows.count).mean_square
    refitter, fixed = Refitter(fit.sample, fit.options), fit.sample.design @ fit.parameters.coefficients
    estimated = np.mean([predictor.mse(refitter.fit(fixed + errors)).total for errors in draw(60)[0]], axis=0)
    # The Monte Carlo error of this ratio is about 1.5%.
    assert abs(np.mean(estimated / true_mse) - 1) < 0.05


def test_bootstrap_is_seeded_and_close_to_the_analytical_mse(tables):
    model, means = tables.fit(cluster="village"), tables.means({"cluster"})
    first = model.predict_means(means, size="N", mse="bootstrap", replicates=600)
    again = model.predict_means(
        means.reverse(), size="N", mse="bootstrap", replicates=600, seed=first.facts["seed"]
    )
    assert first.estimates.equals(again.estimates)
    seeded = model.predict_means(means, size="N", mse="bootstrap", replicates=600, seed=1).estimates
    details = model.predict_means(means, size="N").details
    assert abs((seeded["mse"] / (details["g1"] + details["g2"] + details["g3"])).mean() - 1) < 0.06
    skipped = model.predict_means(means, size="N", mse="bootstrap", replicates=0).estimates
    assert skipped["mse"].null_count() == skipped.height


def test_pseudo_eblup_benchmarks_itself(tables):
    """You and Rao (2002): if weights sum to each area's size, totals add up to the regression estimator."""
    means = tables.means().head(12)
    survey = tables.survey.join(means.select("area", "N"), on="area")
    survey = survey.with_columns(pl.col("w") * pl.col("N") / pl.col("w").sum().over("area"))
    model = sb.nested_error("y ~ x", survey, domain="area", weights="w")
    gap = means["x"].dot(means["N"]) - survey["x"].dot(survey["w"])
    expected = survey["y"].dot(survey["w"]) + gap * model.coefficients["estimate"][1]
    assert_allclose(model.predict_means(means).estimates["estimate"].dot(means["N"]), expected, rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"variance_factor": "k"}, {"method": "ml"}])
def test_a_fully_sampled_area_gets_its_own_mean_and_no_error(tables, options):
    survey = pl.concat([tables.survey, tables.census.filter(area=114).with_columns(w=1.0)])
    model = sb.nested_error("y ~ x + z", survey, domain="area", **options)
    row = model.predict_means(tables.means(), size="N").estimates.row(-1, named=True)
    assert_allclose(row["estimate"], tables.census.filter(area=114)["y"].mean(), rtol=1e-13)
    assert 0 <= row["mse"] < 1e-24


def test_totals_scale_the_means(tables):
    model, means = tables.fit(), tables.means()
    mean, total = (model.predict_means(means, size="N", indicators=name) for name in ("mean", "total"))
    assert_allclose(total.estimates["estimate"], mean.estimates["estimate"] * means["N"])
    assert_allclose(total.estimates["cv"], mean.estimates["cv"])
    assert_allclose(total.details["direct"][:12], (mean.details["direct"] * means["N"])[:12])


def test_direct_variance_is_that_of_simple_random_sampling(tables):
    model = tables.fit()
    result = model.predict_means(tables.means(), size="N")
    n, size = result.estimates["n"][:12], tables.means()["N"][:12]
    assert_allclose(
        result.details["direct_variance"][:12], model.variance_components["unit"] * (1 / n - 1 / size)
    )


def test_variance_split_follows_equation_27(tables):
    model, villages = tables.fit(method="ell", weights="w", cluster="village"), tables.means({"cluster"})
    # Census codes need not match the survey's, and any level can be asked for.
    villages = villages.with_columns(village=pl.int_range(pl.len()), province=pl.col("area") // 105)
    split = model.variance_split(villages, size="N", domain="province")
    cluster, unit = model.variance_components.values()
    for row in split.iter_rows(named=True):
        part = villages.filter(province=row["domain"])
        size = part["N"].to_numpy().astype(float)
        x = np.array([1, size @ part["x"].to_numpy() / size.sum(), size @ part["z"].to_numpy() / size.sum()])
        terms = [x @ model.covariance @ x, 0, cluster * size @ size / size.sum() ** 2, unit / size.sum()]
        assert_allclose(list(row.values())[1:], [*terms, sum(terms)])
    plain = tables.fit()
    unsampled = plain.predict_means(tables.means(), size="N").estimates["mse"][12:]
    assert_allclose(plain.variance_split(tables.means(), size="N")["total"][12:], unsampled)


def test_means_are_matched_by_name_and_label(tables):
    model, means = tables.fit(), tables.means()
    expected = model.predict_means(means, size="N").estimates
    other = means.select("N", mean_z="z", code=pl.col("area").cast(str), x="x").reverse().to_pandas()
    for naming in (
        {"columns": {"z": "mean_z"}, "domain": "code"},
        {"columns": {"z": "mean_z", "area": "code"}},
    ):
        found = model.predict_means(other, size="N", **naming).estimates
        assert found["domain"].to_list() == expected["domain"].cast(str).to_list()
        assert found.drop("domain").equals(expected.drop("domain"))


def test_terms_need_their_own_means_unless_they_describe_whole_areas(tables):
    side = pl.when(pl.col("z") > 0).then(pl.lit("east")).otherwise(pl.lit("west"))
    census, survey = tables.census.with_columns(side=side), tables.survey.with_columns(side=side)
    model = sb.nested_error("y ~ x + I(x^2) + side + exp(z)", survey, domain="area")
    means = tables.means().with_columns(side=side)
    with pytest.raises(sb.InputError, match=r"no column 'I\(x\^2\)'.*not follow from the means"):
        model.predict_means(means)
    spelt_out = census.group_by("area").agg(
        pl.col("x").mean(),
        square=(pl.col("x") ** 2).mean(),
        sidewest=(side == "west").mean(),
        e=pl.col("z").exp().mean(),
    )
    expected = model.predict_means(spelt_out, columns={"I(x^2)": "square", "exp(z)": "e"})
    found = model.predict_means(
        means.join(spelt_out["area", "square"], on="area"), columns={"I(x^2)": "square"}
    )
    assert_allclose(found.estimates["estimate"], expected.estimates["estimate"])


@pytest.mark.parametrize("options", [{}, {"cluster": "village"}])
def test_an_area_can_serve_the_fit_alone(tables, options):
    model, means = tables.fit(**options), tables.means(options)
    with pytest.raises(sb.InputError, match=r"lacks 1 of the areas of the survey: '103'.*fit_only"):
        model.predict_means(means.filter(pl.col("area") != 103), size="N")
    found = model.predict_means(
        means.filter(pl.col("area") != 103), size="N", absent_domains="fit_only"
    ).estimates
    expected = model.predict_means(means, size="N").estimates.filter(pl.col("domain") != 103)
    assert_allclose(found["estimate", "mse"].to_numpy(), expected["estimate", "mse"].to_numpy())


def test_means_and_totals_in_one_table(tables):
    model, means = tables.fit(), tables.means()
    both = model.predict_means(means, size="N", indicators=["total", "mean"], confidence=0.8)
    assert both.estimates["indicator"][:4].to_list() == ["total", "mean"] * 2
    assert both.facts["confidence"] == 0.8
    for name in ("mean", "total"):
        alone = model.predict_means(means, size="N", indicators=name, confidence=0.8)
        chosen = both.estimates["indicator"] == name
        assert both.estimates.filter(chosen).equals(alone.estimates)
        assert both.details.filter(chosen).equals(alone.details)


@pytest.mark.parametrize(("outcome", "end", "limit"), [("y > 13", "lower", 0), ("y < 13", "upper", 1)])
def test_intervals_keep_the_range_of_a_share_and_an_impossible_estimate_is_flagged(
    tables, outcome, end, limit
):
    with pytest.warns(sb.EstimateWarning, match="outside 0 to 1 in 1 of 14 .* logistic_mixed"):
        found = tables.fit(f"I({outcome}) ~ x + z").predict_means(tables.means()).estimates
    ends = found.filter(pl.col("estimate").is_between(0, 1))[end]
    assert ends.is_between(0, 1).all() and (ends == limit).any()


def test_the_bootstrap_reports_its_progress(tables, capsys):
    tables.fit().predict_means(tables.means(), mse="bootstrap", replicates=3, progress=True)
    assert "replicates: done" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"method": "ell"}, {"method": "iwee"}, {"area_effect": False}])
def test_area_effects_that_a_model_of_clusters_leaves_out_are_flagged(make_tables, options):
    with pytest.warns(sb.EstimateWarning, match="clusters of an area resemble each other"):
        make_tables(areas=60).fit(cluster="village", **options)
    assert not make_tables(areas=60, area_sd=0).fit(cluster="village", **options).warnings


def test_a_transformation_in_the_formula_is_not_undone_in_silence(tables):
    with pytest.warns(sb.EstimateWarning, match=r"means of log\(income\)"):
        tables.fit("log(income) ~ x").predict_means(tables.means())
