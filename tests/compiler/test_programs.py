"""Seeded random programs against XLA, with NaN, infinities, empty arrays, shared operands and a ragged last group."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled import MACHINES, compiled
from jax import lax

from jaxqp._compiler import primitives
from jaxqp._compiler.build import build
from jaxqp._compiler.machine import Machine

UNARY = [
    *(jnp.abs, jnp.negative, jnp.sign, jnp.floor, jnp.ceil, jnp.square),
    lambda x: jnp.sqrt(jnp.square(x)),
    lambda x: x / 4,
    lambda x: jnp.clip(x, -2, 3),
    lambda x: x.astype(jnp.float32).astype(x.dtype),
    lambda x: (jnp.clip(x, -99, 99).astype(jnp.int32) >> 1).astype(x.dtype),
    lambda x: jnp.isfinite(x).astype(x.dtype),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.maximum, jnp.minimum),
    lambda x, y: jnp.clip(x, -4, 4) * jnp.sign(y),
    lambda x, y: jnp.where((x < y) | ~(x != 1), y, x + 1),
    lambda x, y: jnp.where(jnp.isnan(x) ^ (y >= 0), 2.0, y),
]


def program(seed, shapes, in_lanes):
    """Its values stay small multiples of a power of two, so that no order of a sum changes them."""

    def fitted(pick, x, shape):
        """An array of that shape, made from x by a view, a reduction or padding."""
        if x.ndim == 2 and pick.random() < 0.5:
            x = x.T
        while x.ndim > len(shape):
            axis = pick.randrange(x.ndim)
            reductions = [lambda x, a: jnp.sum(jnp.clip(x, -4, 4), a), lambda x, a: jnp.max(x, a, initial=-3.0)]
            reductions += [lambda x, a: jnp.any(x > 0, a).astype(x.dtype), lambda x, a: jnp.min(x, a, initial=5.0)]
            x = x.ravel() if x.ndim == 2 and pick.random() < 0.2 else pick.choice(reductions)(x, axis)
        while x.ndim < len(shape):
            axis = pick.randrange(x.ndim + 1)
            x = jnp.repeat(jnp.expand_dims(x, axis), shape[axis], axis)
        for axis, length in enumerate(shape):
            spare = x.shape[axis] - length
            start = pick.randint(0, abs(spare))
            widths = [(start, -spare - start) if k == axis else (0, 0) for k in range(x.ndim)]
            x = lax.slice_in_dim(x, start, start + length, axis=axis) if spare >= 0 else jnp.pad(x, widths)
        return x

    def grow(pick, values, count, depth):
        values = list(values)
        for _ in range(count):
            x, y, kind = pick.choice(values[-6:]), pick.choice(values), pick.random()
            if kind < 0.2:
                values.append(pick.choice(UNARY)(x))
            elif kind < 0.6:
                values.append(pick.choice(BINARY)(x, fitted(pick, y, x.shape)))
            elif kind < 0.68 and x.ndim:
                values.append(jnp.concatenate([x, fitted(pick, y, (pick.randint(0, 4), *x.shape[1:]))]))
            elif kind < 0.78 and x.ndim == 2:
                other = jnp.sign(fitted(pick, y, (x.shape[1], *[pick.randint(1, 6)] * pick.randint(0, 1))))
                values.append(jnp.clip(x, -4, 4) @ other)
            elif kind < 0.84 and x.ndim == 1 and len(x):
                index = (7 * jnp.arange(9, dtype=jnp.int32) + pick.randint(0, 5)) % (len(x) + 2)
                terms = jnp.take(jnp.clip(x, -4, 4), index, mode="clip")
                values.append(x.at[index[::1] // 2].add(terms, mode="clip", wrap_negative_indices=False))
            elif kind > 0.88 and depth < 2:
                values += control(pick, values, depth + 1)
        return values

    def control(pick, values, depth):
        carry, seed = [pick.choice(values) for _ in range(3)], pick.random()

        def body(carry, k=None):
            own = random.Random(seed)
            made = grow(own, [*values, *carry], 5, depth)
            after = [fitted(own, own.choice(made[-8:]), old.shape) if own.random() < 0.7 else old for old in carry]
            if k is not None and after[0].ndim and len(after[0]):
                after[0] = lax.dynamic_update_slice_in_dim(
                    after[0], after[0][:1] + 1, k, 0, allow_negative_indices=False
                )
            return [after[1], after[0], after[2]] if after[0].shape == after[1].shape else after

        if pick.random() < 0.5:
            return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, body(c[1], c[0])), (0, carry))[1]
        flag = fitted(pick, pick.choice(values), ()) > 0
        somewhere = primitives.across_lanes("or", flag) if in_lanes else flag
        blend = lambda: [jnp.where(flag, *pair) for pair in zip(body(carry), carry, strict=True)]  # noqa: E731
        return lax.cond(somewhere, blend, lambda: carry)

    def function(*arguments):
        pick = random.Random(seed)
        values = grow(pick, arguments, 25, 0)
        return [*values[-4:], *pick.sample(values, 3), values[-1] > 0]

    return function


def case(seed):
    rng = np.random.default_rng(seed)
    n, m = (int(rng.choice([0, 1, 2, 3, 5, 8, 9, 17], p=np.r_[1, [2] * 7] / 15)) for _ in range(2))
    shapes, shared = [(), (n,), (m, n), (m,), (n, n)], [k for k in range(1, 5) if rng.random() < 0.3]

    def draw(k):
        values = rng.integers(-8, 9, shapes[k] if k in shared else (11, *shapes[k])) / 2
        return np.where(rng.random(values.shape) < 0.01, rng.choice([np.nan, np.inf, -np.inf], values.shape), values)

    return shapes, shared, [draw(k) for k in range(5)]


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 120))])
def test_a_random_program_gives_what_xla_does(seed):
    shapes, shared, arguments = case(seed)
    axes = [None if k in shared else 0 for k in range(5)]
    expected = jax.jit(jax.vmap(program(seed, shapes, False), axes))(*arguments)
    for lanes in (True, False):
        width = list(MACHINES)[(seed + lanes) % len(MACHINES)]
        found = compiled(program(seed, shapes, True), arguments, shared, lanes=lanes, width=width)(*arguments)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_array_equal(ours, theirs)


def test_functions_from_the_c_library(rng):
    def function(x):
        return jnp.log(x), jnp.log2(x), jnp.log1p(x), jnp.exp(x.astype(jnp.float32)), lax.rsqrt(x), x**-2

    x = np.c_[rng.uniform(0, 3, (9, 4)), np.tile([0, -2, np.inf, np.nan], (9, 1))]
    for lanes in (True, False):
        for ours, theirs in zip(compiled(function, [x], lanes=lanes)(x), function(jnp.asarray(x)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=3 * np.finfo(ours.dtype).eps)


@pytest.mark.parametrize("lanes", [True, False])
def test_code_is_emitted_for_arm64(lanes):
    shapes, _, _ = case(3)
    jaxpr = jax.make_jaxpr(program(3, shapes, True))(*map(np.zeros, shapes))
    kernel = build(
        jaxpr, [(True,)] * 5, 1, lanes=lanes, machine=Machine("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    )
    assert kernel.code[:4] == b"\x7fELF" and int.from_bytes(kernel.code[18:20], "little") == 183  # EM_AARCH64


@pytest.mark.parametrize("width", MACHINES)
def test_each_postponed_problem_is_run_again(width):
    """Also by a handler that has wider vectors, as when an executable comes from an older processor."""

    def function(k):
        return jnp.where(primitives.postponed(k & 1 == 1), -1, k)

    numbers = np.arange(101)
    np.testing.assert_array_equal(compiled(function, [numbers], lanes=True, width=width)(numbers), numbers)


def test_an_unknown_primitive_is_named():
    with pytest.raises(NotImplementedError, match="the primitive 'sin'"):
        compiled(jnp.sin, [np.ones(4)], lanes=True)


def test_problems_with_branches_or_indices_of_their_own_go_one_at_a_time(rng):
    def function(x, index):
        return lax.cond(x[0] > 0, jnp.abs, jnp.negative, x), jnp.take(x, index, mode="clip")

    arguments = rng.normal(size=(9, 3)), rng.integers(-1, 5, (9, 2))
    jax.tree.map(
        np.testing.assert_array_equal,
        compiled(function, arguments, lanes=True)(*arguments),
        jax.vmap(function)(*arguments),
    )
