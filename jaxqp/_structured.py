"""Turn sparse arrays and operators into the solver's matrices."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from jaxqp._linear.matrices import Matrix
from jaxqp._linear.operator import Implicit, Operator
from jaxqp._linear.sparse import Sparse


def _is_scipy(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def is_structured(value: Any) -> bool:
    return isinstance(value, Operator | sparse.BCOO | sparse.BCSR) or _is_scipy(value)


def stored_values(value: Any) -> Any:
    """Arrays with the dtypes of a structured matrix's numbers."""
    return value.params if isinstance(value, Operator) else np.zeros(0, value.dtype)


def as_matrix(name: str, value: Any, dtype: Any) -> Matrix:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(stored_values(value))):
        raise TypeError(f"{name} is complex, and a QP is real. Pass its real part, or split it in two.")
    if isinstance(value, Operator):
        return _implicit(name, value, dtype)
    if _is_scipy(value):
        value = value.tocoo()
        return Sparse(value.data.astype(dtype), value.row, value.col, value.shape)
    if isinstance(value, sparse.BCSR):
        value = value.to_bcoo()
    if value.n_batch or value.n_dense:
        value = value.update_layout(n_batch=0, n_dense=0)
    return Sparse(value.data.astype(dtype), value.indices[:, 0], value.indices[:, 1], tuple(value.shape))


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
    return Implicit(Operator(function, params, (m, n)), np.ones((), dtype))  # type: ignore[arg-type]
