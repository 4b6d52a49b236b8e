"""On a CPU, the JAX engine takes a large batch in pieces, one after another.

A piece stays in the cache, waits only for its own slowest sample, and bounds the memory that a call needs.
"""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._binding import partition

_NUMBERS_PER_CORE = 2**16
"""A piece has this much data for each core. The engine keeps about ten times as many numbers, or 5 MiB."""
_FEWEST = 5
"""Fewer pieces gain little or lose, and any number of them takes about a tenth longer to compile."""


def count(ctx: Any) -> int:
    """The number of pieces along a call's first batch axis. An export, or a batch on several devices, has one."""
    if ctx.module_context.lowering_parameters.for_export or partition.left_to_the_compiler(ctx) > 1:
        return 1
    # A shared matrix counts as well, since each sample has a factor of its own.
    length, each = ctx.avals_out[0].shape[0], sum(math.prod(aval.shape[1:]) for aval in ctx.avals_in)
    pieces = -(-length // max(_NUMBERS_PER_CORE * (os.cpu_count() or 1) // max(each, 1), 1))
    return pieces if pieces >= _FEWEST else 1


def in_turn(function: Callable[..., Any], operands: Sequence[Array], pieces: int) -> Any:
    """`function(*operands)`. An operand whose first axis is shorter than the others' is shared.

    The pieces are equal, so that the program holds `function` once. The first samples fill up the last piece.
    """
    if pieces == 1:
        return function(*operands)
    length = max(map(len, operands))
    size = -(-length // pieces)

    def cut(array: Array) -> Array:
        return jnp.concatenate([array, array[: pieces * size - length]]).reshape(pieces, size, *array.shape[1:])

    def one(piece: dict[int, Array]) -> list[Array]:
        return function(*(piece.get(k, operand) for k, operand in enumerate(operands)))

    results = lax.map(one, {k: cut(operand) for k, operand in enumerate(operands) if len(operand) == length})
    return [result.reshape(pieces * size, *result.shape[2:])[:length] for result in results]
