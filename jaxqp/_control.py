"""Loops that behave well under `vmap` and `shard_map`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqp._sharding import varying

T = TypeVar("T")


def choose(flag: Any, yes: T, no: T) -> T:
    """`jnp.where` over a pytree. A flag that is known while tracing adds nothing to the program."""
    if isinstance(flag, bool):
        return yes if flag else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), yes, no)


def amend(old: T, *cases: tuple[Any, T]) -> T:
    """The case whose flag holds, or else `old`. At most one may hold, and each pays only for the leaves it changed."""

    def amended(before: Any, *afters: Any) -> Any:
        leaf = before
        for (flag, _), after in zip(cases, afters, strict=True):
            leaf = leaf if after is before else choose(flag, after, leaf)
        return leaf

    return jax.tree.map(amended, old, *(tree for _, tree in cases))


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the flag of any sample holds. The result has no batch axis, so neither has the count of a loop on it."""
    return jnp.any(flag)


anywhere.def_vmap(lambda _size, _batched, flags: (anywhere(flags), False))


@custom_vmap
def batch_first(tree: T) -> T:
    """`tree`. Under `vmap`, all of its leaves get a leading batch axis if one has any.

    `vmap` then need not trace a loop's body to find out which of its carry has one, nor move the axis in each turn.
    """
    return tree


def with_batch_axes(size: int, batched: Sequence[Any], trees: Sequence[Any]) -> list[Any]:
    """Inside a rule for `vmap`: its arguments, with a leading axis for each leaf that has none."""
    return jax.tree.map(lambda a, has: a if has else lax.broadcast(a, (size,)), list(trees), list(batched))


@batch_first.def_vmap
def _all_batched(size: int, batched: list[Any], tree: T) -> tuple[T, Any]:
    if not any(jax.tree.leaves(batched)):
        return tree, batched[0]
    return batch_first(with_batch_axes(size, batched, [tree])[0]), jax.tree.map(lambda _: True, tree)


def when(flag: Any, work: Callable[[], T], otherwise: T, *, fixed: bool) -> T:
    """`work()`. Unless `fixed`, a batch in which no `flag` holds skips it, and takes `otherwise`.

    So the two must be alike to a sample whose flag is false.
    """
    if fixed or isinstance(flag, bool):
        return otherwise if flag is False else work()
    like = (flag, otherwise)
    # `vmap` batches a branch twice, and a `jit` remembers the first time.
    return lax.cond(anywhere(flag), jax.jit(lambda: varying(work(), like)), lambda: varying(otherwise, like))


def loop(going: Callable[[T], Array], body: Callable[[Array, T], T], carry: T, most: int, *, fixed: bool) -> T:
    """Run `carry = body(k, carry)` for k from 0 and below `most`, while any sample of a batch is `going`.

    A `fixed` loop has a static length. So `body` must leave the result of a sample that has stopped as it is.
    """
    carry = varying(carry, carry)

    @jax.jit
    def counted(state: tuple[Array, T]) -> tuple[Array, T]:
        return state[0] + 1, varying(body(*state), carry)

    def goes_on(state: tuple[Array, T]) -> Array:
        return state[0] < most if fixed else anywhere(going(state[1]) & (state[0] < most))

    return lax.while_loop(goes_on, counted, (jnp.zeros((), jnp.int32), carry))[1]


def times(count: int, body: Callable[[Array, T], T], carry: T) -> T:
    """A `loop` that always has this many turns, and whose whole carry depends on the sample."""
    return loop(lambda _: jnp.array(True), body, batch_first(carry), count, fixed=True)


def repeat(going: Callable[[T], Array], body: Callable[[Array, T], T], carry: T, most: int, *, fixed: bool) -> T:
    """A `loop` that discards what `body` does to a sample that has stopped."""
    return loop(going, lambda k, carry: choose(going(carry), body(k, carry), carry), carry, most, fixed=fixed)
