"""What a function that is to be compiled can use besides `jax.numpy`: its lanes, and routines written by hand."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Primitive


class Routine(NamedTuple):
    """`write(code, *operands, *results, *static)` emits a function of arrays in memory. An absent operand is None."""

    write: Callable[..., None]
    present: tuple[bool, ...]
    static: tuple[Any, ...]
    work: float
    """About its number of multiplications."""
    private: bool
    """Whether each thread must run it, even if the batch shares its operands."""
    may_fail: bool
    """Whether it can set the error of the `Worker`, its function's first parameter, which ends the call."""


def _primitive(name: str, result_types: Callable[..., Any]) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(result_types)
    return primitive


_lanes = _primitive("across_lanes", lambda value, *, operation: [value])
_view = _primitive("diagonal", lambda matrix: [matrix.update(shape=matrix.shape[:1], sharding=None)])
_routine = _primitive("routine", lambda *_, routine, results: [jax.core.ShapedArray(*pair) for pair in results])


def across_lanes(operation: str, scalar: Array) -> Array:
    """The "or" or the "min" over the problems of a group. A branch or a loop may depend only on such a value."""
    return _lanes.bind(scalar, operation=operation)[0]


def postponed(slow: Array) -> Array:
    """`slow`, unless these problems are to be solved now. Where it is true, the problem starts again in a later group.

    So the function may stop work on it. A group postpones at most half of its problems, and each of them only once.
    """
    return _lanes.bind(slow, operation="postpone")[0]


def diagonal(matrix: Array) -> Array:
    return _view.bind(matrix)[0]


def call(
    write: Callable[..., None],
    operands: Sequence[Array | None],
    results: Sequence[tuple[tuple[int, ...], Any]],
    *static: Any,
    work: float = 0,
    private: bool = False,
    may_fail: bool = False,
) -> list[Array]:
    """Run a `Routine`, whose results have these shapes and dtypes. Routines run in the order of their calls."""
    routine = Routine(write, tuple(operand is not None for operand in operands), static, work, private, may_fail)
    arrays = [operand for operand in operands if operand is not None]
    return _routine.bind(*arrays, routine=routine, results=tuple(results))
