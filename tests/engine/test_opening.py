"""The guesses of the active set that open a solve of a strictly convex problem."""

import jax
import numpy as np
import pytest
import scipy.linalg
from problems import smooth, stack
from references import assert_close, piqp_solve

import jaxqp

N, P = 6, 40


def filter_with_a_conflict(rng):
    """Half-planes with penalties of three sizes. The first two face each other across a gap."""
    G, h = rng.normal(size=(P, N)), rng.uniform(1, 12, P)
    G[1], h[:2] = -G[0], -1
    return {"Q": np.eye(N), "c": 2 * rng.normal(size=N), "G": G, "h": h, "penalty": 10 ** rng.uniform(2, 5, P)}


def with_slacks(data):
    return {
        "Q": scipy.linalg.block_diag(data["Q"], np.zeros((P, P))),
        "c": np.r_[data["c"], data["penalty"]],
        "G": np.c_[data["G"], -np.eye(P)],
        "h": data["h"],
        "lb": np.r_[np.full(N, -np.inf), np.zeros(P)],
    }


def solve_all(batch, engine):
    return jax.vmap(lambda data: jaxqp.solve(**data, engine=engine))(stack(batch))


def test_the_opening_finds_the_row_that_gives_way(rng):
    batch = [filter_with_a_conflict(rng) for _ in range(40)]
    solution = solve_all(batch, "kernel")
    assert_close(solution.x, np.array([piqp_solve(with_slacks(data))[0][:N] for data in batch]), 1e-6)
    # The interior point steps need about ten.
    assert solution.success.all() and solution.iterations.mean() < 7


@pytest.mark.parametrize("n", [9, pytest.param(17, marks=pytest.mark.slow)])
def test_a_batch_holds_the_same_limits_as_its_samples_do_alone(rng, n):
    batch = [data | {"c": 5 * data["c"]} for data in (smooth(rng, n, 2, n) for _ in range(40))]
    alone = [jaxqp.solve(**data, engine="kernel").iterations for data in batch]
    assert np.ptp(alone) > 2
    np.testing.assert_array_equal(solve_all(batch, "kernel").iterations, alone)
