"""The options, checked."""

import contextlib
import functools
import numbers
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqp._inputs.arrays import cast, to_array
from jaxqp._inputs.data import Data
from jaxqp._plan import Plan
from jaxqp._sharding import guards_transfers

METHODS = ("long_step", "short_step")
_MAX_ITER, _FIXED_ITER, _MOST_STEPS = 200, 50, 2**29


class Settings(NamedTuple):
    """The options that decide what gets compiled."""

    method: str = "long_step"
    """One of `METHODS`, or "polish", which only solves the face of a warm start."""
    plan: Plan | None = None
    max_iter: int | None = None
    early_stop: bool = True
    one_solve: bool = False
    engine: str | None = None
    working_dtype: str | None = None
    grow: bool = False
    """The short-step method has to find an upper bound for a problem in standard form."""

    @property
    def fixed(self) -> bool:
        """Whether every loop is to have a static length."""
        return not self.early_stop or self.plan is not None

    @property
    def steps(self) -> int:
        """The long-step method's iteration limit."""
        return min(self.max_iter or (_MAX_ITER if self.early_stop else _FIXED_ITER), _MOST_STEPS)

    def long_step(self) -> "Settings":
        """Those of a long-step solve that serves this one."""
        own = Settings(early_stop=not self.fixed, engine=self.engine, working_dtype=self.working_dtype)
        return self if self.method == "long_step" else own

    def check_plan(self, data: Data) -> None:
        plan, (m, n) = self.plan, data.C.shape
        if plan is not None and (plan.n, plan.m, plan.dtype) != (n, m, data.c.dtype.name):
            raise ValueError(
                f"plan is for n={plan.n}, m={plan.m} and {plan.dtype}, but the data has n={n}, m={m} and "
                f"{data.c.dtype}. Make a plan for these."
            )


def check_names(owner: str, options: Iterable[str], known: Collection[str]) -> None:
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"{owner} has no option {unknown[0]!r}. Its options are {', '.join(sorted(known))}.")


def read_settings(
    method: Any, plan: Any, max_iter: Any, early_stop: Any, one_solve: Any, engine: Any, working_dtype: Any
) -> Settings:
    if not (engine is None or (isinstance(engine, str) and engine in ("jax", "kernel"))):
        raise ValueError(f"engine must be None, 'jax' or 'kernel', not {engine!r}.")
    if method is None:
        method = "long_step" if plan is None else "short_step"
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be 'long_step' or 'short_step', not {method!r}.")
    if not (plan is None or isinstance(plan, Plan)):
        raise TypeError(f"plan must come from jaxqp.plan(...), but it is a {type(plan).__name__}.")
    if max_iter is not None and (
        not isinstance(max_iter, numbers.Integral) or isinstance(max_iter, bool) or max_iter < 1
    ):
        raise ValueError(f"max_iter must be a positive Python int, not {max_iter!r}. Under jit, make it static.")
    for name, flag in (("early_stop", early_stop), ("one_solve", one_solve)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}. Under jit, make it static.")
    if method == "long_step" and (plan is not None or one_solve):
        raise ValueError(
            f"{'one_solve' if plan is None else 'plan'} belongs to method='short_step'. Pass that method, or drop it."
        )
    if method == "short_step" and not early_stop and plan is None and max_iter is None:
        raise ValueError("early_stop=False with method='short_step' needs a static count: pass plan=jaxqp.plan(...).")
    max_iter = None if max_iter is None else int(max_iter)
    working_dtype = _read_working_dtype(working_dtype)
    if working_dtype == "float32":
        if engine == "kernel":
            raise ValueError("engine='kernel' computes in float64, so it cannot take working_dtype=float32. Drop one.")
        engine = "jax"
    return Settings(method, plan, max_iter, bool(early_stop), bool(one_solve), engine, working_dtype)


def _read_working_dtype(value: Any) -> str | None:
    if value is None:
        return None
    with contextlib.suppress(TypeError, ValueError):
        if (name := np.dtype(value).name) in ("float32", "float64"):
            return name
    raise ValueError(f"working_dtype must be None, float32 or float64, not {value!r}. Under jit, make it static.")


def read_scalar(name: str, value: Any, dtype: Any, *, zero: bool = False) -> Any:
    """A positive option, which may be traced. The solve checks a value that cannot or may not be read here."""
    if value is None:
        return None
    array = to_array(name, value)
    if array.shape != ():
        raise ValueError(
            f"{name} must be a scalar, but it has shape {array.shape}. Use jax.vmap for one value a sample."
        )
    if isinstance(array, jax.core.Tracer) or (isinstance(array, jax.Array) and guards_transfers()):
        return cast(array, dtype)
    number = float(array)
    if array.dtype == bool or not (0 < number < np.inf or (zero and number == 0)):
        kind = "zero or a positive, finite number" if zero else "a positive, finite number"
        raise ValueError(f"{name} must be {kind}, not {value!r}. Pass None for the default.")
    least, most = _range(dtype)
    return np.asarray(number and min(max(number, least), most), dtype)


@functools.cache
def _range(dtype: Any) -> tuple[float, float]:
    return float(np.finfo(dtype).tiny), float(np.finfo(dtype).max)
