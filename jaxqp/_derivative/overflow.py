"""Keep derivatives finite where they overflow, and yet let a NaN from the user's own function show.

These maps are the identity on finite numbers, so JAX may treat them as linear.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._engine.binding import as_linear, forked, with_derivative
from jaxqp._vectors import clamp, is_float, within_range

T = TypeVar("T")


def saturating(tree: T) -> T:
    """`tree` itself. Derivatives that overflow on their way through it stop at the largest float."""
    return jax.tree.map(lambda leaf: with_derivative(_saturate, leaf, leaf) if is_float(leaf) else leaf, tree)


def _saturate(value: Array, _: Array, moving: dict[int, Array]) -> tuple[Array, list[Array]]:
    return value, list(as_linear(_clipped, _clipped, moving[0]))


def saturating_twice(tree: T) -> tuple[T, T]:
    """Two copies of `saturating(tree)`. The tangents of the first must go nowhere but into `screened`.

    A cotangent from there is in range already, so a large matrix needs no second pass unless the other copy adds to it.
    """
    leaves, structure = jax.tree.flatten(tree)
    pairs = [with_derivative(_fork, (leaf, leaf), leaf) if is_float(leaf) else (leaf, leaf) for leaf in leaves]
    first, second = (jax.tree.unflatten(structure, [pair[k] for pair in pairs]) for k in range(2))
    return first, second


def _fork(values: T, _: Array, moving: dict[int, Array]) -> tuple[T, Sequence[Array]]:
    return values, forked(_clipped, moving[0])


def _clipped(tangent: Array) -> list[Array]:
    return [within_range(tangent)]


def screened(tangent: Array) -> tuple[Array, Array]:
    """`tangent` itself, and an alarm that is zero.

    In reverse, terms that overflow and cancel leave a NaN in the cotangent. That becomes zero, but if the alarm's own
    cotangent is NaN, so is every entry.
    """
    quiet = jnp.sum(tangent[None][:0])  # JAX can transpose only a zero that is linear in the tangent.
    tangent, alarm = as_linear(_unchanged, _screen, tangent, quiet)
    return tangent, alarm


def _unchanged(tangent: Array, alarm: Array) -> list[Array]:
    return [tangent, alarm]


def _screen(cotangent: Array, alarm: Array) -> list[Array]:
    return [jnp.where(jnp.isnan(alarm), alarm, clamp(cotangent)), alarm]
