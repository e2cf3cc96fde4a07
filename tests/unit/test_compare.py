"""The comparison of fits, and the influence of single units."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb


def test_table_and_differences(tables):
    fits = [tables.fit(weights="w", cluster="village", method=m) for m in ("ell", "iwee", "reml")]
    comparison = sb.compare_fits(fits)
    table = comparison.table
    assert table["term"].to_list() == [
        "(Intercept)",
        "x",
        "z",
        "area variance",
        "cluster variance",
        "unit variance",
    ]
    assert table["IWEE"].to_list() == [
        *fits[1].coefficients["estimate"],
        None,
        *fits[1].variance_components.values(),
    ]
    assert table["ELL SE"].to_list() == [*fits[0].coefficients["std_error"], None, None, None]
    expected = (table["ELL"] - (table["IWEE"] + table["pseudo-EBLUP (REML)"]) / 2) / table["ELL SE"]
    assert_allclose(comparison.differences["ELL"], expected[:3])
    assert "IWEE SE" in comparison.summary()


def test_other_terms_scales_and_bad_input(tables):
    small, large = tables.fit("y ~ x"), tables.fit()
    comparison = sb.compare_fits({"small": small, "large": large})
    assert comparison.table["small"][2] is None and comparison.differences["large"][2] is None
    with pytest.warns(sb.DataWarning, match="do not compare"):
        sb.compare_fits({"plain": large, "log": tables.fit(transform="log")})
    for models in ([small, large], [small], small, [small, "reml"]):
        with pytest.raises(sb.InputError, match="dict"):
            sb.compare_fits(models)


@pytest.mark.parametrize("options", [{"variance_factor": "k"}, {"cluster": "village"}])
def test_cooks_distance_is_that_of_deleting_the_unit(tables, options):
    model, survey = tables.fit(**options), tables.survey
    area, village = (
        survey["area"].to_numpy(),
        survey.select(pl.col("area") * 100 + pl.col("village"))["area"].to_numpy(),
    )
    parts = model.variance_components
    covariance = parts["area"] * (area[:, None] == area) + parts.get("cluster", 0) * (
        village[:, None] == village
    )
    covariance += parts["unit"] * np.diag(survey["k"] if "variance_factor" in options else np.ones(area.size))
    x, y = np.column_stack([np.ones(area.size), survey["x"], survey["z"]]), survey["y"].to_numpy()
    for row in [0, 7, int(np.argmin(area))]:
        kept = np.arange(area.size) != row
        solved = np.linalg.solve(covariance[np.ix_(kept, kept)], x[kept])
        change = (
            np.linalg.solve(solved.T @ x[kept], solved.T @ y[kept])
            - model.coefficients["estimate"].to_numpy()
        )
        assert_allclose(
            model.residuals["influence"][row], change @ np.linalg.solve(model.covariance, change) / 3
        )
