"""What a program will return, without running it."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import torch

from jaxqp.torch._program import Kinds, Program
from jaxqp.torch._transfer import device_of, jax_device, jax_dtype


def predict(program: Program, tensors: Sequence[torch.Tensor]) -> tuple[Kinds, Any]:
    """The shapes and dtypes of the results, and the structure of their pytree.

    A size that is symbolic in PyTorch is so in JAX too, so that one graph serves every batch size.
    """

    def results(size: Callable[[Any], Any]) -> tuple[Kinds, Any]:
        kinds = tuple((tuple(map(size, tensor.shape)), jax_dtype(tensor.dtype)) for tensor in tensors)
        return program.results(kinds, jax_device(device_of(tensors)))

    if symbols := {str(size): size for tensor in tensors for size in tensor.shape if isinstance(size, torch.SymInt)}:
        unknowns = jax.export.symbolic_shape(",".join(f"n{k}" for k in range(len(symbols))))
        in_jax, in_torch = dict(zip(symbols, unknowns, strict=True)), dict(zip(unknowns, symbols.values(), strict=True))
        with contextlib.suppress(Exception):  # The function needs the sizes, so the graph is for these alone.
            kinds, structure = results(lambda size: in_jax.get(str(size), size))
            return tuple(
                (tuple(size if isinstance(size, int) else in_torch[size] for size in shape), dtype)
                for shape, dtype in kinds
            ), structure
    return results(int)
