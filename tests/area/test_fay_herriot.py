"""The estimators of `fay_herriot`: their formulas, and what must not change their results."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import optimize, stats

import pysae_bridge as sb
from tests.area.tables import areas, chain, changed, column, fit

METHODS = ["reml", "ml", "fay_herriot", "prasad_rao", "aml", "areml", "aml_yl", "areml_yl"]
SEEDED = {"replicates": 8, "seed": 5}
VARIANTS = {
    **{method: {"method": method} for method in [*METHODS, "pretest", "pt_aml", "reml_aml", "robust"]},
    "limited": {"method": sb.Robust(limit=0.3)},
    "errors": {"method": sb.MeasurementError({"x": "x_v"})},
    "scale": {"scale": "b"},
    "log": {"transform": "log"},
    "pretest MSE": {"mse": "pretest"},
    "jackknife": {"mse": "jackknife", "method": "prasad_rao"},
    "bootstrap": {"mse": "bootstrap", **SEEDED},
    "corrected bootstrap": {"mse": sb.Bootstrap(bias_corrected=True), **SEEDED},
    "robust bootstrap": {"method": "robust", "mse": "bootstrap", "transform": "log", **SEEDED},
    "bootstrap intervals": {"intervals": "bootstrap", "confidence": 0.7, **SEEDED},
    "neighbours": {"neighbours": chain(areas())},
    "neighbours, log": {"neighbours": chain(areas()), "transform": "log", "mse": "bootstrap", **SEEDED},
    "resampled": {"neighbours": chain(areas()), "mse": sb.Bootstrap(kind="nonparametric"), **SEEDED},
    "coordinates": {"coordinates": ("x", "z")},
}
NUMBERS = ["estimate", "mse", "lower", "upper"]


@pytest.mark.filterwarnings("ignore::pysae_native.errors.BoundaryWarning")
@pytest.mark.parametrize("name", VARIANTS)
def test_order_type_and_unit_of_the_table_change_nothing(name):
    table, options = areas(), VARIANTS[name]
    base = fit(table, **options).estimates
    assert base.select(NUMBERS).null_count().sum_horizontal().item() == 0
    assert base.select(
        ((pl.col("lower") < pl.col("estimate")) & (pl.col("estimate") < pl.col("upper"))).all()
    ).item()
    assert base["in_sample"].to_list() == table["y"].is_not_null().to_list()

    shuffled = table.sample(fraction=1, shuffle=True, seed=1).select(reversed(table.columns)).to_pandas()
    assert_frame_equal(fit(shuffled, **options).estimates, base, rel_tol=1e-9)
    for unit in (1e-4, 1e6):
        scaled = fit(table.with_columns(pl.col("y") * unit, pl.col("v") * unit**2), **options).estimates
        # The searches stop within 1e-9 of a standard error, and the pools of the resampling magnify that.
        assert_allclose(
            scaled.select(NUMBERS).to_numpy() / unit ** np.array([1, 2, 1, 1]), base.select(NUMBERS), 1e-6
        )


@pytest.mark.parametrize("method", [*METHODS, "robust"])
def test_nothing_underflows_with_many_areas_in_large_units(method):
    table = areas(2000)
    base = fit(table, method=method)
    large = fit(
        table.with_columns(pl.col("y") * 1e6, pl.col("v") * 1e12, pl.col("x") * 1e9 + 1e10), method=method
    )
    assert base.variance_components["area"] == pytest.approx(1, abs=0.15)
    assert_allclose(column(large, "mse") / 1e12, column(base, "mse"), rtol=1e-7)


def dense(table, area_variance):
    """The model's pieces by textbook matrix algebra."""
    rows = table.drop_nulls("y")
    y, noise, design = rows["y"].to_numpy(), rows["v"].to_numpy(), np.c_[np.ones(rows.height), rows["x"]]
    inverse = np.diag(1 / (area_variance + noise))
    covariance = np.linalg.inv(design.T @ inverse @ design)
    projection = inverse - inverse @ design @ covariance @ design.T @ inverse
    return y, noise, design, inverse, covariance, projection


@pytest.mark.parametrize("method", ["prasad_rao", "aml"])
def test_mse_is_the_published_formula(method):
    result = fit(table := areas(), method=method)
    variance = result.variance_components["area"]
    _, noise, design, inverse, covariance, projection = dense(table, variance)
    total, rest = variance + noise, noise / (variance + noise)
    if method == "prasad_rao":
        spread, bias = 2 * np.sum(total**2) / noise.size**2, 0
    else:
        spread = 2 / np.trace(inverse @ inverse)
        bias = (np.trace(projection - inverse) + 2 / variance) / np.trace(inverse @ inverse)
    expected = variance * rest + rest**2 * (
        np.diag(design @ covariance @ design.T) + 2 * spread / total - bias
    )
    assert_allclose(result.estimates.filter("in_sample")["mse"], expected, rtol=1e-10)
    outside = np.array([1, table["x"][4]])
    assert result.estimates["mse"][4] == pytest.approx(variance - bias + outside @ covariance @ outside)
    assert result.estimates["estimate"][4] == pytest.approx(
        outside @ result.coefficients["estimate"].to_numpy()
    )


@pytest.mark.parametrize("method", ["aml", "areml", "aml_yl", "areml_yl"])
def test_adjusted_likelihoods_are_maximised_where_reml_is_zero(method):
    table = areas(area_variance=0).with_columns(pl.col("v") * 2)

    def depth(log_variance):
        variance = np.exp(log_variance)
        y, noise, _, _, covariance, projection = dense(table, variance)
        value = -(np.log(variance + noise).sum() + y @ projection @ y) / 2
        value += np.linalg.slogdet(covariance)[1] / 2 * method.startswith("areml")
        if method.endswith("_yl"):
            return -value - np.log(np.arctan(np.sum(variance / (variance + noise)))) / y.size
        return -value - log_variance

    best = optimize.minimize_scalar(depth, bounds=(-15, 3), method="bounded", options={"xatol": 1e-9})
    result = fit(table, method=method, mse=None)
    # A search on values alone finds a flat top only to the square root of rounding.
    assert result.variance_components["area"] == pytest.approx(np.exp(best.x), rel=1e-5)
    assert not result.on_boundary


@pytest.mark.parametrize("method", ["reml", "ml", "fay_herriot", "prasad_rao", "robust"])
def test_an_area_variance_of_exactly_zero_is_flagged(method):
    with pytest.warns(sb.BoundaryWarning, match="exactly 0"):
        result = fit(areas(area_variance=0).with_columns(pl.col("v") * 4), method=method)
    assert result.variance_components == {"area": 0.0}
    assert result.on_boundary and result.converged and "BoundaryWarning" in result.warnings[0]
    assert_allclose(column(result, "estimate"), column(result, "synthetic"))


def test_details_rebuild_the_estimate():
    result = fit(areas(), sample_size="n", scale="b")
    weight, direct = column(result, "shrinkage"), np.nan_to_num(column(result, "direct"))
    assert_allclose(weight * direct + (1 - weight) * column(result, "synthetic"), column(result, "estimate"))
    assert result.estimates["n"].to_list() == areas()["n"].to_list()
    assert pickle.loads(pickle.dumps(result)).estimates.equals(result.estimates)


@pytest.mark.parametrize("method", METHODS)
def test_scale_factors_are_a_change_of_unit_in_each_area(method):
    table = areas()
    b = table["b"].to_numpy()
    divided = table.with_columns(pl.col("y", "x") / b, pl.col("v") / b**2, one=1 / b)
    plain, scaled = fit(divided, "y ~ 0 + one + x", method=method), fit(table, method=method, scale="b")
    assert_allclose(column(scaled, "estimate"), column(plain, "estimate") * b, rtol=1e-8)
    assert_allclose(column(scaled, "mse"), column(plain, "mse") * b**2, rtol=1e-8)


def test_a_negative_mse_is_replaced_with_a_warning():
    table = {"area": range(5), "y": [1, 1.1, 0.9, 1.05, 0.95], "v": [0.01, 5, 5, 5, 5]}
    with pytest.warns(sb.SaeWarning) as raised:
        result = fit(table, "y ~ 1", method="fh")
    assert any("negative in 4 of 5" in str(warning.message) for warning in raised)
    assert result.estimates["mse"].min() > 0


def test_cooks_distance_is_the_change_in_the_coefficients():
    table = areas(unsampled=())
    result = fit(table)
    y, _, design, inverse, covariance, _ = dense(table, result.variance_components["area"])
    weighted = design[1:].T @ inverse[1:, 1:]
    change = (
        np.linalg.solve(weighted @ design[1:], weighted @ y[1:]) - result.coefficients["estimate"].to_numpy()
    )
    assert result.residuals["influence"][0] == pytest.approx(change @ np.linalg.solve(covariance, change) / 2)


def test_diagnostics_find_what_is_wrong_and_nothing_else():
    def p_values(table):
        tests = fit(table).diagnose()
        return dict(zip(tests["test"], tests["p_value"], strict=True))

    table = areas(400)
    sound = p_values(table)
    assert sound["area_effects"] < 1e-6
    assert min(sound[name] for name in ("curvature", "unequal_spread", "normality", "brown_coverage")) > 0.01
    assert p_values(table.with_columns(pl.col("y") + 0.4 * pl.col("x") ** 2))["curvature"] < 1e-6
    assert p_values(changed(table, "y", 0, 40.0))["normality"] < 1e-6
    overstated = table.with_columns(v=pl.when(pl.col("z") < 0.5).then(pl.col("v") * 20).otherwise("v"))
    assert p_values(overstated)["unequal_spread"] < 1e-6


def test_bootstrap_criteria_approach_their_formulas():
    result = fit(areas(100), method="ml")
    criteria = result.information_criteria(replicates=300, seed=2)
    # With 100 areas each bootstrap penalty is near the 6 of AIC; their Monte Carlo error is 0.3 to 1.2.
    assert criteria["aicb2"] == pytest.approx(criteria["aic"], abs=1.5)
    assert criteria["aicc"] == pytest.approx(criteria["aic"], abs=4)
    assert criteria["kic"] == pytest.approx(criteria["aic"] + 3)


def test_bootstrap_mse_agrees_with_the_formula_and_reports_its_seed():
    # The plain bootstrap falls short by terms of order 1 / m: 6% with 40 areas, and a quarter of that here.
    table = areas(160)
    analytic = column(fit(table, method="prasad_rao"), "mse")
    for mse in ("bootstrap", sb.Bootstrap(bias_corrected=True), "jackknife"):
        resampled = column(fit(table, method="prasad_rao", mse=mse, replicates=400, seed=1), "mse")
        assert np.mean(resampled / analytic) == pytest.approx(1, abs=0.03)
    first = fit(table, mse="bootstrap", replicates=3)
    assert fit(table, mse="bootstrap", replicates=3, seed=first.facts["seed"]).estimates.equals(
        first.estimates
    )
    assert fit(table, mse="bootstrap", replicates=0).estimates["mse"].null_count() == table.height


def test_bootstrap_intervals_are_normal_ones_when_areas_are_many():
    table = areas(300)
    normal = fit(table, method="prasad_rao", confidence=0.9)
    drawn = fit(table, method="prasad_rao", confidence=0.9, intervals="bootstrap", replicates=399, seed=1)
    for bound in ("lower", "upper"):
        arms = (column(drawn, bound) - column(drawn, "estimate")) / np.sqrt(column(normal, "mse"))
        assert np.abs(arms).mean() == pytest.approx(stats.norm.ppf(0.95), abs=0.03)
    assert "Chatterjee" in drawn.facts["intervals"]


def test_a_robust_fit_withstands_an_outlier():
    table = areas()
    wild = changed(table, "y", 0, 60.0)
    assert fit(wild).variance_components["area"] > 20
    assert fit(wild, method="robust").variance_components["area"] < 2
    loose = fit(table, method=sb.Robust(tuning=50))
    assert_allclose(column(loose, "estimate"), column(fit(table, method="ml"), "estimate"), rtol=1e-8)
    limited = fit(wild, method=sb.Robust(limit=0.2))
    gap = np.abs(column(limited, "estimate") - column(limited, "direct")) / np.sqrt(
        column(limited, "direct_variance")
    )
    assert np.nanmax(gap) == pytest.approx(0.2)


def test_measurement_error_undoes_the_attenuation_of_a_slope():
    table = areas(3000).with_columns(pl.col("x") + np.random.default_rng(0).normal(0, 0.7, 3000), x_v=0.49)
    assert fit(table).coefficients["estimate"][1] < 1.45
    slope = fit(table, method=sb.MeasurementError({"x": "x_v"}), mse=None).coefficients.row(1, named=True)
    assert abs(slope["estimate"] - 2) < 3 * slope["std_error"] < 0.2
    with pytest.warns(sb.EstimateWarning, match="all the spread"):
        fit(table.with_columns(x_v=5.0), method=sb.MeasurementError({"x": "x_v"}), mse=None)


def test_the_robust_mse_is_corrected_upwards_and_few_areas_are_named():
    def mse(kind):
        with pytest.warns(sb.EstimateWarning, match="MSE of a robust fit is too low"):
            return column(fit(areas(), method="robust", mse=kind, replicates=60, seed=1), "mse").mean()

    # The same draws; the robust area variance is biased downwards, and so is g1.
    assert 1.05 < mse(sb.Bootstrap(bias_corrected=True)) / mse("bootstrap") < 1.4
    assert not fit(areas(120), method="robust").warnings
