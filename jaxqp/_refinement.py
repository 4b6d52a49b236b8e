"""Exact solves of a singular KKT system, by refining those of a regularised one."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp import _newton
from jaxqp._batching import iterate
from jaxqp._lanes import join, loop, reductions, where
from jaxqp._linear.matrices import Matrix, Rows
from jaxqp._linear.system import System
from jaxqp._sharding import varying

_MOST_SWEEPS, _FIXED_SWEEPS = 30, 6


class Equations(NamedTuple):
    """A `System` on the vector (dx, dy), in which a row may have no compliance at all."""

    Q: Matrix
    curvature: Array
    diagonal: Array
    C: Rows
    compliance: Array
    free: Array
    live: Array

    def apply(self, v: Array) -> Array:
        mask, n = join(self.free, self.live), len(self.free)
        v = where(mask, v, 0)
        dx, dy = v[:n], v[n:]
        top = self.curvature * self.Q.mv(dx) + self.diagonal * dx + self.C.rmv(dy)
        return where(mask, join(top, self.C.mv(dx) - self.compliance * dy), 0)


class Regularisation(NamedTuple):
    rho: Array
    weights: Array
    units: Array
    """Typical sizes of (dx, dy), in which convergence is measured."""


def solve(
    equations: Equations, regularisation: Regularisation, gram: Array | None, needed: Array, rhs: Array, *, fixed: bool
) -> Array:
    """The pseudo-inverse of `equations` times `rhs`, or zero unless `needed`. JAX can transpose it."""
    equations, regularisation, gram, needed = varying((equations, regularisation, gram, needed), rhs)
    args = lax.stop_gradient((equations, regularisation, gram))
    lanes = _newton.lanes(equations.Q, equations.C)

    def inverse(_: Callable[[Array], Array], b: Array) -> Array:
        v = iterate(_sweeps(fixed), args, ~needed, b, lanes=lanes, repeat=False, fixed=fixed, rhs=b)
        return where(needed & jnp.isfinite(v), v, 0)

    return lax.custom_linear_solve(equations.apply, rhs, inverse, symmetric=True)


@functools.cache
def _sweeps(fixed: bool) -> Callable[..., tuple[Array, Array]]:
    @jax.jit
    def run(args: tuple[Equations, Regularisation, Array | None], rhs: Array, zero: Array) -> tuple[Array, Array]:
        equations, (rho, weights, units), gram = args
        Q, curvature, diagonal, C, _, free, _ = equations
        n, eps = len(free), float(jnp.finfo(rhs.dtype).eps)
        inverse = _newton.factor(System(Q, curvature, diagonal + rho, C, weights, free, _newton.ULPS * eps, gram))

        # A part of rhs outside the range adds the same increment in every sweep, and the rest
        # converges. So sum − k·increment is the pseudo-inverse.
        def sweep(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
            v, before, _ = carry
            r = rhs - equations.apply(v)
            increment = join(*inverse(r[:n], r[n:])[:2])
            v, count = v + increment, (k + 1).astype(v.dtype)
            parts = (increment, v, v - count * increment, increment - before)
            step, size, extrapolated, change = reductions([], [jnp.abs(part) / units for part in parts])
            converged = step <= eps ** (1 / 3) * size
            steady = (count > 2) & (change <= eps ** (1 / 3) * extrapolated / count + eps**0.5 * step)
            return ~(converged | steady), (v, increment, where(converged, 0, count))

        most = _FIXED_SWEEPS if fixed else _MOST_SWEEPS
        v, increment, count = loop(sweep, (zero, zero, zero[0]), zero[0] == 0, most, fixed=fixed)
        return jnp.array(True), v - count * increment

    return run
