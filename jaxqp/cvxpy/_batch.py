"""Leading batch axes, on some arguments and not on others."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def over_batch(function: Callable[..., Any], arguments: Sequence[Any], batches: Sequence[tuple[int, ...]]) -> Any:
    """Map `function` over the arguments' leading axes, which broadcast. What is shared is never copied."""
    shape, arguments = np.broadcast_shapes(*batches), list(arguments)
    aligned = [(None,) * (len(shape) - len(batch)) + batch for batch in batches]
    for axis in reversed(range(len(shape))):
        function = jax.vmap(function, [0 if sizes[axis] == shape[axis] else None for sizes in aligned])
    for k, batch in enumerate(batches):
        shared = tuple(axis for axis, size in enumerate(batch) if size != shape[axis - len(batch)])
        arguments[k] = jax.tree.map(functools.partial(jax.numpy.squeeze, axis=shared), arguments[k])
    return function(*arguments)
