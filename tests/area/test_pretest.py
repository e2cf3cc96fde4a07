"""The estimators and MSEs of Molina, Rao and Datta (2015), in each of the three states of the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysae_bridge as sb
from examples import pretest_study
from tests.area.tables import column, fit

pytestmark = pytest.mark.filterwarnings("ignore::pysae_native.errors.BoundaryWarning")

# With 15 variances of 1, T = 14 s^2 and REML is max(0, s^2 - 1). At level 0.2 the test rejects above 1.296.
ZERO, DOUBTFUL, CLEAR = 0.7, 1.2, 2.0


def table(sample_variance):
    y = np.linspace(-1, 1, 15) ** 3
    return {"area": range(15), "y": y / y.std(ddof=1) * np.sqrt(sample_variance), "v": np.ones(15)}


def usual(variance):
    rest = 1 / (1 + variance)
    return variance * rest + rest / 15 + 4 * rest / 15


def run(state, **options):
    return fit(table(state), "y ~ 1", **options)


def test_the_test_for_area_effects():
    found = run(DOUBTFUL).diagnostics
    assert found["area_effects"] == pytest.approx(14 * DOUBTFUL)
    assert found["area_effects_p_value"] == pytest.approx(stats.chi2.sf(14 * DOUBTFUL, 14))


@pytest.mark.parametrize(
    ("state", "mse", "expected"),
    [
        (ZERO, "analytic", usual(0)),
        (ZERO, "zero_adjusted", 1 / 15),
        (ZERO, "pretest", 1 / 15),
        (ZERO, sb.Pretest(alpha=0.99), 1 / 15),
        (DOUBTFUL, "zero_adjusted", usual(0.2)),
        (DOUBTFUL, "pretest", 1 / 15),
        (DOUBTFUL, sb.Pretest(alpha=0.4), usual(0.2)),
        (CLEAR, "pretest", usual(1)),
    ],
)
def test_mse_estimators(state, mse, expected):
    assert_allclose(column(run(state, mse=mse), "mse"), expected)
    if (state, mse) != (ZERO, "analytic"):
        assert_allclose(column(run(state, mse=mse, method="reml_aml"), "mse"), expected)


@pytest.mark.parametrize(
    ("state", "method", "same_as"),
    [
        (ZERO, "reml_aml", "aml"),
        (DOUBTFUL, "reml_aml", "reml"),
        (ZERO, sb.Pretest(alpha=0.99, adjusted=True), "aml"),
        (DOUBTFUL, "pt_aml", "aml"),
        (DOUBTFUL, sb.Pretest(alpha=0.4, adjusted=True), "reml"),
        (CLEAR, "PT-AML", "reml"),
        (CLEAR, "pretest", "reml"),
    ],
)
def test_combined_estimators_fall_on_the_right_one(state, method, same_as):
    for name in ("estimate", "mse"):
        assert_allclose(
            column(run(state, method=method), name), column(run(state, method=same_as), name), atol=1e-12
        )


def test_the_pretest_estimator_is_synthetic_unless_the_test_rejects():
    assert_allclose(column(run(DOUBTFUL, method="pretest"), "estimate"), 0, atol=1e-12)


def test_intervals_do_not_use_the_pretest_mse_and_say_so():
    result = run(DOUBTFUL, mse="pretest")
    assert_allclose(column(result, "upper"), column(run(DOUBTFUL), "upper"))
    assert "usual" in result.facts["intervals"]


@pytest.mark.parametrize("state", [ZERO, DOUBTFUL, CLEAR])
def test_the_study_computes_what_the_public_function_does(state):
    _, *estimated = pretest_study.one_run(table(state)["y"])
    for mse, values in zip(("analytic", "zero_adjusted", "pretest"), estimated, strict=True):
        assert_allclose(column(run(state, mse=mse), "mse"), values, rtol=1e-12)


@pytest.mark.parametrize("area_variance", [0.05, 1.0])
def test_a_small_study_reproduces_the_reference(area_variance):
    row = pretest_study.study(area_variance, 2500, np.random.default_rng(7))
    assert row.agrees, row
    assert row.errors[0] < 0.03 * row.figures[0]
