"""Domain means predicted from the population means of the covariates, and their MSE."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pysae_native.matrices import root
from pysae_native.replicates.joint import FactorErrors
from pysae_native.replicates.loop import Batch, Replicates
from pysae_native.unit.fitting import Refitter, model_covariance
from pysae_native.unit.groups import Groups
from pysae_native.unit.model import Parameters, Sample, UnitFit
from pysae_native.unit.precision import component_moments
from pysae_native.unit.shrinkage import Shrinkage

# Given a number of replicates B, returns the sample's u + v + e (B, n), and what the effects and
# errors of the unsampled units add to each domain's mean (B, K).
Draw = Callable[[int], tuple[np.ndarray, np.ndarray]]

_DRAW_ELEMENTS = 2**18


@dataclass(frozen=True, eq=False)
class PopulationMeans:
    """J rows, one for each of K domains, or for each of their clusters if the model has clusters."""

    means: np.ndarray  # (J, p) of the columns of the design
    size: np.ndarray | None  # (J,) units; None for domains so large that the sample is no share of them
    domain: np.ndarray  # (J,) codes 0..K-1
    sample_group: np.ndarray  # (J,) the row's code among the sample's finest groups, or -1
    sample_domain: np.ndarray  # (K,) the domain's code in the sample, or -1
    mean_factor: np.ndarray | float = 1.0  # (J,) mean of the units' variance factors


@dataclass(frozen=True, eq=False)
class SecondOrderMse:
    """The terms of the MSE, each (K,)."""

    effects: np.ndarray  # g1: the random effects and the unsampled units' errors, corrected for any bias
    coefficients: np.ndarray  # g2
    components: np.ndarray  # g3
    errors: FactorErrors  # of all the domains together

    @property
    def total(self) -> np.ndarray:
        return self.effects + self.coefficients + 2 * self.components


def gather(values: np.ndarray, index: np.ndarray, fill: complex = 0.0, axis: int = -1) -> np.ndarray:
    """`values` at `index` along an axis, and `fill` where the index is -1."""
    padding = np.full_like(np.take(values, [0], axis=axis), fill)
    return np.take(np.concatenate([values, padding], axis=axis), index, axis=axis)


class MeanPredictor:
    """The EBLUP of each domain's mean: Battese, Harter and Fuller (1988); Rao and Molina (2015), §7.1.3.

        [Σ_s y + (N X̄ - Σ_s x)'β + Σ_c (N_c - n_c)(û + v̂_c)] / N

    where s is the domain's sample and c runs over its rows. Without sizes it is X̄'β + û.
    """

    def __init__(self, sample: Sample, population: PopulationMeans) -> None:
        self.sample, self.population = sample, population
        self.rows = rows = Groups(population.domain)
        self.sample_size = gather(sample.parents.total(sample.groups.sizes), population.sample_domain)
        size = np.ones(rows.codes.size) if population.size is None else population.size
        self.size = total = rows.total(size)
        self._unit_share = np.zeros(rows.count) if population.size is None else 1 / total
        sampled = 0 if population.size is None else gather(sample.groups.sizes, population.sample_group)
        # Each row's unsampled units as a share of their domain.
        self.share = (size - sampled) / rows.spread(total)
        self.means = rows.mean(population.means, size[:, None], axis=0)
        self._unsampled_design = self.means - self.sampled_part(sample.design.T).T

    def sampled_part(self, values: np.ndarray) -> np.ndarray:
        """Σ_s values / N, for values (..., n)."""
        totals = self.sample.parents.total(self.sample.groups.total(values))
        return gather(totals, self.population.sample_domain) * self._unit_share

    def predict(self, fits: Sequence[Parameters], responses: np.ndarray) -> np.ndarray:
        """(B, K), for B fits and their responses (B, n)."""
        return self.sampled_part(responses) + self._unsampled_part(fits)

    def direct(self, fit: UnitFit) -> tuple[np.ndarray, np.ndarray]:
        """Each domain's weighted sample mean, and its error's variance under the model; NaN if unsampled."""
        sample, population = self.sample, self.population
        domains = Groups(sample.domain)
        weights = sample.relative_weights / domains.spread(domains.total(sample.relative_weights))
        fraction = gather(self._unit_share, _inverse(population.sample_domain, sample.n_domains))
        # The population's mean holds each unit's error with weight 1/N, and each cluster's with N_c/N.
        gap = weights - domains.spread(fraction)
        variance = gather(domains.total(gap**2 * fit.unit_variances), population.sample_domain, np.nan)
        variance += fit.parameters.unit_variance * self.error_variance(fit.parameters)
        cluster_gap = gather(sample.groups.total(gap), population.sample_group) - self.share
        variance += fit.parameters.cluster_variance * self.rows.total(cluster_gap**2)
        return gather(domains.total(weights * fit.response), population.sample_domain, np.nan), variance

    def error_variance(self, parameters: Parameters) -> np.ndarray:
        """(K,) variance of what the unsampled units' errors add to the mean, over σ_e²."""
        population = self.population
        if population.size is None:
            return np.zeros(self.rows.count)
        factors = parameters.factors(self.sample)
        sampled = gather(self.sample.groups.total(factors), population.sample_group)
        unsampled = np.maximum(population.size * population.mean_factor - sampled, 0.0) * (self.share > 0)
        return self.rows.total(unsampled) * self._unit_share**2

    def mse(self, fit: UnitFit) -> SecondOrderMse:
        """Prasad and Rao's (1990) g1 + g2 + 2·g3, with the finite-population term in g1.

        The predictor is linear in the sample's group means r, with weights l. g1 is its MSE at known
        parameters; g2 is what β̂ adds, with the covariance term that Torabi and Rao (2010) found for
        survey-weighted fits; g3 = tr(∂l' Var(r) ∂l · Var(θ̂)). The derivatives in the variance
        components θ are complex-step ones, which are exact to rounding.
        """
        sample, parameters = self.sample, fit.parameters
        refitter = Refitter(sample, fit.options)
        design = refitter.grouped(parameters.factors(sample))
        area, cluster, unit = parameters.variances
        step = 1e-30 * unit
        g1, weights, targets = self._linear_form(parameters, design.noise, 1j * step * np.eye(3))
        g1_slopes, slopes, weight = g1.imag / step, weights.imag / step, weights[0].real
        covariance, bias = component_moments(refitter, parameters)

        def by_domain(values: np.ndarray, axis: int = -1) -> np.ndarray:
            return gather(sample.parents.total(values, axis), self.population.sample_domain, axis=axis)

        independent = np.sum(slopes * (covariance @ slopes), axis=0) * (cluster + unit * design.noise)
        shared = by_domain(slopes)
        g3 = by_domain(independent) + area * np.sum(shared * (covariance @ shared), axis=0)

        influence = refitter.basis_influence(parameters)
        group_means = sample.groups.mean(sample.design, design.weights[:, None], axis=0)
        gap = self._unsampled_design - by_domain(weight[:, None] * group_means, axis=0)
        gap = gap @ refitter.basis.to_coefficients
        totals = sample.groups.total(influence, axis=0)
        with_errors = sample.groups.total(influence * sample.relative_weights[:, None], axis=0)
        cross = by_domain(
            unit * with_errors * (weight / design.size)[:, None]
            + cluster * totals * (weight - targets)[:, None],
            axis=0,
        )
        cross += area * by_domain(totals, axis=0) * (by_domain(weight) - self.rows.total(self.share))[:, None]
        spread = model_covariance(influence, sample, parameters)
        g1, g2 = g1[0].real - bias @ g1_slopes, np.sum(gap * (gap @ spread + 2 * cross), axis=1)
        # Domains share the error of β̂. Under weights it is correlated with each domain's own error.
        own, factor = np.sqrt(np.maximum(g1 + 2 * g3, 0.0)), root(spread)
        link = cross @ np.linalg.pinv(factor).T / np.where(own > 0, own, np.inf)[:, None]
        return SecondOrderMse(g1, g2, g3, FactorErrors(own, gap @ factor, link=link))

    def bootstrap(
        self, fit: UnitFit, draw: Draw, count: int, progress: Callable[[int, int], object] | None = None
    ) -> Replicates:
        """The parametric bootstrap of González-Manteiga and others (2008).

        The sampled units are known, so each replicate holds only what the others add to the mean.
        """
        refitter = Refitter(self.sample, fit.options)
        coefficients = fit.parameters.coefficients
        fixed, unsampled_fixed = self.sample.design @ coefficients, self._unsampled_design @ coefficients

        def make(numbers: range) -> Batch:
            errors, unsampled = draw(len(numbers))
            fits = refitter.fit_transformed(errors + fixed, fit.parameters.transformation)
            failed = np.array([not each.converged for each in fits])
            return Batch(self._unsampled_part(fits), unsampled_fixed + unsampled, failed)

        size = max(1, _DRAW_ELEMENTS // max(fixed.size, self.share.size))
        return Replicates(make, count, size, on_failure="keep", progress=progress)

    def normal_draws(self, fit: UnitFit, generator: np.random.Generator) -> Draw:
        """Draws from the fitted model, for `bootstrap`."""
        sample, population = self.sample, self.population
        area, cluster, unit = np.sqrt(fit.parameters.variances)
        unit_spread = np.sqrt(fit.unit_variances)
        remainder_spread = unit * np.sqrt(self.error_variance(fit.parameters))

        def effects(
            spread: float, count: int, sampled: int, index: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            drawn = spread * generator.standard_normal((count, sampled + index.size))
            return drawn, drawn[:, np.where(index >= 0, index, sampled + np.arange(index.size))]

        def draw(count: int) -> tuple[np.ndarray, np.ndarray]:
            in_sample, in_population = effects(area, count, sample.n_domains, population.sample_domain)
            errors = in_sample[:, sample.domain] + unit_spread * generator.standard_normal(
                (count, unit_spread.size)
            )
            unsampled = in_population * self.rows.total(self.share)
            if sample.cluster is not None:
                in_sample, in_population = effects(cluster, count, sample.n_clusters, population.sample_group)
                errors += in_sample[:, sample.cluster]
                unsampled += self.rows.total(in_population * self.share)
            return errors, unsampled + remainder_spread * generator.standard_normal(unsampled.shape)

        return draw

    def _unsampled_part(self, fits: Sequence[Parameters]) -> np.ndarray:
        population = self.population
        part = np.array([each.coefficients for each in fits]) @ self._unsampled_design.T
        area = gather(np.array([each.area_effect for each in fits]), population.sample_domain)
        part += area * self.rows.total(self.share)
        if self.sample.cluster is not None:
            cluster = gather(np.array([each.cluster_effect for each in fits]), population.sample_group)
            part += self.rows.total(cluster * self.share)
        return part

    def _linear_form(
        self, parameters: Parameters, noise: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """g1 (B, K) and weights l (B, G) at the variances plus `steps` (B, 3); each group's share (G,)."""
        sample, population = self.sample, self.population
        area, cluster, unit = (parameters.variances + steps).T
        shrinkage = Shrinkage(noise, sample.parents, area / unit, cluster / unit)
        remainder = gather(shrinkage.cluster_remainder, population.sample_group, 1.0)
        reach = self.rows.total(self.share * remainder)
        g1 = (
            area[:, None] * gather(shrinkage.area_remainder, population.sample_domain, 1.0) * reach**2
            + cluster[:, None] * self.rows.total(self.share**2 * remainder)
            + unit[:, None] * self.error_variance(parameters)
        )
        targets = gather(self.share, _inverse(population.sample_group, sample.groups.count))
        sample_reach = gather(reach, _inverse(population.sample_domain, sample.n_domains))
        weights = targets * shrinkage.cluster_factor + shrinkage.area_weight * sample.parents.spread(
            sample_reach
        )
        return g1, weights, targets


def _inverse(index: np.ndarray, count: int) -> np.ndarray:
    """For each of 0..count-1, its position in `index`, or -1."""
    positions = np.full(count, -1)
    positions[index[index >= 0]] = np.flatnonzero(index >= 0)
    return positions


@dataclass(frozen=True, eq=False)
class VarianceSplit:
    """The sources of the synthetic mean's prediction variance, each (K,)."""

    coefficients: np.ndarray
    area: np.ndarray
    cluster: np.ndarray
    unit: np.ndarray


def split_variance(fit: UnitFit, population: PopulationMeans) -> VarianceSplit:
    """Var(X̄'β̂ - Ȳ) = X̄'ΦX̄ + σ_u² + σ_v² Σ N_c²/N² + σ_e²/N, for a population with sizes.

    Haslett, Isidro and Jones (2010), eq. (27), with the area term that their model lacks.
    """
    assert population.size is not None
    rows, size = Groups(population.domain), population.size
    area, cluster, unit = fit.parameters.variances
    total, means = rows.total(size), rows.mean(population.means, size[:, None], axis=0)
    return VarianceSplit(
        coefficients=np.sum(means * (means @ fit.covariance), axis=1),
        area=np.full(rows.count, area),
        cluster=cluster * rows.total(size**2) / total**2,
        unit=unit * rows.total(size * population.mean_factor) / total**2,
    )
