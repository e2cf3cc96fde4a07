"""The indicators against their definitions, written out the slow way."""

import numpy as np
import pytest

from pysae_native.indicators.definitions import NAMES, QUANTILES, Conventions, Indicator
from pysae_native.indicators.evaluation import IndicatorGroups, evaluate, weighted_median
from pysae_native.indicators.sorting import sort_runs

ALL = [Indicator(name) for name in NAMES]


def by_definition(y, z):
    """Unweighted indicators, from formulas that share nothing with the kernels."""
    low, high = np.quantile(y, [0.2, 0.8], method="averaged_inverted_cdf")
    return {
        "mean": y.mean(),
        "head_count": np.mean(y < z),
        "poverty_gap": np.mean(np.maximum(1 - y / z, 0)),
        "poverty_severity": np.mean(np.maximum(1 - y / z, 0) ** 2),
        "gini": np.abs(y[:, None] - y).mean() / (2 * y.mean()),
        "quintile_share": y[y > high].sum() / y[y <= low].sum(),
        **{name: np.quantile(y, p, method="averaged_inverted_cdf") for name, p in QUANTILES.items()},
        "theil": np.mean(y / y.mean() * np.log(y / y.mean())),
        "mean_log_deviation": np.mean(np.log(y.mean() / y)),
    }


def one_group(y, name, **options):
    y = np.asarray(y, dtype=float)
    return evaluate(y, np.zeros(y.size, int), 1, [Indicator(name)], **options)[0, 0]


@pytest.mark.parametrize("largest_weight", [1, 4])
def test_whole_weights_act_as_repeated_rows(largest_weight):
    rng = np.random.default_rng(1)
    group = rng.permutation(np.repeat([0, 1, 2, 4], [20, 33, 33, 100]))
    y, w = rng.lognormal(size=group.size), rng.integers(1, largest_weight + 1, group.size)

    result = evaluate(y, group, 5, ALL, weights=w, threshold=0.8)

    assert np.isnan(result[3]).all()
    for g in [0, 1, 2, 4]:
        expected = by_definition(np.repeat(y[group == g], w[group == g]), 0.8)
        np.testing.assert_allclose(result[g], [expected[name] for name in NAMES], rtol=1e-12)


def test_the_fast_weighted_sort_equals_the_exact_one():
    rng = np.random.default_rng(2)
    sizes = np.array([1, 5, 5, 5, 40, 700])
    values, weights = rng.normal(3, 2, (4, sizes.sum())).round(1), rng.uniform(1, 5, sizes.sum())
    fast, exact = (
        IndicatorGroups(sizes, weights, 1.0, exact_order=flag).ranks(values) for flag in (False, True)
    )
    np.testing.assert_allclose(fast, exact, rtol=1e-12)


@pytest.mark.parametrize("weight", [1, 0.3, 0.1, 1e6 / 7])
def test_rescaling_the_weights_keeps_a_tie(weight):
    assert one_group(np.arange(1, 11), "quantile_10", weights=np.full(10, weight)) == 1.5


def test_conventions():
    y = np.arange(1.0, 8)
    assert one_group(y, "quintile_share") == pytest.approx(7 / 3)
    assert one_group(y, "quintile_share", conventions=Conventions(share_of_means=True)) == pytest.approx(
        14 / 3
    )
    linear = Conventions(interpolate_unweighted=True)
    assert one_group(y, "quantile_10", conventions=linear) == pytest.approx(np.quantile(y, 0.1))
    assert one_group(y, "quantile_10", conventions=linear, weights=np.full(7, 2.0)) == 1


def test_edge_cases():
    assert one_group([5], "gini") == 0
    assert np.isnan(one_group([1, 2, 3], "quintile_share"))
    assert np.isnan(one_group([0, 2, 3], "mean_log_deviation"))
    assert one_group([0, 2], "theil") == pytest.approx(np.log(2))
    assert one_group([1, 2, 3], "head_count", threshold=2) == 1 / 3
    assert one_group([1, 2, 3], "head_count", threshold=np.array([0.5, 5, 5])) == 2 / 3
    assert weighted_median(np.array([1.0, 2, 3, 100]), np.array([1.0, 0, 1, 0])) == 2


def test_a_function_sees_its_group_in_the_order_given():
    first = Indicator("first", lambda y, weights, threshold: y[0] * weights[0] + threshold)
    result = evaluate(
        np.array([9.0, 7, 1, 2]), np.array([1, 0, 1, 0]), 2, [first], weights=np.full(4, 2), threshold=1
    )
    assert result.ravel().tolist() == [15, 19]


SHAPES = {
    "skewed": lambda rng, n: rng.lognormal(9, 2, n),
    "both signs": lambda rng, n: rng.standard_cauchy(n),
    "a few negative": lambda rng, n: rng.lognormal(0, 1, n) - 0.1,
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-310,
    "huge": lambda rng, n: rng.uniform(-1, 1, n) * 1.7e308,
    "constant": lambda rng, n: np.zeros(n),
    "ties": lambda rng, n: rng.integers(0, 4, n) * 1.0,
    "two tight clumps": lambda rng, n: rng.integers(1, 3, n) + rng.random(n) * 1e-9,
    "decreasing": lambda rng, n: -np.arange(n * 1.0),
    "infinite": lambda rng, n: np.where(rng.random(n) < 0.1, np.inf, 1.0) * rng.normal(size=n),
    "undefined": lambda rng, n: np.where(rng.random(n) < 0.01, np.nan, rng.normal(size=n)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_distribution_sort_equals_numpys(shape):
    starts = np.cumsum([0, 1, 2, 3, 0, 4, 23, 24, 25, 47, 48, 1000, 20_000])
    values = SHAPES[shape](np.random.default_rng(1), 2 * starts[-1]).reshape(2, -1)
    expected = np.hstack([np.sort(run) for run in np.split(values, starts[1:-1], axis=1)])
    sort_runs(values, starts)
    np.testing.assert_array_equal(values, expected)
