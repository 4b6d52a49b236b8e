"""Loops and branches that behave well under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqp._sharding import varying

T = TypeVar("T")


def choose(flag: Any, yes: T, no: T) -> T:
    """`jnp.where` over a pytree."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), yes, no)


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """Whether the flag of any sample holds. The result has no batch axis, so a `cond` on it stays a branch."""
    return jnp.any(flag)


_anywhere.def_vmap(lambda _size, _batched, flags: (_anywhere(flags), False))


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if it is needed, else `value`. A batch pays for it only if one of its samples needs it."""
    value = varying(value, (value, needed))
    return lax.cond(_anywhere(needed), lambda v: choose(needed, update(v), v), lambda v: v, value)


def repeat(going: Callable[[T], Array], body: Callable[[Array, T], T], carry: T, most: int, *, fixed: bool) -> T:
    """Run `carry = body(k, carry)` while `going(carry)`, for k from 0 and below `most`.

    A `fixed` loop has a static length, and idles through the turns that it does not need.
    """
    carry = varying(carry, carry)

    def turn(k: Array, carry: T) -> T:
        return varying(body(k, carry), carry)

    def counted(state: tuple[Array, T], _: None = None) -> tuple[Array, T]:
        k, carry = state
        return k + 1, when(going(carry), lambda c: turn(k, c), carry) if fixed else turn(k, carry)

    start = (varying(jnp.zeros((), jnp.int32), carry), carry)
    if fixed:
        return lax.scan(lambda state, _: (counted(state), None), start, length=most)[0][1]
    return lax.while_loop(lambda state: (state[0] < most) & going(state[1]), counted, start)[1]
