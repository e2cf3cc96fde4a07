"""The variance routine against its definition: every possible sample, and dense scores."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pysae_native.design.bootstrap import rescaled_weights
from pysae_native.design.calibration import CalibrationDistance
from pysae_native.design.sample import Calibrated, make_design
from pysae_native.design.variance import Domains, Shared, total_covariance


def test_two_stage_variance_is_unbiased_over_all_samples():
    rng = np.random.default_rng(0)
    y, domain = rng.normal(5, 2, (3, 3)), rng.integers(0, 2, (3, 3))
    totals, variances = [], []
    pairs = list(itertools.combinations(range(3), 2))
    for clusters, first, second in itertools.product(pairs, repeat=3):
        cluster, unit = np.repeat(clusters, 2), np.array([*first, *second])
        design = make_design(np.full(4, 9 / 4), clusters=[cluster], fractions=[np.full(4, 2 / 3)] * 2)
        domains = Domains(design, domain[cluster, unit], 2)
        scores = design.weights * y[cluster, unit]
        totals.append(domains.sum(scores))
        variances.append(domains.variance(scores))

    np.testing.assert_allclose(np.mean(variances, axis=0), np.var(totals, axis=0), rtol=1e-12)


def random_design(rng, n, remedy):
    strata = np.append(rng.integers(0, 4, n - 6), np.full(6, 4))
    cluster = np.where(strata == 4, 0, rng.integers(0, 6, n))
    fractions = [(0.1 + 0.15 * strata), np.full(n, 0.3)]
    return make_design(
        rng.uniform(1, 5, n), strata=strata, clusters=[cluster], fractions=fractions, single_cluster=remedy
    )


@pytest.mark.parametrize("remedy", ["adjust", "adjust_zero", "certainty"])
@pytest.mark.parametrize("calibration", [None, "national", "by region", "across domains"])
@pytest.mark.parametrize("regions", [1, 2])
def test_domains_agree_with_dense_scores(remedy, calibration, regions):
    rng = np.random.default_rng(1)
    n = 200
    design = random_design(rng, n, remedy)
    domain = rng.integers(-1, 6, n)
    parent = np.arange(6) % regions
    group = np.where(domain < 0, rng.integers(0, regions, n), parent[domain])
    scores, shared = (
        rng.normal(3, 1, n),
        Shared(rng.normal(size=(n, 3)), rng.normal(size=(6, 3)), group, parent),
    )
    dense = (domain[:, None] == np.arange(6)) * scores[:, None]
    dense += (group[:, None] == parent) * (shared.scores @ shared.loading.T)
    used = design
    if calibration:
        x = np.column_stack([np.ones(n), rng.normal(size=n)])
        part = {"national": 0 * domain, "by region": domain % 2, "across domains": np.arange(n) % 2}[
            calibration
        ]
        base = rng.uniform(1, 5, n)
        used = replace(design, calibrated=Calibrated(x, x, base, part, part.max() + 1, CalibrationDistance()))
        wide = np.hstack([x * (part == g)[:, None] for g in range(part.max() + 1)])
        root, z = np.sqrt(base)[:, None], dense / design.weights[:, None]
        dense = design.weights[:, None] * (z - wide @ np.linalg.lstsq(wide * root, z * root)[0])

    found = Domains(used, domain, 6).variance(scores, shared)

    np.testing.assert_allclose(found, np.diag(total_covariance(design, dense)), rtol=1e-10)


def test_a_large_level_costs_no_digits():
    noise = np.random.default_rng(2).normal(size=100)
    domains = Domains(make_design(np.ones(100)))

    np.testing.assert_allclose(domains.variance(1e9 + noise), 100 * noise.var(ddof=1), rtol=1e-6)


@pytest.mark.parametrize("remedy", ["adjust_zero", "certainty"])
def test_bootstrap_weights_reproduce_the_variance_of_a_total(remedy):
    rng = np.random.default_rng(3)
    design = random_design(rng, 120, remedy)
    y = rng.normal(0.3, 1, 120)
    weights = np.array(list(itertools.islice(rescaled_weights(design, np.arange(120), rng), 4000)))

    assert weights.min() >= 0
    # The variance of 4,000 replicates has a relative standard error of about sqrt(2 / 4000) = 2.2%.
    np.testing.assert_allclose((weights @ y).var(), Domains(design).variance(design.weights * y), rtol=0.07)
