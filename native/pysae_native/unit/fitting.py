"""Fitting the nested-error model to one response, or to a batch of bootstrap responses.

Every method takes the same three steps: variance components, coefficients, predicted effects.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pysae_native.errors import InputError
from pysae_native.unit.alpha import fit_scaled
from pysae_native.unit.ell import EllRegression, WeightedLeastSquares, fit_heteroscedasticity
from pysae_native.unit.groups import Groups
from pysae_native.unit.henderson import Henderson
from pysae_native.unit.iwee import iwee_components
from pysae_native.unit.likelihood import UnitLikelihood
from pysae_native.unit.model import FitOptions, Heteroscedasticity, Parameters, Sample, UnitFit
from pysae_native.unit.power import choose_transformations, search_interval
from pysae_native.unit.pwigls import WeightedLikelihood
from pysae_native.unit.shrinkage import Shrinkage, VarianceComponents, instruments, solve_coefficients
from pysae_native.unit.sums import GroupedDesign, Sums, orthonormal_basis
from pysae_native.unit.transformations import Transformation

# Responses are fitted in batches whose largest array has about this many elements.
_BATCH_ELEMENTS = 2**19


def fit(sample: Sample, y: np.ndarray, options: FitOptions) -> UnitFit:
    """Fit the model to `y` (n,), given on its original scale."""
    return Refitter(sample, options).fit(y)


class Refitter:
    """Holds the covariates' per-group sums, so that each further response costs one pass over it."""

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        self.sample, self.options = sample, options
        self.basis = orthonormal_basis(sample.design)
        n, p = sample.design.shape
        self.unweighted = GroupedDesign(self.basis.columns, sample.groups, np.ones(n), sample.factors)
        self.weighted = self.unweighted if sample.weights is None else self.grouped(sample.factors)
        self._clustered = sample.cluster is not None
        self._two_fold = self._clustered and options.has_area_effect(sample)
        self._batch = max(1, _BATCH_ELEMENTS // max(n, sample.groups.count * p))

    def fit(self, y: np.ndarray) -> UnitFit:
        """The full fit of one response on the original scale, with the coefficients' covariance."""
        self.check(y)
        transformation = self._choose(y[None])[0]
        transformed = transformation.forward(y)
        if not self._varies(transformed):
            raise InputError(
                f"After the transformation '{transformation.name}' the response is an exact function of the "
                "covariates and effects, or varies only by rounding. Check that it is not among the "
                "covariates, take a power nearer 0, or express it in a unit with values nearer 1."
            )
        (parameters,), deviance = self._fit_batch(transformed[None], [transformation])
        loglikelihood = None
        if deviance is not None:
            constant = self.basis.log_determinant if self.options.method == "reml" else 0.0
            loglikelihood = -0.5 * float(deviance[0] + constant + np.log(self.sample.factors).sum())
        covariance = model_covariance(self.influence(parameters), self.sample, parameters)
        interval = search_interval(y, self.options) if self.options.estimates_parameter else None
        return UnitFit(parameters, self.sample, self.options, y, covariance, loglikelihood, interval)

    def check(self, response: np.ndarray) -> None:
        """Refuse a sample and response from which some variance cannot be estimated."""
        self._check_identified()
        if not self._varies(response):
            level = "clusters" if self._clustered else "areas"
            raise InputError(
                f"Within {level}, the response is constant or an exact function of the covariates, so the "
                "unit variance is 0. Check that the response is not among the covariates; for one value "
                "per area use an area-level model."
            )

    def fit_transformed(self, responses: np.ndarray, transformation: Transformation) -> list[Parameters]:
        """Fit each row of `responses` (B, n), which are already transformed."""
        return [
            parameters
            for batch in self._batches(responses)
            for parameters in self._fit_batch(batch, [transformation] * len(batch))[0]
        ]

    def fit_original(self, responses: np.ndarray) -> list[Parameters]:
        """Fit each row of `responses` (B, n), choosing its transformation as the options say."""
        fits = []
        for batch in self._batches(responses):
            chosen = self._choose(batch)
            transformed = np.array([each.forward(y) for each, y in zip(chosen, batch, strict=True)])
            fits += self._fit_batch(transformed, chosen)[0]
        return fits

    def influence(self, parameters: Parameters) -> np.ndarray:
        """(n, p) matrix L with coefficients = L'y when the variance components are held fixed."""
        return self.basis_influence(parameters) @ self.basis.to_coefficients.T

    def basis_influence(self, parameters: Parameters, *, weighted: bool = True) -> np.ndarray:
        """As `influence`, for coordinates in the basis; if not `weighted`, for generalised least squares."""
        sample, method = self.sample, self.options.method
        ratio = (parameters.area_variance + parameters.cluster_variance) / parameters.unit_variance
        if method == "survey_regression":
            solved = self._least_squares.instruments
        elif method == "pwigls":
            solved = self._weighted_likelihood.instruments(ratio)
        elif method == "ell":
            solved = self._ell(parameters.factors(sample)).instruments(ratio)
        else:
            design = self.weighted if weighted else self.unweighted
            if weighted and parameters.heteroscedasticity is not None:
                design = self.grouped(parameters.factors(sample))
            solved = instruments(design, shrinkage_of(parameters, design, sample.parents))
        return solved @ np.linalg.inv(self.basis.columns.T @ solved)

    @cached_property
    def henderson(self) -> Henderson:
        finest = Groups(np.arange(self.sample.groups.count))
        return Henderson(self.unweighted, [self.sample.parents, finest] if self._two_fold else [finest])

    @cached_property
    def _least_squares(self) -> WeightedLeastSquares:
        return WeightedLeastSquares(self.basis.columns, self.sample.groups, self.sample.relative_weights)

    @cached_property
    def _weighted_likelihood(self) -> WeightedLikelihood:
        return WeightedLikelihood(self.basis.columns, self.sample)

    def _ell(self, factors: np.ndarray) -> EllRegression:
        return EllRegression(self.basis.columns, self.sample.groups, self.sample.relative_weights, factors)

    def grouped(self, factors: np.ndarray) -> GroupedDesign:
        """The survey-weighted sums of the covariates under these variance factors."""
        return GroupedDesign(self.basis.columns, self.sample.groups, self.sample.relative_weights, factors)

    def _batches(self, responses: np.ndarray) -> list[np.ndarray]:
        # A variance model gives each response its own unit weights, so those share no sums.
        size = self._batch if self.sample.variance_design is None else 1
        return [responses[start : start + size] for start in range(0, len(responses), size)]

    def _likelihood_components(self, sums: Sums, *, restricted: bool) -> VarianceComponents:
        likelihood = UnitLikelihood(*self.sample.design.shape, restricted=restricted)
        if self._two_fold:
            return likelihood.two_fold(sums, self.sample.parents)
        return likelihood.one_level(sums, clustered=self._clustered)

    def _choose(self, responses: np.ndarray) -> list[Transformation]:
        columns = self.basis.columns
        has_constant = bool(np.isclose(np.sum(columns.sum(axis=0) ** 2), len(columns), rtol=1e-12))
        return choose_transformations(
            responses,
            self.options,
            self._reml_deviance,
            has_constant=has_constant,
            weights=self.sample.weights,
        )

    def _reml_deviance(self, responses: np.ndarray) -> np.ndarray:
        sums = self.unweighted.reduce(self.basis.split(responses)[1])
        deviance = self._likelihood_components(sums, restricted=True).deviance
        assert deviance is not None
        return deviance

    def _fit_batch(
        self, responses: np.ndarray, transformations: list[Transformation]
    ) -> tuple[list[Parameters], np.ndarray | None]:
        sample, method = self.sample, self.options.method
        start, residuals = self.basis.split(responses)
        design, variance_model, coefficients = self.weighted, None, None
        if method in ("ell", "survey_regression"):
            coefficients, components, _ = self._least_squares.fit(residuals, clustered=self._clustered)
            sums = design.reduce(residuals)
        elif method == "pwigls":
            coefficients, components = self._weighted_likelihood.fit(residuals)
            components, sums = replace(components, deviance=None), design.reduce(residuals)
        else:
            sums = design.reduce(residuals)
            components = self._components(residuals, sums)
        if sample.variance_design is not None:
            deviations = self._least_squares.fit(residuals, clustered=self._clustered)[2][0]
            if self.options.scales_variances:
                variance_model = fit_scaled(deviations, sample, self.options, float(components.unit[0]))
            else:
                variance_model = fit_heteroscedasticity(deviations, sample.variance_design)
            variances = variance_model.variance(sample.variance_design)
            unit = variances.mean(keepdims=True)
            converged = components.converged if self.options.scales_variances else unit > 0
            components = VarianceComponents(components.area, components.cluster, unit, converged)
            design = self.grouped(variances / unit)
            sums = design.reduce(residuals)
        if method == "ell":
            ratio = (components.area + components.cluster) / components.unit
            coefficients = self._ell(design.factors).coefficients(residuals, ratio)
        ratios = components.area / components.unit, components.cluster / components.unit
        shrinkage = Shrinkage(design.noise, sample.parents, *ratios)
        if coefficients is None:
            coefficients = solve_coefficients(sums, shrinkage)
        fits = self._parameters(
            transformations,
            (start + coefficients) @ self.basis.to_coefficients.T,
            components,
            shrinkage,
            sums.residual_means(coefficients)[..., None],
            variance_model,
        )
        return fits, components.deviance

    def _components(self, residuals: np.ndarray, sums: Sums) -> VarianceComponents:
        method = self.options.method
        if method == "iwee":
            return iwee_components(self.weighted, sums, clustered=self._clustered)
        if self.weighted is not self.unweighted:
            sums = self.unweighted.reduce(residuals)
        if method == "henderson":
            return self.henderson.estimate(sums, clustered=self._clustered)
        return self._likelihood_components(sums, restricted=method == "reml")

    def _parameters(
        self,
        transformations: list[Transformation],
        coefficients: np.ndarray,
        components: VarianceComponents,
        shrinkage: Shrinkage,
        residual_means: np.ndarray,
        variance_model: Heteroscedasticity | None,
    ) -> list[Parameters]:
        clusters = slice(self.sample.n_clusters)
        area_effect = shrinkage.area_effect(residual_means)[..., 0]
        area_spread = components.area[:, None] * shrinkage.area_remainder
        cluster_effect = shrinkage.cluster_factor * shrinkage.deviation(residual_means)[..., 0]
        cluster_spread = components.cluster[:, None] * shrinkage.cluster_remainder
        return [
            Parameters(
                transformation,
                coefficients[b],
                float(components.area[b]),
                float(components.cluster[b]),
                float(components.unit[b]),
                area_effect[b],
                area_spread[b],
                shrinkage.area_factor[b],
                cluster_effect[b, clusters],
                cluster_spread[b, clusters],
                shrinkage.cluster_factor[b, clusters],
                variance_model,
                bool(components.converged[b]),
            )
            for b, transformation in enumerate(transformations)
        ]

    def _check_identified(self) -> None:
        """Each variance needs variation of its own, which neither the covariates nor a coarser level take."""
        sample = self.sample
        n, p = sample.design.shape
        finest = "cluster" if self._clustered else "area"
        within = self.unweighted.residual_degrees()
        if within < 1:
            raise InputError(
                f"{n} units in {sample.groups.count} {finest}s leave no variation within {finest}s from "
                f"which to estimate the unit variance. Use larger {finest}s, fewer covariates, or an "
                "area-level model."
            )
        levels = [(finest, sample.groups.count, within)]
        if self._two_fold:
            by_domain = GroupedDesign(self.basis.columns, Groups(sample.domain), np.ones(n), sample.factors)
            levels.insert(0, ("area", sample.n_domains, by_domain.residual_degrees()))
        above = n - p
        for level, count, degrees in levels:
            if degrees >= above and level == "cluster" and self._two_fold:
                raise InputError(
                    f"The {count} clusters of the {sample.n_domains} areas leave no variation between "
                    "clusters of one area, so their two variances cannot be told apart. Leave out the "
                    "clusters, or the area effect, or covariates that describe whole clusters."
                )
            if degrees >= above:
                raise InputError(
                    f"The sample has {count} {level}s, and the model {count} parameters that describe whole "
                    f"{level}s (the intercept is one), so the {level} variance cannot be estimated. It needs "
                    f"more {level}s than such parameters: drop covariates that are constant within them."
                )
            above = degrees

    def _varies(self, response: np.ndarray) -> bool:
        """Whether the covariates and a fixed effect for each group leave more than rounding unexplained."""
        sums = self.unweighted.reduce(self.basis.split(response[None])[1])
        root = self.unweighted.inverse_root(sums.within_design)
        unexplained = sums.within_square[0] - np.sum((sums.within_cross @ root) ** 2)
        rounding = 1e-26 * (response**2 @ self.unweighted.weights) + 1e-14 * sums.within_square[0]
        return bool(unexplained > rounding)


def shrinkage_of(parameters: Parameters, design: GroupedDesign, parents: Groups) -> Shrinkage:
    """The predictor weights of one fit, as a batch of one."""
    ratios = np.array([[parameters.area_variance], [parameters.cluster_variance]]) / parameters.unit_variance
    return Shrinkage(design.noise, parents, *ratios)


def covariance_parts(influence: np.ndarray, sample: Sample, factors: np.ndarray) -> np.ndarray:
    """(3, p, p): the covariance of L'y for each unit of area, cluster and unit variance."""
    by_group = sample.groups.total(influence, axis=0)
    by_domain = sample.parents.total(by_group, axis=0)
    by_unit = influence * np.sqrt(factors)[:, None]
    return np.array([part.T @ part for part in (by_domain, by_group, by_unit)])


def model_covariance(influence: np.ndarray, sample: Sample, parameters: Parameters) -> np.ndarray:
    """L'VL. This is (X'V⁻¹X)⁻¹ without weights, and eq. (18) or (9) of Haslett and others with them."""
    parts = covariance_parts(influence, sample, parameters.factors(sample))
    return np.tensordot(parameters.variances, parts, axes=1)
