"""An upper-triangular Q is ambiguous: OSQP, PIQP and Clarabel mirror it, and ½(Q + Qᵀ) halves it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp._control import when
from jaxqp._inputs.matrices import Dense
from jaxqp._inputs.sparse import Sparse
from jaxqp._sharding import guards_transfers
from jaxqp._status import TRIANGLE
from jaxqp._vectors import scrambled

_WEIGHINGS = 3
"""A sparse triangle is empty if this many sums of its entries, with random weights, all vanish."""
_ROUNDING = 8


def is_upper_triangular(Q: Any, xp: Any = jnp) -> Any:
    """Whether a `Matrix` has an entry above its diagonal and none below. An operator's entries are not known."""
    if not isinstance(Q, Dense | Sparse):
        return np.False_
    if isinstance(Q, Dense):

        def test() -> Any:
            below = xp.tri(len(Q.entries), k=-1, dtype=bool)
            return xp.any(below.T & (abs(Q.entries) > 0)) & ~xp.any(below & (Q.entries != 0))

        # Most matrices show in their last row that they are not.
        return when(xp.all(Q.entries[-1, :-1] == 0), test, np.False_) if xp is jnp else test()
    # Repeated entries may cancel. Weights that depend on the position alone show that without a sort.
    entries, rows, columns = Q.coordinates(xp=xp)
    weights = [scrambled(scrambled(rows * _WEIGHINGS + k) + columns).astype(entries.dtype) for k in range(_WEIGHINGS)]

    def has_entries(triangle: Any) -> Any:
        sums = [xp.where(triangle, entries, 0) * 2.0**-32 * weight for weight in weights]
        return functools.reduce(
            xp.logical_or, (abs(t.sum()) > _ROUNDING * np.finfo(t.dtype).eps * abs(t).sum() for t in sums)
        )

    return has_entries(rows < columns) & ~has_entries(rows > columns)


def refuse_upper_triangle(Q: Any) -> None:
    """Raise if an array or a `Sparse` is upper triangular. The solve checks one that cannot be read here."""
    shape = Q.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        return
    if isinstance(Q, Sparse) and all(map(_is_on_host, (Q.entries, Q.rows, Q.columns))):
        Q = jax.tree.map(np.asarray, Q)
    elif _is_on_host(Q):
        Q = np.asarray(Q)
        if np.count_nonzero(Q.diagonal(-1)) or np.count_nonzero(Q) == np.count_nonzero(Q.diagonal()):
            return  # Most matrices need no more than this.
        Q = Dense(Q)
    else:
        return
    with np.errstate(all="ignore"):
        if is_upper_triangular(Q, np):
            raise ValueError(f"Q is {TRIANGLE}")


def _is_on_host(array: Any) -> bool:
    """To read an accelerator's array would make each call wait for it."""
    if isinstance(array, np.ndarray):
        return True
    if isinstance(array, jax.core.Tracer) or not isinstance(array, jax.Array) or guards_transfers():
        return False
    return array.is_fully_addressable and next(iter(array.devices())).platform == "cpu"
