"""The mode that ends a solve: solve the best point's face for an irregular right side, which stands for all others.

That shows whether a derivative can be trusted, and which rows depend on others.
"""

import jax.numpy as jnp
from jax import Array

from jaxqp._engine.constants import DEPENDENT, DETERMINED, FAR
from jaxqp._engine.jax.linear.refinement import Answer, Factored
from jaxqp._engine.jax.problem import Problem
from jaxqp._engine.jax.state import Candidate, Evaluation
from jaxqp._vectors import in_one_pass, irregular


def right_side(system: Factored) -> Array:
    return irregular(len(system.units), system.units.dtype) * system.units


def _decided(p: Problem, best: Candidate) -> Array:
    """False where the rounding of the data is large beside c, and could release a variable that is held.

    A kernel matrix in float32 does that, as in `test_a_face_that_rounding_decides_is_flagged`.
    """
    rounding = p.input_eps * best.at.slope_terms
    held = (best.side[: p.n] != 0) & ~p.equal[: p.n] & (p.diagonal > 0)
    releasing = held & (jnp.abs(best.at.slope) < rounding) & (rounding > DETERMINED * p.dearest)
    return (p.dearest == 0) | ~releasing


def findings(p: Problem, system: Factored, answer: Answer, at: Evaluation, best: Candidate) -> tuple[Array, Array]:
    """Whether the solve is exact, and the dependent rows. `at` is the evaluation at the solution v itself."""
    least = max(DEPENDENT, FAR * p.input_eps) * system.units[p.n :]
    dependent = answer.singular & p.hard & (jnp.abs(answer.left[p.n :]) > least)
    size = jnp.abs(answer.v) * system.units
    of_Q, of_rows, total, multiplier, any_dependent, undecided = in_one_pass(
        sums=(jnp.abs(at.x) * at.curved, jnp.abs(at.y) * at.across, size),
        maxima=(size[p.n :], dependent, ~_decided(p, best)),
    )
    # To first order, this is how far rounding can move bᵀv. Q is taken as exact, and the rows as rounded.
    uncertain = p.eps * of_Q + p.input_eps * of_rows
    # Dependent rows also need a least-squares solve, which squares their condition number.
    squared = jnp.where(any_dependent, p.eps * multiplier, 0)
    determined = (uncertain <= DETERMINED * total) & (squared <= DETERMINED) & ~undecided
    return (answer.met | answer.singular) & answer.converged & determined, dependent
