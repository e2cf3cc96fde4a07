"""Choosing covariates, and the checks that come before a fit."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import pysae_bridge as sb
from pysae_bridge.cli._app import app
from pysae_native.unit.elimination import standardise
from pysae_native.unit.lasso import cross_validate, fold_moments

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.BoundaryWarning")
DESIGN = {"domain": "area", "weights": "w"}


def households(n=900, noise=12, seed=0):
    random = np.random.default_rng(seed)
    area, (a, b), kind = random.integers(0, 30, n), random.normal(size=(2, n)), random.integers(0, 4, n)
    y = (
        5
        + 0.5 * a
        + 0.4 * b
        + 0.6 * (kind == 2)
        + 0.2 * random.normal(size=30)[area]
        + 0.5 * random.normal(size=n)
    )
    table = {"area": area, "w": random.uniform(1, 5, n), "y": np.exp(y), "a": a, "b": b}
    table |= {"kind": np.array(list("pqrs"))[kind]} | {f"n{j}": random.normal(size=n) for j in range(noise)}
    return pl.DataFrame(table)


def select(formula, survey, **options):
    return sb.select_covariates(formula, survey, **DESIGN, **{"transform": "log", "seed": 1} | options)


def test_the_true_terms_are_found_and_tested_as_the_fit_tests_them():
    survey = households()
    chosen = select("y ~ .", survey, significance=0.001)
    assert chosen.formula == "y ~ a + b + kind"
    assert chosen.steps["terms_left"].to_list() == list(range(14, 2, -1))
    model = sb.nested_error(chosen.formula, survey, transform="log", **DESIGN)
    assert_allclose(chosen.terms["statistic"][:2], model.coefficients["statistic"][1:3] ** 2, rtol=1e-7)
    changed = survey.reverse().with_columns(pl.col("w") * 7)
    assert_allclose(select("y ~ .", changed).path["error"], chosen.path["error"], rtol=1e-6)


def test_the_group_lasso_meets_its_conditions_of_optimality():
    random = np.random.default_rng(1)
    w, starts = random.uniform(1, 4, 200), np.array([0, 1, 4, 6, 7])
    x = standardise(random.normal(size=(200, 7)) + random.normal(size=(200, 1)), w)
    y = x[:, 1] - 0.3 * x[:, 6] + random.normal(size=200)
    free = np.array([True, False, False, False])
    path = cross_validate(
        fold_moments(x, y, w, np.arange(200) % 4), starts, free, wide=False, tolerance=1e-22
    )
    beta, share = path.coefficients[12], w / w.sum()
    assert beta[1:4].all() and not beta[4:6].any()
    for g in range(4):
        own = x[:, starts[g] : starts[g + 1]]
        slope = (share * (y - x @ beta)) @ own
        size = np.sqrt(slope @ np.linalg.solve(own.T @ (own * share[:, None]), slope))
        limit = path.penalties[12] * np.sqrt(own.shape[1]) * ~free[g]
        assert size == pytest.approx(limit, abs=1e-8) if beta[starts[g]] else size < limit


def test_aliased_terms_are_skipped_but_kept_ones_go_first():
    survey = households(noise=0).with_columns(both=pl.col("a") + pl.col("b"), one=1, text=pl.lit("x"))
    with pytest.warns(sb.DataWarning, match="Skipped the terms"):
        chosen = select("y ~ a + b + both + one + text + a:text + kind", survey, keep="both")
    assert set(chosen.steps.filter(stage="aliased")["term"]) == {"b", "one", "text", "a:text"}
    assert "both" in chosen.terms["term"]


def test_collinear_terms_go_but_powers_and_interactions_stay_whole():
    survey = households(3000, noise=2).with_columns(twin=pl.col("a") + 0.3 * pl.col("n0"), c=pl.col("b") + 4)
    survey = survey.with_columns(
        pl.col("y") * (0.3 * pl.col("n0") + pl.col("a") * pl.col("n1") + pl.col("b") ** 2 / 2).exp()
    )
    chosen = select("y ~ a * n1 + twin + c + I(c^2)", survey, rule="smallest_error")
    assert chosen.formula == "y ~ a + n1 + c + I(c^2) + a:n1"
    explained = np.corrcoef(survey["a"], survey["twin"])[0, 1] ** 2
    assert chosen.steps.row(0)[1:4] == ("vif", "twin", pytest.approx(1 / (1 - explained), rel=0.1))


def test_more_candidates_than_households():
    chosen = select("y ~ .", households(150, noise=320).select(pl.exclude("a"), "a"))
    assert {"a", "b"} <= set(chosen.terms["term"])


def test_useless_candidates_give_a_warning():
    with pytest.warns(sb.ModelWarning, match="No candidate predicts"):
        assert select("y ~ n0 + n1", households()).formula == "y ~ 1"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a - 1", {}, "needs an intercept"),
        ("y ~ a", {"keep": "b"}, "keep names 'b'"),
        ("y ~ a", {"cluster": "kind", "folds": 500}, "too few for 500 folds"),
        ("a ~ b", {}, "needs positive values"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(sb.InputError, match=message):
        select(formula, households(), **options)


def test_stepwise_skips_aliased_terms():
    areas = households().group_by("area").agg(pl.col("y").log().mean(), pl.col("a", "b").mean(), v=0.01)
    areas = areas.with_columns(both=pl.col("a") - pl.col("b"), text=pl.lit("x"))
    options = {"domain": "area", "variance": "v"}
    with pytest.warns(sb.DataWarning, match="Skipped the terms 'text' and 'both'|'text', 'both'"):
        found = sb.stepwise("y ~ a + b + both + text", areas, **options)
    assert found.steps.equals(sb.stepwise("y ~ a + b", areas, **options).steps)


def test_the_command_and_a_job_reach_the_whole_workflow(tmp_path):
    households(noise=2).write_csv(tmp_path / "survey.csv")
    arguments = [
        "y ~ .",
        str(tmp_path / "survey.csv"),
        "--domain",
        "area",
        "--weights",
        "w",
        "--transform",
        "log",
    ]
    run = CliRunner().invoke(app, ["select-covariates", *arguments, "--output", str(tmp_path / "steps.csv")])
    assert run.exit_code == 0, run.output
    assert pl.read_csv(tmp_path / "steps.csv").filter(stage="chosen")["term"].to_list() == ["a", "b", "kind"]
    (tmp_path / "job.toml").write_text("""
        format_version = 1
        seed = 1
        inputs.survey = "survey.csv"
        [steps.means]
        call = "add_census_means"
        columns = "n0"
        data = "@survey"
        census = "@survey"
        by = "area"
        [steps.chosen]
        call = "select_covariates"
        formula = "log(y) ~ a + b + n1 + area_n0"
        data = "@means.survey"
        domain = "area"
        keep = "area_n0"
        write.estimates = "chosen.csv"
        [steps.model]
        call = "nested_error"
        formula = "@chosen.formula"
        data = "@means.survey"
        domain = "area"
    """)
    assert sb.run_job(tmp_path / "job.toml")["model"].facts["formula"] == "log(y) ~ a + b + area_n0"


def test_a_covariate_that_differs_in_one_region_is_found():
    census = households(30_000, noise=0).with_columns(region=pl.col("area") // 3)
    survey = census[:1500]
    options = {**DESIGN, "by": "region"}
    clean = sb.compare_covariates("y ~ a * b + kind", survey, census.lazy(), **options)
    assert not clean.warnings and clean.formula == "y ~ a + b + kind + a:b"
    row = clean.table.filter(region="4", term="a")
    own = survey.filter(region=4)
    assert row["survey_mean"].item() == pytest.approx(np.average(own["a"], weights=own["w"]))
    assert row["census_sd"].item() == pytest.approx(census.filter(region=4)["a"].std(ddof=0))
    with pytest.warns(sb.DataWarning, match="a in '4' has mean"):
        moved = census.with_columns(pl.col("a") + 0.7 * (pl.col("region") == 4))
        assert sb.compare_covariates("y ~ a * b + kind", survey, moved, **options).formula == "y ~ b + kind"
    with pytest.raises(sb.InputError, match="no households in '4'"):
        sb.compare_covariates("~ a", survey, census.filter(pl.col("region") != 4), **options)


def test_cells_compare_as_their_households_do():
    census = households(5000, noise=0)
    first = sb.compare_covariates("~ kind", census[:400], census, **DESIGN)
    second = sb.compare_covariates(
        "~ kind", census[:400], census.group_by("kind").len(), count="len", **DESIGN
    )
    assert_allclose(first.table["difference"], second.table["difference"], atol=1e-12)


def test_census_means_meet_by_label():
    census = households(3000, noise=0).with_columns(village=pl.int_range(pl.len()) % 3)
    survey = census[:200].drop("a").with_columns(pl.col("area").cast(pl.String))
    added = sb.add_census_means(["a", "kind"], survey, census.lazy(), by=["area", "village"])
    assert added.terms == "village_a + village_kind_q + village_kind_r + village_kind_s"
    expected = census.select(
        pl.col("a").mean().over("area", "village"), (pl.col("kind") == "r").mean().over("area", "village")
    )
    assert_allclose(added.census.collect().select("village_a", "village_kind_r"), expected, rtol=1e-9)
    assert_allclose(added.survey.select("village_a", "village_kind_r"), expected[:200], rtol=1e-9)
    cells = sb.add_census_means("kind", survey, census.group_by("area", "kind").len(), by="area", count="len")
    assert cells.table.equals(sb.add_census_means("kind", survey, census, by="area").table)
    with pytest.raises(sb.InputError, match="lacks 1 of the survey's places: '3'"):
        sb.add_census_means("a", survey, census.filter(pl.col("area") != 3), by="area")


def test_transformations_are_compared_by_their_likelihood_under_the_weights():
    survey = households(noise=0)
    compared = sb.compare_transformations("y ~ a + b + kind", survey, domain="area")
    model = sb.nested_error("y ~ a + b + kind", survey, domain="area", method="ml", transform="log")
    log, none = (compared.table.filter(transform=name).row(0, named=True) for name in ("log", "none"))
    assert log["aic"] == pytest.approx(model.diagnostics["aic"], abs=1e-5)
    assert abs(log["rate_error"]) < 0.03 < 0.08 < abs(none["rate_error"])
    assert sb.nested_error("y ~ a", survey, domain="area", **compared.best).facts["transform"] != "none"

    # Households far above their expected income are seldom sampled, which skews the sample's logarithms.
    census = households(12_000, noise=0)
    error = (census["y"].log() - 5.15 - 0.5 * census["a"] - 0.4 * census["b"]).to_numpy()
    chance = np.where(error > 0.3, 0.08, 0.4)
    survey = census.with_columns(w=1 / chance).filter(np.random.default_rng(1).random(chance.size) < chance)
    weighted, plain = (
        sb.compare_transformations("y ~ a + b", survey, domain="area", weights=w).table.filter(
            transform="log"
        )
        for w in ("w", None)
    )
    assert abs(weighted["kurtosis"].item() - 3) < 0.3 < abs(plain["kurtosis"].item() - 3)
