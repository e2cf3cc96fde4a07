"""Ratios, subpopulations, crossed domains, several outcomes, weights of 0 and intervals."""

import itertools

import numpy as np
import polars as pl
import pytest
from scipy import stats

import pysae_bridge as sb
from pysae_bridge.formula import _coding

DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}


def same(first, second, columns=("estimate", "mse")):
    np.testing.assert_allclose(first.estimates.select(columns), second.estimates.select(columns), rtol=1e-8)


def test_a_rate_is_the_mean_among_its_denominator(survey):
    data = survey.with_columns(active=pl.col("x") > 5, idle=(pl.col("x") > 5) & (pl.col("y") < 15))
    options = {"domain": "region", "intervals": "korn_graubard", **DESIGN}
    ratio, mean = (
        sb.direct("idle", data, denominator="active", **options),
        sb.direct("idle", data, where="active", **options),
    )
    same(ratio, mean, ("estimate", "mse", "lower", "upper"))
    np.testing.assert_allclose(ratio.details["effective_size"], mean.details["effective_size"])
    np.testing.assert_allclose(ratio._components.between_squares, mean._components.between_squares)
    with pytest.raises(sb.InputError, match="by their denominators"):
        ratio.aggregate(by=None)


def test_a_denominator_of_zero_is_named(survey):
    data = survey.with_columns(x=pl.col("x") * (pl.col("domain") != "C"))
    with pytest.warns(sb.EstimateWarning) as caught:
        result = sb.direct("y", data, domain="domain", denominator="x", **DESIGN)
    assert "denominator='x' adds up to 0 in 1 area ('C')" in str(caught[0].message)
    assert result.estimates["estimate"].null_count() == 1


def test_rows_outside_a_subpopulation_may_lack_values(survey):
    data = survey.with_columns(pl.when(pl.col("group") == "a").then(pl.col("y", "x")))
    result = sb.direct("y", data, where="group == 'a' & x > 4", **DESIGN)
    as_domain = sb.direct(
        "y", survey.with_columns(d=(pl.col("group") == "a") & (pl.col("x") > 4)), domain="d", **DESIGN
    )
    assert result.warnings == ()
    assert result.estimates.row(0)[2:4] == pytest.approx(as_domain.estimates.row(1)[2:4])
    same(result, sb.direct("y", data, where="!is.na(x) & !(x <= 4)", **DESIGN))
    with pytest.raises(sb.InputError, match="missing values: 'x'"):
        sb.direct("y", data, where="x > 4", **DESIGN)


def test_a_line_that_leaves_out_rows_outside_the_subpopulation_says_so(survey):
    options = {"where": "group == 'a'", "indicators": "head_count", **DESIGN}
    gaps = survey.with_columns(y=pl.when(pl.col("group") == "a").then("y"))
    with pytest.warns(sb.DataWarning, match="median, which leaves out .* where 'y' is missing"):
        sb.direct("y", gaps, **options)
    for result in (sb.direct("y", survey, **options), sb.direct("y", gaps, threshold=5, **options)):
        assert not any("leaves out" in str(warning) for warning in result.warnings)


@pytest.mark.parametrize("mse", ["analytic", "bootstrap"])
def test_a_subpopulation_keeps_the_whole_samples_poverty_line(survey, mse):
    options = {"indicators": "head_count", "mse": mse, "seed": 1, **DESIGN}
    part, groups = (
        sb.direct("y", survey, where="group == 'a'", **options),
        sb.direct("y", survey, domain="group", **options),
    )
    assert part.estimates["estimate"][0] == pytest.approx(groups.estimates["estimate"][0])
    assert part.estimates["mse"][0] == pytest.approx(
        groups.estimates["mse"][0], rel=1e-9 if mse == "analytic" else 0.3
    )


def test_a_subpopulation_is_selected_in_the_population_too(survey, units):
    options = {"domain": "region", "where": "x > 4", **DESIGN}
    sizes = units.filter(pl.col("x") > 4).group_by("region").agg(N=pl.len())
    same(
        sb.greg("y ~ 1", survey, population=units, **options),
        sb.greg("y ~ 1", survey, population=sizes, size="N", **options),
    )


def test_crossed_domains_strata_and_clusters(survey, units):
    def pasted(frame):
        return frame.with_columns(both=pl.col("region") + pl.col("group"))

    split = survey.with_columns(
        a=pl.col("stratum") // 2, b=pl.col("stratum") % 2, c=pl.col("psu") // 3, d=pl.col("psu") % 3
    )
    crossed = {"domain": ["region", "group"], "weights": "w", "strata": ["a", "b"], "cluster": [["c", "d"]]}
    results = []
    for data, census, options in (
        (split, units, crossed),
        (pasted(survey), pasted(units), {"domain": "both", **DESIGN}),
    ):
        weights = sb.calibrate("~ x", data, weights="w", population=census, domain=options["domain"])
        direct = sb.direct("y", data, **{**options, "weights": weights})
        synthetic = sb.synthetic("y ~ 1", data, population=census, **options)
        results.append(
            [
                direct,
                synthetic,
                sb.greg("y ~ x", data, population=census, **options),
                sb.composite(direct, synthetic),
            ]
        )
    for ours, plain in zip(*results, strict=True):
        same(ours, plain)
        assert ours.estimates.select("domain", "region", "group").row(1) == ("north / b", "north", "b")
    with pytest.warns(sb.DataWarning, match=r"cluster=\[\['c', 'd'\]\]"):
        sb.direct("y", split, weights="w", cluster=["c", "d"])


@pytest.mark.filterwarnings("ignore::pysae_native.errors.BoundaryWarning")
def test_several_outcomes_go_to_the_multivariate_model(survey):
    direct = sb.direct(["y", "x"], survey, domain="domain", **DESIGN)
    assert direct.estimates["indicator"][:2].to_list() == ["mean:y", "mean:x"]
    matrix, values = direct.covariance(), direct.estimates["estimate"].to_numpy()
    areas = pl.DataFrame(
        {
            "domain": list("ABCDEFGH"),
            "y": values[::2],
            "x": values[1::2],
            "vy": np.diag(matrix)[::2],
            "vx": np.diag(matrix)[1::2],
            "c": np.diag(matrix, 1)[::2],
        }
    )
    formulas, columns = ["y ~ 1", "x ~ 1"], {"y": "vy", "x": "vx", ("y", "x"): "c"}
    by_hand = sb.multivariate_fay_herriot(
        formulas, areas, domain="domain", covariance=columns, effects="independent"
    )
    same(
        sb.multivariate_fay_herriot(
            formulas, areas.select("domain").reverse(), domain="domain", direct=direct, effects="independent"
        ),
        by_hand,
    )
    shares = sb.direct("group", survey, domain="domain", indicators="proportion", **DESIGN)
    with pytest.raises(sb.InputError, match="leave one out"):
        sb.multivariate_fay_herriot(["a ~ 1", "b ~ 1", "c ~ 1"], areas, domain="domain", direct=shares)


@pytest.mark.filterwarnings("ignore:The estimated variance of 'total' is 0")
def test_weights_of_zero_keep_their_cluster(survey, units):
    refused = pl.col("psu") == survey["psu"][0]
    data = survey.with_columns(pl.when(~refused).then(pl.col("y", "x", "domain")), w=pl.col("w") * ~refused)
    result = sb.direct("y", data, domain="domain", indicators="total", **DESIGN)
    same(
        result,
        sb.direct(
            "y", survey.with_columns(y=pl.col("y") * ~refused), domain="domain", indicators="total", **DESIGN
        ),
    )
    assert (result.warnings, result.estimates["n"].sum()) == ((), survey.height - 15)
    weights = sb.calibrate("~ x", data, weights="w", population=units)
    assert weights.weights[:15].to_list() == [0] * 15
    assert sb.direct("x", data, indicators="total", **{**DESIGN, "weights": weights}).estimates["estimate"][
        0
    ] == pytest.approx(units["x"].sum())


@pytest.mark.filterwarnings("ignore::pysae_native.errors.EstimateWarning")
@pytest.mark.parametrize("cases", [0, 3, 20])
def test_korn_graubard_is_clopper_pearson_in_a_simple_sample(cases):
    data = {"y": np.arange(20) < cases, "N": np.full(20, 25)}
    row = sb.direct("y", data, fpc="N", intervals="korn_graubard").estimates.row(0, named=True)
    assert (row["lower"], row["upper"]) == pytest.approx(tuple(stats.binomtest(cases, 20).proportion_ci()))


@pytest.mark.filterwarnings("ignore::pysae_native.errors.EstimateWarning")
def test_korn_graubard_covers_a_rare_share_in_small_clustered_domains():
    rng = np.random.default_rng(5)
    cluster = np.repeat(np.arange(6000), 8)
    data = {"d": cluster // 6, "psu": cluster, "y": rng.random(48000) < rng.beta(1, 19, 6000)[cluster]}
    covered = {}
    for kind in ("t", "korn_graubard"):
        table = sb.direct("y", data, domain="d", cluster="psu", intervals=kind).estimates
        covered[kind] = ((table["lower"] <= 0.05) & (table["upper"] >= 0.05)).mean()
    assert covered["t"] < 0.9 < 0.95 < covered["korn_graubard"]


def test_any_quantile_follows_the_rule_of_the_named_ones(simple):
    result = sb.direct("y", simple, weights="w", indicators=["quantile_25", "quantile_25.0", "quantile_99"])
    assert result.estimates.row(0)[2:] == pytest.approx(result.estimates.row(1)[2:])
    assert result.estimates["estimate"][2] == np.quantile(simple["y"], 0.99, method="averaged_inverted_cdf")


@pytest.mark.filterwarnings("ignore::pysae_native.errors.EstimateWarning")
@pytest.mark.parametrize("kind", ["sen_yates_grundy", "horvitz_thompson"])
def test_joint_probabilities_give_unbiased_variances(kind):
    y, samples = np.array([3.0, 5, 4, 9]), list(itertools.combinations(range(4), 2))
    chance = np.array([1, 2, 3, 3, 4, 7]) / 20
    member = np.array([np.isin(range(4), sample) for sample in samples])
    pairs = member.T * chance @ member
    rows = [
        sb.direct(
            "y",
            {"y": y[list(s)]},
            indicators="total",
            joint_probabilities=sb.JointProbabilities(pairs[np.ix_(s, s)], kind),
        ).estimates.row(0)
        for s in samples
    ]
    estimate, variance = np.array([row[2:4] for row in rows]).T
    assert chance @ variance == pytest.approx(chance @ (estimate - y.sum()) ** 2)


@pytest.mark.parametrize("by", [None, "region"])
def test_sparse_calibration_equals_dense(survey, units, monkeypatch, by):
    def run():
        cells = pl.col("x").cast(pl.Int64).mod(13).cast(pl.Utf8).str.pad_start(3, "c")
        data = survey.with_columns(cell=cells, w=pl.col("w") * (pl.int_range(pl.len()) > 2))
        weights = sb.calibrate(
            "~ cell + x", data, weights="w", population=units.with_columns(cell=cells), domain=by
        )
        return weights, sb.direct(
            "y", data, domain="domain", indicators=["mean", "head_count"], **{**DESIGN, "weights": weights}
        )

    dense = run()
    monkeypatch.setattr(_coding, "_FEW_CELLS", 0)
    sparse = run()
    assert not isinstance(sparse[0]._known.x, np.ndarray)
    same(dense[1], sparse[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "group == 'z'"}, "selects nobody.*'group' has 'a', 'b', 'c'"),
        ({"where": "x"}, "not true or false"),
        ({"where": "group"}, "not true or false"),
        ({"where": "x > 1 and y > 1"}, "Cannot read where=.*'and y > 1'. Write a condition with R's ==, &"),
        ({"denominator": "x > 1"}, "column 'x > 1'.*add it to the table as a column of 0 and 1"),
        ({"where": "age > 1"}, "where names the column 'age'"),
        ({"where": "stratum == 0", "denominator": "stratum"}, "no ratio at all"),
        ({"denominator": "x", "indicators": "gini"}, "goes with the indicator 'ratio'"),
        ({"indicators": "ratio"}, "goes with the indicator 'ratio'"),
        ({"indicators": "quantile_100"}, "quantile_2.5"),
        ({"intervals": "korn_graubard"}, "is for a proportion"),
        ({"intervals": "woodruff"}, "is for quantiles"),
        ({"joint_probabilities": np.eye(3)}, "each of the 285 rows"),
        ({"joint_probabilities": np.eye(285)}, "above 0"),
        ({"joint_probabilities": np.full((285, 285), 0.5)}, "not 1 / weight"),
    ],
)
def test_bad_input(survey, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.direct("y", survey, weights="w", **options)


def test_a_value_that_the_condition_does_not_use_may_be_missing(survey):
    data = survey.with_columns(hours=pl.when(pl.col("group") == "a").then("x"))
    expected = sb.direct("y", survey, where="group != 'a' | x < 6", **DESIGN)
    for where in ("ifelse(group == 'a', hours, 0) < 6", "ifelse(is.na(hours), yes = 0, no = hours) < 6"):
        same(sb.direct("y", data, where=where, **DESIGN), expected)


def test_conditions_that_would_select_other_rows_than_they_seem_to(survey):
    with pytest.raises(sb.InputError, match="Join two comparisons with &"):
        sb.direct("y", survey, where="4 <= x <= 6", **DESIGN)
    with pytest.raises(sb.InputError, match=r"missing values: 'sqrt\(x - 5\) < 1' in"):
        sb.direct("y", survey, where="sqrt(x - 5) < 1", **DESIGN)
    with pytest.warns(sb.OptionWarning, match="write '!' in its place"):
        sb.direct("y", survey, where="~(x < 5)", **DESIGN)
    assert sb.direct("y", survey, where="~ x < 5", **DESIGN).warnings == ()
