"""Turn the arrays that people type into `Data`, or say what is wrong with them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._linear.matrices import Dense, Diagonal, Matrix, Rows
from jaxqp._structured import as_matrix, is_structured, stored_values

_VMAP = "One call solves one problem: for a batch, wrap the call in jax.vmap."


def to_array(name: str, value: Any) -> Any:
    """A real JAX or NumPy array. What is known at trace time stays in NumPy."""
    try:
        traced = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value))
        array = value if isinstance(value, Array) else jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: give every row the same length.") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex ({array.dtype}), and a QP is real. Pass {name}.real, or split it in two.")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold real numbers, but it is a {type(value).__name__} of dtype {array.dtype}.")
    return array


def cast(array: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def common_dtype(values: list[Any]) -> Any:
    """float32 or float64, as the arrays are. Python numbers, lists and integers have no say."""
    leaves = jax.tree.leaves([stored_values(value) if is_structured(value) else value for value in values])
    typed = [a.dtype for a in leaves if hasattr(a, "dtype") and not getattr(a, "weak_type", False)]
    widths = [jnp.dtype(t).itemsize for t in typed if jnp.issubdtype(t, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if widths and max(widths) <= 4 else np.float64)


def read(Q: Any, c: Any, A: Any, b: Any, G: Any, h: Any, lb: Any, ub: Any) -> tuple[Matrix, Any, Rows, Any, Any, Any]:
    """Q, c, C, d, lb and ub, in one dtype and with full shapes."""
    given = {"Q": Q, "c": c, "A": A, "b": b, "G": G, "h": h, "lb": lb, "ub": ub}
    for name in ("Q", "c"):
        if given[name] is None:
            raise TypeError(f"{name} is None. Pass {name}=0 if the cost has no such term.")
    for pair in ("Ab", "bA", "Gh", "hG"):
        if given[pair[0]] is not None and given[pair[1]] is None:
            raise ValueError(f"{pair[0]} was given without {pair[1]}. Pass both, or neither.")
    arrays = {}
    for name, value in given.items():
        if is_structured(value) and name not in "QAG":
            raise TypeError(f"{name} must be a dense vector: only Q, A and G may be sparse or an Operator.")
        if value is not None:
            arrays[name] = value if is_structured(value) else to_array(name, value)
    dtype = common_dtype(list(given.values()))
    n = _variables(arrays)

    def vector(name: str, length: int, owner: str, default: float = 0.0) -> Any:
        array = cast(arrays.get(name, np.asarray(default)), dtype)
        if array.shape not in ((), (length,)):
            cure = _VMAP if array.ndim > 1 else "Make the lengths agree."
            cure = f"Pass {name}.ravel(). {_VMAP}" if array.ndim == 2 and array.size == length else cure
            raise ValueError(
                f"{name} has shape {array.shape}, but {owner}, so it must be ({length},) or a scalar. {cure}"
            )
        return _library(array).broadcast_to(array, (length,))

    variables = f"x has {n} entries"
    cost = vector("c", n, variables)
    hessian = _hessian(arrays["Q"], n, dtype, lambda: vector("Q", n, variables))
    blocks = [_block(name, arrays.get(name), n, dtype) for name in "AG"]
    sides = [
        vector(side, M.shape[0], f"{name} has shape {M.shape}")
        for name, side, M in zip("AG", "bh", blocks, strict=True)
    ]
    d = _library(*sides).concatenate(sides)
    return hessian, cost, Rows(*blocks), d, vector("lb", n, variables, -np.inf), vector("ub", n, variables, np.inf)


def _library(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def _variables(arrays: dict[str, Any]) -> int:
    """n, from the first argument that shows it."""
    for name in ("c", "Q", "A", "G", "lb", "ub"):
        shape = tuple(arrays[name].shape) if name in arrays else ()
        if name == "c" and len(shape) == 2 and shape[1] == 1:
            continue
        if shape and (shape[-1] or name in ("c", "Q")):
            if shape[-1] == 0:
                raise ValueError(f"{name} has shape {shape}, so there are no variables. Pass at least one.")
            return shape[-1]
    return 1


def _mismatch(name: str, shape: tuple[int, ...], n: int, wanted: str) -> ValueError:
    cure = _VMAP if len(shape) > 2 else f"Check c's length, and whether {name} is transposed."
    return ValueError(f"{name} has shape {shape}, but c has shape ({n},), so it must be {wanted}. {cure}")


def _hessian(Q: Any, n: int, dtype: Any, diagonal: Callable[[], Any]) -> Matrix:
    shape = tuple(Q.shape)
    if not is_structured(Q) and shape in ((), (n,)):
        return Diagonal(diagonal())
    if shape != (n, n):
        raise _mismatch("Q", shape, n, f"({n}, {n}), or ({n},) or a scalar for a diagonal")
    return as_matrix("Q", Q, dtype) if is_structured(Q) else Dense(cast(Q, dtype))


def _block(name: str, M: Any, n: int, dtype: Any) -> Matrix:
    shape = (0,) if M is None else tuple(M.shape)
    if shape in ((0,), (0, 0), (0, n)):
        return Dense(np.zeros((0, n), dtype))  # type: ignore[arg-type]
    if not is_structured(M) and (shape == (n,) or (shape == () and n == 1)):
        return Dense(cast(M, dtype).reshape(1, n))
    if len(shape) != 2 or shape[1] != n:
        raise _mismatch(name, shape, n, f"(rows, {n}), or ({n},) for one row")
    return as_matrix(name, M, dtype) if is_structured(M) else Dense(cast(M, dtype))
