"""What must not change an estimate: row order, the unit, the labels, and the kind of table."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb

DESIGN = {"domain": "domain", "weights": "w", "strata": "stratum", "cluster": "psu", "fpc": ["psus", "units"]}


def direct(sample, units, **options):
    return sb.direct("y", sample, population=units, **{**DESIGN, **options})


def model(estimator, **options):
    return lambda sample, units: estimator("y ~ x + group", sample, population=units, **DESIGN, **options)


ESTIMATORS = {
    "direct": lambda s, u: direct(s, u, indicators=["mean", "total", "median", "quantile_25"]),
    "unitless": lambda s, u: direct(
        s, u, indicators=["head_count", "poverty_gap", "gini", "quintile_share", "theil"]
    ),
    "raked": lambda s, u: direct(
        s, u, weights=sb.calibrate("~ x + group", s, weights="w", population=u, method="raking")
    ),
    **{method: model(sb.greg, method=method) for method in ("domain", "calibrated", "modified", "are")},
    "synthetic": model(sb.synthetic, region="region", predictive=True),
    "composite": lambda s, u: sb.composite(direct(s, u), model(sb.synthetic)(s, u)),
    "longford": lambda s, u: sb.composite(direct(s, u), method="longford"),
}
pytestmark = pytest.mark.parametrize("name", ESTIMATORS)


def test_order_and_kind_of_table(name, survey, units):
    def as_pandas(table):
        shuffled = table.sample(fraction=1, shuffle=True, seed=2).select(table.columns[::-1])
        return shuffled.cast({"group": pl.Enum(["c", "unused", "b", "a"])}).to_pandas()

    expected = ESTIMATORS[name](survey, units).estimates
    assert_frame_equal(
        ESTIMATORS[name](as_pandas(survey), as_pandas(units)).estimates, expected, rel_tol=1e-8
    )
    assert ((expected["lower"] <= expected["estimate"]) & (expected["estimate"] <= expected["upper"])).all()
    assert expected["mse"].null_count() == 0


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_change_of_unit(name, survey, units, unit):
    expected = ESTIMATORS[name](survey, units).estimates
    found = ESTIMATORS[name](
        *(table.with_columns(pl.col("x", "y") * unit) for table in (survey, units))
    ).estimates

    factor = 1 if name == "unitless" else unit
    np.testing.assert_allclose(found["estimate"], expected["estimate"] * factor, rtol=1e-9)
    np.testing.assert_allclose(found["mse"], expected["mse"] * factor**2, rtol=1e-8)


def test_long_codes_as_numbers_in_one_table_and_text_in_the_other(name, survey, units):
    codes = {label: 9007199254740993 - position for position, label in enumerate("ABCDEFGH")}
    code = pl.col("domain").replace_strict(codes)
    found = ESTIMATORS[name](survey.with_columns(code.cast(pl.String)), units.with_columns(code)).estimates

    relabelled = (
        ESTIMATORS[name](survey, units).estimates.with_columns(code).sort("domain", maintain_order=True)
    )
    assert_frame_equal(found, relabelled, rel_tol=1e-8)
