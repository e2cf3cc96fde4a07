"""The nested-error model for q outcomes: Fuller and Harter (1987), Datta, Day and Basawa (1999).

    y_i = X_i β + u_d + e_i,    u_d ~ N(0, Σ_u),  e_i ~ N(0, Σ_e)

Each outcome has its own covariates. Contrasts within domains have covariance Σ_e, and √n times the mean
of a domain of n units has Σ_e + nΣ_u. So the data enter through one matrix of cross-products for each
distinct n, a "stratum" below, with n = 0 standing for the contrasts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pysae_native.errors import InputError
from pysae_native.matrices import root
from pysae_native.replicates.joint import DeferredErrors, FactorErrors, JointErrors
from pysae_native.unit.groups import Groups
from pysae_native.unit.means import gather
from pysae_native.unit.quasi_newton import descend, polish
from pysae_native.unit.sums import orthonormal_basis

# An eigenvalue of Σ_e⁻¹Σ_u, times the mean domain size, below this is taken for the boundary's 0.
_SINGULAR = 1e-7


@dataclass(frozen=True, eq=False)
class MultivariateFit:
    coefficients: np.ndarray  # (P,) outcome after outcome
    covariance: np.ndarray  # (P, P)
    area: np.ndarray  # (q, q) Σ_u
    unit: np.ndarray  # (q, q) Σ_e
    area_rank: int
    effects: np.ndarray  # (D, q)
    effect_variances: np.ndarray  # (D, q) of the effects given the sample
    residuals: np.ndarray  # (n, q)
    loglikelihood: float
    converged: bool
    component_covariance: np.ndarray  # of the distinct entries of Σ_u and then of Σ_e, over `scales`
    component_bias: np.ndarray
    scales: np.ndarray  # (q, q) matrix G: those entries are of G⁻¹ΣG⁻ᵀ


@dataclass(frozen=True, eq=False)
class _MultivariateProfile:
    deviance: float
    coordinates: np.ndarray  # (P,)
    inverse: np.ndarray  # (P, P), of X'V⁻¹X
    precisions: np.ndarray  # (S, q, q), of Σ_e + nΣ_u
    slopes: np.ndarray  # (S, q, q), of the deviance in Σ_e + nΣ_u
    leverage: np.ndarray  # (S, q, q), the part of the slopes that REML adds, with its sign turned


class _Strata:
    """Cross-products of the orthonormal covariates and the least-squares residuals, side by side."""

    def __init__(
        self, columns: np.ndarray, outcome: np.ndarray, q: int, domains: Groups, restricted: bool
    ) -> None:
        self.outcome, self.restricted, self.p = outcome, restricted, outcome.size - q
        self.member = np.eye(q)[outcome]
        self.means = domains.total(columns, axis=0) / domains.sizes[:, None]
        centred = columns - domains.spread(self.means, axis=0)
        sizes, counts = np.unique(domains.sizes, return_counts=True)
        alike = (self.means[domains.sizes == size] for size in sizes)
        self.products = np.array(
            [centred.T @ centred, *(n * m.T @ m for n, m in zip(sizes, alike, strict=True))]
        )
        self.sizes = np.append(0, sizes)
        self.counts = np.append(len(columns) - domains.count, counts)

    def profile(self, area: np.ndarray, unit: np.ndarray) -> _MultivariateProfile:
        p, member = self.p, self.member
        covariances = unit + self.sizes[:, None, None] * area
        precisions = np.linalg.inv(covariances)
        weighted = np.sum(self.products * (member @ precisions @ member.T), axis=0)
        inverse = np.linalg.inv(weighted[:p, :p])
        coordinates = inverse @ weighted[:p, p:].sum(axis=1)
        contrast = np.append(-coordinates, np.ones(member.shape[1]))
        deviance = self.counts @ np.linalg.slogdet(covariances)[1] + contrast @ weighted @ contrast
        to_residuals = member * contrast[:, None]
        slopes = self.counts[:, None, None] * precisions
        slopes -= precisions @ (to_residuals.T @ self.products @ to_residuals) @ precisions
        leverage = (
            precisions @ (member[:p].T @ (self.products[:, :p, :p] * inverse) @ member[:p]) @ precisions
        )
        if self.restricted:
            deviance += np.linalg.slogdet(weighted[:p, :p])[1]
            slopes -= leverage
        return _MultivariateProfile(float(deviance), coordinates, inverse, precisions, slopes, leverage)


def fit_multivariate(
    designs: Sequence[np.ndarray], responses: np.ndarray, domain: np.ndarray, *, restricted: bool
) -> MultivariateFit:
    """REML or ML for `responses` (n, q), with one design (n, p_j) for each outcome.

    Each Σ is sought as GFF'G' over all square F, which reaches singular matrices and adds no
    false optimum; G is the Cholesky factor of the residuals' covariance within domains.
    """
    (n, q), domains = responses.shape, Groups(domain)
    bases = [orthonormal_basis(design) for design in designs]
    starts, residuals = zip(
        *(basis.split(y[None]) for basis, y in zip(bases, responses.T, strict=True)), strict=True
    )
    columns = np.hstack([*(basis.columns for basis in bases), np.vstack(residuals).T])
    outcome = np.append(np.repeat(np.arange(q), [design.shape[1] for design in designs]), np.arange(q))
    strata = _Strata(columns, outcome, q, domains, restricted)
    p, mean_size = strata.p, n / domains.count
    scales = _within_factor(strata)

    def matrices(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots = scales @ point.reshape(2, q, q)
        return roots[0] @ roots[0].T, roots[1] @ roots[1].T

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        profile = strata.profile(*matrices(point))
        slopes = np.array([np.tensordot(strata.sizes, profile.slopes, axes=1), profile.slopes.sum(axis=0)])
        return profile.deviance / 2, (scales.T @ slopes @ scales @ point.reshape(2, q, q)).ravel()

    between = np.linalg.solve(scales, strata.means[:, p:].T)
    start = np.linalg.cholesky(between @ between.T / domains.count + np.eye(q) / mean_size)
    steps = block_diag(np.kron(start, np.eye(q)) / np.sqrt(domains.count), np.eye(q * q) / np.sqrt(n))
    point, converged = descend(objective, np.append(start, np.eye(q)), steps)
    point = polish(objective, point, steps)
    left, singular, _ = np.linalg.svd(point[: q * q].reshape(q, q))
    kept = singular**2 * mean_size > _SINGULAR
    area, unit = matrices(np.append(left * singular * kept, point[q * q :]))

    profile = strata.profile(area, unit)
    contrast = strata.member * np.append(-profile.coordinates, np.ones(q))[:, None]
    shrinkage = _shrinkage(area, unit, domains.sizes)
    effects = (shrinkage @ (strata.means @ contrast)[..., None])[..., 0]
    to_coefficients = block_diag(*(basis.to_coefficients for basis in bases))
    constant = (n * q - p * restricted) * np.log(2 * np.pi) + restricted * sum(
        b.log_determinant for b in bases
    )
    covariance, bias = _component_moments(strata, profile, scales)
    return MultivariateFit(
        coefficients=to_coefficients @ (np.hstack(starts)[0] + profile.coordinates),
        covariance=to_coefficients @ profile.inverse @ to_coefficients.T,
        area=area,
        unit=unit,
        area_rank=int(kept.sum()),
        effects=effects,
        effect_variances=np.einsum("djj->dj", area - shrinkage @ area),
        residuals=columns @ contrast - domains.spread(effects, axis=0),
        loglikelihood=-(profile.deviance + float(constant)) / 2,
        converged=converged,
        component_covariance=covariance,
        component_bias=bias,
        scales=scales,
    )


def _within_factor(strata: _Strata) -> np.ndarray:
    """The Cholesky factor of the outcomes' covariance within domains, given all the covariates."""
    p, within = strata.p, strata.products[0]
    values, vectors = np.linalg.eigh(within[:p, :p])
    explained = (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])).T @ within[:p, p:]
    residual, spread = within[p:, p:] - explained.T @ explained, np.sqrt(np.diag(within)[p:])
    if not (spread.all() and np.linalg.eigvalsh(residual / np.outer(spread, spread))[0] > 1e-10):
        raise InputError(
            "Within areas, one outcome is an exact function of the others and the covariates, as when shares "
            "add up to 1 or the sample is too small. Leave one outcome out."
        )
    return np.linalg.cholesky(residual / strata.counts[0])


def _directions(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives (J, q, q) of Σ_u and of Σ_e in each of the J variance components."""
    q = len(scales)
    rows, columns = np.triu_indices(q)
    entries = np.zeros((rows.size, q, q))
    entries[np.arange(rows.size), rows, columns] = entries[np.arange(rows.size), columns, rows] = 1
    entries = scales @ entries @ scales.T
    return np.concatenate([entries, 0 * entries]), np.concatenate([0 * entries, entries])


def _component_moments(
    strata: _Strata, profile: _MultivariateProfile, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse information of the components, and under ML their bias: Datta and Lahiri (2000)."""
    of_area, of_unit = _directions(scales)
    derivatives = of_unit + strata.sizes[:, None, None, None] * of_area
    products = profile.precisions[:, None] @ derivatives
    covariance = np.linalg.inv(
        np.einsum("s,sjab,skba->jk", strata.counts / 2, products, products, optimize=True)
    )
    traces = np.einsum("sab,sjab->j", profile.leverage, derivatives)
    return covariance, -covariance @ traces / 2 * (not strata.restricted)


def _shrinkage(area: np.ndarray, unit: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Γ = Σ_u(Σ_u + Σ_e/n)⁻¹ for each size, (len(sizes), q, q); 0 where n = 0."""
    scaled = sizes[:, None, None] * area
    return scaled @ np.linalg.inv(unit + scaled)


@dataclass(frozen=True, eq=False)
class MultivariateMeans:
    """Arrays are (K, q), and `n` is (K,). `errors` runs through the outcomes of each domain."""

    estimate: np.ndarray
    mse: np.ndarray
    synthetic: np.ndarray
    direct: np.ndarray
    direct_variance: np.ndarray
    n: np.ndarray
    errors: JointErrors


def predict_multivariate(
    fit: MultivariateFit,
    designs: Sequence[np.ndarray],
    responses: np.ndarray,
    domain: np.ndarray,
    means: Sequence[np.ndarray],
    size: np.ndarray | None,
    sample_domain: np.ndarray,
) -> MultivariateMeans:
    """The EBLUP f·ȳ + (X̄ - f·x̄)β + (1 - f)·Γ(ȳ - x̄β) with f = n/N, and its MSE g1 + g2 + 2·g3.

    `means` has each outcome's population means (K, p_j), and `sample_domain` (K,) codes or -1.
    """
    domains, q = Groups(domain), responses.shape[1]

    def sample_means(values: np.ndarray) -> np.ndarray:
        return gather(domains.total(values, axis=0) / domains.sizes[:, None], sample_domain, axis=0)

    member = np.repeat(np.eye(q), [design.shape[1] for design in designs], axis=1)
    n, direct = gather(domains.sizes, sample_domain), sample_means(responses)
    fraction = np.zeros((n.size, 1)) if size is None else (n / size)[:, None]
    population, sampled = (member * x[:, None] for x in (np.hstack(means), sample_means(np.hstack(designs))))
    unsampled = population - fraction[..., None] * sampled
    effects = gather(fit.effects, sample_domain, axis=0)
    estimate = fraction * direct + unsampled @ fit.coefficients + (1 - fraction) * effects

    sizes, place = np.unique(n, return_inverse=True)
    shrinkage = _shrinkage(fit.area, fit.unit, sizes)
    remainder, (of_area, of_unit) = (np.eye(q) - shrinkage)[:, None], _directions(fit.scales)
    # With T = Σ_u + Σ_e/n, a change in the components moves Γ by change·T⁻¹.
    per_size = of_unit / np.maximum(sizes, 1)[:, None, None, None]
    change = remainder @ of_area - shrinkage[:, None] @ per_size
    precision = sizes[:, None, None] * np.linalg.inv(fit.unit + sizes[:, None, None] * fit.area)
    g3 = np.einsum(
        "jk,sjab,skab->sa", fit.component_covariance, change @ precision[:, None], change, optimize=True
    )
    g1_slopes = np.sum(remainder @ of_area * remainder, axis=-1)
    g1_slopes += np.einsum("sjab,sab->sja", shrinkage[:, None] @ per_size, shrinkage)
    g1 = np.einsum("saa->sa", remainder[:, 0] @ fit.area) - fit.component_bias @ g1_slopes
    gap = unsampled - (1 - fraction)[..., None] * shrinkage[place] @ sampled
    mse = (1 - fraction) ** 2 * (g1 + 2 * g3)[place] + np.sum(gap * (gap @ fit.covariance), axis=-1)
    if size is not None:
        unbiased_unit = np.diag(fit.unit - np.tensordot(fit.component_bias, of_unit, axes=1))
        mse += (1 - fraction) * unbiased_unit / size[:, None]
    known = np.where(n > 0, 1.0, np.nan)[:, None]
    direct_variance = known * (1 - fraction) * np.diag(fit.unit) / np.maximum(n, 1)[:, None]
    own = (1 - fraction[..., None]) ** 2 * (remainder[:, 0] @ fit.area)[place]
    if size is not None:
        own += (1 - fraction[..., None]) * fit.unit / size[:, None, None]
    errors = DeferredErrors(_joint_errors, (own, gap @ root(fit.covariance), mse))
    synthetic = population @ fit.coefficients
    return MultivariateMeans(estimate, mse, synthetic, known * direct, direct_variance, n, errors)


def _joint_errors(own: np.ndarray, shared: np.ndarray, mse: np.ndarray) -> JointErrors:
    """`own` (K, q, q) is a domain's error at known parameters, and `shared` (K, q, P) that of β̂.

    What the estimated variances add to the `mse` is taken as correlated like the former.
    """
    leading, rest = np.einsum("kaa->ka", own), np.maximum(mse - np.sum(shared**2, axis=-1), 0.0)
    roots = root((own + own.mT) / 2 + (leading <= 0)[..., None] * np.eye(own.shape[1]))
    factor = np.sqrt(rest / np.where(leading > 0, leading, 1.0))
    return FactorErrors.of_blocks(factor[..., None] * roots, shared.reshape(mse.size, -1))
