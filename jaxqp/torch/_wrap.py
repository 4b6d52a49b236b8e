"""Any JAX function as a PyTorch one."""

import contextlib
import copy
import functools
import pickle
import pkgutil
import types
import uuid
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array

from jaxqp._inputs.arrays import to_array
from jaxqp.torch._compile import in_graph
from jaxqp.torch._operator import run
from jaxqp.torch._program import Program

_ARRAY, _NUMBER = object(), object()
_KEPT_PROGRAMS = 64
_WIDE_FLOATS, _WIDE_INTEGERS = {torch.float64, torch.complex128}, {torch.int64, torch.uint64}
_NARROW = {np.dtype(np.float64): np.float32, np.dtype(np.complex128): np.complex64}
_WRAPPED: "weakref.WeakValueDictionary[str, Wrapped]" = weakref.WeakValueDictionary()


def wrap(function: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function as a function of tensors, which PyTorch can differentiate.

    Arguments and results may be nested in tuples, lists and dicts. Tensors, NumPy arrays and Python floats are
    traced, as by `jax.jit`. Any other argument is static, so each new value of it compiles anew. If a tensor is
    float64 or int64, the function runs with x64 enabled, and JAX's global flag stays as it is.

    Args:
        function: a function that `jax.jit` can compile, such as a `jaxqp.cvxpy.Layer`. Wrap it once, outside the
            training loop.

    >>> import jax, jaxqp, torch
    >>> fit = wrap(lambda F, g: jaxqp.solve_least_squares(F, g, lb=0.0).x)
    >>> fit(torch.eye(2), torch.tensor([3.0, -1.0]))
    tensor([3., 0.])
    """
    return Wrapped(function)


class Wrapped:
    """What `wrap` returns. It can be copied and pickled if its function can."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._key = function, uuid.uuid4().hex
        self._program = functools.lru_cache(_KEPT_PROGRAMS)(functools.partial(_program, function))
        _WRAPPED[self._key] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _call(self._key, args, kwargs)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Wrapped":
        function = copy.deepcopy(self._function, memo)
        return self if function is self._function else Wrapped(function)

    def __reduce__(self) -> Any:
        function = self._function
        if isinstance(function, types.MethodType) or not hasattr(function, "__qualname__"):
            return wrap, (function,)
        name = f"{function.__module__}:{function.__qualname__}"
        with contextlib.suppress(AttributeError, ImportError, ValueError):
            if pkgutil.resolve_name(name) in (self, function):
                return _imported, (name,)
        raise pickle.PicklingError(
            f"jaxqp.torch.wrap({function.__qualname__}) cannot be pickled, since its function cannot be imported. "
            "Define the function at the top level of a module, or save the state_dict."
        )


def _imported(name: str) -> Wrapped:
    """The function of that name, wrapped. If `wrap` is its decorator, it is so already."""
    function = pkgutil.resolve_name(name)
    return function if isinstance(function, Wrapped) else Wrapped(function)


@in_graph
def _call(key: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    leaves, structure = jax.tree.flatten((args, kwargs))
    slots = [_slot(leaf) for leaf in leaves]
    tensors = [_tensor(leaf) for leaf, slot in zip(leaves, slots, strict=True) if slot is _ARRAY or slot is _NUMBER]
    wide = jax.enable_x64.value or any(isinstance(leaf, torch.Tensor) and leaf.dtype in _WIDE_FLOATS for leaf in leaves)
    x64 = wide or any(tensor.dtype in _WIDE_INTEGERS for tensor in tensors)
    # The types keep apart static values that compare equal, as 1 and True do.
    return run(_WRAPPED[key]._program(structure, tuple((slot.__class__, slot) for slot in slots), x64, wide), tensors)


def _program(function: Callable[..., Any], structure: Any, slots: Any, x64: bool, wide: bool) -> Program:
    """Unless the floats are `wide`, x64 is there for the integers alone, and no float64 goes in or comes out."""

    def narrowed(value: Any) -> Array:
        array = jnp.asarray(value)
        return array if wide or array.dtype not in _NARROW else array.astype(_NARROW[array.dtype])

    def flat(*arrays: Array) -> Any:
        rest = map(narrowed, arrays)
        args, kwargs = jax.tree.unflatten(structure, [_filled(slot, rest) for _, slot in slots])
        return jax.tree.map(narrowed, function(*args, **kwargs))

    return Program(flat, x64)


def _slot(leaf: Any) -> Any:
    if isinstance(leaf, torch.Tensor | np.ndarray | Array):
        return _ARRAY
    if isinstance(leaf, torch.fx.Proxy):
        raise TypeError("torch.fx.symbolic_trace has no shapes, which jaxqp.torch needs. Use torch.export or make_fx.")
    if not isinstance(leaf, Hashable):
        raise TypeError(
            f"jaxqp.torch.wrap was given a {type(leaf).__name__}, which is no array and cannot be static. Pass a "
            "tensor, or let the function close over it."
        )
    return _NUMBER if isinstance(leaf, float) else leaf


def _tensor(leaf: Any) -> torch.Tensor:
    if not isinstance(leaf, torch.Tensor):
        return torch.from_numpy(np.array(to_array("A masked array", leaf) if np.ma.isMaskedArray(leaf) else leaf))
    if leaf.layout != torch.strided or leaf.is_nested:
        raise TypeError("jaxqp.torch.wrap takes dense tensors. Pass a sparse one's values and indices separately.")
    return leaf


def _filled(slot: Any, arrays: Any) -> Any:
    if slot is _NUMBER:  # A Python float is weakly typed, so it does not widen the float32 arrays that it meets.
        return jax.lax.full_like(0.0, next(arrays))
    return next(arrays) if slot is _ARRAY else slot
