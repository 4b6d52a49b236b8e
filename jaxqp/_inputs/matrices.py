"""What the solver asks of a matrix, and the dense, diagonal and stacked kinds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxqp._compiler import dense, primitives
from jaxqp._target import target
from jaxqp._vectors import join, largest

_SMALL = 32
"""Up to this many rows and columns, XLA finds a product and its terms faster in one pass than in two products."""


class Map(Protocol):
    """A matrix M that can only multiply."""

    def mv(self, x: Array) -> Array:
        """M x."""

    def rmv(self, y: Array) -> Array:
        """Mᵀ y."""


class Matrix(Map, Protocol):
    """A linear map M, and a pytree whose leaves are its entries or parameters."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def with_terms(self, v: Array, *, transpose: bool = False) -> tuple[Array, Array]:
        """M v and |M||v|, or the same of Mᵀ."""

    def absolute(self) -> Map:
        """|M|, entry by entry. It sizes the terms of a product, so an estimate will do."""

    def squared(self) -> Map:
        """M with each entry squared, or an estimate."""

    def pattern(self) -> Map | None:
        """1 wherever M is not zero, or None if its entries are unknown."""

    def diagonal(self) -> Array:
        """The diagonal of a square M, or a positive estimate of it."""

    def size(self) -> Array:
        """About the largest magnitude of an entry. It is finite only if all entries are."""

    def scaled(self, rows: Array, columns: Array) -> Matrix:
        """diag(rows) M diag(columns)."""

    def canonical(self, *, symmetric: bool = False) -> Matrix:
        """M, or (M + Mᵀ)/2, with one stored value for each position."""


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def two_products(M: Any, v: Array, *, transpose: bool) -> tuple[Array, Array]:
    """`with_terms`, for any matrix."""
    sizes = M.absolute()
    return (M.rmv(v), sizes.rmv(jnp.abs(v))) if transpose else (M.mv(v), sizes.mv(jnp.abs(v)))


def magnitude(entries: Array) -> Array:
    """The largest |entry|, and inf if there is a NaN."""
    return largest(jnp.where(jnp.isnan(entries), jnp.inf, jnp.abs(entries)))


class Explicit:
    """What follows from having `entries` that can be changed one by one."""

    entries: Array

    def with_entries(self, entries: Array) -> Matrix:
        return type(self)(entries)  # type: ignore[call-arg, return-value]

    def mapped(self, function: Callable[[Array], Array]) -> Matrix:
        return self.with_entries(function(self.entries))

    def with_terms(self, v: Array, *, transpose: bool = False) -> tuple[Array, Array]:
        return two_products(self, v, transpose=transpose)

    def absolute(self) -> Matrix:
        return self.mapped(jnp.abs)

    def squared(self) -> Matrix:
        return self.mapped(lambda entries: entries * entries)

    def pattern(self) -> Matrix:
        return self.mapped(lambda entries: (entries != 0).astype(entries.dtype))

    def size(self) -> Array:
        return magnitude(self.entries)


@register_dataclass
@dataclass(frozen=True)
class Dense(Explicit):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def mv(self, x: Array) -> Array:
        return matmul(self.entries, x)

    def rmv(self, y: Array) -> Array:
        return matmul(y, self.entries)

    def with_terms(self, v: Array, *, transpose: bool = False) -> tuple[Array, Array]:
        if target().kernel or max(self.shape) > _SMALL:
            return two_products(self, v, transpose=transpose)
        terms = self.entries * (v[:, None] if transpose else v[None])
        zeros, axes = (np.zeros((), v.dtype),) * 2, [1 - transpose]
        return lax.reduce((terms, jnp.abs(terms)), zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), axes)

    def diagonal(self) -> Array:
        if target().kernel:
            return primitives.diagonal(self.entries)
        return lax.slice(self.entries.ravel(), (0,), (self.entries.size,), (len(self.entries) + 1,))

    def scaled(self, rows: Array, columns: Array) -> Dense:
        return Dense(self.entries * rows[:, None] * columns[None])

    def canonical(self, *, symmetric: bool = False) -> Dense:
        if symmetric and target().kernel:
            return Dense(dense.symmetric_part(self.entries))
        return Dense(0.5 * self.entries + 0.5 * self.entries.T) if symmetric else self


@register_dataclass
@dataclass(frozen=True)
class Diagonal(Explicit):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def mv(self, x: Array) -> Array:
        return self.entries * x

    def rmv(self, y: Array) -> Array:
        return self.entries * y

    def diagonal(self) -> Array:
        return self.entries

    def scaled(self, rows: Array, columns: Array) -> Diagonal:
        return Diagonal(self.entries * rows * columns)

    def canonical(self, *, symmetric: bool = False) -> Diagonal:
        return self


@register_dataclass
@dataclass(frozen=True)
class Rows:
    """C = [A; G], the equality rows above the inequality rows. Each block keeps its own kind."""

    A: Matrix
    G: Matrix
    analysis: Any = None
    """In the kernel, that of a sparse problem's whole pattern."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[0] + self.G.shape[0], self.A.shape[1]

    def split(self, y: Array) -> tuple[Array, Array]:
        return y[: self.A.shape[0]], y[self.A.shape[0] :]

    def blocks(self) -> list[Matrix]:
        """The blocks that have rows."""
        return [block for block in (self.A, self.G) if block.shape[0]]

    def mv(self, x: Array) -> Array:
        return join(*[block.mv(x) for block in self.blocks()] or [x[:0]])

    def rmv(self, y: Array) -> Array:
        return self._sum([M.rmv(part) for M, part in self._paired(y)], y)

    def with_terms(self, v: Array, *, transpose: bool = False) -> tuple[Array, Array]:
        if transpose:
            found = [M.with_terms(part, transpose=True) for M, part in self._paired(v)]
            return self._sum([pair[0] for pair in found], v), self._sum([pair[1] for pair in found], v)
        products, terms = zip(*[block.with_terms(v) for block in self.blocks()] or [(v[:0], v[:0])], strict=True)
        return join(*products), join(*terms)

    def _paired(self, y: Array) -> list[tuple[Matrix, Array]]:
        return [(M, part) for M, part in zip((self.A, self.G), self.split(y), strict=True) if len(part)]

    def _sum(self, parts: list[Array], y: Array) -> Array:
        return sum(parts[1:], parts[0]) if parts else jnp.zeros(self.shape[1], y.dtype)

    def canonical(self) -> Rows:
        """Two dense blocks become one, which halves the number of products."""
        if isinstance(self.A, Dense) and isinstance(self.G, Dense):
            return Rows(Dense(jnp.concatenate([self.A.entries, self.G.entries])), Dense(self.G.entries[:0]))
        return Rows(self.A.canonical(), self.G.canonical())

    def absolute(self) -> Rows:
        return Rows(self.A.absolute(), self.G.absolute())  # type: ignore[arg-type]

    def pattern(self) -> Rows:
        return Rows(self.A.pattern(), self.G.pattern())  # type: ignore[arg-type]

    def with_entries_known(self, dtype: Any) -> Rows:
        """The blocks that are not operators."""
        none = Dense(jnp.zeros((0, self.shape[1]), dtype))
        return Rows(*(block if isinstance(block, Explicit) else none for block in (self.A, self.G)))

    def squared(self) -> Rows:
        return Rows(self.A.squared(), self.G.squared())  # type: ignore[arg-type]

    def scaled(self, rows: Array, columns: Array) -> Rows:
        upper, lower = self.split(rows)
        return replace(self, A=self.A.scaled(upper, columns), G=self.G.scaled(lower, columns))
