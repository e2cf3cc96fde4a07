"""The bias of a weighted mean in a small domain.

A weighted mean divides by the sum of the weights, N̂, which varies between samples. Its bias is

    E mean - true mean = -Cov(mean, N̂) / N

(Hartley and Ross 1954). It vanishes in a large sample, or if the weights do not follow the outcome. Otherwise
all small domains have it with the same sign, so it remains in their sum when their other errors cancel.
"""

from __future__ import annotations

import numpy as np

from pysae_native.design.groups import divide, over_group_total
from pysae_native.design.influence import Influence


def ratio_bias(influence: Influence) -> tuple[np.ndarray, np.ndarray]:
    """Each domain's estimated bias, and the squared CV of its N̂. The estimate is that of a weighted mean."""
    domains, scores, weights = influence.domains, influence.scores, influence.mean_weights
    assert scores is not None and weights is not None
    shares = over_group_total(weights, domains.sum(weights), domains.domain)
    # Cov(a, b) = (Var(a + b) - Var(a - b)) / 4, which rounds least if a and b are of one size.
    unit = float(np.abs(scores).sum() / np.abs(shares).sum()) or 1.0
    together, apart = (domains.variance(scores / unit + sign * shares) for sign in (1, -1))
    return (apart - together) / 4 * unit * influence.factor, domains.variance(shares)


def weights_in_whole(influence: Influence) -> np.ndarray:
    """(n_domains,) weights that combine the domains' estimates into the survey's own figure for them all."""
    domains, weights = influence.domains, influence.mean_weights
    sizes = np.ones(domains.n_domains) if weights is None else domains.sum(weights)
    return divide(sizes, influence.factor, 0.0)
