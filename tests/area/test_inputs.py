"""What `fay_herriot` accepts, and what it refuses with a message that names the cause."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb
from tests.area.tables import areas, chain, changed, column, fit

TABLE = areas()
ERRORS = sb.MeasurementError({"x": "x_v"})


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"variance": "rate_w"}, "'rate_w'.*Did you mean 'rate_v'"),
        (TABLE, {"domain": "areas"}, "Did you mean 'area'"),
        (TABLE, {"formula": "y ~ regoin"}, "Did you mean 'region'"),
        (TABLE, {"variance": None}, "variance=.*direct="),
        (changed(TABLE, "v", 3, 0.0), {}, "variance='v'.*A0003.*smooth_variances"),
        (changed(TABLE, "v", 3, -1.0), {}, "positive.*A0003.*-1"),
        (changed(TABLE, "v", 3, np.inf), {}, "finite.*A0003"),
        (changed(TABLE, "v", 3, None), {}, "missing.*A0003.*missing='drop'"),
        (changed(TABLE, "x", 4, None), {}, "'x'.*A0004"),
        (changed(TABLE, "y", 3, np.inf), {}, "finite.*A0003"),
        (changed(TABLE.cast({"y": pl.String}), "y", 2, "n/a"), {}, "'y'.*n/a.*A0002"),
        (changed(TABLE, "area", 3, "A0002"), {}, "duplicate.*A0002"),
        (changed(TABLE, "area", 3, None), {}, "'area' is missing"),
        (TABLE.with_columns(z=2 * pl.col("x")), {"formula": "y ~ x + z"}, "collinear.*'z'"),
        (changed(TABLE, "region", 4, "east"), {"formula": "y ~ region"}, "'east'.*A0004"),
        (TABLE.head(2), {}, "only 2 sampled areas"),
        (TABLE.head(4), {"method": "areml"}, "at least 5 sampled areas"),
        (TABLE.head(0), {}, "empty"),
        (TABLE.with_columns(y=None), {}, "No area has a direct estimate"),
        (changed(TABLE, "b", 3, 0.0), {"scale": "b"}, "scale='b'.*positive.*A0003"),
        (TABLE, {"sample_size": "z"}, "whole number"),
        (TABLE, {"method": "relm"}, "Did you mean 'reml'"),
        (TABLE, {"mse": True}, "mse=True is not one of"),
        (TABLE, {"confidence": 95}, "confidence"),
        (TABLE, {"seed": -1}, "seed"),
        (TABLE, {"intervals": "bootstrap", "replicates": 20}, "at least 39 replicates"),
        (TABLE, {"intervals": "bootstrap", "replicates": 10**7}, "limit"),
        (TABLE, {"method": "aml", "mse": "pretest"}, "cannot be combined"),
        (TABLE, {"method": "robust", "scale": "b"}, "cannot be combined"),
        (TABLE, {"method": "robust", "intervals": "bootstrap"}, "cannot be combined"),
        (TABLE, {"method": ERRORS, "mse": "bootstrap"}, "cannot be combined"),
        (TABLE, {"neighbours": chain(TABLE), "method": "prasad_rao"}, "cannot be combined"),
        (TABLE, {"neighbours": chain(TABLE), "mse": "pretest"}, "cannot be combined"),
        (TABLE, {"neighbours": chain(TABLE), "coordinates": ("x", "z")}, "cannot be combined"),
        (TABLE, {"mse": sb.Bootstrap(bias_corrected=True), "transform": "log"}, "cannot be combined"),
        (TABLE, {"mse": sb.Bootstrap(kind="nonparametric")}, "needs neighbours="),
        (TABLE, {"mse": sb.Pretest(adjusted=True)}, "as method="),
        (TABLE, {"method": sb.MeasurementError({"z": "x_v"})}, "'z', which is no plain numeric term"),
        (TABLE, {"method": ERRORS, "formula": "y ~ x + I(x^2)"}, "only as itself"),
        (changed(TABLE, "x_v", 3, -1.0), {"method": ERRORS}, "x_v.*A0003"),
        (
            TABLE,
            {
                "formula": "y ~ x + z",
                "method": sb.MeasurementError({"x": "x_v", "z": "x_v"}, covariances={("x", "z"): "b"}),
            },
            "semi-definite.*A0000",
        ),
        (
            changed(TABLE, "region", 3, "east"),
            {"formula": "y ~ region", "mse": "jackknife"},
            "leave out.*A0003",
        ),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(sb.InputError, match=message):
        fit(table, **options)


def test_dropping_rows_is_explicit_and_counted():
    table = changed(changed(TABLE, "x", 2, None), "v", 3, None)
    with pytest.warns(sb.DataWarning, match="Dropped 1 of") as raised:
        result = fit(table, missing="drop")
    assert len(raised) == 2
    assert result.estimates.equals(fit(TABLE.filter(~pl.col("area").is_in(["A0002", "A0003"]))).estimates)


@pytest.mark.parametrize(
    "labels",
    [
        pl.Series([9_007_199_254_740_993 + i for i in range(40)]),
        pl.Series([f"{i:03d}" for i in range(40)]),
        pl.Series([f"Mödling {i:02d}" for i in range(40)]).cast(pl.Categorical),
    ],
)
def test_labels_and_odd_column_names_are_kept(labels):
    table = TABLE.with_columns(area=labels).rename({"x": "mean age", "y": "income.2020"})
    result = fit(table.reverse(), "income.2020 ~ `mean age`")
    assert result.estimates["domain"].equals(labels, check_dtypes=True)
    assert_allclose(column(result, "estimate"), column(fit(TABLE), "estimate"))


@pytest.fixture(scope="module")
def country():
    return sb.example_data()


def test_a_direct_result_is_joined_by_label(country):
    direct = sb.direct(
        "income", country.survey, domain="district", weights="weight", indicators=["mean", "total"]
    )
    means = direct.estimates.filter(indicator="mean").select("estimate", "mse", "n", district="domain")
    joined = country.districts.join(means, on="district", how="left")
    expected = sb.fay_herriot("estimate ~ urban", joined, domain="district", variance="mse", sample_size="n")
    result = sb.fay_herriot("mean ~ urban", country.districts.reverse(), domain="district", direct=direct)
    assert result.estimates.equals(expected.estimates)
    assert result.estimates.filter(~pl.col("in_sample"))["n"].to_list() == [0] * 10

    for formula, options, table, message in [
        ("~ urban", {}, country.districts, "'mean', 'total'"),
        ("log(mean) ~ urban", {}, country.districts, "transform="),
        ("mean ~ urban", {"variance": "x"}, country.districts, "cannot be combined"),
        ("mean ~ urban", {}, country.districts.head(40), "data lacks .* of the areas of direct"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            sb.fay_herriot(formula, table, domain="district", direct=direct, **options)


@pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")
def test_direct_rates_bring_their_range_and_their_effective_sizes(country):
    direct = sb.direct("poor", country.survey, domain="district", weights="weight")
    options = {"domain": "district", "direct": sb.smooth_variances(direct)}
    rates = sb.fay_herriot(
        "poor ~ urban",
        country.districts,
        transform=sb.Transform("arcsine", effective_size="effective_n"),
        **options,
    )
    assert rates.estimates["lower"].min() >= 0
    far = country.districts.with_columns(
        urban=pl.when(pl.col("district").is_in(country.survey["district"].implode()))
        .then("urban")
        .otherwise(9)
    )
    plain = sb.fay_herriot("~ urban", far, **options)
    assert any("outside the range" in warning for warning in plain.warnings)
    assert plain.estimates.filter("in_sample")["lower"].min() >= 0
