"""The logistic mixed model and its empirical best predictor."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit

import pysae_bridge as sb
from pysae_native.unit.logistic import LogisticModel

Z = np.linspace(-9, 9, 721)
DENSITY = np.exp(-(Z**2) / 2) / np.exp(-(Z**2) / 2).sum()


def country(seed=0, areas=30, size=60, sampled=12, spread=0.9):
    """A census with its outcome, and a sample that misses the last fifth of the areas."""
    random = np.random.RandomState(seed)
    area = np.repeat(np.arange(areas), size)
    x, kind = random.randint(0, 4, area.size), random.randint(0, 2, area.size)
    p = expit(-1.2 + 0.5 * x - 0.6 * kind + spread * random.normal(size=areas)[area])
    census = pl.DataFrame(
        {
            "area": area,
            "x": x,
            "kind": np.array(["a", "b"])[kind],
            "members": random.randint(1, 7, area.size),
            "y": (random.uniform(size=area.size) < p).astype(int),
            "chosen": (np.arange(area.size) % size < sampled) & (area < areas * 0.8),
        }
    )
    return census, census.filter("chosen")


@pytest.fixture(scope="module")
def fitted():
    census, survey = country()
    return census, survey, sb.logistic_mixed("y ~ x + kind", survey, domain="area")


def probabilities(model, frame):
    """(rows, grid) probabilities at each effect of a fine grid."""
    beta = model.coefficients["estimate"]
    fixed = beta[0] + beta[1] * frame["x"].to_numpy() + beta[2] * (frame["kind"] == "b").to_numpy()
    return expit(fixed[:, None] + model.variance_components["area"] ** 0.5 * Z)


def likelihood(model, rows):
    p = probabilities(model, rows)
    return DENSITY * np.prod(np.where(rows["y"].to_numpy()[:, None] == 1, p, 1 - p), axis=0)


def test_the_likelihood_is_the_integral(fitted):
    _, survey, model = fitted
    expected = sum(np.log(likelihood(model, rows).sum()) for _, rows in survey.group_by("area"))
    assert_allclose(model.diagnostics["log_likelihood"], expected, rtol=1e-9)


@pytest.mark.parametrize("nodes", [1, 2, 9])
def test_the_gradient_is_that_of_the_approximation(fitted, nodes):
    sample, y = fitted[2]._sample, fitted[2]._successes
    model = LogisticModel(sample.design, sample.domain, sample.weights, nodes)
    point, cells = np.array([8.0, -5.0, 3.0, 2.5]), model.cells.total(y)
    numeric = approx_fprime(point, lambda at: model._objective(at, cells)[0], 1e-7)
    assert_allclose(model._objective(point, cells)[1], numeric, atol=1e-5)


@pytest.mark.parametrize("household_size", [None, "members"])
@pytest.mark.parametrize("observed", [True, False])
def test_the_predictor_is_the_posterior_mean(fitted, observed, household_size):
    census, _, model = fitted
    expected = []
    for _, rows in census.group_by("area", maintain_order=True):
        posterior = likelihood(model, rows.filter("chosen"))
        value = probabilities(model, rows) @ posterior / posterior.sum()
        value = np.where(rows["chosen"].to_numpy() & observed, rows["y"], value)
        expected.append(np.average(value, weights=household_size and rows[household_size]))
    found = model.predict(census, observed=observed, household_size=household_size, replicates=0).estimates
    assert_allclose(found["estimate"], expected, atol=1e-7)
    assert found["n"].to_list() == [12] * 24 + [0] * 6


def test_cells_files_threads_and_row_order_give_the_same(fitted, tmp_path):
    census, survey, model = fitted
    expected = model.predict(census, replicates=5, seed=1, threads=1).estimates
    assert model.predict(census, replicates=5, seed=1, threads=3).estimates.equals(expected)
    census.reverse().write_parquet(tmp_path / "census.parquet")
    cells = census.group_by("area", "x", "kind").agg(N=pl.len())
    pooled = survey.group_by("area", "x", "kind").agg(pl.col("y").sum(), n=pl.len()).to_pandas()
    from_counts = sb.logistic_mixed("y ~ x + kind", pooled, domain="area", trials="n")
    for result in (
        model.predict(tmp_path / "census.parquet", replicates=5, seed=1),
        from_counts.predict(
            pl.concat([cells, cells.with_columns(pl.col("N") * 0)]), size="N", replicates=5, seed=1
        ),
    ):
        assert_allclose(result.estimates["estimate", "mse", "n"], expected["estimate", "mse", "n"], rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_the_unit_of_a_covariate_does_not_matter(fitted, unit):
    _, survey, model = fitted
    other = sb.logistic_mixed(
        "I(y == 1) ~ x + kind", survey.with_columns((pl.col("x") + 1000) * unit), domain="area"
    )
    assert_allclose(other.coefficients["statistic"][1:], model.coefficients["statistic"][1:], rtol=1e-6)
    assert_allclose(other.variance_components["area"], model.variance_components["area"], rtol=1e-9)


def test_the_mse_and_intervals_hold_in_a_simulation():
    errors, estimated, covered = [], [], []
    for seed in range(25):
        census, survey = country(seed, areas=60, spread=0.8)
        result = sb.logistic_mixed("y ~ x + kind", survey, domain="area", quadrature=5).predict(
            census, replicates=12, seed=seed
        )
        truth, found = (
            census.group_by("area", maintain_order=True).agg(pl.col("y").mean())["y"],
            result.estimates,
        )
        errors.append((found["estimate"] - truth) ** 2)
        estimated.append(found["mse"])
        covered.append((found["lower"] <= truth) & (truth <= found["upper"]))
    # The Monte Carlo errors of these ratios are about 5% and 9%.
    for areas, allowed in ((slice(48), 0.15), (slice(48, None), 0.25)):
        assert abs(np.mean(np.array(estimated)[:, areas]) / np.mean(np.array(errors)[:, areas]) - 1) < allowed
    assert 0.88 < np.mean(covered) < 0.97


def test_fully_sampled_one_unit_and_all_zero_areas(fitted):
    census = fitted[0].with_columns(y=pl.when(area=1).then(0).otherwise("y"))
    survey = census.filter(pl.col("chosen") | (pl.col("area") == 29) | (pl.int_range(pl.len()) == 28 * 60))
    found = (
        sb.logistic_mixed("y ~ x + kind", survey, domain="area")
        .predict(census, replicates=5, seed=1)
        .estimates
    )
    assert found.row(29)[2:4] == (census.filter(area=29)["y"].mean(), 0)
    assert found["n"][28] == 1 and 0 < found["lower"][1] < found["estimate"][1] < found["upper"][1] < 1


def test_zero_variance_is_exact_and_flagged():
    survey = pl.DataFrame({"area": np.repeat(np.arange(10), 8), "y": np.tile([0, 0, 0, 1], 20)})
    with pytest.warns(sb.BoundaryWarning):
        model = sb.logistic_mixed("y ~ 1", survey, domain="area")
    assert model.variance_components == {"area": 0} and model.on_boundary
    assert_allclose(model.coefficients.row(0)[1:3], [np.log(1 / 3), (80 * 3 / 16) ** -0.5], rtol=1e-7)
    assert_allclose(model.predict(pl.concat([survey] * 3), replicates=3, seed=1).estimates["estimate"], 0.25)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"y": pl.when(kind="b").then(0).otherwise("y")},
            {},
            r"Separation: the terms 'kindb' predict.*Merge",
        ),
        ({"y": pl.col("x") > 1}, {}, "Separation: the terms 'x' predict 'y' without error"),
        ({"y": pl.col("area") % 2}, {}, "The areas separate 'y'"),
        ({"y": 0}, {}, "is 0 for every sampled unit"),
        ({"y": pl.col("y") + 1}, {}, "must be 0 or 1"),
        ({"n": 1.5}, {"trials": "n"}, "no survey weights"),
        ({"n": 1, "y": pl.col("y") * 2}, {"trials": "n"}, "from 0 to 'n'"),
        ({"area": 1}, {}, "area variance cannot be estimated"),
        ({}, {"quadrature": 0}, "quadrature must be"),
    ],
)
def test_bad_survey(fitted, change, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.logistic_mixed("y ~ x + kind", fitted[1].with_columns(**change), domain="area", **options)


def test_bad_census(fitted):
    census, _, model = fitted
    cells = census.group_by("area", "x", "kind").agg(N=pl.len())
    for table, options, message in [
        (cells, {}, "fewer units than the sample.*size="),
        (census.filter(pl.col("area") > 0), {}, "lacks 1 of the areas of the survey: '0'"),
        (census.with_columns(kind=pl.lit("c")), {}, "categories 'c'"),
        (
            cells.with_columns(N=pl.when(area=29).then(0).otherwise("N")),
            {"size": "N"},
            "0 in every cell.*'29'",
        ),
        (census.with_columns(persons=2), {"household_size": "persons"}, "the survey does not have"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            model.predict(table, replicates=0, **options)
    kept = model.predict(census.filter(pl.col("area") > 0), absent_domains="fit_only", replicates=0).estimates
    assert_allclose(kept["estimate"], model.predict(census, replicates=0).estimates["estimate"][1:])
    with pytest.warns(sb.DataWarning) as caught:
        model.predict(census.filter(pl.int_range(pl.len()) % 60 < 13).with_columns(x=-4), replicates=0)
    assert "Covariates differ" in str(caught[0].message) and "cannot be a part" in str(caught[1].message)


def test_totals_and_progress(fitted, capsys):
    census, _, model = fitted
    options = {"household_size": "members", "replicates": 3, "seed": 1, "confidence": 0.9, "progress": True}
    result = model.predict(census, indicators=["mean", "total"], **options)
    mean, total = (result.estimates.filter(indicator=name) for name in ("mean", "total"))
    persons = census.group_by("area", maintain_order=True).agg(pl.col("members").sum())["members"]
    assert_allclose(total["estimate", "lower", "upper"], mean["estimate", "lower", "upper"] * persons)
    assert_allclose(total["mse"], mean["mse"] * persons * persons)
    assert result.facts["confidence"] == 0.9 and "bootstrap: done" in capsys.readouterr().err


def test_covariates_and_effects_that_separate_together_are_refused():
    random = np.random.RandomState(0)
    area, x = np.repeat(np.arange(20), 15), random.normal(size=300)
    survey = pl.DataFrame({"area": area, "x": x, "y": x > random.normal(size=20)[area]})
    with pytest.raises(sb.InputError, match="Separation: within each area the terms 'x'"):
        sb.logistic_mixed("y ~ x", survey, domain="area")


def test_areas_that_nearly_separate_are_flagged():
    with pytest.warns(sb.EstimateWarning, match="areas nearly separate 'y'"):
        sb.logistic_mixed("y ~ x", country(spread=8)[1], domain="area")
