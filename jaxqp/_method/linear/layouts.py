"""Cut a problem's sparse matrices into tiles, if their positions are concrete and some order makes them a band."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxqp._inputs.matrices import Dense, Matrix, Rows
from jaxqp._inputs.operator import Implicit
from jaxqp._inputs.sparse import Positions, Sparse
from jaxqp._method.linear.ordering import Entries, in_one_block, order
from jaxqp._method.linear.tiled import Blocks, Layout, Tiled

_EVEN_TILES = 1.25
"""One tile of rows for each block may take this much more room than the tightest tiles, since it needs no scatter."""


class _Pattern(NamedTuple):
    height: int
    positions: Positions


_EMPTY = _Pattern(0, Positions(b""))


def is_banded(Q: Matrix, C: Rows) -> bool:
    return any(isinstance(M, Tiled) for M in (Q, C.A, C.G))


def working_forms(Q: Matrix, C: Rows) -> tuple[Matrix, Rows]:
    """The symmetric part of Q, and C, as the engine computes with them. All sparse ones get tiles, or none."""
    layouts = _layouts(Q, C)
    if not layouts:
        return Q.canonical(symmetric=True), C.canonical()
    # Without this, XLA would gather from the constant tables while it compiles, and far more slowly.
    layouts = lax.optimization_barrier(layouts)

    def form(name: str, M: Matrix) -> Matrix:
        if isinstance(M, Sparse):
            return Tiled.of(*M.coordinates(symmetric=name == "Q"), layouts[name])
        return M.canonical(symmetric=name == "Q")

    return form("Q", Q), Rows(form("A", C.A), form("G", C.G))


def _layouts(Q: Matrix, C: Rows) -> dict[str, Layout]:
    matrices, n, patterns = (Q, C.A, C.G), C.shape[1], []
    for M in matrices:
        if isinstance(M, Implicit) or (isinstance(M, Sparse) and M.positions is None):
            return {}
        patterns.append(_Pattern(M.shape[0], M.positions) if isinstance(M, Sparse) and M.positions else _EMPTY)
    if not any(pattern.height for pattern in patterns):
        return {}
    return _analyse(n, 2 * sum(M.shape[0] for M in matrices if isinstance(M, Dense)) >= n, *patterns)


@functools.lru_cache(maxsize=8)
def _analyse(n: int, full: bool, Q: _Pattern, A: _Pattern, G: _Pattern) -> dict[str, Layout]:
    """`full` says that dense matrices take about n² numbers anyway, so that all variables make one block."""
    coupled, upper, lower = (Entries(*M.positions.arrays()) for M in (Q, A, G))
    first, m = A.height, A.height + G.height
    C = Entries(np.r_[upper.rows, first + lower.rows], np.r_[upper.columns, lower.columns])
    ordering = in_one_block(m, n) if full else order(coupled, C, m, n)
    if ordering is None:
        return {}

    block, width, long, border = ordering
    coupled, C, outside = coupled.inside(border, square=True), C.inside(border), np.flatnonzero(border)
    count, start = int(block.max()) + 1, np.full(m, block.max())
    np.minimum.at(start, C.rows, block[C.columns])
    end = start.copy()
    np.maximum.at(end, C.rows, block[C.columns])
    crossing = (end != start) & ~long
    chained = bool(crossing.any() or (block[coupled.rows] != block[coupled.columns]).any())
    places = block * width + _ranks(block)
    blocks = Blocks(_inverse(places, np.arange(n), count, width, n), _indices(places), _indices(outside), chained)
    layouts = {}
    if Q.height:
        covered = np.arange(count)[:, None] + ([-1, 0, 1] if chained else [0])
        places = np.where(border, count * width + np.cumsum(border) - 1, places)
        layouts["Q"] = _layout(blocks, blocks.variables, outside, places, covered, -int(chained))
    for name, rows in (("A", slice(0, first)), ("G", slice(first, m))):
        if rows.stop > rows.start:
            layouts[name] = _row_layout(blocks, start[rows], end[rows], long[rows])
    return layouts


def _row_layout(blocks: Blocks, start: np.ndarray, end: np.ndarray, long: np.ndarray) -> Layout:
    """Rows that `start` in the same block share tiles, of the height that takes the least room.

    Where it takes little more, each block gets one tile, for the rows that start in it or for those that `end` in it.
    """
    short, (count, width) = np.flatnonzero(~long), blocks.variables.shape
    home, offset = start[short], None
    sizes = np.bincount(home, minlength=count)
    heights, repeats = np.unique(sizes, return_counts=True)
    # Besides its rows, a tile costs its share of CᵀC.
    height = min({1, *heights.tolist()} - {0}, key=lambda h: (h + width) * int(-(-heights // h) @ repeats))
    tiles = -(-sizes // height)
    tiles[0] += not len(short)
    anchors = {0: home, -1: end[short]} if blocks.chained else {0: home}
    tallest, shift = min((int(np.bincount(anchor).max(initial=1)), shift) for shift, anchor in anchors.items())
    if (tallest + width) * count <= _EVEN_TILES * (height + width) * tiles.sum():
        home, offset, height, tiles = anchors[shift], shift, tallest, np.ones_like(tiles)

    places = np.empty(len(start), np.int64)
    places[short] = height * (np.cumsum(tiles) - tiles)[home] + _ranks(home)
    places[long] = height * tiles.sum() + np.arange(long.sum())
    covered = np.repeat(np.arange(count), tiles)[:, None] + np.arange(1 + blocks.chained) + (offset or 0)
    rows = _inverse(places[short], short, len(covered), height, len(start))
    return _layout(blocks, rows, np.flatnonzero(long), places, covered, offset)


def _layout(blocks: Blocks, rows: Any, long_rows: Any, places: Any, covered: np.ndarray, offset: int | None) -> Layout:
    columns = np.take(blocks.variables, covered, axis=0, mode="clip").reshape(len(covered), -1)
    return Layout(blocks, rows, _indices(long_rows), _indices(places), _indices(covered), _indices(columns), offset)


def _ranks(groups: np.ndarray) -> np.ndarray:
    """For each entry, the number of earlier ones in its group."""
    ranks, sizes, ordered = np.empty_like(groups), np.bincount(groups), np.argsort(groups, kind="stable")
    ranks[ordered] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


def _inverse(places: np.ndarray, items: np.ndarray, count: int, size: int, padding: int) -> Any:
    table = np.full(count * size, padding, np.int32)
    table[places] = items
    return table.reshape(count, size)


def _indices(values: Any) -> Any:
    return np.asarray(values, np.int32)
