"""Turn sparse arrays and operators into the solver's matrices."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import sparse

from jaxqp._binding import shared_if_single
from jaxqp._inputs.linearity import is_nonlinear
from jaxqp._inputs.matrices import Matrix
from jaxqp._inputs.operator import Implicit, Operator
from jaxqp._inputs.sparse import Sparse
from jaxqp._sharding import guards_transfers

_TOO_MANY = 2**30


def is_structured(value: Any) -> bool:
    return _is_structured_type(value.__class__)


@functools.lru_cache(maxsize=64)
def _is_structured_type(kind: type) -> bool:
    scipy = sys.modules.get("scipy.sparse")
    return issubclass(kind, (Operator, sparse.JAXSparse, *((scipy.sparray, scipy.spmatrix) if scipy else ())))


def stored_values(value: Any) -> Any:
    """Arrays with the dtypes of a structured matrix's numbers."""
    return value.params if isinstance(value, Operator) else np.zeros(0, value.dtype)


def as_matrix(name: str, value: Any, dtype: Any) -> Matrix:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(stored_values(value))):
        raise TypeError(f"{name} is complex, and a QP is real. Pass its real part, or split it in two.")
    if isinstance(value, Operator):
        return _implicit(name, value, dtype)
    _check_size(name, value)
    if value.ndim not in (1, 2) or (value.ndim == 1 and name == "Q"):
        cure = "For a batch, use jax.vmap over a BCOO." if value.ndim > 2 else "Pass a diagonal as a dense vector."
        raise ValueError(f"A sparse {name} must be a matrix, but it has shape {value.shape}. {cure}")
    if not isinstance(value, sparse.JAXSparse):
        return _from_scipy(value, dtype)
    data, *indices = map(shared_if_single, jax.tree.leaves(value))
    rows, columns = coordinates(value, indices, jnp)
    entries = jnp.broadcast_to(data, columns.shape).astype(dtype)
    matrix = Sparse(entries.ravel(), rows.ravel(), columns.ravel(), ((1, *value.shape)[-2], value.shape[-1]))
    if value.dtype == bool:  # True and True make True.
        matrix = matrix.canonical()
        return matrix.with_entries(jnp.minimum(matrix.entries, 1))
    return matrix


def _check_size(name: str, value: Any) -> None:
    """Indices have 32 bits, and the symmetric part of a matrix has twice its entries."""
    stored = value.data.size if isinstance(value, sparse.JAXSparse) else value.nnz
    if max((*value.shape, stored)) >= _TOO_MANY:
        raise ValueError(
            f"{name} is too large for a sparse matrix: it has shape {value.shape} and {stored:,} stored entries, and "
            f"each of those numbers must be below {_TOO_MANY:,}. Pass it as an Operator."
        )


def coordinates(value: Any, indices: Sequence[Any], xp: Any) -> list[Any]:
    """The row and the column of each number that a JAX sparse array stores, given its index arrays."""
    indices = [_narrowed(index, xp) for index in indices]
    if isinstance(value, sparse.COO):
        return indices
    if isinstance(value, sparse.BCOO):
        *rows, columns = _on_each_axis(value, indices[0], xp)
        return [rows[0] if rows else xp.zeros_like(columns), columns]
    listed, starts = indices
    compressed = xp.searchsorted(starts, xp.arange(len(listed), dtype=jnp.int32), side="right") - 1
    return [listed, compressed] if isinstance(value, sparse.CSC) else [compressed, listed]


def _narrowed(index: Any, xp: Any) -> Any:
    """An index too large for 32 bits is out of range, and must stay so."""
    if index.dtype == jnp.int32:
        return index
    info = jnp.iinfo(index.dtype)
    return xp.clip(index, max(info.min, -(2**31)), min(info.max, 2**31 - 1)).astype(jnp.int32)


def _on_each_axis(value: sparse.BCOO, index: Any, xp: Any) -> list[Any]:
    """The index on each axis of each stored number. Batch axes come first, and may share their data or indices."""
    batch, dense = value.shape[: value.n_batch], value.shape[value.n_batch + value.n_sparse :]
    stored = (*batch, value.nse, *dense)
    listed = [index[..., k].reshape(index.shape[:-1] + (1,) * len(dense)) for k in range(value.n_sparse)]
    counted = [grid for axis, grid in enumerate(xp.indices(stored, jnp.int32, sparse=True)) if axis != len(batch)]
    return [xp.broadcast_to(axis, stored) for axis in counted[: len(batch)] + listed + counted[len(batch) :]]


def _from_scipy(value: Any, dtype: Any) -> Sparse:
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    value = (value if value.ndim == 2 else value.reshape(1, -1)).tocoo(copy=not is_float)
    if not is_float:  # SciPy adds repeated entries in their own type, where True and True make True.
        value.sum_duplicates()
    with np.errstate(over="ignore"):
        return Sparse(value.data.astype(dtype), value.row.astype(np.int32), value.col.astype(np.int32), value.shape)


def _implicit(name: str, operator: Operator, dtype: Any) -> Implicit:
    def convert(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    (m, n), function = operator.shape, operator.function
    params, x = jax.tree.map(convert, operator.params), jax.ShapeDtypeStruct((n,), dtype)
    traced, result = jax.make_jaxpr(function, return_shape=True)(params, x)
    if getattr(result, "shape", None) != (m,):
        raise ValueError(
            f"{name} is an Operator of shape {(m, n)}, so its function must map shape ({n},) to ({m},), but it "
            f"returns {jax.tree.map(jnp.shape, result)}. Correct the shape, or ravel the result."
        )
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        raise ValueError(
            f"The function of the Operator {name} closes over a traced value. Pass that value in `params`, "
            "which is also how gradients reach it."
        )
    operator = Operator(function, params, (m, n))
    nonlinear = is_nonlinear(lax.stop_gradient(operator), dtype=np.dtype(dtype).name)
    if not (isinstance(nonlinear, jax.core.Tracer) or guards_transfers()) and nonlinear:
        raise ValueError(
            f"The function of the Operator {name} is not linear in x, so it is no matrix. Move a constant term to c or "
            "to the right side, and replace any other by its linearisation, as from jax.jvp."
        )
    rows = jnp.full(m, jnp.where(nonlinear, np.nan, 1), dtype)  # A NaN gives a traced one its status.
    return Implicit(operator, rows, np.ones(n, dtype))  # type: ignore[arg-type]
