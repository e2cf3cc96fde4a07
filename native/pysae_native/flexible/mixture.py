"""The distribution of the unit errors: a mixture of normals with mean 0, and its Gibbs step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

# Priors, for errors of variance near 1: Dirichlet shares, normal means and inverse-gamma variances.
_SHARE_PRIOR, _MEAN_VARIANCE, _VARIANCE_SHAPE, _VARIANCE_RATE = 0.7, 2.0, 1.5, 0.4


@dataclass(frozen=True, eq=False)
class Mixture:
    """Arrays are (n_components,), or (n_draws, n_components) for a posterior."""

    shares: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    @classmethod
    def start(cls) -> Mixture:
        """Nearly a standard normal, with a component ready for each tail."""
        shares = np.array([0.05, 0.25, 0.4, 0.25, 0.05])
        return cls(shares, np.array([-1.0, -0.6, 0, 0.6, 1.0]), np.array([1.8, 0.65, 0.55, 0.65, 1.8]))

    @property
    def variance(self) -> np.ndarray:
        return np.sum(self.shares * (self.means**2 + self.sds**2), axis=-1)

    def allocate(self, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the component of each error."""
        # Single precision is ample for a random choice, and much quicker.
        parts = [self.means, 0.5**0.5 / self.sds, np.log(self.shares / self.sds)]
        means, factors, heights = np.array(parts, dtype=np.float32)[:, :, None]
        density = (errors.astype(np.float32) - means) * factors
        density *= density
        np.subtract(heights, density, out=density)
        density -= density.max(axis=0)
        cumulative = np.exp(np.maximum(density, -60, out=density), out=density)
        for k in range(1, len(cumulative)):
            cumulative[k] += cumulative[k - 1]
        chance = rng.random(errors.size, dtype=np.float32) * cumulative[-1]
        return np.add.reduce(cumulative[:-1] < chance, axis=0, dtype=np.int8).astype(np.intp)

    def updated(
        self, errors: np.ndarray, component: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> Mixture:
        """A draw given the components. It is then centred, since the regression has the intercept."""
        k, weighted = self.shares.size, weights * errors
        count, total, squares = (
            np.bincount(component, part, k) for part in (weights, weighted, weighted * errors)
        )
        precision = count / self.sds**2 + 1 / _MEAN_VARIANCE
        means = total / self.sds**2 / precision + rng.standard_normal(k) / np.sqrt(precision)
        scatter = np.maximum(squares - 2 * means * total + count * means**2, 0)
        variances = (_VARIANCE_RATE + scatter / 2) / rng.standard_gamma(_VARIANCE_SHAPE + count / 2)
        shares = rng.standard_gamma(_SHARE_PRIOR + count) + 1e-12
        shares /= shares.sum()
        return Mixture(shares, means - shares @ means, np.sqrt(variances))

    def cdf(self, errors: np.ndarray) -> np.ndarray:
        """The distribution function of one mixture."""
        return self.shares @ ndtr((errors - self.means[:, None]) / self.sds[:, None])

    def quantiles(self, chances: np.ndarray) -> np.ndarray:
        """(n_draws, n_chances) quantiles of a posterior's mixtures."""
        found, grid = np.empty((len(self.shares), chances.size)), np.sinh(np.linspace(-4.5, 4.5, 900)) / 2
        for draw, own in enumerate(zip(self.shares, self.means, self.sds, strict=True)):
            found[draw] = np.interp(chances, Mixture(*own).cdf(grid), grid)
        return found
