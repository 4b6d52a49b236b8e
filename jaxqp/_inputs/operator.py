"""A matrix that is known only by its action."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxqp._inputs.matrices import Map, magnitude, two_products
from jaxqp._vectors import irregular, power_of_two

_PROBES = 16
"""The sizes of rows and columns are averages over this many random products, and good to about a fifth."""
_TERM_PROBES = 6
"""The same for the sizes of a product's terms. Every evaluation needs those, and a factor of three does no harm."""


@register_dataclass
@dataclass(frozen=True)
class Operator:
    """The matrix of the linear map `x ↦ function(params, x)`, for use as Q, A or G.

    Gradients reach `params`, which may be any pytree of arrays. JAX derives the transpose.

    Attributes:
        function: linear in x, from a vector of length `shape[1]` to one of length `shape[0]`.
            Define it once: each new function object compiles anew.
        params: its parameters.
        shape: (rows, columns).

    >>> import jax.numpy as jnp, jaxqp
    >>> def differences(gain, x):
    ...     return gain * (x[:-1] - x[1:])
    >>> G = jaxqp.Operator(differences, 1.0, (2, 3))  # x must not decrease
    >>> jaxqp.solve(1.0, -jnp.array([1.0, 3.0, 2.0]), G=G, h=0.0).x.round(2).tolist()
    [1.0, 2.5, 2.5]
    """

    function: Callable[[Any, Array], Array] = field(metadata={"static": True})
    params: Any
    shape: tuple[int, int] = field(metadata={"static": True})


@register_dataclass
@dataclass(frozen=True)
class Implicit:
    """diag(rows) · operator · diag(columns) as a `Matrix`, or the same with the operator's symmetric part."""

    operator: Operator
    rows: Array
    columns: Array
    symmetric: bool = field(default=False, metadata={"static": True})
    known_diagonal: Array | None = None
    """A symmetric one estimates its diagonal when it is scaled, so that no step has to."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def _forward(self, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.operator.function(self.operator.params, x).astype(x.dtype)

    def _backward(self, y: Array) -> Array:
        return jax.vjp(self._forward, jnp.zeros(self.shape[1], y.dtype))[1](y)[0]

    def _mean(self, x: Array) -> Array:
        return 0.5 * (self._forward(x) + self._backward(x))

    def _apart(self, product: Callable[[Array], Array], v: Array, length: int) -> Array:
        """product(v), which a CPU compiles on its own.

        XLA would fuse the making of v into each place where a stencil reads it, which is several times as slow. On a
        CPU it fuses across a barrier, but not into a branch. Elsewhere the test is a constant, and the branch goes.
        """
        always = lax.platform_dependent(cpu=lambda: lax.optimization_barrier(np.True_), default=lambda: np.True_)
        return lax.cond(always, lambda: product(v), lambda: jnp.zeros(length, v.dtype))

    def mv(self, x: Array) -> Array:
        return self.rows * self._apart(self._mean if self.symmetric else self._forward, self.columns * x, self.shape[0])

    def rmv(self, y: Array) -> Array:
        return (
            self.mv(y) if self.symmetric else self.columns * self._apart(self._backward, self.rows * y, self.shape[1])
        )

    def with_terms(self, v: Array, *, transpose: bool = False) -> tuple[Array, Array]:
        return two_products(self, v, transpose=transpose)

    def absolute(self) -> Map:
        return _Terms(self)

    def squared(self) -> Map:
        return _Squares(self, _PROBES)

    def pattern(self) -> None:
        return None

    def diagonal(self) -> Array:
        """Beyond a few rows, their norms stand in, which bound the diagonal from above."""
        if self.known_diagonal is not None:
            return self.known_diagonal
        if self.shape[0] <= _PROBES:
            return jnp.diagonal(lax.map(self.mv, jnp.eye(self.shape[0], dtype=self.rows.dtype)))
        return jnp.sqrt(self.squared().mv(jnp.ones(self.shape[1], self.rows.dtype)))

    def size(self) -> Array:
        return magnitude(self.mv(irregular(self.shape[1], self.rows.dtype)))

    def scaled(self, rows: Array, columns: Array) -> Implicit:
        scaled = replace(self, rows=self.rows * rows, columns=self.columns * columns, known_diagonal=None)
        return replace(scaled, known_diagonal=scaled.diagonal()) if self.symmetric else scaled

    def canonical(self, *, symmetric: bool = False) -> Implicit:
        return replace(self, symmetric=symmetric)


@dataclass(frozen=True)
class _Terms:
    """In place of |M|·w, twice the 2-norm of each row's terms, plus a share of the mean over the rows.

    That share is for operators such as FFTs, whose rounding spreads over all of the result.
    """

    matrix: Implicit

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def mv(self, x: Array) -> Array:
        return self._estimate(_Squares(self.matrix, _TERM_PROBES).mv, x)

    def rmv(self, y: Array) -> Array:
        return self._estimate(_Squares(self.matrix, _TERM_PROBES).rmv, y)

    @staticmethod
    def _estimate(squares: Callable[[Array], Array], w: Array) -> Array:
        unit = power_of_two(magnitude(w))
        norms = unit * jnp.sqrt(squares((w / unit) ** 2))
        return 2 * norms + (jnp.mean(norms) / 4 if len(norms) > _PROBES else 0)


@dataclass(frozen=True)
class _Squares:
    """Products of M∘M with w ≥ 0: exact if M has few rows or columns, and otherwise estimated."""

    matrix: Implicit
    probes: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def mv(self, x: Array) -> Array:
        return _squared_product(self.matrix.mv, self.matrix.rmv, self.shape[0], x, self.probes)

    def rmv(self, y: Array) -> Array:
        return _squared_product(self.matrix.rmv, self.matrix.mv, self.shape[1], y, self.probes)


def _squared_product(
    mv: Callable[[Array], Array], rmv: Callable[[Array], Array], length: int, w: Array, probes: int
) -> Array:
    if length <= _PROBES:
        return lax.map(lambda unit: jnp.sum(rmv(unit) ** 2 * w), jnp.eye(length, dtype=w.dtype))

    def draw(k: Array) -> Array:
        """A vector ξ, such that (M(ξ∘√w))² has the right sum over k, exactly or on average."""
        if len(w) <= _PROBES:
            return jax.nn.one_hot(k, len(w), dtype=w.dtype)
        return irregular(len(w), w.dtype, k) / probes**0.5

    root, count = jnp.sqrt(w), len(w) if len(w) <= _PROBES else probes
    return lax.fori_loop(0, count, lambda k, total: total + mv(draw(k) * root) ** 2, jnp.zeros(length, w.dtype))
