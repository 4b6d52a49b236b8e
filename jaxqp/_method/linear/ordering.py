"""Find blocks of variables in which Q + CᵀC is block tridiagonal, from the positions of the entries alone.

The levels of a breadth-first search are such blocks, as in the orderings of Cuthill and McKee, and of Gibbs, Poole and
Stockmeyer. All of this runs in NumPy, while a program is traced.
"""

from typing import NamedTuple

import numpy as np

from jaxqp._method.constants import FEW_ROWS

_NARROW = 128
"""Blocks up to this width are factored however much work that is, so that a longer horizon keeps its factor."""
_BAND_WORK = 2.0**30
"""Wider ones are factored up to this n·width², which takes about a second on a CPU and admits any n up to 1,024."""
_BAND_ENTRIES = 2.0**26
"""The most numbers, (n + m)·width, in a band. A solve holds about ten such arrays, each of 512 MiB at this size."""
_SEARCHES = 4
"""The most breadth-first searches for narrow blocks, and the most sets of long rows. More rarely find narrower ones."""


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray

    def where(self, kept: np.ndarray) -> "Entries":
        return Entries(self.rows[kept], self.columns[kept])

    def inside(self, border: np.ndarray, *, square: bool = False) -> "Entries":
        """Without the columns of these variables, and if the matrix is `square`, without their rows."""
        return self.where(~(border[self.columns] | (square and border[self.rows])))


class Ordering(NamedTuple):
    block: np.ndarray
    """The block of each variable."""
    width: int
    long: np.ndarray
    """Which rows stay out of the band."""
    border: np.ndarray
    """Which variables do. They keep places in the blocks, where nothing is coupled to them."""

    @property
    def work(self) -> float:
        return _work(self.width, int(self.long.sum() + self.border.sum()))


def order(Q: Entries, C: Entries, m: int, n: int) -> Ordering | None:
    """The cheapest ordering that is found, or None if all are too wide to factor."""
    crowded = np.bincount(np.r_[Q.rows, Q.columns, C.columns], minlength=n) > FEW_ROWS
    borders = [np.zeros(n, bool), *[crowded] * (0 < int(crowded.sum()) <= min(FEW_ROWS, n // 2))]
    found = (_within(border, Q.inside(border, square=True), C.inside(border), m, n) for border in borders)
    return min(filter(None, found), key=lambda ordering: ordering.work, default=None)


def _within(border: np.ndarray, Q: Entries, C: Entries, m: int, n: int) -> Ordering | None:
    lengths, best, least = np.bincount(C.rows, minlength=m), None, np.inf
    affordable = int((_BAND_WORK / n) ** 0.5)
    widest = min(max(_NARROW, affordable), int(_BAND_ENTRIES / (n + m)))
    # As in the Schur back end, a matrix for the rows is worth having only while it is the smaller one.
    for longest in _cutoffs(lengths, min(max(FEW_ROWS, affordable), n // 2)):
        # A row lies within two blocks.
        if longest > 2 * widest or _work(longest / 2, int(np.sum(lengths > longest))) >= least:
            continue
        long = lengths > longest
        level = _levels(Q, C.where(~long[C.rows]), m, n, widest)
        width = int(np.bincount(level).max())
        if width <= widest and _work(width, int(long.sum())) < least:
            best, least = Ordering(_merged(level, width), width, long, border), _work(width, int(long.sum()))
    return best


def in_one_block(m: int, n: int) -> Ordering | None:
    """The variables in the user's order, or None if m sparse rows are too many to be stored in full."""
    return (
        Ordering(np.zeros(n, int), n, np.zeros(m, bool), np.zeros(n, bool))
        if m * n <= max(n * n, _BAND_ENTRIES)
        else None
    )


def _work(width: float, long: int) -> float:
    """The products in a factorisation, for each variable."""
    return 7 * width**2 + 6 * width * long + long**2


def _cutoffs(lengths: np.ndarray, most: int) -> list[int]:
    """Lengths that at most `most` rows exceed: the least, the greatest, and those that lie below the widest gaps."""
    top = np.unique(np.sort(np.r_[1, np.maximum(lengths, 1)])[-most - 1 :])
    gaps = np.argsort(top[:-1] / top[1:], kind="stable")[: _SEARCHES - 1]
    return sorted({int(top[0]), int(top[-1]), *top[gaps].tolist()})


def _levels(Q: Entries, C: Entries, m: int, n: int, widest: int) -> np.ndarray:
    """A level for each variable, such that the two ends of any coupling are at most one level apart."""
    from scipy.sparse import csgraph, csr_array  # noqa: PLC0415

    # The rows are nodes too, half a step from their variables, so that CᵀC is never formed.
    ends = np.r_[Q.rows, C.columns].astype(np.int32), np.r_[Q.columns, n + C.rows].astype(np.int32)
    graph = csr_array((np.ones(2 * len(ends[0])), (np.r_[ends], np.r_[ends[::-1]])), shape=(n + m, n + m))
    degree = np.diff(graph.indptr)
    graph.data[:] = np.where((graph.indices < n) & np.repeat(np.arange(n + m) < n, degree), 2, 1)
    part = np.unique(csgraph.connected_components(graph, directed=False)[1][:n], return_inverse=True)[1]

    def one_of_each(among: np.ndarray) -> np.ndarray:
        among = among[np.argsort(degree[among], kind="stable")]
        return among[np.unique(part[among], return_index=True)[1]]

    def search(sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels, with one connected part after another, and the variables in the last level of each part."""
        depth = csgraph.dijkstra(graph, indices=sources, min_only=True)[:n].astype(np.int64) // 2
        deepest = np.zeros(part.max() + 1, np.int64)
        np.maximum.at(deepest, part, depth)
        return (np.cumsum(deepest + 1) - deepest - 1)[part] + depth, np.flatnonzero(depth == deepest[part])

    best, last = search(one_of_each(np.arange(n)))
    for k in range(_SEARCHES):
        # A search from one node has levels at most about twice as wide as the best, so this one is hopeless.
        if np.bincount(best).max() > 4 * widest:
            break
        level, last = search(last if k else one_of_each(last))
        best = min(best, level, key=lambda level: np.bincount(level).max())
    return best


def _merged(level: np.ndarray, width: int) -> np.ndarray:
    """The block of each variable, when consecutive levels share a block while they fit."""
    blocks, block, filled = [], 0, 0
    for size in np.bincount(level).tolist():
        block, filled = (block, filled + size) if filled + size <= width else (block + 1, size)
        blocks.append(block)
    return np.array(blocks)[level]
