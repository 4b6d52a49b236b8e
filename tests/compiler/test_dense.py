"""The dense routines against NumPy, in both layouts and at each width, with every address checked."""

import numpy as np
import pytest
from compiled import MACHINES, compiled

from jaxqp._compiler import dense, lapack

LAYOUTS = [(lanes, width) for lanes in (True, False) for width in MACHINES]
SIZES = [(1, 0), (3, 1), (6, 1), (10, 5), (37, 6)]


def systems(rng, batch, n, m):
    root, weights = rng.normal(size=(batch, n, n)), rng.uniform(0, 2, (batch, m)) * (rng.random((batch, m)) < 0.7)
    data = root @ root.mT / n, rng.uniform(1, 2, batch), rng.uniform(0.1, 1, (batch, n)), rng.normal(size=(batch, m, n))
    return [*data, weights, rng.random((batch, n)) < 0.8, rng.normal(size=(batch, n))]


def matrix(Q, scale, diagonal, rows, weights):
    return scale * Q + np.diag(diagonal) + rows.T * weights @ rows


def restricted_solve(K, kept, b):
    x = np.zeros_like(b)
    x[kept] = np.linalg.solve(K[np.ix_(kept, kept)], b[kept])
    return x


def factor_and_solve(*data):
    factor, sound = dense.factor(*data[:-1])
    return dense.solve(factor, data[-1]), sound


@pytest.mark.parametrize(("lanes", "width"), LAYOUTS)
@pytest.mark.parametrize(("n", "m"), SIZES)
def test_a_solve_with_a_principal_block_of_a_weighted_gram_matrix(rng, n, m, lanes, width):
    data = systems(rng, 11, n, m)
    data[2][3], data[5][3] = -1e3, True
    x, sound = compiled(factor_and_solve, data, lanes=lanes, width=width)(*data)
    assert sound.tolist() == [k != 3 for k in range(11)]
    for k in np.flatnonzero(sound):
        *terms, free, b = (part[k] for part in data)
        np.testing.assert_allclose(x[k], restricted_solve(matrix(*terms), free, b), atol=1e-11)


@pytest.mark.parametrize(("batch", "width"), [(3, None), *((1, width) for width in MACHINES)])
def test_a_large_matrix_by_the_library_and_by_tiles(rng, batch, width):
    data = systems(rng, batch, lapack.LARGE + 20, 2 * lapack.PANEL)
    data[5][:] = rng.permutation(lapack.LARGE + 20) <= lapack.LARGE
    x, sound = compiled(factor_and_solve, data, lanes=False, width=width)(*data)
    *terms, free, b = (part[-1] for part in data)
    assert sound.all()
    np.testing.assert_allclose(x[-1], restricted_solve(matrix(*terms), free, b), atol=1e-10)


@pytest.mark.parametrize(("lanes", "width"), LAYOUTS)
@pytest.mark.parametrize(("n", "m", "shared"), [(*size, ()) for size in SIZES] + [(10, 5, (0, 1))])
def test_a_block_of_the_inverse_between_rows(rng, n, m, shared, lanes, width):
    def solve(Q, rows, diagonal, active, b):
        factor, _ = dense.factor(Q, np.float64(1), np.ones(n), rows[:0], b[:0], np.ones(n, bool))
        return dense.principal_solve(dense.inverse_between(factor, rows), diagonal, active, b)

    Q, _, _, rows, *_ = systems(rng, 11, n, m)
    vectors = (
        rng.uniform(0.1, 1, (11, n + m)),
        rng.random((11, n + m)) < rng.random((11, 1)),
        rng.normal(size=(11, n + m)),
    )
    data = [Q[0], rows[0], *vectors] if shared else [Q, rows, *vectors]
    v, product, sound = compiled(solve, data, shared, lanes=lanes, width=width)(*data)
    assert sound.all()
    for k, (diagonal, active, b) in enumerate(zip(*vectors, strict=True)):
        E = np.r_[np.eye(n), rows[0 if shared else k]]
        T = E @ np.linalg.solve(Q[0 if shared else k] + np.eye(n), E.T)
        expected = restricted_solve(T + np.diag(diagonal), active, b)
        np.testing.assert_allclose([v[k], product[k]], [expected, T @ expected], atol=1e-9)


def test_lanes_solve_with_a_factor_that_they_share(rng):
    *data, b = systems(rng, 11, 10, 3)
    *terms, free = shared = [part[0] for part in data]
    x, _ = compiled(factor_and_solve, [*shared, b], range(6), lanes=True)(*shared, b)
    np.testing.assert_allclose(x, [restricted_solve(matrix(*terms), free, own) for own in b], atol=1e-11)
