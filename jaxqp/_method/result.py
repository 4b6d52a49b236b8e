"""What an engine hands back."""

from typing import NamedTuple

from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._method.linear.refinement import Tuning

LOWER, UPPER = -1, 1
"""The sides of a variable that is held, or of a row that is active. Zero is neither."""
VIOLATED = 2
"""Times LOWER or UPPER, the side of a row that pays its penalty."""


class Root(NamedTuple):
    """The unknowns of the optimality conditions, which implicit differentiation acts on."""

    x: Array
    y: Array
    """The rows' multipliers."""
    u: Array
    """The least violation of the hard rows, which is zero unless they conflict."""


class Result(NamedTuple):
    """A solve's outcome, in the user's units."""

    root: Root
    z_box: Array
    side: Array
    """The face: the side of each variable, then of each row."""
    certificate: Certificate
    status: Array
    iterations: Array
    reason: Array
    dependent: Array
    """The active hard rows that depend on others."""
    tuning: Tuning
    """The regularisation with which the probe solved that face."""
    slacks: Array | None
    """With smoothing, the `Iterate.s` of the barriers, more exact than x shows it. It is zero where there is none."""
    x: Array | None = None
    """Algorithm 1's own point, which is returned in place of the root's."""
