import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb


def clustered(seed, areas=1500, between=1.0, within=4.0):
    """Areas of 2 to 4 clusters of 1 to 8 units, with unequal weights and a true mean of 0."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), rng.integers(2, 5, areas))
    cluster = np.repeat(np.arange(len(area)), rng.integers(1, 9, len(area)))
    y = rng.normal(0, between**0.5, len(area))[cluster] + rng.normal(0, within**0.5, len(cluster))
    weights = rng.uniform(1, 3, len(area))[cluster] * rng.uniform(10, 30, len(cluster))
    return pl.DataFrame({"area": area[cluster], "psu": cluster, "y": y, "w": weights})


def test_pooled_components_give_each_areas_variance():
    result = sb.direct("y", clustered(1), domain="area", weights="w", cluster="psu")
    sums = result._components
    within = sums.within_squares.sum() / sums.within_freedom.sum()
    between = (sums.between_squares.sum() - within * sums.between_unit.sum()) / sums.between_cluster.sum()
    assert (within, between) == pytest.approx((4.0, 1.0), rel=0.1)
    variance = within * sums.unit_weights + between * sums.cluster_weights
    assert (result.estimates["estimate"].to_numpy() ** 2 / variance).mean() == pytest.approx(1, abs=0.08)


def test_equal_weights_give_the_usual_analysis_of_variance(survey):
    frame = survey.with_columns(w=8.0)
    result = sb.direct("y", frame, weights="w", cluster="psu", indicators=["mean", "total"])
    sums, y = result._components, frame["y"].to_numpy().reshape(19, 15)
    np.testing.assert_allclose(sums.within_squares, 14 * y.var(axis=1, ddof=1).sum())
    np.testing.assert_allclose(sums.between_squares, 18 / 19**2 * y.mean(axis=1).var(ddof=1))
    np.testing.assert_allclose([sums.within_freedom[0], sums.between_cluster[0]], [19 * 14, 18 / 19**2])
    np.testing.assert_allclose(sums.scale, [1, 8 * 285])
    np.testing.assert_allclose(sums.design_factor, 1)


def test_sampling_fractions_follow_the_stages(survey):
    frame = survey.filter(stratum=0)
    sums = sb.direct("y", frame, cluster="psu", fpc=["psus", "units"])._components
    np.testing.assert_allclose([sums.cluster_fraction[0], sums.unit_fraction[0]], [1 / 4, 15 / 160])
