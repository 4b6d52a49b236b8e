"""A matrix that is known only by its action."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxqp._lanes import magnitude
from jaxqp._linear.matrices import Matrix, Symmetrised

# Sizes of rows and columns are averages over this many random products: good to about a fifth.
_PROBES = 16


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


def probe(index: Array | int, length: int, dtype: Any) -> Array:
    """A standard normal vector that depends on `index` alone."""
    return jax.random.normal(jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), index), (length,), dtype)


@register_dataclass
@dataclass(frozen=True)
class Implicit:
    """gain · operator, as a `Matrix`."""

    operator: Operator
    gain: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def mv(self, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.gain * self.operator.function(self.operator.params, x).astype(x.dtype)

    def rmv(self, y: Array) -> Array:
        # A zero made from y has y's type under shard_map too.
        origin = jnp.broadcast_to(jnp.sum(lax.stop_gradient(y)[:0]), self.shape[1:])
        return jax.vjp(self.mv, origin)[1](y)[0]

    def squared(self) -> Matrix:
        return _Squares(self)  # type: ignore[return-value]

    def diagonal(self) -> Array:
        """The norms of the rows, which bound the diagonal from above."""
        return jnp.sqrt(self.squared().mv(jnp.ones(self.shape[1], self.gain.dtype)))

    def size(self) -> Array:
        return magnitude(self.mv(probe(0, self.shape[1], self.gain.dtype)))

    def scaled(self, factor: Array) -> Implicit:
        return replace(self, gain=self.gain * factor)

    def symmetric(self) -> Matrix:
        return Symmetrised(self)


@register_dataclass
@dataclass(frozen=True)
class _Squares:
    """Products of M∘M with w ≥ 0, from the mean of (M(ξ∘√w))² over random ξ."""

    matrix: Implicit

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @staticmethod
    def _estimate(product: Callable[[Array], Array], w: Array) -> Array:
        probes = jnp.arange(_PROBES)
        return jnp.mean(lax.map(lambda k: product(probe(k, len(w), w.dtype) * jnp.sqrt(w)) ** 2, probes), 0)

    def mv(self, x: Array) -> Array:
        return self._estimate(self.matrix.mv, x)

    def rmv(self, y: Array) -> Array:
        return self._estimate(self.matrix.rmv, y)
