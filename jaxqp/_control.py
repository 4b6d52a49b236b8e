"""The method's only means of control. Each has one meaning for a problem, whatever the others in its batch do.

The kernel solves a small group of problems together, and makes real branches, which skip what none of them needs. XLA
takes the whole batch at once, so it computes every case and selects.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqp._compiler import primitives
from jaxqp._target import target

T = TypeVar("T")
S = TypeVar("S")


def choose(flag: Any, yes: T, no: T) -> T:
    """`jnp.where` over a pytree. A leaf that both have costs nothing."""
    if isinstance(flag, bool):
        return yes if flag else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), yes, no)


def blank(like: Any) -> Any:
    """Arrays of these types, whose values must not matter."""
    make: Any = lax.empty if target().kernel else jnp.zeros
    return jax.tree.map(lambda a: make(a.shape, a.dtype), like)


def anywhere(flag: Any) -> Array:
    """Whether the flag holds for any of the problems that are solved together."""
    return primitives.across_lanes("or", jnp.asarray(flag)) if target().kernel else _in_any_sample(flag)


def postponed(slow: Array) -> Array | bool:
    """Whether a problem that is `slow` is to stop now. The kernel then solves it anew, with others of its kind."""
    return primitives.postponed(slow) if target().kernel else False


def when(flag: Any, work: Callable[[], T], otherwise: T, *, costly: bool = False) -> T:
    """`work()` if the flag holds, or else `otherwise`. XLA too skips work that is `costly`, unless it is static."""
    if flag is False:
        return otherwise
    if isinstance(flag, bool) or not (target().kernel or (costly and not target().static)):
        return choose(flag, work(), otherwise)
    return lax.cond(anywhere(flag), _once(lambda: choose(flag, work(), otherwise)), lambda: otherwise)


def refreshed(stale: Array, work: Callable[[], T], known: T) -> T:
    """`work()`, which gives what is `known` unless that is `stale`."""
    return lax.cond(anywhere(stale), work, lambda: known) if target().kernel else work()


def earliest(case: Array) -> Array:
    """What to `switch` on. In the kernel it is the group's least case, and problems in a later one have to wait."""
    return primitives.across_lanes("min", case) if target().kernel else case


def switch(case: Array, cases: Mapping[Any, Callable[[], T]], old: T | None = None, changing: Any = True) -> T:
    """`cases[case]()` for a problem that is `changing`, or else `old`. The keys are consecutive integers."""
    functions = list(dict.fromkeys(cases.values()))
    if target().kernel:
        index: Any = jnp.int32(0)
        for key, function in cases.items():
            index = jnp.where(case == key, functions.index(function), index)
        return lax.switch(index, [lambda f=f: f() if old is None else choose(changing, f(), old) for f in functions])

    results = {function: function() for function in functions}
    flags = [(case == key) & changing for key in cases]

    def chosen(before: Any, *afters: Any) -> Any:
        leaf = before
        for flag, after in zip(flags, afters, strict=True):
            leaf = leaf if after is before else jnp.where(flag, after, leaf)
        return leaf

    return jax.tree.map(chosen, results[functions[-1]] if old is None else old, *map(results.get, cases.values()))


def shortcut(applies: Array, quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`general()`. Where it `applies` to the whole group, the kernel takes the `quick` way to the same result."""
    return lax.cond(applies, quick, general) if target().kernel else general()


def loop(
    going: Callable[[T], Any], body: Callable[[Array, T], T], carry: T, most: Any, static: bool | None = None
) -> T:
    """Run `carry = body(k, carry)` for k from 0 and below `most`, while any problem is `going`.

    So `body` must leave the result of one that has stopped as it is. `static` overrides the target's choice.
    """
    static = (target().static if static is None else static) and not target().kernel

    def goes_on(state: tuple[Array, T]) -> Array:
        flag = True if static else going(state[1])
        return state[0] < most if flag is True else anywhere(flag & (state[0] < most))

    first = jnp.zeros((), jnp.int32), carry
    return lax.while_loop(goes_on, _once(lambda state: (state[0] + 1, body(*state))), first)[1]


def times(count: int, body: Callable[[Array, T], T], carry: T) -> T:
    return loop(lambda _: True, body, per_problem(carry), count)


def repeat(
    going: Callable[[T], Array], body: Callable[[Array, T], T], carry: T, most: Any, static: bool | None = None
) -> T:
    """A `loop` that discards what `body` does to a problem that has stopped."""
    return loop(going, lambda k, carry: choose(going(carry), body(k, carry), carry), carry, most, static)


def reusing(prepared: S, use: Callable[[S, T], T], serves: Callable[[T], Array], carry: T) -> T:
    """`use(prepared, carry)`. The kernel goes on with it while it `serves`, where XLA would only prepare the same."""
    if not target().kernel:
        return use(prepared, carry)

    def again(state: tuple[Array, T]) -> tuple[Array, T]:
        after = use(prepared, state[1])
        return serves(after), after

    return lax.while_loop(lambda state: state[0], again, (jnp.array(True), carry))[1]


def _once(function: Callable[..., T]) -> Callable[..., T]:
    """`vmap` batches a branch or a body several times, and a `jit` remembers the first."""
    return function if target().kernel else jax.jit(function)


@custom_vmap
def _in_any_sample(flag: Array) -> Array:
    """The result has no batch axis, so neither has the count of a loop on it."""
    return jnp.any(flag)


_in_any_sample.def_vmap(lambda _size, _batched, flags: (_in_any_sample(flags), False))


def per_problem(carry: T) -> T:
    """A carry all of whose leaves come to differ among the problems. Under `vmap`, each gets a leading batch axis.

    `vmap` then need not trace a loop's body to find out which has one, nor move the axis in each turn.
    """
    return carry if target().kernel else _batch_first(carry)


@custom_vmap
def _batch_first(tree: T) -> T:
    return tree


def with_batch_axes(size: int, batched: Sequence[Any], trees: Sequence[Any]) -> list[Any]:
    """Inside a rule for `vmap`: its arguments, with a leading axis for each leaf that has none."""
    return jax.tree.map(lambda a, has: a if has else lax.broadcast(a, (size,)), list(trees), list(batched))


@_batch_first.def_vmap
def _all_batched(size: int, batched: list[Any], tree: T) -> tuple[T, Any]:
    if not any(jax.tree.leaves(batched)):
        return tree, batched[0]
    return _batch_first(with_batch_axes(size, batched, [tree])[0]), jax.tree.map(lambda _: True, tree)
