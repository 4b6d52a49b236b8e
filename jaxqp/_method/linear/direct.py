"""The kernel's sparse back end: LDLᵀ of the whole quasi-definite system, or conjugate gradients if that is too slow."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._compiler import sparse
from jaxqp._control import blank, when
from jaxqp._inputs.matrices import Dense, Diagonal, Matrix, Rows
from jaxqp._inputs.sparse import Sparse
from jaxqp._method.constants import ULPS
from jaxqp._method.linear import krylov
from jaxqp._method.linear.system import Factor, Step, System
from jaxqp._vectors import join

_QUICK_FACTOR = 1.5e9
"""Conjugate gradients are tried before a factor with more multiplications than this."""


def _listed(Q: Matrix, C: Rows) -> list[tuple[Array, Array, Array]]:
    """The entries of the KKT matrix off its diagonal, once each, with their rows and columns. A dense block is full."""
    found, n = [], C.shape[1]
    for M, first in ((Q, 0), (C.A, n), (C.G, n + C.A.shape[0])):
        if not isinstance(M, Diagonal):
            entries, rows, columns = (Sparse.of(M) if isinstance(M, Dense) else M).coordinates()  # type: ignore[attr-defined]
            found.append((entries if first else jnp.where(rows < columns, entries, 0), first + rows, columns))
    return found


def analysed(Q: Matrix, C: Rows) -> Rows:
    _, rows, columns = map(join, *_listed(Q, C))
    return replace(C, analysis=sparse.analysed(sum(C.shape), rows, columns))


def is_chosen(C: Rows, failed: Any) -> Any:
    """A factor is formed if it is quick, or once conjugate gradients have failed, unless it is too large."""
    pattern = C.analysis
    return sum(C.shape) ** 3 / 6 <= _QUICK_FACTOR or (pattern.work >= 0) & (failed | (pattern.work <= _QUICK_FACTOR))


def ldl(system: System, shift: Array | float) -> tuple[sparse.Factor, Array]:
    Q, curvature, diagonal, C, weights, free, _ = system
    curved = curvature * Q.diagonal()
    live = weights > jnp.finfo(weights.dtype).tiny
    least = ULPS * jnp.finfo(weights.dtype).eps
    # Without curvature of its own, a pivot is raised by the rounding of CᵀWC. Any order of elimination is then stable.
    own = curved + diagonal + shift * jnp.abs(curved + diagonal)
    own += jnp.where(curved > 0, jnp.maximum(shift - least, 0), shift) * C.squared().rmv(weights)
    entries = [part for part, *_ in _listed(Q, C)]
    entries[0] *= 1 if isinstance(Q, Diagonal) else curvature
    signs = join(free.astype(own.dtype), -live.astype(own.dtype))
    return sparse.factor(C.analysis, join(*entries), join(own, -(1 + shift) / weights), signs)


def factor(system: System, shift: Array | float) -> Factor:
    chosen = is_chosen(system.C, system.failed)
    like = jax.ShapeDtypeStruct((sum(system.C.shape),), system.weights.dtype)
    none = sparse.Factor(system.C.analysis, blank(like)), jnp.array(True)
    found, sound = when(chosen, lambda: ldl(system, shift), none)
    iterative = None if chosen is True else krylov.factor(system, shift)

    def solve(f: Array, g: Array, allowed: Array | float) -> Step:
        def exactly() -> Step:
            b = join(jnp.where(system.free, f, 0), jnp.where(system.weights > 0, g, 0))
            v = sparse.solve(found, b)
            return Step(v[: len(f)], v[len(f) :], jnp.array(True))

        step = when(chosen, exactly, Step(blank(f), blank(g), jnp.array(True)))
        return step if iterative is None else when(~chosen, lambda: iterative.solve(f, g, allowed), step)

    return Factor(solve, sound)
