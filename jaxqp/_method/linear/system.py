"""The regularised system that a back end factors."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqp._inputs.matrices import Matrix, Rows


class System(NamedTuple):
    """The quasi-definite system, with dx = 0 wherever a variable is not free::

        (curvature·Q + diag(diagonal)) dx + Cᵀ dy            = f
        C dx                              − dy / weights     = g

    A row of weight zero has dy = 0.
    """

    Q: Matrix
    curvature: Array
    diagonal: Array
    C: Rows
    weights: Array
    free: Array
    failed: Array | bool = False
    """Whether conjugate gradients have failed on this problem, so that even a slow factor is better."""


class Step(NamedTuple):
    dx: Array
    dy: Array
    converged: Array | bool = True
    """False if an iterative back end gave up."""


class Factor(NamedTuple):
    solve: Callable[[Array, Array, Array | float], Step]
    """From f, g, and how far an iterative back end may miss each entry of f."""
    sound: Array
    """False if the matrix was not positive definite."""
