"""Longford's penalty for domains that cannot be published, against the best of all whole allocations."""

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb


def losses(area, n, total, penalty, ratio):
    """A domain's term of the objective with q = 1 and G = 1, from the paper's formulas."""
    share = area["size"] / total
    mse = area["v"] / n if ratio is None else area["v"] * ratio / (1 + n * ratio)
    return share * (mse + penalty * (n < area["least"])) + share**2 * area["v"] / n


def least_loss(areas, n, *options):
    """Dynamic programming over the domains."""
    best, sizes = np.append(0, np.full(n, np.inf)), np.arange(1, n + 1)
    before = np.arange(n + 1)[:, None] - sizes
    for area in areas.iter_rows(named=True):
        own = losses(area, sizes, areas["size"].sum(), *options)
        best = (np.where(before >= 0, best[before], np.inf) + own).min(axis=1)
    return best[n]


def some_areas(count, seed):
    random = np.random.RandomState(seed)
    sizes, variances = np.round(1000 + random.lognormal(8, 1.2, count)), random.uniform(50, 150, count)
    return pl.DataFrame(
        {"area": range(count), "size": sizes, "v": variances, "least": random.randint(15, 45, count)}
    )


@pytest.mark.parametrize(
    ("count", "penalty", "ratio"),
    [(8, 0.5, None), (12, 4, 0.1), (30, 2, None), (30, 300, None), (40, 1, 0.05)],
)
def test_the_allocation_is_the_best_in_whole_numbers(count, penalty, ratio):
    areas, n = some_areas(count, count), 20 * count
    options = {
        "domain": "area",
        "size": "size",
        "variance": "v",
        "national_priority": 1,
        "variance_ratio": ratio,
    }
    plan = sb.allocate(areas, n=n, publish_n="least", penalty=penalty, **options).table
    rows = zip(areas.iter_rows(named=True), plan["n"], strict=True)
    loss = sum(losses(area, own, areas["size"].sum(), penalty, ratio) for area, own in rows)
    assert plan["n"].sum() == n and plan["publishable"].equals(plan["n"] >= areas["least"])
    assert loss == pytest.approx(least_loss(areas, n, penalty, ratio), rel=1e-12)


def test_equal_domains_are_published_as_far_as_the_budget_goes():
    areas = {"area": range(50), "size": [1000] * 50}
    rule = {"publish_cv": 0.2, "mean": 1, "penalty": 1000}
    plan = sb.allocate(areas, domain="area", size="size", budget=1600, cost=2, **rule).table
    # A CV of 20% takes 25 units, and every domain needs one: 50 + 31 * 24 <= 800.
    assert plan["publishable"].sum() == 31 and plan["publishable"].equals(plan["cv"] <= 0.2 + 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 99, "penalty": 1}, "needs a rule"),
        ({"n": 99, "publish_cv": 0.1}, "needs mean"),
        ({"n": 99, "cost": 2, "publish_n": 5, "penalty": 1}, "one fixed total"),
        ({"n": 99, "publish_n": 5, "penalty": -1}, "penalty must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.allocate(some_areas(4, 1), domain="area", size="size", **options)
