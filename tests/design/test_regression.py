"""GREG and synthetic estimators against the papers' own formulas. Numbers are Hidiroglou's equations."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb

DESIGN = {"domain": "domain", "weights": "w", "strata": "stratum", "cluster": "psu"}
SIMPLE = {"domain": "domain", "fpc": "N"}
pytestmark = pytest.mark.filterwarnings("ignore:The .* MSE estimate is negative")


def totals(estimator, formula, sample, units, design=DESIGN, **options):
    result = estimator(formula, sample, population=units, indicators="total", **design, **options)
    return result.estimates["estimate"].to_numpy()


def by_domain(table, values):
    return table.group_by("domain").agg(total=values.sum()).sort("domain")["total"].to_numpy()


def fitted(sample, table, x, by):
    """x times the ratio of the weighted sums of y and x within each `by` of the sample."""
    ratios = sample.group_by(by).agg(ratio=(pl.col("w") * pl.col("y")).sum() / (pl.col("w") * x).sum())
    return table.join(ratios, on=by).with_columns(fit=pl.col("ratio") * x)


@pytest.mark.parametrize(
    ("formula", "ratio", "by", "region"),
    [
        ("y ~ 1", False, ["all"], None),  # 2.5, 2.7
        ("y ~ group", False, ["group"], None),  # 2.10, 2.12
        ("y ~ x", True, ["all"], None),  # 2.14, 2.16
        ("y ~ x:group", True, ["group"], None),
        ("y ~ 1", False, ["region"], "region"),
        ("y ~ x:group", True, ["region", "group"], "region"),
    ],
)
def test_synthetic_formulas(survey, units, formula, ratio, by, region):
    survey, units = (table.with_columns(all=1) for table in (survey, units))
    x = pl.col("x") if ratio else pl.lit(1.0)
    plain = by_domain(fitted(survey, units, x, by), pl.col("fit"))
    residuals = by_domain(fitted(survey, survey, x, by), pl.col("y") - pl.col("fit"))

    options = {"ratio": ratio, "region": region}
    np.testing.assert_allclose(totals(sb.synthetic, formula, survey, units, **options), plain)
    np.testing.assert_allclose(
        totals(sb.synthetic, formula, survey, units, predictive=True, **options), plain + residuals
    )


@pytest.mark.parametrize(("formula", "ratio"), [("y ~ 1", False), ("y ~ x", True), ("y ~ x + group", False)])
def test_the_predictive_form_is_exact_in_a_fully_sampled_domain(survey, units, formula, ratio):
    population = pl.concat(
        [units.filter(pl.col("domain") != "A"), survey.filter(domain="A").select(units.columns)]
    )
    result = sb.synthetic(formula, survey, population=population, ratio=ratio, predictive=True, **DESIGN)

    assert result.estimates["estimate"][0] == pytest.approx(survey.filter(domain="A")["y"].mean(), rel=1e-12)
    assert result.estimates["mse"][0] == 0


def test_post_stratification_is_a_greg(survey, units):
    expected = by_domain(fitted(survey, units, pl.lit(1.0), ["domain", "group"]), pl.col("fit"))  # 2.9

    np.testing.assert_allclose(totals(sb.greg, "y ~ group", survey, units, method="domain"), expected)
    for method in ("modified", "calibrated"):
        np.testing.assert_allclose(
            totals(sb.greg, "y ~ domain:group", survey, units, method=method), expected
        )


def test_a_ratio_takes_a_covariate_of_zero(survey, units):
    survey = survey.with_columns(x=pl.col("x") * (pl.col("x") > 4))
    expected = by_domain(fitted(survey, units, pl.col("x"), ["domain"]), pl.col("fit"))

    np.testing.assert_allclose(totals(sb.greg, "y ~ x", survey, units, method="domain", ratio=True), expected)


@pytest.mark.parametrize("dampening", [0, 2, 3.5])
def test_bias_corrected_formulas(survey, units, dampening):
    slope, level = np.polyfit(survey["x"], survey["y"], 1, w=np.sqrt(survey["w"] / survey["x"]))  # 3.3
    fit = level + slope * pl.col("x")
    synthetic, correction = by_domain(units, fit), by_domain(survey, pl.col("w") * (pl.col("y") - fit))
    share = by_domain(survey, pl.col("w")) / by_domain(units, pl.col("x") * 0 + 1)
    assert share.min() < 1 < share.max()

    def found(estimator, **options):
        return totals(estimator, "y ~ x", survey, units, variance_factor="x", **options)

    np.testing.assert_allclose(found(sb.synthetic), synthetic)  # 3.5
    np.testing.assert_allclose(found(sb.greg, method="re"), synthetic + correction)  # 3.7
    np.testing.assert_allclose(found(sb.greg, method="mre"), synthetic + correction / share)  # 3.8
    dampened = share ** (np.where(share < 1, dampening, 0) - 1)
    np.testing.assert_allclose(
        found(sb.greg, method="are", dampening=dampening), synthetic + dampened * correction
    )


def test_the_variance_of_mre_is_the_double_sum(simple, units):
    mre, are = (
        sb.greg("y ~ x", simple, population=units, method=m, indicators="total", **SIMPLE)
        for m in ("mre", "are")
    )
    own = simple.filter(domain="A")
    residuals = own["y"].to_numpy() - np.polyval(np.polyfit(simple["x"], simple["y"], 1), own["x"])
    expanded, single, joint = 8 * (residuals - residuals.mean()), 1 / 8, 300 * 299 / (2400 * 2399)
    delta = np.where(np.eye(own.height), 1 - single, 1 - single**2 / joint)
    factor = (units["domain"] == "A").sum() / (8 * own.height)

    assert mre.estimates["mse"][0] == pytest.approx(factor**2 * expanded @ delta @ expanded)  # 3.11
    assert are.estimates["mse"].equals(mre.estimates["mse"])


def test_mre_is_the_nested_error_predictor_with_no_shrinkage(simple, units):
    result = sb.greg("y ~ x", simple, population=units, method="mre", **SIMPLE)
    level, slope = result.coefficients["estimate"]
    own, known = (table.group_by("domain").agg(pl.mean("x", "y")).sort("domain") for table in (simple, units))
    gamma = 1

    predictor = level + slope * known["x"] + gamma * (own["y"] - level - slope * own["x"])  # 3.18
    np.testing.assert_allclose(result.estimates["estimate"], predictor)


def test_the_three_mse_estimators(simple, units):
    def run(mse, **options):
        return sb.synthetic("y ~ 1", simple, population=units, mse=mse, **SIMPLE, **options).estimates["mse"]

    y, inside = simple["y"].to_numpy(), simple["domain"].to_numpy()[:, None] == np.array(list("ABCDEFGH"))
    means = y @ inside / inside.sum(axis=0)
    direct, synthetic = inside * (y[:, None] - means) / inside.sum(axis=0), (y[:, None] - y.mean()) / 300

    def variance(scores):
        return (1 - 1 / 8) * 300 * scores.var(axis=0, ddof=1)

    unbiased = (y.mean() - means) ** 2 - variance(synthetic - direct) + variance(synthetic)
    np.testing.assert_allclose(run("unbiased"), unbiased)
    np.testing.assert_allclose(run("simplified"), (y.mean() - means) ** 2 - variance(direct))
    np.testing.assert_allclose(run("averaged"), unbiased.mean())
    np.testing.assert_allclose(
        run("averaged", classes="region"), np.repeat(unbiased.reshape(2, 4).mean(axis=1), 4)
    )


def test_the_area_level_synthetic_estimator(simple, units):
    means = simple.group_by("domain").agg(pl.mean("y"), v=1.0)
    areas = units.group_by("domain").agg(pl.mean("x")).join(means, on="domain").sort("domain")
    fit = sb.fay_herriot("y ~ x", areas, domain="domain", variance="v")

    expected = np.polyval(np.polyfit(areas["x"], areas["y"], 1), areas["x"])  # 3.22
    np.testing.assert_allclose(fit.details["synthetic"], expected)


def test_a_negative_mse_is_flagged(simple, units):
    with pytest.warns(sb.EstimateWarning, match="unbiased MSE estimate is negative"):
        result = sb.synthetic("y ~ 1", simple.with_columns(y="x"), population=units, mse="unbiased", **SIMPLE)

    flagged = result.estimates.filter(result.details["negative_mse"])
    assert flagged.height > 0
    assert flagged["mse"].max() < 0
    assert flagged["lower"].null_count() == flagged.height


def test_an_unsampled_domain(survey, units):
    sample = survey.filter(pl.col("domain") != "H")
    synthetic = sb.synthetic("y ~ x", sample, population=units, **DESIGN).estimates
    with pytest.warns(sb.EstimateWarning, match="synthetic, and has no design variance"):
        borrowed = sb.greg("y ~ x", sample, population=units, method="are", **DESIGN).estimates
    with pytest.warns(sb.EstimateWarning, match="no estimate there"):
        own = sb.greg("y ~ x", sample, population=units, method="domain", **DESIGN).estimates

    assert synthetic["mse"][7] > 0
    assert not synthetic["in_sample"][7]
    assert (borrowed["estimate"][7], borrowed["mse"][7]) == (pytest.approx(synthetic["estimate"][7]), None)
    assert own["estimate"][7] is None


def test_every_form_of_population_gives_the_same_estimates(survey, units):
    cells = units.group_by("domain", "group").agg(pl.mean("x"), N=pl.len())
    shares = {f"group{level}": (pl.col("group") == level).mean() for level in "bc"}
    means = units.group_by("domain").agg(pl.mean("x"), N=pl.len(), **shares)
    expected = sb.greg("y ~ x + group", survey, population=units, **DESIGN).estimates

    for table in (cells, means):
        assert_frame_equal(
            sb.greg("y ~ x + group", survey, population=table, size="N", **DESIGN).estimates, expected
        )


def test_a_national_estimate_sums_the_rows_of_population(survey, units):
    means = units.group_by("domain").agg(pl.mean("x"), N=pl.len())

    assert_frame_equal(
        sb.greg("y ~ x", survey, population=means, size="N", weights="w").estimates,
        sb.greg("y ~ x", survey, population=units, weights="w").estimates,
    )


def test_a_negative_estimate_of_a_positive_outcome_is_named(survey, units):
    means = units.group_by("domain").agg(
        x=pl.when(pl.first("domain") == "C").then(-5).otherwise(8), N=pl.len()
    )
    with pytest.warns(sb.EstimateWarning, match="out of range in 1 area .'C'"):
        row = sb.greg("y ~ x", survey, population=means, size="N", **DESIGN).estimates.row(2, named=True)

    assert row["lower"] <= row["estimate"] < 0


def test_rescaled_weights_are_noticed_where_they_matter(survey, units):
    data, known = survey.with_columns(pl.col("w") / pl.mean("w")), {**DESIGN, "population": units}
    harmless = sb.direct("y", data, **known), sb.synthetic("y ~ x", data, **known)

    assert harmless[0].warnings == harmless[1].warnings == ()
    for call in (
        lambda: sb.greg("y ~ x", data, **known),
        lambda: sb.direct("y", data, method="horvitz_thompson", **known),
        lambda: sb.composite(*harmless, method="sample_size"),
    ):
        with pytest.warns(sb.DataWarning, match="weights sum to 285.*2,400"):
            call()


def test_totals_in_place_of_means_are_noticed(survey, units):
    with pytest.warns(sb.DataWarning, match="means, not totals"):
        sb.greg(
            "y ~ x",
            survey,
            population=units.group_by("domain").agg(pl.sum("x"), N=pl.len()),
            size="N",
            **DESIGN,
        )


@pytest.mark.parametrize("formula", ["y ~ log(x)", "y ~ I(x^2)", "y ~ x:stratum", "y ~ I(x > 5)"])
def test_a_term_that_means_cannot_give_is_refused(survey, units, formula):
    means = units.group_by("domain").agg(pl.mean("x", "stratum"), N=pl.len())
    with pytest.raises(sb.InputError, match="not follow from the means"):
        sb.synthetic(formula, survey, population=means, size="N", **DESIGN)


@pytest.mark.parametrize(
    ("keep", "formula", "options", "message"),
    [
        (
            (pl.col("domain") != "C") | (pl.col("group") != "b"),
            "y ~ group",
            {"method": "domain"},
            "'C'.*'groupb'.*empty",
        ),
        (
            (pl.col("domain") != "C") | (pl.col("group") != "a"),
            "y ~ group",
            {"method": "domain"},
            "'C'.*empty",
        ),
        (pl.col("group") != "b", "y ~ group", {}, "categories 'b'.*Merge"),
        (pl.col("region") != "north", "y ~ x", {"region": "region"}, "4 areas.*larger regions"),
        (True, "y ~ x", {"region": "group"}, "several values"),
        (True, "y ~ x + I(2 * x)", {}, "collinear"),
        (True, "y ~ x + group", {"ratio": True}, "one numeric column"),
        (True, "y ~ z", {}, "'z'"),
        (True, "y ~ x", {"weights": None}, "needs the design's weights"),
        (True, "y ~ x", {"indicators": "gini"}, "'mean', 'total'"),
    ],
)
def test_bad_input(survey, units, keep, formula, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.greg(formula, survey.filter(keep), population=units, **{**DESIGN, **options})


def test_an_mse_below_the_variance_is_named(simple, units):
    direct = sb.direct("y", simple, **SIMPLE).estimates.row(0, named=True)
    # A domain a little over one standard error from the rest has a simplified MSE just above 0.
    own, rest = pl.col("domain") == "A", simple.filter(pl.col("domain") != "A")
    shift = rest["y"].mean() - direct["estimate"] + 1.01 * direct["mse"] ** 0.5 * simple.height / rest.height
    moved = simple.with_columns(pl.col("y") + own * shift)
    with pytest.warns(sb.EstimateWarning, match=r"below the estimator's own variance in .*'A'"):
        sb.synthetic("y ~ 1", moved, population=units, mse="simplified", **SIMPLE)


def test_calibration_gives_a_wholly_sampled_domain_an_error(units):
    whole, rest = units.filter(domain="A"), units.filter(pl.col("domain") != "A")
    sample = pl.concat(
        [whole.with_columns(h=0, N=whole.height), rest.sample(200, seed=1).with_columns(h=1, N=rest.height)]
    )
    options = {"population": units, "strata": "h", **SIMPLE}
    exact = sb.greg("y ~ x", sample, **options).estimates.row(0, named=True)
    moved = sb.greg("y ~ x", sample, method="calibrated", **options).estimates.row(0, named=True)

    assert (exact["estimate"], exact["mse"]) == (pytest.approx(whole["y"].mean()), 0)
    assert 1e-3 < abs(moved["estimate"] - whole["y"].mean()) < 3 * moved["mse"] ** 0.5
