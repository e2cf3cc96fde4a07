"""The logistic mixed model with clusters and with survey weights."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pysae_bridge as sb
from pysae_native.unit import logistic
from pysae_native.unit.logistic_integrals import normal_rule

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.BoundaryWarning")


def country(seed, areas, villages, size, cluster_sd=0.0):
    random = np.random.default_rng(seed)
    village = np.repeat(np.arange(areas * villages), size)
    area, x = village // villages, random.normal(size=village.size).round(1)
    effect = (
        0.6 * random.normal(size=areas)[area] + cluster_sd * random.normal(size=areas * villages)[village]
    )
    y = random.random(x.size) < expit(-1.2 + 0.8 * x + effect)
    return pl.DataFrame({"area": area, "village": village % villages, "x": x, "y": y.astype(int)})


def selected(census, chance, seed=0):
    chance = census.select(chance).to_series().to_numpy()
    return census.with_columns(w=1 / chance).filter(np.random.default_rng(seed).random(chance.size) < chance)


@pytest.fixture(scope="module")
def clustered():
    census = country(1, 16, 6, 12, cluster_sd=0.9)
    survey = census.filter((pl.col("village") < 4) & (pl.col("area") > 0) & (pl.int_range(pl.len()) % 12 < 8))
    return census, survey, sb.logistic_mixed("y ~ x", survey, domain="area", cluster="village")


def on_a_grid(survey, point):
    """Each area's likelihood at 40 values of its effect, by a plain product rule."""
    z, rule = normal_rule(40)
    effects, found = point[2] * z[:, None] + point[3] * z, {}
    for (area, _), rows in survey.group_by("area", "village"):
        p = expit((point[0] + point[1] * rows["x"].to_numpy())[:, None, None] + effects)
        found[area] = found.get(area, rule) * (
            np.where(rows["y"].to_numpy()[:, None, None], p, 1 - p).prod(0) @ rule
        )
    return found


def parameters(model):
    return np.append(model.coefficients["estimate"], np.sqrt(list(model.variance_components.values())))


def test_the_two_fold_fit_is_the_top_of_the_likelihood(clustered):
    _, survey, model = clustered
    point = parameters(model)

    def loglikelihood(at):
        return sum(np.log(each.sum()) for each in on_a_grid(survey, at).values())

    assert point[2:].min() > 0.2
    assert model.diagnostics["log_likelihood"] == pytest.approx(loglikelihood(point), abs=2e-3)
    slopes = [(loglikelihood(point + step) - loglikelihood(point - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    assert np.abs(slopes).max() < 0.02


def test_unsampled_clusters_get_the_posterior_of_their_area(clustered):
    census, survey, model = clustered
    point, (z, rule) = parameters(model), normal_rule(40)
    with pytest.warns(sb.DataWarning, match="no column 'village'"):
        found = model.predict(census.drop("village"), observed=False, replicates=0).estimates["estimate"]
    posterior = on_a_grid(survey, point) | {0: rule}
    for area in (0, 1, 9):
        x = census.filter(area=area)["x"].to_numpy()[:, None, None]
        risks = expit(point[0] + point[1] * x + point[2] * z[:, None] + point[3] * z).mean(axis=0) @ rule
        assert found[area] == pytest.approx(risks @ posterior[area] / posterior[area].sum(), rel=2e-4)


def test_a_census_without_clusters_predicts_only_the_unsampled_units(clustered):
    census, survey, model = clustered
    rest = census.filter(
        (pl.col("village") >= 4) | (pl.col("area") == 0) | (pl.int_range(pl.len()) % 12 >= 8)
    )
    with pytest.warns(sb.DataWarning, match="no column 'village'"):
        whole, others = (
            model.predict(table.drop("village"), observed=observed, indicators="total", replicates=0)
            for table, observed in ((census, True), (rest, False))
        )
    seen = np.bincount(survey["area"], survey["y"])
    assert_allclose(whole.estimates["estimate"], seen + others.estimates["estimate"], rtol=1e-9)


def test_a_census_that_is_the_sample_gets_its_own_shares(clustered):
    _, survey, model = clustered
    found = model.predict(survey, replicates=3, seed=1).estimates
    assert_allclose(found["estimate"], survey.group_by("area").mean().sort("area")["y"], atol=1e-9)
    assert_allclose(found["mse"], 0, atol=1e-15)


def test_runs_of_areas_change_nothing(clustered, monkeypatch):
    _, survey, _ = clustered
    for options in ({}, {"cluster": "village"}):
        whole = sb.logistic_mixed("y ~ x", survey, domain="area", **options)
        with monkeypatch.context() as patch:
            patch.setattr(logistic, "_RUN_CELLS", 100)
            parts = sb.logistic_mixed("y ~ x", survey.reverse(), domain="area", **options)
        assert_allclose(parameters(parts), parameters(whole), rtol=1e-6)
        assert_allclose(parts.residuals["fitted"].reverse(), whole.residuals["fitted"], rtol=1e-6)


def test_weights_that_are_equal_within_areas_change_nothing(clustered):
    _, survey, model = clustered
    weighted = survey.with_columns(w=10.0 + pl.col("area") ** 2)
    found = sb.logistic_mixed("y ~ x", weighted, domain="area", cluster="village", weights="w")
    assert_allclose(parameters(found), parameters(model), rtol=1e-9)
    assert_allclose(found.covariance, model.covariance, rtol=1e-9)


def test_weights_remove_the_bias_of_an_informative_design():
    census = country(2, 60, 1, 1000)
    truth = census.group_by("area").mean().sort("area")["y"]
    survey = selected(census, pl.when(y=1).then(0.03).otherwise(0.05))
    cells = census.group_by("area", "x").len()

    def estimates(replicates, **options):
        model = sb.logistic_mixed("y ~ x", survey, domain="area", **options)
        return model.predict(cells, count="len", replicates=replicates, seed=1).estimates

    found = estimates(40, weights="w")
    assert estimates(0)["estimate"].mean() / truth.mean() < 0.8
    assert found["estimate"].mean() / truth.mean() == pytest.approx(1, abs=0.08)
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).mean() > 0.88


def test_selection_that_differs_by_area_is_corrected_by_area():
    census = country(3, 12, 1, 4000)
    survey = selected(census, pl.when(y=1).then(0.1 + 0.3 * (pl.col("area") % 2)).otherwise(0.2))
    model = sb.logistic_mixed("y ~ x", survey, domain="area", weights="w")
    found = model.predict(census, replicates=0).estimates["estimate"]
    assert (found - census.group_by("area").mean().sort("area")["y"]).abs().max() < 0.045


def test_a_saved_model_keeps_its_weights_and_clusters(clustered, tmp_path):
    census, survey, _ = clustered
    survey = survey.with_columns(w=2.0 + pl.col("y") + pl.col("village")).with_row_index("id")
    model = sb.logistic_mixed(
        "y ~ x", survey, domain="area", cluster="village", weights="w", household_id="id"
    )
    model.save(tmp_path / "model.pysae")
    loaded = sb.load_model(tmp_path / "model.pysae")
    first, second = (each.predict(census, replicates=3, seed=1).estimates for each in (model, loaded))
    assert first.equals(second)
    assert loaded.residuals["household_id"].equals(survey["id"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"village": 1}, {}, "cannot be told apart"),
        ({"y": pl.col("village") % 2}, {}, "The clusters separate 'y'"),
        ({}, {"quadrature": 1}, "at least 10"),
        ({"w": -1.0}, {"weights": "w"}, "weights='w'"),
    ],
)
def test_bad_designs(clustered, change, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.logistic_mixed(
            "y ~ x", clustered[1].with_columns(**change), domain="area", cluster="village", **options
        )
