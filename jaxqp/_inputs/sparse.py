"""A sparse matrix in coordinate form."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxqp._compiler import sparse
from jaxqp._inputs.matrices import Dense, Explicit, magnitude
from jaxqp._target import target
from jaxqp._vectors import join, take


@dataclass(frozen=True)
class Positions:
    """The rows and columns of a matrix's stored entries, without its padding, as a static value."""

    indices: bytes = field(repr=False)
    """A kernel does not depend on them, so they are no part of its name."""

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray) -> Positions:
        return Positions(np.array([rows, columns], np.int32).tobytes())

    def arrays(self) -> np.ndarray:
        """The rows, and below them the columns."""
        return np.frombuffer(self.indices, np.int32).reshape(2, -1)


@register_dataclass
@dataclass(frozen=True)
class Sparse(Explicit):
    """As in BCOO, repeated positions add up, a negative index counts from the end, and one out of range is padding."""

    entries: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = field(metadata={"static": True})
    positions: Positions | None = field(default=None, metadata={"static": True})
    """Present if they are concrete and the JAX engine may run. Of a Q, they hold up to a transpose."""

    in_range: bool = field(default=False, metadata={"static": True})
    """Whether no index is negative or padding."""

    @staticmethod
    def of(M: Dense) -> Sparse:
        rows, columns = (lax.broadcasted_iota(np.int32, M.shape, axis).ravel() for axis in range(2))
        return Sparse(M.entries.ravel(), rows, columns, M.shape, in_range=True)

    def with_entries(self, entries: Array) -> Sparse:
        return replace(self, entries=entries)

    def coordinates(self, *, symmetric: bool = False, xp: Any = jnp) -> tuple[Array, Array, Array]:
        """The entries, their rows and their columns, all in range. Padding becomes a zero."""
        (m, n), entries, rows, columns = self.shape, self.entries, self.rows, self.columns
        if not self.in_range:
            stored = (-m <= rows) & (rows < m) & (-n <= columns) & (columns < n)
            rows, columns = (xp.where(stored, xp.where(k < 0, k + size, k), 0) for k, size in ((rows, m), (columns, n)))
            entries = xp.where(stored, entries, 0)
        if symmetric:
            rows, columns, entries = join(rows, columns), join(columns, rows), join(0.5 * entries, 0.5 * entries)
        return entries, rows, columns

    def mv(self, x: Array) -> Array:
        entries, rows, columns = self.coordinates()
        return _summed(entries * take(x, columns), rows, self.shape[0])

    def rmv(self, y: Array) -> Array:
        entries, rows, columns = self.coordinates()
        return _summed(entries * take(y, rows), columns, self.shape[1])

    def diagonal(self) -> Array:
        entries, rows, columns = self.coordinates()
        return _summed(jnp.where(rows == columns, entries, 0), rows, self.shape[0])

    def size(self) -> Array:
        return magnitude(self.coordinates()[0])

    def scaled(self, rows: Array, columns: Array) -> Sparse:
        entries, i, j = self.coordinates()
        return Sparse(entries * take(rows, i) * take(columns, j), i, j, self.shape, self.positions, True)

    def canonical(self, *, symmetric: bool = False) -> Sparse:
        entries, rows, columns = self.coordinates(symmetric=symmetric)
        if target().kernel and len(entries):
            slots, rows, columns = sparse.merged(max(self.shape), rows, columns)
        elif len(entries):
            rows, columns, entries = lax.sort((rows, columns, entries), num_keys=2)
            begins = (rows != jnp.roll(rows, 1)) | (columns != jnp.roll(columns, 1))
            slots = lax.cummax(jnp.where(begins, jnp.arange(len(entries), dtype=jnp.int32), 0))
        merged = _summed(entries, slots, len(entries)) if len(entries) else entries
        return Sparse(merged, rows, columns, self.shape, self.positions, True)


def _summed(terms: Array, places: Array, length: int) -> Array:
    return jnp.zeros(length, terms.dtype).at[places].add(terms, mode="clip", wrap_negative_indices=False)
