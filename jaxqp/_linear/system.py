"""The linear system behind every Newton step and every derivative."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqp._linear.matrices import Matrix, Rows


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
    ulps: Array | float
    """The relative amount by which a back end raises the diagonal of what it factors."""
    gram: Array | None = None
    """Aᵀ diag(w) A / w[0] for some weights w of the equality rows."""
    gram_fits: Array | bool = True
    """Whether `weights` is a multiple of that w, so that `gram` can be used."""
    base: list[Array] | None = None
    """The part of the dense back end's matrix that an earlier system had, from `_newton.prepare`."""
    base_fits: Array | bool = True
    """Whether the equality rows still have the weights that they had then."""


class Step(NamedTuple):
    dx: Array
    dy: Array
    converged: Array | bool = True
    """False if an iterative back end gave up."""


Solve = Callable[[Array, Array], Step]
