"""Batches that are spread over devices."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def _axes(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def varying(tree: T, like: Any) -> T:
    """`tree`, marked as varying over every mesh axis that a leaf of `like` does. It moves no data.

    Under `shard_map`, a loop's carry must vary over the same axes from start to end.
    """
    axes = frozenset().union(*map(_axes, jax.tree.leaves(like)))
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _axes(a)), to="varying"), tree) if axes else tree


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`function` under `jit`, with its keyword-only arguments static.

    Mesh axes that the arguments' types make explicit are left to the compiler.
    """

    @functools.wraps(function)
    def automatic(*args: Any, **static: Any) -> T:
        bound = functools.partial(function, **static)
        meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(args))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return bound(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=jax.P())(*args)

    jitted = jax.jit(automatic, static_argnames=inspect.getfullargspec(function).kwonlyargs)

    def call(*args: Any, **static: Any) -> T:
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return jitted(*args, **static)
        # Both branches of a `where` are computed, and `debug_nans` would stop at a NaN in the one that is not taken.
        with jax.disable_jit(False):
            return jitted(*args, **static)

    return call
