"""What must not change a fit: row order, units, labels and the kind of table."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb

pytestmark = pytest.mark.filterwarnings(
    "ignore::pysae_bridge.EstimateWarning", "ignore:The labels .* several areas"
)


def predict(survey, means, options):
    model = sb.nested_error("y ~ x + z", survey, domain="area", **options)
    return model.predict_means(means, size="N").estimates


def test_row_order_and_kind_of_table(tables, options, tmp_path):
    means = tables.means(options)
    expected = predict(tables.survey, means, options)
    tables.survey.reverse().write_parquet(tmp_path / "survey.parquet")
    assert predict(tmp_path / "survey.parquet", means.reverse().lazy(), options).equals(expected)
    reordered = tables.survey.sort("k").select(tables.survey.columns[::-1]).to_pandas()
    assert predict(reordered, means.to_pandas(), options).equals(expected)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_units_and_origins(tables, options, unit):
    change = [(pl.col("y") + 1e4) * unit, (pl.col("x") + 1e5) / unit, pl.col("w") * unit]
    expected = predict(tables.survey, tables.means(options), options)
    found = predict(
        tables.survey.with_columns(change), tables.means(options).with_columns(change[1]), options
    )
    assert_allclose(found["estimate"] / unit - 1e4, expected["estimate"], rtol=1e-8)
    assert_allclose(found["mse"] / unit**2, expected["mse"], rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_two_thousand_areas_do_not_underflow(unit):
    random = np.random.RandomState(2)
    area = np.repeat(np.arange(2000), 3)
    frame = pl.DataFrame({"area": area, "y": random.normal(size=2000)[area] + random.normal(size=6000)})
    plain, scaled = (
        sb.nested_error("y ~ 1", frame.with_columns(pl.col("y") * u), domain="area") for u in (1, unit)
    )
    assert_allclose(
        scaled.variance_components["area"] / unit**2, plain.variance_components["area"], rtol=1e-10
    )
    assert np.isfinite(scaled.diagnostics["log_likelihood"])


@pytest.mark.parametrize(
    "relabel",
    [
        9_007_199_254_740_993 - pl.col("area"),
        "00" + (500 - pl.col("area")).cast(str),
        "Zürich " + (500 - pl.col("area")).cast(str),
    ],
)
def test_labels(tables, relabel):
    options = {"cluster": "village", "weights": "w"}
    means = tables.means(options)
    found = predict(tables.survey.with_columns(area=relabel), means.with_columns(area=relabel), options)
    assert found["domain"].dtype == means.select(relabel).dtypes[0]
    assert_allclose(
        found.reverse()["estimate", "mse"], predict(tables.survey, means, options)["estimate", "mse"]
    )


def test_category_order_unused_categories_and_awkward_names(tables):
    kind = pl.Series(np.array(["a", "b", "c"])[tables.survey["id"].to_numpy() % 3])
    plain = sb.nested_error("y ~ x + kind", tables.survey.with_columns(kind=kind), domain="area")
    survey = tables.survey.with_columns(kind=kind.cast(pl.Enum(["c", "unused", "a", "b"])))
    survey = survey.rename({"x": "x 1", "y": "y.2", "area": "the area"})
    other = sb.nested_error("y.2 ~ `x 1` + kind", survey, domain="the area")
    means = tables.means().with_columns(kinda=0.2, kindb=0.3, kindc=0.5)
    found = other.predict_means(means.rename({"x": "x 1", "area": "the area"})).estimates
    assert_allclose(found["estimate", "mse"], plain.predict_means(means).estimates["estimate", "mse"])


def test_residuals_keep_the_tables_order(tables):
    residuals = tables.fit().residuals
    assert residuals["domain"].to_list() == tables.survey["area"].to_list()
    assert_allclose(residuals["fitted"] + residuals["residual"], tables.survey["y"])


def test_zero_variance_is_exact_and_flagged(tables, options):
    group = ["area", "village"]
    flat = tables.survey.with_columns(y=pl.col("k") - pl.col("k").mean().over(group), w=2.0, k=1.5)
    with pytest.warns(sb.BoundaryWarning, match="exactly 0"):
        model = sb.nested_error("y ~ z", flat, domain="area", **options)
    *levels, unit = model.variance_components.values()
    if len(levels) == 2 and options.get("method") == "henderson":
        levels.pop(0)  # Its area variance is unbiased because it uses the cluster variance before truncation.
    assert set(levels) == {0.0} and unit > 0 and model.on_boundary and model.converged
    result = model.predict_means(tables.means(options).with_columns(k=1.5), size="N")
    assert (result.estimates["mse"] > 0).all() and "BoundaryWarning" in str(result.warnings)


@pytest.mark.parametrize("method", ["reml", "ml", "henderson", "iwee"])
def test_area_effects_a_million_times_the_errors(tables, method):
    effect = np.random.RandomState(0).normal(size=200)[tables.survey["area"]] * 1e6
    model = sb.nested_error(
        "y ~ x", tables.survey.with_columns(pl.col("y") + effect), domain="area", method=method
    )
    assert model.converged and 0.5 < model.variance_components["unit"] < 3
    assert 0.2e12 < model.variance_components["area"] < 3e12
