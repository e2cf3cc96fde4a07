"""Logistic models on a census: sums of each unit's probability, averaged over the effect of its place."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pysae_native.census import streams
from pysae_native.census.blocks import Block
from pysae_native.census.protocol import Places, Terms
from pysae_native.indicators.compiling import summing_kernel
from pysae_native.unit.logistic import prediction_nodes
from pysae_native.unit.logistic_integrals import LARGEST_LOG_ODDS, normal_rule


@dataclass(frozen=True, eq=False)
class Risks(ABC):
    """`ExactScenarios` for logit p = x'β + effect. `coefficients` has a row for each model, or one for all.

    With `variance`, a unit's term is not p but its weight times p(1 - p). The weighted sum of those terms is
    the variance of the weighted sum of the outcomes, if the effect is known.
    """

    coefficients: np.ndarray
    variance: bool

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def effects(self, models: slice, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The distribution of each place's effect: nodes and weights, (n_models, n_places, n_nodes)."""

    def working_width(self, block: Block) -> int:
        return block.n_rows if len(self.coefficients) > 1 else 0

    def add_expectations(
        self, block: Block, models: slice, terms: Terms, sums: np.ndarray, outside: np.ndarray
    ) -> None:
        odds = block.location(
            -(self.coefficients[models] if len(self.coefficients) > 1 else self.coefficients)
        )
        np.exp(odds.clip(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS, out=odds), out=odds)
        mass = terms.weights * block.extra("size", 1.0) if self.variance else terms.weights
        nodes, weights = self.effects(models, block.outline.places)
        _add_risks(odds, mass, block.starts, block.outline.cell_groups, nodes, weights, self.variance, sums)


@dataclass(frozen=True, eq=False)
class ExpectedRisks(Risks):
    """Models with a distribution for each place's whole effect, as (n_models, n_rows, n_nodes) tables.

    The rows are the survey's `n_domains` domains, then its clusters, and last a domain that it did not
    reach. In a model with cluster effects, the row of a domain serves its unsampled clusters.
    """

    nodes: np.ndarray
    weights: np.ndarray
    n_domains: int

    def __len__(self) -> int:
        return len(self.nodes)

    def effects(self, models: slice, places: Places) -> tuple[np.ndarray, np.ndarray]:
        row = np.where(
            places.survey_cluster >= 0, self.n_domains + places.survey_cluster, places.survey_domain
        )
        return self.nodes[models].take(row, axis=1), self.weights[models].take(row, axis=1)


@dataclass(frozen=True, eq=False)
class TrueRisks(Risks):
    """Generated populations, whose effects are known.

    `area_effects` is (n_models, n_domains) over the census's domains. Cluster effects are normal, with
    standard deviation `cluster_spread`, and come from each model's entry of `cluster_streams`.
    """

    area_effects: np.ndarray
    cluster_streams: np.ndarray
    cluster_spread: float = 0.0

    def __len__(self) -> int:
        return len(self.area_effects)

    def effects(self, models: slice, places: Places) -> tuple[np.ndarray, np.ndarray]:
        effects = self.area_effects[models].take(places.domain, axis=1)
        if places.cluster_key is not None:
            effects += self.cluster_spread * streams.normals(self.cluster_streams[models], places.cluster_key)
        elif self.cluster_spread:
            # The census does not tell its clusters apart, so their effects are averaged out.
            z, rule = normal_rule(prediction_nodes(self.cluster_spread))
            return effects[..., None] + self.cluster_spread * z, np.tile(rule, (*effects.shape, 1))
        return effects[..., None], np.ones((*effects.shape, 1))


@summing_kernel
def _add_risks(
    odds: np.ndarray,
    mass: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    variance: bool,
    sums: np.ndarray,
) -> None:
    """`odds` is exp(-x'β), so that p = 1 / (1 + odds·exp(-effect)) needs no exponential for each unit."""
    for model in range(nodes.shape[0]):
        for cell in range(starts.size - 1):
            first, end = starts[cell], starts[cell + 1]
            against, units = odds[min(model, odds.shape[0] - 1), first:end], mass[first:end]
            expected = 0.0
            for k in range(nodes.shape[2]):
                factor, total = np.exp(-max(nodes[model, cell, k], -LARGEST_LOG_ODDS)), 0.0
                if variance:
                    for i in range(against.size):
                        p = 1 / (1 + against[i] * factor)
                        total += units[i] * p * (1 - p)
                else:
                    for i in range(against.size):
                        total += units[i] / (1 + against[i] * factor)
                expected += weights[model, cell, k] * total
            for level in range(groups.shape[1]):
                sums[model, groups[cell, level], 0] += expected
