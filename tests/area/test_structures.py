"""Each structure against the textbook algebra on dense matrices, with numerical derivatives of G."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial import KDTree, distance_matrix

from pysae_native.area.blocks import Blocks
from pysae_native.area.independent import Independent
from pysae_native.area.likelihood import fit_at
from pysae_native.area.mse import second_order_mse
from pysae_native.area.multivariate import Factored
from pysae_native.area.patterns import Autoregressive, ComponentPattern, Decay
from pysae_native.area.spatial import Neighbourhood, Spatial

TIMES = np.array([0, 1, 3])
LAG = np.abs(TIMES[:, None] - TIMES)


def weights(rng, size):
    """One-way links to the three nearest points, with two islands."""
    points = rng.uniform(size=(size, 2)) * [4, 1]
    matrix = np.zeros((size, size))
    matrix[np.arange(size)[:, None], KDTree(points).query(points, 4)[1][:, 1:]] = rng.uniform(1, 2, (size, 3))
    matrix[[3, 7]] = matrix[:, [3, 7]] = 0
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-9)


def sar(matrix, area, rho):
    spread = np.linalg.inv(np.eye(len(matrix)) - rho * matrix)
    return area * spread @ spread.T


def errors(rng, groups, size):
    half = rng.normal(size=(groups, size, size + 2))
    covariance = half @ half.mT / size
    group, member = np.nonzero(rng.uniform(size=(groups, size)) < 0.15)
    covariance[group, member, member] = np.nan
    covariance[5] = np.nan
    return covariance


def independent(rng):
    psi, scale = errors(rng, 30, 1), rng.uniform(0.5, 2, 30)
    return Independent(psi.ravel(), scale), psi, lambda t: t[0] * np.diag(scale**2), [0.7]


def spatial(rng, size=170, parameters=(0.7, 0.6)):
    psi, matrix = errors(rng, size, 1), weights(rng, size)
    return Spatial.of_areas(psi.ravel(), Neighbourhood(matrix)), psi, lambda t: sar(matrix, *t), parameters


def small_map(rng):
    return spatial(rng, 20, (1.3, -0.5))


def spatial_without_variance(rng):
    return spatial(rng, 120, (0.0, 0.4))


def rao_yu(rng):
    psi = errors(rng, 20, 3)

    def effects(t):
        return np.kron(np.eye(20), t[0] + t[1] * t[2] ** LAG / (1 - t[2] ** 2))

    return Blocks(psi, Autoregressive(TIMES)), psi, effects, [0.5, 0.8, -0.4]


def space_time(rng):
    psi, matrix = errors(rng, 110, 3), weights(rng, 110)

    def effects(t):
        over_time = np.kron(np.eye(110), t[2] * t[3] ** LAG / (1 - t[3] ** 2))
        return np.kron(sar(matrix, *t[:2]), np.ones((3, 3))) + over_time

    structure = Spatial(Blocks(psi, Autoregressive(TIMES, area_effect=False)), Neighbourhood(matrix))
    return structure, psi, effects, [0.5, 0.6, 0.8, 0.3]


def distance(rng):
    psi, points = np.diag(errors(rng, 25, 1).ravel())[None], rng.uniform(size=(25, 2))
    apart = distance_matrix(points, points)
    return Blocks(psi, Decay(apart)), psi, lambda t: t[0] * np.exp(-apart / t[1]), [0.9, 0.3]


def two_variables(rng):
    psi, basis = errors(rng, 20, 2), np.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])
    structure = Blocks(psi, ComponentPattern(basis, ("a", "b", "ab"), one_unit=False))
    return structure, psi, lambda t: np.kron(np.eye(20), [[t[0], t[2]], [t[2], t[1]]]), [0.9, 0.5, 0.3]


MODELS = [
    independent,
    spatial,
    small_map,
    spatial_without_variance,
    rao_yu,
    space_time,
    distance,
    two_variables,
]


def differentiate(function, at, direction, step=1e-3):
    """First and second derivatives along a direction, by five points: the error is of order step^4."""
    values = [function(at + k * step * direction) for k in (-2, -1, 0, 1, 2)]
    return (
        np.tensordot([1, -8, 0, 8, -1], values, 1) / (12 * step),
        np.tensordot([-1, 16, -30, 16, -1], values, 1) / (12 * step**2),
    )


def close(got, expected):
    # The numerical derivatives are good to about 1e-9 of the largest entry.
    np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-7 * np.abs(expected).max() + 1e-8)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("restricted", [True, False])
def test_a_structure_agrees_with_dense_algebra(model, restricted):
    rng = np.random.default_rng(1)
    structure, psi, effects, theta = model(rng)
    theta, sampled = np.array(theta), structure.sampled
    size, seen = sampled.size, np.ix_(sampled, sampled)
    design = np.c_[np.ones(size), rng.normal(50, 3, size)]
    y = np.where(sampled, rng.normal(size=size) + design @ [5, 1], 0)
    g = effects(theta)
    v = (g + block_diag(*psi))[seen]
    w = np.zeros((size, size))
    w[seen] = np.linalg.inv(v)
    q = np.linalg.inv(design.T @ w @ design)
    p = w - w @ design @ q @ design.T @ w
    slopes = [differentiate(effects, theta, unit)[0] for unit in np.eye(theta.size)]
    r, m = p if restricted else w, np.eye(size) - g @ w

    fit = fit_at(np.where(sampled, y, np.nan), design, structure, theta, restricted=restricted)

    close(fit.coefficients, q @ design.T @ w @ y)
    close(fit.coefficient_covariance, q)
    close(fit.effects, g @ p @ y)
    close(fit.predict(2 * fit.direct), 2 * fit.estimate)
    close(-2 * fit.log_likelihood, len(v) * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + y @ p @ y)
    close(2 * (fit.point.restricted - fit.log_likelihood), np.linalg.slogdet(q)[1])
    close(fit.point.score(), [(y @ p @ s @ p @ y - np.vdot(r, s)) / 2 for s in slopes])
    products, moved = [r @ s for s in slopes], np.array([s @ p @ y for s in slopes])
    close(fit.point.information(), [[np.sum(a * b.T) / 2 for a in products] for b in products])
    close(fit.point.average_information(), moved @ p @ moved.T / 2)

    directions, bias = rng.normal(size=(theta.size, theta.size)) / 3, rng.normal(size=theta.size)
    terms = second_order_mse(fit, variance=directions.T @ directions, bias=bias)
    along = [differentiate(effects, theta, direction) for direction in directions]
    close(fit.covariance.effect_variance(), np.diag(g))
    close(terms.g1, np.diag(m @ g))
    close(terms.g2, np.diag(m @ design @ q @ design.T @ m.T))
    close(terms.g3, sum(np.diag(m @ first @ w @ first @ m.T) for first, _ in along))
    has_g4 = structure.names == ("area", "spatial_correlation")
    close(terms.g4, has_g4 * sum(np.diag(m @ second @ m.T) for _, second in along) / 2)
    close(terms.bias_term, np.diag(m @ np.tensordot(bias, slopes, 1) @ m.T))


@pytest.mark.parametrize("model", MODELS)
def test_draws_have_the_covariance_of_the_model(model):
    structure, psi, effects, theta = model(np.random.default_rng(2))
    covariance, sampled = structure.at(np.array(theta)), structure.sampled

    def spanned(draw):
        """A draw is linear in its normals, so feeding it unit vectors gives a root of its covariance."""
        columns = []
        for unit in np.eye(2 * sampled.size):
            supply = iter(unit)
            columns.append(draw(lambda sd, supply=supply: sd * np.fromiter(supply, float, sd.size)))
        return np.array(columns).T @ np.array(columns)

    close(spanned(covariance.draw_effects), effects(np.array(theta)))
    close(spanned(structure.draw_errors), np.where(np.outer(sampled, sampled), block_diag(*psi), 0))


def test_the_test_maps_span_several_blocks():
    assert len(spatial(np.random.default_rng(1))[0].neighbourhood.layout.batches) > 3


def test_factored_matrices_and_slopes():
    start = np.array([[1.0, 0.3, -0.5], [0.3, 2.0, 0.4], [-0.5, 0.4, 3.0]])
    pattern = Factored(start, np.ones(3))
    theta = pattern.starts(np.ones(3))[0]
    close(pattern.matrix(theta), start)
    close(pattern.slopes(theta), [differentiate(pattern.matrix, theta, unit)[0] for unit in np.eye(6)])
