import pickle

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit
from typer.testing import CliRunner

import pysae_bridge as sb
from pysae_bridge.cli._app import app

pytestmark = pytest.mark.filterwarnings(
    "ignore::pysae_bridge.EstimateWarning", "error::pysae_bridge.ModelWarning"
)
DESIGN = {"weights": "weight", "strata": "district", "cluster": "village"}


@pytest.fixture(scope="module")
def country():
    return sb.example_data()


def table(seed=1, areas=30):
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=areas), rng.integers(5, 40, areas)
    cases = rng.binomial(n, expit(x - 2 + rng.normal(0, 0.4, areas)))
    y = 5 + x + rng.normal(0, 0.7, areas) + rng.normal(size=areas) * np.sqrt(4 / n)
    columns = {"area": np.arange(areas), "x": x, "n": n, "cases": cases, "p": cases / n, "y": y, "v": 4 / n}
    return pl.DataFrame(columns | {"size": n + 3, "group": np.arange(areas) % 5})


def fit(formula="y ~ x", data=None, **options):
    defaults = {"variance": "v"} if "family" not in options else {}
    settings = {"domain": "area", "draws": 200, "seed": 1, **defaults, **options}
    return sb.bayes_area(formula, table() if data is None else data, **settings)


def test_a_known_area_variance_gives_the_best_linear_predictor():
    data, found = table(), fit(priors={"area": "fixed(0.7)"})
    x, y, v = np.column_stack([np.ones(30), data["x"]]), data["y"].to_numpy(), data["v"].to_numpy()
    covariance, shrinkage = np.linalg.inv(x.T / (0.49 + v) @ x), 0.49 / (0.49 + v)
    beta = covariance @ (x.T / (0.49 + v)) @ y
    mse = shrinkage * v + (1 - shrinkage) ** 2 * np.diag(x @ covariance @ x.T)
    np.testing.assert_allclose(found.coefficients["estimate"], beta)
    np.testing.assert_allclose(found.coefficients["std_error"], np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(found.estimates["estimate"], shrinkage * y + (1 - shrinkage) * (x @ beta))
    np.testing.assert_allclose(
        found.estimates["upper"] - found.estimates["estimate"], stats.norm.ppf(0.975) * mse**0.5
    )


def test_exact_intervals_agree_with_the_draws():
    found = fit("y ~ x + (1 | group)", table(areas=10), draws=40_000)
    drawn = found._record.errors.source.batches[0].truth
    limits = np.quantile(drawn, [0.025, 0.975], axis=0)
    assert (
        np.abs((limits - found.estimates.select("lower", "upper").to_numpy().T) / drawn.std(axis=0)).max()
        < 0.06
    )


def test_leave_one_out_matches_refitting():
    data, priors = table(areas=15), {"area": "fixed(0.7)"}
    left_out = fit(data=data, priors=priors, draws=8000).leave_one_out()["log_density"][4]
    without = fit(data=data.with_columns(y=pl.when(pl.col("area") != 4).then("y")), priors=priors).estimates
    spread = (without["mse"][4] + data["v"][4]) ** 0.5
    assert left_out == pytest.approx(
        stats.norm.logpdf(data["y"][4], without["estimate"][4], spread), abs=0.02
    )


def test_criteria_and_checks_find_a_wrong_model():
    right = fit()
    assert right.information_criteria()["looic"] < fit("y ~ 1").information_criteria()["looic"] - 10
    assert right.diagnose()["p_value"].min() > 0.05
    outlier = table().with_columns(y=pl.col("y") + 9 * (pl.col("area") == 3))
    assert dict(fit(data=outlier).diagnose().select("test", "p_value").rows())["highest_residual"] < 0.05


def test_a_seed_repeats_the_result_and_the_priors_can_be_passed_back():
    options = {"formula": "p ~ x + (1 | group)", "family": "binomial", "sample_size": "n"}
    first = fit(**options)
    assert fit(**options, priors=first.priors).estimates.equals(first.estimates)
    assert not fit(**options, seed=2).estimates.equals(first.estimates)
    assert pickle.loads(pickle.dumps(first)).ranks(seed=1).equals(first.ranks(seed=1))


def test_the_interval_of_a_finite_area_reaches_zero_and_holds_what_was_seen():
    data = table()
    found = fit("cbind(cases, n - cases) ~ x", family="binomial", size="size").estimates
    assert (found["lower"].filter(data["cases"] == 0) == 0).all() and (data["cases"] == 0).sum() > 3
    assert (found["lower"] * data["size"] >= data["cases"] - 1e-9).all()
    assert (found["upper"] * data["size"] <= data["cases"] + 3 + 1e-9).all()


@pytest.mark.parametrize("cases", [0, 1])
def test_a_survey_with_hardly_a_case_is_fitted_accurately(cases):
    data = table().with_columns(cases=cases * (pl.col("area") == 0))
    found = fit("cbind(cases, n - cases) ~ x", data, family="binomial", draws=1000)
    assert found.converged and found.estimates["estimate"].max() < 0.02


def test_shares_add_up_whatever_the_categories_are_called(country):
    def shares(names):
        status = pl.Series(np.array(names)[np.digitize(country.survey["income"], [9000, 20_000])])
        survey = country.survey.with_columns(status=status)
        direct = sb.direct("status", survey, domain="district", indicators="proportion", **DESIGN)
        options = {"direct": direct, "family": "multinomial", "size": "households", "domain": "district"}
        return fit("status ~ employed", country.districts, **options)

    first, second = shares(["a", "b", "c"]), shares(["c", "b", "a"])
    np.testing.assert_allclose(
        first.draws(20, seed=1).group_by("domain", "draw").agg(pl.col("value").sum())["value"], 1
    )
    ours, theirs = (each.estimates["estimate"].to_numpy().reshape(-1, 3) for each in (first, second))
    np.testing.assert_allclose(ours, theirs[:, ::-1], atol=1e-6)


def test_crossed_domains_and_periods_meet_the_survey_by_label(country):
    survey = country.survey.with_columns(wave=2020 + pl.int_range(pl.len()) % 2)
    direct = sb.direct("income", survey, domain=["wave", "district"], weights="weight")
    cells = country.districts.join(pl.DataFrame({"wave": [2021, 2020]}), how="cross")
    crossed = fit(
        "income ~ employed + (1 | district)", cells, domain=["district", "wave"], direct=direct, variance=None
    )
    options = {"domain": "district", "period": "wave", "space_time": "independent", "variance": None}
    panel = fit("income ~ employed", cells, direct=direct, priors={"time": "fixed(100)"}, **options)
    known = direct.estimates.sort("district", "wave")["estimate"].to_list()
    assert (
        crossed.details["direct"].drop_nulls().to_list()
        == panel.details["direct"].drop_nulls().to_list()
        == known
    )
    assert crossed.estimates["wave"].to_list() == panel.estimates["period"].to_list()
    assert panel.change(2020, 2021).estimates.height == country.districts.height


@pytest.fixture(scope="module")
def poverty(country):
    direct = sb.direct("poor", country.survey, domain="district", **DESIGN)
    options = {"domain": "district", "direct": direct, "family": "binomial", "size": "households"}
    return fit("poor ~ employed", country.districts, **options)


def test_benchmarking_moves_every_draw(country, poverty):
    agreed = sb.benchmark(poverty, 0.25, mse="replicates", seed=1)
    drawn = agreed.draws(50, seed=1).join(country.districts, left_on="domain", right_on="district")
    totals = drawn.group_by("draw").agg(pl.col("value").dot("households") / pl.col("households").sum())
    np.testing.assert_allclose(totals["value"], 0.25, atol=1e-6)


def test_the_report_shows_the_hyperparameters(poverty, tmp_path, monkeypatch):
    # The figures are built. Turning them into pixels is slow, and the same for every model.
    monkeypatch.setattr("pysae_bridge.presentation._report.as_png", lambda figure: b"")
    poverty.report(tmp_path / "report.html")
    assert "Hyperparameters" in (tmp_path / "report.html").read_text("utf-8")


def test_skewed_values_do_not_pull_the_estimates_down():
    rng = np.random.default_rng(4)
    area = np.repeat(np.arange(200), 12)
    survey = pl.DataFrame(
        {"area": area, "y": np.exp(rng.normal(0, 0.2, 200)[area] + rng.normal(0, 1.1, area.size))}
    )
    direct = sb.direct("y", survey, domain="area")

    def level(known):
        found = fit("y ~ 1", {"area": range(200)}, direct=direct, variance=None, known_variances=known)
        return found.estimates["estimate"].mean() / survey["y"].mean()

    with pytest.warns(sb.ModelWarning, match="too low.*let the model pool them"):
        own = level(True)
    pooled = level(False)
    assert pooled == pytest.approx(1, abs=0.02) and own < 0.85


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"data": table(areas=4)}, "at least 5 sampled areas, but has 4: '0'"),
        ("cbind(p, p, p) ~ x", {"family": "multinomial", "sample_size": "n"}, "must add up to 1.*areas '0'"),
        ("cbind(cases, n, 0 * n, n - n) ~ x", {"family": "multinomial"}, r"a case of '0 \* n'"),
        ("cases ~ x", {"family": "binomial", "sample_size": "n"}, "between 0 and 1"),
        ("p ~ x", {"family": "binomial"}, "how large the samples are"),
        ("p ~ x", {"family": "poisson"}, "whole counts"),
        ("y ~ x + offset(x)", {}, "only to family='poisson'"),
        ("y ~ (x | group)", {}, "random slope"),
        ("y ~ x", {"time": "ar1"}, "period="),
        ("y ~ x", {"size": "size"}, "sample_size="),
        ("y ~ x", {"size": "cases", "sample_size": "n"}, "size='cases'"),
        ("y ~ x", {"priors": {"aera": "fixed(1)"}}, "Did you mean 'area'"),
        ("y ~ x", {"priors": {"area": "normal(0, 1)"}}, "half_normal"),
        ("y ~ x", {"priors": {"area": "gamma(2, -1)"}}, "positive"),
        ("p ~ x", {"family": "beta", "sample_size": "n", "student_t": 4}, "only to family='normal'"),
    ],
)
def test_what_cannot_be_used_is_refused(formula, options, message):
    with pytest.raises(sb.InputError, match=message):
        fit(formula, **options)


def test_poor_accuracy_brings_more_work_and_then_a_warning(monkeypatch):
    from pysae_native.bayes import posterior

    def with_noisy_weights(spread):
        monkeypatch.setattr(
            posterior, "_with_longer_tails", lambda z, _, rng: (z, rng.normal(0, spread, len(z)))
        )
        return fit("p ~ x", family="binomial", sample_size="n", draws=1000)

    longer = with_noisy_weights(1.2)
    assert longer.converged and longer._stages[0].accuracy.proposals > 1000
    with pytest.warns(sb.ConvergenceWarning, match="effective_draws"):
        hopeless = with_noisy_weights(5)
    gaps = (hopeless.estimates["estimate"] - longer.estimates["estimate"]) / longer.estimates["mse"].sqrt()
    assert not hopeless.converged and gaps.abs().max() < 0.25


def test_the_command_goes_from_the_survey_to_the_file(country, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    country.survey.write_parquet("survey.parquet")
    country.districts.write_parquet("districts.parquet")
    line = "districts.parquet --domain district --survey survey.parquet --weights weight --family binomial"
    more = "--priors area=half_normal(1) --draws 200 --seed 1 --output out.parquet"
    done = CliRunner().invoke(app, ["bayes-area", "poor ~ employed", *line.split(), *more.split()])
    assert done.exit_code == 0, done.output
    direct = sb.direct("poor", country.survey, domain="district", weights="weight")
    options = {
        "domain": "district",
        "direct": direct,
        "family": "binomial",
        "priors": {"area": "half_normal(1)"},
    }
    expected = fit("poor ~ employed", country.districts, **options).estimates["estimate"]
    np.testing.assert_allclose(pl.read_parquet("out.parquet")["estimate"], expected)


@pytest.mark.parametrize(
    ("formula", "family"),
    [("cbind(cases, n - cases) ~ x", "binomial"), ("cases ~ x + offset(log(n))", "poisson")],
)
def test_a_size_below_the_counts_is_refused(formula, family):
    data = table().with_columns(size=pl.when(pl.col("area") == 4).then(pl.col("n") - 1).otherwise("n"))
    with pytest.raises(sb.InputError, match=r"size= is below the .* in 1 of 30 rows \(area '4'\)"):
        fit(formula, data, family=family, size="size")


def test_a_covariate_may_have_the_name_of_an_effect():
    usual = fit(priors={"x": "normal(0, 0.1)"})
    data = table().rename({"area": "district", "x": "area"})
    found = fit("y ~ area", data, domain="district", priors={"`area`": "normal(0, 0.1)"})
    assert found.estimates["estimate"].equals(usual.estimates["estimate"])
    assert list(found.priors) == ["(Intercept)", "`area`", "area"]


def test_an_area_dropped_for_a_covariate_may_have_a_direct_estimate(country):
    direct = sb.direct("income", country.survey, domain="district", **DESIGN)
    label = direct.estimates["domain"][2]
    data = country.districts.with_columns(pl.when(pl.col("district") != label).then("employed"))
    with pytest.warns(sb.DataWarning, match="Dropped 1 of"):
        found = fit("~ employed", data, domain="district", direct=direct, variance=None, missing="drop")
    kept = direct.estimates.filter(pl.col("domain") != label)
    assert found.estimates.filter("in_sample")["domain"].to_list() == kept["domain"].to_list()
    np.testing.assert_array_equal(found.details["direct"].drop_nulls(), kept["estimate"])


def test_smoothed_variances_that_are_called_known_are_used():
    data = table().with_columns(v=pl.col("v") * (1 + pl.col("group")))
    smoothed = sb.smooth_variances(data, domain="area", estimate="y", variance="v", sample_size="n")
    found = fit("~ x", data, direct=smoothed, variance=None, known_variances=True)
    np.testing.assert_allclose(found.details["sampling_variance"], smoothed.estimates["mse"])


@pytest.mark.parametrize("place", range(4))
def test_groups_and_offsets_may_stand_anywhere_in_the_formula(place):
    terms = ["x", "y", "v"]
    terms.insert(place, "(1 | group) + offset(log(n))")
    found = fit("cases ~ " + " + ".join(terms), family="poisson")
    assert list(found.priors) == ["(Intercept)", "x", "y", "v", "area", "group"]
    np.testing.assert_allclose(found.details["direct"], table()["p"])
