"""What the options and the forms of the matrices ask of an engine."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp._binding import Work
from jaxqp._inputs.arrays import Arguments
from jaxqp._inputs.data import Data
from jaxqp._inputs.operator import Implicit
from jaxqp._inputs.options import Settings
from jaxqp._inputs.sparse import Sparse
from jaxqp._target import target

_MOST_DENSE, _MOST_SPARSE = 8_000, 60_000
"""Lanes pay while a group stays in a core's cache: up to this many numbers in one problem's matrices and vectors."""
_VECTORS = 20
_MOST_INDICES = 2**29


class Engine(NamedTuple):
    settings: Settings
    lanes: bool

    @staticmethod
    def of(arguments: Arguments, data: Data, settings: Settings) -> "Engine":
        operators = [name for name, value in arguments._asdict().items() if isinstance(value, Implicit)]
        if operators and settings.engine == "kernel":
            raise ValueError(
                f"engine='kernel' needs the entries of {operators[0]}, which is an Operator. Pass engine=None."
            )
        if operators:  # The user's function may compute in the input's dtype, whatever it is given.
            return Engine(
                settings._replace(engine="jax", working_dtype=settings.working_dtype or data.c.dtype.name), False
            )
        matrices: Any = (data.Q, data.C.A, data.C.G)
        entries = sum(math.prod(M.entries.shape) for M in matrices)
        if any(isinstance(M, Sparse) for M in matrices):
            _check_size(data, settings)
            return Engine(settings, entries + sum(data.C.shape) <= _MOST_SPARSE)
        return Engine(settings, entries + _VECTORS * sum(data.C.shape) <= _MOST_DENSE)

    def work(self, *, converts: bool = True) -> Work:
        return Work(self.settings.engine, self.lanes, (self.settings.working_dtype or "default") if converts else None)

    def precision(self, own: Any) -> tuple[Any, float]:
        """While a function is traced: the dtype to compute in, and the eps of its input, whose dtype is `own`."""
        dtype = np.dtype(self.settings.working_dtype or (own if target().tpu else np.float64))
        return dtype, max(float(jnp.finfo(kind).eps) for kind in (own, dtype))


def _check_size(data: Data, settings: Settings) -> None:
    """The kernel's indices have 32 bits, and it lists Q's entries twice."""
    matrices: Any = (data.Q, data.C.A, data.C.G)
    entries = {name: math.prod(M.entries.shape) for name, M in zip("QAG", matrices, strict=True)}
    unknowns = sum(data.C.shape)
    if unknowns + sum(entries.values()) > _MOST_INDICES and settings.engine != "jax" and jax.default_backend() == "cpu":
        stored = ", ".join(f"{name} stores {count:,}" for name, count in entries.items())
        raise ValueError(
            f"The sparse problem is too large for the kernel, which takes {_MOST_INDICES:,} variables, rows and "
            f"stored entries together. It has {unknowns:,} variables and rows, and {stored}. A dense matrix beside a "
            "sparse one counts as full, so make it sparse. Otherwise pass engine='jax', or an Operator."
        )
