"""`jaxqp.solve` on tensors, whose leading axes are a batch."""

import functools
import inspect
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import scipy.sparse
import torch
from jax.experimental.sparse import BCOO

import jaxqp
from jaxqp._api import OPTIONS
from jaxqp._batch import common_batch, over_batch
from jaxqp._inputs.arrays import Arguments, is_pandas, read_matrix, to_array, unwrapped
from jaxqp._inputs.labels import aligned
from jaxqp._inputs.options import check_names, read_scalar
from jaxqp._inputs.triangle import refuse_upper_triangle
from jaxqp._solution import Solution
from jaxqp.torch._compile import in_graph
from jaxqp.torch._transfer import device_of
from jaxqp.torch._wrap import wrap

_DATA = {"Q": 2, "c": 1, "A": 2, "b": 1, "G": 2, "h": 1, "lb": 1, "ub": 1, "h_lower": 1, "F": 2, "g": 1}
_AXES = _DATA | {"penalty": 1, "softness": 1, "warm_start": 1, "tol": 0, "smoothing": 0, "gradient_smoothing": 0}
"""The number of axes that each array has in one problem. The other options are static."""


def solve(
    Q: Any,
    c: Any,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    lb: Any = None,
    ub: Any = None,
    **options: Any,
) -> Solution:
    """`jaxqp.solve` on PyTorch tensors, with autograd. The fields of the `Solution` are tensors.

    A matrix has two last axes and a vector one. Any axes before those are the batch, and broadcast. A Q with fewer
    than two axes is a diagonal, which the batch shares, and one of shape (..., 1, n) is a batch of diagonals. A sparse
    matrix has no batch axes. The results are float64 if a tensor of the problem is, and otherwise float32.

    Args:
        **options: those of `jaxqp.solve`, and `h_lower`. Those that may be traced there may be tensors here.

    >>> import torch
    >>> points = torch.tensor([[0.75, 0.25, -1.0], [0.0, 0.0, 2.0]], requires_grad=True)
    >>> x = solve(1.0, -points, A=torch.ones(3), b=1.0, lb=0.0).x  # project each onto the simplex
    >>> x[0, 0].backward()
    >>> points.grad[0, :2].tolist()
    [0.5, -0.5]
    """
    check_names("jaxqp.torch.solve", options, [*OPTIONS, "h_lower"])
    return _solve({"Q": Q, "c": c, "A": A, "b": b, "G": G, "h": h, "lb": lb, "ub": ub, **options})


def diagnose(*args: Any, **options: Any) -> jaxqp.Diagnosis:
    """`jaxqp.diagnose` on the tensors of one problem, with no batch axes. It returns tensors, without gradients.

    >>> import torch
    >>> diagnose(1.0, torch.zeros(2), A=torch.ones(2), b=3.0, ub=1.0).violation
    tensor([-1.])
    """
    bound = inspect.signature(jaxqp.diagnose).bind(*args, **options).arguments
    given = bound.pop("options", {}) | bound
    dtype, device = _placement([given.get(name) for name in _DATA])
    with jax.enable_x64(dtype == torch.float64):
        for name, value in given.items():
            if name in _AXES and isinstance(value, torch.Tensor | Solution):
                arrays = jax.tree.map(lambda tensor: tensor.numpy(force=True), _read(name, value, dtype, "cpu"))
                given[name] = _for_jaxqp(name, arrays)
        found = jaxqp.diagnose(**given)
    fields = {"solution": found.solution, "violation": found.violation, "direction": found.direction}
    return replace(found, **jax.tree.map(lambda array: torch.tensor(np.asarray(array), device=device), fields))


@in_graph
def _solve(given: dict[str, Any]) -> Solution:
    given = _aligned(given)
    dtype, device = _placement([given.get(name) for name in _DATA])
    arrays = {name: _read(name, value, dtype, device) for name, value in given.items() if name in _AXES}
    return _solve_batch(arrays, _Static(tuple((name, value) for name, value in given.items() if name not in _AXES)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    options: tuple[tuple[str, Any], ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Coordinates:
    """A sparse matrix, as dense tensors."""

    entries: Any
    indices: Any
    shape: tuple[int, ...] = field(metadata={"static": True})


def _aligned(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments in one order, by their pandas labels."""
    labelled = [name for name, value in given.items() if is_pandas(value.__class__)]
    if len(labelled) > 1 and (frames := [name for name in labelled if given[name].ndim > _AXES.get(name, 2)]):
        raise ValueError(f"{frames[0]} is a batch, whose labels cannot be matched. Order it, and pass its .to_numpy().")
    arguments, warm_start, _ = aligned(Arguments(*map(given.get, Arguments._fields)), given.get("warm_start"))
    ordered = arguments._asdict() | {"warm_start": warm_start}
    return {name: ordered.get(name, value) for name, value in given.items()}


def _placement(data: list[Any]) -> tuple[torch.dtype, Any]:
    """The dtype and the device of the results. Integers have no say in the dtype, nor has `torch.Tensor()`."""
    tensors = [value for value in data if isinstance(value, torch.Tensor) and value.shape != (0,)]
    dtypes = {tensor.dtype for tensor in tensors if tensor.is_floating_point()} or {torch.get_default_dtype()}
    return torch.float64 if torch.float64 in dtypes else torch.float32, device_of(tensors)


def _read(name: str, value: Any, dtype: torch.dtype, device: Any) -> Any:
    """The argument as tensors of one dtype, on one device."""
    if value is None or isinstance(value, torch.fx.Proxy):
        return value
    if isinstance(value, Solution):
        return jax.tree.map(lambda part: torch.as_tensor(part, device=device).detach(), value)
    if scipy.sparse.issparse(value):
        matrix: Any = read_matrix(name, value, np.float64)
        if name == "Q":
            refuse_upper_triangle(matrix)
        entries, indices = torch.tensor(matrix.entries), torch.tensor(np.c_[matrix.rows, matrix.columns])
        return _Coordinates(entries.to(device, dtype), indices.to(device), matrix.shape)
    if not isinstance(value, torch.Tensor):
        if _AXES[name] == 0 and np.ndim(value) == 0:
            read_scalar(name, value, np.float64, zero=name != "tol")
        value = np.array(to_array(name, unwrapped(value)), np.float64)
        if name == "Q":
            refuse_upper_triangle(value)
        value = torch.from_numpy(value)
    if value.is_complex():
        raise TypeError(f"{name} is complex ({value.dtype}), and a QP is real. Pass {name}.real, or split it in two.")
    if value.layout == torch.strided:
        return value.to(device, dtype)
    if _AXES[name] != 2 or value.ndim != 2 or value.dense_dim():
        raise ValueError(f"{name} is sparse, but only Q, A and G may be, with two axes each. Pass {name}.to_dense().")
    value = value.to_sparse_coo().coalesce()
    return _Coordinates(value.values().to(device, dtype), value.indices().T.to(device), tuple(value.shape))


def _batch(name: str, value: Any) -> tuple[int, ...]:
    if value is None or isinstance(value, _Coordinates):
        return ()
    shape = value.x.shape if isinstance(value, Solution) else value.shape
    return shape[: max(len(shape) - _AXES[name], 0)]


def _for_jaxqp(name: str, value: Any) -> Any:
    """An argument of one problem, in the form that `jaxqp.solve` takes."""
    if isinstance(value, _Coordinates):
        return BCOO((value.entries, value.indices), shape=value.shape)
    if name != "Q" or np.ndim(value) != 2:
        return value
    if 1 not in value.shape and value.shape[0] != value.shape[1]:
        raise ValueError(
            f"Q's last two axes are {value.shape}, not a square. For a batch of diagonals, pass Q[..., None, :]."
        )
    return value[0] if len(value) == 1 else value


def _solve_one(names: list[str], static: _Static, *values: Any) -> Solution:
    given = {name: _for_jaxqp(name, value) for name, value in zip(names, values, strict=True)}
    return jaxqp.solve(**given, **dict(static.options))


@wrap
def _solve_batch(arrays: dict[str, Any], static: _Static) -> Solution:
    batches = {name: _batch(name, value) for name, value in arrays.items()}
    common_batch(list(batches.items()))
    return over_batch(functools.partial(_solve_one, list(arrays), static), [*arrays.values()], [*batches.values()])
