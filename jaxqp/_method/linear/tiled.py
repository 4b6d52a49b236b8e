"""A sparse matrix whose columns have been put in blocks, as dense tiles that each cover a few neighbouring blocks."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxqp._inputs.matrices import Explicit, magnitude, matmul
from jaxqp._vectors import join, take


@register_dataclass
@dataclass(frozen=True)
class Blocks:
    """An order of the variables, cut into blocks of one width, in which only neighbouring blocks are coupled."""

    variables: Array
    """The variable at each place, a block to a row. Padding is n."""
    places: Array
    """The place of each variable."""
    border: Array
    """The few variables that are coupled to too many others. Their columns stay out of the tiles."""
    chained: bool = field(metadata={"static": True})
    """False if no two blocks are coupled at all."""

    def gather(self, x: Array) -> Array:
        return jnp.where(self.variables < len(x), take(x, self.variables), jnp.zeros((), x.dtype))

    def scatter(self, blocks: Array) -> Array:
        return take(blocks.ravel(), self.places)


@register_dataclass
@dataclass(frozen=True)
class Layout:
    """Where the rows of one matrix go."""

    blocks: Blocks
    rows: Array
    """The row at each place, a tile to a row. Padding is m."""
    long_rows: Array
    """The rows that fit no tile."""
    places: Array
    """The place of each row. Those of the long rows follow the tiles'."""
    covered: Array
    """The consecutive blocks that each tile covers. They may run past either end."""
    columns: Array
    """The variable in each column of each tile. In a column without entries, it may be any."""
    offset: int | None = field(metadata={"static": True})
    """If each block has one tile, the first block that tile 0 covers. Then no sum has to be scattered."""

    def summed(self, parts: Array, j: int) -> Array:
        """For each block, the sum of the parts of the tiles that have it as their j-th."""
        count = len(self.blocks.variables)
        if self.offset is not None:
            return window(parts, -self.offset - j, count)
        return jnp.zeros((count, *parts.shape[1:]), parts.dtype).at[self.covered[:, j]].add(parts, mode="drop")


@register_dataclass
@dataclass(frozen=True)
class Tiled(Explicit):
    entries: Array
    """The tiles."""
    long: Array
    """The long rows, in full."""
    tall: Array
    """The border's columns without those rows, each as a row."""
    layout: Layout

    @staticmethod
    def of(entries: Array, rows: Array, columns: Array, layout: Layout) -> Tiled:
        """From coordinates that are in range. An entry outside the layout's pattern must be zero."""
        (count, height), (n,) = layout.rows.shape, layout.blocks.places.shape
        width = layout.blocks.variables.shape[1]
        span, place, tiled = width * layout.covered.shape[1], take(layout.places, rows), count * height
        column = take(layout.blocks.places, columns) - width * take(layout.covered[:, 0], place // height)
        long, border = jnp.zeros((len(layout.long_rows), n), entries.dtype), layout.blocks.border
        tall, inner = jnp.zeros((len(border), len(layout.places)), entries.dtype), entries
        if len(border):
            rank = take(
                jnp.full(n, len(border), border.dtype).at[border].set(lax.iota(border.dtype, len(border))), columns
            )
            tall = tall.at[rank, rows].add(jnp.where(place < tiled, entries, 0), mode="drop")
            inner = jnp.where(rank < len(border), 0, entries)
        tiles = jnp.zeros((tiled, span), entries.dtype).at[place, column].add(inner, mode="drop")
        if len(long):
            long = long.at[jnp.where(place < tiled, len(long), place - tiled), columns].add(entries, mode="drop")
        return Tiled(tiles.reshape(count, height, span), long, tall, layout)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.layout.places), len(self.layout.blocks.places)

    def mv(self, x: Array) -> Array:
        products = times(self.entries, take(x, self.layout.columns)).ravel()
        products = take(join(products, matmul(self.long, x)) if len(self.long) else products, self.layout.places)
        return products + matmul(take(x, self.layout.blocks.border), self.tall) if len(self.tall) else products

    def rmv(self, y: Array) -> Array:
        blocks, covered = self.layout.blocks, self.layout.covered
        parts = transpose_times(self.entries, take(y, self.layout.rows)).reshape(*covered.shape, -1)
        sums = [self.layout.summed(parts[:, j], j) for j in range(covered.shape[1])]
        total = blocks.scatter(functools.reduce(jnp.add, sums))
        total = total.at[blocks.border].add(matmul(self.tall, y)) if len(self.tall) else total
        return total + matmul(take(y, self.layout.long_rows), self.long) if len(self.long) else total

    def mapped(self, function: Callable[[Array], Array]) -> Tiled:
        return Tiled(function(self.entries), function(self.long), function(self.tall), self.layout)

    def size(self) -> Array:
        return functools.reduce(jnp.maximum, map(magnitude, (self.entries, self.long, self.tall)))

    def diagonal(self) -> Array:
        """Of a Q, whose tiles are its blocks of rows."""
        width, before = self.entries.shape[1], self.layout.covered.shape[1] // 2
        inner = self.layout.blocks.scatter(jnp.diagonal(self.entries, before * width, 1, 2))
        border = self.layout.long_rows
        return inner.at[border].set(jnp.diagonal(self.long[:, border])) if len(border) else inner

    def scaled(self, rows: Array, columns: Array) -> Tiled:
        tiles = self.entries * take(rows, self.layout.rows)[:, :, None] * take(columns, self.layout.columns)[:, None]
        long = self.long * take(rows, self.layout.long_rows)[:, None] * columns[None]
        return Tiled(
            tiles, long, self.tall * take(columns, self.layout.blocks.border)[:, None] * rows[None], self.layout
        )

    def canonical(self, *, symmetric: bool = False) -> Tiled:
        """A Q is made symmetric before it is cut into tiles."""
        return self


def window(blocks: Array, start: int, length: int) -> Array:
    """blocks[start : start + length], with zeros beyond either end."""
    edges = [(-start, start + length - len(blocks), 0)] + [(0, 0, 0)] * (blocks.ndim - 1)
    return lax.pad(blocks, jnp.zeros((), blocks.dtype), edges)


def times(matrices: Array, vectors: Array) -> Array:
    """The product of each matrix with its vector."""
    return jnp.einsum("kij,kj->ki", matrices, vectors, precision=lax.Precision.HIGHEST)


def transpose_times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("kij,ki->kj", matrices, vectors, precision=lax.Precision.HIGHEST)
