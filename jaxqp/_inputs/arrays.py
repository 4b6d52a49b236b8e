"""Turn the arrays that people type into `Data`, or say what is wrong with them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._inputs.data import Data, Squares
from jaxqp._inputs.matrices import Dense, Diagonal, Matrix, Rows
from jaxqp._inputs.operator import Implicit
from jaxqp._inputs.sparse import Sparse
from jaxqp._inputs.structured import as_matrix, is_structured, stored_values
from jaxqp._inputs.triangle import refuse_upper_triangle

_VMAP = "One call solves one problem: for a batch, wrap the call in jax.vmap."
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_SURELY_FINITE = 1e38
_ROW_LIMITS, _ROW_WEIGHTS = (("h_lower", -np.inf), ("h", np.inf)), ("softness", "penalty")
_MATRICES = ("Q", "A", "G", "F")


def unwrapped(value: Any) -> Any:
    """An `np.matrix`, or a pandas Series or frame, as a NumPy array. Anything else stays as it is."""
    if not _is_wrapper(value.__class__):
        return value
    array = np.asarray(value)
    if isinstance(value, np.matrix):  # It cannot have one axis, so a single row is how it writes a vector.
        return array[0] if len(array) == 1 else array
    if array.dtype == object:  # Columns of mixed or nullable types, where a missing value is to be a NaN.
        with contextlib.suppress(TypeError, ValueError):
            return value.to_numpy(dtype=float, na_value=np.nan)
    return array


@functools.lru_cache(maxsize=64)
def _is_wrapper(kind: Any) -> bool:
    return issubclass(kind, np.matrix) or is_pandas(kind)


@functools.lru_cache(maxsize=64)
def is_pandas(kind: Any) -> bool:
    return any(base.__module__.startswith("pandas") for base in kind.__mro__)


def as_vector(array: Any) -> Any:
    """A column as a vector. Any other shape stays."""
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def to_array(name: str, value: Any) -> Any:
    """A real JAX or NumPy array, with NaN for a masked entry. What is known at trace time stays in NumPy."""
    array = value if isinstance(value, Array) else _from_sequence(name, value)
    if _is_real(array.dtype):
        return array
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex ({array.dtype}), and a QP is real. Pass {name}.real, or split it in two.")
    raise TypeError(f"{name} must hold real numbers, but it is a {type(value).__name__} of dtype {array.dtype}.")


def _from_sequence(name: str, value: Any) -> Any:
    if type(value) is np.ndarray:
        return value
    leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    if any(issubclass(kind, np.ma.MaskedArray) or is_pandas(kind) for kind in {leaf.__class__ for leaf in leaves}):
        value = jax.tree.map(_with_nan_for_missing, value)
    traced = any(isinstance(leaf, Array) for leaf in leaves)
    try:
        return jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: give every row the same length.") from error


def _with_nan_for_missing(value: Any) -> Any:
    if not isinstance(value, np.ma.MaskedArray):
        return unwrapped(value)
    return np.where(value.mask, np.nan, value.data) if _is_real(value.dtype) and value.mask.any() else value.data


@functools.cache
def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool))


def cast(array: Any, dtype: Any) -> Any:
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def common_dtype(values: list[Any]) -> Any:
    """float32 or float64, as the arrays are. Python numbers, lists and integers have no say."""
    if not jax.enable_x64.value:
        return _FLOAT32
    width = 0
    for leaf in jax.tree.leaves([stored_values(value) if is_structured(value) else value for value in values]):
        if hasattr(leaf, "dtype") and _float_width(leaf.dtype) > width and not getattr(leaf, "weak_type", False):
            width = _float_width(leaf.dtype)
    return _FLOAT32 if 0 < width <= 4 else _FLOAT64


@functools.cache
def _float_width(dtype: Any) -> int:
    return jnp.dtype(dtype).itemsize if jnp.issubdtype(dtype, jnp.floating) else 0


class Arguments(NamedTuple):
    """The user's arrays in one dtype, with the shapes that they came in. None is absent."""

    Q: Any
    c: Any
    A: Any = None
    b: Any = None
    G: Any = None
    h: Any = None
    lb: Any = None
    ub: Any = None
    h_lower: Any = None
    softness: Any = None
    penalty: Any = None
    smoothing: Any = None
    F: Any = None
    g: Any = None


def read(given: Arguments) -> Arguments:
    """Convert what `jit` cannot take. The options have no say in the dtype."""
    for name in ("Q", "c"):
        if getattr(given, name) is None:
            raise TypeError(f"{name} is None. Pass {name}=0 if the cost has no such term.")
    _check_pair("A", given.A, "b", given.b)
    if given.h is None and given.h_lower is not None:
        _check_pair("G", given.G, "h_lower", given.h_lower)
    else:
        _check_pair("G", given.G, "h", given.h)
    given = Arguments(*[value if value is None else unwrapped(value) for value in given])
    dtype = common_dtype([*given[:9], given.F, given.g])

    def convert(name: str, value: Any) -> Any:
        if type(value) in (int, float) and abs(value) < _SURELY_FINITE:
            return np.array(value, dtype)
        if not is_structured(value):
            return cast(to_array(name, value), dtype)
        return read_matrix(name, value, dtype)

    arguments = [v if v is None else convert(name, v) for name, v in zip(given._fields, given, strict=True)]
    refuse_upper_triangle(arguments[0])
    return Arguments(*arguments)


def read_matrix(name: str, value: Any, dtype: Any) -> Matrix:
    """A sparse array or an `Operator`."""
    if name not in _MATRICES:
        raise TypeError(f"{name} must be a dense vector: only Q, A, G and F may be sparse or an Operator.")
    return as_matrix(name, value, dtype)


def _check_pair(name: str, value: Any, partner: str, other: Any) -> None:
    if (value is None) != (other is None):
        present, absent = (partner, name) if value is None else (name, partner)
        raise ValueError(f"{present} was given without {absent}. Pass both, or neither.")


def as_data(given: Arguments, xp: Any = jnp) -> Data:
    """Check the shapes, and give everything its full one. F and g are left to `as_squares`."""
    arrays = {name: value for name, value in given._asdict().items() if value is not None}
    (n, source), dtype = _variables(arrays), given.c.dtype

    def vector(name: str, length: int, owner: str, default: float = 0.0) -> Any:
        return xp.broadcast_to(_vector(name, arrays.get(name, np.asarray(default, dtype)), length, owner), (length,))

    variables = f"x has {n} entries"
    c = vector("c", n, variables)
    Q = _hessian(given.Q, n, source, lambda: vector("Q", n, variables))
    A, G = (_block(name, arrays.get(name), n, source, dtype) for name in "AG")
    b = vector("b", A.shape[0], f"A has shape {A.shape}")
    h_lower, h = (vector(name, G.shape[0], f"G has shape {G.shape}", far) for name, far in _ROW_LIMITS)
    rows = f"there are {A.shape[0]} rows of A and then {G.shape[0]} of G"
    softness, penalty = (vector(name, len(b) + len(h), rows) if name in arrays else None for name in _ROW_WEIGHTS)
    lb, ub = vector("lb", n, variables, -np.inf), vector("ub", n, variables, np.inf)
    lower, upper = xp.concatenate([b, h_lower]), xp.concatenate([b, h])
    return Data(Q, c, Rows(A, G), lower, upper, lb, ub, softness, penalty, given.smoothing)


def as_squares(given: Arguments, n: int) -> Squares | None:
    if given.F is None:
        return None
    F = _block("F", given.F, n, f"x has {n} entries", given.c.dtype)
    return Squares(F, jnp.broadcast_to(_vector("g", given.g, F.shape[0], f"F has shape {F.shape}"), F.shape[:1]))


def _vector(name: str, array: Any, length: int, owner: str) -> Any:
    if array.shape not in ((), (length,), (length, 1)):
        cure = _VMAP if as_vector(array).ndim > 1 else "Make the lengths agree."
        cure = f"Pass {name}.ravel(). {_VMAP}" if array.ndim == 2 and array.size == length else cure
        raise ValueError(f"{name} has shape {array.shape}, but {owner}, so it must be ({length},) or a scalar. {cure}")
    return as_vector(array)


def _variables(arrays: dict[str, Any]) -> tuple[int, str]:
    """n, from the first argument that shows it, and words that say which one that was."""
    for name in ("F", "c", "Q", "A", "G", "lb", "ub"):
        shape = tuple(arrays[name].shape) if name in arrays else ()
        if shape and (shape[-1] or name in ("F", "c", "Q")):
            is_column = shape[1:] == (1,) and name in ("c", "Q", "lb", "ub")
            n = shape[0] if is_column else shape[-1]
            if n == 0:
                raise ValueError(f"{name} has shape {shape}, so there are no variables. Pass at least one.")
            return n, f"{name} has shape {shape}"
    return 1, "x has one entry"


def _mismatch(name: str, shape: tuple[int, ...], source: str, wanted: str) -> ValueError:
    cure = _VMAP if len(shape) > 2 else f"Check the number of variables, and whether {name} is transposed."
    why = "" if source.startswith(f"{name} ") else f"{source}, so "
    return ValueError(f"{name} has shape {shape}, but {why}it must be {wanted}. {cure}")


def _hessian(Q: Any, n: int, source: str, diagonal: Callable[[], Any]) -> Matrix:
    shape, structured = tuple(Q.shape), isinstance(Q, Sparse | Implicit)
    if not structured and (shape in ((), (n,)) or (shape == (n, 1) and n > 1)):
        return Diagonal(diagonal())
    if shape != (n, n):
        raise _mismatch("Q", shape, source, f"({n}, {n}), or ({n},) or a scalar for a diagonal")
    return Q if structured else Dense(Q)


def _block(name: str, M: Any, n: int, source: str, dtype: Any) -> Matrix:
    shape, structured = (0,) if M is None else tuple(M.shape), isinstance(M, Sparse | Implicit)
    if shape in ((0,), (0, 0), (0, n)):
        return Dense(np.zeros((0, n), dtype))  # type: ignore[arg-type]
    if not structured and (shape == (n,) or (shape == () and n == 1)):
        return Dense(M.reshape(1, n))
    if len(shape) != 2 or shape[1] != n:
        raise _mismatch(name, shape, source, f"(rows, {n}), or ({n},) for one row")
    return M if structured else Dense(M)
