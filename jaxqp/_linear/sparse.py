"""A sparse matrix in coordinate form."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxqp._lanes import magnitude
from jaxqp._linear.matrices import Matrix, Symmetrised


@register_dataclass
@dataclass(frozen=True)
class Sparse:
    """As in BCOO, repeated positions add up, and a position outside the shape is padding."""

    entries: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = field(metadata={"static": True})

    def _product(self, v: Array, source: Array, target: Array, length: int) -> Array:
        terms = self.entries * v.at[source].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return jnp.zeros(length, terms.dtype).at[target].add(terms, mode="drop", wrap_negative_indices=False)

    def mv(self, x: Array) -> Array:
        return self._product(x, self.columns, self.rows, self.shape[0])

    def rmv(self, y: Array) -> Array:
        return self._product(y, self.rows, self.columns, self.shape[1])

    def squared(self) -> Sparse:
        return replace(self, entries=self.entries * self.entries)

    def diagonal(self) -> Array:
        kept = replace(self, entries=jnp.where(self.rows == self.columns, self.entries, 0))
        return kept.mv(jnp.ones(self.shape[1], self.entries.dtype))

    def size(self) -> Array:
        stored = (self.rows < self.shape[0]) & (self.columns < self.shape[1])
        return magnitude(jnp.where(stored, self.entries, 0))

    def scaled(self, factor: Array) -> Sparse:
        return replace(self, entries=self.entries * factor)

    def symmetric(self) -> Matrix:
        return Symmetrised(self)
