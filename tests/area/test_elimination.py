"""Sparse elimination against dense inverses, on maps of awkward shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pysae_native.area.dissection import dissect
from pysae_native.area.elimination import SparseFactor, double_sandwich, sandwich
from pysae_native.area.fronts import FrontLayout


def grid(height, width):
    chains = [sparse.eye_array(size, k=1) for size in (height, width)]
    return sparse.kronsum(*chains)


MAPS = {
    "grid": lambda: grid(17, 18),
    "chain": lambda: grid(1, 200),
    "archipelago": lambda: sparse.block_diag([grid(11, 11), sparse.eye_array(70), grid(8, 9), grid(2, 2)]),
    "tree": lambda: sparse.coo_array((np.ones(199), (np.arange(1, 200), np.arange(199) // 7)), (200, 200)),
    "random": lambda: sparse.coo_array(np.random.default_rng(0).uniform(size=(200, 200)) < 0.01),
    "complete": lambda: sparse.coo_array(np.ones((110, 110))),
}


def pattern_of(links):
    reached = (links + links.T + sparse.eye_array(links.shape[0])).astype(bool).tocsr()
    reached.eliminate_zeros()
    return reached @ reached


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("name", MAPS)
def test_elimination_agrees_with_dense_inverses(name, definite):
    pattern, rng = pattern_of(MAPS[name]()), np.random.default_rng(1)
    layout, size = FrontLayout(pattern, dissect(pattern)), pattern.shape[0]
    at = layout.rows, layout.columns
    p, q, x = ((half + half.T) * pattern.toarray() for half in rng.uniform(size=(3, size, size)))
    p += np.diag(p.sum(axis=1) * (1 if definite else rng.choice([1, -3], size)))
    q += np.diag(q.sum(axis=1))
    first, second = SparseFactor(layout, p[at]), SparseFactor(layout, q[at])
    left, right = np.linalg.inv(p), np.linalg.inv(q)

    for got, expected in [
        (first.log_determinant, np.linalg.slogdet(p)[1]),
        (first.solve(x[:, :3]), left @ x[:, :3]),
        (first.inverse, left[at]),
        (sandwich(first, x[at], first), (left @ x @ left)[at]),
        (sandwich(first, x[at], second), (left @ x @ right)[at]),
        (double_sandwich(first, x[at], first), (left @ x @ left @ x @ left)[at]),
        (double_sandwich(first, x[at], second), (left @ x @ right @ x @ left)[at]),
    ]:
        # The matrices are diagonally dominant, so only rounding differs.
        assert_allclose(got, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


def test_storage_grows_little_faster_than_the_map():
    small, large = (FrontLayout(p, dissect(p)).storage for p in map(pattern_of, [grid(30, 30), grid(90, 90)]))
    assert large < 18 * small  # nine times the areas; a band would take 27 times the room
