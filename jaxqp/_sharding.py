"""What surrounds a call: tracing, transfer guards, and batches that are spread over devices."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

T = TypeVar("T")
_UNGUARDED = frozenset((None, "allow"))


def _axes(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def varying(tree: T, like: Any) -> T:
    """`tree`, marked as varying over every mesh axis that a leaf of `like` does. It moves no data.

    Under `shard_map`, a loop's carry must vary over the same axes from start to end.
    """
    axes = frozenset().union(*map(_axes, jax.tree.leaves(like)))
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _axes(a)), to="varying"), tree) if axes else tree


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def guards_transfers() -> bool:
    """Whether `jax.transfer_guard` watches for arrays that pass between the host and a device."""
    config: Any = jax.config
    levels = (config.jax_transfer_guard_host_to_device, config.jax_transfer_guard_device_to_host)
    return not _UNGUARDED.issuperset(levels)


def automatic(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the mesh axes that its arguments' types make explicit left to the compiler."""

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> T:
        bound = functools.partial(function, **static)
        meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(args))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return bound(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=jax.P())(*args)

    return call


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`automatic(function)` under `jit`, with its keyword-only arguments static."""
    jitted = jax.jit(automatic(function), static_argnames=inspect.getfullargspec(function).kwonlyargs)

    def run(*args: Any, **static: Any) -> T:
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return jitted(*args, **static)
        # Both branches of a `where` are computed, and `debug_nans` would stop at a NaN in the one that is not taken.
        with jax.disable_jit(False):
            return jitted(*args, **static)

    def call(*args: Any, **static: Any) -> T:
        if not guards_transfers() or any(np.ndim(a) for a in jax.tree.leaves(args) if not isinstance(a, jax.Array)):
            return run(*args, **static)
        # Only numbers come from the host. Some are jaxqp's own, such as the bounds of `solve_box`.
        with jax.transfer_guard_host_to_device("allow"):
            return run(*args, **static)

    return call
