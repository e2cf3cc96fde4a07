"""The logistic mixed model and its empirical best predictor."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit

import pysae_bridge as sb
from pysae_bridge.census import _checkpoint
from pysae_native.census import streams
from pysae_native.census.protocol import Places
from pysae_native.unit.census.risks import ExpectedRisks, TrueRisks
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
        ({"n": 1.5}, {"trials": "n"}, "Give survey weights as weights="),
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
        (census.filter(pl.col("area") > 0), {}, "lacks 1 of the 24 surveyed areas: '0'"),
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
    assert result.facts["confidence"] == 0.9 and "replicates: done" in capsys.readouterr().err


def test_covariates_and_effects_that_separate_together_are_refused():
    random = np.random.RandomState(0)
    area, x = np.repeat(np.arange(20), 15), random.normal(size=300)
    survey = pl.DataFrame({"area": area, "x": x, "y": x > random.normal(size=20)[area]})
    with pytest.raises(sb.InputError, match="Separation: within each area the terms 'x'"):
        sb.logistic_mixed("y ~ x", survey, domain="area")


def test_areas_that_nearly_separate_are_flagged():
    with pytest.warns(sb.EstimateWarning, match="areas nearly separate 'y'"):
        sb.logistic_mixed("y ~ x", country(spread=8)[1], domain="area")


@pytest.mark.parametrize("observed", [True, False])
def test_levels_add_up_in_estimates_and_errors(fitted, observed):
    census, _, model = fitted
    census = census.with_columns(region=pl.col("area") // 10)
    options = {"indicators": "total", "observed": observed, "replicates": 30, "seed": 1}
    result = model.predict(census, levels=["area", "region", "national"], **options)
    rows = result.estimates
    assert_allclose(
        rows[:30]["estimate", "mse"], model.predict(census, **options).estimates["estimate", "mse"]
    )
    errors = np.concatenate([batch.errors for batch in result._record.errors.batches])
    for values in (errors, rows["estimate"].to_numpy()[None], rows["n"].to_numpy()[None]):
        assert_allclose(values[:, :30].reshape(-1, 3, 10).sum(axis=2), values[:, 30:33], atol=1e-9)
        assert_allclose(values[:, :30].sum(axis=1), values[:, 33], atol=1e-9)
    # The errors draw the true counts, whose variance the MSE has exactly: 900 draws give about 5%.
    assert abs(np.mean(errors[:, :30] ** 2) / rows["mse"][:30].mean() - 1) < 0.12


def test_a_level_that_cuts_through_areas_needs_the_survey_to_have_it(fitted):
    census, _, model = fitted
    found = model.predict(census, levels="kind", replicates=0).estimates
    value = np.zeros(census.height)
    for (area,), rows in census.group_by("area"):
        posterior = likelihood(model, rows.filter("chosen"))
        value[60 * area : 60 * area + 60] = probabilities(model, rows) @ posterior / posterior.sum()
    value = np.where(census["chosen"], census["y"], value)
    assert_allclose(found["estimate"], [value[census["kind"] == kind].mean() for kind in "ab"], atol=1e-7)
    with pytest.raises(sb.InputError, match=r"not known in which 'side'.*observed=False"):
        model.predict(census.with_columns(side=pl.col("kind")), levels="side", replicates=0)


def test_an_interrupted_bootstrap_resumes(fitted, tmp_path, monkeypatch):
    census, _, model = fitted
    save, options = _checkpoint.Checkpoint.save, {"replicates": 28, "seed": 1}

    def save_and_stop(self, folder):
        save(self, folder)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_checkpoint.Checkpoint, "save", save_and_stop)
        model.predict(census, checkpoint=tmp_path, **options)
    resumed = model.predict(census, checkpoint=tmp_path, **options)
    assert resumed.estimates.equals(model.predict(census, **options).estimates)
    with pytest.raises(sb.InputError, match="other inputs: observed"):
        model.predict(census, checkpoint=tmp_path, observed=False, **options)


def test_arcsine_intervals_cover_areas_with_no_case():
    census, _ = country(3, areas=80, spread=0.8)
    census = census.with_columns(y=pl.col("y") * (np.random.RandomState(1).uniform(size=census.height) < 0.1))
    model = sb.logistic_mixed("y ~ x", census.filter("chosen"), domain="area")
    truth = census.group_by("area", maintain_order=True).agg(pl.col("y").mean())["y"]
    logit, arcsine = (
        model.predict(census, replicates=10, seed=1, intervals=kind).estimates
        for kind in ("logit", "arcsine")
    )
    assert (truth == 0).sum() > 10 and (logit["lower"] > 0).all()
    assert ((arcsine["lower"] <= truth) & (truth <= arcsine["upper"])).mean() > 0.9


def test_clusters_take_their_own_effects_in_the_census():
    keys, none = np.arange(3, dtype=np.uint64), np.zeros(3, dtype=int)
    # A sampled cluster, an unsampled one in a sampled area, and one in an unsampled area.
    places = Places(keys, np.array([1, 1, -1]), keys, np.array([0, -1, -1]), none)
    table = np.arange(4.0).reshape(1, 4, 1)
    assert ExpectedRisks(table, False, table, table, 2).effects(slice(1), places)[0].ravel().tolist() == [
        2,
        1,
        3,
    ]
    truth = TrueRisks(table, False, np.ones((4000, 1)), streams.combine(np.arange(4000)), 0.5)
    assert_allclose(np.cov(truth.effects(slice(4000), places)[0][..., 0].T), 0.25 * np.eye(3), atol=0.02)
