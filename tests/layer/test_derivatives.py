"""Implicit derivatives, against differences of PIQP's solutions and of jaxqp's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import cast, smooth
from references import assert_close, differences, direction, forward, inner, is_finite, outputs, piqp_solve, reverse

import jaxqp
from jaxqp import Status


@jax.jit
def second(data, weights, along):
    return jax.jvp(lambda d: reverse(d, weights), (data,), (along,))[1]


def conflicting(rng):
    data = smooth(rng)
    return data | {"b": data["b"] + 3 * rng.normal(size=2), "h": data["h"] - 4}


def test_forward_mode_matches_piqp(rng):
    def reference(data):
        x, *multipliers = piqp_solve(data)
        return x, *multipliers, x @ data["Q"] @ x / 2 + data["c"] @ x, 0.0

    for _ in range(10):
        data = smooth(rng)
        along = direction(rng, data)
        assert_close(forward(data, along), differences(reference, data, along), 1e-4)


def test_forward_mode_when_rows_conflict(rng):
    for _ in range(10):
        data = conflicting(rng)
        along = direction(rng, data)
        assert jaxqp.solve(**data).status == Status.LEAST_SQUARES
        actual, expected = forward(data, along), differences(outputs, data, along)
        assert_close((actual[0], *actual[4:]), (expected[0], *expected[4:]), 1e-4)


@pytest.mark.parametrize("make", [smooth, conflicting])
def test_reverse_mode_is_the_transpose(rng, make):
    for _ in range(10):
        data = make(rng)
        along, weights = direction(rng, data), direction(rng, outputs(data))
        change, of_x = forward(data, along), (weights[0], *map(np.zeros_like, weights[1:]))
        assert inner(reverse(data, of_x), along) == pytest.approx(inner(change, of_x), rel=1e-10, abs=1e-11)
        # Under a conflict the multipliers are not unique, and their terms may cancel in the sum.
        terms = inner(*jax.tree.map(np.abs, (change, weights)))
        assert abs(inner(reverse(data, weights), along) - inner(change, weights)) <= 1e-6 * terms


@pytest.mark.parametrize("make", [smooth, conflicting])
def test_second_order(rng, make):
    for _ in range(8):
        data = make(rng)
        along, weights = direction(rng, data), direction(rng, outputs(data))
        if make is conflicting:
            weights = (weights[0], *map(np.zeros_like, weights[1:4]), *weights[4:])
        expected = differences(lambda d, weights=weights: reverse(d, weights), data, along)
        assert_close(second(data, weights, along), expected, 1e-3)


@pytest.mark.slow
def test_a_derivative_for_the_cost_alone_can_be_differentiated_for_the_rows(rng):
    def pull(data, weights):
        return jax.grad(lambda c: jaxqp.solve(**data | {"c": c}).x @ weights)(data["c"])

    both = jax.jit(lambda data, weights, along: jax.jvp(lambda d: pull(d, weights), (data,), (along,)))
    for _ in range(8):
        # Two rows that are one and the same, with different right sides, leave most variables free.
        data, weights = smooth(rng), rng.normal(size=6)
        along = direction(rng, data)
        data["A"], along["A"] = data["A"][[0, 0]], along["A"][[0, 0]]
        data["b"] = data["b"][0] + np.array([-0.1, 0.1])
        assert jaxqp.solve(**data).status == Status.LEAST_SQUARES
        first, mixed = both(data, weights, along)
        merged = data | {"A": data["A"][:1], "b": data["b"].mean(keepdims=True)}
        slope = differences(lambda c, d=merged: piqp_solve(d | {"c": c})[0], data["c"], along["c"])
        assert first @ along["c"] == pytest.approx(slope @ weights, abs=1e-4)
        assert_close(mixed, differences(lambda d, a=(weights, along): both(d, *a)[0], data, along), 1e-3)


def test_a_repeated_row_changes_nothing(rng):
    def doubled(data):
        return data | {"A": data["A"][[0, 0]], "b": data["b"][[0, 0]]}

    for _ in range(5):
        data = smooth(rng, m=1)
        along = direction(rng, data)
        assert_close(forward(doubled(data), doubled(along))[0], differences(piqp_solve, data, along)[0], 1e-4)


@pytest.mark.slow
def test_float32_gradients_agree_with_float64(rng):
    for _ in range(30):
        data = cast(cast(smooth(rng), np.float32), np.float64)
        weights = direction(rng, outputs(data))
        assert jaxqp.solve(**cast(data, np.float32)).status == Status.SOLVED
        assert_close(reverse(*cast((data, weights), np.float32)), reverse(data, weights), 1e-2)


@pytest.mark.parametrize(
    "change",
    [
        {"Q": -np.eye(6)},
        {"c": np.full(6, np.nan)},
        {"Q": np.zeros((6, 6)), "lb": np.full(6, -np.inf), "ub": np.full(6, np.inf), "h": np.full(3, np.inf)},
    ],
    ids=["not convex", "invalid", "unbounded"],
)
def test_failures_have_a_zero_derivative(rng, change):
    data = smooth(rng) | change
    assert jaxqp.solve(**data).status > Status.INACCURATE
    weights, along = direction(rng, outputs(data)), direction(rng, data)
    results = forward(data, along), reverse(data, weights), second(data, weights, along)
    assert not any(jnp.any(leaf) for leaf in jax.tree.leaves(results))


def test_all_zero_data_has_finite_derivatives(rng):
    data = jax.tree.map(np.zeros_like, smooth(rng)) | {"lb": -np.ones(6), "ub": np.ones(6)}
    assert is_finite(second(data, direction(rng, outputs(data)), direction(rng, data)))
