"""Algorithm 1 of the paper, line by line. docs/method.md lists where this departs from the print."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._control import choose, times
from jaxqp._method.constants import RESCALE
from jaxqp._paper.box import Box
from jaxqp._vectors import is_finite, largest, total


class Z(NamedTuple):
    """The paper's z. It carries 1 + x and 1 − x, which x alone cannot resolve near a bound."""

    left: Array
    right: Array
    lam: Array
    mu_L: Array
    mu_R: Array

    @property
    def x(self) -> Array:
        return jnp.where(self.left < self.right, self.left - 1, 1 - self.right)


class Outcome(NamedTuple):
    z: Z
    length: Array
    """Of the Newton step: 1, unless rounding would have taken z out of the interior."""
    converged: Array
    shift: Array
    """How much the factorisations raise their diagonal. It grows when one fails, which loses that step."""


def F(box: Box, z: Z, tau: Array) -> tuple[Array, Array, Array, Array]:
    """The optimality function F_τ."""
    return (
        box.gradient(z.x) - box.pull(z.lam) - z.mu_L + z.mu_R,
        box.residual(z.x) + box.omega * z.lam,
        z.mu_L * z.left - tau,
        z.mu_R * z.right - tau,
    )


def newton_step(box: Box, z: Z, r: tuple[Array, Array, Array, Array], shift: Array) -> Outcome:
    """z + Δz for DF(z) Δz = −r, with Δμ_L and Δμ_R eliminated."""
    r1, r2, r3, r4 = r
    weights, f = z.mu_L / z.left + z.mu_R / z.right, -r1 - r3 / z.left + r4 / z.right
    (dx, dy, converged), factored = box.solve(weights, f, -r2, shift)
    dz = Z(dx, -dx, -dy, -(r3 + z.mu_L * dx) / z.left, -(r4 - z.mu_R * dx) / z.right)
    rates = jnp.maximum(jnp.maximum(-dx / z.left, dx / z.right), jnp.maximum(-dz.mu_L / z.mu_L, -dz.mu_R / z.mu_R))
    squares, rate = total(dy * dy), largest(rates)
    length, sound = 0.99 / jnp.maximum(rate, 0.99), factored & is_finite(rate + squares)
    after = jax.tree.map(lambda a, da: a + length * da, z, dz)
    return Outcome(
        choose(sound, after, z),
        jnp.where(sound, length, 0),
        jnp.asarray(converged),
        jnp.where(factored, shift, jnp.minimum(RESCALE * shift, 2.0**48)),
    )


def lift(box: Box, x: Array, tau_A: Array) -> Z:
    """Lines 10 to 12."""
    return Z(1 + x, 1 - x, -box.residual(x) / box.omega, tau_A / (1 + x), tau_A / (1 - x))


def step(box: Box, z: Z, tau: Array, shift: Array, *, reset: Array | bool) -> Outcome:
    """The path step of lines 20 and 21, which from the point it reaches is the centrality step of lines 22 and 23.

    With `reset` it is the error-reset step of lines 13 to 15, and 24 to 26.
    """
    r1, r2, r3, r4 = F(box, z, tau)
    return newton_step(box, z, (r1, r2, jnp.where(reset, 0, r3), jnp.where(reset, 0, r4)), shift)


def primal_step(box: Box, before: Outcome, tau_A: Array) -> Outcome:
    """Lines 10 to 15. Their Δx solves ∇²f(x) Δx = −∇f(x), so they serve as lines 6 and 7 too."""
    # Data within the plan's bounds keeps ‖x‖ ≤ 0.5, so only other data is ever clipped.
    return step(box, lift(box, jnp.clip(before.z.x, -0.9, 0.9), tau_A), tau_A, before.shift, reset=True)


def origin(box: Box, tau_A: Array) -> Outcome:
    """Line 4."""
    one = jnp.ones_like(tau_A)
    return Outcome(lift(box, jnp.zeros_like(box.half * tau_A), tau_A), one, jnp.array(True), one)


def path_round(box: Box, before: Outcome, tau_hat: Array) -> Outcome:
    """Lines 19 to 27, or with `one_solve` the path step alone, which is enough in exact arithmetic."""

    def one(k: Array, last: Outcome) -> Outcome:
        after = step(box, last.z, tau_hat, last.shift, reset=k == 2)
        length, converged = jnp.minimum(last.length, after.length), last.converged & after.converged
        return after._replace(length=length, converged=converged)

    first = before._replace(length=jnp.ones_like(before.length), converged=jnp.array(True))
    return times(1 if box.settings.one_solve else 3, one, first)
