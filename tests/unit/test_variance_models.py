"""The alpha model, Pfeffermann's weighting, the ordered quantiles, and what residuals carry."""

import json
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, ndtri

import pysae_bridge as sb
from pysae_native.unit.census.smoothing import smoothed_terms
from pysae_native.unit.transformations import Transformation

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.ModelWarning", "ignore:With 4 replicates")
FORMATS = Path(__file__).parents[1] / "formats"


def unequal(areas=400, size=10, seed=0):
    random = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    x = random.normal(size=area.size)
    variance = 0.1 + 0.5 * expit(2 * x)
    y = 1 + 0.5 * x + 0.3 * random.normal(size=areas)[area] + np.sqrt(variance) * random.normal(size=x.size)
    table = {"area": area, "x": x, "y": y, "income": np.exp(y), "variance": variance}
    return pl.DataFrame(table | {"w": random.uniform(1, 3, x.size), "id": np.arange(x.size)})


@pytest.mark.parametrize(
    "options",
    [
        {"method": "reml"},
        {"method": "henderson"},
        {"method": "henderson", "variance_shift": 0.01},
        {"method": "ell", "variance_bounds": "estimated"},
    ],
)
def test_variances_average_the_pooled_one_and_enter_the_coefficients(options):
    survey = unequal()
    design = {"domain": "area", "weights": "w"}
    model = sb.nested_error("y ~ x", survey, heteroscedasticity="~ x", **design, **options)
    plain = sb.nested_error("y ~ x", survey, method=options["method"], **design)
    found = (model.residuals["residual"] / model.residuals["standardised"]).to_numpy() ** 2
    assert model.variance_components == pytest.approx(plain.variance_components)
    assert found.mean() == pytest.approx(plain.variance_components["unit"])
    assert np.corrcoef(found, survey["variance"])[0, 1] > 0.85
    assert model.coefficients["std_error"][1] < plain.coefficients["std_error"][1]
    if options["method"] != "ell":
        residuals = model.residuals["residual"] * survey["w"] / found
        assert_allclose([residuals.sum(), residuals.dot(survey["x"])], 0, atol=1e-7)


def test_estimated_bounds_find_the_true_ones():
    model = sb.nested_error(
        "y ~ x", unequal(200, 100), domain="area", heteroscedasticity="~ x", variance_bounds="estimated"
    )
    found = model._fit.parameters.heteroscedasticity
    assert_allclose([found.floor, found.bound, found.coefficients[1]], [0.1, 0.6, 2], rtol=0.2)


def test_pwigls_maximises_the_weighted_likelihood(tables):
    survey = tables.survey
    model = tables.fit("y ~ x", method="pwigls", weights="w", cluster="village")
    groups = [rows.select("x", "y", "w").to_numpy().T for _, rows in survey.group_by("area", "village")]
    z = np.linspace(-7, 7, 281)

    def deviance(point):
        total = 0.0
        for x, y, w in groups:
            errors = (y - point[0] - point[1] * x)[:, None] - point[2] * z
            height = (w / w.mean()) @ (-(errors**2) / (2 * point[3] ** 2) - np.log(point[3])) - z**2 / 2
            total -= w.mean() * np.log(np.exp(height).sum())
        return total

    point = np.append(model.coefficients["estimate"], np.sqrt(list(model.variance_components.values())))
    assert_allclose(minimize(deviance, point * 1.02).x, point, rtol=1e-4)
    plain, ml = tables.fit(method="pwigls"), tables.fit(method="ml")
    assert plain.variance_components == pytest.approx(ml.variance_components)
    assert_allclose(plain.covariance, ml.covariance, rtol=1e-7)


def test_leverage_is_the_weight_of_a_unit_in_its_own_fitted_value(tables):
    model = tables.fit(household_id="id")
    area, design = tables.survey["area"].to_numpy(), tables.survey.select(1.0, "x", "z").to_numpy()
    unit = model.variance_components["unit"]
    inverse = np.linalg.inv(
        unit * np.eye(area.size) + model.variance_components["area"] * (area[:, None] == area)
    )
    projection = inverse - inverse @ design @ model.covariance @ design.T @ inverse
    assert_allclose(model.residuals["leverage"], 1 - unit * np.diag(projection), rtol=1e-8)
    assert model.residuals["household_id"].equals(tables.survey["id"])


@pytest.mark.parametrize("distinct", [1, 200])
def test_smoothed_terms_are_the_expectations(distinct):
    random = np.random.default_rng(1)
    scale = Transformation.ordered(random.lognormal(size=300).round(1), None)
    mean = random.normal(0, 0.6, 200)
    sd, line = (np.resize(random.uniform(0.5, 0.9, distinct), 200) for _ in range(2))
    y = scale.inverse(mean[:20, None] + sd[:20, None] * ndtri((np.arange(40_000) + 0.5) / 40_000))
    gap = np.maximum(1 - y / line[:20, None], 0)
    expected = [each.mean(axis=1) for each in (y, gap > 0, gap, gap**2)]
    assert_allclose(smoothed_terms(scale, mean, sd, line, 4)[:, :20], expected, rtol=3e-4, atol=5e-5)


def test_an_ordered_quantile_map_depends_on_ranks_alone_and_is_right():
    census = unequal(30, 300).with_columns(income=pl.col("y").exp() + 5 * (pl.col("y") > 1.2))
    survey = census.gather_every(10)

    def rates(formula, line):
        model = sb.nested_error(formula, survey, domain="area", transform="ordered_quantile")
        return model.predict(
            census, indicators=["head_count", "mean"], threshold=line, replicates=0
        ).estimates

    row = survey.sort("y").row(200, named=True)
    found, other = rates("income ~ x", row["income"]), rates("y ~ x", row["y"])
    assert_allclose(found["estimate"][::2], other["estimate"][::2], rtol=1e-9)
    assert found["estimate"][::2].mean() == pytest.approx((census["y"] < row["y"]).mean(), abs=0.03)
    assert found["estimate"][1::2].mean() == pytest.approx(census["income"].mean(), rel=0.08)


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "ordered_quantile"},
        {"transform": "log", "heteroscedasticity": "~ x", "variance_bounds": "estimated"},
        {"transform": "log", "method": "pwigls", "household_id": "id"},
    ],
)
def test_saved_models_map_as_the_originals(options, tmp_path):
    census = unequal(20, 60)
    model = sb.nested_error("income ~ x", census.gather_every(4), domain="area", weights="w", **options)
    model.save(tmp_path / "model.pysae")
    assert json.loads(zipfile.ZipFile(tmp_path / "model.pysae").read("model.json"))["version"] == 2
    first, second = (
        each.predict(census, threshold=2, replicates=4, seed=1).estimates
        for each in (model, sb.load_model(tmp_path / "model.pysae"))
    )
    assert first.equals(second) and first["mse"].min() > 0


def test_the_stored_samples_of_version_2_open():
    model = sb.load_model(FORMATS / "nested-error-model-v2-normal.pysae")
    assert (model.facts["transform"], model.heteroscedasticity.height) == ("ordered_quantile", 2)
    assert sb.load_model(FORMATS / "logistic-model-v2.pysae").facts["weights"] == "w"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance_shift": 0.1}, "belong to heteroscedasticity="),
        ({"heteroscedasticity": "~ x", "variance_factor": "k"}, "Give one"),
        ({"heteroscedasticity": "~ x", "variance_shift": 1, "variance_bounds": "estimated"}, "Leave it out"),
        ({"transform": "ordered_quantile", "shift": 1}, "uses ranks"),
    ],
)
def test_options_are_used_or_refused(tables, options, message):
    with pytest.raises(sb.InputError, match=message):
        tables.fit(**options)
