"""Note where a sparse matrix's entries are, if that is known while a program is traced."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.experimental import sparse

from jaxqp._inputs.arrays import Arguments
from jaxqp._inputs.sparse import Positions, Sparse
from jaxqp._inputs.structured import coordinates


def with_positions(arguments: Arguments, given: Arguments) -> Arguments:
    """`arguments`, as they were read from `given`, with the `positions` that are concrete."""
    pairs = zip(arguments, given, strict=True)
    return Arguments._make(replace(M, positions=_positions(raw)) if isinstance(M, Sparse) else M for M, raw in pairs)


def _positions(value: Any) -> Positions | None:
    if not isinstance(value, sparse.JAXSparse):
        value = (value if value.ndim == 2 else value.reshape(1, -1)).tocoo()
        return Positions.of(value.row, value.col)
    _, *indices = jax.tree.leaves(value)
    if any(isinstance(a, jax.core.Tracer) or not getattr(a, "is_fully_addressable", True) for a in indices):
        return None
    rows, columns = (axis.ravel() for axis in coordinates(value, jax.device_get(indices), np))
    m, n = (1, *value.shape)[-2:]
    stored = (-m <= rows) & (rows < m) & (-n <= columns) & (columns < n)
    return Positions.of(rows[stored] % max(m, 1), columns[stored] % max(n, 1))
