"""Batches that are spread over devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")


def _axes(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def varying(tree: T, like: Any) -> T:
    """`tree`, marked as varying over every mesh axis that a leaf of `like` does. It moves no data.

    Under `shard_map`, a loop's carry must vary over the same axes from start to end.
    """
    axes = frozenset().union(*map(_axes, jax.tree.leaves(like)))
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _axes(a)), to="varying"), tree) if axes else tree


def call(function: Callable[..., T], *args: Any, **static: Any) -> T:
    """Call `function`, leaving to the compiler any mesh axes that the arguments' types make explicit."""
    meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(args) if isinstance(a, Array))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        # Both branches of a `where` are computed, and `debug_nans` would stop at a NaN in the one that is not taken.
        with jax.disable_jit(False):
            return call(function, *args, **static)
    if mesh is None:
        return function(*args, **static)
    with jax.sharding.use_abstract_mesh(mesh):
        bound = functools.partial(function, **static)
        return jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=jax.P())(*args)
