"""Pooled variances, and the warning for variances that cannot be taken as known."""

import warnings

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.EstimateWarning")


def survey(seed, areas, clusters, units, change=lambda y: y, between=1.0):
    """Area means have variance 1, clusters `between` and units 4. Returns the direct estimates."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), rng.integers(*clusters, areas))
    cluster = np.repeat(np.arange(area.size), units)
    y = rng.normal(size=areas)[area[cluster]] + rng.normal(0, between**0.5, area.size)[cluster]
    frame = pl.DataFrame({"area": area[cluster], "psu": cluster, "y": change(y + rng.normal(0, 2, y.size))})
    return sb.direct("y", frame, domain="area", cluster="psu" if units > 1 else None)


def doubts(direct, **options):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        sb.fay_herriot(
            "y ~ 1", direct.estimates.select(area="domain"), domain="area", direct=direct, **options
        )
    return " ".join(str(each.message) for each in raised if each.category is sb.ModelWarning)


def test_pooled_variances_are_right_with_one_to_three_clusters():
    direct = survey(1, 1500, (1, 4), 5)
    n = direct.estimates["n"].to_numpy()
    true = 4 / n + 5 / n
    np.testing.assert_allclose(sb.smooth_variances(direct, method="pooled").estimates["mse"], true, rtol=0.2)
    assert (sb.smooth_variances(direct).estimates["mse"] / true).mean() < 0.7


def test_an_area_with_many_units_keeps_its_own_spread():
    area = np.repeat(np.arange(60), 200)
    y = area + np.random.default_rng(2).normal(size=area.size) * (1 + 2 * (area % 2))
    direct = sb.direct("y", {"area": area, "y": y}, domain="area")
    ratio = sb.smooth_variances(direct, method="pooled").estimates["mse"] / direct.estimates["mse"]
    assert 0.9 < ratio.min() <= ratio.max() < 1.1


def test_precise_estimates_keep_a_spread_that_grows_with_their_level():
    level = np.repeat(np.geomspace(1, 10, 40), 400)
    y = level * np.random.default_rng(2).gamma(4, 0.25, level.size)
    direct = sb.direct("y", {"area": np.arange(y.size) // 400, "y": y}, domain="area")
    ratio = sb.smooth_variances(direct, method="pooled").estimates["mse"] / direct.estimates["mse"]
    assert 0.9 < ratio.min() <= ratio.max() < 1.2


def test_an_effective_size_ignores_the_areas_own_share():
    direct = survey(3, 80, (12, 13), 1, lambda y: 1.0 * (y > 3))
    assert (direct.estimates["estimate"] == 0).any()
    np.testing.assert_allclose(sb.smooth_variances(direct, method="pooled").details["pooled_size"], 12)


def test_few_clusters_are_warned_of_until_they_are_pooled():
    direct = survey(4, 60, (1, 4), 5)
    assert "too few clusters" in doubts(sb.smooth_variances(direct))
    assert not doubts(sb.smooth_variances(direct, method="pooled"))


def test_variances_that_follow_the_estimates_are_warned_of():
    direct = survey(5, 60, (25, 40), 1, lambda y: np.exp(y / 3))
    assert "bayes_area" in doubts(direct)
    table = direct.estimates
    with pytest.warns(sb.ModelWarning, match="follow the direct estimates"):
        sb.fay_herriot("estimate ~ 1", table, domain="domain", variance="mse")


def test_data_that_fit_the_model_seldom_raise_the_warning():
    assert sum(bool(doubts(survey(seed, 30, (10, 40), 1))) for seed in range(30)) <= 2
