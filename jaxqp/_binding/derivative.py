"""The primitive that gives values a rule for their derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqp._compiler.read import RULES
from jaxqp._sharding import varying

T = TypeVar("T")

Rule = Callable[[T, Any, dict[int, Array]], tuple[T, Sequence[Array | None]]]
"""From the values, the arguments and the tangents of those leaves of the arguments that move, by their place.

It gives the values of a call that is being differentiated, and a tangent for each of their leaves. None is zero.
"""

_attach = Primitive("jaxqp_with_derivative")
_attach.multiple_results = True


def with_derivative(rule: Rule[T], values: T, arguments: Any) -> T:
    """`values`, as a function of `arguments` whose derivatives, of every order, come from `rule`.

    `jax.custom_jvp` cannot serve. JAX 0.10.2 drops its rule when it hoists constants out of a differentiated `scan`, so
    that the next derivative is silently wrong, and it batches symbolic zeros with the wrong shapes.
    """
    both = (values, arguments)
    leaves, structure = jax.tree.flatten(varying(both, both))

    def on_leaves(leaves: list[Array], moving: dict[int, Array]) -> tuple[list[Array], list[Array | None]]:
        values, arguments = jax.tree.unflatten(structure, leaves)
        values, tangents = rule(values, arguments, moving)
        return jax.tree.leaves(values), list(tangents)

    kind: Any = jax.tree.structure(values)
    return jax.tree.unflatten(kind, _attach.bind(*leaves, rule=on_leaves, count=kind.num_leaves))


def _values(*operands: T, rule: Any, count: int) -> list[T]:
    return list(operands[:count])


def _attach_jvp(primals: Sequence[Array], tangents: Sequence[Any], *, rule: Any, count: int) -> tuple[Any, Any]:
    values, changes = _attach.bind(*primals, rule=rule, count=count), [None] * count
    moving = {k: t for k, t in enumerate(tangents[count:]) if type(t) is not ad.Zero and t.dtype != jax.float0}
    if moving:
        values, changes = rule([*values, *primals[count:]], moving)
    pairs = zip(values, changes, strict=True)
    return values, [ad.Zero(jax.typeof(v).to_tangent_aval()) if t is None else varying(t, v) for v, t in pairs]


def _attach_batched(_: Any, operands: Sequence[Array], axes: Sequence[Any], *, rule: Any, count: int) -> Any:
    if all(a is None for a in axes):
        return _attach.bind(*operands, rule=rule, count=count), [None] * count
    values = jax.vmap(lambda *all_: list(all_[:count]), tuple(axes))(*operands)
    leaves, of_arguments = [*values, *operands[count:]], list(axes[count:])

    def mapped(leaves: list[Array], moving: dict[int, Array]) -> Any:
        return jax.vmap(rule, ([0] * count + of_arguments, {k: of_arguments[k] for k in moving}))(leaves, moving)

    return _attach.bind(*varying(leaves, leaves), rule=mapped, count=count), [0] * count


_attach.def_impl(_values)
_attach.def_abstract_eval(_values)
ad.primitive_jvps[_attach] = _attach_jvp
batching.fancy_primitive_batchers[_attach] = _attach_batched
mlir.register_lowering(_attach, lambda _, *operands, **params: _values(*operands, **params))
RULES[_attach.name] = lambda _, equation, *operands: _values(*operands, **equation.params)
