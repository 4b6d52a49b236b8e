"""The primitive that calls a function of one problem, for a batch. `engines.py` compiles it.

The function is traced only when a program that needs its results is lowered. By then the platform is known, so only the
engine that runs is ever traced, and results that the caller ignores cost no time. The derivative of a call is a call of
the function's derivative, and likewise for the transpose.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxqp._sharding import varying
from jaxqp._vectors import is_float


@dataclass(frozen=True)
class Work:
    """How to run a function."""

    engine: str | None = "jax"
    """As in `jaxqp.solve`."""
    lanes: bool = False
    """Whether the problem is small enough for the kernel to solve several side by side."""
    working_dtype: str | None = None
    """What it converts its operands to, if it does: a dtype's name, or "default", which a TPU leaves as they are."""


@dataclass(frozen=True)
class Call:
    """The primitive's parameter. Calls with the same `name` are equal, and are lowered once."""

    function: Callable[..., Sequence[Array]] = field(compare=False, repr=False)
    name: Any
    """All that the function depends on. Its `repr` is the same in every process."""
    results: tuple[tuple[tuple[Any, ...], Any], ...]
    work: Work
    x64: bool
    """The flag at the call, which may be gone by the time of lowering."""
    batch_axes: int = 0
    """Every operand has this many leading axes, of length 1 where it is shared."""

    def batch(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        return jnp.broadcast_shapes(*(operand.shape[: self.batch_axes] for operand in operands))

    def types(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        return tuple((array.shape[self.batch_axes :], array.dtype) for array in arrays)

    def mapped(self, *operands: Array) -> Sequence[Array]:
        """The function for the whole batch, by `vmap`."""
        if not self.batch_axes:
            return self.function(*operands)
        axes = [0 if operand.shape[0] == self.batch(operands)[0] else None for operand in operands]
        inner = replace(self, batch_axes=self.batch_axes - 1).mapped
        return jax.vmap(inner, axes)(*(a if axis == 0 else a[0] for a, axis in zip(operands, axes, strict=True)))


primitive = Primitive("jaxqp")
primitive.multiple_results = True


def call(function: Callable[..., Any], like: Any, args: tuple[Any, ...], work: Work, *static: Any) -> Any:
    """`function(*args, *static)`, whose results have the shapes and dtypes of the pytree `like`.

    The function is defined in a module, and not in another function. The `static` values are hashable.
    """
    (leaves, structure), (results, kind) = jax.tree.flatten(args), jax.tree.flatten(like)

    def on_leaves(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves), *static))

    name, types = (function.__module__, function.__name__, structure, static), [(r.shape, r.dtype) for r in results]
    return jax.tree.unflatten(kind, _bind(Call(on_leaves, name, tuple(types), work, jax.enable_x64.value), leaves))


def _bind(call: Call, operands: Sequence[Any]) -> Any:
    return primitive.bind(*varying(operands, operands), call=call)


@primitive.def_impl
def _run(*operands: Array, call: Call) -> Sequence[Array]:
    with jax.disable_jit(False), jax.enable_x64(call.x64):
        return _compiled(operands, call)


@functools.partial(jax.jit, static_argnums=1)
def _compiled(operands: tuple[Array, ...], call: Call) -> Sequence[Array]:
    return primitive.bind(*operands, call=call)


@primitive.def_abstract_eval
def _result_types(*operands: Any, call: Call) -> list[Any]:
    """They vary over the same mesh axes as the operands."""
    first, batch = operands[0], call.batch(operands)
    sharding = first.sharding.update(spec=jax.P())
    return [
        first.update(shape=batch + shape, dtype=dtype, weak_type=False, sharding=sharding)
        for shape, dtype in call.results
    ]


def _batched(_: Any, operands: Sequence[Array], axes: Sequence[Any], *, call: Call) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        return primitive.bind(*operands, call=call), [None] * len(call.results)
    moved = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(operands, axes, strict=True)]
    return _bind(replace(call, batch_axes=call.batch_axes + 1), moved), [0] * len(call.results)


def _restricted(call: Call, fixed: dict[int, Array], outputs: Sequence[int]) -> Callable[..., list[Array]]:
    """Some of the results, as a function of the operands that are not `fixed`."""

    def function(*others: Array) -> list[Array]:
        rest = iter(others)
        found = call.function(*(fixed[k] if k in fixed else next(rest) for k in range(len(fixed) + len(others))))
        return [found[k] for k in outputs]

    return function


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, call: Call) -> tuple[Any, Any]:
    """XLA takes it. It may hold several calls of one function, which then share their kernel."""
    values, count = primitive.bind(*primals, call=call), len(primals)
    moving = tuple(k for k, t in enumerate(tangents) if type(t) is not ad.Zero and t.dtype != jax.float0)
    outputs = [k for k, value in enumerate(values) if moving and is_float(value)]

    def derivative(*both: Array) -> list[Array]:
        function = _restricted(call, {k: both[k] for k in range(count) if k not in moving}, outputs)
        return jax.jvp(function, [both[k] for k in moving], list(both[count:]))[1]

    results = tuple(call.results[k] for k in outputs)
    derived = replace(call, function=derivative, name=("jvp", call.name, moving), results=results, work=Work())
    changes = dict(
        zip(outputs, _bind(derived, [*primals, *(tangents[k] for k in moving)]) if outputs else (), strict=True)
    )
    return values, [changes.get(k, ad.Zero(jax.typeof(value).to_tangent_aval())) for k, value in enumerate(values)]


def _transposed(cotangents: Sequence[Any], *operands: Any, call: Call) -> list[Array | None]:
    outputs = tuple(k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero)
    if not outputs:
        return [None] * len(operands)
    known = tuple(k for k, operand in enumerate(operands) if not ad.is_undefined_primal(operand))
    linear = [operand.aval for operand in operands if ad.is_undefined_primal(operand)]
    if any(call.batch([kind]) != call.batch([cotangents[outputs[0]]]) for kind in linear):
        # The cotangent of a shared operand is a sum over the batch, which XLA forms without storing its terms.
        call = Call(call.mapped, ("mapped", call.name, call.batch_axes), (), Work(), call.x64)
    results = call.types(linear)

    def transpose(*both: Array) -> Sequence[Array]:
        function = _restricted(call, dict(zip(known, both, strict=False)), outputs)
        return jax.linear_transpose(function, *(jax.ShapeDtypeStruct(*kind) for kind in results))(
            list(both[len(known) :])
        )

    derived = replace(call, function=transpose, name=("transpose", call.name, known, outputs), results=results)
    found = iter(_bind(derived, [*(operands[k] for k in known), *(cotangents[k] for k in outputs)]))
    return [None if k in known else next(found) for k in range(len(operands))]


batching.fancy_primitive_batchers[primitive] = _batched
ad.primitive_jvps[primitive] = _jvp
ad.primitive_transposes[primitive] = _transposed
