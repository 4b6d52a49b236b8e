"""The term ½‖Fx − g‖² as the soft rows Fx = g, whose softness of 1 makes them cost just that. FᵀF is never formed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._inputs.data import Data, Squares
from jaxqp._inputs.matrices import Dense, Matrix, Rows
from jaxqp._inputs.operator import Implicit, Operator
from jaxqp._inputs.sparse import Positions, Sparse
from jaxqp._target import target
from jaxqp._vectors import join


def with_squares(data: Data, squares: Squares | None) -> Data:
    """The problem with F's rows before the others."""
    if squares is None:
        return data
    (F, g), ones = squares, jnp.ones_like(squares.g)
    return data._replace(
        C=_two_blocks(F, data.C.A, data.C.G, g.dtype),
        lower=join(g, data.lower),
        upper=join(g, data.upper),
        softness=join(ones, jnp.zeros_like(data.lower) if data.softness is None else data.softness),
        penalty=None if data.penalty is None else join(jnp.inf * ones, data.penalty),
    )


def _two_blocks(F: Matrix, A: Matrix, G: Matrix, dtype: Any) -> Rows:
    """The engines take two blocks, and tell an equality by its limits. So the two that lose least are stacked."""
    if 0 in (F.shape[0], A.shape[0]) or type(F) is type(A) or (G.shape[0] and isinstance(G, Implicit)):
        return Rows(_stacked(F, A, dtype), G)
    return Rows(F, _stacked(A, G, dtype))


def _stacked(top: Matrix, bottom: Matrix, dtype: Any) -> Matrix:
    (above, n), (below, _) = top.shape, bottom.shape
    if not (above and below):
        return top if above else bottom
    if isinstance(top, Dense) and isinstance(bottom, Dense):
        return Dense(jnp.concatenate([top.entries, bottom.entries]))
    if isinstance(top, Implicit) or isinstance(bottom, Implicit):
        operator = Operator(_both_products, (top, bottom), (above + below, n))
        return Implicit(operator, jnp.ones(above + below, dtype), jnp.ones(n, dtype))
    first, second = ((M if isinstance(M, Sparse) else Sparse.of(M)).coordinates() for M in (top, bottom))  # type: ignore[arg-type]
    entries, rows, columns = map(join, first, (second[0], above + second[1], second[2]))
    positions = None if target().kernel else _stacked_positions(top, bottom)
    return Sparse(entries, rows, columns, (above + below, n), positions, in_range=True)


def _stacked_positions(*blocks: Any) -> Positions | None:
    if any(isinstance(M, Sparse) and M.positions is None for M in blocks):
        return None
    upper, lower = (
        np.indices(M.shape).reshape(2, -1) if isinstance(M, Dense) else M.positions.arrays() for M in blocks
    )
    return Positions.of(np.r_[upper[0], blocks[0].shape[0] + lower[0]], np.r_[upper[1], lower[1]])


def _both_products(blocks: tuple[Matrix, Matrix], x: Array) -> Array:
    return join(blocks[0].mv(x), blocks[1].mv(x))
